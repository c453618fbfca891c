"""Gather a grid's forecasts and readings, for its plans and its simulations."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.history import History, Record
from pv_pipeline.forecasting.grid.demand import DAY, RESERVE, GridInputs, issued_of, seconds
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.grids.net_load import Part, delay_of
from pv_pipeline.stages.ingestion.archived_data import ArchivedData
from pv_pipeline.stages.ingestion.replays import as_known, later_arrivals, rows_without
from pv_pipeline.stages.ingestion.source_steps import READINGS
from pv_pipeline.storage.archive import listings
from pv_pipeline.storage.histories import channels_of, load_records
from pv_pipeline.storage.tables import Table, parts_since

# How often a grid is planned is learned from this many last days, if they have enough plans.
_PLANNING_DAYS, _FEWEST_PLANS = 7, 7


def demand_parts(groups: dict[str, list[Part]]) -> list[Part]:
    """The forecasts of load, in all products."""
    return [part for parts in groups.values() for part in parts if part.is_demand]


def sites_by_target(groups: dict[str, list[Part]]) -> dict[str, dict[str, Part]]:
    """For each target, the parts by site of the product that has the most sites."""
    found: dict[str, dict[str, Part]] = {}
    for parts in groups.values():
        for target in dict.fromkeys(part.target for part in parts):
            sites = {part.site.id: part for part in parts if part.target == target}
            found[target] = max(found.get(target, {}), sites, key=len)
    return found


def _on_steps(record: Record, values: np.ndarray, start: int, step: int, size: int) -> np.ndarray:
    """A record's `values` as the means of `size` intervals. A longer one is repeated."""
    own = int(record.step.total_seconds())
    if own > step:
        ends = start + step * np.arange(1, size + 1)
        place = np.minimum(np.searchsorted(record.seconds, ends), len(values) - 1)
        inside = (record.seconds[place] >= ends) & (record.seconds[place] - own < ends)
        return np.where(inside, values[place], np.nan)
    place = (record.seconds - start - 1) // step
    used = (place >= 0) & (place < size) & ~np.isnan(values)
    sums, counts = (np.bincount(place[used], each, size) for each in (values[used], None))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def inputs_of(
    context: Context,
    groups: dict[str, list[Part]],
    totals: pd.DataFrame,
    first: pd.Timestamp,
    last: pd.Timestamp,
    live: bool = False,
    as_of: pd.Timestamp | None = None,
) -> GridInputs:
    """The readings from `first` to `last`, with `totals`: rows of `net_load` or its backtests.

    A product gives a quantity only if it has all the sites that any product has. Unless the inputs
    are `live`, a reading counts as known only after its site's delay. With `as_of`, what arrived
    later is left out.
    """
    chosen = sites_by_target(groups)
    wanted = {(site, target) for target, sites in chosen.items() for site in sites}
    forecasts: dict[str, list] = {}
    for (product, quantity), rows in totals.groupby(["product", "quantity"]):
        has = {(part.site.id, part.target) for part in groups.get(str(product), ())}
        if quantity == "net_load" and has == wanted:
            forecasts.setdefault(RESERVE, []).append(issued_of(rows, "reserve_up"))
        elif quantity in chosen and all((site, quantity) in has for site in chosen[quantity]):
            forecasts.setdefault(str(quantity), []).append(issued_of(rows, "mean"))
    loads = demand_parts(groups)
    step = int(min(part.site.forecasts[part.product].step for part in loads).total_seconds())
    site = loads[0].site
    # The intervals are those of the forecasts, and the days those of UTC, but for that offset.
    finest = min(forecasts.get("load", []), key=lambda each: each.step, default=None)
    start = int(first.timestamp()) // DAY * DAY + (finest.times[-1] % step if finest else 0)
    size, since = int(last.timestamp() - start) // step, pd.Timestamp(start, unit="s", tz="UTC")
    known, actual = np.zeros((2, size, len(chosen)))
    partial, delay = set(), 0.0
    for column, (target, parts) in enumerate(chosen.items()):
        for part in parts.values():
            history = History(
                part.site, load_records(context.project, part.site.id, since, [target]), []
            )
            record = (as_known(context, history, as_of) if as_of else history).records.get(target)
            if record is None or record.seconds[0] > last.timestamp():
                partial.add(target)
                continue
            known[:, column] += _on_steps(record, record.known(), start, step, size)
            actual[:, column] += _on_steps(
                record, record.frame["value"].to_numpy(float), start, step, size
            )
            late = max(record.step.total_seconds() - step, 0) + delay_of(context, part)
            delay = max(delay, 0 if live else late)
    return GridInputs(
        list(chosen), forecasts, known, actual, start, step, site.zone, delay, frozenset(partial)
    )


def power_house_as_known(
    context: Context, grid: str, fleet: GridFile, channels: Sequence[Channel], moment: pd.Timestamp
) -> list[Channel]:
    """A grid's own readings without later arrivals, and without those that a `delay` held back."""
    project, keys = context.project, {"id": f"grid {grid}", "sources": tuple(fleet.sources)}
    owner = context.grids[grid][0].model_copy(update=keys)
    later, running = later_arrivals(Table(project, listings.TABLE, owner.id).read(), moment)
    ids = set(later["arrival"][later["first_time"] <= moment])
    if ids and channels:
        files = ArchivedData(context, owner, READINGS, table=Table(project, "grid_readings", grid))
        rows = rows_without(files, ids, running)
        first = min(channel.values.index[0] for channel in channels)
        channels = channels_of(rows[rows["time"] >= first]) if len(rows) else []
    known = []
    for channel in channels:
        # A source names like units together, without their numbers.
        name = channel.variable
        delay = owner.delay_of(name) or owner.delay_of(name.rpartition(".")[0]) or timedelta()
        known.append(replace(channel, values=channel.values.loc[: moment - delay]))
    return known


def issue_gap(sites: Iterable[Site]) -> float:
    """The longest wait in seconds for a forecast of load, by the sites' most frequent product."""
    gaps = [float(DAY)]
    for product in (each for site in sites for each in site.forecasts.values()):
        times = [60 * (60 * at.hour + at.minute) for at in product.times_of_day]
        waits = [later - time for time, later in pairwise([*times, *(DAY + t for t in times[:1])])]
        if any(traits_of(target).net_load_sign > 0 for target in product.targets):
            gaps.append(max(waits, default=product.step.total_seconds()))
    return min(gaps)


def planning_gap(context: Context, grid: str, now: pd.Timestamp) -> float | None:
    """How many seconds a live plan of the last week usually lasted, or None with too few plans.

    A burst of plans counts only for the time that it took.
    """
    since = now - timedelta(days=_PLANNING_DAYS)
    parts = parts_since(context.project, "grid_states", grid, since)
    rows = Table(context.project, "grid_states", grid).read(parts, ["time", "replay"])
    times = np.unique(seconds(rows["time"][~rows["replay"] & rows["time"].between(since, now)]))
    gaps = np.diff(times)
    if (gaps := gaps[gaps >= 60]).size < _FEWEST_PLANS:
        return None
    return min(float(np.quantile(gaps, 0.5, weights=gaps, method="inverted_cdf")), DAY)
