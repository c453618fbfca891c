"""The power house: its figures as arrays, its state, and what it does with a command.

Arrays are (G,) for G names of gensets, or (U,) for their U units. Power is in kW, energy in kWh,
and times are seconds since 1970. The battery's power is positive when it discharges.
"""

from datetime import tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pv_pipeline.sites.grid_file import Battery, Generator, GridFile

HOUR = 3600
# A measured unit runs when it gives more than this share of its capacity.
RUNS_ABOVE = 0.02
_NO_BATTERY = Battery.model_construct(energy_kwh=0, power_kw=0)


def litres_per_hour(generator: Generator, kw: np.ndarray | float) -> np.ndarray:
    """The fuel of one running unit at `kw`. A data sheet's curve goes on straight at both ends."""
    if generator.fuel_curve is None:
        return (generator.litres_per_hour or 0) + (generator.litres_per_kwh or 0) * np.asarray(kw)
    shares, litres = np.array(sorted(generator.fuel_curve.items())).T
    load = np.asarray(kw) / generator.capacity_kw
    piece = np.clip(np.searchsorted(shares, load) - 1, 0, len(shares) - 2)
    slopes = np.diff(litres) / np.diff(shares)
    return np.maximum(litres[piece] + slopes[piece] * (load - shares[piece]), 0)


def _pieces(generator: Generator) -> list[tuple[bool, float, float, float]]:
    """The straight pieces of a unit's fuel curve above `min_load`.

    Each is whether it lies above `max_load`, its rank in the merit order, its kW and its litres.
    """
    bends = [share for share in generator.fuel_curve or () if generator.min_load < share < 1]
    pieces, rank = [], 0.0
    for low, high in pairwise(sorted({generator.min_load, generator.max_load, 1, *bends})):
        kw = np.array([low, high]) * generator.capacity_kw
        width, litres = np.diff(kw)[0], np.diff(litres_per_hour(generator, kw))[0]
        # A unit must pass a dear piece to reach a cheaper one.
        rank = max(rank, litres / width)
        pieces.append((low >= generator.max_load, rank, width, litres))
    return pieces


class State(NamedTuple):
    """Whether each (U,) unit is `on`, `since` when, and its running `hours`, with the charge.

    `since` is minus infinity where it is not known.
    """

    on: np.ndarray
    since: np.ndarray
    hours: np.ndarray
    charge: float


class Served(NamedTuple):
    """One interval's power of all gensets, the battery's, and the charge at its end.

    `rest` is demand that was not met or, if negative, a surplus that was curtailed.
    """

    gensets: float
    battery: float
    rest: float
    charge: float


