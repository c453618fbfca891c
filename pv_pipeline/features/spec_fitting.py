"""Fit a target's feature spec on the data up to a cut-off."""

from dataclasses import replace
from math import ceil, prod

import numpy as np
import pandas as pd

from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.climatology import fit_climatology
from pv_pipeline.features.history import History, Record
from pv_pipeline.features.level_changes import settled_changes
from pv_pipeline.features.normalised_series import daily_ratio, high_quantile, pooled, sun_timing
from pv_pipeline.features.power_curve import fit_power_curve
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.time_axis import DAY, axis_phase
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.training_set import training_set_at, trusted_values
from pv_pipeline.physics.pv import TYPICAL_AIR_DEGC, array_power, arrays_of, plane_of_array
from pv_pipeline.physics.sun import clear_sky
from pv_pipeline.sites.plant import Array, Load, Plant
from pv_pipeline.sites.site import Product, Site

_MIN_DAYS = 14
_WEEKS_OF_A_YEAR = 52
_SAMPLES = 4000
_CLEAR_QUANTILE = 0.85
_CURVE_PAIRS = 200_000
# Fewer hours than this above a wind speed do not show whether the turbines stop at it.
_STORM_HOURS = 24


def _misfit(power: np.ndarray, clear: np.ndarray) -> float:
    """Pinball loss of the best multiple of `clear` as the readings' upper envelope."""
    sunlit = clear > 0
    gain = np.quantile(
        power[sunlit] / clear[sunlit], _CLEAR_QUANTILE, weights=clear[sunlit], method="inverted_cdf"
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
        tilts = (best.tilt or 0) + tilt_step * near
        azimuths = (best.azimuth or 0) + azimuth_step * near
        best = min(fixed(tilts, azimuths), key=misfit)
    if (plant.tracking, plant.tilt, plant.azimuth) == (None, None, None):
        best = min([best, Array(capacity_kw=1, tracking="single_axis")], key=misfit)
    return plant.model_copy(update=best.model_dump(exclude={"capacity_kw"}))


# With less history than this, a long-term modelled record gives a better climatology.
_OWN_CLIMATOLOGY_DAYS = 60


def _inverter_limit(site: Site, target: str) -> float | None:
    return getattr(traits_of(target).plant_at(site), "inverter_limit_kw", None)


def _weather_sources(history: History) -> tuple[str, ...]:
    """The sources that share a variable with another. Measured weather only fills their gaps."""
    forecasts = [channel for channel in history.weather if not channel.hindsight]
    variables = [channel.variable for channel in forecasts]
    sources = {channel.source for channel in forecasts if variables.count(channel.variable) > 1}
    return tuple(sorted(sources)) if len(sources) > 1 else ()


def _learned_wind(timeline: Timeline, until: pd.Timestamp) -> dict[str, object]:
    """The spec's `power_curve` and `strongest_wind`, if any wind forecast has a reading."""
    spec, whole = timeline.spec, training_set_at(timeline, until)
    training_set = whole.sample(_CURVE_PAIRS // spec.product.leads)
    speed, direction = training_set.inputs.wind()
    if not (paired := training_set.usable & ~np.isnan(speed)).any():
        return {}
    hours = whole.series.count() * spec.step / 3600 / training_set.usable.sum()
    samples = speed[paired], direction[paired], training_set.actuals[paired]
    return {
        "power_curve": fit_power_curve(spec.traits.plant_at(timeline.site), *samples, hours),
        "strongest_wind": float(np.sort(samples[0])[-ceil(_STORM_HOURS / hours) :][0]),
    }


def bare_spec(history: History, product: Product, target: str) -> FeatureSpec:
    """A feature spec from the site file and the readings' timing, with nothing fitted."""
    site, record = history.site, history.target(target, pd.Timedelta(product.step))
    lag, instant = sun_timing(record, int(product.step.total_seconds()))
    traits = traits_of(target)
    load = (site.load if traits.faults == "demand" else None) or Load()
    largest = _inverter_limit(site, target) or traits.capacity_kw(site) or load.max_kw
    return FeatureSpec(
        target=target,
        product=product,
        phase=axis_phase(site, product, record),
        sun_lag=lag,
        instant=instant,
        metered=record is not None and history.is_live(target),
        plant=site.pv,
        delay=int(history.delay(target).total_seconds()),
        delay_learned=bool(history.learned_delay) and site.delay_of(target) is None,
        exports=traits.floor_at(site) < traits.floor,
        weather_sources=_weather_sources(history),
        ceiling=largest or traits.ceiling,
        lowest=load.min_kw,
        donor=load.like,
        level=load.daily_kwh / 24 if load.daily_kwh else 1.0,
    )


def _profile(timeline: Timeline, values: np.ndarray) -> tuple[float, ...]:
    level, count = high_quantile(daily_ratio(values, timeline.target.base, timeline.daylight).T)
    return tuple(np.round(pooled(level, count**2, 1.0), 4))


def _climatology(
    timeline: Timeline, values: np.ndarray, scale: np.ndarray
) -> tuple[float, ...] | None:
    usable = ~np.isnan(values) & (scale > 0)
    if not usable.any():
        return None
    calendar = {name: column[usable] for name, column in timeline.calendar.items()}
    off = calendar["day_off"] & timeline.spec.traits.follows_calendar
    index = values[usable] / scale[usable]
    table = fit_climatology(index, scale[usable], calendar["month"], off, calendar["hour"])
    return tuple(np.round(table, 3).ravel())


def _modelled_climatology(
    history: History, spec: FeatureSpec, until: pd.Timestamp
) -> tuple[float, ...] | None:
    """The climatology of a modelled record, at that record's own step."""
    record = history.long_term.get(spec.target) or history.records.get(spec.target)
    span = record.span() if record else None
    if record is None or span is None or span[0] >= until or DAY % record.step.total_seconds():
        return None
    step = record.step.to_pytimedelta()
    modelled = replace(history, records={spec.target: record})
    product = spec.product.model_copy(update={"step": step, "horizon": step})
    timeline = Timeline(
        modelled, bare_spec(modelled, product, spec.target), span[0], min(span[1], until)
    )
    return _climatology(timeline, trusted_values(timeline, until), timeline.target.base)


def fit_spec(history: History, product: Product, target: str, until: pd.Timestamp) -> FeatureSpec:
    """Fit the target's scale, ceiling, orientation and climatology on the data up to `until`."""
    return _fitted(history, bare_spec(history, product, target), until)


def _fitted(history: History, spec: FeatureSpec, until: pd.Timestamp) -> FeatureSpec:
    bare, product, target = spec, spec.product, spec.target
    history = history.with_changes(target, spec.level_changes)
    record = history.target(target, pd.Timedelta(product.step))
    span = record.span() if record else None
    readings = record.trusted(until) if record else np.array([])
    readings = readings[~np.isnan(readings)]
    if record is None or span is None or not len(readings):
        modelled = (
            _modelled_climatology(history, spec, until) if spec.traits.has_clear_sky else None
        )
        return spec.model_copy(update={"climatology": modelled})

    learned: dict[str, object] = {"level": float(np.abs(readings).mean()) or 1.0}
    if spec.traits.plant == "pv":
        learned["plant"] = learn_orientation(history.site, record, until)
    capacity = spec.traits.capacity_kw(history.site)
    if capacity and not _inverter_limit(history.site, target):
        learned["ceiling"] = max(capacity, float(readings.max()))
    elif spec.ceiling:
        # A fall in output is no evidence that the inverter's limit has fallen.
        learned["ceiling"] = spec.ceiling / min(1, prod(f for _, f in spec.level_changes))
    spec = spec.model_copy(update=learned)

    last = min(span[1], until)
    timeline = Timeline(history, spec, span[0], last)
    values = trusted_values(timeline, until)
    if spec.traits.has_clear_sky:
        spec = spec.model_copy(update={"profile": _profile(timeline, values)})
        timeline = Timeline(history, spec, span[0], last)
    if spec.traits.plant == "wind":
        spec = spec.model_copy(update=_learned_wind(timeline, until))
        timeline = Timeline(history, spec, span[0], last)
    if not spec.level_changes and (changes := settled_changes(timeline, until)):
        return _fitted(history, bare.model_copy(update={"level_changes": changes}), until)
    climatology = _climatology(timeline, values, timeline.target.envelope * timeline.level)
    if (last - span[0]).days < _OWN_CLIMATOLOGY_DAYS and target in history.long_term:
        climatology = _modelled_climatology(history, spec, until) or climatology
    weeks = np.unique(timeline.calendar["day_of_year"][np.isfinite(values)] // 7)
    seasonal = spec.traits.follows_calendar and len(weeks) >= _WEEKS_OF_A_YEAR
    return spec.model_copy(update={"climatology": climatology, "seasonal": seasonal})
