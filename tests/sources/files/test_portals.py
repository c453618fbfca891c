"""Layouts and headers like those of inverter portals, wind SCADA and grid operators."""

import json

import numpy as np
import pandas as pd
import pytest

import pv_pipeline as pv
from pv_pipeline.sources.files import suggest_source
from pv_pipeline.sources.files.suggesting import LABEL_GUESS
from tests.support.folders import command, night, table, write_site
from tests.support.tables import rows, stamps

pytestmark = pytest.mark.filterwarnings("ignore::pv_pipeline.DataWarning")

ZONE = "UTC-05:00"
TIMES = pd.date_range("2024-05-13", periods=4 * 48, freq="30min", name="Time")
HOURS = (TIMES.hour + TIMES.minute / 60).to_numpy()


def plants(seed=0):
    """Irradiance, PV power, wind speed, wind power and load, on `TIMES`."""
    random = np.random.default_rng(seed)
    ghi = 950 * np.sin((HOURS - 6) / 12 * np.pi).clip(0) * random.uniform(0.6, 1, len(TIMES))
    speed = 8 + 3 * np.sin(np.arange(len(TIMES)) / 13 + seed) + random.normal(0, 0.6, len(TIMES))
    load = 300 + 90 * np.sin((HOURS - 13) / 12 * np.pi) + random.normal(0, 8, len(TIMES))
    made = (ghi, ghi / 10, speed, (1.2 * speed**3).clip(0, 1500), load)
    return [each.round(2) for each in made]


GHI, PV, SPEED, WIND, LOAD = plants()
AIR = 22 + 3 * np.sin((HOURS - 10) / 12 * np.pi)


def counter(power, start=8000):
    return (start + np.cumsum(power) / 2).round(3)


def until(row, values):
    return np.where(np.arange(len(values)) < row, values, np.nan)


@pytest.fixture
def save(tmp_path):
    def saver(content):
        text = content if isinstance(content, str) else pd.DataFrame(content, TIMES).to_csv()
        (path := tmp_path / "export.csv").write_text(text, encoding="utf-8")
        return path

    return saver


