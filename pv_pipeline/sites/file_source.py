"""A `file` entry under `sources`."""

from collections.abc import Container
from datetime import datetime, timedelta
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from pv_pipeline.core.errors import FileError
from pv_pipeline.core.glossary import GLOSSARY, is_grid_variable
from pv_pipeline.sites.fields import Duration, Strict, TimezoneName, nearest
from pv_pipeline.sites.source_kinds import BaseSource, file_states
from pv_pipeline.sites.units import AS_WRITTEN, unit_for

Label = Literal["start", "middle", "end", "instant"]


def _one_or_several(given: Any) -> Any:
    """One name stays plain text, also when it is written as a list."""
    names = given if isinstance(given, list | tuple) else [given]
    if not names or not all(type(name) in (str, int, float) for name in names):
        raise ValueError('expected a text in quotes, or a list like ["A", "B"].')
    distinct = tuple(dict.fromkeys(map(str, names)))
    return distinct[0] if len(distinct) == 1 else distinct


OneOrSeveral = Annotated[str | tuple[str, ...], BeforeValidator(_one_or_several)]


def listed(names: str | tuple[str, ...]) -> tuple[str, ...]:
    """Return the value of `from`, or of an entry of `where`, as a tuple."""
    return (names,) if isinstance(names, str) else names


def _known_variable(name: str) -> str:
    if name not in GLOSSARY and not is_grid_variable(name):
        raise ValueError(f"'{name}' is not valid. {nearest(name, list(GLOSSARY))}")
    if ":" in name:
        raise ValueError(f"'{name}' has a colon. Rename the genset.")
    return name


class Column(Strict):
    """Where a variable is in a file, and which unit it has there."""

    source: OneOrSeveral = Field(
        alias="from",
        description='The header, "#3" for the third column, or "*" for a row a day. A list, or a '
        'pattern like "Inverter * (kW)", adds up columns.',
    )
    unit: str = Field(description="The unit in the file.")


class FileFormat(Strict):
    """Settings that the reader detects by itself. They are needed only for an ambiguous file."""

    encoding: str | None = Field(None, description="The text's encoding, like cp850.")
    separator: str | None = Field(None, description="One character, or tab, or space.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    sheet: str | None = Field(None, description="The one sheet, or file in a zip, to read.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in a date like 01/02/03."
    )
    time_columns: tuple[str, ...] = Field(
        (),
        max_length=6,
        description="The timestamp; or date and time; or year, month, day, hour, minute, second.",
    )
    issue_time_column: str | None = Field(
        None, description="The column that says when a forecast value became known."
    )
    ignore_offsets: bool = Field(
        False, description="The timestamps are in the file's timezone, whatever offset they carry."
    )
    step: Duration | None = Field(
        None, description="The interval to store. Shorter intervals are averaged to it."
    )
    missing: tuple[str, ...] = Field((), description="More marks for no reading, like 9999.")
    where: dict[str, OneOrSeveral] = Field(
        {}, description="Column → a value, or a list of them: read only the rows that match."
    )
    sum_over: str | None = Field(
        None, description="A column that names parts, such as inverters, whose rows are added up."
    )

    @field_validator("time_columns", "missing", mode="before")
    @classmethod
    def _one_is_a_list_of_one(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int | float) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"'{name}' is not an encoding. Try utf-8, cp1252 or cp850.") from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, word: str | None) -> str | None:
        if word is None:
            return None
        mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(word, word)
        if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
            raise ValueError(f"{word!r} cannot separate cells. Give one mark, or tab, or space.")
        return mark

    @field_validator("step")
    @classmethod
    def _step_divides_a_day(cls, step: timedelta | None) -> timedelta | None:
        if step is not None and (not step or timedelta(days=1) % step):
            raise ValueError("step must divide a day, like 30s, 15min or 1h.")
        return step


