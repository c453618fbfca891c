"""The `pvgis` and `open_meteo` entries under `sources`."""

from typing import Literal

from pydantic import Field

from pv_pipeline.sites.fields import Strict


class PvgisSource(Strict):
    kind: Literal["pvgis"] = "pvgis"
    start_year: int | None = Field(None, description="First year to use.")
    end_year: int | None = Field(None, description="Last year to use.")
    path: str | None = Field(None, description="A saved download, used in place of the service.")


class OpenMeteoSource(Strict):
    kind: Literal["open_meteo"] = "open_meteo"
