"""The HTTP server, asked over loopback as an energy management system would ask it."""

import asyncio
import csv
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

from pv_pipeline.outputs.latest import export_site
from pv_pipeline.server import monitoring
from pv_pipeline.server.access import TOKEN_VARIABLE
from pv_pipeline.server.listening import serving
from pv_pipeline.stages import cache
from pv_pipeline.storage.paths import latest_file
from tests.support.folders import command, night, table, write_site
from tests.support.histories import island_frame
from tests.support.windows import hold_open

SITE, GRID, PLAN = (
    f"api/v1/{path}" for path in ("sites/island/forecast", "grids/g/forecast", "grids/g/dispatch")
)
TOKEN = "a-token-of-some-length"


@pytest.fixture
def url(project):
    with serving(project, 0) as address:
        yield address


def write_page(project, path, text):
    (file := project.warehouse / "reports" / path).parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")


def gauges(reply):
    families = text_string_to_metric_families(reply.text)
    samples = (sample for family in families for sample in family.samples)
    return {(s.name.removeprefix("pv_pipeline_"), *s.labels.values()): s.value for s in samples}


def test_each_forecast_is_that_of_its_table_and_as_described(project, url, web):
    def files():
        return {path: path.stat().st_mtime_ns for path in project.root.rglob("*")}

    stored = {name: table(project, name) for name in ("forecasts", "net_load", "dispatch_plans")}
    before, described = files(), web.get(f"{url}openapi.json").json()["paths"]
    (site,), (grid,) = (web.get(f"{url}api/v1/{kind}").json() for kind in ("sites", "grids"))
    for path, template, name, number, file in [
        (site["forecast"], "sites/{site}/forecast", "forecasts", "q99", ("sites", "island")),
        (grid["forecast"], "grids/{grid}/forecast", "net_load", "reserve_up", ("grids", "g")),
        (
            grid["dispatch"],
            "grids/{grid}/dispatch",
            "dispatch_plans",
            "power_kw",
            ("dispatch", "g"),
        ),
    ]:
        document = web.get(url + path[1:]).json()
        values = sorted(row[number] for row in document["rows"])
        assert values and values == pytest.approx(sorted(stored[name][number]))
        as_csv = web.get(url + path[1:].replace(".json", ".csv"))
        assert as_csv.content == latest_file(project, *file, "csv").read_bytes()
        assert as_csv.headers["content-type"] == "text/csv; charset=utf-8"
        reply = described[f"/api/v1/{template}.{{format}}"]["get"]["responses"]["200"]
        fields = reply["content"]["application/json"]["schema"]["properties"]
        assert set(fields) == set(document)
        assert set(document["rows"][0]) <= set(fields["rows"]["items"]["properties"])
    for method in ("POST", "PUT", "DELETE", "PATCH"):
        assert web.request(method, f"{url}{SITE}.json").status_code == 405
    assert web.get(f"{url}health").json()["sites"] and web.get(f"{url}metrics").ok
    assert web.get(f"{url}docs").status_code == 404, "it would load scripts from the internet"
    assert files() == before


def test_a_controller_gets_each_intervals_gensets_and_reserve(project, url, web):
    address = web.get(f"{url}api/v1/grids").json()[0]["control"]
    document = web.get(url + address[1:]).json()
    assert document == json.loads(latest_file(project, "control", "g", "json").read_bytes())
    planned = table(project, "dispatch_plans", "kind = 'generator'").sort_values("valid_time")
    rows = pd.DataFrame(document["rows"])
    assert rows["running.genset"].tolist() == planned["running"].tolist()
    assert pd.to_datetime(rows["end_utc"]).tolist() == planned["valid_time"].tolist()
    assert rows["start"][1:].tolist() == rows["end"][:-1].tolist()
    assert rows["battery_target_kwh"].isna().all(), "a missing battery is not an empty one"
    started = rows["start"][planned["starts"].to_numpy() > 0]
    starts = [each["time"][:13] for each in document["actions"] if each["kind"] == "start"]
    assert starts == [time[:13] for time in started] != []
    as_csv = web.get(url + address[1:].replace(".json", ".csv"))
    assert as_csv.content == latest_file(project, "control", "g", "csv").read_bytes()


def test_filters_and_conditional_requests(project, url, web):
    load = web.get(f"{url}{SITE}.csv?target=load&product=main")
    assert set(pd.read_csv(io.StringIO(load.text))["target"]) == {"load"}
    assert load.headers["content-encoding"] == "gzip"
    assert "Valid: load, pv_power" in web.get(f"{url}{SITE}.csv?target=pv").json()["detail"]
    assert web.get(f"{url}{SITE}.csv?quantity=load").status_code == 400
    head = web.head(load.url)
    assert (head.status_code, head.content, head.headers["etag"]) == (
        200,
        b"",
        load.headers["etag"],
    )
    unchanged = {"If-None-Match": load.headers["etag"]}
    assert web.get(load.url, headers=unchanged).status_code == 304
    night(project, "2024-03-05T07:00Z")
    assert web.get(load.url, headers=unchanged).status_code == 200


