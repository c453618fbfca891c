"""A site file: one island, plant, station or feeder."""

import re
from datetime import datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, field_validator, model_validator

from pv_pipeline.core.glossary import Target, Variable, is_grid_variable
from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.fields import Day, Duration, Moment, Strict, TimezoneName, parse_timezone
from pv_pipeline.sites.plant import Load, Plant, WindFarm
from pv_pipeline.sites.source_kinds import BaseSource, parse_source

MAX_HORIZON = timedelta(days=14)
MAX_LEADS = 1440

Source = Annotated[SerializeAsAny[BaseSource], BeforeValidator(parse_source)]


def _time_of_day(text: Any) -> Any:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(text))
    if not match:
        raise ValueError(f"'{text}' is not a time of day. Write it like \"06:00\".")
    return time(int(match[1]), int(match[2]))


def _times_of_day(given: Any) -> Any:
    """One time stays a plain time, also when it is written as a list."""
    if not isinstance(given, list | tuple):
        return _time_of_day(given)
    if not (times := sorted(set(map(_time_of_day, given)))):
        raise ValueError('the list is empty. Write times like ["06:00", "18:00"].')
    return times[0] if len(times) == 1 else tuple(times)


def is_weather(source: Source) -> bool:
    """Return whether a source gives weather forecasts, and not readings."""
    return source.gives_weather


class Product(Strict):
    """One kind of forecast of a site: its targets, step, horizon and issue time."""

    targets: tuple[Target, ...] = Field(min_length=1, description="The variables to forecast.")
    step: Duration = Field(description="Length of each forecast interval.")
    horizon: Duration = Field(description="How far ahead the last interval ends.")
    issue_at: Annotated[time | tuple[time, ...], BeforeValidator(_times_of_day)] | None = Field(
        None,
        description="A time of day in the site's time zone, or a list of them. "
        "Without it, issued at every step.",
    )

    @model_validator(mode="after")
    def _steps_fit(self) -> Self:
        minute = timedelta(minutes=1)
        if self.step < minute or self.step % minute or timedelta(days=1) % self.step:
            raise ValueError("step must be whole minutes that divide a day, like 15min or 1h.")
        if self.horizon < self.step or self.horizon % self.step:
            raise ValueError("horizon must be a whole number of steps.")
        if self.horizon > MAX_HORIZON or self.leads > MAX_LEADS:
            raise ValueError(
                f"horizon may be at most {MAX_HORIZON.days} days and {MAX_LEADS} steps."
            )
        if len(set(self.targets)) < len(self.targets):
            raise ValueError("targets names a variable twice.")
        if len({(at.hour * 60 + at.minute) * minute % self.step for at in self.times_of_day}) > 1:
            raise ValueError("the times in issue_at must be a whole number of steps apart.")
        return self

    @property
    def times_of_day(self) -> tuple[time, ...]:
        """The times in `issue_at`, in order. Empty for a product that is issued at every step."""
        return (self.issue_at,) if isinstance(self.issue_at, time) else self.issue_at or ()

    @property
    def leads(self) -> int:
        """The number of intervals in one forecast."""
        return self.horizon // self.step


class Split(Strict):
    """The times that divide a site's history into training, validation and test periods."""

    validation_from: Moment | None = Field(None, description="Where training data ends.")
    test_from: Moment | None = Field(None, description="Where validation data ends.")
    test_until: Moment | None = Field(None, description="Where test data ends.")


_EXCLUDED_BY_DEFAULT: tuple[Variable, ...] = ("pv_power",)


class Exclusion(Strict):
    """A period whose readings are left out of training."""

    start: Moment = Field(alias="from", description="When the period began.")
    until: Moment = Field(description="When it ended.")
    reason: Literal["outage", "curtailment", "load_shedding"] = Field(
        "outage", description="Stored as the flag."
    )
    variables: tuple[Variable, ...] = Field(
        _EXCLUDED_BY_DEFAULT,
        description="What it affected. For load shedding, the default is `load`.",
    )

    def affects(self, variable: str) -> bool:
        """Whether the period applies to the readings of a variable."""
        if self.reason == "load_shedding" and self.variables == _EXCLUDED_BY_DEFAULT:
            return traits_of(variable).faults == "demand"
        return variable in self.variables


