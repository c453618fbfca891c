import sys
from datetime import timedelta

import pandas as pd
import pytest
from click.testing import CliRunner

from pv_pipeline.cli.add_site import add_site
from pv_pipeline.cli.main import main
from pv_pipeline.cli.read import read
from pv_pipeline.reports.outlook import outlook_of
from pv_pipeline.sites.loading import load_site
from pv_pipeline.sources.files import read_source
from pv_pipeline.storage.project import Project
from tests.support.folders import command, night, table, write_site
from tests.support.histories import island_frame

PLACE = ("--lat", -0.7, "--lon", -90.3)


def add(root, frame, *flags, name="export.csv"):
    frame.tz_convert("Pacific/Galapagos").tz_localize(None).to_csv(root / name)
    result = command(root, "add-site", "new", "--file", root / name, *flags)
    path = root / "sites" / "new.yaml"
    return result, load_site(path) if path.exists() else None


def test_it_takes_every_option_of_read():
    theirs, ours = ({option.name for option in each.params} for each in (read, add_site))
    assert theirs - ours == {"as_csv"}


@pytest.mark.parametrize(("label", "steps"), [("end", 0), ("start", -1)])
def test_the_sun_decides_the_label(tmp_path, label, steps):
    frame = island_frame(10)[["ghi"]].shift(steps, freq="1h")
    result, site = add(tmp_path, frame, *PLACE)
    assert site.sources[0].label == label
    assert "Sunrise and sunset show" in result.output


def test_a_wind_farm_needs_its_size_and_gets_several_weather_models(tmp_path):
    frame = island_frame(3)[["load"]].set_axis(["Potencia eólica (kW)"], axis=1)
    result, site = add(tmp_path, frame, *PLACE)
    assert site is None and "--wind-kw" in result.output
    _, site = add(tmp_path, frame, *PLACE, "--wind-kw", 5000, "--hub-height", 50)
    assert site.forecasts["day_ahead"].targets == ("wind_power",)
    assert site.wind.hub_height == 50
    assert [source.kind for source in site.sources] == ["file", *["open_meteo"] * 3]


def test_the_data_leads_to_the_keys_of_a_real_feeder(tmp_path):
    frame = island_frame(5)
    frame = pd.DataFrame({"load": frame["load"] - 6 * frame["ghi"], "guests": frame["temp_air"]})
    result, site = add(tmp_path, frame, *PLACE)
    assert site.exports
    assert "`delay`" in result.output and "--extra-column" in result.output


def test_a_source_is_added_to_a_site_whose_comments_stay(tmp_path):
    frame = island_frame(5)
    add(tmp_path, frame[["load"]], *PLACE)
    before = (path := tmp_path / "sites" / "new.yaml").read_text("utf-8").splitlines()
    flags = ("--capacity-kw", 1000, "--delay", "2d")
    result, site = add(tmp_path, frame[["pv_power"]], *flags, name="pv.csv")
    assert (site.sources[-1].path, site.delay_of("pv_power")) == ("pv.csv", timedelta(days=2))
    assert site.pv.capacity_kw == 1000 and "add it to `targets`" in result.output
    after = iter(path.read_text("utf-8").splitlines())
    assert all(line in after for line in before)
    assert "already has" in add(tmp_path, frame[["pv_power"]], *flags, name="pv.csv")[0].output
    assert "another --lat" in add(tmp_path, frame[["ghi"]], "--lat", 5, name="b.csv")[0].output


@pytest.mark.parametrize("issued", ["2024-10-25T23:00Z", "2024-10-26T23:00Z", "2024-03-30T00:00Z"])
def test_a_new_site_covers_tomorrow_when_the_clocks_change(tmp_path, issued):
    place = {"latitude": 27.8, "longitude": -17.9, "timezone": "Atlantic/Canary"}
    command(tmp_path, "add-site", "new", "--lat", 27.8, "--lon", -17.9, "--capacity-kw", 5)
    horizon = load_site(tmp_path / "sites" / "new.yaml").forecasts["day_ahead"].horizon
    product = {"step": "1h", "horizon": f"{horizon // timedelta(hours=1)}h", "issue_at": "00:00"}
    now = pd.Timestamp(issued)
    frame = island_frame(3, start=now - pd.Timedelta(days=3))[["load"]]
    project = write_site(tmp_path, frame, targets=["load"], product=product, **place)
    night(project, now, ["island"])
    outlook = outlook_of(
        table(project, "forecasts"), "load", False, project.site("island").zone, now
    )
    assert [day.kind for day in outlook.days if day.energy] == ["today", "tomorrow"]


