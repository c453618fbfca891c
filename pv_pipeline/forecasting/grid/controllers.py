"""Controllers that start and stop gensets by the last reading, with no forecast.

They are what a power house does without a plan, so every saving is stated against them.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse, State

LOAD_FOLLOWING, CYCLE_CHARGING = "load following", "cycle charging"
# Cycle charging fills the battery up to this share of its usable energy.
_FULL = 0.9


class Command(NamedTuple):
    """The (G,) units that should run now, those with the ones that are starting, and the kW that
    are asked of the battery."""

    running: np.ndarray
    ordered: np.ndarray
    battery: float


class Panel(NamedTuple):
    """What the power house sees as an interval begins: the time in seconds, the last interval's
    `load` and `net` load in kW, the (G,) units in service, and the plant's state."""

    now: float
    load: float
    net: float
    available: np.ndarray
    state: State


class Settings(NamedTuple):
    """A controller's rule, and the reserve that it holds as shares of load and renewable power.

    It keeps the share `hold` of the battery's usable energy, counts on the power that the battery
    can give for `lasting` hours, and stops a genset that has been spare for `wait` hours.
    """

    rule: str = LOAD_FOLLOWING
    of_load: float = 0.0
    of_renewable: float = 0.0
    hold: float = 0.3
    lasting: float = 0.5
    wait: float = 0.5


# The values of each setting that tuning tries.
CHOICES: dict[str, tuple[Any, ...]] = {
    "of_load": (0.0, 0.05, 0.1, 0.2, 0.3),
    "of_renewable": (0.0, 0.1, 0.25, 0.5),
    "hold": (0.1, 0.3, 0.5, 0.8),
    "lasting": (0.25, 0.5, 1.0, 2.0),
    "wait": (0.0, 0.5, 1.0, 2.0),
}


class Controller:
    """Call it with the `Panel` of each interval in turn. `hours` is an interval's length.

    Where the grid file has `controller`, its two shares replace the reserve in `settings`.
    """

    def __init__(self, plant: PowerHouse, settings: Settings, hours: float) -> None:
        self.plant, self.settings, self.hours = plant, settings, hours
        self.spare_since, self.filling = np.inf, False
        one = np.eye(len(plant.names), dtype=int)
        swaps = [start - stop for start, stop in product(one, one)]
        self.starts, self.stops = one, np.unique(np.vstack([-one, *swaps]), axis=0)

    def __str__(self) -> str:
        settings, own = self.settings, self.plant.fleet.controller
        parts = [settings.rule]
        if own:
            parts.append(f"starts above {own.start_above:.0%} and stops below {own.stop_below:.0%}")
        else:
            parts.append(
                f"reserve of {settings.of_load:.0%} of load and "
                f"{settings.of_renewable:.0%} of renewable power"
            )
        if self.plant.fleet.battery:
            parts.append(
                f"holds {settings.hold:.0%} of the battery, "
                f"and counts on it for {60 * settings.lasting:.0f} min"
            )
        return "; ".join([*parts, f"waits {60 * settings.wait:.0f} min before a stop"])

    def _firm(self, running: np.ndarray, share: float) -> np.ndarray:
        usable = np.minimum(share * self.plant.capacity, self.plant.highest)
        return running @ usable - self.plant.largest(running)

    def _litres(self, running: np.ndarray, net: float) -> np.ndarray:
        """(C,) litres an hour of (C, G) units that serve as much of `net` as they can."""
        kw = np.clip(net, running @ self.plant.lowest, running @ self.plant.highest)
        rest = np.maximum(net - kw, 0) * self.plant.charge_price
        return self.plant.share(running, kw)[1].sum(axis=1) + rest

    def _battery(self, charge: float) -> tuple[float, float]:
        """The power to ask of the battery, and the power that it is counted on for."""
        plant, settings = self.plant, self.settings
        usable = plant.ceiling - plant.floor
        low = plant.floor + settings.hold * usable
        counted = plant.battery_gives(charge, max(settings.lasting, self.hours))
        if settings.rule == CYCLE_CHARGING:
            self.filling = charge < (plant.floor + _FULL * usable if self.filling else low)
            return -plant.battery.power_kw * self.filling, counted
        asked = (charge - low) / self.hours * (plant.one_way if charge > low else 1 / plant.one_way)
        return asked, min(max(asked, 0), counted) if plant.fleet.controller else counted

    def __call__(self, panel: Panel) -> Command:
        """Start gensets until there are enough, or stop one that has been spare for a while."""
        plant, settings, own = self.plant, self.settings, self.plant.fleet.controller
        asked, counted = self._battery(panel.state.charge)
        fewest, most = plant.limits(panel.state, panel.now)
        most = np.minimum(most, panel.available)
        running = np.minimum(plant.running(panel.state), most)
        reserve = settings.of_load * panel.load + settings.of_renewable * (panel.load - panel.net)
        need = panel.net + max(0 if own else reserve, plant.fleet.min_reserve_kw) - counted
        start_above, stop_below = (own.start_above, own.stop_below) if own else (1, 1)

        def enough(units: np.ndarray, kw: float, share: float) -> np.ndarray:
            return (self._firm(units, share) >= kw) & (units.sum(-1) >= plant.fleet.min_running)

        started = False
        while not enough(running, need, start_above) and (running < most).any():
            more = (running + self.starts)[running < most]
            if (fitting := enough(more, need, start_above)).any():
                running = more[fitting][self._litres(more[fitting], panel.net).argmin()]
            else:
                running = more[(more @ plant.highest).argmax()]
            started = self.filling = True
        fewer = running + self.stops
        fewer = fewer[((fewer >= np.minimum(fewest, most)) & (fewer <= most)).all(axis=1)]
        filling = self.filling and settings.rule == CYCLE_CHARGING
        fewer = fewer[enough(fewer, need + counted * filling, stop_below)]
        fewer = fewer[fewer @ plant.capacity < running @ plant.capacity]
        if started or not len(fewer):
            self.spare_since = np.inf
        else:
            self.spare_since = min(self.spare_since, panel.now)
            if panel.now - self.spare_since >= settings.wait * HOUR:
                running = fewer[self._litres(fewer, panel.net).argmin()]
                self.spare_since = np.inf
        return Command(running, running, asked)
