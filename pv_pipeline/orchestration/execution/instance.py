"""Configure and open a project's Dagster instance, which is stored in warehouse/dagster/."""

import atexit
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dagster as dg
import sqlalchemy
import yaml
from filelock import Timeout

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.core.errors import PipelineError, ServiceError, SiteError
from pv_pipeline.core.processors import thread_limits
from pv_pipeline.orchestration.execution.run_queue import run_limits
from pv_pipeline.orchestration.internals import SQLITE_EVENT_LOG, instance_defaults
from pv_pipeline.orchestration.resources import PROJECT_VARIABLE, REPORT_URL_VARIABLE, served_root
from pv_pipeline.sites.loading import read_mapping
from pv_pipeline.sites.settings import POSTGRES_VARIABLE, REDIS_VARIABLE, Cluster
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock

_COORDINATOR = {"module": f"{__package__}.run_queue", "class": "RoutingCoordinator"}
_LAUNCHER = {"module": f"{__package__}.cluster", "class": "WorkerLauncher"}
# A project's dagster.yaml may name the modules of release 0.1.0.
_MOVED = {
    "pv_pipeline.orchestration.queueing": _COORDINATOR,
    "pv_pipeline.orchestration.workers": _LAUNCHER,
    "pv_pipeline.orchestration.event_log": SQLITE_EVENT_LOG,
}
_CONNECT_SECONDS = 5
_SECOND = "`pv-pipeline ui` or `dagster dev` is already running here. Use that one, or stop it."
# It is set for every process of the `ui` or `dagster dev` that holds the project.
_SERVED_VARIABLE = "PV_PIPELINE_SERVED"


def prepare_home(project: Project) -> Path:
    """Write the instance's settings, and return their folder, which is Dagster's DAGSTER_HOME.

    A top-level key in the project's optional dagster.yaml replaces the default for that key.
    """
    settings, own = project.settings(), project.root / "dagster.yaml"
    defaults = read_mapping(Path(__file__).with_name("dagster.yaml"))
    # Without `storage`, Dagster keeps its databases beside the file that is written here.
    config: dict[str, Any] = {key: value for key, value in defaults.items() if key != "storage"}
    config["concurrency"] = {"runs": run_limits(settings)}
    if settings.cluster:
        # Variables name the servers, so that no password reaches the warehouse or the UI.
        redis = {key: {"env": REDIS_VARIABLE} for key in ("broker", "backend")}
        config["storage"] = {"postgres": {"postgres_url": {"env": POSTGRES_VARIABLE}}}
        config["run_launcher"] = _LAUNCHER | {"config": redis | {"default_queue": "cpu"}}
    given = read_mapping(own) if own.exists() else {}
    config |= {key: value for key, value in given.items() if value != defaults.get(key)}
    for section in config.values():
        if isinstance(section, dict) and (moved := _MOVED.get(str(section.get("module")))):
            section |= moved
            # The coordinator now reads this from settings.yaml.
            (section.get("config") or {}).pop("gpus", None)
    path = project.warehouse.resolve() / "dagster" / "dagster.yaml"
    text = yaml.safe_dump(config | {"telemetry": {"enabled": False}})
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        write_atomically(path, text)
    return path.parent


def _server_variables(cluster: Cluster) -> dict[str, str]:
    return {REDIS_VARIABLE: cluster.redis(), POSTGRES_VARIABLE: cluster.postgres()}


def environment(project: Project) -> dict[str, str]:
    """Return the environment variables that a Dagster process needs to serve this project."""
    cluster = project.settings().cluster
    return (_server_variables(cluster) if cluster else {}) | {
        "DAGSTER_HOME": str(prepare_home(project)),
        PROJECT_VARIABLE: str(project.root.resolve()),
        "DAGSTER_DISABLE_TELEMETRY": "1",
    }


