"""From irradiance to the plane of the array, the cell's temperature and the plant's power."""

import numpy as np
import pandas as pd
from pvlib import irradiance, pvsystem, temperature, tracking

from pv_pipeline.core.frames import first_known
from pv_pipeline.sites.plant import Array, Plant
from pv_pipeline.sites.site import Site

# Stands in where no air temperature is known.
TYPICAL_AIR_DEGC = 20.0
# Stands in for a site without `pv`.
_UNIT_PLANT = Plant(capacity_kw=1)


def arrays_of(site: Site) -> list[Array]:
    """The site's arrays with every angle set. One that is not given faces the equator."""
    plant = site.pv or _UNIT_PLANT
    tilt = min(max(abs(site.latitude), 10), 40) if plant.tilt is None else plant.tilt
    azimuth = (180 if site.latitude >= 0 else 0) if plant.azimuth is None else plant.azimuth
    return [
        Array(
            capacity_kw=array.capacity_kw,
            tilt=tilt if array.tilt is None else array.tilt,
            azimuth=azimuth if array.azimuth is None else array.azimuth,
            tracking=array.tracking or plant.tracking or "fixed",
        )
        for array in plant.arrays or (plant,)
    ]


def plane_of_array(sky: pd.DataFrame, array: Array) -> np.ndarray:
    """Irradiance on one array in W/m² (Hay and Davies 1980).

    `sky` has `zenith`, `azimuth`, `dni_extra`, `ghi`, `dni` and `dhi`.
    """
    zenith, azimuth = sky["zenith"].to_numpy(), sky["azimuth"].to_numpy()
    tilt: np.ndarray | float | None = array.tilt
    facing: np.ndarray | float | None = array.azimuth
    if array.tracking == "dual_axis":
        tilt, facing = np.minimum(zenith, 90), azimuth
    elif array.tracking == "single_axis":
        angles = tracking.singleaxis(zenith, azimuth, axis_azimuth=180, max_angle=60, gcr=0.35)
        tilt, facing = (np.nan_to_num(angles[f"surface_{key}"]) for key in ("tilt", "azimuth"))
    light = {name: sky[name].to_numpy() for name in ("dni", "ghi", "dhi", "dni_extra")}
    total = irradiance.get_total_irradiance(
        tilt, facing, zenith, azimuth, **light, albedo=0.2, model="haydavies"
    )
    return np.maximum(total["poa_global"], 0)


def array_power(
    poa: np.ndarray, temp_air: np.ndarray | float, capacity_kw: float, plant: Plant
) -> np.ndarray:
    """DC kW: P_stc · G/1000 · (1 + γ (T_cell − 25)), with T_cell = T_air + G/800 · (NOCT − 20)."""
    temp_cell = temperature.ross(poa, temp_air, noct=plant.noct)
    return pvsystem.pvwatts_dc(poa, temp_cell, capacity_kw, plant.gamma)


def plant_poa(planes: list[np.ndarray], site: Site) -> np.ndarray:
    """The irradiance on each of `arrays_of(site)`, averaged by capacity."""
    return np.average(planes, axis=0, weights=[array.capacity_kw for array in arrays_of(site)])


def plant_power(planes: list[np.ndarray], temp_air: np.ndarray | float, site: Site) -> np.ndarray:
    """AC kW from the irradiance on each of `arrays_of(site)`, after the losses and the inverter's
    limit. `temp_air` is NaN where it is not known."""
    plant = site.pv or _UNIT_PLANT
    air = np.where(np.isnan(temp_air), TYPICAL_AIR_DEGC, temp_air)
    dc_kw = [
        array_power(poa, air, array.capacity_kw, plant)
        for poa, array in zip(planes, arrays_of(site), strict=True)
    ]
    return np.clip(np.sum(dc_kw, axis=0) * (1 - plant.losses / 100), 0, plant.inverter_limit_kw)


def solar_value(variable: str, sky: pd.DataFrame, site: Site) -> np.ndarray:
    """Any solar variable under `sky` (as for `plane_of_array`, with `temp_air` if known)."""
    if variable in ("ghi", "dni", "dhi"):
        return sky[variable].to_numpy()
    if variable == "bhi":
        return np.maximum(sky["ghi"].to_numpy() - sky["dhi"].to_numpy(), 0)
    planes = [plane_of_array(sky, array) for array in arrays_of(site)]
    if variable == "poa":
        return plant_poa(planes, site)
    temp_air = sky["temp_air"].to_numpy(float) if "temp_air" in sky else np.nan
    return plant_power(planes, temp_air, site)


def split_ghi(sky: pd.DataFrame) -> pd.DataFrame:
    """Complete `dni` and `dhi` from `ghi`: by closure where one part is known, else by Erbs."""
    ghi, zenith = sky["ghi"].to_numpy(), sky["zenith"].to_numpy()
    up = np.maximum(np.cos(np.radians(zenith)), 0.065)
    dni, dhi, bhi = (np.asarray(sky.get(name, np.nan)) for name in ("dni", "dhi", "bhi"))
    estimate = irradiance.erbs(ghi, zenith, pd.DatetimeIndex(sky.index).day_of_year.to_numpy())
    beam = np.clip(first_known(bhi, ghi - dhi, dni * up, ghi - estimate["dhi"]), 0, ghi)
    return sky.assign(dhi=ghi - beam, dni=np.where(zenith < 88, beam / up, 0 * ghi))