# Each header gives its values, and the variable that it must be taken for, if any.
EXPORTS = {
    "turbine": {
        "Long Term Wind (m/s)": (SPEED * 0 + 7.1, None),
        "Wind speed, Standard deviation (m/s)": (SPEED / 9, None),
        "Density adjusted wind speed (m/s)": (SPEED * 0.98, None),
        "Wind speed (m/s)": (SPEED, "wind_speed"),
        "Energy Export (kWh)": (WIND / 2, None),
        "Lost Production Total (kWh)": (WIND / 50, None),
        "Energy Theoretical (kWh)": (WIND / 1.9, None),
        "Potential power default PC (kW)": (WIND * 1.05, None),
        "Available Capacity for Production (kW)": (WIND * 0 + 1500, None),
        "Power (kW)": (WIND, "wind_power"),
        "Turbine Power setpoint (kW)": (WIND * 0 + 1500, "wind_limit"),
        "Ambient temperature (converter) (°C)": (AIR + 9, None),
        "Stator temperature 1 (°C)": (AIR + 30, None),
        "Nacelle temperature (°C)": (AIR + 6, None),
        "Nacelle ambient temperature (°C)": (AIR, "temp_air"),
        "Gear oil inlet pressure (bar)": (1 + SPEED / 100, None),
        "Generator RPM (RPM)": (SPEED * 150, None),
    },
    "turbine in short words": {
        "Ba_avg": (SPEED / 9, None),
        "P_avg": (WIND, "wind_power"),
        "TotReactPwr": (-WIND / 9, None),
        "Gen0 power": (-5 - SPEED, None),
        "P_max": (WIND * 1.2, None),
        "Ws_avg": (SPEED, "wind_speed"),
    },
    "wind farm": {
        "WT01 Power (kW)": (WIND, "wind_power"),
        "WT02 Power (kW)": (WIND * 0.9, "wind_power"),
        "Wind speed (m/s)": (SPEED, "wind_speed"),
    },
    "hybrid inverter": {
        "DC Power PV1(W)": (PV * 520, None),
        "Self-Consumption Power(W)": (PV * 300, None),
        "Daily Production (Active)(kWh)": (
            pd.Series(PV / 2).groupby(TIMES.date).cumsum().values,
            None,
        ),
        "Total Solar Power(W)": (PV * 1000, "pv_power"),
        "Total Grid Power(W)": ((LOAD - PV) * 1000, None),
        "Battery Power(W)": (PV * 100, None),
        "Load Power L1(W)": (LOAD * 400, None),
        "Load Power L2(W)": (LOAD * 600, None),
        "Total Consumption Power(W)": (LOAD * 1000, "load"),
        "AC Voltage R/U/A(V)": (230 + PV / 50, None),
        "AC Temperature(℃)": (AIR + 15, None),
    },
    "strings beside the output": {
        "Ppv1(W)": (PV * 620, None),
        "Ppv2(W)": (PV * 420, None),
        "Ppv(W)": (PV * 1040, None),
        "Pac(W)": (PV * 1000, "pv_power"),
        "Vpv1(V)": (PV * 3, None),
        "Temperature(℃)": (AIR + 9, None),
    },
    "no units": {
        "DC_POWER": (PV * 10, None),
        "TOTAL_YIELD": (counter(PV, 6e6), None),
        "AC_POWER": (PV * 1000, "pv_power"),
    },
    "solar report": {
        "SYSTEM_WIDE_GEN": (until(96, PV), "pv_power"),
        "COP_HSL_SYSTEM_WIDE": (PV * 1.1, None),
        "STPPF_SYSTEM_WIDE": (PV * 1.05, None),
        "PVGRPP_SYSTEM_WIDE": (PV * 0.9, None),
        "GEN_FarWest": (until(96, PV / 3), None),
    },
    "a genset alone": {
        "Generator Power (kW)": (LOAD, "load"),
        "Coolant temp (°C)": (AIR + 30, None),
    },
    "gensets and their total": {
        "G1 (kW)": (LOAD * 0.6, None),
        "G2 (kW)": (LOAD * 0.4, None),
        "Total (kW)": (LOAD, "load"),
    },
    "what plants consume": {
        "Hydro Pumped Storage - Actual Consumption [MW]": (LOAD / 9, None),
        "Consumo auxiliares (kW)": (LOAD / 40, None),
        "Consumo de combustible (gal)": (LOAD / 14, None),
    },
    "a part of the load": {"Backup load (kW)": (LOAD / 4, None), "Load (kW)": (LOAD, "load")},
}


@pytest.mark.parametrize("name", EXPORTS)
def test_each_measurement_is_found_among_its_look_alikes(save, name):
    path = save({header: values for header, (values, _) in EXPORTS[name].items()})
    columns = suggest_source(path, ZONE, "end").entry["columns"]
    taken = {h: variable for variable, c in columns.items() for h in np.atleast_1d(c["from"])}
    assert taken == {header: each[1] for header, each in EXPORTS[name].items() if each[1]}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"SYSTEM_WIDE_GEN": WIND}, "runs at night, so it may be load, wind_power or"),
        ({"Power (kW)": LOAD * (HOURS >= 18)}, "runs at night"),
        ({"Generator 1 (kW)": LOAD * (abs(HOURS - 12) < 4)}, "may be a genset's"),
        ({"PV roof (kW)": PV, "PV yard (kW)": PV / 2}, "'PV yard (kW)' fits as well"),
        ({"PV to grid (kW)": PV / 9, "PV to battery (kW)": PV / 3}, "only a part"),
        ({"PV annex (kW)": PV / 5, "Power (kW)": PV}, "'Power (kW)' fits as well"),
    ],
)
def test_of_two_plausible_readings_neither_is_chosen(save, columns, cause):
    suggestion = suggest_source(save(columns), ZONE, "end")
    assert not {"pv_power", "wind_power", "load"} & {*suggestion.entry["columns"]}
    assert cause in " ".join(suggestion.assumptions)


