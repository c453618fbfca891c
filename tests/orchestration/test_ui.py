"""`pv-pipeline ui` as its users meet it: the real daemon, and Chromium."""

import os
import re
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlparse

import dagster as dg
import pandas as pd
import pytest
import requests

from pv_pipeline.demo.examples import add_example_island
from pv_pipeline.orchestration.execution.instance import open_instance
from pv_pipeline.orchestration.runs import LOST
from pv_pipeline.stages.graph import STEPS
from pv_pipeline.storage.database import query
from pv_pipeline.storage.project import Project
from tests.orchestration.islands import (
    add_site,
    free_port,
    started,
    wait_for,
    write_readings,
)
from tests.support.browser import chromium
from tests.support.folders import command
from tests.support.histories import DAY_AHEAD, ISLAND

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not Path("/proc/self").exists(), reason="finds processes through /proc"),
]
Status = dg.DagsterRunStatus


def processes_serving(project):
    mark, found = f"PV_PIPELINE_PROJECT={project.root}\0".encode(), []
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            found += [int(folder.name)] if mark in (folder / "environ").read_bytes() else []
        except OSError:
            continue
    return found


def listening_addresses(processes):
    """As /proc writes them: 127.0.0.1 is 0100007F, also when it is mapped into IPv6."""
    sockets = {
        os.path.realpath(fd).rpartition("/")[2]
        for pid in processes
        for fd in Path(f"/proc/{pid}/fd").iterdir()
    }
    tables = [path.read_text() for path in Path("/proc/net").glob("tcp*")]
    rows = [line.split() for table in tables for line in table.splitlines()[1:]]
    return {
        row[1].partition(":")[0].removeprefix("0000000000000000FFFF0000")
        for row in rows
        if row[3] == "0A" and f"socket:[{row[9]}]" in sockets
    }