def test_what_is_absent_removed_or_damaged_is_not_served(project, url, web):
    def detail(path, status):
        reply = web.get(f"{url}{path}.json")
        assert reply.status_code == status
        return reply.json()["detail"]

    file = latest_file(project, "sites", "island", "json")
    file.write_bytes(file.read_bytes()[:2000])
    assert "island.json is damaged" in detail(SITE, 503)
    file.unlink()
    assert "no forecast yet" in detail(SITE, 404)
    export_site(project, project.site("island"))
    (project.root / "sites" / "island.yaml").write_text("latitude: [", encoding="utf-8")
    assert web.get(f"{url}{SITE}.json").ok
    (project.root / "sites" / "island.yaml").unlink()
    assert "no such site" in detail(SITE, 404) and "no such grid" in detail(PLAN, 404)


def test_every_answer_is_whole_while_nights_are_writing(project, url, web):
    def issue_day(path):
        reply = web.get(url + path)
        assert reply.status_code == 200
        rows = (
            pd.DataFrame(reply.json()["rows"])
            if "json" in path
            else pd.read_csv(io.StringIO(reply.text))
        )
        (issue,) = set(rows["issue_time"])
        assert sizes.setdefault(path, len(rows)) == len(rows)
        return issue[8:10]

    sizes, paths = {}, [f"{SITE}.json", f"{SITE}.csv", f"{GRID}.json", f"{PLAN}.csv"]
    seen = {path: [issue_day(path)] for path in paths}
    with ThreadPoolExecutor() as pool:
        for day in ("05", "06"):
            work, done = pool.submit(night, project, f"2024-03-{day}T07:00Z"), False
            while not done:
                done = work.done()
                for path in paths:
                    seen[path].append(issue_day(path))
            assert not work.result().failures
    for days in seen.values():
        assert days == sorted(days) and set(days) == {"04", "05", "06"} and len(days) > 3


def test_on_windows_files_in_use_neither_delay_nor_break_an_answer(project, url, web, monkeypatch):
    hold_open(monkeypatch, "sites/island.json")
    assert "could not be replaced" in night(project, "2024-03-05T07:00Z").problems["island"][0]
    opened, read = [], Path.read_bytes

    def refused_at_first(path):
        opened.append(path.name)
        if len(opened) < 3:
            raise PermissionError("another process is replacing the file")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", refused_at_first)
    for _ in range(3):
        assert web.get(f"{url}{SITE}.json").json()["rows"][0]["issue_time"][8:10] == "05"
    assert opened == ["island.json.pending"] * 3, "once it is read, the file is left alone"


def test_health_and_metrics(project, url, web, monkeypatch):
    monkeypatch.setattr(cache, "now", pd.Timestamp("2024-03-04T08:00Z").to_pydatetime)
    health, found = web.get(f"{url}health"), gauges(web.get(f"{url}metrics"))
    assert (health.status_code, health.json()["state"]) == (200, "attention")
    assert {row["age_hours"] for row in health.json()["sites"][0]["forecasts"]} == {2}
    issued = pd.Timestamp("2024-03-04T06:00Z").timestamp()
    assert found["forecast_issue_timestamp_seconds", "main", "island", "load"] == issued
    assert found["forecast_fallback", "main", "island", "load"] == 1
    assert (found["alerts", "overdue"], found["site_ok", "island"]) == (0, 0)

    monkeypatch.setattr(cache, "now", pd.Timestamp("2024-03-06T08:00Z").to_pydatetime)
    with serving(project, 0) as later:
        assert web.get(f"{later}health").status_code == 503
        assert gauges(web.get(f"{later}metrics"))["alerts", "overdue"] == 2


def test_a_slow_status_is_found_once_and_the_last_one_is_given_meanwhile(monkeypatch):
    clock, calls, finish = [0], [], threading.Semaphore(1)
    monkeypatch.setattr(monitoring, "monotonic", lambda: clock[0])
    monkeypatch.setattr(monitoring, "_PATIENCE_SECONDS", 0)

    def find():
        assert finish.acquire(timeout=30)
        calls.append(clock[0])
        return len(calls)

    async def ask(recent):
        assert await asyncio.gather(recent.get(), recent.get()) == [1, 1]
        clock[0] = 60
        assert [await recent.get(), await recent.get()] == [1, 1]
        clock[0] = 3600
        asyncio.get_running_loop().call_soon(finish.release)
        assert [await recent.get(), await recent.get()] == [2, 2]

    asyncio.run(ask(monitoring.RecentStatus(find)))


def test_names_stay_text_in_every_format(project, url, web):
    site, name, grid = "=ñ 50% #1 & {x}", '<script>"\\\n', '@a/b "c"?'
    shutil.rmtree(project.root / "sites")
    write_site(project.root, island_frame(5)[["pv_power"]], site, data="other", grid=grid)
    with (project.root / "sites" / f"{site}.yaml").open("a", encoding="utf-8") as file:
        file.write(f"name: {json.dumps(name)}\n")
    assert not night(project, "2024-03-04T07:00Z").failures
    for kind, owner in (("site", site), ("grid", grid)):
        (listed,) = web.get(f"{url}api/v1/{kind}s").json()
        reply = web.get(url + listed["forecast"][1:])
        assert listed[kind] == reply.json()[kind] == owner
        assert reply.json().get("name", name) == name
        assert reply.headers["x-content-type-options"] == "nosniff"
        text = web.get(reply.url.replace(".json", ".csv")).content.decode("utf-8-sig")
        assert {row[kind] for row in csv.DictReader(io.StringIO(text))} == {f"'{owner}"}
    assert ("site_ok", site) in gauges(web.get(f"{url}metrics"))


