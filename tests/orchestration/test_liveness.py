import subprocess
import sys
import time

import dagster as dg
import pytest

from pv_pipeline.orchestration import runs as history
from pv_pipeline.orchestration.runs import end_lost_runs
from pv_pipeline.stages import site_file
from tests.orchestration.islands import add_site

Status = dg.DagsterRunStatus


def status_of(daemon, run):
    return daemon.instance.get_run_by_id(run.run_id).status


def test_a_killed_run_is_failed_marked_for_retry_and_stops_blocking_its_site(empty, monkeypatch):
    monkeypatch.setattr(history, "_GRACE_SECONDS", 0)
    add_site(empty.root, "north")
    run = empty.pretend("nightly_forecast", tags={"pv_pipeline/site": "north"})
    code = "import sys, filelock; held = filelock.FileLock(sys.argv[1]); held.acquire(); input('!')"
    path = history._lock_file(empty.project, run.run_id)
    with subprocess.Popen(
        [sys.executable, "-c", code, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.read(1)
        empty.sense("lost_runs")
        assert status_of(empty, run) == Status.STARTED
        assert empty.sense("site_files") == []
        process.kill()
    empty.sense("lost_runs")
    assert status_of(empty, run) == Status.FAILURE
    assert empty.instance.get_run_by_id(run.run_id).tags["dagster/will_retry"] == "true"
    assert empty.sense("site_files")


def test_a_working_run_is_never_lost_however_long_it_is_silent(empty, monkeypatch):
    add_site(empty.root, "north")
    accept, lost = site_file.accept_site, []

    def accept_after_a_look(*arguments):
        lost.append(end_lost_runs(empty.instance, empty.project, time.time() + 10**6))
        return accept(*arguments)

    monkeypatch.setattr(site_file, "accept_site", accept_after_a_look)
    assert empty.obey(*empty.sense("site_files"))
    assert lost == [[]]
    assert not any((empty.project.warehouse / "dagster" / "running").iterdir())


@pytest.mark.parametrize(
    ("status", "patience", "ending"),
    [
        (Status.STARTED, 15, Status.FAILURE),
        (Status.STARTING, 180, Status.FAILURE),
        (Status.CANCELING, 15, Status.CANCELED),
    ],
)
def test_a_run_without_a_process_is_given_time_and_then_ended(empty, status, patience, ending):
    run = empty.pretend("nightly_forecast", status)
    created = empty.instance.get_run_record_by_id(run.run_id).create_timestamp.timestamp()
    assert end_lost_runs(empty.instance, empty.project, created + patience - 1) == []
    assert end_lost_runs(empty.instance, empty.project, created + patience + 1) == [run.run_id]
    assert status_of(empty, run) == ending
