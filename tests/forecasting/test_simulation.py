"""Every policy keeps the plant's limits, sees no later reading, and can be counted again."""

from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from pv_pipeline.forecasting.grid.controllers import Controller, Settings
from pv_pipeline.forecasting.grid.demand import DAY, RESERVE, USUAL_DAY, GridInputs, Issued
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse, litres_per_hour
from pv_pipeline.forecasting.grid.simulation import POLICIES, PlanFollower, drive, simulate
from pv_pipeline.sites.grid_file import GridFile
from tests.support.fleets import keeps_times, random_plant

START, UNTIL = 12 * DAY, 13 * DAY
GENSET = {"name": "g", "capacity_kw": 100, "litres_per_hour": 5, "litres_per_kwh": 0.25}
FOUR = PowerHouse(GridFile(generators=[GENSET | {"count": 4}]))


def island(step=HOUR, start=0, zone=UTC, hours=48):
    """Fifteen days of load and PV, with a forecast of their clear shape at each midnight."""
    random, times = np.random.default_rng(0), np.arange(17 * DAY // step) * step + step / 2
    sun = np.maximum(-np.cos(2 * np.pi * times / DAY), 0)
    usual = np.column_stack([200 - 50 * np.cos(2 * np.pi * times / DAY - 1), 150 * sun])
    noise = np.column_stack([random.normal(1, 0.04, len(sun)), random.uniform(0.6, 1.4, len(sun))])
    readings, issues = (usual * noise)[: 15 * DAY // step], start + DAY * np.arange(15)
    hourly = usual[: 2 * DAY // step].reshape(48, -1, 2).mean(axis=1)[:hours]
    values = {"load": hourly[:, 0], "pv_power": hourly[:, 1], RESERVE: 40 + hourly[:, 1] / 2}
    forecasts = {
        name: [Issued("day_ahead", HOUR, issues, np.tile(each, (15, 1)))]
        for name, each in values.items()
    }
    return GridInputs(["load", "pv_power"], forecasts, readings, readings, start, step, zone)


def with_readings(inputs, change):
    readings = inputs.measured.copy()
    change(readings)
    return replace(inputs, measured=readings, actual=readings)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_rows_keep_every_limit_and_add_up_to_the_scores(seed):
    plant, inputs = random_plant(seed, (3, 2)), island()
    inputs = with_readings(inputs, lambda values: values[: 11 * 24].fill(np.nan))
    scores, rows = simulate(plant, inputs, START, UNTIL, HOUR * seed)
    assert scores["policy"].tolist() == list(POLICIES) and scores["saved_litres"][0] == 0
    for score in scores.itertuples():
        own = rows[rows["policy"] == score.policy]
        wide = own.pivot(index="valid_time", columns="unit")
        net = inputs.actual[12 * 24 : 13 * 24] @ [1, -1]
        np.testing.assert_allclose(wide["power_kw"].sum(axis=1), net, atol=1e-3)
        running, power, starts, stops = (
            wide[column][plant.names].to_numpy(float)
            for column in ("running", "power_kw", "starts", "stops")
        )
        assert (plant.lowest * running - 1e-3 <= power).all()
        assert (power <= plant.capacity * running + 1e-3).all() and (running <= plant.count).all()
        assert keeps_times(plant, running[0] - starts[0] + stops[0], running, HOUR)
        litres = (starts @ plant.start_litres).sum()
        for g, generator in enumerate(plant.fleet.generators):
            each = power[:, g] / np.maximum(running[:, g], 1)
            litres += running[:, g] @ litres_per_hour(generator, each)
        assert score.fuel_litres == pytest.approx(litres, abs=0.02)
        assert score.fuel_litres == pytest.approx(own["fuel_litres"].sum(), abs=0.02)
        assert score.starts == starts.sum()
        litres += plant.short_price * wide["power_kw"]["unserved"].sum()
        if plant.fleet.battery:
            kw = wide["power_kw"]["battery"]
            charge = np.r_[(plant.floor + plant.ceiling) / 2, wide["charge_kwh"]["battery"]]
            used = np.where(kw > 0, kw / 0.9, kw * 0.9)
            np.testing.assert_allclose(-np.diff(charge), used, atol=1e-3)
            assert plant.floor - 1e-3 <= charge.min() <= charge.max() <= plant.ceiling + 1e-3
            litres += plant.charge_price * (charge[0] - charge[-1])
        assert score.adjusted_litres == pytest.approx(litres, abs=0.03)
    assert scores["adjusted_litres"].idxmin() == POLICIES.index("perfect_foresight")


@pytest.mark.parametrize("policy", ["controller", "forecast", "no_forecast", "perfect_foresight"])
def test_later_readings_change_no_earlier_decision(policy):
    plant, cut = random_plant(1, (3, 2)), 12 * 24 + 9

    def commands(inputs):
        told, decide = [], PlanFollower(plant, inputs, policy, HOUR)
        if policy == "controller":
            decide = Controller(plant, Settings(of_load=0.1), 1)
        drive(plant, inputs, lambda panel: told.append(decide(panel)) or told[-1], START, UNTIL)
        return np.array([[*each.running, each.battery] for each in told])

    before = commands(island())
    after = commands(with_readings(island(), lambda values: values[cut:, 0].fill(450)))
    # The tenth decision is that for the first interval that was changed.
    assert np.array_equal(before[:10], after[:10]) == (policy != "perfect_foresight")
    assert not np.array_equal(before[10:], after[10:])


def test_a_reading_is_not_used_before_its_delay_has_passed():
    def load(delay, last):
        inputs = with_readings(island(), lambda values: values[12 * 24 + 8].fill(last))
        return replace(inputs, delay=delay).expected(FOUR, START + 9 * HOUR, HOUR).load[0]

    assert load(0, 300) > load(0, 200) + 50 and load(HOUR, 300) == load(HOUR, 200)


def test_the_newest_forecast_is_used_in_its_own_steps_and_the_older_one_after_it():
    inputs, now = island(600), START + 9 * HOUR
    issues = np.array([now - 600, now, now + 600])
    values = np.repeat([[111.0], [333], [555]], 6, axis=1)
    inputs.forecasts["load"].append(Issued("next_hour", 600, issues, values))
    expected = inputs.expected(FOUR, now + 180, 600)
    assert expected.load[:6].tolist() == [333] * 6
    assert expected.product[[0, 5, 6, -1]].tolist() == ["next_hour"] * 2 + ["day_ahead"] * 2
    assert (expected.demand.ends - expected.demand.begins)[[0, 1, -1]].tolist() == [420, 600, HOUR]


def test_the_reserve_grows_with_the_time_until_the_next_chance_to_act():
    inputs = island(600)
    inputs.measured[:, 0] += np.random.default_rng(1).normal(0, 5, len(inputs.measured)).cumsum()

    def reserve(every, genset=None, **keys):
        plant = PowerHouse(GridFile(generators=[GENSET | (genset or {})], **keys))
        return inputs.expected(plant, START, every).demand.reserve[0]

    assert reserve(600) < reserve(600, {"start_time": "30min"}) < reserve(DAY) == 40
    assert reserve(600, min_reserve_kw=70) == 70


def test_a_forecast_of_24_hours_gives_a_plan_for_a_day_of_25():
    zone = ZoneInfo("Europe/Madrid")
    midnight = int(datetime(2024, 10, 27, tzinfo=zone).timestamp())
    inputs = island(start=midnight - START, zone=zone, hours=24)
    expected = inputs.expected(FOUR, midnight, DAY)
    assert expected.demand.ends[-1] == midnight + 25 * HOUR and expected.product[-1] == USUAL_DAY


def test_between_daily_plans_another_genset_starts_when_the_spare_power_is_low():
    inputs = with_readings(island(), lambda values: values[12 * 24 + 2 : 13 * 24].fill(0))
    inputs.actual[12 * 24 + 2 : 13 * 24, 0] = 380
    run = drive(FOUR, inputs, PlanFollower(FOUR, inputs, "forecast", DAY), START, UNTIL)
    assert np.flatnonzero(run.rest > 1e-6).tolist() == [2]


def test_the_users_own_settings_start_and_stop_the_gensets():
    own = {"start_above": 0.9, "stop_below": 0.7}
    plant = PowerHouse(GridFile(generators=[GENSET | {"count": 2}], controller=own))
    inputs = with_readings(island(), lambda values: values.fill(0))
    inputs.actual[12 * 24 - 1 : 12 * 24 + 5, 0] = [85, 91, 75, 69, 89, 89]
    run = drive(plant, inputs, Controller(plant, Settings(wait=0), 1), START, START + 5 * HOUR)
    assert run.running[:, 0].tolist() == [1, 2, 2, 1, 1]


def test_a_start_takes_its_time():
    plant = PowerHouse(GridFile(generators=[GENSET | {"count": 2, "start_time": "20min"}]))
    inputs = with_readings(island(600), lambda values: values.fill(0))
    inputs.actual[12 * 144 - 1 :, 0] = 150
    inputs.actual[12 * 144 - 1, 0] = 50
    run = drive(plant, inputs, Controller(plant, Settings(), 1 / 6), START, START + HOUR)
    assert run.running[:, 0].tolist() == [1, 1, 1, 2, 2, 2]
