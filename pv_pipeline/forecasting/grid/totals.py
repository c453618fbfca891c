"""Add up the forecasts of a grid's parts. A part is one site's forecast of one target."""

from collections.abc import Callable, Iterator
from datetime import timedelta, tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import stacked
from pv_pipeline.core.quantiles import ALL_NAMES, ALL_QUANTILES
from pv_pipeline.core.targets import TARGET_TRAITS, traits_of
from pv_pipeline.forecasting.copula import (
    error_correlation,
    nine_quantiles,
    normal_scores,
    quantiles_of_sum,
)
from pv_pipeline.forecasting.grid import scenarios
from pv_pipeline.forecasting.grid.reserve import (
    UNCALIBRATED,
    fit_reserve,
    fixed_rule,
    reserve_levels,
    reserve_of,
    reserve_terms,
)

WHEN = ["issue_time", "valid_time"]
# The reserve is calibrated on a sample of this many rows of this many last days.
_RESERVE_ROWS, _RESERVE_DAYS = 2500, 120
# Backtests give the days of at most this many issue times a day.
_ISSUES_A_DAY = 4
# Without a grid file's `large_ramp_kw`, a ramp is large at this share of the day's highest total.
_LARGE_RAMP = 0.25


class JointErrors(NamedTuple):
    """What past errors show: their (parts, parts) correlation, each part's persistence, and for
    each total of several parts the weights of `reserve_terms`, up and down. `widths` are each
    total's `energy_widths`."""

    correlation: list[list[float]]
    persistence: list[scenarios.Persistence]
    reserve: dict[str, list[list[float]]]
    widths: dict[str, float]


def monday_of(times: pd.Series) -> pd.Series:
    """The last Monday at 00:00 UTC. Errors count from the Monday after they are known."""
    return times.dt.floor("D") - pd.to_timedelta(times.dt.day_of_week, "D")


def _signs(targets: list[str]) -> dict[str, np.ndarray]:
    """For each total, the sign of each part in it, or 0. Net load needs some demand."""
    signs = {name: 1 * (np.array(targets) == name) for name in TARGET_TRAITS}
    signs["net_load"] = np.array([traits_of(target).net_load_sign for target in targets])
    return {quantity: sign for quantity, sign in signs.items() if sign.max() > 0}


def _need_sign(quantity: str) -> int:
    return traits_of(quantity).net_load_sign or 1


def _sums(
    targets: list[str], parts: list[pd.DataFrame], correlation: np.ndarray, coverage: float
) -> Iterator[tuple[str, dict[str, np.ndarray], np.ndarray | None]]:
    """Yield each total's columns, and for several parts its (2, rows, terms) `reserve_terms`."""
    quantiles = np.stack([nine_quantiles(rows) for rows in parts])
    means, actuals = np.stack([rows.reindex(columns=["mean", "observed"]) for rows in parts]).T
    for quantity, signs in _signs(targets).items():
        used, terms = np.flatnonzero(signs), None
        mean, observed = (values[:, used] @ signs[used] for values in (means, actuals))
        if len(used) == 1:
            found, reserve = quantiles[used[0]], reserve_of(parts[used[0]], quantity, coverage)
        else:
            levels = np.r_[ALL_QUANTILES, reserve_levels(coverage)]
            together = correlation[np.ix_(used, used)]
            found = quantiles_of_sum(quantiles[used], signs[used], together, levels)
            reserve = (found[:, -1] - mean, mean - found[:, -2])[:: _need_sign(quantity)]
            rule = fixed_rule(pd.DataFrame(means[:, used], columns=np.array(targets)[used]))
            terms = np.array([reserve_terms(side, rule) for side in reserve])
        columns = {"mean": mean, "observed": observed} | dict(zip(ALL_NAMES, found.T, strict=False))
        yield quantity, columns | {"reserve_up": reserve[0], "reserve_down": reserve[1]}, terms


