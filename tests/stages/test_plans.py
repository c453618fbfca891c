"""Plans start from the power house's real state, as an operator would use them."""

import shutil
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

from pv_pipeline.forecasting.grid.actions import Action
from pv_pipeline.forecasting.grid.commitment import Decision
from pv_pipeline.forecasting.grid.dispatch import _reason
from pv_pipeline.forecasting.grid.power_house import PowerHouse
from pv_pipeline.stages import graph
from pv_pipeline.stages.grids.grid_inputs import inputs_of
from pv_pipeline.stages.grids.net_load import product_groups
from pv_pipeline.stages.operation.cycle import run_steps
from pv_pipeline.storage.project import Project
from tests.support.fleets import write_grid
from tests.support.folders import command, context_at, night, table, train, write_site
from tests.support.histories import island_frame
from tests.support.services import FakePvgis

FRAME = island_frame(30)[["pv_power", "load"]]
NIGHT = FRAME.index[-25]
SIZE = round(FRAME["load"].max() / 2)
BATTERY = {"energy_kwh": 1000, "power_kw": 200, "min_charge": 0.2}
KEYS = {"targets": ["pv_power", "load"], "grid": "g", "models": ["seasonal_naive"]}
SOURCE = {
    "kind": "file",
    "path": "data/power_house.csv",
    "label": "end",
    "timezone": "UTC",
    "columns": {
        "power.genset": {"from": ["A", "B", "C"], "unit": "kW"},
        "battery_charge": {"from": "charge", "unit": "%"},
    },
}


def at(hours):
    return NIGHT + pd.Timedelta(hours=hours)


@cache
def _original(base):
    project = write_site(base / "planned", FRAME[:NIGHT], **KEYS)
    write_grid(project.root, SIZE, battery=BATTERY)
    train(project, now=NIGHT)
    assert not night(project, NIGHT).failures
    return project.root


@pytest.fixture
def project(tmp_path_factory, tmp_path):
    """A grid of three like gensets and a battery, with the live plan of one night."""
    return Project(shutil.copytree(_original(tmp_path_factory.getbasetemp()), tmp_path / "project"))


def replan(project, now):
    return run_steps(context_at(project, now), [], graph.GRID_STEPS, ["g"])


def plan(project, hours, *options):
    return command(project.root, "plan", "--grid", "g", "--as-of", at(hours).isoformat(), *options)


def newest(project, name, time):
    return table(project, name, f"{time} = (SELECT max({time}) FROM {name})")


def state(project):
    return newest(project, "grid_states", "time").set_index("unit")


def write_power_house(project, hours, **last):
    times = pd.date_range(at(-6), at(hours), freq="10min", name="time").tz_localize(None)
    rows = pd.DataFrame({"A": SIZE / 2, "B": SIZE / 2, "C": 0.0, "charge": 60.0}, times)
    rows.loc[times[-1], list(last)] = list(last.values())
    rows.to_csv(project.root / SOURCE["path"])
    write_grid(project.root, SIZE, battery=BATTERY, sources=[SOURCE])


def test_a_trip_gives_a_plan_from_now_and_keeps_the_earlier_one(project):
    before = table(project, "dispatch_plans")
    options = "--running", "genset", "--out", "genset=1", "--charge", "10%"
    result = plan(project, 14.5, *options, "--until", at(20).isoformat())
    assert result.exit_code == 0, result.output
    assert "1 running, 1 out of service (entered" in result.output and "Start 1" in result.output
    rows = newest(project, "dispatch_plans", "issue_time")
    assert {*rows["issue_time"]} == {*rows["state_time"]} == {at(14.5)}
    assert rows["valid_time"].min() == at(15) and {*rows["state_origin"]} == {"entered"}
    gensets = rows[rows["unit"] == "genset"].set_index("valid_time").sort_index()
    assert gensets["running"][: at(20)].max() == 2 and gensets["step_minutes"].iloc[0] == 30
    battery = rows[rows["unit"] == "battery"].set_index("valid_time").loc[at(15)]
    assert battery["charge_kwh"] == pytest.approx(100 - battery["power_kw"] / 2 * 0.9**0.5)
    kept = table(project, "dispatch_plans", "NOT replay")
    pd.testing.assert_frame_equal(kept, before)


