"""Trained models on disk: a folder for each version, in native formats and never pickled."""

import hashlib
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load, save

from pv_pipeline.core.atomic import PARTIAL, flush, move, remove, write_atomically
from pv_pipeline.forecasting.calibration import ConformityScores
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec
from pv_pipeline.forecasting.hindcasts import Hindcasts
from pv_pipeline.models.model import Model, Prediction
from pv_pipeline.models.registry import model_class
from pv_pipeline.storage.model_files import (
    CARD,
    Card,
    DamagedModel,
    file_checksum,
    find_card,
    loading,
    require_sound,
    set_aside,
    set_aside_damaged,
    using,
    with_members,
)
from pv_pipeline.storage.paths import cache_folder, models_folder, safe_name
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import with_checksum

# The names of the fields of `ConformityScores` in saved files. Older files lack the last two.
_CONFORMITY = ("issued", "due", "cell", "stretch", "free", "level")


def _write_version(project: Project, site: str, card: Card, fill: Callable[[Path], object]) -> None:
    """Write the folder under a temporary name and rename it. An intact version is kept."""
    if not set_aside_damaged(project, site, [card["model_version"]]):
        return
    folder = models_folder(project, site) / card["model_version"]
    aside = folder.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    aside.mkdir(parents=True)
    try:
        fill(aside)
        checksums = {path.name: file_checksum(path) for path in sorted(aside.iterdir())}
        (aside / CARD).write_text(with_checksum(card | {"checksums": checksums}), encoding="utf-8")
        for path in aside.iterdir():
            flush(path)
        move(aside, folder)
    finally:
        with suppress(OSError):
            remove(aside)


def _write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    path.write_bytes(save({name: np.ascontiguousarray(a) for name, a in arrays.items()}))


def write_ensemble(folder: Path, ensemble: EnsembleSpec, conformity: ConformityScores) -> None:
    """Write a champion's own files, without its members, into a folder that exists."""
    (folder / "recipe.json").write_text(ensemble.model_dump_json(by_alias=True), encoding="utf-8")
    arrays = dict(zip(_CONFORMITY, vars(conformity).values(), strict=True))
    _write_arrays(folder / "misses.safetensors", arrays)


def read_ensemble(folder: Path) -> tuple[EnsembleSpec, ConformityScores]:
    """Read what `write_ensemble` wrote."""
    arrays = load((folder / "misses.safetensors").read_bytes())
    ensemble = EnsembleSpec.model_validate_json((folder / "recipe.json").read_bytes())
    return ensemble, ConformityScores(*(arrays[name] for name in _CONFORMITY if name in arrays))


def read_model(folder: Path, name: str, settings: dict[str, Any]) -> Model:
    """Read what `Model.save` wrote. `settings` are all the settings that it was trained with."""
    kind = model_class(name)
    model = kind(kind.Settings.model_validate(settings))
    model.load(folder)
    return model


def read_card(project: Project, site: str, version: str) -> Card:
    """What a version is, and how it was trained. Raises `DamagedModel` if that is lost."""
    if (card := find_card(project, site, version)) is None:
        set_aside(project, site, version)
        raise DamagedModel(version, f"{CARD} is missing or damaged")
    return card


def save_model(
    project: Project, site: str, card: Card, model: Model, validation: Prediction | None = None
) -> None:
    """Store a model. `validation` holds its forecasts of the validation folds."""

    def fill(folder: Path) -> None:
        model.save(folder)
        if validation is not None:
            arrays = {"mean": validation.mean, "quantiles": validation.quantiles}
            _write_arrays(folder / "validation.safetensors", arrays)

    _write_version(project, site, card, fill)


def load_model(project: Project, site: str, version: str) -> Model:
    """A stored model. One that is damaged is set aside, and raises `DamagedModel`."""
    require_sound(project, site, [version])
    with loading(project, site, version):
        card = read_card(project, site, version)
        return read_model(models_folder(project, site) / version, card["model"], card["settings"])


def load_validation(project: Project, site: str, version: str) -> Prediction:
    """An evaluated version's forecasts of the validation folds."""
    path = models_folder(project, site) / version / "validation.safetensors"
    with loading(project, site, version):
        return Prediction(**load(path.read_bytes()))


def save_champion(
    project: Project, site: str, card: Card, ensemble: EnsembleSpec, conformity: ConformityScores
) -> None:
    """Store a champion. `card["members"]` gives each member's version."""
    _write_version(project, site, card, lambda folder: write_ensemble(folder, ensemble, conformity))


def load_ensemble(project: Project, site: str, version: str) -> EnsembleSpec:
    """What a stored champion blends, and how well that did in validation."""
    with loading(project, site, version):
        path = models_folder(project, site) / version / "recipe.json"
        return EnsembleSpec.model_validate_json(path.read_bytes())


def load_champion(project: Project, site: str, version: str, checked: bool = False) -> Champion:
    """A stored champion. Its members' files are checked now, and loaded when they are needed.
    A part that is damaged or cannot be loaded is set aside and raises `DamagedModel`.

    If they were `checked` before and have not been written since, only those that run are checked.
    """
    with loading(project, site, version):
        require_sound(project, site, [version] if checked else with_members(project, site, version))
        members = read_card(project, site, version)["members"]
        ensemble, conformity = read_ensemble(models_folder(project, site) / version)
        return Champion(
            ensemble,
            version,
            cache(lambda name: load_model(project, site, members[name])),
            conformity,
            lambda name: using(project, site, members[name]),
        )


@contextmanager
def remembering(project: Project, site: str, task: str, key: str) -> Iterator[Hindcasts]:
    """Yield a task's stored hindcasts, if they were made under `key`, and store the new ones.

    They can be made again, so a damaged file or a full disk only costs time.
    """
    path, memory = cache_folder(project, "hindcasts", site) / f"{safe_name(task)}.bin", Hindcasts()

    def checksum(content: bytes) -> bytes:
        return hashlib.sha256(key.encode() + content).digest()

    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == checksum(stored[32:]):
            memory.arrays = load(stored[32:])
    yield memory
    if memory.renewed:
        content = save({name: np.ascontiguousarray(a) for name, a in memory.renewed.items()})
        with suppress(OSError):
            write_atomically(path, checksum(content) + content, durable=False)


def delete_versions(project: Project, site: str, versions: Iterable[str]) -> None:
    """Delete versions that nothing needs."""
    for version in versions:
        folder = models_folder(project, site) / version
        if folder.exists():
            # Renamed first, so that a crash cannot leave half a version under its name.
            remove(move(folder, folder.with_name(f".{uuid.uuid4().hex}{PARTIAL}")))
