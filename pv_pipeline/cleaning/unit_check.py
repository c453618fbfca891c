"""Checking the size of a channel's readings against its declared unit."""

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.track import COARSEST_STEP, DAY, HOUR
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.core.targets import traits_of
from pv_pipeline.core.times import epoch_seconds, utc_times
from pv_pipeline.physics.capacity import capacity_share
from pv_pipeline.physics.clear_sky import clear_value
from pv_pipeline.sites.fields import format_figure
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.units import UNITS, Unit, unit_for
from pv_pipeline.sources.files.channels import looks_cumulative
from pv_pipeline.sources.source_data import Channel

_SAMPLE = 10_000
_LEAST_RISES = 100
# The best readings as a share of the best under a clear sky. Clouds raise diffuse light
# severalfold, and can hide the beam for weeks.
_BELIEVABLE = {"dhi": (0.2, 12.0), "dni": (0.0, 1.7), "bhi": (0.0, 1.7)}
_TYPICAL = 0.9
_USUAL_WEATHER = {"temp_air": (-60, 52), "pressure": (500, 1100), "relative_humidity": (1.05, 105)}


def unit_fault(site: Site, channel: Channel, source: FileSource | None) -> str | None:
    """A message on a fault in the readings' size and the setting that would fix it, or None."""
    variable = channel.variable
    series = channel.values[np.isfinite(channel.values)]
    if len(series) < 2:
        return None
    columns = {str(name): column for name, column in source.columns.items()} if source else {}
    unit = unit_for(variable, columns[variable].unit if columns else GLOSSARY[variable].unit)
    place = f"for {variable} in the source {source.path}" if source else f"for {variable}"
    values = series.to_numpy(float)
    if unit.kind != "counter" and unit.stored == "kW" and looks_cumulative(values, _LEAST_RISES):
        remedy = f"Set `unit: {unit.name.removesuffix('h')}h_counter` {place}"
        return f"{variable} almost never falls, like an energy counter. {remedy}."
    if variable in _USUAL_WEATHER:
        return _weather_fault(channel, values, unit, place)
    if traits_of(variable).has_clear_sky and channel.step.total_seconds() <= COARSEST_STEP:
        return _solar_fault(site, channel, series, unit, place)
    return None


def _reread(value: float, declared: Unit, step: pd.Timedelta) -> dict[str, float]:
    """Unit → what a stored value would have been had its column been declared in that unit."""

    def factor(unit: Unit) -> float:
        return unit.scale * (1 if unit.kind == "level" else HOUR / step.total_seconds())

    written = (value - declared.shift) / factor(declared)
    return {
        name: written * factor(unit) + unit.shift
        for name, unit in UNITS.items()
        if unit.stored == declared.stored
        and (unit.kind == "counter") == (declared.kind == "counter")
    }


def _solar_fault(
    site: Site, channel: Channel, series: pd.Series, unit: Unit, place: str
) -> str | None:
    variable, traits = channel.variable, traits_of(channel.variable)
    size = traits.capacity_kw(site)
    first, last = epoch_seconds(series.index[[0, -1]])
    if last - first < DAY or (traits.plant and not size):
        return None
    # Every time of day is sampled, so that a wrong clock cannot hide the clear-sky peak.
    moments = np.random.default_rng(0).uniform(first, last, _SAMPLE)
    clear = float(np.quantile(clear_value(variable, utc_times(moments), site), 0.99))
    if size:
        seconds, step = epoch_seconds(series.index), round(channel.step.total_seconds())
        series = series / capacity_share(site, variable, seconds, step, in_service=False)
    low, peak = series.quantile([0.01, 0.99])
    if clear < 0.05 * traits.size(site):
        return None
    if -low > 0.1 * clear and -low > 5 * peak:
        return (
            f"{variable} goes down to {low:.4g} {unit.stored} and hardly above zero: the meter "
            "counts production as negative. Export it with the other sign, "
            f"or check `from` {place}."
        )
    least, most = _BELIEVABLE.get(variable, (0.3, 1.7))
    if last - first < 30 * DAY:
        least /= 10  # they may all have been overcast
    if peak <= 0 or least <= peak / clear <= most:
        return None
    reread = _reread(peak, unit, channel.step)
    misfit = {name: abs(np.log(value / (_TYPICAL * clear))) for name, value in reread.items()}
    # A slip of the prefix is likelier than a mix-up of power and energy.
    best = min(misfit, key=lambda name: misfit[name] + 0.2 * (UNITS[name].kind != unit.kind))
    remedy = f"Check `from` and `unit` {place}"
    if best != unit.name and misfit[best] < np.log(2.5):
        remedy = f"Set `unit: {best}` {place}, not {unit.name}"
    if size:
        if least <= peak / (1000 * clear) <= most:
            resize = f"set `{traits.plant}.capacity_kw: {1000 * size:g}`"
            remedy = f"If the plant has {size:g} MW, {resize}. If not: {remedy}"
        else:
            remedy += f", or correct `{traits.plant}.capacity_kw` if it is not {size:g}"
            remedy += ". If the plant has grown or shrunk, list that under `changes`"
    return (
        f"{variable} peaks at {format_figure(peak)} {unit.stored}, "
        f"where a clear sky gives about {format_figure(clear)}. {remedy}."
    )


def _weather_fault(channel: Channel, values: np.ndarray, unit: Unit, place: str) -> str | None:
    low, high = _USUAL_WEATHER[channel.variable]
    upper = float(np.quantile(values, 0.75))
    if low < upper < high:
        return None
    reread = _reread(upper, unit, channel.step)
    likely = [name for name, value in reread.items() if low < value < high]
    remedy = f"Set `unit: {likely[0]}`" if likely else "Check `from` and `unit`"
    return f"{channel.variable} is often {format_figure(upper)} {unit.stored}. {remedy} {place}."
