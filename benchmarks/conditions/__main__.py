"""Add the conditions of real operation to well-behaved sites, and measure what each one costs.

python -m benchmarks.conditions ../shared/benchmark

docs/results.md describes each recipe.
"""

import os
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd
from numpy.random import Generator

import pv_pipeline as pv
from benchmarks.cases import markdown
from benchmarks.conditions.cases import DAY, Case, cases_at
from pv_pipeline.core.targets import traits_of
from pv_pipeline.models.registry import PRETRAINED_VARIABLE
from pv_pipeline.physics.sun import clear_value

SITES = ("hebei_07", "hebei_08", "el_hierro", "terre_sainte")
_HOUR = pd.Timedelta(hours=1)
# A change or an outage is added on this many dates, one at a time.
_DATES = 3


class Figure(NamedTuple):
    """One line of the table. The target is a `value` from `low` to `high`, if either is given."""

    condition: str
    measure: str
    value: float
    low: float | None = None
    high: float | None = None

    def line(self, case: Case) -> dict[str, str]:
        """The table's cells."""
        bounds = [f"{bound:.3g}" for bound in (self.low, self.high) if bound is not None]
        met = (self.low is None or self.low <= self.value) and (
            self.high is None or self.value <= self.high
        )
        return {
            "Condition": self.condition,
            "Case": case.name,
            "Measure": self.measure,
            "Result": f"{self.value:.2f}",
            "Target": ("at most " if len(bounds) == 1 else "") + " to ".join(bounds),
            "Met": ("yes" if met else "NO") if bounds else "",
        }


def _above(value: float, reference: float) -> float:
    return 100 * (value / reference - 1)


def _rmse_change(case: Case, rows: pd.DataFrame) -> float:
    return _above(case.scores(rows)["rmse"], case.scores(case.plain)["rmse"])


def _energy_change(runs: list[pd.DataFrame], plain: list[pd.DataFrame], days: range) -> float:
    """In %, for the forecasts that were issued on these days of each run."""

    def energy(rows: pd.DataFrame) -> float:
        day = (rows["issue_time"] - rows["issue_time"].min() + _HOUR) // DAY
        return rows["mean"][day.isin(days)].sum()

    return _above(sum(map(energy, runs)), sum(map(energy, plain)))


def _fortnights(case: Case, random: Generator) -> list[pd.DatetimeIndex]:
    """The issue times of 14 days, from each of some random issue times in the test period."""
    times = pd.DatetimeIndex(case.plain["issue_time"].unique())
    starts = random.choice(times[times <= times[-1] - 14 * DAY], _DATES, replace=False)
    return [times[(times >= start) & (times < start + 14 * DAY - _HOUR)] for start in starts]


def _scaled(case: Case, factor: float, start: pd.Timestamp, days: float = np.inf) -> Case:
    age = (case.values.index - start) / DAY
    return case.with_readings(
        **{case.target: case.values * np.where((age > 0) & (age <= days), factor, 1)}
    )


def late(case: Case, _: Generator) -> Iterator[Figure]:
    """Every reading arrives two days late. Then none arrives in the whole test period."""
    sources = [
        source | ({} if source.get("role") == "weather_forecast" else {"delay": "2d"})
        for source in case.site.chosen()["sources"]
    ]
    delayed = case.with_keys(sources=sources)
    rows = delayed.forecast(delayed.trained("late"), all_models=case.target == "load")
    silent = replace(case, readings=case.readings[: case.test_from])
    alone = silent.forecast(case.model, case.plain["issue_time"].unique())
    two_days, months = "Two days late, with `delay`", "No readings for months"
    if case.target != "load":
        yield Figure(two_days, "RMSE, % above on time", _rmse_change(case, rows), high=5)
        yield Figure(months, "RMSE, % above on time", _rmse_change(case, alone), high=10)
        return
    on_time = case.scores(case.plain)["mape"]
    mape = {name: case.scores(some)["mape"] for name, some in rows.groupby("model")}
    measure = f"MAPE, % (on time {on_time:.2f}; `climatology` {mape['climatology']:.2f})"
    yield Figure(two_days, measure, mape["champion"], high=(on_time + mape["climatology"]) / 2)
    yield Figure(months, f"MAPE, % (on time {on_time:.2f})", case.scores(alone)["mape"])


