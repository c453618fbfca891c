"""What forecasts are worth: each policy drives the same plant through what really happened."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.forecasting.grid.commitment import Advice, Decision, commit
from pv_pipeline.forecasting.grid.controllers import (
    CHOICES,
    CYCLE_CHARGING,
    LOAD_FOLLOWING,
    Command,
    Controller,
    Panel,
    Settings,
)
from pv_pipeline.forecasting.grid.demand import DAY, Expected, GridInputs
from pv_pipeline.forecasting.grid.dispatch import next_to_start, unit_rows
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse, State
from pv_pipeline.sites.fields import format_duration

POLICIES = ("controller", "forecast", "fixed_rule", "no_forecast", "perfect_foresight")
TUNING_DAYS = 28
# A longer simulation plans less often, to bound the work.
_MOST_PLANS = 4200
# In tuning, a kWh that was short counts as this many from the dearest genset.
_SHORT_WEIGHT = 30
# A simulated plan looks this far past the next one, and decides this far past it.
_LOOKS_AHEAD, _DECIDES_AHEAD = 18 * HOUR, HOUR / 2
# A genset that was started outside the plan stops when it has been spare for this long.
_SPARE_FOR = HOUR / 2

Policy = Callable[[Panel], Command]


class PlanFollower:
    """An operator who gets a new plan `every` so many seconds, and follows it in between.

    When the spare power falls under the plan's least reserve, the operator starts another genset.
    """

    def __init__(self, plant: PowerHouse, inputs: GridInputs, policy: str, every: float) -> None:
        self.plant, self.inputs, self.policy, self.every = plant, inputs, policy, every
        self.due, self.made = -np.inf, -np.inf
        self.advice: Advice | None = None
        self.issues = inputs.issue_times(every)
        self.extra, self.needed = np.zeros(len(plant.names), int), -np.inf
        self.expected: Expected | None = None
        self.decisions: list[Decision] = []
        self.charges = np.zeros(0)
        self.fallback = Controller(plant, Settings(of_load=0.1), inputs.step / HOUR)

    def _plan(self, now: float, state: State) -> None:
        plant, every = self.plant, self.every
        # A day can have 25 hours, and a plan is best made when its forecast is new.
        later = self.issues[self.issues > now]
        self.due = later.min(initial=now + every + HOUR * (every >= DAY))
        self.expected = self.inputs.expected(plant, now, every, self.policy, every + _LOOKS_AHEAD)
        if self.expected is None:
            return
        demand = self.expected.demand
        until = now + every + plant.start_time.max() + _DECIDES_AHEAD + HOUR * (every >= DAY)
        self.decisions = commit(plant, demand, state, self.advice, until)
        running = np.array([each.running for each in self.decisions])
        self.advice = Advice(np.r_[now, demand.ends[: len(running)]], running)
        self.charges = np.array([state.charge, *(each.state.charge for each in self.decisions)])
        self.made, self.extra = now, 0 * self.extra

    def _start_more(self, panel: Panel, expected: Expected, t: int) -> None:
        plant, planned = self.plant, self.decisions[t].running
        most = np.minimum(plant.limits(panel.state, panel.now)[1], panel.available)
        need = panel.net + expected.least_reserve[t]
        need -= plant.battery_gives(panel.state.charge, expected.demand.lasting)

        def lacks(running: np.ndarray) -> bool:
            return running @ plant.capacity - plant.largest(running) < need

        if lacks(planned):
            self.needed = panel.now
        elif panel.now - self.needed > _SPARE_FOR:
            self.extra = 0 * self.extra
        while lacks(running := np.minimum(planned + self.extra, most)):
            if (g := next_to_start(plant, running, most)) is None:
                break
            self.extra[g] += 1

    def __call__(self, panel: Panel) -> Command:
        """The plan's gensets, and the battery's setpoint with what returns it to its target."""
        if panel.now >= self.due:
            self._plan(panel.now, panel.state)
        if self.expected is None or self.advice is None or panel.now >= self.advice.edges[-1]:
            return self.fallback(panel)
        edges = self.advice.edges
        t = int(np.searchsorted(edges, panel.now, "right")) - 1
        decision = self.decisions[t]
        if panel.now > self.made and self.policy != "perfect_foresight":
            self._start_more(panel, self.expected, t)
        soon = (edges[:-1, None] <= panel.now + self.plant.start_time + self.inputs.step / 2)[t:]
        ordered = (self.advice.running[t:] * soon).max(axis=0)
        surplus = panel.state.charge - np.interp(panel.now, edges, self.charges)
        return Command(
            decision.running + self.extra, ordered + self.extra, decision.setpoint + surplus
        )


class Run(NamedTuple):
    """What the plant did in T intervals that end at `ends`. It began in the state `before`.

    `running` is (T, G). The others are (T,): the `load`, and the fields of `Served`.
    """

    ends: np.ndarray
    hours: float
    before: State
    running: np.ndarray
    load: np.ndarray
    gensets: np.ndarray
    battery: np.ndarray
    rest: np.ndarray
    charge: np.ndarray


def drive(
    plant: PowerHouse,
    inputs: GridInputs,
    policy: Policy,
    start: float,
    until: float,
    progress: Callable[[int], None] = lambda days: None,
) -> Run:
    """Run the plant under a policy. An interval without readings is left out.

    The plant keeps its own limits, whatever it is told. It starts with the gensets that the load
    needs, and with the battery half full.
    """
    step, hours = inputs.step, inputs.step / HOUR
    nets, loads = inputs.actual @ inputs.signs, inputs.actual @ (inputs.signs > 0)
    begins = inputs.start + np.arange(len(nets)) * step
    places = np.flatnonzero(~np.isnan(nets) & (begins >= start) & (begins < until))
    available = plant.in_service(begins[places], begins[places] + step, inputs.zone)
    state = plant.at_rest()._replace(charge=(plant.floor + plant.ceiling) / 2)
    earlier = np.flatnonzero(~np.isnan(nets[: places[0]]))
    last = earlier[-1] if len(earlier) else places[0]
    first = Panel(start, loads[last], nets[last], available[0], state._replace(charge=plant.floor))
    running = Controller(plant, Settings(of_load=0.1), hours)(first).running
    before = state = plant.switched(state, running, -np.inf)
    lags = np.ceil(plant.start_time / step - 0.5).astype(int)
    orders, waits = np.tile(running, (lags.max(), 1)), np.arange(lags.max())[:, None] < lags
    units, served = [], []
    for done, (place, in_service) in enumerate(zip(places, available, strict=True)):
        now = begins[place]
        command = policy(Panel(now, loads[last], nets[last], in_service, state))
        wanted = command.running
        if len(orders):
            warm = np.where(waits, orders, plant.count).min(axis=0)
            wanted = np.minimum(wanted, np.maximum(running, warm))
            orders = np.vstack([command.ordered, orders[:-1]])
        if (wanted != running).any() or (running > in_service).any():
            running = np.minimum(np.clip(wanted, *plant.limits(state, now)), in_service)
            state = plant.switched(state, running, now)
        result = plant.serve(running, state.charge, nets[place], command.battery, hours)
        state = State(state.on, state.since, state.hours + state.on * hours, result.charge)
        units.append(running)
        served.append(result)
        last = place
        if (done + 1) % (DAY // step) == 0:
            progress((done + 1) // (DAY // step))
    return Run(
        begins[places] + step, hours, before, np.array(units), loads[places], *np.array(served).T
    )


def figures_of(plant: PowerHouse, run: Run) -> dict[str, float]:
    """A run's numbers in `dispatch_scores`."""
    starts = np.maximum(np.diff(run.running, axis=0, prepend=[plant.running(run.before)]), 0)
    litres = plant.share(run.running, run.gensets)[1].sum() * run.hours
    litres += (starts @ plant.start_litres).sum()
    short = np.where(run.rest > plant.tolerance, run.rest, 0)
    drawn = run.before.charge - run.charge[-1]
    owed = short.sum() * run.hours * plant.short_price + drawn * plant.charge_price
    demand = np.maximum(run.load, 0).sum() - short.sum()
    return {
        "fuel_litres": litres,
        "adjusted_litres": litres + owed,
        "starts": starts.sum(),
        "hours_short": (short > 0).sum() * run.hours,
        "short_kwh": short.sum() * run.hours,
        "curtailed_kwh": np.maximum(-run.rest, 0).sum() * run.hours,
        "renewable_share": 100 * max(1 - run.gensets.sum() / demand, 0) if demand > 0 else np.nan,
        "hours": len(run.ends) * run.hours,
    }


