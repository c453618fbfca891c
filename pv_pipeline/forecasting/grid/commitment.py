"""Unit commitment: which gensets run in each interval, and how the battery moves, at least fuel.

It is stochastic dynamic programming over the combination of running gensets, the battery's charge,
and whether net load is as forecast, lower or higher. A backward pass values each such state, and a
forward pass then searches for the best path along the forecast. Minimum run and rest times would
multiply the states, so only the forward pass knows them: before it starts or stops a genset, it
values the intervals that this binds once more, and it turns back where a path proves dearer.

Arrays have T intervals, G names of gensets, C combinations, K levels of charge and E errors.
"""

import heapq
from functools import lru_cache
from itertools import count, product
from typing import NamedTuple

import numpy as np

from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse, State

# The backward pass has this many levels of charge and powers of the battery. Where intervals times
# combinations times errors are few, it can afford more. The forward pass tries more powers.
_COARSE, _FINE, _FEW_STATES = (15, 3), (61, 9), 300
_FORWARD_REQUESTS = np.linspace(-1, 1, 17)
_MOST_COMBINATIONS = 300
# The forward pass tries this many combinations from a state, and this many states of an interval,
# times the number of combinations. It does not turn back for this share of the fuel.
_MOST_TRIES, _MOST_WORK, _CLOSE_ENOUGH = 6, 160, 0.001
_CACHE_SIZE = 11_000
# If no plan meets every rule, these are broken. Each is the price of a kWh, as a multiple of the
# dearest genset's, so demand comes first and then the reserve.
_UNSERVED, _MISSING, _DUMPED, _DRAINED = 3000, 300, 10, 1
_FORBIDDEN = 1e18
# Spare power beyond the reserve still lowers the risk. Rises fall off exponentially, by _TAIL for
# each `sudden`, and a kWh that is short costs about twenty of the dearest genset's.
_RISK, _TAIL = 0.15, 3
# A start without `litres_per_start` weighs as much as these hours at full power.
_START_HOURS = 0.05
# A start or stop that was advised moves only for a gain of this share of the cheapest start.
_TRIVIAL = 0.25
# Three errors, in standard deviations, that stand for a normal distribution, and their duration.
_ERRORS, _ERROR_HOURS = np.array([0, -1.22, 1.22]), 3


class Demand(NamedTuple):
    """What a plan must serve, in (T,) intervals from `begins` to `ends`.

    `curtailable` is the PV and wind power that is already subtracted in `net`, and `spread` is the
    standard deviation of its error. `sudden` is the part of `reserve` that is held against a rise
    before a genset can start. `available` is (T, G) units in service. The battery counts as reserve
    with the power that lasts for `lasting` hours. `of_load` is `sudden` for load alone.
    """

    begins: np.ndarray
    ends: np.ndarray
    net: np.ndarray
    reserve: np.ndarray
    sudden: np.ndarray
    spread: np.ndarray
    curtailable: np.ndarray
    available: np.ndarray
    lasting: float
    of_load: float = 0


class Decision(NamedTuple):
    """One interval of a plan: the (G,) running units, and the state at its end.

    `setpoint` is asked of the battery, and `battery` is what it then gives. `ready` is the most
    that it could give, and `rest` is unserved demand or, if negative, a surplus. All are in kW.
    """

    running: np.ndarray
    state: State
    setpoint: float
    gensets: float
    battery: float
    ready: float
    rest: float


class Advice(NamedTuple):
    """The (T, G) running units of an earlier plan, in the intervals between (T + 1,) `edges`."""

    edges: np.ndarray
    running: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """The (len(times), G) units that it advised, or -1 where it says nothing."""
        place = np.searchsorted(self.edges, times, "right") - 1
        inside = (place >= 0) & (place < len(self.running))
        return np.where(inside[:, None], self.running[place * inside], -1)


def start_weights(plant: PowerHouse) -> np.ndarray:
    """(G,) litres that a plan weighs against each start, which is never free."""
    return np.where(plant.start_litres > 0, plant.start_litres, _START_HOURS * plant.full_litres)


