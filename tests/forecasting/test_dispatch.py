"""Plans keep every rule, and burn hardly more than the exact optimum."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from benchmarks.plans import exact_litres, hourly_demand, planned_litres
from pv_pipeline.forecasting.grid.commitment import Advice, commit
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse, litres_per_hour
from pv_pipeline.sites.grid_file import GridFile
from tests.support.fleets import keeps_times, random_plant

GENSET = {"name": "g", "capacity_kw": 100, "litres_per_hour": 5, "litres_per_kwh": 0.25}
BATTERY = {"energy_kwh": 200, "power_kw": 50, "efficiency": 0.81, "min_charge": 0.2}


def random_case(seed, counts, size):
    random, plant = np.random.default_rng(seed), random_plant(seed, counts)
    firm = plant.highest @ plant.count - plant.largest(plant.count)
    net, reserve = random.uniform(0.1, 0.7, size) * firm, random.uniform(0, 0.3, size) * firm
    return plant, hourly_demand(plant, net, reserve, np.full(size, plant.capacity @ plant.count))


def case(net, genset=None, **keys):
    plant = PowerHouse(GridFile(generators=[GENSET | (genset or {})], **keys))
    net = np.array(net, float)
    return plant, hourly_demand(plant, net, 0 * net, 0 * net + 1000)


def counts(plant, demand, state=None, advice=None):
    plan = commit(plant, demand, state or plant.at_rest(), advice)
    return [int(each.running.sum()) for each in plan]


@pytest.mark.parametrize("seed", range(24))
def test_a_small_plan_is_within_half_a_per_cent_of_the_optimum(seed):
    plant, demand = random_case(seed, counts=(2, 1), size=6)
    assert -1e-4 <= planned_litres(plant, demand) / exact_litres(plant, demand) - 1 <= 0.005


@pytest.mark.parametrize("seed", range(12))
def test_every_plan_keeps_every_rule(seed):
    plant, demand = random_case(seed, counts=(3, 2, 1) if seed > 3 else (1,) * 10, size=10)
    demand = demand._replace(spread=0.1 * demand.net * (seed % 4 == 1), sudden=demand.reserve)
    plan = commit(plant, demand, plant.at_rest())
    running = np.array([each.running for each in plan])
    _, gensets, battery, _, rest = np.array([each[2:] for each in plan]).T
    power = plant.share(running, gensets)[0]
    np.testing.assert_allclose(power.sum(axis=1) + battery + rest, demand.net, atol=1e-6)
    assert rest.max() < 1e-6
    assert (plant.lowest * running - 1e-6 <= power).all()
    assert (power <= plant.highest * running + 1e-6).all()
    assert keeps_times(plant, 0 * plant.count, running, HOUR) and (running <= plant.count).all()
    charge = np.array([plant.at_rest().charge, *(each.state.charge for each in plan)])
    used = np.where(battery > 0, battery / 0.9, battery * 0.9)
    np.testing.assert_allclose(-np.diff(charge), used, atol=1e-6)
    assert plant.floor - 1e-6 <= charge.min() <= charge.max() <= plant.ceiling + 1e-6
    assert abs(battery).max() <= plant.battery.power_kw
    ready = np.minimum((charge[:-1] - plant.floor) * 0.9, plant.battery.power_kw)
    firm = running @ plant.capacity - plant.largest(running)
    assert (firm + ready >= demand.net + demand.reserve - 1e-3).all()


def test_demand_beyond_the_units_in_service_is_reported_and_the_rest_is_served():
    outage = {"from": "1969-12-31T19:00", "until": "1969-12-31T20:00"}
    plant, demand = case([150] * 3, {"count": 2, "out_of_service": [outage]})
    available = plant.in_service(demand.begins, demand.ends, ZoneInfo("Etc/GMT+6"))
    plan = commit(plant, demand._replace(available=available), plant.at_rest())
    assert [each.running[0] for each in plan] == [2, 1, 2]
    assert [each.rest for each in plan] == pytest.approx([0, 50, 0])


def test_a_unit_that_started_before_the_plan_finishes_its_run_time():
    plant, demand = case([0] * 4, {"min_up": "3h"})
    state = plant.switched(plant.at_rest(), np.array([1]), -HOUR)
    assert counts(plant, demand, state) == [1, 1, 0, 0]


def test_a_unit_runs_on_if_it_could_not_rest_long_enough():
    assert counts(*case([50, 0, 50])) == [1, 0, 1]
    assert counts(*case([50, 0, 50], {"min_down": "2h"})) == [1, 1, 1]


def test_a_slow_start_is_only_planned_if_it_was_ordered_in_time():
    plant, demand = case([50] * 3, {"start_time": "1h"})
    assert counts(plant, demand) == [0, 1, 1]
    assert counts(plant, demand, advice=Advice(np.array([0, HOUR]), np.array([[1]]))) == [1, 1, 1]


def test_a_start_is_never_free():
    nearly_alike = [GENSET, GENSET | {"name": "h", "litres_per_hour": 4.5, "litres_per_kwh": 0.26}]
    plant = PowerHouse(GridFile(generators=nearly_alike))
    net = np.array([40.0, 60] * 6)
    plan = commit(plant, hourly_demand(plant, net, 0 * net, net), plant.at_rest())
    assert len({tuple(each.running) for each in plan}) == 1


def test_advice_changes_for_a_real_gain_but_not_for_a_trivial_one():
    def first_running(dearer_by):
        other = GENSET | {"name": "h", "litres_per_hour": 5 + dearer_by}
        plant, net = PowerHouse(GridFile(generators=[GENSET, other])), np.array([0.0, 50, 50])
        advice = Advice(HOUR * np.arange(4), np.array([[0, 0], [0, 1], [0, 1]]))
        plan = commit(plant, hourly_demand(plant, net, 0 * net, net), plant.at_rest(), advice)
        return list(plan)[1].running.tolist()

    assert first_running(0.05) == [0, 1] and first_running(2) == [1, 0]


def test_like_units_take_turns():
    plant, demand = case([50, 0, 0] * 4, {"count": 2})
    assert commit(plant, demand, plant.at_rest())[-1].state.hours.tolist() == [2, 2]


def test_a_charge_under_the_least_is_not_drawn_on_and_is_restored():
    plant, demand = case([60] * 3, battery=BATTERY | {"charge": 0.05})
    plan = commit(plant, demand, plant.at_rest())
    assert plan[0].battery < 0 and plan[-1].state.charge >= 40 - 1e-6


def test_wear_keeps_the_battery_from_a_small_gain():
    def given(wear):
        plant, demand = case([30, 30] * 3, battery=BATTERY | {"wear_per_kwh": wear})
        return sum(max(each.battery, 0) for each in commit(plant, demand, plant.at_rest()))

    assert given(0) > 0 == given(0.5)


def test_a_data_sheet_gives_its_own_litres():
    sheet = {
        "name": "g",
        "count": 2,
        "capacity_kw": 600,
        "fuel_curve": {0.5: 85, 0.75: 121, 1: 160},
    }
    plant = PowerHouse(GridFile(generators=[sheet]))
    kw = np.array([180.0, 300, 450, 525, 600])
    expected = [56.2, 85, 121, 140.5, 160]
    assert litres_per_hour(plant.fleet.generators[0], kw) == pytest.approx(expected)
    assert plant.share(np.full((5, 1), 2), 2 * kw)[1][:, 0] / 2 == pytest.approx(expected)


def test_the_plant_agrees_with_microgrids():
    mg = pytest.importorskip("microgrids")
    hours = np.arange(24 * 20)
    load = 600 + 250 * np.sin(hours / 3.8) + np.random.default_rng(0).uniform(0, 300, len(hours))
    sun = np.maximum(np.sin(2 * np.pi * hours / 24), 0) * pd.Series(hours // 24 % 3 + 1) / 3
    peer = mg.sim_operation(
        mg.Microgrid(
            mg.Project(),
            load,
            mg.DispatchableGenerator(1000, 0.04, 0.24, 1, 400, 0.02, 15000),
            mg.Battery(
                2000, 350, 10, 15, 3000, 0.25, 0.25, loss_factor=0, SoC_min=0.2, SoC_ini=0.6
            ),
            {"pv": mg.Photovoltaic(2000, sun.to_numpy(), 1200, 20, 25, derating_factor=1)},
        )
    )
    genset = {"capacity_kw": 1000, "min_load": 0, "litres_per_hour": 40, "litres_per_kwh": 0.24}
    battery = {"energy_kwh": 2000, "power_kw": 500, "efficiency": 1, "min_charge": 0.2}
    plant = PowerHouse(GridFile(generators=[GENSET | genset], battery=battery))
    charge, litres, short, spilled = 1200, 0, 0, 0
    for net in load - 2000 * sun:
        # Its rule is load following that knows the hour's net load.
        running = np.array([int(net > plant.battery_gives(charge, 1))])
        kw, _, rest, charge = plant.serve(running, charge, net, net, 1)
        litres += plant.share(running[None], np.array([kw]))[1].sum()
        short, spilled = short + max(rest, 0), spilled + max(-rest, 0)
    assert min(short, spilled) > 0
    assert [litres, short, spilled] == pytest.approx(
        [peer.gen_fuel, peer.shed_energy, peer.spilled_energy]
    )
