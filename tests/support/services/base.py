"""A loopback server with made-up weather, and with faults on demand."""

import json
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.physics.pv import split_ghi
from pv_pipeline.physics.sun import sun_position
from pv_pipeline.sources.http import forget_dead_hosts

HALF_HOUR = pd.Timedelta(minutes=30)
REJECTED = b"<html><head><title>Request Rejected</title></head></html>"
# Each of these makes a whole reply unusable.
FAULTS = ("timeout", "429", "529", "503", "html", "empty", "null_columns", "cut_off", "hang_up")
OTHER_FAULTS = ("daily_limit", "400", "null_temperature")


def wander(times, seed):
    """Smooth noise within ±1 that depends on the time alone, so that all requests agree."""
    random = np.random.default_rng(seed)
    periods, phases = np.geomspace(5, 400, 12) * random.uniform(0.9, 1.1, 12), random.random(12)
    waves = np.sin(2 * np.pi * (epoch_seconds(times)[:, None] / 3600 / periods + phases))
    return np.tanh(waves.sum(axis=1) / 3)


def made_up_weather(times, latitude, longitude, seed=0):
    """Plausible weather at these instants. Places within a degree or so share their clouds."""
    place = [seed, round(latitude) + 90, round(longitude) + 180]
    sun = sun_position(times, latitude, longitude)
    up = np.maximum(np.cos(np.radians(sun["zenith"].to_numpy())), 0)
    cloud = (1 + wander(times, [*place, 0])) / 2
    ghi = 1050 * up**1.2 * (1 - 0.75 * cloud**2)
    climate = 24 - 0.3 * abs(latitude) + 2 * wander(times, [*place, 1])
    return pd.DataFrame(
        {
            "ghi": ghi,
            "temp_air": climate + ghi / 150,
            "relative_humidity": 70 + 20 * cloud - ghi / 50,
            "wind_speed": 4 + 3 * wander(times, [*place, 2]),
            "cloud_cover": 100 * cloud,
        },
        index=times,
    )


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: dict
    body: bytes
    headers: dict = field(default_factory=dict)

    @property
    def is_meta(self):
        return self.path.endswith("/static/meta.json")

    @property
    def is_history(self):
        previous = "_previous_day" in self.query.get("hourly", "")
        return previous or "run" in self.query or self.path == "/v1/archive"


class BadRequest(Exception):
    def __init__(self, reason, status=400):
        super().__init__(reason)
        self.status = status