def tuned_settings(plant: PowerHouse, inputs: GridInputs, start: float, until: float) -> Settings:
    """The controller that does best from `start` to `until`, found one setting at a time."""

    @cache
    def litres(settings: Settings) -> float:
        controller = Controller(plant, settings, inputs.step / HOUR)
        figures = figures_of(plant, drive(plant, inputs, controller, start, until))
        return figures["adjusted_litres"] + _SHORT_WEIGHT * plant.short_price * figures["short_kwh"]

    found = []
    for rule in (LOAD_FOLLOWING, CYCLE_CHARGING)[: 2 if plant.fleet.battery else 1]:
        best = Settings(rule, 0.1, 0.1)
        for key, values in CHOICES.items():
            if plant.fleet.battery or key not in ("hold", "lasting"):
                best = min([best, *(best._replace(**{key: value}) for value in values)], key=litres)
        found.append(best)
    return min(found, key=litres)


def _controller(plant: PowerHouse, inputs: GridInputs, start: float, until: float) -> Controller:
    """The baseline, tuned on the days before `start`.

    With under a day of those, it is tuned on the simulated days, which can only favour it.
    """
    ends = inputs.start + (np.flatnonzero(~np.isnan(inputs.actual.sum(axis=1))) + 1) * inputs.step
    first = start - TUNING_DAYS * DAY
    if ((ends > first) & (ends <= start)).sum() * inputs.step >= DAY:
        settings = tuned_settings(plant, inputs, first, start)
    else:
        settings = tuned_settings(plant, inputs, start, min(until, start + TUNING_DAYS * DAY))
    return Controller(plant, settings, inputs.step / HOUR)


