"""The feature spec: how one target of one product is presented to the models."""

from math import inf

from pydantic import BaseModel, ConfigDict, Field

from pv_pipeline.core.targets import Traits, traits_of
from pv_pipeline.sites.plant import Plant
from pv_pipeline.sites.site import Product

# With fewer days of readings than this, a model has not seen every season.
SHORT_HISTORY_DAYS = 360


class FeatureSpec(BaseModel):
    """A target's timing, scale and inputs. It is fitted once and saved with the models."""

    # The aliases are the names in saved files.
    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)

    target: str
    product: Product
    # Timestamps fall `phase` seconds after each whole step. A value is centred `sun_lag` seconds
    # before its timestamp.
    phase: int
    sun_lag: int
    instant: bool
    # Whether a meter supplies the target, so that new readings can be expected.
    metered: bool
    # The site's plant, with its orientation learned if the site file gives none.
    plant: Plant | None
    # The scale uses these when there are no recent readings: the long-term ratio of clear-day
    # readings to physical values from sunrise to sunset, and the mean size of the readings.
    profile: tuple[float, ...] | None = None
    level: float = 1.0
    ceiling: float | None = None
    # A flattened table of CLIMATOLOGY_SHAPE, or None if the site has no history of any kind.
    climatology: tuple[float, ...] | None = Field(default=None, alias="climate")
    inputs: tuple[str, ...] = ()
    weather: tuple[str, ...] = ()
    lags: int = 6
    # The neighbour that a site with few readings borrows a model from, or `load.like`.
    donor: str | None = Field(default=None, alias="lender")
    # The target's readings become known this many seconds after their timestamp. A delay that was
    # learned from their arrivals also applies to other readings whose source gives no `delay`.
    delay: int = 0
    delay_learned: bool = False
    # Whether the target is the load of a feeder that exports.
    exports: bool = False
    # Whether the readings cover a whole year, so that the season is a feature.
    seasonal: bool = False
    # The weather sources that are averaged and also offered one by one. Without them, the first
    # source that has a value gives it.
    weather_sources: tuple[str, ...] = ()
    # The neighbours whose weather forecasts are inputs.
    weather_neighbours: tuple[str, ...] = ()
    # A wind farm's learned power curve, as a flattened table of `power_curve.CURVE_SHAPE`.
    power_curve: tuple[float, ...] | None = None
    # Changes of the plant that its site file does not declare: from when (seconds since 1970), and
    # by which factor.
    level_changes: tuple[tuple[int, float], ...] = ()
    # The site file's `load.min_kw`.
    lowest: float | None = None
    # The forecast speed at the hubs, in m/s, up to which the readings show what a wind farm does.
    strongest_wind: float | None = None
    # The days of readings before the test period, if they are fewer than SHORT_HISTORY_DAYS.
    short_history: int | None = None

    @property
    def traits(self) -> Traits:
        """The target's record in `core.targets`."""
        return traits_of(self.target)

    @property
    def floor(self) -> float:
        """The least value that a forecast may have. It may be minus infinity."""
        if self.lowest is not None:
            return self.lowest
        return -inf if self.exports else self.traits.floor

    @property
    def solar(self) -> bool:
        """Whether the target is PV power or irradiance. New code reads `traits` instead."""
        return self.traits.has_clear_sky

    @property
    def has_physical_weather(self) -> bool:
        """Whether `weather` includes a variable from which physics gives the target."""
        return not set(self.traits.physical_weather).isdisjoint(self.weather)

    @property
    def suits_physics(self) -> bool:
        """Whether the target has a physical model whose weather is not known to be absent."""
        return self.has_physical_weather if self.weather else bool(self.traits.physical_weather)

    @property
    def step(self) -> int:
        """The product's step in seconds."""
        return int(self.product.step.total_seconds())