def test_offline_names_no_service_and_still_forecasts(tmp_path):
    frame = island_frame(3)[["pv_power"]]
    _, site = add(tmp_path, frame, *PLACE, "--capacity-kw", 1000, "--offline")
    assert [source.kind for source in site.sources] == ["file"]
    command(tmp_path, "add-site", "bare", *PLACE, "--capacity-kw", 10, "--offline")
    assert load_site(tmp_path / "sites" / "bare.yaml").sources == ()
    project = Project(tmp_path).open()
    night(project, frame.index[-1], ["bare"])
    assert 5 < table(project, "forecasts")["mean"].max() < 10
    command(tmp_path, "add-site", "bare", "--file", tmp_path / "export.csv")
    assert [source.kind for source in project.site("bare").sources] == ["file"]


def targets_of(root):
    return load_site(root / "sites" / "new.yaml").forecasts["day_ahead"].targets


def test_a_person_is_asked_what_to_forecast(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules[add_site.callback.__module__], "_at_a_terminal", lambda: True)
    arguments = ["--project", str(tmp_path), "add-site", "new", *map(str, PLACE)]
    assert CliRunner().invoke(main, arguments, input="wind_power\n800\n").exit_code == 0
    assert targets_of(tmp_path) == ("wind_power",)
    assert load_site(tmp_path / "sites" / "new.yaml").wind.capacity_kw == 800


def test_a_script_that_names_no_target_is_told_what_it_got(tmp_path):
    assert "what should this site forecast?" in command(tmp_path, "add-site", "new", *PLACE).stdout
    assert targets_of(tmp_path) == ("ghi",)


def test_a_named_target_needs_no_question_but_its_plant(tmp_path):
    refused = command(tmp_path, "add-site", "new", *PLACE, "--target", "pv_power")
    assert refused.exit_code and "--capacity-kw" in refused.stderr
    result = command(tmp_path, "add-site", "new", *PLACE, "--target", "dni", "--target", "load")
    assert "Check" not in result.output
    assert targets_of(tmp_path) == ("dni", "load")


def power_house():
    load = island_frame(3)["load"]
    second = (load - 0.8 * load.max()).clip(lower=0)
    return pd.DataFrame(
        {
            "Demanda (kW)": load,
            "Grupo 1 Potencia activa (kW)": load - second,
            "Grupo 1 Potencia reactiva (kVAr)": load / 3,
            "Grupo 1 Energía (kWh)": 9000 + (load - second).cumsum(),
            "Grupo 1 Horas": range(len(load)),
            "Grupo 2 Potencia activa (MW)": second / 1000,
            "Grupo 3 Potencia activa (kW)": 0,
            "Total diésel (kW)": load,
            "Nivel tanque diésel (gal)": 90_000 - load.cumsum() / 15,
            "Combustible (gal)": 5000 + load.cumsum() / 15,
            "SOC batería (%)": 55,
        }
    )


def test_a_power_houses_export_starts_a_grid_file(tmp_path):
    frame = power_house()
    result, site = add(tmp_path, frame, "--power-house", *PLACE, "--battery", 800, 400)
    assert site is None and "grupo_3 never ran" in result.output
    assert "`label` in the grid file" in result.output and "site file" not in result.output
    grid = Project(tmp_path).grid_file("new")
    assert grid.assumed and grid.battery.energy_kwh == 800
    assert [each.name for each in grid.generators] == ["grupo_1", "grupo_2"]
    peak = frame["Grupo 1 Potencia activa (kW)"].max()
    assert peak <= grid.generators[0].capacity_kw < 1.1 * peak
    read = {c.variable: c.values for c in read_source(grid.sources[0], tmp_path, "UTC").channels}
    load, time = frame["Demanda (kW)"], frame["Demanda (kW)"].idxmax()
    first, second, charge, fuel = (values[time] for values in read.values())
    assert (first, second) == pytest.approx((0.8 * load[time], 0.2 * load[time]))
    assert (charge, fuel) == pytest.approx((55, load[time] / 15 * 3.785411784))


def test_a_power_house_takes_its_sites_clock_and_keeps_its_gensets(tmp_path):
    assert "--timezone" in add(tmp_path, power_house(), "--power-house")[0].stderr
    result, _ = add(tmp_path, power_house(), *PLACE, "--grid", "isla")
    assert "--power-house" in result.output
    result, _ = add(tmp_path, power_house(), "--power-house", "--grid", "isla")
    assert "--battery KWH KW" in result.output
    assert Project(tmp_path).grid_file("isla").sources[0].timezone == "Pacific/Galapagos"
    before = (path := tmp_path / "grids" / "isla.yaml").read_text("utf-8")
    column = ("--grid", "isla", "--column", "power.grupo_9", "Demanda", "kW")
    assert "not one of the generators" in add(tmp_path, power_house(), *column)[0].stderr
    assert path.read_text("utf-8") == before
