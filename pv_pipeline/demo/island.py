"""The data of the example island: made up, but driven by real weather."""

import numpy as np
import pandas as pd
from pvlib import irradiance, solarposition
from scipy.signal import lfilter

from pv_pipeline.forecasting.grid.controllers import Controller, Settings
from pv_pipeline.forecasting.grid.demand import GridInputs, seconds
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse
from pv_pipeline.forecasting.grid.simulation import drive
from pv_pipeline.physics.pv import solar_value, split_ghi
from pv_pipeline.physics.wind import farm_power, hub_speed
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.site import Site

# The load in kW at some local hours of a weekday, without heating.
_LOAD_KW = {0: 380, 4: 330, 6: 370, 9: 520, 12: 560, 15: 530, 19: 640, 22: 500, 24: 380}
_WEEKEND_SHARE = 0.92
_HEATING_BELOW_DEGC, _HEATING_KW_PER_DEGREE = 12, 8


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