class Site(Strict):
    """A place to forecast: its location, its plant, its sources and its forecast products.

    The fields are the keys of a site file, which docs/site-files.md describes.
    """

    id: str = Field("site", description="The file's stem.")
    name: str | None = Field(None, description="Shown in reports.")
    latitude: float = Field(ge=-90, le=90, description="Degrees; south is negative.")
    longitude: float = Field(ge=-180, le=180, description="Degrees; west is negative.")
    altitude: float | None = Field(None, ge=-500, le=9000, description="Metres; else from a map.")
    timezone: TimezoneName = Field(description="The time zone that people at the site use.")
    country: str | None = Field(None, description="ISO code, for public holidays.")
    subdivision: str | None = Field(None, description="ISO code, for regional holidays.")
    holidays: tuple[Day, ...] = Field((), description="Local holidays to add.")
    grid: str | None = Field(None, description="Sites that share it add up to one net load.")
    neighbours: tuple[str, ...] | None = Field(
        None, description="Sites to use as inputs. Without it, chosen from the grid."
    )
    pv: Plant | None = Field(None, description="The PV plant.")
    wind: WindFarm | None = Field(None, description="The wind farm.")
    load: Load | None = Field(None, description="The load's range, or a site that it is like.")
    exports: bool = Field(False, description="Whether `load` may be negative.")
    sources: tuple[Source, ...] = Field(
        (), fail_fast=True, description="Where the data comes from."
    )
    exclude: tuple[Exclusion, ...] = Field((), description="Periods that are left out of training.")
    forecasts: dict[str, Product] = Field({}, description="Product name → what to forecast.")
    models: dict[str, dict[str, Any]] | None = Field(
        None, min_length=1, description="Which to train, with settings."
    )
    split: Split = Field(Split(), description="Training, validation and test periods.")
    refit_every: Duration | None = Field(
        None, ge=timedelta(days=1), description="Refit this often in backtests. Else never."
    )
    replay_at: Moment | None = Field(
        None, description="For old data: every forecast replays this time, and none is scheduled."
    )

    @field_validator("neighbours", mode="before")
    @classmethod
    def _none_means_no_neighbours(cls, value: Any) -> Any:
        return {"none": (), "auto": None}.get(value, value) if isinstance(value, str) else value

    @field_validator("sources")
    @classmethod
    def _no_variable_of_a_grid(cls, sources: tuple[Source, ...]) -> tuple[Source, ...]:
        for name in (name for source in sources for name in getattr(source, "columns", ())):
            if is_grid_variable(name):
                raise ValueError(f"'{name}' is a variable of a grid. List it in grids/ID.yaml.")
        return sources

    @field_validator("models", mode="before")
    @classmethod
    def _models_as_mapping(cls, value: Any) -> Any:
        """Accept a list of names and one-key mappings as well as a mapping."""
        if isinstance(value, list):
            entries = [item if isinstance(item, dict) else {str(item): {}} for item in value]
            value = {name: settings for entry in entries for name, settings in entry.items()}
        if isinstance(value, dict):
            return {name: settings or {} for name, settings in value.items()}
        return value

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        for name, target in site_tasks(self):
            if (key := traits_of(target).plant) and getattr(self, key) is None:
                raise ValueError(
                    f"forecasts.{name} has {target}, so add {key}: {{capacity_kw: ...}}."
                )
        marks = [self.moment(mark) for _, mark in self.split if mark is not None]
        if any(later <= earlier for earlier, later in pairwise(marks)):
            raise ValueError("split must be in the order validation_from, test_from, test_until.")
        if any(self.moment(gap.until) <= self.moment(gap.start) for gap in self.exclude):
            raise ValueError("exclude has a period whose until is not after its from.")
        for key, plant in (("pv", self.pv), ("wind", self.wind)):
            if plant:
                self._check_dates(key, plant)
        if self.load and self.load.like == self.id:
            raise ValueError("load.like names this site itself. Name a site that has a meter.")
        if self.load and (self.load.min_kw or 0) < 0 and not self.exports:
            raise ValueError("load.min_kw is negative, so add exports: true.")
        if self.subdivision and not self.country:
            raise ValueError("subdivision needs country.")
        return self

    def _check_dates(self, key: str, plant: Plant | WindFarm) -> None:
        starts = [self.moment(change.start) for change in plant.changes]
        if len(set(starts)) < len(starts):
            raise ValueError(f"{key}.changes has two entries with the same from. Keep one.")
        largest = max(each.capacity_kw for each in (plant, *plant.changes))
        for period in plant.availability:
            place = f"{key}.availability from {period.start:%Y-%m-%d %H:%M}"
            if self.moment(period.until) <= self.moment(period.start):
                raise ValueError(f"{place} has an until that is not after its from.")
            if period.kw > largest:
                raise ValueError(f"{place} has more kw than the plant's {largest:g}. Lower it.")

    def delay_of(self, variable: str) -> timedelta | None:
        """The longest `delay` among the sources of a variable's readings, or None if none is set.

        Sources without the key do not count, because they often hold only old history.
        """
        delays = (
            getattr(source, "delay", None)
            for source in self.sources
            if variable in source.gives_variables
        )
        return max((delay for delay in delays if delay is not None), default=None)

    @property
    def longest_delay(self) -> timedelta:
        """The longest `delay` of any source, or zero."""
        delays = (getattr(source, "delay", None) for source in self.sources)
        return max(filter(None, delays), default=timedelta())

    @property
    def zone(self) -> tzinfo:
        """The site's time zone."""
        return parse_timezone(self.timezone)

    @property
    def title(self) -> str:
        """The site's name for people, or its id if it has no name."""
        return self.name or self.id

    @property
    def fetches_weather(self) -> bool:
        """Whether any of its weather forecasts come from a service."""
        return any(source.service and source.gives_weather for source in self.sources)

    def chosen(self, *keys: str, without: tuple[str, ...] = ()) -> dict[str, Any]:
        """Return the keys that differ from their defaults, as JSON values.

        If `keys` are given, only those are returned. `without` also applies inside the plants.
        Digests are made from the result, so a key that a later release adds changes none of them.
        """
        values = self.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        for source, written in zip(self.sources, values.get("sources", ()), strict=True):
            written["kind"] = source.kind
        for plant in values.keys() & {"pv", "wind"}:
            values[plant] = {k: v for k, v in values[plant].items() if k not in without}
        return {k: v for k, v in values.items() if k not in without and (k in keys or not keys)}

    def moment(self, written: datetime) -> datetime:
        """Return a time from the site file. One without an offset is in the site's time zone."""
        return written if written.tzinfo else written.replace(tzinfo=self.zone)


def task_key(product: str, target: str) -> str:
    """Return the name of one target of one product, such as `day_ahead/load`."""
    return f"{product}/{target}"


def site_tasks(site: Site) -> list[tuple[str, str]]:
    """Return each pair of a product's name and one of its targets."""
    return [
        (name, target) for name, product in site.forecasts.items() for target in product.targets
    ]