def test_an_outage_lasts_until_it_is_ended_and_an_entry_gets_old(project):
    plan(project, 2, "--out", "genset=2", "--running", "genset")
    assert "3 h before" in plan(project, 5).output
    assert state(project).loc["genset", ["out_of_service", "origin"]].tolist() == [2, "assumed"]
    assert "add --out genset=0" in plan(project, 5, "--running", "genset=2").output
    assert plan(project, 5, "--out", "genset=0").exit_code == 0
    assert state(project).loc["genset", "out_of_service"] == 0
    assert table(project, "dispatch_plans")["issue_time"].nunique() == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--running gensett", "Did you mean 'genset'"),
        ("--running genset=4", "has 3 of them"),
        ("--running genset=two", "is not NAME or NAME=N"),
        ("--running genset=3 --out genset", "cannot run while 1 of 3 are out"),
        ("--charge 135%", "Give 0 to 100%"),
        ("--charge 35", "Write it like 35%"),
        ("--until 2030-01-01", "It needs --out"),
    ],
)
def test_an_impossible_state_is_refused_and_nothing_changes(project, options, message):
    before = [table(project, name) for name in ("dispatch_plans", "grid_states")]
    result = plan(project, 3, *options.split())
    assert result.exit_code and message in result.output
    assert before[0].equals(table(project, "dispatch_plans"))
    assert before[1].equals(table(project, "grid_states"))


def test_readings_give_the_state_and_only_news_gives_a_plan(project):
    write_power_house(project, 3)
    replan(project, at(3))
    replan(project, at(3.1))
    assert state(project).loc["genset", ["numbers", "origin"]].tolist() == ["1 2", "measured"]
    assert state(project).loc["battery", "charge_kwh"] == 600
    write_power_house(project, 3 + 1 / 6, A=0)
    replan(project, at(3.2))
    assert state(project).loc["genset", "numbers"] == "2"
    write_power_house(project, 3.5, charge=400)
    assert "400 %" in replan(project, at(3.5)).failures["grid g"][0]
    assert sorted({*table(project, "dispatch_plans")["issue_time"]}) == [NIGHT, at(3), at(3.2)]


def test_a_replay_does_not_see_readings_that_arrived_later(project):
    write_power_house(project, 3)
    replan(project, at(3))
    write_power_house(project, 3.5, A=0, charge=30)
    write_site(project.root, FRAME[: at(3)], **KEYS)
    assert not night(project, at(6)).failures
    assert plan(project, 3.5).exit_code == 0
    replayed = table(project, "grid_states", "replay").set_index("unit")
    assert {*replayed["known_at"]} == {at(3)} and replayed.loc["genset", "numbers"] == "1 2"
    context, totals = context_at(project, at(7)), table(project, "net_load")
    groups = product_groups(context.grids["g"])
    today, then = (
        inputs_of(context, groups, totals, at(-48), at(3), as_of=as_of).measured[-3:]
        for as_of in (None, at(3))
    )
    assert pd.notna(today).all() and pd.isna(then).all()


def test_a_replay_waits_for_the_delay_of_the_power_houses_readings(project):
    write_power_house(project, 3, A=0)
    write_grid(project.root, SIZE, battery=BATTERY, sources=[SOURCE | {"delay": "1h"}])
    assert plan(project, 3).exit_code == 0
    assert {*state(project)["known_at"]} == {at(2)}


def test_an_outage_that_overrules_a_reading_is_shown_as_entered(project):
    write_power_house(project, 3)
    output = plan(project, 3, "--out", "genset=3").output
    assert "0 running, 3 out of service (entered" in output and "60% (measured" in output


def test_a_single_genset_is_not_called_another(project):
    generators = [
        {"name": name, "capacity_kw": 3 * SIZE, "litres_per_hour": 10, "litres_per_kwh": 0.25}
        for name in "AB"
    ]
    write_grid(project.root, SIZE, generators=generators)
    assert "Start B if the spare power" in plan(project, 3, "--running", "A").output


