"""A Gaussian process that is conditioned on the last four weeks' readings at every issue time.

It starts from physics, or from a flat load, and follows the readings as they come. It therefore
needs no training, and its intervals narrow as it sees more days. Its covariance is a sum of parts,
such as a daily cycle and a drifting level (Rasmussen and Williams 2006, section 5.4). Their sizes
are fixed, because a few days cannot tell them apart. Only the size of their sum is estimated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import gaussian_filter1d
from scipy.special import stdtrit

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.frames import first_known
from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.inputs import Columns, ForecastInputs
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.model import Model, Prediction, Progress

_DAYS = 28
# Errors follow Student's t with this many degrees of freedom.
_DEGREES = 6
# With this many readings, their errors say as much about the covariance's size as its prior does.
_PRIOR_READINGS = 30
_MEAN_LEVELS = np.arange(0.025, 1, 0.05)
# A share of the peak, below which a clear-sky index is mostly noise.
_DIM = 0.02
# The index that is assumed without a weather forecast.
_USUAL_SKY, _USUAL_WIND = 0.75, 0.3
_ISSUE_TIMES_AT_ONCE = 64


class _Prior(NamedTuple):
    """The process before any reading, at the points of one issue time.

    It is Gaussian on a scale that `warp` turns the index into, and `unwarp` turns back.
    `covariance` is (points, points).
    """

    mean: np.ndarray
    covariance: np.ndarray
    warp: Callable[[np.ndarray], np.ndarray]
    unwarp: Callable[[np.ndarray], np.ndarray]


def _apart(values: np.ndarray) -> np.ndarray:
    single = values.astype(np.float32)
    return np.abs(single[:, None] - single)


def _linear(values: np.ndarray) -> np.ndarray:
    single = np.nan_to_num(values).astype(np.float32)
    return np.outer(single, single)


def _same(values: np.ndarray) -> np.ndarray:
    return (values[:, None] == values).astype(np.float32)


def _periodic(angle: np.ndarray, radians: float) -> np.ndarray:
    angle = np.nan_to_num(angle)
    return np.exp((_linear(np.cos(angle)) + _linear(np.sin(angle)) - 1) / radians**2)


def _anomaly(values: np.ndarray) -> np.ndarray:
    known = values[np.isfinite(values)]
    return values - (known.mean() if len(known) else 0)


def _bounded(
    most: float,
) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
    """The arcsine transform and its inverse: errors are small near zero and near `most`."""
    return (
        lambda index: np.arcsin(np.sqrt(np.clip(index / most, 0, 1))),
        lambda angle: most * np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
    )


def _doubt(at: Columns) -> float:
    """One over the days with readings. A curve that was fitted to few days is less certain."""
    return 1 / max(len(np.unique(np.ceil(at["day"][np.isfinite(at["index"])]))), 1)


def _load_prior(at: Columns) -> _Prior:
    days = _apart(at["day"])
    cycle = 0.8 * _periodic(at["hour"], 1.0) + 0.2 * _periodic(at["hour"], 0.1)
    kinds = 0.06**2 * _same(at["day_off"]) + 0.025**2 * _same(at["weekday"])
    covariance = (
        0.3**2
        + 0.04**2 * np.exp(-days / 14)
        + 0.022**2 * np.exp(-days)
        + 0.02**2 * np.exp(-days * 12)
        + cycle * (0.15**2 + 0.025**2 * np.exp(-days / 25) + 0.015**2 * np.exp(-days))
        + (cycle + 0.5) * kinds
        + 0.01**2 * np.eye(len(days), dtype=np.float32)
    )
    if "temp_air" in at:
        covariance += 0.003**2 * _linear(_anomaly(at["temp_air"]))
    if "sunlight" not in at:
        warps = (
            lambda index: np.log((np.maximum(index, 0) + 0.1) / 1.1),
            lambda logarithm: 1.1 * np.exp(logarithm) - 0.1,
        )
        return _Prior(np.zeros(len(days)), covariance, *warps)
    # The PV behind the meter of a feeder that exports, and the clouds that no forecast foresaw.
    clouds = 0.15**2 * _linear(at["clear"]) * np.exp(-days * 4)
    covariance += 0.5**2 * _linear(at["sunlight"]) + clouds
    return _Prior(np.ones(len(days)), covariance, np.asarray, np.asarray)


def _sun_prior(at: Columns) -> _Prior:
    days = _apart(at["day"])
    # A few days may all be cloudy, so that the clear-sky curve that they give is too low.
    doubt = _doubt(at)
    warp, unwarp = _bounded(1.03 + 0.5 * doubt)
    usual = warp(np.array(_USUAL_SKY))
    near, wide = warp(at["physical_near"]) - usual, warp(at["physical_wide"]) - usual
    covariance = (
        0.1**2
        + 0.04**2 * np.exp(-days / 7)
        + 0.125**2 * np.exp(-days / 0.7)
        + 0.12**2 * np.exp(-days * 5)
        + 0.07**2 * _periodic(at["hour"], 0.5)
        + 0.1**2 * (_linear(near) + _linear(wide))
        + np.diag(0.065**2 * (1 + (0.07 / at["size"]) ** 2))
    )
    for name in (name for name in at if name.startswith("forecast_")):
        anomaly = np.nan_to_num(_anomaly(at[name]))
        covariance += 0.03**2 * _linear(np.clip(anomaly / (anomaly.std() + 1e-9), -3, 3))
    return _Prior(0.95 * usual + 0.4 * (near + wide), (1 + doubt) * covariance, warp, unwarp)


def _wind_prior(at: Columns) -> _Prior:
    days, (warp, unwarp) = _apart(at["day"]), _bounded(1)
    near, wide = warp(at["physical_near"]), warp(at["physical_wide"])
    speed = np.exp(-0.5 * (_apart(np.nan_to_num(at["speed"])) / 3) ** 2)
    # Without a weather forecast, the wind of whole days is unexplained.
    covariance = (
        0.12**2
        + (0.02 if np.ptp(near) > 1e-6 else 0.3) ** 2 * np.exp(-days / 2)
        + 0.18**2 * np.exp(-days * 10)
        + 0.03**2 * _periodic(at["hour"], 0.8)
        + 0.2**2 * (_linear(near - 0.6) + _linear(wide - 0.6))
        + 0.1**2 * speed
        + 0.08**2 * _periodic(at["direction"], 0.7) * (speed + 1) / 2
        + 0.05**2 * np.eye(len(days), dtype=np.float32)
    )
    return _Prior(0.03 + (near + wide) / 2, (1.17 + _doubt(at)) * covariance, warp, unwarp)


def _smoothed(values: np.ndarray, weights: np.ndarray, points: float) -> np.ndarray:
    total, weight = gaussian_filter1d([values * weights, weights], points, mode="nearest")
    return total / np.maximum(weight, 1e-9)


def _physical_columns(inputs: ForecastInputs, offsets: np.ndarray, size: np.ndarray) -> Columns:
    """The index that physics gives, smoothed because a weather model often mistimes a change."""
    solar, index = inputs.spec.traits.has_clear_sky, np.full(size.shape, np.nan)
    if inputs.spec.has_physical_weather:
        most = np.maximum(inputs.clear_value(offsets), _DIM * inputs.peak) if solar else inputs.peak
        index = inputs.physical(offsets) / most
    index = np.nan_to_num(index, nan=_USUAL_SKY if solar else _USUAL_WIND)
    columns, per_hour = {}, inputs.steps_in(1)
    for name, hours in (("near", 0.6 if solar else 1), ("wide", 4 if solar else 3)):
        # The readings are an hour apart, and the leads a step.
        past, ahead = np.s_[:, : -inputs.leads], np.s_[:, -inputs.leads :]
        columns[f"physical_{name}"] = np.c_[
            _smoothed(index[past], size[past], hours),
            _smoothed(index[ahead], size[ahead], hours * per_hour),
        ]
    return columns


def _points(inputs: ForecastInputs) -> Columns:
    """(N, points) for an hourly sample of the last weeks, followed by the leads."""
    spec, steps, stride = inputs.spec, _DAYS * inputs.steps_per_day, inputs.steps_in(1)
    sample = np.arange(steps - 1, -1, -stride)[::-1]
    past = sample - (steps - 1) - inputs.age
    offsets = np.c_[past, np.tile(np.arange(1, inputs.leads + 1), (len(past), 1))]
    scale, unknown = inputs.scale_at(offsets), np.full(inputs.scale.shape, np.nan)
    readings = np.c_[inputs.readings(steps)[:, sample], unknown]
    at = {
        "index": readings / np.where(scale > _DIM * inputs.peak, scale, np.nan),
        "size": scale / inputs.peak,
        "day": np.broadcast_to(offsets / inputs.steps_per_day, scale.shape),
        "hour": inputs.calendar("hour", offsets) * np.pi / 12,
    }
    if spec.traits.follows_calendar:
        at |= {name: inputs.calendar(name, offsets) for name in ("day_off", "weekday")}
        if "temp_air" in spec.weather:
            at["temp_air"] = inputs.weather("temp_air", offsets)
        if spec.exports:
            at["clear"] = np.maximum(np.sin(np.radians(inputs.calendar("elevation", offsets))), 0)
            sky = inputs.weather("ghi", offsets) if "ghi" in spec.weather else np.array(np.nan)
            at["sunlight"] = at["clear"] * first_known(sky, np.array(_USUAL_SKY))
        return at
    if spec.traits.has_clear_sky:
        others = {"temp_air", "relative_humidity", "cloud_cover", "precipitation", "pressure"}
        at |= {f"forecast_{v}": inputs.weather(v, offsets) for v in spec.weather if v in others}
    elif spec.has_physical_weather:
        at["speed"], at["direction"] = inputs.wind(offsets)
    else:
        at["speed"] = at["direction"] = np.zeros(scale.shape)
    return at | _physical_columns(inputs, offsets, at["size"])


def _posterior(prior: _Prior, readings: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(points, levels): the index at the points that follow those of the `readings`."""
    count, covariance = len(readings), prior.covariance.astype(float)
    sides = np.c_[covariance[:count, count:], prior.warp(readings) - prior.mean[:count]]
    root = np.linalg.cholesky(covariance[:count, :count])
    solved = solve_triangular(root, sides, lower=True, check_finite=False)
    links, errors = solved[:, :-1], solved[:, -1]
    size = (errors @ errors + _PRIOR_READINGS) / (count + _PRIOR_READINGS)
    deviation = np.sqrt(size * (covariance.diagonal()[count:] - (links**2).sum(axis=0)))
    centre = prior.mean[count:] + errors @ links
    return prior.unwarp(centre[:, None] + deviation[:, None] * stdtrit(_DEGREES, levels))


