"""What a plan must serve from a given moment on, by the forecasts and readings known then.

Live plans and simulations both get their demand here. Times are seconds since 1970, and power is
in kW. A quantity is a grid's total of one target, such as `load`.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.targets import traits_of
from pv_pipeline.forecasting.grid.commitment import Demand
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse
from pv_pipeline.forecasting.grid.reserve import FIXED_RULE, SuddenRise, fit_sudden_rise

DAY = 86400
LONGEST_PLAN = 72 * HOUR
HISTORY_DAYS = 60
# The `product` of intervals that no forecast covers.
USUAL_DAY = "usual_day"
_USUAL_DAYS = 7
# A plan has the finest step for this long, or until the next plan. Then it goes on in hours.
_FINE_FOR = 2 * HOUR
# The time in which a forecast's error of the last hour fades to 1/e. What the last reading adds
# to that error fades sooner.
_ERROR_LASTS = {"load": 4 * HOUR, "pv_power": 2 * HOUR, "wind_power": 12 * HOUR}
_LAST_READING_LASTS = HOUR
# The calm or the gusts of the last hour tell of the next hours too.
_WEATHER_LASTS = 2 * HOUR
# The key of `forecasts` that holds net load's `reserve_up`.
RESERVE = "reserve_up"


def target_of(quantity: str) -> str:
    """A quantity is a target's name, or that name and a site's, such as `pv_power new_plant`."""
    return quantity.split()[0]


class Issued(NamedTuple):
    """One product's (I, leads) `values` of one quantity, for (I,) issue `times` in order."""

    product: str
    step: int
    times: np.ndarray
    values: np.ndarray


class Expected(NamedTuple):
    """A plan's demand, with what lies behind its (T,) intervals.

    Another genset should start when the spare power falls under `least_reserve`.
    """

    demand: Demand
    load: np.ndarray
    least_reserve: np.ndarray
    product: np.ndarray


def seconds(times: pd.Series | pd.Index) -> np.ndarray:
    """Times with a zone, as seconds since 1970."""
    return pd.DatetimeIndex(times).as_unit("s").asi8


