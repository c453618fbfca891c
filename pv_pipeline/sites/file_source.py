"""A `file` entry under `sources`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pv_pipeline.sites.fields import Duration, Strict, TimezoneName
from pv_pipeline.sites.variables import Variable

Label = Literal["start", "middle", "end", "instant"]


class Column(Strict):
    source: str = Field(alias="from", description='The header, or "*" for a row a day.')
    unit: str = Field(description="The unit in the file.")


class FileSource(Strict):
    kind: Literal["file"] = "file"
    path: str = Field(description="From the project folder. A glob may match many files.")
    label: Label = Field(description="Which moment of its interval a stamp marks.")
    timezone: TimezoneName | None = Field(None, description="The file's clock; else the site's.")
    columns: dict[Variable, Column] = Field(min_length=1, description="Variable → from, unit.")
    role: Literal["measurement", "weather_forecast"] = Field(
        "measurement", description="What the values are."
    )
    known_ahead: Duration | None = Field(
        None, description="How long before its stamp a forecast value was known."
    )
    issue_time_column: str | None = Field(
        None, description="The column that says when a forecast value became known."
    )
    hindsight: bool = Field(False, description="The forecast was really measured afterwards.")

    @model_validator(mode="after")
    def _says_when_forecasts_were_known(self) -> Self:
        given = (self.known_ahead is not None) + (self.issue_time_column is not None)
        if self.role == "weather_forecast" and given != 1:
            raise ValueError("a weather forecast needs one of known_ahead and issue_time_column.")
        if self.role != "weather_forecast" and (given or self.hindsight):
            raise ValueError(
                "known_ahead, issue_time_column and hindsight need role: weather_forecast."
            )
        return self