class FileSource(FileFormat, BaseSource):
    """Readings or weather forecasts from files in the project folder."""

    kind: Literal["file"] = "file"
    path: str = Field(description="From the project folder. A glob may match many files.")
    label: Label = Field(description="Which moment of its interval a timestamp marks.")
    timezone: TimezoneName | None = Field(
        None, description="The file's time zone; else the site's."
    )
    columns: dict[Annotated[str, AfterValidator(_known_variable)], Column] = Field(
        {}, description="Variable → from, unit."
    )
    # Left out of dumps unless it is set, so that the digests of other sources stay as they were.
    blank_is_zero: bool = Field(
        False,
        exclude_if=lambda given: not given,
        description="An empty cell of power or energy is zero, for exports that leave out zeros.",
    )
    role: Literal["measurement", "weather_forecast"] = Field(
        "measurement", description="What the values are."
    )
    known_ahead: Duration | None = Field(
        None, description="How long before its interval's end a forecast was known."
    )
    hindsight: bool = Field(False, description="The forecast was really measured afterwards.")
    delay: Duration | None = Field(
        None,
        le=timedelta(days=92),
        description="How long after their timestamp the readings become known. Else it is learned.",
    )
    extra_columns: tuple[str, ...] = Field(
        (), description="Numeric columns outside the glossary, which are offered to the models."
    )
    modelled: bool = Field(False, description="The values come from a model, not from a meter.")
    # Left out of dumps, and so of every digest, because a new wording must not cause training.
    credit: str | None = Field(
        None, exclude=True, repr=False, description="Whose data it is, for the report's footer."
    )

    @property
    def all_columns(self) -> dict[str, Column]:
        """Every column that is read, by variable. An extra column's variable is its own name."""
        extra = {
            name: Column.model_validate({"from": name, "unit": ""}) for name in self.extra_columns
        }
        return self.columns | extra

    def only(self, variables: Container[str]) -> Self:
        """Return a copy that reads no other variables than these."""
        columns = {name: column for name, column in self.columns.items() if name in variables}
        extra = tuple(name for name in self.extra_columns if name in variables)
        return self.model_copy(update={"columns": columns, "extra_columns": extra})

    @property
    def gives_instants(self) -> dict[str, bool]:
        """By variable, whether its values are instants. Energy always covers an interval."""
        return {
            variable: self.label == "instant" and not unit_for(variable, column.unit).is_total
            for variable, column in self.all_columns.items()
        }

    def news(self, root: Path, now: datetime) -> object:
        """Return the size and the modification time of each file that `path` matches."""
        matching_files = resolve_name("pv_pipeline.sources.files.finding:matching_files")
        try:
            return file_states(matching_files(self, root))
        except FileError:
            return []

    @field_validator("columns")
    @classmethod
    def _units_fit(cls, columns: dict[str, Column]) -> dict[str, Column]:
        for variable, column in columns.items():
            if unit_for(variable, column.unit) is AS_WRITTEN:
                raise ValueError(f"{variable} has an empty unit. Give one.")
        return columns

    @field_validator("extra_columns", mode="before")
    @classmethod
    def _one_name_is_a_list_of_one(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("extra_columns")
    @classmethod
    def _names_are_free(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name in GLOSSARY:
                raise ValueError(f"'{name}' is a variable of the glossary. List it under columns.")
            if ":" in name or name.strip() in ("", "*"):
                raise ValueError(
                    f"'{name}' cannot name an extra column. Write its header without any colon, "
                    'or its position, like "#3".'
                )
        return tuple(dict.fromkeys(names))

    @model_validator(mode="after")
    def _reads_something(self) -> Self:
        columns = self.all_columns.values()
        if not columns:
            raise ValueError("columns is required, like {load: {from: Demand, unit: kW}}.")
        if len(columns) > 1 and any(column.source == "*" for column in columns):
            raise ValueError('from: "*" takes the whole row, so give each variable its own source.')
        return self

    @model_validator(mode="after")
    def _says_when_forecasts_were_known(self) -> Self:
        given = (self.known_ahead is not None) + (self.issue_time_column is not None)
        if self.role == "weather_forecast" and given != 1:
            raise ValueError("a weather forecast needs one of known_ahead and issue_time_column.")
        if self.role != "weather_forecast" and (given or self.hindsight):
            raise ValueError(
                "known_ahead, issue_time_column and hindsight need role: weather_forecast."
            )
        if self.role == "weather_forecast" and self.delay is not None:
            raise ValueError("delay is for readings. For a weather forecast, use known_ahead.")
        if self.role == "weather_forecast" and self.modelled:
            raise ValueError("modelled is for readings. Remove it from a weather forecast.")
        kinds = {unit_for(variable, column.unit).kind for variable, column in self.columns.items()}
        if self.issue_time_column and "counter" in kinds:
            raise ValueError("forecasts with an issue_time_column cannot be counters.")
        if self.issue_time_column and self.sum_over:
            raise ValueError("forecasts with an issue_time_column cannot use sum_over.")
        return self