def issued_of(rows: pd.DataFrame, column: str) -> Issued:
    """One product's and quantity's rows of `net_load` or its backtests."""
    times, issue = np.unique(seconds(rows["issue_time"]), return_inverse=True)
    leads = rows["lead_minutes"].to_numpy(int)
    step = int(np.gcd.reduce(leads))
    values = np.full((len(times), leads.max() // step), np.nan)
    values[issue, leads // step - 1] = rows[column]
    return Issued(rows["product"].iloc[0], 60 * step, times, values)


def _newest(products: list[Issued], now: float) -> list[tuple[int, Issued, np.ndarray]]:
    """Each product's last issue time by `now` and its values up to a gap, the newest last."""
    found = []
    for product in products:
        if last := np.searchsorted(product.times, now, "right"):
            values = product.values[last - 1]
            values = values[: np.append(np.isnan(values), True).argmax()]
            found.append((product.times[last - 1], product, values))
    found = [each for each in found if each[0] + each[1].step * len(each[2]) > now]
    return sorted(found, key=lambda each: (each[0], -each[1].step))


def _resampled(values: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Interval means at finer `place`s, counted in intervals. They slope, and keep each mean."""
    own = place.astype(int)
    smooth = np.interp(place, np.arange(len(values)) + 0.5, values)
    means = np.bincount(own, smooth)[own] / np.bincount(own)[own]
    return np.where(values[own] == 0, 0, smooth + values[own] - means)


def _faded(path: np.ndarray, at: int, errors: np.ndarray, quantity: str, step: int) -> np.ndarray:
    """What to add to `path` after the interval `at`, given its `errors` up to that interval."""
    ahead = np.arange(1, len(path) - at) * step
    lasting = errors[~np.isnan(errors)].mean()
    change = lasting * np.exp(-ahead / _ERROR_LASTS[target_of(quantity)])
    change += (errors[-1] - lasting) * np.exp(-ahead / _LAST_READING_LASTS)
    if traits_of(target_of(quantity)).has_clear_sky:
        # An error of the afternoon must end with the sun.
        change *= np.clip(path[at + 1 :] / max(path[at], 1e-9), 0, 1)
    return change


@dataclass
class GridInputs:
    """A grid's forecasts and readings. It shows only what was known at the time that is asked for.

    `forecasts` has the products of each of the Q `quantities`, and of RESERVE. `measured` is (N, Q)
    readings as they were judged on arrival, for intervals of `step` seconds from `start` on. Each
    is known `delay` after its interval. `actual` is the same in hindsight, for simulations.
    A `partial` quantity has a site without readings, so its readings correct no forecast.
    """

    quantities: list[str]
    forecasts: dict[str, list[Issued]]
    measured: np.ndarray
    actual: np.ndarray
    start: int
    step: int
    zone: tzinfo
    delay: float = 0
    partial: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        targets = [target_of(name) for name in self.quantities]
        self.signs = np.array([traits_of(target).net_load_sign for target in targets])
        self._fixed_rule = np.array([FIXED_RULE[target] for target in targets])
        self._last_hour = max(HOUR // self.step, 3)
        self._usual_day, self._sudden_rise = cache(self._fit_usual_day), cache(self._fit_rise)

    def issue_times(self, least_gap: float) -> np.ndarray:
        """The issue times of the products that are usually issued at least `least_gap` apart."""
        times = [each.times for each in self.forecasts.get("load", []) if len(each.times) > 1]
        return np.concatenate([[], *(t for t in times if np.median(np.diff(t)) >= least_gap)])

    def _history(self, day: int, days: int) -> np.ndarray:
        """(days, intervals, quantities): the readings before a day, which counts from `start`."""
        size = DAY // self.step
        values = np.full((days * size, len(self.quantities)), np.nan)
        first = (day - days) * size
        some = self.measured[max(first, 0) : max(day * size, 0)]
        values[max(-first, 0) :][: len(some)] = some
        return values.reshape(days, size, -1)

    def _fit_usual_day(self, day: int) -> np.ndarray:
        week = np.ma.masked_invalid(self._history(day, _USUAL_DAYS))
        return week.mean(axis=0).filled(np.nan)

    def _fit_rise(self, day: int, span: int) -> SuddenRise | None:
        history = self._history(day, HISTORY_DAYS)
        history = np.where(np.isnan(history).all(axis=(0, 1)), 0, history)
        load, renewable = (history[..., self.signs == sign].sum(axis=2) for sign in (1, -1))
        return fit_sudden_rise(load, renewable, span, self._last_hour)

    def _path(
        self, quantity: str, now: float, known: int, places: np.ndarray, use_forecasts: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A quantity's values and their products, in the intervals `places`.

        Each forecast lies over the older ones, and the usual day lies under them all. The first
        `known` readings correct every forecast that was issued before the last of them.
        """
        column, size = self.quantities.index(quantity), DAY // self.step
        readings = np.full(len(places), np.nan)
        path, products = readings.copy(), np.full(len(places), USUAL_DAY, object)
        if quantity not in self.partial:
            some = self.measured[places[0] : known, column]
            readings[: len(some)] = some
            path = self._usual_day(known // size)[places % size, column]
        last = int(np.flatnonzero(~np.isnan(readings)).max(initial=-1))

        def correct(values: np.ndarray) -> None:
            errors = (readings - values)[max(last + 1 - max(HOUR // self.step, 1), 0) : last + 1]
            if len(errors) and not np.isnan(errors[-1]):
                values[last + 1 :] += _faded(values, last, errors, quantity, self.step)

        correct(path)
        middles = self.start + (places + 0.5) * self.step
        for time, product, values in _newest(self.forecasts.get(quantity, []), now):
            place = (middles - time) / product.step
            inside = np.flatnonzero((place >= 0) & (place < len(values)))
            if not len(inside) or not (use_forecasts or np.isnan(path[inside]).any()):
                continue
            layer, end = np.full(len(places), np.nan), inside[-1]
            same = product.step == self.step
            place = place[inside]
            layer[inside] = values[place.astype(int)] if same else _resampled(values, place)
            correct(layer)
            if not np.isnan(jump := layer[end : end + 1] - path[end]):
                path[end + 1 :] += _faded(path, end, jump, quantity, self.step)
            path[inside], products[inside] = layer[inside], product.product
        gaps = np.flatnonzero(np.isnan(path[size:]))
        path[gaps + size] = path[gaps]
        return (
            path if traits_of(target_of(quantity)).can_export else np.maximum(path, 0)
        ), products

    def _until(self, now: float, every: float, horizon: float) -> float:
        """The plan's end: that of the forecasts, but at least this time tomorrow on the clock."""
        tomorrow = (datetime.fromtimestamp(now, self.zone) + timedelta(days=1)).timestamp()
        newest = _newest(self.forecasts.get("load", []), now)
        ends = [time + product.step * len(values) for time, product, values in newest]
        return min(max([tomorrow, now + every, *ends]), now + horizon)

    def _reserves(
        self,
        now: float,
        every: float,
        wait: float,
        known: int,
        places: np.ndarray,
        paths: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The reserve, its part against a sudden rise, and the spread of net load, at `places`.

        The last value is that part for load alone. A start takes `wait` seconds. The forecast's own
        reserve counts only as far as an error can grow between the last reading and the next plan.
        """
        step, size = self.step, DAY // self.step
        own = np.maximum(paths, 0) @ self._fixed_rule
        for time, product, values in _newest(self.forecasts.get(RESERVE, []), now):
            lead = ((self.start + (places + 0.5) * step - time) // product.step).astype(int)
            own = np.where(lead < len(values), values[np.clip(lead, 0, len(values) - 1)], own)
        rise = self._sudden_rise(known // size, 1 + round(wait / step))
        if rise is None:
            return own, 0 * own, 0 * own, 0
        recent = self.measured[max(known - size, 0) : known]
        lacking = [name in self.partial for name in self.quantities]
        net = np.where(lacking, np.nan_to_num(recent), recent) @ self.signs
        unrest = abs(np.diff(net[-self._last_hour - 1 :])).mean() if len(net) > 1 else np.nan
        ahead = places - known + 1
        trust = np.exp(-(ahead - 1) * step / _WEATHER_LASTS)
        sudden, change = rise.at(paths[:, self.signs < 0].sum(axis=1), unrest, trust)
        missing = np.append(~np.isnan(net[::-1]), True).argmax()
        blind = places[0] - known + missing + every / step
        reserve = np.maximum(sudden, np.minimum(own, sudden * np.sqrt(blind)))
        # Errors grow about with the cube root of the lead. The reserve is two standard deviations.
        spread = np.minimum(change * np.cbrt(ahead + missing), np.maximum(0.4 * own, 0.8 * change))
        return reserve, sudden, spread, rise.of_load

    def _firsts(self, begins: np.ndarray, now: float, every: float) -> np.ndarray:
        """Which of the intervals that have these `begins` also begin an interval of the plan."""
        fine = begins < now + max(every, _FINE_FOR)
        offset = datetime.fromtimestamp(now, self.zone).utcoffset() or timedelta()
        on_the_hour = (begins + offset.total_seconds()) % HOUR < self.step
        return np.flatnonzero(np.r_[True, fine[:-1]] | on_the_hour)

    def expected(
        self,
        plant: PowerHouse,
        now: float,
        every: float,
        policy: str = "forecast",
        horizon: float = LONGEST_PLAN,
    ) -> Expected | None:
        """The demand from `now` on, for a grid that is planned `every` so many seconds.

        It is None if nothing is known of the present interval. `policy` is one of the simulation's.
        """
        step, wait = self.step, plant.start_time.max()
        first = int((now - self.start) // step)
        known = max(int((now - self.delay - self.start) // step), 0)
        last = -int((self.start - self._until(now, every, horizon)) // step)
        places = np.arange(max(known - DAY // step, 0), last)
        found = {
            name: self._path(name, now, known, places, policy != "no_forecast")
            for name in self.quantities
        }
        past = first - places[0]
        paths = np.column_stack([path[past:] for path, _ in found.values()])
        if policy == "perfect_foresight":
            real = self.actual[first:last]
            paths[: len(real)] = np.where(np.isnan(real), paths[: len(real)], real)
        if not (whole := np.append(np.isnan(paths).any(axis=1), True).argmax()):
            return None
        paths, places = paths[:whole], places[past:][:whole]
        reserve = sudden = spread = np.zeros(whole)
        of_load = 0.0
        if policy == "fixed_rule":
            reserve = np.maximum(paths, 0) @ self._fixed_rule
        elif policy != "perfect_foresight":
            reserve, sudden, spread, of_load = self._reserves(
                now, every, wait, known, places, paths
            )

        begins = self.start + places * step
        firsts = self._firsts(begins, now, every)
        counts = np.diff(firsts, append=whole)
        columns = np.array([paths @ self.signs, paths @ (self.signs > 0), reserve, sudden, spread])
        net, load, reserve, sudden, spread = np.add.reduceat(columns, firsts, axis=1) / counts
        begins, ends = np.maximum(begins[firsts], now), begins[firsts] + counts * step
        lasting = plant.battery.reserve_for or timedelta(seconds=min(every + wait, HOUR))
        demand = Demand(
            begins,
            ends,
            net,
            np.maximum(reserve, plant.fleet.min_reserve_kw),
            sudden,
            spread,
            # What a feeder exports is rooftop PV, which is taken to be curtailable too.
            np.maximum(load - net, -net),
            plant.in_service(begins, ends, self.zone),
            max(lasting.total_seconds(), step) / HOUR,
            of_load,
        )
        least = np.maximum(sudden, plant.fleet.min_reserve_kw)
        return Expected(demand, load, least, found["load"][1][past:][firsts])