class FakeService:
    """Answers every request with `{}`: a webhook, and the base of the two services.

    `weather(times)` may give any of the columns of `made_up_weather`, and `dni` and `dhi`, at
    those UTC instants. An hour's mean irradiance is asked for at its middle. NaN is sent as null.
    """

    def __init__(self, weather=None, seed=0):
        self.weather, self.seed = weather, seed
        self.requests, self.meta_requests = [], []
        self.connections, self.seconds_a_reply = 0, 0
        self._faults = []
        self._closing = threading.Event()

    def __enter__(self):
        service = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def handle(self):
                service.connections += 1
                with suppress(ConnectionError):
                    super().handle()

            def do_GET(self):
                self.close_connection = service._closing.is_set() or not service._serve(self)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self._thread = threading.Thread(target=self._server.serve_forever, args=[0.005])
        self._thread.daemon = True
        self._thread.start()
        forget_dead_hosts()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()
        forget_dead_hosts()

    def fail(self, fault, times=None, when=None, headers=None):
        """Answer with a fault `times` times, or until `recover`, where `when(request)` holds.

        A fault is a name from FAULTS or OTHER_FAULTS, or a pair of a status and a body. Only one
        with neither `times` nor `when` also strikes meta.json.
        """
        assert isinstance(fault, tuple) or fault in FAULTS + OTHER_FAULTS, fault
        self._faults.append({"fault": fault, "left": times, "when": when, "headers": headers})

    def recover(self):
        """Clear the faults, and this process's memory of the host as dead."""
        self._faults.clear()
        forget_dead_hosts()

    def answer(self, request, fault):
        return {}

    def error(self, status, reason):
        return {"error": True, "reason": reason}

    def sky(self, times, latitude, longitude):
        """The true weather and the sun at these instants."""
        weather = made_up_weather(times, latitude, longitude, self.seed)
        if self.weather is not None:
            given = self.weather(times)
            weather = weather.assign(**{name: np.asarray(given[name], float) for name in given})
        sky = split_ghi(sun_position(times, latitude, longitude).join(weather))
        # Given weather may be too bright for a low sun.
        return sky.assign(dni=sky["dni"].clip(upper=1100))

    def _serve(self, handler):
        """Answer one request, and return whether its connection can be used again."""
        address = urlsplit(handler.path)
        sent = handler.rfile.read(int(handler.headers.get("Content-Length", 0)))
        query = dict(parse_qsl(address.query))
        request = Request(handler.command, address.path, query, sent, dict(handler.headers))
        (self.meta_requests if request.is_meta else self.requests).append(request)
        script = next((f for f in self._faults if self._strikes(f, request)), {})
        if script.get("left"):
            script["left"] -= 1
        fault = script.get("fault")
        if fault == "timeout":
            self._closing.wait(120)
        if fault in ("timeout", "hang_up"):
            return False
        status, content = self._reply(request, fault)
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        handler.send_response(status)
        headers = {
            "Content-Type": "text/html" if fault == "html" else "application/json",
            "Content-Length": len(body),
        }
        for name, value in (headers | (script.get("headers") or {})).items():
            handler.send_header(name, str(value))
        handler.end_headers()
        handler.wfile.write(body[: len(body) // 2] if fault == "cut_off" else body)
        return fault != "cut_off" and not handler.close_connection

    def _strikes(self, script, request):
        if request.is_meta:
            return script["left"] is None and script["when"] is None
        return script["left"] != 0 and (script["when"] is None or script["when"](request))

    def _reply(self, request, fault):
        self._closing.wait(self.seconds_a_reply)
        limit = "API request limit exceeded. Please try again {}."
        canned = {
            "400": (400, self.error(400, "Invalid request")),
            "429": (429, self.error(429, "Minutely " + limit.format("in one minute"))),
            "daily_limit": (429, self.error(429, "Daily " + limit.format("tomorrow"))),
            "503": (503, self.error(503, "The service is overloaded")),
            "529": (529, b"Site is overloaded"),
            "html": (200, REJECTED),
            "empty": (200, b""),
        }
        if isinstance(fault, tuple):
            return fault
        if fault in canned:
            return canned[fault]
        try:
            return 200, self.answer(request, fault)
        except BadRequest as error:
            return error.status, self.error(error.status, str(error))
        except (KeyError, ValueError) as error:
            return 400, self.error(400, f"Invalid or missing parameter: {error}")


def listed(values, decimals):
    return [None if value != value else value for value in np.round(values, decimals).tolist()]


def refuse_other_hosts(monkeypatch):
    """Stop any look-up or connection that is not for loopback, and return the list of those."""
    stopped, look_up, connect = [], socket.getaddrinfo, socket.socket.connect

    def check(host):
        if host not in ("127.0.0.1", "localhost", "::1"):
            stopped.append(host)
            raise OSError(f"A test may not reach {host}.")

    def checked_look_up(host, *rest, **options):
        check(host)
        return look_up(host, *rest, **options)

    def checked_connect(self, address):
        check(address[0])
        return connect(self, address)

    monkeypatch.setattr(socket, "getaddrinfo", checked_look_up)
    monkeypatch.setattr(socket.socket, "connect", checked_connect)
    # A proxy on loopback would pass a request on.
    monkeypatch.setenv("no_proxy", "*")
    return stopped


def keep_to_loopback(monkeypatch):
    """No waiting between tries, no key, and no way to reach a real service by its default URL."""
    monkeypatch.setenv("PV_PIPELINE_HTTP_BACKOFF", "0")
    for name in ("PVGIS_URL", "OPEN_METEO_URL"):
        monkeypatch.setenv(f"PV_PIPELINE_{name}", "unset-in-this-test")
    for name in ("API_KEY", "PREVIOUS_RUNS_URL", "DAILY_CALLS"):
        monkeypatch.delenv(f"PV_PIPELINE_OPEN_METEO_{name}", raising=False)
    monkeypatch.delenv("PV_PIPELINE_HTTP_TIMEOUT", raising=False)
