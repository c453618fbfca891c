"""Checking the size of a channel's readings against its declared unit."""

import numpy as np

from pv_pipeline.physics.clear_sky import clear_value
from pv_pipeline.physics.sun import epoch_seconds, utc_times
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.variables import GLOSSARY, SOLAR
from pv_pipeline.sources.readings import Channel

_LEAST_SECONDS = 2 * 86400
_SAMPLE = 20_000
# The best readings as a share of the best under a clear sky: what is believable, and typical.
_BELIEVABLE = (0.3, 1.7)
_TYPICAL = 0.9
_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3}


def unit_fault(site: Site, channel: Channel, source: FileSource | None) -> str | None:
    """What is wrong with the readings' size and which setting would mend it, if anything is."""
    series = channel.values[np.isfinite(channel.values)]
    if len(series) < 2:
        return None
    columns = {str(name): column for name, column in source.columns.items()} if source else {}
    variable = channel.variable
    unit = columns[variable].unit if columns else GLOSSARY[variable].unit
    place = f"for {variable} in the source {source.path}" if source else f"for {variable}"
    values = series.to_numpy(float)
    if _is_counter(variable, values) and not unit.endswith("_counter"):
        counter = f"{unit.removesuffix('h')}h_counter"
        return (
            f"{variable} almost never falls, like an energy counter. Set `unit: {counter}` {place}."
        )
    if variable not in SOLAR:
        return _weather_fault(variable, values, unit, place)
    seconds = epoch_seconds(series.index)
    if seconds[-1] - seconds[0] < _LEAST_SECONDS or (variable == "pv_power" and not site.pv):
        return None
    return _solar_fault(site, channel, seconds, values, unit, place)


def _is_counter(variable: str, values: np.ndarray) -> bool:
    change = np.diff(values)
    rises, falls = (change > 0).sum(), (change < 0).sum()
    return variable in ("pv_power", "load") and rises > 100 and falls < 0.1 * rises


def _solar_fault(
    site: Site, channel: Channel, seconds: np.ndarray, values: np.ndarray, unit: str, place: str
) -> str | None:
    variable, step = channel.variable, channel.step.total_seconds()
    if step > 3 * 3600:
        return None
    low, peak = np.quantile(values, [0.01, 0.99])
    # Whole days, so that neither a wrong clock nor missing nights can hide the clear-sky peak.
    moments = np.linspace(seconds[0], seconds[-1], _SAMPLE)
    clear = float(np.quantile(clear_value(variable, utc_times(moments), site), 0.99))
    stored = GLOSSARY[variable].unit
    if clear <= 0:
        return None
    if -low > 0.1 * clear and -low > 5 * peak:
        return (
            f"{variable} is negative by day, down to {low:.4g} {stored}: the meter counts "
            "production as negative. Export it with the other sign, or check `from` " + place + "."
        )
    # Clouds raise diffuse light severalfold, and can hide the beam for weeks.
    least, most = {"dhi": (0.3, 12), "dni": (0, 1.7), "bhi": (0, 1.7)}.get(variable, _BELIEVABLE)
    # A few days may all be overcast.
    least = least if seconds[-1] - seconds[0] > 14 * 86400 else least / 6
    ratio = peak / clear
    if peak <= 0 or least <= ratio <= most:
        return None
    seen = f"{variable} peaks at {peak:.4g} {stored}, where a clear sky gives about {clear:.4g}."
    factors = _factors(variable, step)
    cures = []
    if unit in factors:
        misfit = {
            name: abs(np.log(ratio * factor / factors[unit] / _TYPICAL))
            for name, factor in factors.items()
        }
        best = min(misfit, key=misfit.__getitem__)
        if misfit[best] < np.log(1.6):
            cures.append(f"Set `unit: {best}` {place}, not {unit}")
    cures = cures or [f"Check `from` and `unit` {place}"]
    if variable == "pv_power" and site.pv:
        cures.append(f"correct `pv.capacity_kw` if it is not {site.pv.capacity_kw:g}")
    return f"{seen} {', or '.join(cures)}."


def _factors(variable: str, step: float) -> dict[str, float]:
    """Unit → what multiplies it to give the stored unit, the likeliest first."""
    per_hour = 3600 / step
    if variable == "pv_power":
        kinds = {"W": 1, "Wh": per_hour}
        return {p + kind: size * k for kind, k in kinds.items() for p, size in _PREFIXES.items()}
    return {
        "W/m2": 1,
        "kW/m2": 1e3,
        "Wh/m2": per_hour,
        "kWh/m2": 1e3 * per_hour,
        "kJ/m2": 1e3 / step,
        "MJ/m2": 1e6 / step,
    }


def _weather_fault(variable: str, values: np.ndarray, unit: str, place: str) -> str | None:
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
    likely = None
    if variable == "temp_air":
        if 220 < median < 330:
            likely = "K"
        elif high > 55 and median < 120:
            likely = "degF"
        elif median < -200:
            likely = "degC"
    elif variable == "pressure":
        sizes = {"hPa": 1.0, "Pa": 0.01, "kPa": 10.0, "inHg": 33.8639}
        written = median / sizes.get(unit, np.nan)
        if not 500 < median < 1100:
            likely = next((u for u, size in sizes.items() if 500 < written * size < 1100), "")
    elif variable == "relative_humidity" and low >= 0 and 0 < high <= 1.05:
        return f"{variable} stays under 1.05 %, like a fraction. Give it in percent {place}."
    if likely is None:
        return None
    cure = f"Set `unit: {likely}`" if likely and likely != unit else "Check `from` and `unit`"
    return f"{variable} is typically {median:.4g} {GLOSSARY[variable].unit}. {cure} {place}."
