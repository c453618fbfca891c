"""The record of every model version."""

import json
from functools import cache
from importlib.metadata import version
from typing import Any

import pandas as pd

from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.records import Trained
from pv_pipeline.stages.training.tasks import Task
from pv_pipeline.storage.model_files import CARD, Card, with_members
from pv_pipeline.storage.model_store import read_card
from pv_pipeline.storage.paths import models_folder
from pv_pipeline.storage.tables import Table

_LIBRARIES = ("pv-pipeline", "numpy", "pandas", "pvlib", "lightgbm", "torch", "pytorch-lightning")


@cache
def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def new_card(context: Context, task: Task, **columns: Any) -> Card:
    """The description that is stored with a version. `columns` are those of `model_versions`."""
    return {
        **task.names,
        **columns,
        "data_version": task.data_version,
        "trained_from": task.periods.first_reading,
        "trained_at": context.started,
        "libraries": _library_versions(),
    }


def record_versions(context: Context, site: Site, model: str, versions: list[str]) -> None:
    """Add some stored versions of one model to the table `model_versions`."""
    rows = []
    for name in versions:
        card = read_card(context.project, site.id, name)
        card |= {key: json.dumps(card[key]) for key in ("settings", "libraries")}
        rows.append(
            card | {key: pd.Timestamp(card[key]) for key in ("trained_until", "trained_at")}
        )
    Table(context.project, "model_versions", site.id).upsert(pd.DataFrame(rows), part=model)


def trained_versions(trained: Trained) -> list[str]:
    """Every version that the step of one model trained, its fallback models included."""
    fallbacks = [each for task in trained.fallbacks.values() for each in task.values()]
    members = [*trained.versions.values(), *fallbacks]
    return [version for roles in members for version in roles.values()]


def version_files(context: Context, site: Site, versions: list[str]) -> list[str]:
    """Return the cards of these versions and their members. A step runs again if one is lost."""
    folder = models_folder(context.project, site.id).relative_to(context.project.warehouse)
    names = {each for name in versions for each in with_members(context.project, site.id, name)}
    return [f"{folder.as_posix()}/{name}/{CARD}" for name in sorted(names)]