def test_a_start_that_charges_a_low_battery_says_so(project):
    plant = PowerHouse(project.grid_file("g"))
    state = plant.switched(plant.at_rest(), np.array([1]), 0)._replace(charge=500)
    net = plant.highest + 50
    demand = SimpleNamespace(begins=np.zeros(1), net=net, available=plant.count[None])
    decision = Decision(np.array([2]), state._replace(charge=690), -200, net[0] + 200, -200, 200, 0)
    expected = SimpleNamespace(demand=demand, load=net)
    assert _reason(plant, expected, 0, 0, state, decision) == "battery_low"
    assert _reason(plant, expected, 0, 0, state._replace(charge=900), decision) == "demand"


def test_the_printed_actions_are_the_next_ones_and_split_no_swap(project, monkeypatch):
    hours = [4, 5, 5, 6, 6, 7, 7, 8]
    actions = [Action(at(h), f"G{n}", "start", 1, 0, 1, (), None) for n, h in enumerate(hours)]
    monkeypatch.setattr("pv_pipeline.api.plan_printing.actions_of", lambda *_: actions)
    output = plan(project, 3).output
    assert all(f"Start G{n}." in output for n in range(7)) and "and 1 more" in output


def test_a_missed_night_does_not_stop_the_gensets(project):
    last = table(project, "dispatch_plans", "unit = 'genset'").sort_values("valid_time").iloc[-1]
    assert not night(project, at(72)).failures
    assert state(project).loc["genset", "running"] == last["running"] > 0
    assert {*state(project)["origin"]} == {"assumed"}


def test_a_replay_leaves_the_live_totals_and_their_state_alone(project):
    before = table(project, "net_load")
    (project.root / "settings.yaml").write_text("reserve_coverage: 80")
    night(project, at(1), as_of=NIGHT)
    pd.testing.assert_frame_equal(table(project, "net_load"), before)
    plan(project, 1, "--out", "genset=3")
    replan(project, at(2))
    assert state(project).loc["genset", "out_of_service"] == 0


def test_a_site_without_readings_is_left_out_of_backtests_and_is_not_counted_on(project):
    site = yaml.safe_load((project.root / "sites" / "island.yaml").read_text())
    next(iter(site["forecasts"].values()))["targets"] = ["pv_power"]
    (project.root / "sites" / "new.yaml").write_text(yaml.safe_dump(site | {"sources": []}))
    before, tested = (
        newest(project, "dispatch_plans", "issue_time"),
        table(project, "net_load_backtests"),
    )
    problems = night(project, at(0.01)).problems["grid g"]
    assert any("does not count on the pv_power of new" in text for text in problems)
    after = newest(project, "dispatch_plans", "issue_time")
    assert after["renewable_kw"].max() == pytest.approx(before["renewable_kw"].max(), rel=1e-3)
    assert len(tested) and table(project, "net_load_backtests")["mean"].equals(tested["mean"])
    assert len(table(project, "notices", "code = 'untested_site'")) == 1


@pytest.mark.slow
def test_a_simulation_is_stored_and_a_what_if_is_not(project, tmp_path):
    price = {"per_litre": 0.5, "currency": "USD"}
    write_grid(project.root, SIZE, replay_days=1, fuel_price=price)
    result = command(project.root, "simulate", "--grid", "g")
    assert result.exit_code == 0 and "USD" in result.output, result.output
    scores, rows = table(project, "dispatch_scores"), table(project, "dispatch_simulations")
    litres = rows.groupby("policy")["fuel_litres"].sum()[scores["policy"]]
    assert scores["fuel_litres"].tolist() == pytest.approx(litres.tolist(), abs=0.01)
    other = write_grid(tmp_path, SIZE, genset={"litres_per_kwh": 0.2})
    result = command(project.root, "simulate", "--grid", "g", "--grid-file", other)
    assert "litres less than today" in result.output
    site = yaml.safe_load((project.root / "sites" / "island.yaml").read_text())
    with FakePvgis() as pvgis:
        source = {"kind": "pvgis", "url": pvgis.url, "start_year": 2020, "end_year": 2020}
        planned = site | {"grid": None, "sources": [source]}
        (project.root / "sites" / "new.yaml").write_text(yaml.safe_dump(planned))
        result = command(project.root, "simulate", "--grid", "g", "--add-site", "new")
    assert "litres less than today" in result.output and "PVGIS's hours of 2020" in result.output
    assert table(project, "dispatch_scores").equals(scores)
