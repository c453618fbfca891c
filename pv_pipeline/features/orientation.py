"""Learning which way a plant faces from its clear hours."""

import numpy as np
import pandas as pd

from pv_pipeline.features.history import Record
from pv_pipeline.physics.clear_sky import clear_sky
from pv_pipeline.physics.pv import TYPICAL_AIR_DEGC, array_power, arrays_of, plane_of_array
from pv_pipeline.sites.plant import Array, Plant
from pv_pipeline.sites.site import Site

_MIN_DAYS = 14
_SAMPLES = 4000
_CLEAR_QUANTILE = 0.85


def _misfit(power: np.ndarray, clear: np.ndarray) -> float:
    """Pinball loss of the best multiple of `clear` as the readings' upper envelope."""
    lit = clear > 0
    gain = np.quantile(
        power[lit] / clear[lit], _CLEAR_QUANTILE, weights=clear[lit], method="inverted_cdf"
    )
    error = power - gain * clear
    return float(np.maximum(_CLEAR_QUANTILE * error, (_CLEAR_QUANTILE - 1) * error).mean())


def learn_orientation(site: Site, record: Record | None, until: pd.Timestamp) -> Plant | None:
    """The site's plant, with any angle that its file omits fitted to readings up to `until`."""
    plant = site.pv
    if plant is None or plant.orientation_given or record is None or record.modelled:
        return plant
    power = pd.Series(record.trusted(until), record.frame.index - record.sun_lag).dropna()
    if len(power) * record.step < pd.Timedelta(days=_MIN_DAYS) / 2 or power.max() <= 0:
        return plant
    chosen = np.random.default_rng(0).permutation(len(power))[: 2 * _SAMPLES]
    power = power.iloc[np.sort(chosen)]
    sky = clear_sky(pd.DatetimeIndex(power.index), site)
    day = (sky["zenith"] < 85).to_numpy()
    if day.sum() < 50:
        return plant
    sky, readings = sky[day], power.to_numpy()[day]

    def misfit(array: Array) -> float:
        poa = plane_of_array(sky, array)
        return _misfit(readings, array_power(poa, TYPICAL_AIR_DEGC, 1, plant))

    def fixed(tilts: np.ndarray, azimuths: np.ndarray) -> list[Array]:
        return [
            Array(capacity_kw=1, tilt=tilt, azimuth=azimuth, tracking="fixed")
            for tilt in (np.unique(np.clip(tilts, 0, 90)) if plant.tilt is None else [plant.tilt])
            for azimuth in (azimuths % 360 if plant.azimuth is None else [plant.azimuth])
        ]

    best = min(
        [*arrays_of(site), *fixed(np.array([10, 25, 45]), np.arange(0, 360, 45))], key=misfit
    )
    for tilt_step, azimuth_step in ((8, 20), (4, 10), (2, 5)):
        near = np.array([0, -1, 1])
        tilts, azimuths = (
            (best.tilt or 0) + tilt_step * near,
            (best.azimuth or 0) + azimuth_step * near,
        )
        best = min(fixed(tilts, azimuths), key=misfit)
    if (plant.tracking, plant.tilt, plant.azimuth) == (None, None, None):
        best = min([best, Array(capacity_kw=1, tracking="single_axis")], key=misfit)
    return plant.model_copy(update=best.model_dump(exclude={"capacity_kw"}))