def check_servers(cluster: Cluster) -> None:
    """Raise a clear error if a cluster's packages are missing, or its servers do not answer."""
    urls = _server_variables(cluster)
    if not all(map(find_spec, ("dagster_celery", "dagster_postgres", "redis"))):
        raise PipelineError(
            "settings.yaml has a `cluster` section, but the packages for it are missing. "
            "Install pv-pipeline with its extra: pv-pipeline[cluster]."
        )
    import redis

    server, variable = "Redis", REDIS_VARIABLE
    try:
        with redis.from_url(urls[variable], socket_timeout=_CONNECT_SECONDS) as connection:
            connection.ping()
        server, variable = "Postgres", POSTGRES_VARIABLE
        timeout = {"connect_timeout": _CONNECT_SECONDS}
        engine = sqlalchemy.create_engine(urls[variable], connect_args=timeout)
        engine.connect().close()
        return engine.dispose()
    except (redis.RedisError, sqlalchemy.exc.DBAPIError) as error:
        cause = str(getattr(error, "orig", error)).strip().partition("\n")[0].rstrip(".")
    except (ValueError, sqlalchemy.exc.ArgumentError):
        # The parser's own message may quote a password.
        cause = "its address is malformed"
    raise ServiceError(
        f"Cannot use {server}: {cause}. Check that it is running, and check its address in "
        f"{variable} or under `cluster` in settings.yaml."
    )


def claim(project: Project, name: str, refusal: str) -> AbstractContextManager[object]:
    """Take a lock that only one process may hold, or raise an error with the text `refusal`."""
    try:
        return lock(project, "_project", name).acquire(timeout=0)
    except Timeout:
        raise PipelineError(refusal) from None


def open_instance(project: Project) -> dg.DagsterInstance:
    """Open the project's Dagster instance, and create its databases if they do not exist."""
    if cluster := project.settings().cluster:
        check_servers(cluster)
        os.environ.update(_server_variables(cluster))
    # Two commands that start together must not both create Dagster's databases.
    with lock(project, "_project", "dagster"):
        try:
            instance = dg.DagsterInstance.from_config(str(prepare_home(project)))
        except dg.DagsterInvalidConfigError as error:
            causes = " ".join(cause.message for cause in error.errors) or str(error)
            raise SiteError(
                f"{project.root / 'dagster.yaml'}: {causes} Correct that key, or remove it."
            ) from None
        instance.get_dynamic_partitions("site")
        instance.get_run_records(limit=1)
    return instance


@contextmanager
def only_daemon(project: Project, report_port: int) -> Iterator[dict[str, str]]:
    """Refuse any other daemon, and serve the report. Yield the variables of Dagster's processes."""
    from pv_pipeline.server.listening import serving

    with claim(project, "ui", _SECOND), serving(project, report_port) as url:
        variables = environment(project) | thread_limits(project.settings().runs_at_once)
        yield variables | {REPORT_URL_VARIABLE: url, _SERVED_VARIABLE: "1"}


def _starts_daemon() -> bool:
    is_daemon = Path(sys.argv[0]).name.startswith("dagster-daemon") and "run" in sys.argv
    return (is_daemon or "DAGSTER_IS_DEV_CLI" in os.environ) and _SERVED_VARIABLE not in os.environ


class ProjectInstance(dg.DagsterInstance):
    """Dagster's instance. In `dagster dev`, it first does what `ui` does at its start."""

    def __init__(self, **options: Any) -> None:
        if _starts_daemon():
            try:
                self._serve(Project(served_root().resolve()).open_existing())
            except PipelineError as error:
                raise SystemExit(f"Error: {error}") from None
        super().__init__(**options)

    @classmethod
    def config_schema(cls) -> dict[str, Any]:
        """Return the keys that it adds to dagster.yaml, which are none."""
        return {}

    @staticmethod
    def config_defaults(base_dir: str) -> Any:
        """Return Dagster's own defaults."""
        return instance_defaults(base_dir)

    @staticmethod
    def _serve(project: Project) -> None:
        elsewhere = project.settings().cluster or project.root != Path.cwd()
        if elsewhere and Path(os.environ.get("DAGSTER_HOME", "")).resolve() != prepare_home(
            project
        ):
            raise SiteError(
                f"The dagster.yaml in this folder does not lead to the runs of {project.root}. "
                "Use `pv-pipeline ui`."
            )
        atexit.register((until_exit := ExitStack()).close)
        os.environ.update(until_exit.enter_context(only_daemon(project, 0)))
        print(f"Report: {os.environ[REPORT_URL_VARIABLE]}", file=sys.stderr)
