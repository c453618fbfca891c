"""Dagster's own files in a project folder, and the instance that they describe."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from pv_pipeline.atomic import write_atomically
from pv_pipeline.errors import SiteError
from pv_pipeline.orchestration.capacity import run_limits
from pv_pipeline.sites.loading import read_mapping
from pv_pipeline.sites.settings import POSTGRES_VARIABLE, REDIS_VARIABLE, ProjectSettings
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock

if TYPE_CHECKING:
    from dagster import DagsterInstance


def _derived_config(settings: ProjectSettings) -> dict[str, Any]:
    """Servers are named by variable, so no password reaches the warehouse or the UI."""
    cluster = settings.cluster
    config: dict[str, Any] = {
        "concurrency": {"runs": run_limits(settings)},
        "run_coordinator": {
            "module": f"{__package__}.queueing",
            "class": "RoutingCoordinator",
            "config": {"dequeue_interval_seconds": 1} | ({"gpus": cluster.gpus} if cluster else {}),
        },
    }
    if cluster:
        redis = {"env": REDIS_VARIABLE}
        config["storage"] = {"postgres": {"postgres_url": {"env": POSTGRES_VARIABLE}}}
        config["run_launcher"] = {
            "module": f"{__package__}.workers",
            "class": "WorkerLauncher",
            "config": {"broker": redis, "backend": dict(redis), "default_queue": "cpu"},
        }
    return config


def prepare_home(project: Project) -> Path:
    """Create what the project lacks, and return DAGSTER_HOME, which lies in the warehouse."""
    for name in ("dagster.yaml", "workspace.yaml"):
        if not (project.root / name).exists():
            write_atomically(project.root / name, Path(__file__).with_name(name).read_bytes())
    home = project.warehouse.resolve() / "dagster"
    config = _derived_config(project.settings()) | read_mapping(project.root / "dagster.yaml")
    if "storage" not in config and "event_log_storage" not in config:
        config["event_log_storage"] = {
            "module": f"{__package__}.event_log",
            "class": "EventLog",
            "config": {"base_dir": str(home / "history" / "runs")},
        }
    text = yaml.safe_dump(config | {"telemetry": {"enabled": False}})
    if not (copy := home / "dagster.yaml").exists() or copy.read_text(encoding="utf-8") != text:
        write_atomically(copy, text)
    return home


def _server_variables(project: Project) -> dict[str, str]:
    cluster = project.settings().cluster
    if cluster is None:
        return {}
    return {REDIS_VARIABLE: cluster.redis(), POSTGRES_VARIABLE: cluster.postgres()}


def environment(project: Project) -> dict[str, str]:
    """The variables that a process needs to serve this project."""
    return _server_variables(project) | {
        "DAGSTER_HOME": str(prepare_home(project)),
        "PV_PIPELINE_PROJECT": str(project.root.resolve()),
        "DAGSTER_DISABLE_TELEMETRY": "1",
    }


def open_instance(project: Project) -> "DagsterInstance":
    import dagster as dg

    if cluster := project.settings().cluster:
        from pv_pipeline.orchestration.servers import check_servers

        check_servers(cluster)
        os.environ.update(_server_variables(project))
    # Two commands that start together must not both create Dagster's databases.
    with lock(project, "_project", "dagster"):
        try:
            instance = dg.DagsterInstance.from_config(str(prepare_home(project)))
        except dg.DagsterInvalidConfigError as error:
            causes = " ".join(cause.message for cause in error.errors) or str(error)
            raise SiteError(
                f"{project.root / 'dagster.yaml'}: {causes} Mend it, or delete it for a new one."
            ) from None
        instance.get_dynamic_partitions("site")
        instance.get_runs_count()
    return instance
