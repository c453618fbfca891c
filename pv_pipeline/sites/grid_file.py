"""A grid file: the gensets and the battery that serve the net load of a grid's sites."""

from datetime import timedelta
from hashlib import sha256
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from pv_pipeline.core.glossary import is_grid_variable
from pv_pipeline.sites.fields import Duration, Moment, Strict, nearest
from pv_pipeline.sites.source_kinds import BaseSource, parse_source

# The other rows of `dispatch_plans`. Each is both a `unit` and a `kind`.
OTHER_UNITS = ("battery", "curtailed", "unserved")
LONGEST_MIN_UP = timedelta(days=2)
# These keep the solver's numbers in a range where it is exact.
_MOST_KW = 1e7
_MOST_LITRES = 1e6


class Outage(Strict):
    """A period in which some gensets of one name cannot run."""

    start: Moment = Field(alias="from", description="When the period begins.")
    until: Moment = Field(description="When it ends.")
    count: int = Field(1, ge=1, description="How many of the units are out.")

    @model_validator(mode="after")
    def _ends_later(self) -> Self:
        if (self.start.tzinfo is None) != (self.until.tzinfo is None):
            raise ValueError("only one of from and until has an offset. Write both the same way.")
        if self.until <= self.start:
            raise ValueError("until is not after from. Correct one of them.")
        return self


class Generator(Strict):
    """One genset, or several that are alike. The figures are those of one unit."""

    name: str = Field(min_length=1, max_length=80, description="Its name in the plan.")
    count: int = Field(1, ge=1, le=100, description="How many such units there are.")
    capacity_kw: float = Field(gt=0, le=_MOST_KW, description="The most power of one unit.")
    min_load: float = Field(
        0.3, ge=0, le=1, description="The least power of a running unit, as a share of capacity."
    )
    max_load: float = Field(
        1, gt=0, le=1, description="The most power that is planned, as a share of capacity."
    )
    litres_per_hour: float | None = Field(
        None, ge=0, le=_MOST_LITRES, description="Fuel that a running unit burns at any power."
    )
    litres_per_kwh: float | None = Field(
        None, gt=0, le=10, description="Further fuel for each kWh."
    )
    fuel_curve: dict[float, float] | None = Field(
        None, description="Share of capacity → litres an hour, in place of the two keys above."
    )
    litres_per_start: float = Field(
        0,
        ge=0,
        le=_MOST_LITRES,
        description="Fuel for each start. With 0, plans weigh a start as 3 minutes at full power.",
    )
    start_time: Duration = Field(
        timedelta(0), le=timedelta(hours=6), description="How long a start takes."
    )
    min_up: Duration = Field(
        timedelta(0), le=LONGEST_MIN_UP, description="The least time that a started unit runs."
    )
    min_down: Duration = Field(
        timedelta(0), le=LONGEST_MIN_UP, description="The least time that a stopped unit rests."
    )
    out_of_service: tuple[Outage, ...] = Field((), description="Periods in which units cannot run.")

    @model_validator(mode="after")
    def _fuel_is_given_once(self) -> Self:
        line = {"litres_per_hour": self.litres_per_hour, "litres_per_kwh": self.litres_per_kwh}
        if self.fuel_curve is None:
            for key, figure in line.items():
                if figure is None:
                    raise ValueError(f"{key} is required. Add it, or give a fuel_curve.")
            return self
        if any(figure is not None for figure in line.values()):
            raise ValueError("fuel_curve replaces litres_per_hour and litres_per_kwh. Remove them.")
        points = sorted(self.fuel_curve.items())
        if len(points) < 2 or points[0][0] < 0 or points[-1][0] > 1.2:
            raise ValueError(
                "fuel_curve needs two or more shares of capacity from 0 to 1. "
                "Write it like {0.5: 85, 0.75: 121, 1: 160}."
            )
        if points[0][1] < 0 or any(more <= less for (_, less), (_, more) in pairwise(points)):
            raise ValueError("fuel_curve must rise with the load. Give it in litres an hour.")
        return self

    @model_validator(mode="after")
    def _loads_fit(self) -> Self:
        if self.max_load < self.min_load:
            raise ValueError("max_load is below min_load. Correct one of them.")
        return self

    @model_validator(mode="after")
    def _outages_fit(self) -> Self:
        if any(outage.count > self.count for outage in self.out_of_service):
            raise ValueError(f"out_of_service has a count above the {self.count} units. Lower it.")
        return self


class Battery(Strict):
    """The grid's storage. Charges are shares of `energy_kwh`."""

    energy_kwh: float = Field(gt=0, le=100 * _MOST_KW, description="The most energy that it holds.")
    power_kw: float = Field(gt=0, le=_MOST_KW, description="The most power, in or out.")
    efficiency: float = Field(
        0.9, ge=0.1, le=1, description="The share of the energy put in that comes out again."
    )
    min_charge: float = Field(0, ge=0, lt=1, description="The least charge, as a share.")
    max_charge: float = Field(1, gt=0, le=1, description="The highest charge, as a share.")
    wear_per_kwh: float = Field(
        0, ge=0, le=10, description="The cost of wear, in litres for each kWh that it gives."
    )
    reserve_for: Duration | None = Field(
        None,
        description="It counts as reserve with the power that lasts this long. "
        "Without it, until the next chance to act, and at most an hour.",
    )
    charge: float | None = Field(
        None, ge=0, le=1, description="The charge, as a share, if none was measured or entered."
    )

    @model_validator(mode="after")
    def _limits_fit(self) -> Self:
        if self.max_charge <= self.min_charge:
            raise ValueError("max_charge is not above min_charge. Correct one of them.")
        return self


