"""Weather forecast → plane of array → cell temperature → power, with no need for readings."""

import numpy as np

from pv_pipeline.errors import Unsuitable
from pv_pipeline.features.examples import Examples
from pv_pipeline.features.past import Cases
from pv_pipeline.models.base import WEATHER, Model, Prediction, Progress
from pv_pipeline.models.spread import climate_spread, fit_spread, with_spread

_MIN_PAIRS = 100
# Until forecasts can be checked against readings, their errors are taken to have this share of
# the climate's spread: what is left if forecast and outcome correlate at 0.6.
_SPREAD_LEFT = 0.8


class Physical(Model):
    """Unfitted, it is the physics alone. Fitting adds one gain and the spread of its errors."""

    def _point(self, cases: Cases) -> np.ndarray:
        return cases.physical() / np.where(cases.active, cases.scale, np.inf)

    def fit(self, examples: Examples, progress: Progress) -> None:
        if not examples.cases.framing.solar:
            raise Unsuitable("load does not follow from irradiance.")
        examples = examples.take(examples.cases.has_weather())
        point = self._point(examples.cases) if len(examples) else np.empty(examples.outcomes.shape)
        paired = examples.usable & np.isfinite(point)
        if paired.sum() < _MIN_PAIRS or point[paired].max() <= 0:
            raise Unsuitable("no irradiance forecasts overlap the readings, so it stays unfitted.")
        weight = examples.weight[paired]
        gain = (examples.index[paired] * weight).sum() / (point[paired] * weight).sum()
        self.facts["gain"] = float(gain)
        self.arrays |= fit_spread(self._filled(examples.cases), examples)

    def _filled(self, cases: Cases) -> np.ndarray:
        point = self._point(cases) * self.facts.get("gain", 1.0)
        return np.where(np.isnan(point), cases.climate()[..., 0], point)

    def predict(self, cases: Cases) -> Prediction:
        point = self._filled(cases)
        if "spread" in self.arrays:
            return with_spread(point, self.arrays)
        brightest = np.maximum(point, np.maximum(cases.climate()[..., -1], 1))[..., None]
        quantiles = point[..., None] + _SPREAD_LEFT * climate_spread(cases)
        return Prediction(point, np.minimum(quantiles, 1.05 * brightest))

    def needs(self, cases: Cases) -> frozenset[str]:
        return frozenset({WEATHER})
