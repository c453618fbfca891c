"""Trained models on disk: a folder for each version, in native formats and never pickled."""

import json
import shutil
import uuid
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load, save

from pv_pipeline.atomic import PARTIAL, flush
from pv_pipeline.errors import WarehouseError
from pv_pipeline.evaluation.calibration import Misses
from pv_pipeline.forecasting.champion import Champion, Recipe
from pv_pipeline.models.base import Model, Prediction
from pv_pipeline.models.registry import model_class
from pv_pipeline.storage.paths import models_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import read_json

Card = dict[str, Any]


def _write_version(project: Project, site: str, card: Card, fill: Callable[[Path], object]) -> None:
    """Build the folder aside and rename it. A version never changes once it is there."""
    folder = models_folder(project, site) / card["model_version"]
    aside = folder.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    aside.mkdir(parents=True)
    try:
        fill(aside)
        (aside / "card.json").write_text(json.dumps(card, default=str), encoding="utf-8")
        for path in aside.iterdir():
            flush(path)
        if not folder.exists():
            aside.rename(folder)
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    path.write_bytes(save({name: np.ascontiguousarray(a) for name, a in arrays.items()}))


def has_version(project: Project, site: str, version: str) -> bool:
    return (models_folder(project, site) / version / "card.json").exists()


def read_card(project: Project, site: str, version: str) -> Card:
    path = models_folder(project, site) / version / "card.json"
    if not (card := read_json(path)):
        raise WarehouseError(f"{path.parent} is missing. Train again with `run --retrain`.")
    return card


def save_model(
    project: Project, site: str, card: Card, model: Model, validation: Prediction | None = None
) -> None:
    """`validation` holds the recipe's forecasts of the validation folds."""

    def fill(folder: Path) -> None:
        model.save(folder)
        if validation is not None:
            _write_arrays(folder / "validation.safetensors", vars(validation))

    _write_version(project, site, card, fill)


def load_model(project: Project, site: str, version: str) -> Model:
    card = read_card(project, site, version)
    kind = model_class(card["model"])
    model = kind(kind.Settings.model_validate(card["settings"]))
    model.load(models_folder(project, site) / version)
    return model


def load_validation(project: Project, site: str, version: str) -> Prediction:
    path = models_folder(project, site) / version / "validation.safetensors"
    return Prediction(**load(path.read_bytes()))


def save_champion(project: Project, site: str, card: Card, recipe: Recipe, misses: Misses) -> None:
    """`card["members"]` gives each member's version."""

    def fill(folder: Path) -> None:
        (folder / "recipe.json").write_text(recipe.model_dump_json(by_alias=True), encoding="utf-8")
        _write_arrays(folder / "misses.safetensors", vars(misses))

    _write_version(project, site, card, fill)


def member_loader(project: Project, site: str, members: dict[str, str]) -> Callable[[str], Model]:
    return cache(lambda name: load_model(project, site, members[name]))


def load_champion(project: Project, site: str, version: str) -> Champion:
    members = read_card(project, site, version)["members"]
    folder = models_folder(project, site) / version
    return Champion(
        Recipe.model_validate_json((folder / "recipe.json").read_bytes()),
        version,
        member_loader(project, site, members),
        Misses(**load((folder / "misses.safetensors").read_bytes())),
    )


def delete_versions(project: Project, site: str, versions: Iterable[str]) -> None:
    for version in versions:
        folder = models_folder(project, site) / version
        if folder.exists():
            # Renamed first, so that a crash cannot leave half a version under its name.
            shutil.rmtree(folder.rename(folder.with_name(f".{uuid.uuid4().hex}{PARTIAL}")))