def test_a_limit_that_the_plant_ignores_is_none(save):
    suggestion = suggest_source(save({"PV (kW)": PV, "Export limit (kW)": PV * 0}), ZONE, "end")
    assert list(suggestion.entry["columns"]) == ["pv_power"]


def test_kinds_of_plant_are_not_added_into_pv(save, tmp_path):
    fleet = {"A": ("TÉRMICA", LOAD), "B": ("HIDROELÉTRICA", LOAD / 2), "C": ("FOTOVOLTAICA", PV)}
    fleet |= {"D": ("FOTOVOLTAICA", PV / 2), "E": ("EOLIELÉTRICA", WIND)}
    parts = [
        pd.DataFrame({"tipo": kind, "usina": name, "geracao (kW)": power}, TIMES)
        for name, (kind, power) in fleet.items()
    ]
    path = save(pd.concat(parts).sort_index(kind="stable").to_csv())
    named = ("--column", "pv_power", "geracao", "kW")
    for flags in ((), named, ("--sum-over", "usina"), (*named, "--sum-over", "usina")):
        result = command(tmp_path, "read", path, "--csv", *flags)
        assert result.exit_code and "`where: {'tipo': 'FOTOVOLTAICA'}`" in result.stderr
    solar = pv.read(path, ZONE, "end", where={"tipo": "FOTOVOLTAICA"}, sum_over="usina")
    assert solar["pv_power"].to_numpy() == pytest.approx(PV * 1.5)
    assert list(pv.read(path, ZONE, "end", where={"tipo": "EOLIELÉTRICA"})) == ["wind_power"]
    columns = {"load": {"from": "geracao", "unit": "kW"}}
    load = pv.read(path, ZONE, "end", sum_over="usina", columns=columns)["load"]
    assert load.to_numpy() == pytest.approx(1.5 * LOAD + 1.5 * PV + WIND)


@pytest.mark.parametrize("title", ["", "Registro impianto\n"])
@pytest.mark.parametrize("header", ["Orario;p", ";p"])
@pytest.mark.parametrize("style", ["bare", "before a header", "dated", "downloaded twice"])
def test_events_among_the_readings_are_not_titles(read, title, header, style):
    lines = [f"{time};{value}" for time, value in zip(TIMES, PV, strict=True)]
    events = ["Avvio inverter", "Errore rete assente", "Attesa sole", "Riavvio"] * 4
    for row, event in zip(range(180, 0, -12), events, strict=False):
        dated = f"{TIMES[row]};{event}"
        lines.insert(
            row, {"dated": dated, "before a header": f"{event}\n{header}"}.get(style, event)
        )
    lines += lines[-60:] * (style == "downloaded twice")
    result = read("\n".join([title + header, *lines, ""]))
    assert result.values == list(PV) and not result.data.problems


def test_stacked_tables_of_different_periods_are_still_noticed(read):
    north, south = (rows(stamps(day, 24)) for day in ("2024-05-13", "2024-05-14"))
    assert "#title" in read(f"Plant North\n{north}Plant South\n{south}").data.problems[0]


@pytest.mark.parametrize(
    "written",
    [
        "2024-10-01 14:00:00 CEST+0200",
        "2024-10-01 13:00 CET+01:00",
        "2024-10-01 06:00:00 -06-0600",
        "2024-10-01 17:45:00 +0545+0545",
        "2024-10-01T14:00+02:00[Europe/Madrid]",
        "Tue Oct 01 2024 14:00:00 GMT+0200 (Central European Summer Time)",
        "2024 10 01 07:00",
    ],
)
def test_a_time_with_its_zones_name_and_offset(read, written):
    assert read(rows([written]), zone=ZONE, step="1h").at == {"10-01 12:00": 1}


