"""The registry of built-in and installed models. Importing it imports none of the models."""

import os
import re
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

from pv_pipeline.core.errors import SiteError
from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.loading import validate
from pv_pipeline.sites.plugins import MODEL_GROUP, installed_plugins, load_plugin
from pv_pipeline.sites.site import Site, site_tasks

if TYPE_CHECKING:
    from pv_pipeline.models.model import Model, ModelSettings


class Entry(NamedTuple):
    """Where a model's class is, and what the pipeline must know before it imports the class.

    `target` is `module:Class`. A `network` is trained on a GPU worker, if there is one. Raise
    `version` when a change makes the model learn or forecast differently, so that it is retrained.
    A model that is not `trained` reads the last weeks' readings anew at each issue time.
    """

    target: str
    network: bool = False
    version: int = 1
    trained: bool = True


MODELS: dict[str, Entry] = {
    "persistence": Entry(".baselines.naive:Persistence"),
    "clearsky_persistence": Entry(".baselines.naive:ClearSkyPersistence"),
    "seasonal_naive": Entry(".baselines.naive:SeasonalNaive"),
    "climatology": Entry(".baselines.naive:Climatology"),
    "physical": Entry(".baselines.physical:Physical"),
    "lightgbm": Entry(".trees.boosting:Boosting"),
    "ridge": Entry(".regression.ridge:Ridge"),
    "kernel": Entry(".regression.kernel:Kernel"),
    "gaussian_process": Entry(".regression.gaussian_process:GaussianProcess", trained=False),
    "chronos": Entry(".pretrained.chronos:Chronos", network=True, trained=False),
    "mlp": Entry(".networks.mlp:Mlp"),
    "borrowed": Entry(".trees.boosting:Borrowed"),
    "lstm": Entry(".networks.family:Lstm", network=True),
    "lstmp": Entry(".networks.family:Lstmp", network=True),
    "bilstm": Entry(".networks.family:Bilstm", network=True),
    "gru": Entry(".networks.family:Gru", network=True),
    "cnn": Entry(".networks.family:Cnn", network=True),
    "cnn_lstm": Entry(".networks.family:CnnLstm", network=True),
    "ffnn": Entry(".networks.family:Ffnn", network=True),
    "knn": Entry(".regression.knn:Knn"),
    "linear": Entry(".regression.linear:Linear"),
    "ffnn_lm": Entry(".regression.ffnn_lm:FfnnLm"),
    "nnar": Entry(".networks.nnar:Nnar", network=True),
    "mbb_nnar": Entry(".networks.nnar:MbbNnar", network=True),
}
DEFAULT_MODELS = (
    "persistence",
    "clearsky_persistence",
    "seasonal_naive",
    "climatology",
    "physical",
    "ridge",
    "kernel",
    "lightgbm",
    "borrowed",
    "gaussian_process",
    "lstm",
)
# Results that use these are marked, because they may have been trained on a site's public data.
PRETRAINED_MODELS = ("chronos",)
PRETRAINED_VARIABLE = "PV_PIPELINE_PRETRAINED"


def has_extra() -> bool:
    """Return whether the extra `pretrained` is installed."""
    return find_spec("chronos") is not None


def default_models() -> tuple[str, ...]:
    """Return the models that every site trains, unless its file lists its own."""
    wanted = os.environ.get(PRETRAINED_VARIABLE) != "0" and has_extra()
    return (*DEFAULT_MODELS, *PRETRAINED_MODELS) if wanted else DEFAULT_MODELS


def wanted_models(site: Site) -> list[str]:
    """Return the models that the site file lists, or else the default models for its targets."""
    extra = (name for _, target in site_tasks(site) for name in traits_of(target).extra_models)
    return list(site.models or dict.fromkeys([*default_models(), *extra]))


def _add_plugins() -> None:
    """An entry point gives its options in brackets, as in `module:Class [network, v2]`."""
    for name, (point, *_) in installed_plugins(MODEL_GROUP).items():
        # The name becomes a part of file names and of Dagster's partition keys.
        if re.fullmatch(r"[a-z][a-z0-9_]*", name):
            target, _bracket, options = point.value.partition("[")
            version = re.search(r"\bv(\d+)\b", options)
            entry = Entry(target.strip(), "network" in options, int(version[1]) if version else 1)
            MODELS.setdefault(name, entry)


_BUILT_IN = frozenset(MODELS)
_add_plugins()


def is_network(name: str) -> bool:
    """Return whether a model is a neural network. A model that is not installed is not one."""
    return name in MODELS and MODELS[name].network


def needs_training(name: str) -> bool:
    """Return whether a model must learn from a site's history before it is of use."""
    return name not in MODELS or MODELS[name].trained


def _require_known(name: str, origin: object) -> None:
    if name not in MODELS:
        remedy = f"{nearest(name, MODELS)} If it comes from a plug-in, install that package."
        if name in installed_plugins(MODEL_GROUP):
            remedy = "A plug-in must name its model with lower-case letters, digits and _ only."
        raise SiteError(f"{origin}: unknown model '{name}'. {remedy}")


def _plugin_class(name: str, origin: object) -> type["Model"]:
    from pv_pipeline.models.model import Model

    try:
        return load_plugin(MODEL_GROUP, name, Model, built_in=name in _BUILT_IN)
    except SiteError as error:
        raise SiteError(f"{origin}: {error}") from None


def check_model_name(name: str, origin: object) -> None:
    """Raise `SiteError` unless `name` means exactly one usable model. `origin` names the file."""
    _require_known(name, origin)
    if name in installed_plugins(MODEL_GROUP):
        _plugin_class(name, origin)


def model_class(name: str) -> type["Model"]:
    """Import a model's class. Raises `SiteError` if its plug-in is missing or broken."""
    _require_known(name, "models")
    if name not in _BUILT_IN and name in installed_plugins(MODEL_GROUP):
        return _plugin_class(name, "models")
    module, attribute = MODELS[name].target.split(":")
    return getattr(import_module(module, __package__), attribute)


def resolve_settings(
    name: str, given: dict[str, Any], origin: object = "models"
) -> "ModelSettings":
    """Validate a model's settings. Those that are `given` override those of their preset."""
    _require_known(name, origin)
    kind = model_class(name)
    preset = kind.presets.get(str(given.get("preset", "default")), {})
    return validate(kind.Settings, preset | given, origin, prefix=f"models.{name}")


def build_model(name: str, given: dict[str, Any] | None = None) -> "Model":
    """Return an untrained model with the `given` settings."""
    return model_class(name)(resolve_settings(name, given or {}))
