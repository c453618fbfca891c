"""Example sites: real data from our dependencies, a made-up island, and two of Galápagos."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from pvlib import irradiance, solarposition
from scipy.signal import lfilter

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.forecasting.grid.controllers import Controller, Settings
from pv_pipeline.forecasting.grid.demand import GridInputs, seconds
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse
from pv_pipeline.forecasting.grid.simulation import drive
from pv_pipeline.physics.pv import solar_value, split_ghi
from pv_pipeline.physics.wind import farm_power, hub_speed
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.loading import load_site, read_mapping
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.template import site_file_text
from pv_pipeline.storage.project import Project

# The load in kW at some local hours of a weekday, without heating.
_LOAD_KW = {0: 380, 4: 330, 6: 370, 9: 520, 12: 560, 15: 530, 19: 640, 22: 500, 24: 380}
_WEEKEND_SHARE = 0.92
_HEATING_BELOW_DEGC, _HEATING_KW_PER_DEGREE = 12, 8

# Each island's name, and the latitude, longitude and kW of its PV plant.
_GALAPAGOS = {
    "santa_cruz": ("Santa Cruz", -0.695, -90.329, 1600),
    "san_cristobal": ("San Cristóbal", -0.900, -89.506, 1000),
}
_ROOF_ENDS = "2013-09-01 00:00"
_SAND_POINT_ENDS = "2013-09-01 09:00-09:00"
_ISLAND_BEGINS, _ISLAND_ENDS = "2013-04-01 00:00-09:00", "2013-08-31 23:00-09:00"


def _noise(random: np.random.Generator, hours: int, deviation: float) -> np.ndarray:
    """Hourly noise that lasts for some hours, as the errors of forecasts do."""
    memory = 0.85
    shocks = random.normal(0, deviation * np.sqrt(1 - memory**2), hours)
    return lfilter([1], [1, -memory], shocks)


def island_data(site: Site, weather: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The island's load, PV power and wind power in kW, and a weather forecast with errors.

    `weather` has hourly `ghi`, `temp_air` and `wind_speed`, indexed by the end of each hour.
    """
    assert site.wind, "the island has a wind farm"
    random, hours = np.random.default_rng(0), len(weather)
    middles = weather.index.tz_convert(site.zone) - pd.Timedelta(minutes=30)
    sun = solarposition.ephemeris(middles, site.latitude, site.longitude)
    sky = sun.assign(
        dni_extra=irradiance.get_extra_radiation(middles),
        **{name: weather[name].to_numpy(float) for name in ("ghi", "temp_air")},
    )
    usual = np.interp(middles.hour + 0.5, list(_LOAD_KW), list(_LOAD_KW.values()))
    usual *= np.where(middles.day_of_week >= 5, _WEEKEND_SHARE, 1)
    heating = _HEATING_KW_PER_DEGREE * (_HEATING_BELOW_DEGC - weather["temp_air"]).clip(lower=0)
    speed = hub_speed(weather["wind_speed"].to_numpy(), "wind_speed", site.wind)
    power = pd.DataFrame(
        {
            "load": (usual + heating) * (1 + _noise(random, hours, 0.03)),
            "pv_power": solar_value("pv_power", split_ghi(sky), site),
            "wind_power": farm_power(speed, site.wind),
        }
    )
    smooth = weather.rolling(5, center=True, min_periods=1).mean()
    forecast = smooth.assign(
        ghi=weather["ghi"] * (1 + _noise(random, hours, 0.2)).clip(0),
        temp_air=smooth["temp_air"] + _noise(random, hours, 1),
        wind_speed=(smooth["wind_speed"] + _noise(random, hours, 1)).clip(lower=0),
    )
    return power.round(1), forecast.round(1)


def power_house_data(site: Site, fleet: GridFile, power: pd.DataFrame) -> pd.DataFrame:
    """Each genset's kW and the battery's charge in %, if a plain controller had served `power`."""
    plant, start, values = PowerHouse(fleet), seconds(power.index)[0] - HOUR, power.to_numpy()
    inputs = GridInputs(list(power), {}, values, values, start, HOUR, site.zone)
    controller = Controller(plant, Settings(of_load=0.2, of_renewable=0.5, lasting=1), hours=1)
    run = drive(plant, inputs, controller, start, np.inf)
    each = plant.share(run.running, run.gensets)[0] / np.maximum(run.running, 1)
    columns = {
        f"{name} no. {unit + 1}": each[:, g] * (run.running[:, g] > unit)
        for g, name in enumerate(plant.names)
        for unit in range(plant.count[g])
    }
    columns["charge"] = 100 * run.charge / plant.battery.energy_kwh
    return pd.DataFrame(columns, power.index).round(1)


