"""The power or irradiance that physics gives for a weather forecast, with no need for readings."""

import numpy as np
from scipy.special import ndtri

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.power_curve import speed_deviation
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.model import WEATHER, Model, Prediction, Progress
from pv_pipeline.models.point_model import climatology_spread, fit_spread, with_spread

_MIN_PAIRS = 100
# Until forecasts can be checked against readings, their errors are taken to have this share of
# the climatology's spread: what is left if forecast and actual correlate at 0.6.
_SPREAD_LEFT = 0.8


def _wind_quantiles(inputs: ForecastInputs) -> np.ndarray:
    """(N, H, quantiles): the index at the quantiles of the assumed error of the speed."""
    speed, direction = (values[..., None] for values in inputs.wind())
    speeds = np.maximum(speed + speed_deviation(speed) * ndtri(QUANTILES), 0)
    index = inputs.wind_power(*np.broadcast_arrays(speeds, direction)) / inputs.scale[..., None]
    return np.where(np.isnan(index), inputs.climatology()[..., 1:], index)


class Physical(Model):
    """The physical forecast. Fitting adds one gain and the spread of its errors.

    Unfitted, it dims the clear-sky curve that a PV plant's readings show, if there are any. That
    curve knows the plant's shade and true size without any stored weather forecast.
    """

    def _point(self, inputs: ForecastInputs) -> np.ndarray:
        return inputs.physical() / np.where(inputs.active, inputs.scale, np.inf)

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Fit the gain and the error quantiles on the issue times that had a weather forecast."""
        if not training_set.inputs.spec.traits.physical_weather:
            raise Unsuitable(f"{training_set.inputs.spec.target} has no physical model.")
        training_set = training_set.take(training_set.inputs.has_weather())
        point = self._point(training_set.inputs) if len(training_set) else training_set.actuals
        paired = training_set.usable & np.isfinite(point)
        if paired.sum() < _MIN_PAIRS or point[paired].max() <= 0:
            raise Unsuitable("no weather forecasts overlap the readings, so it stays unfitted.")
        weight = training_set.weight[paired]
        gain = (training_set.index[paired] * weight).sum() / (point[paired] * weight).sum()
        self.metadata["gain"] = float(gain)
        self.parameters |= fit_spread(self._filled(training_set.inputs), training_set)

    def _filled(self, inputs: ForecastInputs) -> np.ndarray:
        point, spec = self._point(inputs) * self.metadata.get("gain", 1.0), inputs.spec
        if "gain" not in self.metadata and spec.traits.plant and spec.profile and spec.metered:
            learned = inputs.with_usual_scale().scale
            point = point * learned / np.where(learned > 0, inputs.clear_value(), 1)
        return np.where(np.isnan(point), inputs.climatology()[..., 0], point)

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """The index that the weather forecast implies, or the climatology where there is none."""
        point = self._filled(inputs)
        if "spread" in self.parameters:
            return with_spread(point, self.parameters)
        if inputs.spec.traits.plant == "wind":
            return Prediction(point, _wind_quantiles(inputs))
        brightest = np.maximum(point, np.maximum(inputs.climatology()[..., -1], 1))[..., None]
        quantiles = point[..., None] + _SPREAD_LEFT * climatology_spread(inputs)
        return Prediction(point, np.minimum(quantiles, 1.05 * brightest))

    def needs(self, inputs: ForecastInputs) -> frozenset[str]:
        """The model needs a weather forecast, and no recent readings."""
        return frozenset({WEATHER})
