"""Weather forecasts as they were known at a given moment."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.core.glossary import DIRECTIONS
from pv_pipeline.core.targets import traits_of
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import WeatherChannel

# Added to the clear sky before dividing by it, so that dawn's index stays finite.
_FLOOR_WM2 = 10.0
_KEY_BITS = 34


@dataclass(frozen=True)
class WeatherArchive:
    """Every run of one channel. Irradiance is held as a clear-sky index, so that it can be
    interpolated to a finer step without smearing sunrise."""

    keys: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    first_centre: int
    step: int
    source: str = ""

    def _lookup(self, slots: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row = np.searchsorted(self.keys, (slots << _KEY_BITS) + known, side="right") - 1
        found = (row >= 0) & (self.keys[row] >> _KEY_BITS == slots)
        return np.where(found, self.values[row], 0), np.where(found, self.weights[row], 0)

    def at(self, centres: np.ndarray, known: np.ndarray, step: int) -> np.ndarray:
        """The mean over `step` seconds around `centres`, from runs known by `known`; else NaN."""
        parts = max(1, round(step / self.step))
        total, weight = np.zeros(centres.shape), np.zeros(centres.shape)
        for part in range(parts):
            moment = centres + ((part + 0.5) / parts - 0.5) * step
            slots, share = np.divmod((moment - self.first_centre) / self.step, 1)
            for side, nearness in enumerate((1 - share, share)):
                value, light = self._lookup(slots.astype(np.int64) + side, known)
                total += value * light * nearness
                weight += light * nearness
        return np.where(weight > 0, total / np.where(weight > 0, weight, 1), np.nan)


def from_index(index: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """W/m² from an archive's clear-sky index."""
    return index * (clear + _FLOOR_WM2)


def build_weather_archive(
    channel: WeatherChannel, site: Site, rows: pd.DataFrame
) -> WeatherArchive:
    """Index a channel's `rows`, which have `time`, `known_at` and `value`, for quick look-up."""
    step = int(channel.step.total_seconds())
    centres = epoch_seconds(rows["time"]) - int(channel.sun_lag.total_seconds())
    slots = np.round((centres - centres.min()) / step).astype(np.int64)
    values, weights = rows["value"].to_numpy(float), np.ones(len(rows))
    if traits_of(channel.variable).has_clear_sky:
        moments, which = np.unique(centres, return_inverse=True)
        spread = np.array([-1, 0, 1]) * (step / 3 if channel.sun_lag else 0)
        clear = clear_value(channel.variable, utc_times(moments[:, None] + spread), site)
        weights = clear.reshape(-1, 3).mean(axis=1)[which] + _FLOOR_WM2
        values = np.clip(values / weights, 0, 3)
    keys = (slots << _KEY_BITS) + epoch_seconds(rows["known_at"])
    order = np.argsort(keys, kind="stable")
    return WeatherArchive(
        keys[order], values[order], weights[order], int(centres.min()), step, channel.source
    )


def weather_archives(
    channels: list[WeatherChannel], site: Site, first: pd.Timestamp, last: pd.Timestamp
) -> dict[str, list[WeatherArchive]]:
    """By variable, an archive of the times from `first` to `last` for each source that has any.

    A direction also gives `NAME_sin` and `NAME_cos`, because degrees cannot be interpolated.
    """
    archives: dict[str, list[WeatherArchive]] = {}
    for channel in channels:
        rows = channel.values[channel.values["time"].between(first, last)]
        if len(rows):
            archive = build_weather_archive(channel, site, rows)
            archives.setdefault(channel.variable, []).append(archive)
            for part in (np.sin, np.cos) if channel.variable in DIRECTIONS else ():
                component = replace(archive, values=part(np.radians(archive.values)))
                archives.setdefault(f"{channel.variable}_{part.__name__}", []).append(component)
    return archives
