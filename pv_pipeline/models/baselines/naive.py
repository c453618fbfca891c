"""The baseline forecasts that any model has to beat."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.frames import first_known
from pv_pipeline.features.climatology import fit_climatology
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.model import READINGS, Model, ModelSettings, Prediction, Progress
from pv_pipeline.models.point_model import PointModel

_ABSOLUTE = {"default": {"relative": False}, "published": {"relative": False}}


def usual_index(inputs: ForecastInputs) -> np.ndarray:
    """(N, H): the climatological mean on the scale of `inputs`, for when readings are missing."""
    usual = inputs.with_usual_scale()
    return usual.climatology()[..., 0] * usual.scale / np.where(inputs.active, inputs.scale, 1)


class Baseline(PointModel):
    """A model that repeats earlier readings, and learns only the spread of its errors."""

    def needs(self, inputs: ForecastInputs) -> frozenset[str]:
        """The model needs recent readings, and no weather forecast."""
        return frozenset({READINGS})


class Persistence(Baseline):
    """The last reading, held."""

    presets: ClassVar[dict[str, dict[str, Any]]] = _ABSOLUTE
    bounded = False

    def point(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, H): the latest index at every lead, or the climatology if there is none."""
        return first_known(inputs.latest()[:, None], usual_index(inputs))


class ClearSkyPersistence(Baseline):
    """The last clear-sky index, held. Issued at night, that of the whole day before."""

    def learn(self, training_set: TrainingSet, progress: Progress) -> TrainingSet:
        """Raise `Unsuitable` if the target has no clear-sky value."""
        if not training_set.inputs.spec.traits.has_clear_sky:
            raise Unsuitable(f"{training_set.inputs.spec.target} has no clear sky.")
        return training_set

    def point(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, H): the latest clear-sky index, limited to 1.5, at every lead."""
        held = first_known(inputs.recent_mean(1), inputs.recent_mean(inputs.steps_per_day))
        return first_known(np.minimum(held, 1.5)[:, None], usual_index(inputs))


class SeasonalSettings(ModelSettings):
    """The settings of `seasonal_naive`."""

    days: int = Field(1, ge=1, le=7, description="How many days back to look.")


class SeasonalNaive(Baseline):
    """The same time yesterday, or on the latest day that has it."""

    Settings = SeasonalSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = _ABSOLUTE
    bounded = False

    def point(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, H): the index `days` earlier, or up to four times as far back if it is missing."""
        days = self.settings.days
        earlier = (inputs.same_time(n * days, every=days) for n in range(1, 5))
        return first_known(*earlier, usual_index(inputs))


class Climatology(Model):
    """What is usual for the season, the hour and the kind of day."""

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Tabulate the mean and the quantiles of the index by month, kind of day and hour."""
        inputs, usable = training_set.inputs, training_set.usable
        month, off, hour = (inputs.calendar(name)[usable] for name in ("month", "day_off", "hour"))
        index, weight = training_set.index[usable], training_set.weight[usable]
        off = off & inputs.spec.traits.follows_calendar
        self.parameters["climate"] = fit_climatology(index, weight, month, off, hour)

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """Look up each lead in the table. An unfitted model uses the feature spec's table."""
        table = inputs.climatology(self.parameters.get("climate"))
        return Prediction(table[..., 0], table[..., 1:])

    def needs(self, inputs: ForecastInputs) -> frozenset[str]:
        """The model needs neither recent readings nor a weather forecast."""
        return frozenset()
