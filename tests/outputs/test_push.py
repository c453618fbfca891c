import json
import sqlite3
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest
import yaml

from pv_pipeline.outputs.push import has_unsent
from tests.support.fleets import write_grid
from tests.support.folders import night, table, write_site
from tests.support.histories import island_frame
from tests.support.services import FakeService

FRAME = island_frame(8)[["load"]]
MIDNIGHTS = FRAME.index[23::24]
LOGIN = b'<!DOCTYPE html><html><form><input type="password"></form></html>'


class Receiver(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.status == 200:
            self.server.received.append(body | {"token": self.headers["Authorization"]})
        self.send_response(self.server.status)
        self.end_headers()


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_HTTP_BACKOFF", "0")
    return write_site(tmp_path, FRAME, targets=["load"])


def push_to(project, **destination):
    (project.root / "settings.yaml").write_text(yaml.safe_dump({"push": {"ems": destination}}))


def test_a_url_gets_each_forecast_once_and_in_order_after_an_outage(project, monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_SECRET_EMS", "tell-nobody")
    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.received, headers = [], {"Authorization": "Bearer ${PV_PIPELINE_SECRET_EMS}"}
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        push_to(project, url=f"http://127.0.0.1:{server.server_port}/", headers=headers)
        for now, server.status in zip(MIDNIGHTS[2:], [200, 503, 503, 503, 200], strict=False):
            cycle = night(project, now)
            assert not cycle.failures and ("push" in cycle.problems) == (server.status != 200)
            assert has_unsent(project, project.sites()[0]) == (server.status != 200)
        night(project, MIDNIGHTS[6])
        server.shutdown()
    issued = [pd.Timestamp(body["rows"][0]["issue_time"]) for body in server.received]
    assert issued == list(MIDNIGHTS[2:7])
    assert {body["token"] for body in server.received} == {"Bearer tell-nobody"}


def issue_times(requests):
    return [pd.Timestamp(json.loads(request.body)["rows"][0]["issue_time"]) for request in requests]


@pytest.mark.parametrize(("answer", "cause"), [((200, LOGIN), "login page"), ((409, b""), "409")])
def test_a_login_page_or_a_conflict_is_no_delivery(project, answer, cause):
    with FakeService() as receiver:
        push_to(project, url=receiver.url)
        receiver.fail(answer)
        for now in MIDNIGHTS[2:4]:
            assert cause in night(project, now).problems["push"][0]
        keys = [request.headers["Idempotency-Key"] for request in receiver.requests]
        receiver.recover()
        receiver.requests.clear()
        assert "push" not in night(project, MIDNIGHTS[4]).problems
    assert issue_times(receiver.requests) == list(MIDNIGHTS[2:5])
    assert receiver.requests[0].headers["Idempotency-Key"] == keys[0]


def test_later_forecasts_wait_for_an_unconfirmed_one_but_not_for_ever(project):
    with FakeService() as receiver:
        push_to(project, url=receiver.url)
        receiver.fail("503")
        night(project, MIDNIGHTS[2])
        receiver.recover()
        receiver.requests.clear()
        receiver.fail((409, b""), when=lambda request: issue_times([request]) == [MIDNIGHTS[2]])
        night(project, MIDNIGHTS[3])
        assert issue_times(receiver.requests) == [MIDNIGHTS[2]]
        assert "push" not in night(project, MIDNIGHTS[4]).problems
    assert issue_times(receiver.requests[1:]) == list(MIDNIGHTS[2:5])


def test_a_table_gets_the_live_forecasts_and_no_replay(project):
    push_to(project, url="sqlite:///ems.db", table='forecast "x"; --')
    night(project, MIDNIGHTS[3], as_of=MIDNIGHTS[2])
    for now in MIDNIGHTS[3:5]:
        assert "push" not in night(project, now).problems
    with closing(sqlite3.connect(project.root / "ems.db")) as connection:
        pushed = pd.read_sql('SELECT * FROM "forecast ""x""; --" ORDER BY valid_time', connection)
    live = table(project, "forecasts", "NOT replay").sort_values("valid_time")
    assert len(pushed) == 48 and pushed["mean"].tolist() == live["mean"].tolist()


def test_each_plan_goes_out_whole_with_what_a_controller_takes(tmp_path):
    project = write_site(tmp_path, FRAME, targets=["load"], grid="g")
    write_grid(tmp_path, battery={"energy_kwh": 500, "power_kw": 250})
    with FakeService() as receiver:
        push = {
            "ems": {"url": receiver.url, "send": "dispatch_plans"},
            "scada": {"url": "sqlite:///scada.db", "table": "plans", "send": "dispatch_plans"},
        }
        (tmp_path / "settings.yaml").write_text(yaml.safe_dump({"push": push}))
        for now in MIDNIGHTS[3:5]:
            cycle = night(project, now)
            assert not cycle.failures and "push" not in cycle.problems
    plans = table(project, "dispatch_plans").sort_values(["issue_time", "valid_time", "unit"])
    assert issue_times(receiver.requests) == list(MIDNIGHTS[3:5])
    body, last = json.loads(receiver.requests[-1].body), plans[plans["issue_time"] == MIDNIGHTS[4]]
    assert len(body["rows"]) == len(last)
    control = pd.DataFrame(body["control"]["rows"])
    gensets, battery = (last[last["unit"] == unit] for unit in ("genset", "battery"))
    assert control["running.genset"].tolist() == gensets["running"].tolist()
    assert control["battery_target_kwh"].tolist() == pytest.approx(battery["charge_kwh"], abs=0.01)
    assert control["reserve_kw"].gt(0).any()
    with closing(sqlite3.connect(tmp_path / "scada.db")) as connection:
        pushed = pd.read_sql(
            "SELECT * FROM plans ORDER BY issue_time, valid_time, unit", connection
        )
    for name in ("running", "charge_kwh", "required_reserve_kw"):
        assert pushed[name].dropna().tolist() == plans[name].dropna().tolist() != []
