"""The newest forecast of one quantity: how recent it is, and the figures that summarise it."""

from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.quantiles import ALL_NAMES
from pv_pipeline.core.targets import TARGET_TRAITS, traits_of
from pv_pipeline.forecasting.basis import is_degraded, read_basis
from pv_pipeline.forecasting.grid.reserve import reserve_of
from pv_pipeline.sites.settings import ProjectSettings
from pv_pipeline.sites.site import Product
from pv_pipeline.storage.owner_status import OVERDUE_AFTER

Freshness = Literal["current", "overdue", "expired", "replay"]

DEMAND = [name for name, traits in TARGET_TRAITS.items() if traits.net_load_sign > 0]
GENERATION = [name for name, traits in TARGET_TRAITS.items() if traits.net_load_sign < 0]
# A grid's reserve is for the first of these quantities that the grid has.
SHOWN_QUANTITIES = ("net_load", *DEMAND, "generation", *GENERATION)
_COVERAGE = ProjectSettings.model_fields["reserve_coverage"].default


def longest_wait(product: Product) -> timedelta:
    """The longest time from one issue of a product to the next."""
    minutes = [60 * at.hour + at.minute for at in product.times_of_day]
    if not minutes:
        return product.step
    return timedelta(minutes=int(np.diff(minutes, append=minutes[0] + 1440).max()))


class Period(NamedTuple):
    """The figures of part of a forecast. `kind` is `tomorrow` or `today` for that whole day of a
    live forecast, `day` for another whole day, and `span` for anything else. `energy` is in the
    target's unit times hours, and the reserves are in kW. The figures are None if any interval is
    missing."""

    kind: Literal["tomorrow", "today", "day", "span"]
    day: date
    start: pd.Timestamp
    end: pd.Timestamp
    rows: pd.DataFrame
    energy: float | None
    peak: pd.Series | None
    reserve_up: float | None
    reserve_down: float | None


@dataclass(frozen=True)
class Outlook:
    """One issued forecast, as seen at `now`. `rows` are indexed by the end of each interval, in
    local time."""

    product: str
    target: str
    rows: pd.DataFrame
    step: pd.Timedelta
    issue_time: pd.Timestamp
    basis: str
    replay: bool
    now: pd.Timestamp

    @property
    def degraded(self) -> bool:
        """Whether the forecast is worse than the site's sources normally allow."""
        return is_degraded(self.basis)

    @property
    def cloudless(self) -> bool:
        """Whether the forecast assumes a clear sky. It is then an upper limit, and its quantiles
        say nothing about the risk."""
        return read_basis(self.basis)[0] == "clear_sky"

    @cached_property
    def values(self) -> pd.DataFrame:
        """The mean and the quantiles, without the other columns, which are slow to handle."""
        names = [name for name in ("mean", *ALL_NAMES) if name in self.rows]
        return pd.DataFrame(self.rows[names].to_numpy(float), self.rows.index, names)

    @cached_property
    def had_weather(self) -> bool:
        """Whether a site's forecast was made with a weather forecast."""
        return bool(self.rows["weather_known_at"].notna().any())

    @cached_property
    def reserve_level(self) -> float:
        """How often a reserve should be enough, in per cent. The reserve up and the reserve down
        each take half of the risk."""
        return 50 + float(self.rows["reserve_coverage"].max()) / 2

    @cached_property
    def freshness(self) -> Freshness:
        """Whether the forecast is current, overdue, expired or a replay."""
        if self.replay:
            return "replay"
        if self.rows.index[-1] <= self.now:
            return "expired"
        return "overdue" if self.now > self.overdue_at else "current"

    @property
    def overdue_at(self) -> pd.Timestamp:
        """When a newer forecast should have been issued."""
        return self.issue_time + OVERDUE_AFTER

    @property
    def live(self) -> bool:
        """Whether the forecast is no replay, and some of its intervals have not ended."""
        return self.freshness in ("current", "overdue")

    @cached_property
    def days(self) -> list[Period]:
        """The local days that the forecast covers completely. An interval belongs to the day that
        contains its middle."""
        middles = self.rows.index - self.step / 2
        cut = {(middles[0] - self.step).date(), (middles[-1] + self.step).date()}
        dates = middles.date
        return [
            self._period(self.rows[dates == day], day)
            for day in dict.fromkeys(dates)
            if day not in cut
        ]

    @cached_property
    def headline(self) -> Period:
        """The period to show first: tomorrow if possible, else today, else the whole forecast. For
        a forecast of the past, days are counted from its issue time."""
        today = (self.now if self.live else self.issue_time).date()
        days = {period.day: period for period in self.days}
        return days.get(today + timedelta(days=1)) or days.get(today) or self._period(self.rows)

    def _period(self, rows: pd.DataFrame, day: date | None = None) -> Period:
        kind: Literal["tomorrow", "today", "day", "span"] = "day" if day else "span"
        if day and self.live and (ahead := (day - self.now.date()).days) in (0, 1):
            kind = "tomorrow" if ahead else "today"
        start, mean = rows.index[0] - self.step, rows["mean"].to_numpy()
        when = (kind, day or start.date(), start, rows.index[-1], rows)
        if np.isnan(mean).any():
            return Period(*when, None, None, None, None)
        up, down = (
            float(rows[name].max()) if name in rows and not self.cloudless else None
            for name in ("reserve_up", "reserve_down")
        )
        energy = float(mean.sum() * (self.step / pd.Timedelta(hours=1)))
        return Period(*when, energy, rows.iloc[mean.argmax()], up, down)