def simulate(
    plant: PowerHouse,
    inputs: GridInputs,
    start: float,
    until: float,
    every: float,
    policies: Sequence[str] = POLICIES,
    progress: Callable[[str, int, int], None] = lambda policy, days, done: None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of `dispatch_scores` and of `dispatch_simulations`, with a plan `every` so often.

    `policies` begins with `controller`. The period must have readings. `progress` gets the policy,
    the number of days and how many are done.
    """
    scores, tables, days = [], [], int(np.ceil((until - start) / DAY))
    for name in policies:
        progress(name, days, 0)
        policy: Policy
        if name == "controller":
            policy = _controller(plant, inputs, start, until)
            settings = str(policy)
        else:
            # Who knows the future learns nothing new, and needs a plan only to see further.
            gap = max(HOUR if name == "perfect_foresight" else every, (until - start) / _MOST_PLANS)
            gap = inputs.step * np.ceil(gap / inputs.step)
            policy = PlanFollower(plant, inputs, name, gap)
            settings = f"a plan every {format_duration(timedelta(seconds=gap))}"
        run = drive(plant, inputs, policy, start, until, partial(progress, name, days))
        span = pd.to_datetime([run.ends[0] - inputs.step, run.ends[-1]], unit="s", utc=True)
        row = {"policy": name, "settings": settings} | figures_of(plant, run)
        scores.append(row | {"simulated_from": span[0], "simulated_until": span[1]})
        hours = np.full(len(run.ends), run.hours)
        flows = run.gensets, run.battery, run.rest, run.charge
        rows = unit_rows(plant, plant.running(run.before), run.ends, hours, run.running, *flows)
        tables.append(rows.assign(policy=name))
    table = pd.DataFrame(scores)
    table["saved_litres"] = table["adjusted_litres"].iloc[0] - table["adjusted_litres"]
    return table.round(dict.fromkeys(table.select_dtypes("number"), 2)), pd.concat(tables)