def test_dates_in_parts_between_spaces_stay_columns(read):
    lines = [f"13 05 2024  {hour:2}  {hour}.5" for hour in range(24)]
    text = "\n".join(["day month year  hour  p", *lines, ""])
    assert read(text, time_columns=["year", "month", "day", "hour"]).at["05-13 07:00"] == 7.5


def test_each_row_is_converted_by_the_unit_beside_it(read):
    cells = ["950,W", "1.2,kW", ",", "0.002,MW"]
    result = read(rows(stamps("2024-05-13", 4), cells, "time,p,p unit"))
    assert result.values == pytest.approx([0.95, 1.2, 2])
    assert "says kWh" in read(rows(stamps("2024-05-13", 4), ["1,kWh"] * 4, "time,p,Unit")).notes


@pytest.mark.parametrize(
    ("title", "label"),
    [
        ("Timestamps mark the end of each 10 minute interval", "end"),
        ("La hora indica el inicio del intervalo", "start"),
        ("Start date: end of May", None),
    ],
)
def test_a_label_in_the_title_is_followed_or_its_neglect_is_noted(read, save, title, label):
    text = f"{title}\n{rows(stamps('2024-05-13', 4))}"
    suggestion = suggest_source(save(text), ZONE)
    assert suggestion.entry["label"] == (label or "end")
    assert (LABEL_GUESS in suggestion.assumptions) == (label is None)
    assert ("Check `label`" in read(text, label="middle").notes) == bool(label)


def test_a_column_of_units_may_stand_anywhere(read):
    cells = [f"W,{time}" for time in stamps("2024-05-13", 2)]
    assert read(rows(cells, [1000, 2000], "p unit,time,p")).values == [1, 2]


def test_json_by_column_may_lack_a_cell_and_have_other_keys(read):
    columns = {"time": dict(enumerate(stamps("2024-05-13", 3))), "p": {0: 5, 2: 7}, "plant": "a"}
    assert read(json.dumps(columns)).at == {"05-13 00:00": 5, "05-13 02:00": 7}


def test_only_empty_cells_of_amounts_become_zero(read):
    text = rows(stamps("2024-05-13", 3), ["5,20", ",", "NaN,21"], "time,p,t")
    columns = {"pv_power": {"from": "p", "unit": "kW"}, "temp_air": {"from": "t", "unit": "degC"}}
    assert read(text, columns=columns).values == [5]
    power, air = read(text, columns=columns, blank_is_zero=True).data.channels
    assert (power.values.dropna().tolist(), air.values.dropna().tolist()) == ([5, 0], [20, 21])


def test_a_row_without_any_flow_is_an_outage(read):
    text = rows(stamps("2024-05-13", 3), ["5,", ",", "1,2"], "time,a,b")
    columns = {"load": {"from": ["a", "b"], "unit": "kW"}}
    assert read(text, columns=columns, blank_is_zero=True).values == [5, 3]


def test_a_part_that_never_reports_is_named_and_a_gap_is_not_filled(save):
    parts = {
        "Inverter 1 (kW)": PV + 0,
        "Inverter 2 (kW)": until(120, PV),
        "Inverter 3 (kW)": np.nan,
    }
    frame = pv.read(save(parts), ZONE, "end")
    np.testing.assert_allclose(frame["pv_power"], until(120, 2 * PV))
    assert "without 'Inverter 3 (kW)', which never reported" in " ".join(frame.attrs["notes"])


def test_a_header_below_the_first_rows_holds_for_appended_rows(tmp_path):
    times = pd.date_range("2024-05-13", periods=600, freq="1h", tz="UTC", name="time")
    project = write_site(tmp_path, pd.DataFrame({"load": 1.0}, times), targets=["load"])
    lines = [f"{time},{100 + number % 24}\n" for number, time in enumerate(times)]
    lines.insert(8, "time,load\n")
    for count in (500, 601):
        (tmp_path / "data" / "island.csv").write_text("".join(lines[:count]), encoding="utf-8")
        night(project, times[count - 2])
    assert len(table(project, "readings", "value IS NOT NULL")) == 600