@lru_cache(maxsize=4)
def _every_combination(counts: tuple[int, ...]) -> np.ndarray:
    return np.array(list(product(*(range(count + 1) for count in counts))))


def _combinations(plant: PowerHouse, demand: Demand, running: np.ndarray) -> np.ndarray:
    """(C, G): every combination of a small fleet, and the promising ones of a large fleet.

    Those are the cheapest units up to each size, with or without the running ones first, and each
    of these with one unit more or less.
    """
    if np.prod(plant.count + 1.0) <= _MOST_COMBINATIONS:
        return _every_combination(tuple(plant.count))
    one = np.eye(len(running), dtype=int)
    merit = np.argsort(plant.full_litres / plant.capacity, kind="stable")
    most, lists = demand.available.max(axis=0), []
    need = (demand.net + demand.reserve).max() + plant.battery.power_kw + plant.capacity.max()
    for first in (np.minimum(running, most), 0 * running):
        order = np.r_[np.repeat(merit, first[merit]), np.repeat(merit, (most - first)[merit])]
        sums = np.vstack([0 * running, one[order].cumsum(axis=0)])
        enough = np.searchsorted(sums @ plant.highest, need)
        lists.append(sums[: max(enough, plant.fleet.min_running, first.sum()) + 1])
    bases = np.unique(np.vstack(lists), axis=0)
    near = np.clip(bases[:, None] + np.vstack([one, -one]), 0, plant.count).reshape(-1, len(one))
    found = [running[None]]
    for some in (bases, np.unique(near, axis=0)):
        some = some[np.argsort(some @ plant.capacity, kind="stable")]
        found.append(some[np.linspace(0, len(some) - 1, _MOST_COMBINATIONS // 2).astype(int)])
    chosen = np.vstack(found)
    # Whatever runs when an outage begins, what is left of it must be a combination too.
    for t in np.flatnonzero(np.diff(demand.available, axis=0, prepend=-1).any(axis=1)):
        chosen = np.unique(np.vstack([chosen, np.minimum(chosen, demand.available[t])]), axis=0)
    return chosen


def _levels(plant: PowerHouse, charge: float, size: int) -> np.ndarray:
    """(K,) charges, with the present one if it is out of bounds.

    They lie closer near empty and near full, where a kWh matters most.
    """
    shares = (1 - np.cos(np.linspace(0, np.pi, size))) / 2
    levels = plant.floor + shares * (plant.ceiling - plant.floor)
    return np.unique([*levels, min(charge, levels[0]), max(charge, levels[-1])])


class _Path(NamedTuple):
    """The first `decisions` of a plan. They end in `state`, with the combination `current`.

    `bars` and `values` are those of all intervals, given the units that this state binds.
    """

    decisions: tuple[Decision, ...]
    current: int
    state: State
    bars: np.ndarray
    values: list[np.ndarray]


class _Programme:
    """One plan's costs, in litres, and the two passes over them."""

    def __init__(
        self, plant: PowerHouse, demand: Demand, state: State, advice: Advice | None
    ) -> None:
        self.plant, self.demand = plant, demand
        self.hours, self.risky = (demand.ends - demand.begins) / HOUR, demand.sudden.any()
        running = plant.running(state)
        self.units = units = _combinations(plant, demand, running)
        self.low, self.high = units @ plant.lowest, units @ plant.highest
        self.firm = units @ plant.capacity - plant.largest(units)

        # The curves of all combinations lie side by side, so that one call interpolates them all.
        kw, litres = plant.fuel_curve(units)
        too_few = np.maximum(plant.fleet.min_running - units.sum(axis=1), 0)
        litres += (too_few * _MISSING * plant.short_price * plant.capacity.max())[:, None]
        self.kw_offset = np.arange(len(units)) * (kw.max() + 1)
        self.fuel = (kw + self.kw_offset[:, None]).ravel(), litres.ravel()
        # So do the values of the levels of charge.
        self.errors = _ERRORS if demand.spread.any() else _ERRORS[:1]
        few = len(self.hours) * len(units) * len(self.errors) <= _FEW_STATES
        levels, requests = _FINE if few else _COARSE
        self.levels = _levels(plant, state.charge, levels)
        rows = np.arange(len(self.errors) * len(units)).reshape(-1, len(units), 1)
        self.kwh_offset = rows * (self.levels[-1] + 1)
        self.places = (self.levels + self.kwh_offset).ravel()
        # The chance that an interval has the error of the one before, and not a new one.
        grown = np.minimum(demand.spread[:-1] / np.maximum(demand.spread[1:], 1e-9), 1)
        self.lasts = np.r_[0, grown * np.exp(-self.hours[1:] / _ERROR_HOURS)]
        self.lasts[:2] = 0

        weights = start_weights(plant)
        self.switching = np.maximum(units - units[:, None], 0) @ weights
        self.advised: dict[int, np.ndarray] = {}
        middles = (demand.begins + demand.ends) / 2
        told = advice.at(middles) if advice else np.tile(running, (len(middles), 1))
        self._favour(np.vstack([running, told]), _TRIVIAL * weights.min())
        # A start that takes longer is possible only if the earlier plan has already ordered it.
        too_soon = (middles - demand.begins[0])[:, None] < plant.start_time
        ready = np.where(too_soon, np.maximum(running, told), plant.count)
        self.most = np.minimum(demand.available, ready)
        self.costs, self.after = self._transitions(np.linspace(-1, 1, requests))

    def _transitions(self, shares: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each interval, the (requests, E, C, K) litres, and the places of the next charge."""
        requests = np.unique(shares * self.plant.battery.power_kw).reshape(-1, 1, 1, 1)
        intervals = np.arange(len(self.hours)).reshape(-1, 1, 1, 1, 1)
        every, costs, after = np.arange(len(self.units))[:, None], [], []
        # A few intervals at a time fit the processor's cache.
        few = max(_CACHE_SIZE // (len(requests) * len(self.places)), 1)
        for first in range(0, len(intervals), few):
            t = intervals[first : first + few]
            error = self.errors[:, None, None] * self.demand.spread[t]
            litres, charge = self._outcome(t, every, self.levels, requests, error)[:2]
            costs += list(litres)
            after += list(charge + self.kwh_offset)
        return costs, after

    def _favour(self, told: np.ndarray, litres: float) -> None:
        """Make each start and stop in (T + 1, G) advised units a little cheaper at its time."""
        for t in np.flatnonzero(np.diff(told, axis=0).any(axis=1)):
            before, after = ((self.units == units).all(axis=1) for units in told[t : t + 2])
            self.advised[int(t)] = self.switching - litres * np.outer(before, after)

    def _outcome(
        self,
        t: np.ndarray | int,
        c: np.ndarray | int,
        charge: np.ndarray | float,
        asked: np.ndarray | float,
        error: np.ndarray | float = 0,
    ) -> tuple[np.ndarray, ...]:
        """The litres of interval `t` with combination `c`, and the charge at its end.

        The last four fields of `Decision` follow. The arguments broadcast against each other.
        """
        plant, demand, hours = self.plant, self.demand, self.hours[t]
        net, power, loss = demand.net[t] + error, plant.battery.power_kw, plant.one_way
        stored = np.maximum(charge - plant.floor, 0) * loss
        gives = np.minimum(stored / hours, power)
        takes = -np.minimum(np.maximum(plant.ceiling - charge, 0) / loss / hours, power)
        gensets = net - np.minimum(np.maximum(asked, takes), gives)
        gensets = np.minimum(np.maximum(gensets, self.low[c]), self.high[c])
        rest = net - gensets
        battery = np.minimum(np.maximum(rest, takes), gives)
        rest -= battery
        given = np.maximum(battery, 0)
        after = charge - battery * (hours * loss) - given * (hours * (1 / loss - loss))
        # The reserve must still be there at the end of a long interval.
        ready = np.minimum(stored / demand.lasting, power)
        ready = np.minimum(ready, stored / demand.lasting + given * (1 - hours / demand.lasting))
        price = plant.short_price
        litres = np.interp(gensets + self.kw_offset[c], *self.fuel)
        litres += _UNSERVED * price * np.maximum(rest, 0)
        spare = self.firm[c] - net + ready
        # No more renewable power can be lost than is left.
        renewable = np.maximum(demand.curtailable[t] - error, 0)
        reserve = demand.reserve[t]
        if self.risky:
            sudden, worst = np.maximum(demand.sudden[t], 1e-9), renewable + 2 * demand.of_load
            chance = np.exp(np.minimum(_TAIL - spare * (_TAIL / sudden), 0))
            litres += _RISK * price * chance * np.clip(worst - spare, 0, sudden)
            reserve = np.where(error > 0, np.minimum(reserve, renewable + demand.of_load), reserve)
        litres += _MISSING * price * np.maximum(reserve - spare, 0)
        litres += _DUMPED * price * np.maximum(-renewable - rest, 0)
        if plant.battery.wear_per_kwh:
            litres += plant.battery.wear_per_kwh * given
        if self.levels[0] < plant.floor:
            litres += _DRAINED * price * np.maximum(plant.floor - after, 0)
        return litres * hours, after, gensets, battery, ready, rest

    def _barred(self, state: State, first: int, last: int) -> np.ndarray:
        """(last - first, C): a prohibitive cost where a combination may not run."""
        plant, names = self.plant, np.eye(len(self.plant.names), dtype=int)[self.plant.name_of]
        bound = plant.free_at(state) > self.demand.begins[first:last, None]
        fewest = np.minimum((bound & state.on) @ names, self.most[first:last])
        fewest = np.minimum.accumulate(fewest)[:, None]
        most = np.minimum(plant.count - (bound & ~state.on) @ names, self.most[first:last])
        return _FORBIDDEN * ((self.units < fewest) | (self.units > most[:, None])).any(axis=2)

    def _values(self, barred: np.ndarray, first: int, last_value: np.ndarray) -> list[np.ndarray]:
        """The (E × C × K,) least litres from the end of each interval on, from interval `first`."""
        values = [last_value]
        for t in range(first + len(barred) - 1, first, -1):
            onward = np.interp(self.after[t], self.places, values[-1])
            onward += self.costs[t]
            # The errors and levels form one long last axis, which NumPy runs through fastest.
            best = onward.min(axis=0).swapaxes(0, 1).reshape(len(self.units), 1, -1)
            bar = barred[t - first].min()
            allowed = barred[t - first] == bar
            switching = self.advised.get(t, self.switching).T[allowed, :, None]
            value = (best[allowed] + switching).min(axis=0) + bar
            value = value.reshape(len(self.units), len(self.errors), -1).swapaxes(0, 1)
            if len(value) > 1:
                value = value + (1 - self.lasts[t]) * (value.sum(axis=0) / len(value) - value)
            values.append(value.ravel())
        return values[::-1]

    def _requests(self, t: int, charge: float) -> np.ndarray:
        """What may be asked of the battery in the forward pass, the least power first."""
        plant, drawn = self.plant, (charge - self.levels) / self.hours[t]
        to_levels = np.where(drawn > 0, drawn * plant.one_way, drawn / plant.one_way)
        power = plant.battery.power_kw
        requests = np.concatenate([_FORWARD_REQUESTS * power, to_levels[abs(to_levels) < power]])
        return requests[np.argsort(abs(requests))]

    def _litres(self, path: _Path, c: np.ndarray | int) -> np.ndarray:
        """The least litres from the end of a path on, for each combination `c` that may follow."""
        t, charge = len(path.decisions), path.state.charge
        litres, after = self._outcome(t, np.c_[c], charge, self._requests(t, charge))[:2]
        litres += np.interp(after + self.kwh_offset[0, c], self.places, path.values[t])
        return litres.min(axis=1) + path.bars[t, c]

    def _switched(self, path: _Path, c: int) -> _Path:
        """The path with the starts and stops of combination `c`, and with what they bind."""
        t, begins = len(path.decisions), self.demand.begins
        state = self.plant.switched(path.state, self.units[c], begins[t])
        last = max(int(np.searchsorted(begins, self.plant.free_at(state).max())), t + 1)
        bars, values = path.bars.copy(), list(path.values)
        bars[t:last] = self._barred(state, t, last)
        values[t:last] = self._values(bars[t:last], t, values[last - 1])
        return _Path(path.decisions, c, state, bars, values)

    def _extended(self, path: _Path) -> _Path:
        """The path with one more interval of its combination, and the best use of the battery.

        In the first interval, that use must also suit a higher or lower net load.
        """
        t, c, state = len(path.decisions), path.current, path.state
        requests = self._requests(t, state.charge)
        errors = self.errors[:, None] * self.demand.spread[t] * (t == 0)
        litres, *flows = self._outcome(t, c, state.charge, requests, errors)
        onward = np.interp(flows[0] + self.kwh_offset[0, c], self.places, path.values[t])
        total = (litres + onward).sum(axis=0)
        best = np.argmax(total <= total.min() + 1e-9 * abs(total.min()))
        charge, *kw = (each[0, best] for each in flows)
        state = state._replace(charge=charge, hours=state.hours + state.on * self.hours[t])
        decision = Decision(self.units[c], state, requests[best], *kw)
        return path._replace(decisions=(*path.decisions, decision), state=state)

    def decide(self, state: State, size: int) -> list[Decision]:
        """Make the backward pass, and then search the first `size` intervals, best path first.

        A path's regret is how many litres it costs beyond what the backward pass promised.
        """
        plant, every = self.plant, np.arange(len(self.units))
        bars = self._barred(state, 0, len(self.hours))
        last_value = np.resize(-plant.charge_price * self.levels, len(self.places))
        current = int((self.units == plant.running(state)).all(axis=1).argmax())
        path = _Path((), current, state, bars, self._values(bars, 0, last_value))
        fuel = plant.charge_price * np.maximum(self.demand.net, 0).mean()
        allowed = _CLOSE_ENOUGH * fuel * np.cumsum(self.hours)
        visits_left = np.full(size, max(_MOST_WORK // len(every), 1))
        queue: list[tuple[float, int, _Path, int, float]] = []
        order, regret = count(), 0.0
        while (t := len(path.decisions)) < size:
            litres = self._litres(path, every)
            hopes = litres + self.advised.get(t, self.switching)[path.current]
            for c in {*np.argsort(hopes, kind="stable")[:_MOST_TRIES], path.current}:
                if hopes[c] < _FORBIDDEN / 2 or c == hopes.argmin():
                    rank = regret + hopes[c] - hopes.min() - allowed[t]
                    heapq.heappush(queue, (rank, next(order), path, c, litres[c]))
            while True:
                rank, _, path, c, promised = heapq.heappop(queue)
                if not visits_left[t := len(path.decisions)]:
                    continue
                if c == path.current:
                    break
                path = self._switched(path, c)
                rank += self._litres(path, c)[0] - promised
                heapq.heappush(queue, (rank, next(order), path, c, promised))
            visits_left[t] -= 1
            path, regret = self._extended(path), rank + allowed[t]
        return list(path.decisions)


def commit(
    plant: PowerHouse,
    demand: Demand,
    state: State,
    advice: Advice | None = None,
    until: float = np.inf,
) -> list[Decision]:
    """The intervals of the plan that burns the least fuel while it holds the reserve.

    The last charge is valued at the fuel that it saves. If no plan meets every rule, the result is
    the one that comes closest. The starts and stops in `advice` are kept unless there is a gain.
    Intervals that begin at `until` or later are looked at, but not decided.
    """
    size = int(np.searchsorted(demand.begins, until))
    return _Programme(plant, demand, state, advice).decide(state, size)