def curtailed(case: Case, random: Generator) -> Iterator[Figure]:
    """On half of all days, a set-point that moves every hour holds the plant down."""
    values, traits = case.values, traits_of(case.target)
    middles = values.index.tz_convert(case.site.zone) - pd.Timedelta(seconds=1)
    day, hour = pd.factorize(middles.date)[0], values.index.ceil("h").factorize()[0]
    days = day[-1] + 1
    share = random.uniform(0.2, 0.6, days)[day] + random.normal(0, 0.07, hour[-1] + 1)[hour]
    limit = pd.Series(share.clip(0.05) * values.quantile(0.99), values.index)
    limit = limit.where((random.random(days) < 0.5)[day], traits.capacity_kw(case.site))
    held = np.minimum(values, limit.where(limit < limit.max(), np.inf))
    changed = case.with_readings(**{case.target: held, traits.limit: limit})
    rows = changed.forecast(changed.trained("curtailed"))
    rows = rows[rows["issue_time"].isin(case.plain["issue_time"])]
    name = f"Curtailed, with `{traits.limit}`"
    found, plain = case.scores(rows), case.scores(case.plain)
    yield Figure(name, "Energy that was lost, %", -_above(held.sum(), values.sum()))
    energy = _above(100 + found["energy"], 100 + plain["energy"])
    yield Figure(name, "Energy, % above the plain forecast", energy, -3, 3)
    measure = f"Energy, % above the available (plain {plain['energy']:.1f})"
    yield Figure(name, measure, found["energy"], -3, 3)
    yield Figure(name, "RMSE, % above the plain forecast's", _rmse_change(case, rows), high=8)


def _after_change(
    case: Case, random: Generator, factor: float, declare: bool
) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """The forecasts after a change, and the plain forecasts times its `factor`."""
    runs, plain = [], []
    for times in _fortnights(case, random):
        changed = _scaled(case, factor, times[0])
        if declare:
            kw = factor * traits_of(case.target).capacity_kw(case.site)
            changed = changed.with_plant(
                changes=[{"from": times[0].isoformat(), "capacity_kw": kw}]
            )
        runs.append(changed.forecast(case.model, times))
        rows = case.plain[case.plain["issue_time"].isin(times)]
        plain.append(rows.assign(mean=factor * rows["mean"]))
    return runs, plain


def doubled(case: Case, random: Generator) -> Iterator[Figure]:
    """The plant doubles, and the site file says so."""
    runs = _after_change(case, random, 2, declare=True)
    for label, days in (("day", range(1)), ("week", range(7))):
        measure = f"First {label}'s energy, % above twice the plain forecast"
        yield Figure("Doubled, with `changes`", measure, _energy_change(*runs, days), -3, 3)


def undeclared(case: Case, random: Generator) -> Iterator[Figure]:
    """The level changes for good, and the site file does not say so."""
    for factor in (1.25,) if case.target == "load" else (0.67, 2):
        runs = _after_change(case, random, factor, declare=False)
        name, measure = f"Undeclared change by {factor:g}", "% above the scaled plain forecast"
        yield Figure(name, f"Days 1–7, {measure}", _energy_change(*runs, range(7)))
        yield Figure(name, f"Days 8–14, {measure}", _energy_change(*runs, range(7, 14)), -5, 5)


def outage(case: Case, random: Generator) -> Iterator[Figure]:
    """The plant is out of service for a week, as the site file announces."""
    runs, plain, highest = [], [], 0.0
    for times in _fortnights(case, random):
        start, end = times[0], times[0] + 7 * DAY
        period = {"from": start.isoformat(), "until": end.isoformat(), "kw": 0}
        changed = _scaled(case, 0, start, 7).with_plant(availability=[period])
        runs.append(rows := changed.forecast(case.model, times))
        plain.append(case.plain[case.plain["issue_time"].isin(times)])
        highest = max(highest, rows.loc[rows.index <= end, ["mean", "q99"]].max(axis=None))
    name = "Planned outage, with `availability`"
    yield Figure(name, "Highest forecast during it, kW", highest, high=0)
    measure = "Next week's energy, % above the plain forecast"
    yield Figure(name, measure, _energy_change(runs, plain, range(7, 14)), -3, 3)


