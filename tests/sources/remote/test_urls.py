import hashlib
import os
import socket
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import paramiko
import pytest
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from pv_pipeline.stages.ingestion.remote_fetches import poll_sources
from pv_pipeline.stages.operation import planner
from tests.support.folders import command, context_at, table, train

SECRET, NAMED = "p@ss/word 17", "${PV_PIPELINE_SECRET_STATION}"


@pytest.fixture(autouse=True)
def _secret(monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_SECRET_STATION", SECRET)


@pytest.fixture
def served(tmp_path):
    (tmp_path / "served").mkdir()
    return tmp_path / "served"


class Files(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in (headers | {"Content_Length": len(body)}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.server.sent += self.wfile.write(body[: self.server.most])

    def do_GET(self):
        server = self.server
        server.asked.append((self.path, dict(self.headers)))
        path = server.folder / self.path[1:].partition("?")[0]
        if server.down or server.redirect or not path.exists():
            status = 503 if server.down else 302 if server.redirect else 404
            return self.answer(status, Location=f"{server.redirect}{self.path}")
        body = path.read_bytes()
        tag = f'"{hashlib.sha256(body).hexdigest()}"'
        if self.headers["If-None-Match"] == tag:
            return self.answer(304)
        if start := int(self.headers.get("Range", "bytes=0-")[6:-1]):
            span = f"bytes {start}-{len(body) - 1}/{len(body)}"
            return self.answer(206, body[start:], ETag=tag, Content_Range=span)
        return self.answer(200, body, ETag=tag)


@contextmanager
def http_server(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        vars(server).update(folder=folder, asked=[], sent=0, most=None, down=False, redirect="")
        server.url, server.keys = f"http://127.0.0.1:{server.server_port}", {}
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class SftpServer(paramiko.ServerInterface):
    """`most` bytes of a file are sent on one connection, which is then cut."""

    def __init__(self, folder):
        self.folder, self.down, self.most, self.logins = folder, False, None, []
        self.key, self.listener = (
            paramiko.ECDSAKey.generate(),
            socket.create_server(("127.0.0.1", 0)),
        )
        self.url = f"sftp://pv:{NAMED}@127.0.0.1:{self.listener.getsockname()[1]}"
        self.keys = {"host_key": self.key.fingerprint}

    def check_auth_password(self, username, password):
        self.logins.append(password)
        return paramiko.AUTH_SUCCESSFUL if password == SECRET else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, chanid):
        return paramiko.OPEN_SUCCEEDED

    def serve(self):
        with suppress(OSError):
            while connection := self.listener.accept()[0]:
                if self.down:
                    connection.close()
                    continue
                self.transport = paramiko.Transport(connection)
                self.transport.add_server_key(self.key)
                self.transport.set_subsystem_handler("sftp", paramiko.SFTPServer, SftpFiles)
                self.transport.start_server(threading.Event(), self)


class SftpFiles(paramiko.SFTPServerInterface):
    def __init__(self, server):
        self.server = server

    def stat(self, path):
        if not (file := self.server.folder / path.lstrip("/")).exists():
            return paramiko.SFTP_NO_SUCH_FILE
        return paramiko.SFTPAttributes.from_stat(file.stat(), file.name)

    def list_folder(self, path):
        return [self.stat(file.name) for file in self.server.folder.iterdir()]

    def open(self, path, flags, attr):
        handle, server = paramiko.SFTPHandle(), self.server
        content, sent = (server.folder / path.lstrip("/")).read_bytes(), []

        def read(offset, length):
            if server.most and sent:
                server.most = None
                server.transport.close()
            sent.append(offset)
            return content[offset : offset + (server.most or length)]

        handle.read = read
        return handle


@contextmanager
def sftp_server(folder):
    server = SftpServer(folder)
    threading.Thread(target=server.serve, daemon=True).start()
    with server.listener:
        yield server


@contextmanager
def ftp_server(folder, **traits):
    users = DummyAuthorizer()
    users.add_user("pv", SECRET, str(folder))
    handler = type("Handler", (FTPHandler,), {"authorizer": users, **traits})
    server, stop = FTPServer(("127.0.0.1", 0), handler, IOLoop()), threading.Event()
    server.url = f"ftp://pv:{NAMED}@127.0.0.1:{server.address[1]}"

    def serve():
        while not stop.is_set():
            server.ioloop.loop(0.02, blocking=False)
        server.close_all()

    threading.Thread(target=serve, daemon=True).start()
    try:
        yield server
    finally:
        stop.set()


def publish(folder, frame, name="export.csv"):
    frame.to_csv(folder / name)
    os.utime(folder / name, (time := frame.index[-1].timestamp(), time))


@pytest.mark.parametrize("start_server", [http_server, sftp_server])
def test_nights_with_a_server_down_a_cut_transfer_and_a_corrected_row(
    station, served, start_server, caplog
):
    caplog.set_level("DEBUG")
    with start_server(served) as server:
        station.use(path=f"{server.url}/export.csv", **server.keys)
        publish(served, station.until(4))
        assert not station.night(4) and station.holds(4)
        server.down = True
        publish(served, station.until(5))
        assert "was not fetched" in station.night(5) and station.holds(4)
        assert len(table(station.project, "forecasts")) == 6
        server.down, server.most = False, 2600
        publish(served, station.until(6))
        assert not station.night(6) and station.holds(6)
        station.frame.iloc[30] += 100
        publish(served, station.until(7).iloc[24:])
        assert not station.night(7) and station.holds(7)
    assert table(station.project, "sources")["location"].str.endswith("/export.csv").sum() == 3
    assert not station.leaks(SECRET) and SECRET not in caplog.text


def test_a_file_a_day_is_asked_for_only_while_it_may_change(station, served):
    with http_server(served) as server:
        station.use(path=server.url + "/{date:%Y%m%d}.csv", start="2024-03-01", overlap="1d")
        for day in range(8):
            publish(served, station.frame.iloc[24 * day :][:24], f"202403{day + 1:02}.csv")
        station.night(6)
        server.asked.clear()
        assert not station.night(7) and station.holds(8)
    assert [path for path, _ in server.asked] == [f"/2024030{day}.csv" for day in (6, 7, 8)]


@pytest.mark.parametrize("start_server", [ftp_server, sftp_server])
def test_a_pattern_fetches_every_file_that_matches(station, served, start_server):
    publish(served, station.until(2), "a.csv")
    publish(served, station.until(4).iloc[48:], "b.csv")
    with start_server(served) as server:
        station.use(path=f"{server.url}/*.csv", **getattr(server, "keys", {}))
        assert not station.night(4) and station.holds(4)


@pytest.mark.parametrize(
    ("encoding", "lacks", "path"),
    [
        ("latin-1", (), "año/*.csv"),
        ("latin-1", ("MLSD",), "*/medición à.csv"),
        ("latin-1", (), "año/medición à.csv"),
        ("utf-8", ("MLSD",), "año/*à.csv"),
    ],
)
def test_names_on_an_ftp_server_may_be_in_latin_1(station, served, encoding, lacks, path):
    (folder := served / "año").mkdir()
    publish(folder, station.until(4), "medición à.csv")
    commands = {name: rule for name, rule in FTPHandler.proto_cmds.items() if name not in lacks}
    with ftp_server(served, encoding=encoding, banner="Estación", proto_cmds=commands) as server:
        station.use(path=f"{server.url}/{path}")
        assert not station.night(4) and station.holds(4)
    assert table(station.project, "sources")["location"].str.endswith("/año/medición à.csv").any()


def test_no_login_is_sent_to_an_unknown_sftp_server(station, served):
    with sftp_server(served) as server:
        station.use(path=f"{server.url}/export.csv")
        assert f"host_key: {server.key.fingerprint}" in station.night(1)
    assert not server.logins


@pytest.mark.parametrize("place", ["header", "login", "query"])
def test_a_secret_is_not_sent_on_after_a_redirect(station, served, place):
    publish(served, station.until(3))
    with http_server(served) as first, http_server(served) as second:
        first.redirect = second.url.replace("127.0.0.1", "localhost")
        url = first.url.replace("//", f"//pv:{NAMED}@") if place == "login" else first.url
        query = f"?key={NAMED}" * (place == "query")
        headers = {"X-Key": NAMED} if place == "header" else {}
        station.use(path=f"{url}/export.csv{query}", headers=headers)
        result = command(station.root, "forecast")
    assert first.asked and len(second.asked) == (place != "query")
    assert not any({"X-Key", "Authorization"} & set(headers) for _, headers in second.asked)
    assert "word" not in result.output and not station.leaks("word 17") + station.leaks("word%2017")


def test_a_file_above_the_size_limit_is_a_warning(station, served):
    publish(served, station.until(8))
    with http_server(served) as server:
        station.use(path=f"{server.url}/export.csv", max_size_mb=0.001)
        assert "max_size_mb" in station.night(8)


def test_polling_keeps_every_version_and_triggers_a_forecast(station, served):
    with http_server(served) as server:
        station.use(path=f"{server.url}/export.csv")
        publish(served, station.until(4))
        train(station.project, now=station.until(4).index[-1], evaluate=False)
        site = station.project.site("island")
        for day in (4, 5, 6):
            publish(served, station.until(day).iloc[-30 if day > 4 else 0 :])
            context = context_at(station.project, station.frame.index[24 * day])
            for thread in poll_sources(context, site):
                thread.join()
            assert bool(planner.unused_readings(context, site)) == (day > 4)
        assert not station.night(6) and station.holds(6)
