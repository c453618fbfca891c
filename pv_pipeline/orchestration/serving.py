"""Dagster's web server, daemon and runs, as one group of processes that ends with `ui`."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import Timeout

from pv_pipeline.errors import PipelineError
from pv_pipeline.orchestration.capacity import local_slots, thread_limits
from pv_pipeline.orchestration.home import environment, open_instance
from pv_pipeline.orchestration.report_server import HOST, URL_VARIABLE, serving_reports
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock

_SECONDS_TO_STOP = 10
_STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


def _scratch_variables(home: Path) -> dict[str, str]:
    """Keep temporary files in the project, unless its path is too long or its disk unfit for the
    Unix sockets that Dagster puts among them."""
    folder = home / "tmp"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(exist_ok=True)
    if sys.platform != "win32":
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.bind(str(folder / "as-long-as-theirs"))
        except OSError:
            return {}
    return {"TMPDIR": str(folder)}


def _stop(process: subprocess.Popen) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], capture_output=True)
        return
    deadline = time.monotonic() + _SECONDS_TO_STOP
    # macOS refuses to signal a group that has only zombies left.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGINT)
        while time.monotonic() < deadline:
            time.sleep(0.1)
            process.poll()
            os.killpg(process.pid, 0)
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@contextmanager
def _only_server(project: Project, port: int) -> Iterator[None]:
    try:
        held = lock(project, "_project", "ui").acquire(timeout=0)
    except Timeout:
        raise PipelineError(
            "`pv-pipeline ui` is already running for this project. Use that one, or stop it."
        ) from None
    with held:
        try:
            socket.create_server((HOST, port)).close()
        except OSError as error:
            raise PipelineError(
                f"Port {port} cannot be used: {os.strerror(error.errno or 0)}. "
                "Choose another with --port."
            ) from None
        yield


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def serve(project: Project, port: int, say: Callable[[str], None]) -> None:
    """Returns once a signal has asked it to stop and every process has ended."""
    with _only_server(project, port), serving_reports(project, port + 1) as report_url:
        say("Starting Dagster…")
        open_instance(project).dispose()
        variables = os.environ | environment(project) | {URL_VARIABLE: report_url}
        home = Path(variables["DAGSTER_HOME"])
        variables |= thread_limits(local_slots(project.settings())) | _scratch_variables(home)
        asked_to_stop: list[int] = []
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda received, _: asked_to_stop.append(received))
        workspace = str(project.root.resolve() / "workspace.yaml")
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, "--workspace", workspace, "--port", str(port)],
            cwd=home,
            env=variables,
            stdin=subprocess.PIPE,
            start_new_session=True,
        )
        try:
            ready = False
            while not asked_to_stop:
                if process.poll() is not None:
                    raise PipelineError("Dagster has stopped. Its messages above say why.")
                if not ready and (ready := _is_listening(port)):
                    say(f"UI: http://{HOST}:{port}/\nReport: {report_url}\nStop with Ctrl+C.")
                time.sleep(0.2)
        finally:
            _stop(process)


def _end_with_parent() -> None:
    """Standard input closes when `ui` dies, even if it was killed outright."""
    os.read(0, 1)
    if sys.platform != "win32":
        os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    import warnings

    from dagster._cli.dev import dev_command

    warnings.filterwarnings("ignore", message="(?s).*dg dev.*")
    # A shell leaves SIGINT ignored in what it starts in the background.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    dev_command([*sys.argv[1:], "--host", HOST, "--log-level", "warning"])
