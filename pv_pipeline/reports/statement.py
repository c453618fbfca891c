"""A grid's statement for a month: energy, fuel, the gensets' use and the forecasts' accuracy.

Every figure comes from the intervals that have readings, and says how much of the month they
cover. The month is that of the grid's clock, so it may have an hour more or less.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.core.targets import traits_of
from pv_pipeline.forecasting.grid.power_house import HOUR
from pv_pipeline.reports.metered import (
    GridMeters,
    Metered,
    genset_use,
    midnight,
    read_delivered,
    series_of,
    total_power,
)
from pv_pipeline.reports.outlook import DEMAND, GENERATION
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_issued, write_part

_DAY = 24 * HOUR
# For the baselines' readings, and for the forecasts that reach into the month.
_LOOK_BACK = pd.Timedelta(days=16)


class Figure(NamedTuple):
    """A figure, which is NaN if it is unknown. `coverage` is the per cent of the month that it is
    taken from. `subject` is the genset or the forecast that it is about, if it is not the grid."""

    name: str
    value: float
    unit: str
    coverage: float
    origin: str = "measured"
    subject: str = ""

    @property
    def quantity(self) -> str:
        """Its name in the table `statements`."""
        return f"{self.name}.{self.subject}" if self.subject else self.name


class Scored(NamedTuple):
    """The mean absolute errors, in kW, of a task's live forecasts and of the best baseline for the
    same intervals. `coverage` is the per cent of the month that has both, night included."""

    site: Site
    product: str
    target: str
    mae: float
    baseline: str
    baseline_mae: float
    coverage: float
    modelled: bool


@dataclass(frozen=True)
class Statement:
    """The month from `start` to `end`. `meters` gives the coverage of each meter, in per cent.

    If the month has not ended, its readings have come up to `reach`.
    """

    start: pd.Timestamp
    end: pd.Timestamp
    totals: dict[str, Figure]
    peak_end: pd.Timestamp | None
    peak_step: pd.Timedelta
    gensets: dict[str, dict[str, Figure]]
    forecasts: list[Scored]
    meters: list[tuple[Site, str, float]]
    reach: pd.Timestamp | None = None

    @property
    def whole(self) -> float:
        """The least coverage, in per cent, of a figure without gaps."""
        if self.reach is None:
            return 100
        return 100 * (self.reach - self.start) / (self.end - self.start) - 1e-6

    @property
    def month(self) -> str:
        """The month, such as `2026-11`."""
        return f"{self.start:%Y-%m}"

    @property
    def figures(self) -> list[Figure]:
        """Every figure, as the table and the CSV file have them."""
        found = [*self.totals.values(), *(f for own in self.gensets.values() for f in own.values())]
        for each in self.forecasts:
            subject = f"{each.site.id}/{each.product}/{each.target}"
            shared = "kW", each.coverage, _origin(each.modelled), subject
            found += [Figure("mae_kw", each.mae, *shared)]
            found += [Figure("baseline_mae_kw", each.baseline_mae, *shared)]
        return found

    @property
    def is_empty(self) -> bool:
        """Whether the month has no reading at all."""
        return not any(figure.coverage for figure in self.totals.values())


def _origin(modelled: bool) -> str:
    return "modelled" if modelled else "measured"


class _Month:
    """Sums over a month, and over the intervals in it that several meters all have."""

    def __init__(self, start: pd.Timestamp, end: pd.Timestamp) -> None:
        self.bounds = np.array([start.timestamp(), end.timestamp()], int)

    def edges(self, series: list[Metered]) -> np.ndarray:
        """The bounds of the shortest intervals in which these meters can be compared."""
        step = max((each.step for each in series), default=0) or HOUR
        start, end = self.bounds.tolist()
        return np.append(np.arange(start, end, step), end)

    def reach(self, series: list[Metered]) -> int:
        """The second up to which these meters have reported. One a day behind has a gap instead."""
        edges = self.edges(series)
        ends = [edges[1:][each.coverage(edges) == 1].max(initial=edges[0]) for each in series]
        return int(min((end for end in ends if end >= max(ends) - _DAY), default=edges[0]))

    def figure(self, name: str, value: float, unit: str, series: list[Metered]) -> Figure:
        """A figure that was summed from these meters. Its coverage is the mean of theirs."""
        coverage = 100 * float(np.mean([each.coverage(self.bounds) for each in series] or 0))
        origin = _origin(any(each.modelled for each in series))
        return Figure(name, float(value) if coverage else np.nan, unit, coverage, origin)

    def total(self, name: str, unit: str, series: list[Metered]) -> Figure:
        """The sum of value times hours over these meters."""
        return self.figure(name, sum(each.totals(self.bounds)[0] for each in series), unit, series)

    def together(self, *groups: list[Metered]) -> tuple[list[float], float, str]:
        """Each group's total over the intervals that all meters have, their coverage and origin."""
        edges = self.edges(series := [each for group in groups for each in group])
        totals = np.array([total_power(group, edges) for group in groups]) * np.diff(edges) / HOUR
        whole = ~np.isnan(totals).any(axis=0)
        coverage = float(100 * np.diff(edges)[whole].sum() / np.ptp(self.bounds))
        sums = totals[:, whole].sum(axis=1) if coverage else np.full(len(groups), np.nan)
        return sums.tolist(), coverage, _origin(any(each.modelled for each in series))

    def ratio(self, name: str, unit: str, above: list[Metered], below: list[Metered]) -> Figure:
        """One total over another, in the intervals that have both."""
        (top, bottom), coverage, origin = self.together(above, below)
        value = top / bottom * (100 if unit == "%" else 1) if bottom > 0 else np.nan
        return Figure(name, value, unit, coverage, origin)


