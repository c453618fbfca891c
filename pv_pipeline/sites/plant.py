"""The `pv`, `wind` and `load` sections of a site file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pv_pipeline.sites.fields import Moment, Strict


class Change(Strict):
    """A lasting change of a plant's capacity."""

    start: Moment = Field(alias="from", description="When the plant grew or shrank.")
    capacity_kw: float = Field(gt=0, description="The whole plant's capacity from then on.")


class Availability(Strict):
    """A period, past or planned, in which only part of a plant is in service."""

    start: Moment = Field(alias="from", description="When the period begins.")
    until: Moment = Field(description="When it ends.")
    kw: float = Field(ge=0, description="The capacity in service; 0 for a full outage.")


class Dated(Strict):
    """The keys that say how a plant's capacity varies over time."""

    changes: tuple[Change, ...] = Field(
        (), description="Changes of capacity. `capacity_kw` holds before the first."
    )
    availability: tuple[Availability, ...] = Field(
        (), description="Outages of all or part of the plant."
    )


class WindFarm(Dated):
    """A wind farm. The speeds give its power curve until one is learned from readings."""

    capacity_kw: float = Field(gt=0, description="The sum of the turbines' ratings.")
    hub_height: float = Field(80, ge=5, le=300, description="Metres above the ground.")
    cut_in: float = Field(3, ge=0, description="The wind speed at which power begins, m/s.")
    rated_speed: float = Field(12, description="The wind speed that gives full power, m/s.")
    cut_out: float = Field(25, le=60, description="The wind speed at which turbines stop, m/s.")
    losses: float = Field(10, ge=0, lt=100, description="Wake and electrical losses, %.")

    @model_validator(mode="after")
    def _speeds_rise(self) -> Self:
        if not self.cut_in < self.rated_speed < self.cut_out:
            raise ValueError("the speeds must rise in the order cut_in, rated_speed, cut_out.")
        return self


class Array(Strict):
    """A group of PV modules that all face the same way."""

    capacity_kw: float = Field(gt=0, description="DC rating at standard test conditions.")
    tilt: float | None = Field(None, ge=0, le=90, description="Degrees from the horizontal.")
    azimuth: float | None = Field(None, ge=0, le=360, description="Compass: 180 is south.")
    tracking: Literal["fixed", "single_axis", "dual_axis"] | None = Field(
        None, description="A single axis is level and runs north to south."
    )


class Plant(Dated, Array):
    """A PV plant: one array or several, and the inverter that they share."""

    arrays: tuple[Array, ...] = Field((), description="Parts that face different ways.")
    inverter_limit_kw: float | None = Field(None, gt=0, description="The most AC power.")
    gamma: float = Field(
        -0.004, ge=-0.02, le=0, description="Power change per °C, as a share: -0.004 is -0.4 %."
    )
    noct: float = Field(45, ge=20, le=80, description="Nominal operating cell temperature, °C.")
    losses: float = Field(0, ge=0, lt=100, description="Wiring, soiling and inverter losses, %.")

    @model_validator(mode="after")
    def _arrays_add_up(self) -> Self:
        total = sum(array.capacity_kw for array in self.arrays)
        if self.arrays and abs(total - self.capacity_kw) > 0.02 * self.capacity_kw:
            raise ValueError(
                f"the arrays add up to {total:g} kW but capacity_kw is {self.capacity_kw:g}. "
                "Make them agree."
            )
        return self

    @property
    def orientation_given(self) -> bool:
        """Whether the site file says fully which way the modules face."""
        return bool(
            self.arrays
            or self.tracking in ("single_axis", "dual_axis")
            or self.tilt == 0
            or (self.tilt is not None and self.azimuth is not None)
        )


class Load(Strict):
    """What is known of a site's load apart from its readings."""

    min_kw: float | None = Field(None, description="The lowest load that is possible.")
    max_kw: float | None = Field(None, gt=0, description="The highest load that is possible.")
    like: str | None = Field(
        None, min_length=1, description="Without a meter: the site whose load has the same shape."
    )
    daily_kwh: float | None = Field(None, gt=0, description="With `like`: a usual day's energy.")

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        lowest = float("-inf") if self.min_kw is None else self.min_kw
        highest = self.max_kw or float("inf")
        if lowest >= highest:
            raise ValueError("min_kw must be less than max_kw.")
        if (self.like is None) != (self.daily_kwh is None):
            raise ValueError("like and daily_kwh need each other. Give both, or neither.")
        if self.daily_kwh and not lowest <= self.daily_kwh / 24 <= highest:
            raise ValueError(
                f"daily_kwh means {self.daily_kwh / 24:g} kW on average, which is outside the "
                "range from min_kw to max_kw. Make them agree."
            )
        return self
