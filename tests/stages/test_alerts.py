"""`status` and the webhook say what needs attention, and when it no longer does."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

from pv_pipeline.cli.status import status
from pv_pipeline.core.messages import Finding
from pv_pipeline.stages import cache
from pv_pipeline.stages.operation.health import notify
from pv_pipeline.storage.model_files import set_aside, with_members
from pv_pipeline.storage.paths import state_file
from pv_pipeline.storage.state import read_state, write_state
from tests.support.folders import context_at, night, table, train
from tests.support.services import FakeService
from tests.support.two_champions import NOW, PV, served, two_champions

SECRET = "t0ken-of-the-chat"


@pytest.fixture
def project(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(cache, "now", NOW.to_pydatetime)
    return two_champions(tmp_path_factory)


@pytest.fixture
def webhook(monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_HTTP_BACKOFF", "0")
    with FakeService() as service:
        monkeypatch.setenv("PV_PIPELINE_WEBHOOK_URL", f"{service.url}/{SECRET}")
        yield service


def ask(project, *flags):
    result = CliRunner().invoke(status, flags, obj=project.root, catch_exceptions=False)
    return result.exit_code, json.loads(result.stdout) if flags else result.stdout


def heard(webhook):
    """The events since it was last asked."""
    events = [event for request in webhook.requests for event in json.loads(request.body)["events"]]
    webhook.requests.clear()
    return events


def kinds(events):
    return [event["kind"] for event in events]


def run_out_of_memory(*_):
    raise MemoryError


def set_check(project, step, name, passed, message="It is off."):
    record = read_state(project, "island", step)
    findings = [] if passed else [Finding("warning", name, message, name)]
    write_state(project, "island", step, record | {"findings": findings})


def test_status_of_a_sound_site_and_of_one_that_has_stopped(project, monkeypatch):
    night(project, NOW, as_of=NOW - pd.Timedelta("2D"))
    code, document = ask(project, "--json")
    [site] = document["sites"]
    assert (code, document["ok"], site["needs_run"]) == (0, True, False)
    assert {(f["age_hours"], f["basis"], f["replay"]) for f in site["forecasts"]} == {
        (0, "champion", False)
    }
    monkeypatch.setattr(cache, "now", (NOW + pd.Timedelta("3D")).to_pydatetime)
    code, text = ask(project)
    assert code == 2
    assert "3 days ago" in text and f"{PV} has had no forecast since" in text
    monkeypatch.setattr(cache, "now", (NOW - pd.Timedelta("3D")).to_pydatetime)
    assert "Check this computer's clock" in ask(project)[1]


def test_status_works_with_broken_files_and_changes_nothing(project):
    (project.root / "sites" / "island.yaml").write_text("latitude: [", "utf-8")
    (project.root / "settings.yaml").write_text("language: 3", "utf-8")
    for name in ("forecasts", "serving", "training_data"):
        state_file(project, "island", name).write_bytes(b"[")
    before = {path: path.stat().st_mtime_ns for path in project.root.rglob("*")}
    code, document = ask(project, "--json")
    [site] = document["sites"]
    assert code == 1 and site["needs_run"] and len(site["forecasts"]) == 2
    assert kinds(site["alerts"]) == ["failures", "damage", "damage", "damage"]
    assert "settings.yaml" in document["alerts"][0]["message"]
    assert before == {path: path.stat().st_mtime_ns for path in project.root.rglob("*")}
    state_file(project, "island", "site_file").unlink()
    assert ask(project)[0] == 2


def test_status_loads_no_slow_library(project):
    program = (
        "import sys, pathlib; from pv_pipeline.cli.status import status\n"
        "status([], obj=pathlib.Path(sys.argv[1]), standalone_mode=False)\n"
        "print({'dagster', 'pandas', 'torch'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, project.root], text=True)
    assert "basis champion" in printed and printed.endswith("set()\n")


def test_the_webhook_hears_of_damage_and_failed_training_and_then_of_recovery(project, webhook):
    set_aside(project, "island", with_members(project, "island", served(project)[0])[-1])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr("pv_pipeline.stages.models.history_for", run_out_of_memory)
        train(project, now=NOW)
    night(project, NOW)
    events = heard(webhook)
    assert sorted(kinds(events)) == ["damage", "failures", "fallbacks", "problems"]
    [site] = ask(project, "--json")[1]["sites"]
    assert [
        {k: alert[k] for k in ("kind", "site", "message")} for alert in site["alerts"]
    ] == events

    train(project, now=NOW)
    night(project, NOW)
    recoveries = heard(webhook)
    assert set(kinds(recoveries)) == {"recovered"}
    assert sorted(event["was"] for event in recoveries) == sorted(kinds(events))
    assert ask(project)[0] == 0


@pytest.mark.parametrize(("step", "kind"), [("live_scores", "drift"), ("observations", "clock")])
def test_an_alert_is_repeated_only_after_twelve_hours(project, webhook, step, kind):
    told = []
    for hours, passed in ((0, False), (1, False), (12, False), (13, True), (14, True)):
        set_check(project, step, kind, passed, f"RMSE {hours}" if kind == "drift" else "Late.")
        notify(context_at(project, NOW + pd.Timedelta(hours=hours)))
        told.append(kinds(heard(webhook)))
    assert told == [[kind], [], [kind], ["recovered"], []]


def test_events_wait_for_the_link_and_the_address_is_never_stored(project, webhook):
    webhook.fail("hang_up")
    set_check(project, "observations", "clock", False)
    errors = [notify(context_at(project, NOW))]
    set_check(project, "observations", "clock", True)
    errors += night(project, NOW + pd.Timedelta("1h")).problems["webhook"]
    code, text = ask(project)
    assert code == 1 and "waiting to be sent: 2" in text
    stored = [path.read_bytes() for path in project.root.rglob("*") if path.is_file()]
    shown = [*errors, text, table(project, "notices").to_csv()]
    assert not any(SECRET.encode() in each for each in [*stored, *map(str.encode, shown)])

    webhook.recover()
    webhook.requests.clear()
    assert notify(context_at(project, NOW + pd.Timedelta("2h"))) is None
    events = heard(webhook)
    assert kinds(events) == ["clock", "recovered"] and events[0]["time"] == NOW.isoformat()
    assert ask(project)[0] == 0


def test_only_secrets_are_expanded_in_the_address(project, webhook, monkeypatch):
    monkeypatch.delenv("PV_PIPELINE_WEBHOOK_URL")
    monkeypatch.setenv("OTHER", "private")
    address = f"{webhook.url}/${{PV_PIPELINE_SECRET_CHAT}}/${{OTHER}}"
    (project.root / "settings.yaml").write_text(f"webhook_url: '{address}'", "utf-8")
    set_check(project, "observations", "clock", False)
    assert "PV_PIPELINE_SECRET_CHAT is not set" in notify(context_at(project, NOW))
    assert "PV_PIPELINE_SECRET_CHAT is not set" in ask(project)[1]
    monkeypatch.setenv("PV_PIPELINE_SECRET_CHAT", SECRET)
    notify(context_at(project, NOW))
    [request] = webhook.requests
    assert SECRET in request.path and "OTHER" in request.path