def _curtailment(
    month: _Month, plants: list[pd.DataFrame], has_set_point: bool
) -> Iterator[Figure]:
    """The energy is known where a set-point gives an estimate of the available power."""
    held, lost = [], []
    for rows in plants:
        power, flagged = rows["kw"].to_numpy(), (rows["flag"] == "curtailment").to_numpy()
        loss = np.where(rows["measured"], np.nan, np.maximum(rows["value"].to_numpy() - power, 0))
        held.append(series_of(rows, np.where(np.isnan(power), np.nan, flagged)))
        lost.append(series_of(rows, np.where(flagged, loss, 0 * power)))
    hours, energy = (
        month.total("curtailed_hours", "h", held),
        month.total("curtailed_kwh", "kWh", lost),
    )
    if not has_set_point and not energy.value > 0:
        energy = energy._replace(value=np.nan, coverage=0)
    yield from (figure._replace(origin="estimated") for figure in (energy, hours))


def _gensets(month: _Month, fleet: GridFile, house: GridMeters) -> dict[str, dict[str, Figure]]:
    """The figures of each unit. Those of several like units have its number after their name."""
    found = {}
    for generator in fleet.generators:
        for number, power in enumerate(house.power(generator), 1):
            subject = generator.name if generator.count == 1 else f"{generator.name}.{number}"
            use = genset_use(generator, power, month.bounds)
            own = {
                name: month.figure(name, use[key][0], unit, [power])._replace(subject=subject)
                for name, key, unit in (
                    ("running_hours", "hours", "h"),
                    ("starts", "starts", ""),
                    ("genset_kwh", "kwh", "kWh"),
                    ("fuel_litres", "litres", "L"),
                )
            }
            own["fuel_litres"] = own["fuel_litres"]._replace(origin="fuel_curves")
            found[subject] = own
    return found


def _fuel(
    month: _Month,
    fleet: GridFile,
    house: GridMeters,
    units: list[Metered],
    gensets: dict[str, dict[str, Figure]],
) -> Iterator[Figure]:
    """The litres of the fuel meter if the month has any, and else those of the fuel curves."""
    litres = np.nansum([own["fuel_litres"].value for own in gensets.values()])
    by_curves = month.figure("fuel_litres", litres, "L", units)._replace(origin="fuel_curves")
    fuel = month.total("fuel_litres", "L", [house.fuel])
    if fuel.coverage:
        yield from (fuel, by_curves._replace(name="curve_litres"))
        yield month.ratio("kwh_per_litre", "kWh/L", units, [house.fuel])
    else:
        fuel, energy = by_curves, month.total("", "", units).value
        rate = energy / litres if litres else np.nan
        yield from (fuel, fuel._replace(name="kwh_per_litre", value=rate, unit="kWh/L"))
    if price := fleet.fuel_price:
        yield fuel._replace(
            name="fuel_cost", value=fuel.value * price.per_litre, unit=price.currency
        )


def _score(rows: pd.DataFrame, power: Metered, step: int, month: _Month) -> pd.DataFrame:
    """The absolute error of each forecast and of each baseline, where all of them are known."""
    ends, issues = epoch_seconds(rows["valid_time"]), epoch_seconds(rows["issue_time"])

    def measured(times: np.ndarray) -> np.ndarray:
        edges = np.unique([times - step, times])
        return power.means(edges)[np.searchsorted(edges, times) - 1]

    def periods_before(length: int) -> np.ndarray:
        return ends + (issues - ends) // length * length

    guesses = pd.DataFrame(
        {
            "last_reading": measured(periods_before(step)),
            "day_before": measured(periods_before(_DAY)),
            "week_before": measured(periods_before(7 * _DAY)),
        },
        ends,
    )
    # A baseline that can seldom be made would leave few intervals to score.
    guesses = guesses.loc[:, guesses.count() >= guesses.count().max() / 2]
    guesses["forecast"] = rows["q50"].to_numpy()
    errors = guesses.sub(measured(ends), axis=0).abs().assign(lit=rows["q95"].to_numpy() > 0)
    return errors[(ends > month.bounds[0]) & (ends <= month.bounds[1])].dropna()