def test_the_report_is_served_and_no_other_file(project, url, web):
    assert "no report yet" in web.get(url).text and web.get(url).status_code == 200
    for page in (
        "index.html",
        "es/index.html",
        "es/sites/x~1.html",
        "assets/report.js",
        ".partial",
    ):
        write_page(project, page, page)
    assert web.get(url).text == "index.html"
    assert web.get(f"{url}es").url == f"{url}es/"
    assert web.get(f"{url}es/sites/x~1.html").headers["content-type"].startswith("text/html")
    assert "javascript" in web.get(f"{url}assets/report.js").headers["content-type"]
    wrong = web.get(f"{url}es/sites/y.html", headers={"Accept": "text/html,*/*"})
    assert wrong.status_code == 404 and "Esta página no existe" in wrong.text
    marker = project.warehouse / "format.json"
    if sys.platform != "win32":
        (project.warehouse / "reports" / "link.json").symlink_to(marker)
    outside = ["../format.json", "..%2fformat.json", "%2e%2e/format.json", "..\\format.json"]
    outside += [marker.as_posix(), "link.json", ".partial", "assets/", "%00", "x" * 5000]
    outside += [f"api/v1/{kind}/..%2f..%2fformat/forecast.json" for kind in ("sites", "grids")]
    # requests would take the dots out of a path before it is sent.
    raw = HTTPConnection(urlsplit(url).netloc)
    for path in outside:
        raw.request("GET", f"/{path}")
        reply = raw.getresponse()
        assert (reply.status, list(json.load(reply))) == (404, ["detail"]), path
    raw.close()


def test_without_a_token_only_loopback_names_are_answered(project, url, web):
    for host, status in [("localhost:1", 200), ("[::1]:1", 200), ("127.0.0.1.example", 403)]:
        assert web.get(f"{url}{SITE}.json", headers={"Host": host}).status_code == status
    with serving(project, urlsplit(url).port) as other:
        assert other != url and web.get(f"{other}{SITE}.json").ok


def test_with_a_token_every_url_needs_it(project, web, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    write_page(project, "index.html", "the report")
    right = {"Authorization": f"Bearer {TOKEN}", "Host": "forecasts.example"}
    with serving(project, 0) as url:
        for path in ("", f"{SITE}.csv", "api/v1/sites", "metrics", "openapi.json"):
            assert web.get(f"{url}{path}?token={TOKEN}").status_code == 401
            assert web.get(url + path, headers=right).ok
        for wrong in ("Bearer", f"Bearer {TOKEN[:-1]}", TOKEN, "Basic ñ", "Bearer ñ", "Basic a"):
            assert web.get(f"{url}health", headers={"Authorization": wrong}).status_code == 401
        assert web.get(url, auth=("anyone", TOKEN)).text == "the report"
        assert web.get(f"{url}openapi.json", headers=right).json()["security"]


@pytest.mark.parametrize(
    ("host", "token", "message"),
    [(host, "", "needs a token") for host in ("0.0.0.0", "::", "", "localhost.example")]
    + [("0.0.0.0", "short", "at least 16 characters")],
)
def test_another_address_is_refused_before_any_socket(project, monkeypatch, host, token, message):
    monkeypatch.setenv(TOKEN_VARIABLE, token)
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it listened"))
    result = command(project.root, "serve", "--host", host)
    assert result.exit_code == 1 and message in result.output


def test_a_taken_port_or_a_bad_certificate_gets_its_remedy(project, url):
    assert "with --port" in command(project.root, "serve", "--port", urlsplit(url).port).output
    not_pem = project.warehouse / "format.json"
    assert "Give a PEM file" in command(project.root, "serve", "--certificate", not_pem).output


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_the_command_serves_https_until_it_is_stopped(project, web, tmp_path):
    pem = tmp_path / "server.pem"
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=pv"]
    made = [*make, "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", pem, "-out", pem]
    subprocess.run(made, check=True, capture_output=True)
    with subprocess.Popen(
        [sys.executable, "-m", "pv_pipeline", "serve", "--port", "0", "--certificate", pem],
        env=os.environ | {"PV_PIPELINE_PROJECT": str(project.root), TOKEN_VARIABLE: TOKEN},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            url = process.stdout.readline().split()[1]
            reply = web.get(f"{url}{SITE}.json", auth=("ems", TOKEN), verify=str(pem))
        finally:
            process.terminate()
        output = process.communicate(timeout=30)[0]
    assert url.startswith("https://127.0.0.1:") and reply.json()["site"] == "island"
    assert TOKEN not in output and "Traceback" not in output
