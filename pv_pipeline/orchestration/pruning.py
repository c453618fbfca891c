"""Keeping Dagster's run history from growing without bound."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import dagster as dg

from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock, read_state, write_state

KEPT_FOR = timedelta(days=30)
_BETWEEN_PRUNINGS = timedelta(days=1)
# Keeps a tick or a command short, and a query within SQLite's limit on parameters.
_AT_ONCE = 500
_FINISHED = [dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE, dg.DagsterRunStatus.CANCELED]


def _runs_on_show(instance: dg.DagsterInstance, asset: dg.AssetKey) -> Iterator[str]:
    """Those behind each partition's latest materialization, or a failure to make it since."""
    storage = instance.event_log_storage
    if latest := instance.get_latest_materialization_event(asset):
        yield latest.run_id
    made = dg.DagsterEventType.ASSET_MATERIALIZATION
    events = list(storage.get_latest_storage_id_by_partition(asset, made).values())
    for start in range(0, len(events), _AT_ONCE):
        some = dg.AssetRecordsFilter(asset, storage_ids=events[start : start + _AT_ONCE])
        yield from (r.run_id for r in instance.fetch_materializations(some, _AT_ONCE).records)
    failed = storage.get_latest_asset_partition_materialization_attempts_without_materializations
    yield from (run_id for run_id, _ in failed(asset).values())


def _delete_checks(instance: dg.DagsterInstance, run_ids: list[str]) -> None:
    """`delete_run` leaves a run's check results behind, and they are most of a night's events."""
    from dagster._core.storage.event_log.schema import AssetCheckExecutionsTable as checks
    from dagster._core.storage.event_log.sql_event_log import SqlEventLogStorage

    if isinstance(storage := instance.event_log_storage, SqlEventLogStorage):
        with storage.index_transaction() as connection:
            connection.execute(checks.delete().where(checks.c.run_id.in_(run_ids)))


def prune_runs(instance: dg.DagsterInstance, project: Project, now: datetime | None = None) -> int:
    """Delete old runs that no partition shows, once a day or until a backlog is gone.
    Returns how many."""
    now = now or datetime.now(UTC)
    with lock(project, "_project", "pruning"):
        last = read_state(project, "_project", "pruning").get("at")
        if last and abs(now - datetime.fromisoformat(last)) < _BETWEEN_PRUNINGS:
            return 0
        old = instance.get_run_ids(dg.RunsFilter(statuses=_FINISHED, created_before=now - KEPT_FOR))
        assets = instance.get_asset_keys() if old else []
        kept = {run_id for asset in assets for run_id in _runs_on_show(instance, asset)}
        spent = [run_id for run_id in old if run_id not in kept][-_AT_ONCE:]
        if spent:
            _delete_checks(instance, spent)
        for run_id in spent:
            instance.delete_run(run_id)
        if len(spent) < _AT_ONCE:
            write_state(project, "_project", "pruning", {"at": now.isoformat()})
    return len(spent)