class GaussianProcess(Model):
    """A Gaussian process of the last four weeks' readings, for a site with a short history."""

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Learn nothing. Raises `Unsuitable` where it has no scale to work on."""
        if not self.settings.relative:
            raise Unsuitable("it needs `relative: true`.")

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """The mean (N, H) and the quantiles (N, H, quantiles) of the index."""
        traits, levels = inputs.spec.traits, np.r_[QUANTILES, _MEAN_LEVELS]
        prior = _sun_prior if traits.has_clear_sky else _wind_prior if traits.plant else _load_prior
        found = np.zeros((*inputs.scale.shape, len(levels)))
        for start in range(0, len(inputs), _ISSUE_TIMES_AT_ONCE):
            points = _points(inputs.take(np.s_[start : start + _ISSUE_TIMES_AT_ONCE]))
            for row, index in enumerate(points["index"]):
                known, wanted = np.flatnonzero(np.isfinite(index)), inputs.active[start + row]
                used = np.r_[known, len(index) - inputs.leads + np.flatnonzero(wanted)]
                at = {name: values[row, used] for name, values in points.items()}
                found[start + row, wanted] = _posterior(prior(at), index[known], levels)
        return Prediction(found[..., len(QUANTILES) :].mean(axis=-1), found[..., : len(QUANTILES)])
