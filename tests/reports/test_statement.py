"""The month's figures, against sums that are made here from the raw readings."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pv_pipeline.reports.metered import metered
from pv_pipeline.reports.writing import write_report, write_statement
from pv_pipeline.storage.tables import read_table
from tests.reports.power_house import FUEL, HOUR, at, store
from tests.reports.reading import page_file, words_of
from tests.support.fleets import write_grid
from tests.support.folders import command, night, table, write_site
from tests.support.histories import island, island_frame

# In Madrid, this month has 745 hours.
START, END, PLACE = at("2024-10-01"), at("2024-11-01"), {"timezone": "Europe/Madrid"}
PLACE |= {"latitude": 40.4, "longitude": -3.7}


def in_october(frame):
    return frame[(frame.index > START) & (frame.index <= END)]


@pytest.fixture(scope="module")
def readings():
    frame = island_frame(50, start="2024-09-15T00:00Z", site=island(**PLACE))[["pv_power", "load"]]
    frame.loc["2024-10-09 10:00Z":"2024-10-11 13:00Z", "load"] = np.nan
    frame.loc["2024-10-20 10:00Z":"2024-10-20 13:00Z", "pv_power"] = np.nan
    need = frame["load"] - frame["pv_power"]
    frame["power.G.2"] = (need - 2800).where(need > 3000, 0).where(need.notna())
    frame["power.G.1"] = need - frame["power.G.2"]
    return frame


def store_house(project, frame):
    rows = frame.melt(ignore_index=False).dropna().reset_index()
    timing = {"step_seconds": 3600, "sun_lag_seconds": 1800, "modelled": False}
    store(project, "grid_readings", "g", rows.assign(**timing), "time")


@pytest.fixture(scope="module")
def town(readings, tmp_path_factory):
    root = tmp_path_factory.mktemp("town")
    project = write_site(root, readings, targets=["pv_power", "load"], grid="g", **PLACE)
    write_grid(root, 3000, genset={"name": "G", "count": 2, **FUEL})
    for day in ("2024-10-26", "2024-10-28"):
        assert not night(project, at(day) + HOUR / 6).failures
    store_house(project, readings.filter(like="power."))
    write_report(project, now=at("2024-11-03 01:00"))
    return project


def figures(project):
    rows = read_table(project, "statements", "g").query("month == '2024-10'").set_index("quantity")
    return rows["value"], rows["coverage"], rows["origin"]


def test_last_months_figures_are_the_sums_of_the_raw_readings(town, readings):
    month = in_october(readings)
    units, whole = month.filter(like="power."), month.dropna()
    litres = (10 + 0.25 * units[units > 0]).sum().sum()
    running = (readings["power.G.2"].dropna() > 0).astype(int)
    value, coverage, origin = figures(town)
    assert len(month) == 745
    expected = {
        "load_kwh": month["load"].sum(),
        "pv_kwh": month["pv_power"].sum(),
        "genset_kwh": units.sum().sum(),
        "renewable_share": 100 * whole["pv_power"].sum() / whole["load"].sum(),
        "peak_load_kw": month["load"].max(),
        "curtailed_hours": 0,
        "fuel_litres": litres,
        "kwh_per_litre": units.sum().sum() / litres,
        "running_hours.G.1": len(whole),
        "running_hours.G.2": (month["power.G.2"] > 0).sum(),
        "starts.G.1": 0,
        "starts.G.2": (in_october(running.diff()) > 0).sum(),
    }
    assert value[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)
    assert coverage["load_kwh"] == pytest.approx(100 * month["load"].count() / 745)
    assert coverage["renewable_share"] == pytest.approx(100 * len(whole) / 745)
    assert origin["fuel_litres"] == "fuel_curves"
    assert np.isnan(value["curtailed_kwh"]), "without a set-point it is unknown, not zero"


def test_live_forecasts_are_scored_beside_the_best_simple_baseline(town, readings):
    issued = table(town, "forecasts", "target = 'load' and not replay").set_index("valid_time")
    load = readings["load"]
    actual = load[issued.index].to_numpy()
    guesses = [issued.index - 24 * HOUR, issued.index - 168 * HOUR, issued["issue_time"]]
    value, coverage, _ = figures(town)
    assert value["mae_kw.island/main/load"] == pytest.approx((issued["q50"] - actual).abs().mean())
    assert value["baseline_mae_kw.island/main/load"] == pytest.approx(
        min(np.abs(load[times].to_numpy() - actual).mean() for times in guesses)
    )
    assert coverage["mae_kw.island/main/load"] == pytest.approx(100 * 48 / 745)


def test_the_grids_page_links_to_a_statement_that_marks_gaps_and_fuel_curves(town, readings):
    assert 'statements/g_statement_2024-10.html">October 2024' in page_file(
        town, "g", kind="grids"
    ).read_text("utf-8")
    page = town.warehouse / "reports" / "en" / "statements" / "g_statement_2024-10.html"
    load = in_october(readings)["load"].sum()
    assert f"Load has gaps: covers 93.0 % of the month {load:,.0f} kWh" in words_of(page)
    assert "Fuel from the fuel curves, not measured · has gaps" in words_of(page)
    spanish = town.warehouse / "reports" / "es" / "statements" / "g_statement_2024-10.csv"
    rows = pd.read_csv(spanish, sep=";", decimal=",").set_index("Identificador")
    assert rows["Valor"]["load_kwh"] == pytest.approx(load)


def test_the_rest_of_a_month_that_has_not_ended_is_no_gap(town, readings, monkeypatch):
    def write(project, grid, month):
        return write_statement(project, grid, month, now=at("2024-11-04 12:00"))

    monkeypatch.setattr("pv_pipeline.reports.writing.write_statement", write)
    output = command(town.root, "statement", "--grid", "g", "--month", "2024-11").output
    assert "This month is not over" in output and "gaps" not in output
    made, page = write(town, "g", "2024-11")
    assert made.reach == readings.index[-1] and made.totals["load_kwh"].coverage < 20
    assert "The readings reach to" in words_of(page) and "gaps" not in words_of(page)
    made, _ = write_statement(town, "g", "2024-10", now=at("2024-10-31 23:00"))
    assert made.totals["load_kwh"].coverage < made.whole


def test_the_command_prefers_a_fuel_meter_and_explains_bad_input(town, readings):
    metered_days = readings.loc["2024-09-20":"2024-09-25"]
    store_house(town, metered_days.assign(fuel=900.0)[["fuel"]])
    done = command(town.root, "statement", "--grid", "g", "--month", "2024-09")
    assert done.exit_code == 0 and f"{900 * 144:,} L  has gaps: covers 20.0 %" in done.output
    rows = read_table(town, "statements", "g", ["2024-09"]).set_index("quantity")
    energy = metered_days.filter(like="power.").sum().sum()
    assert rows["value"]["kwh_per_litre"] == pytest.approx(energy / 900 / 144)
    assert "September 2024" in words_of(page_file(town, "g", kind="grids"))
    for grid, month, said in (
        ("g", "2023-01", "no readings in 2023-01"),
        ("h", "2024-10", "`grid: h`"),
        ("g", "2024-13", "Write it like 2026-11"),
    ):
        failed = command(town.root, "statement", "--grid", grid, "--month", month)
        assert failed.exit_code and said in failed.output


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.none() | st.floats(0, 1e4), min_size=6, max_size=60), st.integers(1, 6))
def test_a_longer_interval_has_the_mean_of_its_readings_or_else_is_a_gap(values, size):
    values = np.array(values[: len(values) // size * size], float)
    edges = 1_700_000_400 + 600 * np.arange(len(values) + 1)
    series = metered(edges[:-1], edges[1:], values)
    means = values.reshape(-1, size).mean(axis=1)
    np.testing.assert_allclose(series.means(edges[::size]), means, atol=1e-6)
    assert series.totals(edges[[0, -1]])[0] == pytest.approx(np.nansum(values) / 6, abs=1e-6)


def test_curtailment_is_the_available_power_less_the_delivered_and_a_filled_gap_is_a_gap(tmp_path):
    project = write_site(tmp_path, island_frame(1), grid="g", **PLACE)
    rows = pd.DataFrame(
        [
            (500, 500, "ok", True),
            (800, 300, "curtailment", False),
            (700, np.nan, "missing+interpolated", False),
            (0, np.nan, "missing+night", False),
        ],
        columns=["value", "raw_value", "flag", "measured"],
    )
    rows["time"] = pd.date_range(at("2024-10-05 12:00"), periods=4, freq="h")
    shared = {"variable": "pv_power", "step_seconds": 3600, "modelled": False}
    store(project, "observations", "island", rows.assign(**shared), "time")
    write_statement(project, "g", "2024-10")
    value, coverage, _ = figures(project)
    assert value[["pv_kwh", "curtailed_kwh", "curtailed_hours"]].tolist() == [800, 500, 1]
    assert coverage["pv_kwh"] == pytest.approx(100 * 3 / 745, rel=1e-5)
