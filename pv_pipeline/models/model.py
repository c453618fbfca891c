"""The one model interface, for PV, irradiance and load alike."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from pydantic.alias_generators import to_snake
from safetensors.numpy import load_file, save_file

from pv_pipeline.core.errors import PipelineError, Unsuitable
from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.inputs import Columns, ForecastInputs
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.sites.fields import Duration, Strict

if TYPE_CHECKING:
    from optuna import Trial

READINGS, WEATHER, OLD_READINGS = "readings", "weather", "old_readings"
# Fallback levels, best first, and the inputs that each one needs.
FALLBACK_LEVELS = {
    "all_inputs": frozenset({READINGS, WEATHER}),
    "readings_only": frozenset({READINGS}),
    "old_readings": frozenset({OLD_READINGS, WEATHER}),
    "old_readings_only": frozenset({OLD_READINGS}),
    "weather_only": frozenset({WEATHER}),
    "no_inputs": frozenset[str](),
}
_FEATURE_NAMES = "feature_names.json"

# Called with the epoch and the held-out loss during training. It may raise to end a trial early.
Progress = Callable[[int, float], None]


class Unavailable(Unsuitable):
    """A model lacks a package or pretrained weights. Its own saved files are not damaged."""


@dataclass(frozen=True)
class Prediction:
    """Forecasts at N issue times and H leads: `mean` is (N, H), and `quantiles` (N, H, 7).

    The quantiles' levels are 5, 10, 25, 50, 75, 90 and 95 %. A model leaves out `tails`, the
    (N, H, 2) quantiles at 1 and 99 %, which calibration adds.
    """

    mean: np.ndarray
    quantiles: np.ndarray
    tails: np.ndarray | None = None

    @staticmethod
    def unknown(cases: int, leads: int) -> "Prediction":
        """NaN at `cases` issue times."""
        values = np.full((cases, leads, 1 + len(QUANTILES)), np.nan)
        return Prediction(values[..., 0], values[..., 1:])

    def take(self, rows: np.ndarray | slice) -> "Prediction":
        """The forecasts at some of the issue times."""
        tails = None if self.tails is None else self.tails[rows]
        return Prediction(self.mean[rows], self.quantiles[rows], tails)


class Tuning(Strict):
    """The budget of a search for a model's settings."""

    trials: int = Field(15, ge=1, le=10_000, description="The most settings to try.")
    time: Duration | None = Field(None, description="The longest to search, such as 30min.")
    reuse: str | None = Field(None, description="Take this site's result in place of searching.")


class ModelSettings(Strict):
    """The settings that every model has. A model with more settings subclasses this."""

    preset: Literal["default", "published"] = Field("default", description="Starting values.")
    seed: int = Field(0, ge=0, lt=2**31, description="Makes training repeatable.")
    relative: bool = Field(True, description="Predict the clear-sky index or relative load.")
    smooth: Literal[1, 3, 5] = Field(1, description="Moving average of the training targets.")
    tune: Tuning | None = Field(None, description="Search for settings on validation data.")
    fallback: (
        Literal["readings_only", "old_readings", "old_readings_only", "weather_only"] | None
    ) = Field(None, description="Learn from the inputs of this fallback level alone.")


class Model(ABC):
    """The base class of every model. It predicts the index of `ForecastInputs`.

    The caller converts that index to the target's unit, and applies the bounds. What `fit`
    learns goes in `parameters` (arrays) and `metadata` (JSON), which `save` and `load` keep.
    `fit` raises `Unsuitable` to decline a product. Pass features through `select`, so that a
    saved model still gets the ones that it was trained on after the feature code has changed.
    """

    Settings: ClassVar[type[ModelSettings]] = ModelSettings
    # Settings by preset, over the defaults of `Settings` and under the user's own.
    presets: ClassVar[dict[str, dict[str, Any]]] = {}
    # A baseline is scored exactly as defined, without physical bounds.
    bounded: ClassVar[bool] = True
    # Whether it is fitted to the donor site's readings, in place of the site's own.
    borrows: ClassVar[bool] = False

    def __init__(self, settings: Any) -> None:
        self.settings = settings
        self.parameters: dict[str, np.ndarray] = {}
        self.metadata: dict[str, Any] = {}
        # Group → names, in order. None for a model that was saved without them.
        self._feature_names: dict[str, list[str]] | None = {}

    def select(self, group: str, columns: Columns) -> Columns:
        """The columns that this model reads, by name and in the order in which it learned them.

        The first call for a `group`, which belongs in `fit`, records the names of all `columns`.
        """
        if self._feature_names is None:
            raise PipelineError(
                f"A saved {type(self).__name__} model does not name its features. "
                "Train it again with `run --retrain`."
            )
        names = self._feature_names.setdefault(group, list(columns))
        if missing := [name for name in names if name not in columns]:
            raise PipelineError(
                f"A saved {type(self).__name__} model reads features that no longer exist: "
                f"{', '.join(missing)}. Train it again with `run --retrain`."
            )
        return {name: columns[name] for name in names}

    def reset_features(self) -> None:
        """Drop the recorded names, so that a model that is fitted again records its own."""
        self._feature_names = {}

    @abstractmethod
    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Train. Curves go in `metadata["curves"]`, as rows of an epoch and two losses."""

    @abstractmethod
    def predict(self, inputs: ForecastInputs) -> Prediction:
        """Forecast the index. It must be finite wherever `inputs.active`, even if inputs are
        NaN.

        The result at one issue time must not depend on the other issue times in `inputs`.
        """

    def needs(self, inputs: ForecastInputs) -> frozenset[str]:
        """The inputs that this model requires: `READINGS`, `WEATHER`, both or neither."""
        if self.settings.fallback:
            return FALLBACK_LEVELS[self.settings.fallback]
        return frozenset({READINGS, WEATHER} if inputs.spec.weather else {READINGS})

    def check_available(self) -> None:  # noqa: B027
        """Raise `Unavailable` if something that is not saved with the model is missing."""

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Settings for one trial of a search. Empty if there is nothing to tune."""
        return {}

    def save(self, folder: Path) -> None:
        """Write what was learned into a folder that exists. The settings are not written."""
        arrays = {name: np.array(array, order="C") for name, array in self.parameters.items()}
        save_file(arrays, folder / "arrays.safetensors")
        (folder / "facts.json").write_text(json.dumps(self.metadata), encoding="utf-8")
        (folder / _FEATURE_NAMES).write_text(json.dumps(self._feature_names), encoding="utf-8")

    def load(self, folder: Path) -> None:
        """Read what `save` wrote, into a model with the same settings."""
        self.parameters = load_file(folder / "arrays.safetensors")
        self.metadata = json.loads((folder / "facts.json").read_text(encoding="utf-8"))
        names = folder / _FEATURE_NAMES
        self._feature_names = json.loads(names.read_bytes()) if names.exists() else None
        if self._feature_names is None:
            # The names depend on the feature spec, which only comes with the inputs.
            vars(self)["predict"] = self._predict_as_format_1

    def _predict_as_format_1(self, inputs: ForecastInputs) -> Prediction:
        """The first release saved no feature names. Its models read them in a known order."""
        from pv_pipeline.storage.migrations.feature_names import feature_names

        built_in = [k.__name__ for k in type(self).__mro__ if k.__module__.startswith(__package__)]
        if self._feature_names is None:
            name = "lightgbm" if built_in[0] == "Boosting" else to_snake(built_in[0])
            spec = inputs.spec.model_dump(mode="json")
            self._feature_names = feature_names(name, self.settings.model_dump(), spec)
        return type(self).predict(self, inputs)