class FuelPrice(Strict):
    """What diesel costs, so that litres are also shown as money."""

    per_litre: float = Field(gt=0, le=1e7, description="The price of one litre.")
    currency: str = Field(min_length=1, max_length=12, description="Such as `USD`.")


class Controller(Strict):
    """How gensets are started and stopped today. Both keys are shares of the running capacity."""

    start_above: float = Field(gt=0, le=1, description="Another genset starts above this load.")
    stop_below: float = Field(
        gt=0, le=1, description="One stops if the others would be below this load."
    )

    @model_validator(mode="after")
    def _leaves_a_gap(self) -> Self:
        if self.stop_below > self.start_above:
            raise ValueError("stop_below is more than start_above. Correct one of them.")
        return self


def power_variable(name: str, number: int) -> str:
    """The variable that holds the power of one unit of a generator. Units count from 1."""
    return f"power.{name}.{number}"


def _column_for_each_unit(source: Any, counts: dict[str, int]) -> Any:
    """Turn a source's `power.NAME: {from: [A, B]}` into `power.NAME.1` and `power.NAME.2`."""
    if not isinstance(source, dict) or not isinstance(source.get("columns"), dict):
        return source
    columns = {}
    for variable, column in source["columns"].items():
        name = str(variable).removeprefix("power.")
        if name == variable or name not in counts or not isinstance(column, dict):
            columns[variable] = column
            continue
        headers = column.get("from")
        headers = headers if isinstance(headers, list) else [headers]
        if len(headers) != counts[name]:
            raise ValueError(
                f"sources: {variable} has {len(headers)} columns for {counts[name]} units. "
                "List one column for each unit under `from`."
            )
        for number, header in enumerate(headers, 1):
            columns[power_variable(name, number)] = column | {"from": header}
    return source | {"columns": columns}


class GridFile(Strict):
    """The keys of `grids/ID.yaml`, which docs/power-house.md describes."""

    name: str | None = Field(None, description="Shown in reports.")
    assumed: bool = Field(False, description="The figures are assumptions, and reports say so.")
    generators: tuple[Generator, ...] = Field(min_length=1, description="The gensets.")
    battery: Battery | None = Field(None, description="The battery.")
    min_running: int = Field(0, ge=0, description="The least number of gensets that must run.")
    cover_largest_unit: bool = Field(
        False, description="Hold the reserve even after the largest running genset is lost."
    )
    min_reserve_kw: float = Field(
        0, ge=0, le=_MOST_KW, description="A reserve that is always held."
    )
    sources: tuple[Annotated[SerializeAsAny[BaseSource], BeforeValidator(parse_source)], ...] = (
        Field((), fail_fast=True, description="Where the power house's readings come from.")
    )
    fuel_price: FuelPrice | None = Field(None, description="The price of diesel.")
    controller: Controller | None = Field(
        None, description="Today's practice, for the simulation. Without it, settings are tuned."
    )
    large_ramp_kw: float | None = Field(
        None, gt=0, description="The rise within an hour whose chance `net_load_days` gives."
    )
    replay_days: int = Field(
        28, ge=0, le=366, description="How many last days of the test period are simulated."
    )

    def digest(self) -> str:
        """A short text that changes when the file's meaning does."""
        return sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:16]

    @model_validator(mode="before")
    @classmethod
    def _number_the_columns(cls, data: Any) -> Any:
        keys = ("generators", "sources")
        if not isinstance(data, dict) or not all(isinstance(data.get(key), list) for key in keys):
            return data
        entries = [entry for entry in data["generators"] if isinstance(entry, dict)]
        counts = {str(entry.get("name")): entry.get("count", 1) for entry in entries}
        return data | {"sources": [_column_for_each_unit(each, counts) for each in data["sources"]]}

    @model_validator(mode="after")
    def _sources_fit(self) -> Self:
        units = {power_variable(g.name, n + 1) for g in self.generators for n in range(g.count)}
        for variable in (name for source in self.sources for name in source.gives_variables):
            if not is_grid_variable(variable):
                raise ValueError(
                    f"sources: '{variable}' belongs in a site file. A grid's variables are "
                    "power.NAME, battery_charge and fuel."
                )
            if variable.startswith("power.") and variable not in units:
                hint = nearest(variable, [f"power.{each.name}" for each in self.generators])
                raise ValueError(f"sources: '{variable}' is not one of the generators. {hint}")
            if variable == "battery_charge" and self.battery is None:
                raise ValueError("sources has battery_charge, but there is no battery. Add it.")
        return self

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        names = [generator.name for generator in self.generators]
        if len(names) > 50:
            raise ValueError("generators has over 50 entries. Join like units with count.")
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"generators has the name '{name}' twice. Rename one.")
            if name in OTHER_UNITS:
                raise ValueError(f"generators: the plan uses the name '{name}'. Choose another.")
        if self.min_running > sum(generator.count for generator in self.generators):
            raise ValueError("min_running is more than the number of gensets. Lower it.")
        return self