class Backtested:
    """The parts' backtests, each indexed by WHEN, and what could be learned from them by a time.

    An error is known `delay` after its interval.
    """

    def __init__(
        self,
        targets: list[str],
        parts: list[pd.DataFrame],
        step: timedelta,
        coverage: float,
        delay: timedelta,
        zone: tzinfo,
        large_ramp_kw: float | None,
    ) -> None:
        self.targets, self.step, self.coverage, self.delay = targets, step, coverage, delay
        self.zone, self.large_ramp_kw = zone, large_ramp_kw
        scores = (
            pd.Series(normal_scores(nine_quantiles(r)[:, 1:-1], r["observed"].to_numpy()), r.index)
            for r in parts
        )
        self.scores = pd.concat(scores, axis=1, sort=True)
        shared = pd.concat([rows["mean"] for rows in parts], axis=1, join="inner").index
        self.parts = [rows.loc[shared] for rows in parts]
        self._known: dict[pd.Timestamp, JointErrors] = {}

    def _reserve_weights(self, correlation: np.ndarray, until: pd.Timestamp) -> dict[str, list]:
        when = self.parts[0].index.to_frame(index=False)
        age = ((until - when["valid_time"]) / pd.Timedelta(days=1)).to_numpy()
        rows = np.flatnonzero((age >= 0) & (age < _RESERVE_DAYS))
        rows = np.random.default_rng(0).permutation(rows)[:_RESERVE_ROWS]
        if not len(rows) or len(self.parts) == 1:
            return {}
        days, found = len(np.unique(age[rows].astype(int))), {}
        some = [part.iloc[rows] for part in self.parts]
        for quantity, columns, terms in _sums(self.targets, some, correlation, self.coverage):
            need = _need_sign(quantity) * (columns["observed"] - columns["mean"])
            if terms is not None:
                sides = zip(terms, (need, -need), strict=True)
                found[quantity] = [fit_reserve(*side, self.coverage, days) for side in sides]
        return found

    @cached_property
    def days(self) -> pd.DataFrame:
        """The backtests' `day_rows`, before they are `widened`."""
        given = self.targets, self.parts, self._of_intervals, self.step
        return (
            day_rows(*given, self.zone, self.large_ramp_kw)
            if len(self.parts[0])
            else pd.DataFrame()
        )

    def known_by(self, monday: pd.Timestamp) -> JointErrors:
        """What the errors up to a Monday show."""
        widths = scenarios.energy_widths(self.days, monday - self.delay)
        return self._of_intervals(monday)._replace(widths=widths)

    def _of_intervals(self, monday: pd.Timestamp) -> JointErrors:
        if monday not in self._known:
            when = self.scores.index.to_frame(index=False)
            known = (when["valid_time"] <= monday - self.delay).to_numpy()
            scores = self.scores.to_numpy(float)[known]
            correlation = error_correlation(scores, np.array(self.targets))
            issue = pd.factorize(when["issue_time"][known])[0]
            lead = ((when["valid_time"] - when["issue_time"])[known] // self.step).to_numpy(int) - 1
            table = np.full(
                (issue.max(initial=0) + 1, lead.max(initial=0) + 1, len(self.parts)), np.nan
            )
            table[issue, lead] = scores
            persistence = [scenarios.fit_persistence(each.T, self.step) for each in table.T]
            reserve = self._reserve_weights(correlation, monday - self.delay)
            self._known[monday] = JointErrors(correlation.tolist(), persistence, reserve, {})
        return self._known[monday]


def add_up(
    targets: list[str],
    parts: list[pd.DataFrame],
    errors_on: Callable[[pd.Timestamp], JointErrors],
    coverage: float,
) -> pd.DataFrame:
    """The rows of `net_load` or its backtests, from the parts' forecasts on one WHEN index."""
    when, tables = parts[0].index.to_frame(index=False), []
    for monday, rows in when.groupby(monday_of(when["issue_time"])):
        errors, some = errors_on(monday), [part.iloc[rows.index] for part in parts]
        for quantity, columns, terms in _sums(
            targets, some, np.array(errors.correlation), coverage
        ):
            if terms is not None:
                weights = np.array(errors.reserve.get(quantity, [UNCALIBRATED] * 2))
                columns["reserve_up"], columns["reserve_down"] = (terms * weights[:, None]).sum(-1)
            tables.append(
                rows.assign(quantity=quantity, **{k: v.round(4) for k, v in columns.items()})
            )
    totals = stacked(tables)
    lead = (totals["valid_time"] - totals["issue_time"]) // pd.Timedelta(minutes=1)
    return totals.assign(lead_minutes=lead, reserve_coverage=coverage)


def day_rows(
    targets: list[str],
    parts: list[pd.DataFrame],
    errors_on: Callable[[pd.Timestamp], JointErrors],
    step: timedelta,
    zone: tzinfo,
    large_ramp_kw: float | None,
) -> pd.DataFrame:
    """The rows of `net_load_days` or its backtests. The first arguments are those of `add_up`."""
    when, found, draws = parts[0].index.to_frame(index=False), [], {}
    quantiles = np.stack([nine_quantiles(rows) for rows in parts])
    actuals = np.stack([rows.reindex(columns=["observed"]) for rows in parts])
    when["monday"], last = monday_of(when["issue_time"]), None
    for issue, rows in when.groupby("issue_time"):
        ends = pd.DatetimeIndex(rows["valid_time"])
        too_soon = "observed" in parts[0] and last and (issue - last) * _ISSUES_A_DAY < timedelta(1)
        if too_soon or len(ends) * step < timedelta(hours=23):
            continue
        if (key := (rows["monday"].iloc[0], len(ends))) not in draws:
            correlation, persistence = errors_on(key[0])[:2]
            lasting = [(share, hours) for share, hours in persistence]
            draws = {key: scenarios.joint_draws(np.array(correlation), lasting, len(ends), step)}
        paths = scenarios.paths_of(quantiles[:, rows.index], draws[key])
        # The last path is what was measured.
        paths, last = np.dstack([paths, actuals[:, rows.index]]), issue
        days = scenarios.whole_days(ends, step, zone)
        for quantity, signs in _signs(targets).items():
            total = np.tensordot(signs[signs != 0], paths[signs != 0], 1)
            for day, intervals in days.items():
                figures = scenarios.day_figures(total[intervals], step, _need_sign(quantity))
                size = large_ramp_kw or _LARGE_RAMP * np.median(abs(total[intervals, :-1]).max(0))
                row = {"quantity": quantity, "issue_time": issue, "day": day, "ramp_kw": size}
                ramps = figures["ramp"][:-1]
                row["ramp_chance"] = np.nan if np.isnan(ramps[0]) else 100 * (ramps > size).mean()
                for name in ("energy", "peak"):
                    values = np.percentile(figures[name][:-1], (10, 50, 90))
                    row |= {f"{name}_q{n}": v for n, v in zip((10, 50, 90), values, strict=True)}
                found.append(row | {f"observed_{name}": each[-1] for name, each in figures.items()})
    table = pd.DataFrame(found)
    return table.round(dict.fromkeys(table.select_dtypes("number"), 4))


def widened(days: pd.DataFrame, errors_on: Callable[[pd.Timestamp], JointErrors]) -> pd.DataFrame:
    """`day_rows` with the intervals of energy calibrated on the days before each issue."""
    if days.empty:
        return days
    mondays = monday_of(days["issue_time"])
    widths = {monday: errors_on(monday).widths for monday in mondays.unique()}
    factor = [
        widths[monday].get(name, 1) for monday, name in zip(mondays, days["quantity"], strict=True)
    ]
    middle = days["energy_q50"]
    low, high = (middle + (days[f"energy_q{n}"] - middle) * factor for n in (10, 90))
    # Only an interval that already allowed for an export may go under zero.
    low = low.where((low >= 0) | (days["energy_q10"] < 0) | (days["quantity"] == "net_load"), 0)
    return days.assign(energy_q10=low.round(4), energy_q90=high.round(4))