@pytest.fixture
def ui(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("ui"), free_port()
    project, outside, log = Project(folder / "p").open(), folder / "outside", folder / "ui.log"
    outside.mkdir()
    elsewhere = {"HOME": str(outside), "TMPDIR": str(outside)}
    with started(project.root, "ui", "--port", port, log=log, **elsewhere) as process:
        wait_for(lambda: "Stop with" in log.read_text() or process.poll(), "the UI")
        assert process.poll() is None, log.read_text()
        with open_instance(project) as instance:
            yield SimpleNamespace(
                project=project,
                instance=instance,
                process=process,
                url=f"http://127.0.0.1:{port}",
                log=log,
                outside=outside,
            )


def runs(ui, **filters):
    return ui.instance.get_runs(dg.RunsFilter(**filters))


def launch(ui, page, asset, *partitions):
    """Materialize from the asset's page, choosing keys in each dimension. Returns the runs."""
    before, count = {run.run_id for run in runs(ui)}, 1
    page.goto(f"{ui.url}/assets/{asset}")
    page.get_by_role("button", name="Materialize").click()
    dialog = page.get_by_role("dialog").first
    for keys in partitions:
        count *= len(keys)
        if asset == "replayed_nights":
            dialog.get_by_role("textbox").fill(", ".join(keys))
        else:
            dialog.get_by_text("Select a partition or create one").first.click()
            for key in keys:
                page.get_by_role("menuitem").filter(has=page.get_by_text(key, exact=True)).click()
        dialog.get_by_text("Launch runs to materialize").click()
    dialog.get_by_role("button", name="Launch").click()

    def finished():
        new = [r for r in runs(ui) if r.run_id not in before and r.is_finished]
        new = [r for r in new if r.asset_selection == {dg.AssetKey(asset)}]
        return new if len(new) >= count else None

    return wait_for(finished, f"the runs of {asset}")


def see(ui, page, path, *texts):
    page.goto(ui.url + path)
    for text in texts:
        page.get_by_text(text).locator("visible=true").first.wait_for()


def test_a_dropped_in_site_can_be_followed_and_worked_on_in_the_browser(ui):
    project = ui.project
    (project.root / "sites" / "typo.yaml").write_text("latitud: 3")
    # Half a day away, so that the schedule cannot refresh the site in the middle of the test.
    far = pd.Timestamp.now(ISLAND["timezone"]) + pd.Timedelta(hours=12)
    product = DAY_AHEAD | {"targets": ["pv_power"], "issue_at": f"{far:%H}:00"}
    keys = {"grid": "isla", "models": ["seasonal_naive", "ridge"]}
    add_site(project.root, "north", forecasts={"day_ahead": product}, **keys)
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        page.set_default_timeout(300_000)
        asked = []
        page.on("request", lambda request: asked.append(request.url))

        see(ui, page, "/runs", "prepare_site", "train_models", "evaluate_site", "nightly_forecast")
        forecast = {"job_name": "nightly_forecast", "tags": {"dagster/sensor_name": "site_files"}}
        wait_for(lambda: runs(ui, statuses=[Status.SUCCESS], **forecast), "the first forecast")
        (failed,) = runs(ui, job_name="prepare_site", statuses=[Status.FAILURE])
        see(ui, page, f"/runs/{failed.run_id}", "Did you mean 'latitude'")

        see(ui, page, "/automation", "nightly", "Every 5 minutes", "site_files")
        see(ui, page, "/assets/champion?view=lineage&lineageDepth=1", "networks", "backtests")
        see(ui, page, "/assets/observations", "raw_value", "As read")
        see(ui, page, "/assets/forecasts?view=checks", "freshness", "comes from a fallback")
        see(ui, page, "/assets/scores")
        page.get_by_role("button", name="Plots").click()
        page.get_by_text("day_ahead/pv_power champion rmse").wait_for()
        page.locator("canvas").first.wait_for()

        observations = "/assets/observations?view=partitions&partition=north"
        see(ui, page, observations, "partition_row_count", "preview")
        assert page.get_by_text("Unsynced").count() == 0
        write_readings(project.root, "north", days=31)
        assert all(run.is_success for run in launch(ui, page, "readings", ["north"]))
        see(ui, page, observations, "Unsynced")

        shown = partial(ui.instance.get_materialized_partitions, dg.AssetKey("models"))
        assert ui.instance.get_dynamic_partitions("model") == ["ridge", "seasonal_naive"]
        trainings = launch(ui, page, "models", ["ridge", "seasonal_naive"], ["north"])
        assert all(run.is_success and "dagster/backfill" in run.tags for run in trainings)
        assert shown() == {"ridge|north", "seasonal_naive|north"}
        assert "knn" not in set(query(project, "SELECT model FROM model_versions")["model"])

        (project.root / "sites" / "typo.yaml").unlink()
        days = [f"{pd.Timestamp.now('UTC') - pd.Timedelta(days=n):%Y-%m-%d}" for n in (4, 3)]
        assert all(run.is_success for run in launch(ui, page, "replayed_nights", days))
        replayed = query(project, "SELECT DISTINCT issue_time FROM forecasts WHERE replay")
        assert sorted(f"{time:%Y-%m-%d}" for time in replayed["issue_time"]) == days

        wait_for(lambda: runs(ui, job_name="write_report", statuses=[Status.SUCCESS]), "the report")
        assert not [url for url in asked if url.startswith("http") and not url.startswith(ui.url)]
        see(ui, page, "/assets/report")
        with page.context.expect_page() as opened:
            page.get_by_role("link", name="http://127.0.0.1").click()
        opened.value.get_by_text("north").first.wait_for()

    assert listening_addresses([ui.process.pid, *processes_serving(project)]) == {"0100007F"}
    os.killpg(ui.process.pid, signal.SIGINT)
    assert ui.process.wait(60) == 0
    assert processes_serving(project) == []
    assert list(ui.outside.iterdir()) == []


def test_a_backfill_of_a_site_launches_no_run_that_does_nothing(ui):
    add_site(ui.project.root, "north", models=["seasonal_naive", "climatology", "ridge"])
    wait_for(lambda: runs(ui, job_name="nightly_forecast", statuses=[Status.SUCCESS]), "a forecast")
    assets = [{"path": [step.name]} for step in STEPS if step.owner == "site"]
    given = {"partitionNames": ["north"], "assetSelection": [*assets, {"path": ["networks"]}]}
    mutation = """mutation($given: LaunchBackfillParams!) {
        launchPartitionBackfill(backfillParams: $given) {
            ... on LaunchBackfillSuccess {backfillId} ... on PythonError {message}}}"""
    reply = requests.post(
        f"{ui.url}/graphql", json={"query": mutation, "variables": {"given": given}}
    )
    name = reply.json()["data"]["launchPartitionBackfill"]["backfillId"]
    wait_for(lambda: ui.instance.get_backfill(name).status.value != "REQUESTED", "the backfill")
    assert ui.instance.get_backfill(name).status.value == "COMPLETED_SUCCESS"
    launched = runs(ui, tags={"dagster/backfill": name})
    assert sorted(
        run.tags["dagster/partition"] for run in launched if "|" in run.tags["dagster/partition"]
    ) == [f"{model}|north" for model in ("climatology", "ridge", "seasonal_naive")]
    assert any(dg.AssetKey("forecasts") in run.asset_selection for run in launched)


def test_dagster_dev_runs_the_demos_night_from_its_ui(tmp_path):
    for name in ("dagster.yaml", "workspace.yaml"):
        shutil.copy(Path(__file__).parents[2] / name, tmp_path)
    project, port, log = Project(tmp_path).open(), free_port(), tmp_path / "dev.log"
    island = add_example_island(project)
    assert command(tmp_path, "forecast").exit_code == 0
    # A shell's background job ignores SIGINT, and so would `dagster dev`.
    interruptible = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    dev = [sys.executable, "-m", "dagster", "dev", "--port", str(port)]
    with (
        log.open("w") as output,
        subprocess.Popen(
            dev, cwd=tmp_path, stdout=output, stderr=output, preexec_fn=interruptible
        ) as process,
        open_instance(project) as instance,
        chromium() as browser,
    ):
        try:
            ui = SimpleNamespace(instance=instance, url=f"http://127.0.0.1:{port}")
            (earlier,) = runs(ui, job_name="nightly_forecast")[-1:]
            wait_for(lambda: "Serving" in log.read_text() or process.poll(), "dagster dev")
            assert "already running" in command(tmp_path, "ui", "--port", free_port()).output
            page = browser.new_page(viewport={"width": 1500, "height": 1000})
            page.set_default_timeout(300_000)
            see(ui, page, "/runs", earlier.run_id[:8])
            page.goto(f"{ui.url}/locations/pv_pipeline/jobs/nightly_forecast/playground")
            page.get_by_role("button", name="Launch Run").click()
            page.wait_for_url("**/runs/*")
            run_id = urlparse(page.url).path.rpartition("/")[2]
            wait_for(lambda: instance.get_run_by_id(run_id).is_finished, "the night")
            assert instance.get_run_by_id(run_id).is_success
            see(ui, page, f"/runs/{run_id}", f"{island}: issued")
            see(ui, page, f"/assets/forecasts?view=partitions&partition={island}", "raw files")
            page.screenshot(path=tmp_path / "forecasts.png")
            see(ui, page, "/assets/report")
            with page.context.expect_page() as opened:
                page.get_by_role("link", name="http://127.0.0.1").first.click()
            assert opened.value.url.startswith(re.search(r"Report: (\S+)", log.read_text())[1])
        finally:
            process.send_signal(signal.SIGINT)
    wait_for(lambda: not processes_serving(project), "the processes to end", 60)


def test_sigterm_in_mid_run_leaves_no_process_and_loses_no_run(ui):
    add_site(ui.project.root, "north")
    working = {"job_name": "prepare_site", "statuses": [Status.STARTED]}
    (run,) = wait_for(lambda: runs(ui, **working), "a run")
    ui.process.terminate()
    assert ui.process.wait(60) == 0
    assert processes_serving(ui.project) == []
    run = ui.instance.get_run_by_id(run.run_id)
    assert not run.is_failure or run.tags["dagster/will_retry"] == "true"


def test_after_a_power_cut_the_lost_run_is_retried_and_the_site_goes_on(ui):
    add_site(ui.project.root, "north")
    working = {"job_name": "prepare_site", "statuses": [Status.STARTED]}
    (lost,) = wait_for(lambda: runs(ui, **working), "a run")
    ui.process.kill()
    wait_for(lambda: not processes_serving(ui.project), "the processes to end", 30)
    assert runs(ui, **working)

    # A workspace.yaml of the project's own, for which Dagster starts the code servers.
    location = "{module_name: pv_pipeline.orchestration.definitions, location_name: pv_pipeline"
    own = f"load_from: [python_module: {location}, attribute: defs}}]"
    (ui.project.root / "workspace.yaml").write_text(own)
    with started(ui.project.root, "ui", "--port", free_port(), log=ui.log):
        wait_for(lambda: runs(ui, job_name="evaluate_site", statuses=[Status.SUCCESS]), "scores")
    (failure,) = ui.instance.all_logs(lost.run_id, dg.DagsterEventType.RUN_FAILURE)
    assert failure.dagster_event.message == LOST
    (retry,) = runs(ui, tags={"dagster/parent_run_id": lost.run_id})
    assert retry.is_success