def _feeder(case: Case, random: Generator) -> pd.Series:
    """Demand less rooftop PV. Whichever of the two the site does not measure is simulated."""
    times = case.values.index
    local = times.tz_convert(case.site.zone)
    day = pd.factorize(local.date)[0]
    weather = pd.Series(random.normal(size=day[-1] + 1)).ewm(alpha=0.6).mean().to_numpy()[day]
    noise = random.normal(size=len(times))
    if (demand := case.readings.get("load")) is None:
        shape = 1 - 0.25 * np.cos((local.hour + local.minute / 60 - 3) * np.pi / 12)
        shape *= np.where(local.day_of_week >= 5, 900, 1000) * (1 + 0.04 * weather + 0.02 * noise)
        demand = pd.Series(shape, times)
    if (power := case.readings.get("pv_power")) is None:
        clear = clear_value("ghi", times, case.site)
        power = pd.Series(clear * np.clip(0.8 + 0.3 * weather + 0.1 * noise, 0.1, 1), times)
    return demand - power * 2.5 * demand.mean() / power.quantile(0.99)


def exporting(case: Case, random: Generator) -> Iterator[Figure]:
    """The site is a feeder whose rooftop PV peaks at 2.5 times its mean demand."""
    if case.target != "load" and "load" in case.readings:
        return
    load = _feeder(case, random)
    product = case.site.chosen()["forecasts"][case.product] | {"targets": ["load"]}
    feeder = replace(case, target="load", readings=load.to_frame("load"))
    feeder = feeder.with_keys(exports=True, pv=None, forecasts={case.product: product})
    rows = feeder.forecast(feeder.trained("exporting"))
    yesterday = rows.assign(mean=feeder.actuals(rows.index - DAY))
    both = yesterday["mean"].notna()
    change = _above(*(feeder.scores(each[both])["rmse"] for each in (rows, yesterday)))
    name = "Exports at noon, with `exports`"
    yield Figure(name, "RMSE, % above repeating yesterday", change, high=-15)
    yield Figure(name, "Inside q10–q90, %", feeder.scores(rows)["inside"], 77, 83)


def shed(case: Case, random: Generator) -> Iterator[Figure]:
    """On half of the test days, a part of the load or all of it is switched off for some hours."""
    values, periods = case.values.copy(), []
    for midnight in pd.date_range(case.test_from, values.index[-1], freq=DAY):
        if random.random() < 0.5:
            start = midnight + random.integers(8, 21) * _HOUR
            until = start + random.integers(2, 7) * _HOUR
            served = 0 if random.random() < 0.15 else random.uniform(0.5, 0.8)
            values[(values.index > start) & (values.index <= until)] *= served
            periods.append({"from": start, "until": until, "reason": "load_shedding"})
    changed, plain = case.with_readings(load=values), case.scores(case.plain)
    for how, each in (("detected", changed), ("listed", changed.with_keys(exclude=periods))):
        name, found = f"Load shedding, {how}", case.scores(each.forecast(case.model))
        energy = _above(100 + found["energy"], 100 + plain["energy"])
        yield Figure(name, "Energy, % above the plain forecast", energy, -1, 1)
        yield Figure(name, f"MAPE against demand, % (plain {plain['mape']:.2f})", found["mape"])
    lost = -_above(values[case.test_from :].sum(), case.values[case.test_from :].sum())
    yield Figure("Load shedding", "Energy that was not served, %", lost)