def outlook_of(
    rows: pd.DataFrame,
    target: str,
    replay: bool,
    zone: tzinfo,
    now: pd.Timestamp,
    coverage: float = _COVERAGE,
) -> Outlook:
    """An outlook from the rows of one issue time in `forecasts` or `net_load`. `coverage` is the
    project's `reserve_coverage`, from which a site's reserve is calculated as a grid's is."""
    rows = rows.sort_values("valid_time")
    if "reserve_up" not in rows:
        rows = rows.assign(reserve_coverage=coverage)
        if traits_of(target).net_load_sign:
            rows["reserve_up"] = reserve_of(rows, target, coverage)[0]
    first = rows.iloc[0]
    step = pd.Timedelta(minutes=int(first["lead_minutes"]))
    rows = rows.set_index(pd.DatetimeIndex(rows["valid_time"]).tz_convert(zone))
    rows = rows.reindex(pd.date_range(rows.index[0], rows.index[-1], freq=step))
    return Outlook(
        first["product"],
        target,
        rows,
        step,
        first["issue_time"].tz_convert(zone),
        first["basis"],
        replay,
        now.tz_convert(zone),
    )


def totals_of(rows: pd.DataFrame, zone: tzinfo, now: pd.Timestamp) -> list[Outlook]:
    """A grid's main total and then its terms, from one product and issue time of `net_load`."""
    if not rows["quantity"].isin(GENERATION).any():
        rows = rows[rows["quantity"] != "net_load"]
    return [
        outlook_of(some, quantity, bool(rows["replay"].any()), zone, now)
        for quantity in SHOWN_QUANTITIES
        if len(some := rows[rows["quantity"] == quantity])
    ]


def leading(outlooks: list[Outlook]) -> list[Outlook]:
    """For each target, the forecast of the product that best covers tomorrow."""
    kinds = ["tomorrow", "today", "day", "span"]
    ranked = sorted(outlooks, key=lambda o: (not o.live, kinds.index(o.headline.kind)))
    return [
        next(outlook for outlook in ranked if outlook.target == target)
        for target in dict.fromkeys(outlook.target for outlook in outlooks)
    ]


def true_until(outlooks: list[Outlook], now: pd.Timestamp) -> pd.Timestamp:
    """When a page written at `now` becomes out of date: at the next local midnight, or when a
    forecast ends."""
    live = [outlook for outlook in outlooks if outlook.live]
    midnights = [
        pd.Timestamp(local.date() + timedelta(days=1)).tz_localize(
            local.tz, ambiguous=True, nonexistent="shift_forward"
        )
        for local in [now, *(outlook.now for outlook in live)]
    ]
    return min(midnights + [outlook.rows.index[-1] for outlook in live])
