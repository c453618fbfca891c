"""Run Dagster's web server, daemon and code server for as long as `pv-pipeline ui` runs."""

import os
import shutil
import signal
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from subprocess import Popen

import yaml

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.core.errors import PipelineError
from pv_pipeline.orchestration.execution.instance import only_daemon, open_instance
from pv_pipeline.orchestration.execution.process_groups import process_groups
from pv_pipeline.orchestration.resources import REPORT_URL_VARIABLE
from pv_pipeline.server.listening import HOST, listen
from pv_pipeline.sites.loading import read_mapping
from pv_pipeline.storage.project import Project

_MODULE = "pv_pipeline.orchestration.definitions"
# The checkout has this workspace.yaml, and release 0.1.0 wrote it into every project.
_DEFAULT_WORKSPACE = {
    "load_from": [{"python_module": {"module_name": _MODULE, "location_name": "pv_pipeline"}}]
}
# An installed program is found by its entry point, because its folder may not be on the PATH.
_RUN_PROGRAM = (
    "import sys; from importlib.metadata import entry_points; sys.argv.pop(0);"
    "sys.exit(entry_points(group='console_scripts')[sys.argv[0]].load()())"
)
_STOP_SIGNALS = {"SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"} & set(signal.Signals.__members__)


def _program(*arguments: object) -> list[str]:
    return [sys.executable, "-c", _RUN_PROGRAM, *map(str, arguments), "--log-level", "warning"]


def _temporary_folder(home: Path) -> dict[str, str]:
    """Keep temporary files in the project, if the Unix sockets among them can be created there."""
    shutil.rmtree(folder := home / "tmp", ignore_errors=True)
    folder.mkdir(exist_ok=True)
    if sys.platform != "win32":
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.bind(str(folder / "as-long-as-theirs"))
        except OSError:
            return {}
    return {"TMPDIR": str(folder)}


def _free_port(port: int) -> int:
    with listen(HOST, port) as probe:
        return probe.getsockname()[1]


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _services(project: Project, home: Path, port: int) -> list[tuple[list[list[str]], int]]:
    """Return groups of commands to start in order, each with the port that shows it is ready."""
    workspace, groups = project.root.resolve() / "workspace.yaml", []
    if not workspace.exists() or read_mapping(workspace) == _DEFAULT_WORKSPACE:
        # Otherwise the web server and the daemon would each start a code server, and the daemon
        # would replace its own every minute.
        workspace, code_port = home / "workspace.yaml", _free_port(0)
        location = {"host": HOST, "port": code_port, "location_name": "pv_pipeline"}
        write_atomically(workspace, yaml.safe_dump({"load_from": [{"grpc_server": location}]}))
        code = _program("dagster", "api", "grpc", "-m", _MODULE, "-h", HOST, "-p", code_port)
        groups.append(([code], code_port))
    shared = ["--workspace", workspace, "--code-server-log-level", "warning"]
    web = ["dagster-webserver", "-h", HOST, "-p", port, "--dagster-log-level", "warning"]
    return [*groups, ([_program(*web, *shared), _program("dagster-daemon", "run", *shared)], port)]


def run_ui(project: Project, port: int, echo: Callable[[str], None]) -> None:
    """Serve the UI on a loopback port, and the report and the API on the next, until a signal.

    This returns after every process has ended, and raises an error if one of them ends by itself.
    """
    with only_daemon(project, _free_port(port) + 1) as served:
        echo("Starting Dagster...")
        open_instance(project).dispose()
        variables, report_url = os.environ | served, served[REPORT_URL_VARIABLE]
        home = Path(variables["DAGSTER_HOME"])
        variables |= _temporary_folder(home)
        # gRPC would send even loopback connections to the proxy that `http_proxy` names.
        variables["no_grpc_proxy"] = f"{HOST},localhost"
        stop: list[int] = []
        for name in _STOP_SIGNALS:
            signal.signal(signal.Signals[name], lambda number, _: stop.append(number))
        with process_groups(cwd=home, env=variables) as start:
            groups, awaited = _services(project, home, port), None
            processes: list[Popen] = []
            while not stop:
                if groups and awaited is None:
                    commands, awaited = groups.pop(0)
                    processes += map(start, commands)
                if any(process.poll() is not None for process in processes):
                    raise PipelineError("Dagster has stopped. Its messages above say why.")
                if awaited and _is_listening(awaited):
                    if awaited == port:
                        echo(f"UI: http://{HOST}:{port}/\nReport: {report_url}")
                        echo(f"Forecasts: {report_url}api/v1/sites\nStop with Ctrl+C.")
                    awaited = None
                time.sleep(0.2)