def _shipped(package: str, name: str) -> Path:
    spec = find_spec(package)
    assert spec and spec.origin, f"{package} is a dependency"
    return Path(spec.origin).parent / "data" / name


def _add(project: Project, name: str, text: str) -> None:
    """A file that is already there may have been edited, so it is left alone."""
    if not (project.root / name).exists():
        write_atomically(project.root / name, text)


def _roof_files() -> tuple[str, str]:
    power = pd.read_parquet(_shipped("pvanalytics", "system_50_ac_power_2_full_DST.parquet"))
    # The timestamps say −07:00 all year, but the logger followed Denver's summer time.
    times = pd.DatetimeIndex(power["measured_on"]).tz_localize(None).rename("time")
    power = power.set_index(times).rename(columns={"ac_power_2": "ac_power"})[["ac_power"]]
    weather = pd.read_parquet(_shipped("pvanalytics", "system_50_ac_power_2_full_DST_psm3.parquet"))
    weather = weather.set_index("index").rename_axis("time")[["ghi", "temp_air"]]
    return power.loc[:_ROOF_ENDS].to_csv(), weather.to_csv()


def _sand_point_weather() -> pd.DataFrame:
    from pvlib.iotools import read_tmy3

    year, _ = read_tmy3(_shipped("pvlib", "703165TY.csv"), coerce_year=2013)
    return year[["ghi", "temp_air", "wind_speed"]].rename_axis("time")


def _add_shipped(project: Project, name: str, shipped: str) -> None:
    _add(project, name, Path(__file__).with_name(shipped).read_text(encoding="utf-8"))


def add_offline_demo(project: Project) -> list[str]:
    """Add two sites with real data that needs no download, and return their ids."""
    power, weather = _roof_files()
    _add(project, "data/demo/golden_power.csv", power)
    _add(project, "data/demo/golden_weather.csv", weather)
    _add(project, "data/demo/sand_point.csv", _sand_point_weather()[:_SAND_POINT_ENDS].to_csv())
    site_ids = ["demo_golden", "demo_sand_point"]
    for name in (f"{site_id}.yaml" for site_id in site_ids):
        _add_shipped(project, f"sites/{name}", name)
    return site_ids


def add_example_island(project: Project) -> str:
    """Add a made-up island with PV, wind, load, gensets and a battery. Return the id that its site
    and its grid share."""
    site = load_site(Path(__file__).with_name("demo_island.yaml"))
    power, forecast = island_data(site, _sand_point_weather()[_ISLAND_BEGINS:])
    _add(project, "data/demo/island_modelled_power.csv", power[:_ISLAND_ENDS].to_csv())
    _add(project, "data/demo/island_made_up_forecast.csv", forecast.to_csv())
    fleet = GridFile.model_validate(read_mapping(Path(__file__).with_name("demo_island_grid.yaml")))
    gensets = power_house_data(site, fleet, power[:_ISLAND_ENDS])
    _add(project, "data/demo/island_made_up_power_house.csv", gensets.to_csv())
    _add_shipped(project, "sites/demo_island.yaml", "demo_island.yaml")
    _add_shipped(project, "grids/demo_island.yaml", "demo_island_grid.yaml")
    return site.id


def add_galapagos(project: Project) -> list[str]:
    """Add two islands, each with a PV plant and a wind farm on its grid, and return the site ids.
    The wind farms are sites of their own, because their weather is not that of the PV plants."""
    for site_id, (name, latitude, longitude, kw) in _GALAPAGOS.items():
        _add_shipped(project, f"sites/{site_id}_wind.yaml", f"{site_id}_wind.yaml")
        text = site_file_text(
            name, latitude, longitude, "Pacific/Galapagos", kw, grid=site_id, years=(2018, 2020)
        )
        text = text.replace(
            "\n# models:", "  next_hour: {targets: [pv_power], step: 1h, horizon: 1h}\n\n# models:"
        )
        _add(project, f"sites/{site_id}.yaml", text)
    return [island + plant for island in _GALAPAGOS for plant in ("", "_wind")]