class PowerHouse:
    """A grid file's gensets and battery."""

    def __init__(self, fleet: GridFile) -> None:
        self.fleet, self.battery = fleet, fleet.battery or _NO_BATTERY
        generators, battery = fleet.generators, self.battery
        self.names = [each.name for each in generators]
        self.count = np.array([each.count for each in generators])
        self.name_of = np.repeat(np.arange(len(generators)), self.count)
        self.capacity = np.array([each.capacity_kw for each in generators])
        self.lowest = self.capacity * [each.min_load for each in generators]
        self.highest = self.capacity * [each.max_load for each in generators]
        self.start_litres = np.array([each.litres_per_start for each in generators])
        self.min_up = np.array([each.min_up.total_seconds() for each in generators])
        self.min_down = np.array([each.min_down.total_seconds() for each in generators])
        self.start_time = np.array([each.start_time.total_seconds() for each in generators])
        self.floor = battery.min_charge * battery.energy_kwh
        self.ceiling = battery.max_charge * battery.energy_kwh
        self.one_way = battery.efficiency**0.5
        # A power below this is only rounding.
        self.tolerance = 1e-6 * float(self.capacity @ self.count)

        idle, self.lowest_litres, self.full_litres = np.array(
            [litres_per_hour(g, np.array([0, g.min_load, 1]) * g.capacity_kw) for g in generators]
        ).T
        # Litres for a kWh that was short, as the dearest genset gives it, and for a stored one.
        self.short_price = float((self.full_litres / self.capacity).max())
        self.charge_price = float(((self.full_litres - idle) / self.capacity).mean())
        pieces = [(*piece, g) for g, each in enumerate(generators) for piece in _pieces(each)]
        pieces.sort(key=lambda piece: piece[:2])
        # (G, pieces) in merit order, for one unit of each name.
        self._kw, self._litres = np.zeros((2, len(generators), len(pieces)))
        for place, (_, _, kw, litres, g) in enumerate(pieces):
            self._kw[g, place], self._litres[g, place] = kw, litres

    def fuel_curve(self, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (..., points) kW and litres an hour of (..., G) units that share in merit order."""
        kw = running @ np.column_stack([self.lowest, self._kw])
        litres = running @ np.column_stack([self.lowest_litres, self._litres])
        return kw.cumsum(axis=-1), litres.cumsum(axis=-1)

    def share(self, running: np.ndarray, kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each name's (T, G) power and litres an hour, when (T, G) units give (T,) `kw` in all."""
        room = running @ self._kw
        above = (kw - running @ self.lowest)[:, None] - (room.cumsum(axis=1) - room)
        used = np.clip(above / np.maximum(room, 1e-9), 0, 1)
        return (
            running * (self.lowest + used @ self._kw.T),
            running * (self.lowest_litres + used @ self._litres.T),
        )

    def in_service(self, begins: np.ndarray, ends: np.ndarray, zone: tzinfo) -> np.ndarray:
        """(T, G) units that can run for all of each interval."""
        available = np.tile(self.count, (len(ends), 1))
        for units, generator in zip(available.T, self.fleet.generators, strict=True):
            for outage in generator.out_of_service:
                start, until = (
                    moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
                    for moment in (outage.start, outage.until)
                )
                units -= outage.count * ((ends > start) & (begins < until))
        return np.maximum(available, 0)

    def at_rest(self) -> State:
        """No genset runs, and the battery has its `charge`, or else is half way to full."""
        units, share = len(self.name_of), self.battery.charge
        charge = (self.floor + self.ceiling) / 2
        if share is not None:
            charge = share * self.battery.energy_kwh
        return State(np.zeros(units, bool), np.full(units, -np.inf), np.zeros(units), charge)

    def running(self, state: State) -> np.ndarray:
        """(G,) units that run."""
        return np.bincount(self.name_of[state.on], minlength=len(self.names))

    def free_at(self, state: State) -> np.ndarray:
        """(U,) times from which `min_up` or `min_down` lets each unit be switched."""
        wait = np.where(state.on, self.min_up[self.name_of], self.min_down[self.name_of])
        return state.since + wait

    def limits(self, state: State, now: float) -> tuple[np.ndarray, np.ndarray]:
        """The (G,) fewest and most units that may run now, by `min_up` and `min_down`."""
        bound, size = self.free_at(state) > now, len(self.names)
        resting = np.bincount(self.name_of[bound & ~state.on], minlength=size)
        return np.bincount(self.name_of[bound & state.on], minlength=size), self.count - resting

    def switched(self, state: State, running: np.ndarray, now: float) -> State:
        """The state with (G,) `running` units. Like units take turns, to even out their hours."""
        change = running - self.running(state)
        if not change.any():
            return state
        on, since = state.on.copy(), state.since.copy()
        wear = np.where(state.on, -state.hours, state.hours)
        order = np.lexsort([wear, np.maximum(self.free_at(state), now)])
        for g in np.flatnonzero(change):
            fitting = order[(self.name_of[order] == g) & (state.on[order] == (change[g] < 0))]
            chosen = fitting[: abs(change[g])]
            on[chosen], since[chosen] = change[g] > 0, now
        return state._replace(on=on, since=since)

    def battery_gives(self, charge: float, hours: float) -> float:
        """The most power that the battery can give for `hours`."""
        return min(self.battery.power_kw, max(charge - self.floor, 0) * self.one_way / hours)

    def battery_takes(self, charge: float, hours: float) -> float:
        """The most power that the battery can take for `hours`."""
        return min(self.battery.power_kw, max(self.ceiling - charge, 0) / self.one_way / hours)

    def largest(self, running: np.ndarray) -> np.ndarray:
        """The (...) kW that `cover_largest_unit` sets aside, for (..., G) running units."""
        return (self.capacity * (running > 0)).max(axis=-1) * self.fleet.cover_largest_unit

    def serve(
        self, running: np.ndarray, charge: float, net: float, asked: float, hours: float
    ) -> Served:
        """Meet `net` load for `hours`, with `asked` kW from the battery if the gensets allow it.

        The gensets follow the load between `min_load` and `max_load`. Beyond those the battery
        takes the difference, and when it cannot, the gensets go up to their capacity.
        """
        gives, takes = self.battery_gives(charge, hours), self.battery_takes(charge, hours)
        gensets = net - min(max(asked, -takes), gives)
        gensets = min(max(gensets, running @ self.lowest), running @ self.highest)
        battery = min(max(net - gensets, -takes), gives)
        if net - gensets - battery > 0:
            gensets = min(net - battery, running @ self.capacity)
        drawn = battery / self.one_way if battery > 0 else battery * self.one_way
        return Served(gensets, battery, net - gensets - battery, charge - drawn * hours)
