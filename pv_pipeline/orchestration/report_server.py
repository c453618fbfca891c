"""The report over HTTP on loopback: a browser will not follow a file:// link from Dagster's UI."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from pv_pipeline.storage.project import Project

HOST = "127.0.0.1"
URL_VARIABLE = "PV_PIPELINE_REPORT_URL"


def report_index(project: Project) -> Path:
    return project.warehouse / "reports" / "index.html"


def _handler(project: Project) -> type[SimpleHTTPRequestHandler]:
    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments, directory=str(report_index(project).parent))

        def send_head(self) -> Any:
            # Another name means a web page that has pointed its own domain at this machine.
            if self.headers.get("Host", "").partition(":")[0] not in (HOST, "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN, f"Ask for {HOST}")
            elif report_index(project).exists():
                return super().send_head()
            else:
                cure = "Run `pv-pipeline report`, or wait for the first forecast"
                self.send_error(HTTPStatus.NOT_FOUND, "There is no report yet", cure)
            return None

        def end_headers(self) -> None:
            self.send_header("Cache-Control", "no-cache")
            super().end_headers()

        def log_message(self, *_: Any) -> None:
            pass

    return Handler


@contextmanager
def serving_reports(project: Project, port: int) -> Iterator[str]:
    """Yields the address, which is on any free port if this one is taken."""
    try:
        server = ThreadingHTTPServer((HOST, port), _handler(project))
    except (OSError, OverflowError):
        server = ThreadingHTTPServer((HOST, 0), _handler(project))
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}/"
        finally:
            server.shutdown()