def _forecasts(
    project: Project, site: Site, power: dict[str, Metered], month: _Month
) -> Iterator[Scored]:
    start, end = pd.to_datetime(month.bounds, unit="s", utc=True)
    rows = read_issued(project, "forecasts", site.id, start - _LOOK_BACK, end)
    # Hours that had passed when a late forecast's weather arrived were not forecast.
    rows = rows[~rows["replay"] & ~(rows["valid_time"] <= rows["weather_known_at"])]
    for (product, target), own in rows.groupby(["product", "target"]):
        if target not in power:
            continue
        step = 60 * int(own["lead_minutes"].min())
        step = (
            int(site.forecasts[product].step.total_seconds()) if product in site.forecasts else step
        )
        errors = _score(own, power[target], step, month)
        coverage = min(100 * errors.index.nunique() * step / np.ptp(month.bounds), 100)
        lit = errors.pop("lit")
        if len(errors := errors[lit] if traits_of(target).daylight_only else errors):
            baselines = errors.mean()
            mae, best = baselines.pop("forecast"), baselines.idxmin()
            modelled = power[target].modelled
            yield Scored(site, product, target, mae, best, baselines[best], coverage, modelled)


def make_statement(
    project: Project,
    grid: str,
    sites: list[Site],
    fleet: GridFile | None,
    zone: tzinfo,
    period: pd.Period,
    now: pd.Timestamp,
) -> Statement:
    """A month's statement. It replaces the month's rows of `statements`, unless it is empty."""
    start, end = (midnight(each.start_time.date(), zone) for each in (period, period + 1))
    month, power = _Month(start, end), defaultdict[str, list[Metered]](list)
    plants, scored, meters = [], list[Scored](), []
    for site in sites:
        delivered = read_delivered(project, site, start - _LOOK_BACK, end)
        own = {target: series_of(rows, rows["kw"]) for target, rows in delivered.items()}
        for target, series in own.items():
            power[target].append(series)
            meters.append((site, target, 100 * float(series.coverage(month.bounds)[0])))
        plants += [rows for target, rows in delivered.items() if target in GENERATION]
        scored += _forecasts(project, site, own, month)
    demand, renewables = (
        [s for name in names for s in power[name]] for names in (DEMAND, GENERATION)
    )
    house = GridMeters(project, grid, start, end)
    units = [unit for each in fleet.generators for unit in house.power(each)] if fleet else []

    totals = [month.total("load_kwh", "kWh", demand)] if demand else []
    for name in filter(power.get, GENERATION):
        totals.append(month.total(f"{traits_of(name).plant}_kwh", "kWh", power[name]))
    if (by_gensets := month.total("genset_kwh", "kWh", units)).coverage:
        totals += [by_gensets, month.ratio("generation_share", "%", renewables, renewables + units)]
    elif demand and fleet:
        (served, made), coverage, _ = month.together(demand, renewables)
        totals.append(Figure("genset_kwh", max(served - made, 0), "kWh", coverage, "estimated"))
    edges, peak_end = month.edges(demand), None
    if demand:
        totals.append(month.ratio("renewable_share", "%", renewables, demand))
        load = pd.Series(total_power(demand, edges), edges[1:]).dropna()
        totals.append(Figure("peak_load_kw", load.max(), "kW", *month.together(demand)[1:]))
        peak_end = pd.Timestamp(load.idxmax(), unit="s", tz=zone) if len(load) else None
    given = {name for site in sites for each in site.sources for name in each.gives_variables}
    has_set_point = any(traits_of(name).limit in given for name in GENERATION)
    totals += _curtailment(month, plants, has_set_point) if plants else ()
    gensets = _gensets(month, fleet, house) if fleet else {}
    totals += _fuel(month, fleet, house, units, gensets) if fleet else ()

    step = pd.Timedelta(seconds=edges[1] - edges[0])
    named = {figure.name: figure for figure in totals}
    metered = [*demand, *renewables, *units, house.fuel]
    reach = pd.Timestamp(month.reach(metered), unit="s", tz=zone) if now < end else None
    statement = Statement(start, end, named, peak_end, step, gensets, scored, meters, reach)
    if not statement.is_empty:
        rows = pd.DataFrame(statement.figures).assign(month=statement.month)
        rows["quantity"] = [figure.quantity for figure in statement.figures]
        write_part(project, "statements", grid, rows, statement.month)
    return statement