def _noisy(weather: pd.DataFrame, random: Generator) -> pd.DataFrame:
    """A copy with further errors that last for some hours.

    They are 25 % of irradiance, and half of the standard deviation of any other variable.
    """
    values = weather.drop(columns="known_at")
    draws = pd.DataFrame(random.normal(size=values.shape), values.index, values.columns)
    errors = draws.ewm(alpha=0.05).mean().pipe(lambda smooth: smooth / smooth.std())
    noisy = values + 0.5 * values.std() * errors
    light = values.filter(regex="hi$").columns
    noisy[light] = values[light] * np.maximum(1 + 0.25 * errors[light].to_numpy()[:, :1], 0)
    return noisy.clip(values.min(), values.max(), axis=1).assign(known_at=weather["known_at"])


def two_sources(case: Case, random: Generator) -> Iterator[Figure]:
    """The weather forecast becomes two noisy copies. Then one is lost for a week."""
    real = next((each for each in case.weather.values() if "ghi" in each), None)
    if real is None:
        return
    copies, name = {source: _noisy(real, random) for source in "ab"}, "Two weather sources"
    both = replace(case, weather=copies)
    rows = both.forecast(model := both.trained("both"))
    for source, weather in copies.items():
        one = replace(case, weather={source: weather})
        alone = case.scores(one.forecast(one.trained(source)))["rmse"]
        change = _above(case.scores(rows)["rmse"], alone)
        yield Figure(name, f"RMSE, % above source {source} alone", change, high=0)
    week = _fortnights(case, random)[0][:7]
    lost = (real.index > week[0]) & (real.index <= week[-1] + DAY)
    rows = replace(case, weather=copies | {"a": copies["a"][~lost]}).forecast(model, week)
    others = rows["issue_time"][(rows["basis"] != "champion") | rows["mean"].isna()].nunique()
    yield Figure(name, "Days without the champion while one is lost", others, high=0)


Condition = Callable[[Case, Generator], Iterator[Figure]]
CONDITIONS: tuple[Condition, ...] = (
    late,
    curtailed,
    doubled,
    undeclared,
    outage,
    exporting,
    shed,
    two_sources,
)
_PLANTS_ONLY, _LOAD_ONLY = (curtailed, doubled, outage, two_sources), (shed,)


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--site", "site_ids", multiple=True, default=SITES, help="May be repeated.")
@click.option(
    "--condition",
    "wanted",
    multiple=True,
    type=click.Choice([condition.__name__ for condition in CONDITIONS]),
    help="Only this condition. May be repeated.",
)
@click.option("--seed", default=0, help="Decides the days, set-points and dates.")
@click.option("--model", "models", multiple=True, help="Only this model. May be repeated.")
@click.option("--early", is_flag=True, help="Test on the validation period, to develop.")
@click.option(
    "--work", type=click.Path(path_type=Path), help="Keep trained models here, to resume."
)
def main(
    folder: Path,
    site_ids: tuple[str, ...],
    wanted: tuple[str, ...],
    seed: int,
    models: tuple[str, ...],
    early: bool,
    work: Path | None,
) -> None:
    """Add each condition to the sites of FOLDER, and print the test period's figures."""
    # A pretrained model may have seen these series.
    os.environ[PRETRAINED_VARIABLE] = "0"
    warnings.simplefilter("ignore", pv.DataWarning)
    names, lines = sorted({*models, "climatology"}) if models else [], []
    with tempfile.TemporaryDirectory() as scratch:
        kept = (work or Path(scratch)) / "-".join([str(seed), *names, *["early"] * early])
        cases = [case for site in site_ids for case in cases_at(folder, site, names, early, kept)]
        for condition in (c for c in CONDITIONS if c.__name__ in wanted or not wanted):
            for case in cases:
                if condition not in (_PLANTS_ONLY if case.target == "load" else _LOAD_ONLY):
                    # Each pair has its own seed, so that a part of the table can be repeated.
                    label = f"{condition.__name__}: {case.name}"
                    click.echo(label, err=True)
                    random = np.random.default_rng([seed, zlib.crc32(label.encode())])
                    lines += [figure.line(case) for figure in condition(case, random)]
    click.echo(markdown(lines))


if __name__ == "__main__":
    main()
