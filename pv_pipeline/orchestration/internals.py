"""Everything that uses Dagster's private API. Check this module when Dagster is upgraded.

Each docstring says why the public API is not enough. No other module may import `dagster._*` or
use the event log's storage directly, and tests/orchestration/test_internals.py enforces that.
"""

import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import dagster as dg
from dagster._core.definitions import data_version
from dagster._core.definitions.asset_checks import asset_check_evaluation
from dagster._core.definitions.reconstruct import ReconstructableRepository
from dagster._core.execution.backfill import BulkActionsFilter, BulkActionStatus
from dagster._core.instance.ref import InstanceRef
from dagster._core.storage.event_log import SqlEventLogStorage, SqliteEventLogStorage
from dagster._core.storage.event_log.schema import AssetCheckExecutionsTable

from pv_pipeline.core.atomic import remove

# `storage: sqlite` cannot name a folder for the event log alone, so its class must be named.
SQLITE_EVENT_LOG = {"module": SqliteEventLogStorage.__module__, "class": "SqliteEventLogStorage"}


def instance_defaults(base_dir: str) -> Any:
    """Return the default storages. An `instance_class` must give them, but none is exported."""
    return InstanceRef.config_defaults(base_dir)


def latest_event_ids(
    instance: dg.DagsterInstance, asset: str | Sequence[str], partitions: set[str] | None = None
) -> dict[str, int]:
    """Return the storage id of each partition's latest materialization.

    The public `fetch_materializations` would need one query for each partition.
    """
    storage, made = instance.event_log_storage, dg.DagsterEventType.ASSET_MATERIALIZATION
    return dict(storage.get_latest_storage_id_by_partition(dg.AssetKey(asset), made, partitions))


def provenance_tags(
    code_version: str, version: str, inputs: dict[str, tuple[int | None, str]]
) -> dict[str, str]:
    """Return the tags from which Dagster decides whether a materialization is stale.

    `inputs` gives each upstream asset's latest event id and data version. Dagster writes these
    tags only for the partition that a run was launched for, but one run here serves many sites.
    """
    tags = {
        data_version.CODE_VERSION_TAG: code_version,
        data_version.DATA_VERSION_TAG: version,
        data_version.DATA_VERSION_IS_USER_PROVIDED_TAG: "true",
    }
    for name, (event_id, input_version) in inputs.items():
        pointer = data_version.get_input_event_pointer_tag(key := dg.AssetKey(name))
        tags[pointer] = str(event_id or data_version.NULL_EVENT_POINTER)
        tags[data_version.get_input_data_version_tag(key)] = (
            input_version or data_version.DEFAULT_DATA_VERSION.value
        )
    return tags


def check_target(run: Any, event_id: int) -> Any:
    """Return the link from a check result in a run to the event of a materialization.

    Without the link, the UI shows the check as not run. The link's class is not exported.
    """
    link = asset_check_evaluation.AssetCheckEvaluationTargetMaterializationData
    return link(storage_id=event_id, run_id=run.run.run_id, timestamp=time.time())


@contextmanager
def event_index_kept_open(instance: dg.DagsterInstance) -> Iterator[None]:
    """Keep an idle connection to the SQLite event log's index, which makes events cheaper.

    Dagster connects anew for each query, and SQLite merges and deletes its write-ahead log each
    time that the last connection closes. No setting changes that, and the file's name is private.
    """
    if not isinstance(storage := instance.event_log_storage, SqliteEventLogStorage):
        yield
        return
    with closing(sqlite3.connect(storage.path_for_shard("index"), timeout=60)) as connection:
        connection.execute("PRAGMA schema_version").fetchall()
        yield


def unmaterialized_attempts(instance: dg.DagsterInstance, asset: dg.AssetKey) -> set[str]:
    """Return the ids of the runs that last tried a partition and did not materialize it.

    The public `get_status_by_partition` says that a partition failed, but not in which run.
    """
    storage = instance.event_log_storage
    attempts = storage.get_latest_asset_partition_materialization_attempts_without_materializations
    return {run_id for run_id, _ in attempts(asset).values()}


def delete_runs(instance: dg.DagsterInstance, run_ids: list[str], *assets: dg.AssetKey) -> None:
    """Delete runs completely, and make the UI count the partitions of `assets` again.

    The public `delete_run` leaves behind the run's check results, which are most of its events.
    It also leaves the run's SQLite file at full size, and the cached status of each partition.
    """
    storage, checks = instance.event_log_storage, AssetCheckExecutionsTable
    if run_ids and isinstance(storage, SqlEventLogStorage):
        with storage.index_transaction() as connection:
            connection.execute(checks.delete().where(checks.c.run_id.in_(run_ids)))
    for run_id in run_ids:
        instance.delete_run(run_id)
        for ending in ("", "-wal", "-shm") if isinstance(storage, SqliteEventLogStorage) else ():
            with suppress(OSError):
                remove(Path(storage.path_for_shard(run_id) + ending))  # type: ignore[attr-defined]
    for asset in assets if run_ids else ():
        storage.wipe_asset_cached_status(asset)


def backfill_in_progress(instance: dg.DagsterInstance) -> bool:
    """Return whether any backfill has not ended. Only the GraphQL API offers this publicly."""
    active = [BulkActionStatus.REQUESTED, BulkActionStatus.CANCELING, BulkActionStatus.FAILING]
    return bool(instance.get_backfills(BulkActionsFilter(statuses=active), limit=1))


def create_run(instance: dg.DagsterInstance, job: dg.JobDefinition, request: dg.RunRequest) -> str:
    """Create a run that another process can execute, and return its id.

    The public ways to submit a run need the web server or the daemon, but a command must be able
    to use other processes while `pv-pipeline ui` is not running.
    """
    tags = dict(request.tags)
    if request.partition_key:
        tags |= job.get_tags_for_partition_key(request.partition_key, None)
    code = ReconstructableRepository.for_module(f"{__package__}.definitions", "defs")
    origin = code.get_reconstructable_job(job.name).get_python_origin()
    options: dict[str, Any] = {"run_config": request.run_config, "job_code_origin": origin}
    return instance.create_run_for_job(job, tags=tags, **options).run_id


def launch_without_daemon(
    instance: dg.DagsterInstance, job: dg.JobDefinition, request: dg.RunRequest
) -> str:
    """Hand a run to the instance's run launcher, and return the run's id. See `create_run`."""
    run_id = create_run(instance, job, request)
    return instance.launch_run(run_id, workspace=None).run_id  # type: ignore[arg-type]


def execute_created_run(instance: dg.DagsterInstance, run_id: str) -> None:
    """Execute a run in this process, as Dagster's own Celery task does.

    The public `execute_job` always creates a run of its own.
    """
    from dagster._cli.api import _execute_run_command_body

    _execute_run_command_body(run_id, instance, lambda event: None, False)
