"""Convert PVGIS's series into a site's channels of irradiance, weather and modelled power."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pv_pipeline.physics import pv
from pv_pipeline.physics.sun import sun_position
from pv_pipeline.sites.site import Site, site_tasks
from pv_pipeline.sources.pvgis.series import HORIZONTAL, Plane, plane_of
from pv_pipeline.sources.source_data import Channel, SourceData

PVGIS_STEP = pd.Timedelta(hours=1)
# Above this height of the sun, even a shaded plane under a storm gets some diffuse light.
SURELY_LIT_DEGREES = 5


def wants_plane_of_array(site: Site) -> bool:
    """Return whether a site needs the irradiance on its modules."""
    return site.pv is not None or "poa" in _targets(site)


def to_channels(
    tables: Mapping[Plane, pd.DataFrame], lighting: Mapping[Plane, Plane], site: Site
) -> SourceData:
    """Return channels and notes, made from each plane's `Series.hours`.

    `lighting` says which table gives the irradiance on each plane of the site. A plane that it
    leaves out is transposed from the horizontal table. One whose table is absent has no irradiance.
    """
    timestamps = pd.DatetimeIndex(pd.concat(tables.values()).index)
    # ERA5's :30 is the middle of its hour, and SARAH's :10 is an instant. Both locate the sun.
    sun_lag = pd.Series(timestamps.ceil("h") - timestamps).mode().iloc[0]
    ends = timestamps.ceil("h").unique().sort_values()
    data = SourceData()
    sun = sun_position(ends - sun_lag, site.latitude, site.longitude)
    height = pd.Series(90 - sun["zenith"].to_numpy(), ends)
    hours = {
        plane: _screened(table, plane, height, data.notes).reindex(ends)
        for plane, table in tables.items()
    }
    weather = pd.concat(hours.values())[["temp_air", "wind_speed"]].groupby(level=0).first()
    values = {name: weather[name].to_numpy() for name in ("temp_air", "wind_speed")}

    sky = None
    if HORIZONTAL in hours:
        level = hours[HORIZONTAL]
        sky = sun.assign(ghi=level["irradiance"].to_numpy(), bhi=level["beam"].to_numpy())
        sky = pv.split_ghi(sky)
        values["ghi"] = sky["ghi"].to_numpy()
        if level["beam"].notna().any():
            for name in sorted(_targets(site) & {"dni", "dhi", "bhi"}):
                values[name] = pv.solar_value(name, sky, site)
    if lighting or wants_plane_of_array(site):
        values |= _plant_values(hours, lighting, sky, weather["temp_air"], site, data.notes)

    for name, column in values.items():
        if not np.isnan(column).all():
            series = pd.Series(column, ends, name=name)
            data.channels.append(Channel(name, series, PVGIS_STEP, sun_lag, modelled=True))
    return data


def _targets(site: Site) -> set[str]:
    return {target for _, target in site_tasks(site)}


def _screened(
    table: pd.DataFrame, plane: Plane, sun_height: pd.Series, notes: list[str]
) -> pd.DataFrame:
    """Return one row for each interval end, with unreliable irradiance set to NaN.

    `sun_height` is in degrees. It is calculated, because PVGIS's `H_sun` is 0 in a gap.
    """
    table = table.set_axis(pd.DatetimeIndex(table.index).ceil("h"))
    repeated = table.index.duplicated()
    table = table[~repeated].copy()
    height = sun_height.reindex(table.index)
    night = (height <= 0) & (table["irradiance"] == 0)
    filled = (table["reconstructed"] == 1) & ~night
    dark = (table["irradiance"] <= 0) & (height > SURELY_LIT_DEGREES) & ~filled
    table.loc[filled | dark, ["irradiance", "beam"]] = np.nan
    for rows, what in (
        (repeated, "repeated hours were dropped"),
        (filled, "hours that PVGIS reconstructed (Int = 1) count as missing"),
        (dark, "hours with no light while the sun was up count as missing"),
    ):
        if rows.any():
            notes.append(f"PVGIS, {plane}: {rows.sum()} {what}.")
    return table


def _plant_values(
    hours: Mapping[Plane, pd.DataFrame],
    lighting: Mapping[Plane, Plane],
    sky: pd.DataFrame | None,
    temp_air: pd.Series,
    site: Site,
    notes: list[str],
) -> dict[str, np.ndarray]:
    light = []
    for array in pv.arrays_of(site):
        source = lighting.get(plane_of(array))
        if source is not None and source in hours:
            light.append(hours[source]["irradiance"].to_numpy())
        elif source is None and sky is not None:
            light.append(pv.plane_of_array(sky, array))
        else:
            return {}
    values = {"poa": pv.plant_poa(light, site)}
    if site.pv is not None:
        if unknown := int(temp_air.isna().sum()):
            notes.append(
                f"PVGIS: {unknown} hours have no temperature, so their power assumes "
                f"{pv.TYPICAL_AIR_DEGC:g} °C."
            )
        values["pv_power"] = pv.plant_power(light, temp_air.to_numpy(), site)
    return values
