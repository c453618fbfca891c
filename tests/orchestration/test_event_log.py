import threading

import dagster as dg

from pv_pipeline.orchestration.home import open_instance
from tests.orchestration.islands import wait_for


def test_the_ui_hears_of_each_event_while_the_run_goes_on(empty):
    run, heard = empty.pretend("nightly_forecast"), []
    empty.instance.report_engine_event("before", run)
    with open_instance(empty.project) as ui:
        ui.watch_event_logs(run.run_id, None, lambda entry, _: heard.append(entry.message))
        for message in ("first", "second"):
            empty.instance.report_engine_event(message, run)
            wait_for(lambda message=message: message in heard, f"the {message} event", 30)


def test_threads_that_write_to_different_runs_lose_nothing(empty):
    runs = [empty.pretend("nightly_forecast") for _ in range(3)]

    def write(run):
        for number in range(10):
            empty.instance.report_engine_event(f"{run.run_id} {number}", run)

    threads = [threading.Thread(target=write, args=[run]) for run in runs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    with open_instance(empty.project) as reader:
        for run in runs:
            logged = reader.all_logs(run.run_id, of_type=dg.DagsterEventType.ENGINE_EVENT)
            assert [entry.message for entry in logged] == [f"{run.run_id} {n}" for n in range(10)]
