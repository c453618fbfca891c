"""The plain forecasts that any model has to beat."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from pv_pipeline.errors import Unsuitable
from pv_pipeline.features.climate import fit_climate
from pv_pipeline.features.examples import Examples
from pv_pipeline.features.gaps import first_known
from pv_pipeline.features.past import Cases
from pv_pipeline.models.base import READINGS, Model, ModelSettings, Prediction, Progress
from pv_pipeline.models.spread import PointModel

_ABSOLUTE = {"default": {"relative": False}, "published": {"relative": False}}


def usual_index(cases: Cases) -> np.ndarray:
    """(N, H): the climate's mean on these cases' scale, for when readings are missing."""
    usual = cases.with_usual_scale()
    return usual.climate()[..., 0] * usual.scale / np.where(cases.active, cases.scale, 1)


class Reference(PointModel):
    def needs(self, cases: Cases) -> frozenset[str]:
        return frozenset({READINGS})


class Persistence(Reference):
    """The last reading, held."""

    presets: ClassVar[dict[str, dict[str, Any]]] = _ABSOLUTE
    bounded = False

    def point(self, cases: Cases) -> np.ndarray:
        return first_known(cases.latest()[:, None], usual_index(cases))


class ClearSkyPersistence(Reference):
    """The last clear-sky index, held. Issued at night, that of the whole day before."""

    def learn(self, examples: Examples, progress: Progress) -> Examples:
        if not examples.cases.framing.solar:
            raise Unsuitable("load has no clear sky.")
        return examples

    def point(self, cases: Cases) -> np.ndarray:
        held = first_known(cases.recent_mean(1), cases.recent_mean(cases.steps_per_day))
        return first_known(np.minimum(held, 1.5)[:, None], usual_index(cases))


class SeasonalSettings(ModelSettings):
    days: int = Field(1, ge=1, le=7, description="How many days back to look.")


class SeasonalNaive(Reference):
    """The same time yesterday, or on the latest day that has it."""

    Settings = SeasonalSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = _ABSOLUTE
    bounded = False

    def point(self, cases: Cases) -> np.ndarray:
        days = self.settings.days
        earlier = (cases.same_time(n * days, every=days) for n in range(1, 5))
        return first_known(*earlier, usual_index(cases))


class Climatology(Model):
    """What is usual for the season, the hour and the kind of day."""

    def fit(self, examples: Examples, progress: Progress) -> None:
        cases, usable = examples.cases, examples.usable
        month, off, hour = (cases.clock(name)[usable] for name in ("month", "day_off", "hour"))
        self.arrays["climate"] = fit_climate(
            examples.index[usable],
            examples.weight[usable],
            month,
            off & (not cases.framing.solar),
            hour,
        )

    def predict(self, cases: Cases) -> Prediction:
        """Works unfitted too, from the framing's own climate."""
        table = cases.climate(self.arrays.get("climate"))
        return Prediction(table[..., 0], table[..., 1:])

    def needs(self, cases: Cases) -> frozenset[str]:
        return frozenset()
