"""A model's tuned settings: from a search of its own, or from another site's."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import move
from pv_pipeline.core.errors import SiteError
from pv_pipeline.features.history import History
from pv_pipeline.models.registry import resolve_settings
from pv_pipeline.stages.cache import Context, digest
from pv_pipeline.stages.graph import training
from pv_pipeline.stages.training.tasks import Task
from pv_pipeline.storage.paths import models_folder
from pv_pipeline.storage.state import damaged_copy


def _reused(context: Context, site_id: str, donor: str, name: str, task: Task) -> dict[str, Any]:
    tuned = context.result(training(name), donor).record.tuned
    same_target = [key for key in tuned if key.endswith(f"/{task.target}")]
    if not same_target:
        raise SiteError(
            f"{site_id}: models.{name}.tune.reuse: '{donor}' has no tuned {name} for "
            f"{task.target}. Give it `tune` there, then `run --site {donor}`."
        )
    return tuned.get(task.key, tuned[same_target[0]])


def _postgres_studies(url: str) -> str:
    """Give Optuna its own schema, because it and Dagster each have a table `alembic_version`."""
    from sqlalchemy import NullPool, create_engine, make_url, text

    with create_engine(url, poolclass=NullPool).begin() as connection:
        # IF NOT EXISTS alone lets two workers collide.
        connection.execute(text("SELECT pg_advisory_xact_lock(hashtext('optuna'))"))
        connection.execute(text("CREATE SCHEMA IF NOT EXISTS optuna"))
    address = make_url(url).update_query_dict({"options": "-csearch_path=optuna"})
    return address.render_as_string(hide_password=False)


def _is_damaged(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("PRAGMA quick_check").fetchone() != ("ok",)
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorcode in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def study_storage(context: Context, site_id: str, name: str) -> str:
    """An SQLAlchemy URL. On one machine each site and model has a file, so it has one writer."""
    if cluster := context.project.settings().cluster:
        return _postgres_studies(cluster.postgres())
    path = models_folder(context.project, site_id) / f"tuning_{name}.sqlite3"
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and _is_damaged(path):
        move(path, damaged_copy(context.project, site_id, path.name))
    return f"sqlite:///{path.as_posix().replace('%', '%25').replace('?', '%3F')}"


def tuned_settings(
    context: Context, history: History, name: str, task: Task
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The settings found, and the history of the search if there was one."""
    site = history.site
    given = (site.models or {}).get(name, {})
    budget = resolve_settings(name, given).tune
    if budget is None:
        return {}, pd.DataFrame()
    if budget.reuse:
        found = _reused(context, site.id, budget.reuse, name, task)
        return {key: value for key, value in found.items() if key not in given}, pd.DataFrame()

    from pv_pipeline.models.tuning.search import tune

    # The budget is no part of the name, so raising it continues the same study.
    fixed = {key: value for key, value in given.items() if key != "tune"}
    identity = digest([task.data_version, fixed, training(name).code_version])
    search = tune(
        name,
        given,
        task.timeline(history, task.evaluation),
        pd.Timestamp(task.periods.validation_from),
        pd.Timestamp(task.periods.test_from),
        study_storage(context, site.id, name),
        f"{site.id}/{task.key}/{name}/{identity}",
        lambda text: context.progress(f"{site.id}: {text}"),
    )
    return search.best, search.trials
