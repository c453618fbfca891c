"""Learning a target's framing from what was known at a cut-off."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pv_pipeline.features.climate import fit_climate
from pv_pipeline.features.envelope import high_quantile, pooled
from pv_pipeline.features.examples import trusted_values
from pv_pipeline.features.framing import Framing
from pv_pipeline.features.grid import DAY, grid_phase
from pv_pipeline.features.history import History
from pv_pipeline.features.orientation import learn_orientation
from pv_pipeline.features.series import daily_ratio, peak_of, sun_timing
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.sites.site import Product

# With less history than this, a long-term modelled record says more about the climate.
_OWN_CLIMATE_DAYS = 60
# The sun briefly exceeds its clear-sky value at cloud edges.
_IRRADIANCE_CEILING = 1500.0


def bare_framing(history: History, product: Product, target: str) -> Framing:
    """A framing that has learned nothing from the readings' values."""
    site, record = history.site, history.target(target, pd.Timedelta(product.step))
    lag, instant = sun_timing(record, int(product.step.total_seconds()))
    ceiling = None if target == "load" else _IRRADIANCE_CEILING
    if target == "pv_power" and site.pv:
        ceiling = site.pv.inverter_limit_kw or site.pv.capacity_kw
    return Framing(
        target=target,
        product=product,
        phase=grid_phase(site, product, record),
        sun_lag=lag,
        instant=instant,
        metered=record is not None and not record.modelled,
        plant=site.pv,
        ceiling=ceiling,
    )


def _profile(timeline: Timeline, values: np.ndarray) -> tuple[float, ...]:
    level, count = high_quantile(daily_ratio(values, timeline.target.base, timeline.daylight).T)
    return tuple(np.round(pooled(level, count**2, 1.0), 4))


def _climate(timeline: Timeline, values: np.ndarray, scale: np.ndarray) -> tuple[float, ...] | None:
    usable = ~np.isnan(values) & (scale > 0)
    if not usable.any():
        return None
    clock = {name: facts[usable] for name, facts in timeline.clock.items()}
    off = clock["day_off"] & (not timeline.framing.solar)
    index = values[usable] / scale[usable]
    table = fit_climate(index, scale[usable], clock["month"], off, clock["hour"])
    return tuple(np.round(table, 3).ravel())


def _long_term_climate(
    history: History, framing: Framing, until: pd.Timestamp
) -> tuple[float, ...] | None:
    """The climate of a modelled record, at that record's own step."""
    record = history.long_term.get(framing.target) or history.records.get(framing.target)
    span = record.span() if record else None
    if record is None or span is None or span[0] >= until or DAY % record.step.total_seconds():
        return None
    step = record.step.to_pytimedelta()
    modelled = replace(history, records={framing.target: record})
    product = framing.product.model_copy(update={"step": step, "horizon": step})
    timeline = Timeline(
        modelled, bare_framing(modelled, product, framing.target), span[0], min(span[1], until)
    )
    return _climate(timeline, trusted_values(timeline, until), timeline.target.base)


def learn_framing(history: History, product: Product, target: str, until: pd.Timestamp) -> Framing:
    framing = bare_framing(history, product, target)
    record = history.target(target, pd.Timedelta(product.step))
    span = record.span() if record else None
    readings = record.trusted(until) if record else np.array([])
    readings = readings[~np.isnan(readings)]
    if record is None or span is None or not len(readings):
        climate = _long_term_climate(history, framing, until) if framing.solar else None
        return framing.model_copy(update={"climate": climate})

    learned: dict[str, object] = {"level": float(np.abs(readings).mean()) or 1.0}
    if target == "pv_power":
        learned["plant"] = learn_orientation(history.site, record, until)
        if history.site.pv and not history.site.pv.inverter_limit_kw:
            learned["ceiling"] = max(peak_of(target, history.site), float(readings.max()))
    framing = framing.model_copy(update=learned)

    last = min(span[1], until)
    timeline = Timeline(history, framing, span[0], last)
    values = trusted_values(timeline, until)
    if framing.solar:
        framing = framing.model_copy(update={"profile": _profile(timeline, values)})
        timeline = Timeline(history, framing, span[0], last)
    climate = _climate(timeline, values, timeline.target.envelope * timeline.level)
    if (last - span[0]).days < _OWN_CLIMATE_DAYS and target in history.long_term:
        climate = _long_term_climate(history, framing, until) or climate
    return framing.model_copy(update={"climate": climate})