def _in_one_column(power, random):
    name = random.choice(["PV power", "Potencia FV", "Power", "Pac", "Generación", "AC output"])
    unit, values = [("kW", power), ("W", power * 1e3), ("kWh", power / 2), ("kWh", counter(power))][
        random.integers(4)
    ]
    if random.random() < 0.3:
        return {name: values, f"{name} unit": unit}
    return {f"{name} ({unit})": values}


def _by_inverter(power, random):
    return {f"Inverter {n} (kW)": power * share for n, share in enumerate((0.25, 0.75, np.nan), 1)}


def _in_flows(power, random):
    used = np.minimum(power, 30)
    flows = {"PV to consumers (kW)": used, "PV to grid (kW)": power - used}
    return {name: np.where(values > 0, values, np.nan) for name, values in flows.items()}


def _misleading(power, ghi, wind, load):
    return {
        "Theoretical Yield (kWh)": power * 0.6,
        "PV forecast (kW)": power * 1.3,
        "PVGRPP": power * 0.7,
        "Loss Due to Export Limitation (kWh)": power * 0.02,
        "DC power (kW)": power * 1.04,
        "Reactive power (kvar)": power * 0.3,
        "Self-consumption (kW)": power * 0.4,
        "Total Generation (kWh)": counter(power).round(),
        "Inverter temperature (°C)": 25 + power / 4,
        "Genset power (kW)": load - power,
        "Generator 2 (kW)": load * (HOURS >= 18),
        "Turbine power (kW)": wind,
        "Grid power (kW)": load - power - wind,
        "fvol": ghi / 1e4,
        "PV annex (kW)": power * 0.2,
    }


def _written(frame, random):
    form = random.choice(["%Y-%m-%d %H:%M", "%d %m %Y %H:%M", "%Y-%m-%d %H:%M:%S COT-0500"])
    frame = frame.iloc[:: random.choice([1, -1])].reset_index()
    frame["Time"] = frame["Time"].dt.strftime(str(form))
    header, *lines = frame.to_csv(index=False, lineterminator="\n").splitlines(keepends=True)
    return [
        header + "".join(lines),
        "Plant report\n\n" + frame.to_csv(index=False, sep=";", decimal=","),
        "".join([*lines[:9], header, *lines[9:]]),
        "".join([header, *lines[:40], "Grid fault\n", *lines[40:90], "Restart\n", *lines[90:]]),
        frame.to_json(orient="columns"),
        f"show({json.dumps({'rows': json.loads(frame.to_json(orient='records'))})});",
    ][random.integers(6)]


@pytest.mark.parametrize("seed", range(40))
def test_a_known_plant_in_any_layout_is_read_right_or_refused_with_its_cause(save, seed):
    random, (ghi, power, _, wind, load) = np.random.default_rng(seed), plants(seed)
    forms = [_in_one_column, _in_one_column, _by_inverter, _in_flows]
    blocks = [forms[random.integers(4)](power, random)]
    others = _misleading(power, ghi, wind, load)
    blocks += [{name: others[name]} for name in random.choice(list(others), 4, replace=False)]
    columns = {k: v for i in random.permutation(len(blocks)) for k, v in blocks[i].items()}
    path = save(_written(pd.DataFrame(columns, TIMES), random))
    suggestion = suggest_source(path, ZONE, "end")
    if not suggestion.entry["columns"]:
        # Only a second PV plant leaves the choice open.
        assert "'PV annex (kW)'" in " ".join(suggestion.assumptions)
        return
    found = pv.read(path, ZONE, "end")
    assert list(found) == ["pv_power"]
    values = found["pv_power"].reindex(TIMES.tz_localize(ZONE))
    np.testing.assert_allclose(values[1:], power[1:], atol=0.01, err_msg=str(suggestion.entry))
