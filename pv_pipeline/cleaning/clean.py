"""From a site's channels to flagged, corrected and filled observations."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.filling import estimates
from pv_pipeline.cleaning.flags import CODES, FLAGS, REJECTED
from pv_pipeline.cleaning.logger_faults import without_future, without_strays
from pv_pipeline.cleaning.screening import screen
from pv_pipeline.cleaning.track import LOOKAHEAD, LOOKBACK, NEVER, Track, span, track_of
from pv_pipeline.core.times import utc_times
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel

__all__ = ["LOOKAHEAD", "LOOKBACK", "clean"]

_CHUNK_ROWS = 600_000
_COMPONENTS = ("ghi", "dni", "dhi")
_FLAG = pd.CategoricalDtype(list(FLAGS))
_COLUMNS = {
    "raw_value": "float64",
    "value": "float64",
    "flag": "int8",
    "measured": "bool",
    "known_value": "float64",
    "untrusted_from": "datetime64[us]",
}


def clean(
    site: Site, channels: list[Channel], neighbours: Sequence[tuple[Site, Channel]] = ()
) -> dict[str, pd.DataFrame]:
    """Clean a site's channels. Each variable gets a frame with a row for every step.

    `raw_value` is the reading as it was read. `value` is the best estimate in hindsight, `flag`
    says why it differs, and `measured` says whether it may be scored. `known_value` is what could
    be accepted or estimated at the timestamp itself. `untrusted_from` is when it became known that
    the reading must be left out of training. Only these last two do not depend on later readings.
    `neighbours` are used only to fill gaps. Readings that are dated in the future, or years before
    the others, get no rows.
    """
    channels = [without_strays(without_future(c, datetime.now(UTC))[0])[0] for c in channels]
    return {
        channel.variable: _clean_channel(site, channel, channels, neighbours)
        for channel in channels
    }


def _clean_channel(
    site: Site,
    channel: Channel,
    channels: list[Channel],
    neighbours: Sequence[tuple[Site, Channel]],
) -> pd.DataFrame:
    step = round(channel.step.total_seconds())
    first, last = span(channel) or (0, -1)
    seconds = np.arange(first, last + 1, step)
    columns = {name: np.empty(len(seconds), dtype) for name, dtype in _COLUMNS.items()}
    back, ahead = (int(margin.total_seconds()) // step for margin in (LOOKBACK, LOOKAHEAD))
    # Overlapping chunks bound the memory and change no result.
    rows = max(_CHUNK_ROWS, back)
    for start in range(0, len(seconds), rows):
        low, high = max(start - back, 0), min(start + rows + ahead, len(seconds))
        track = track_of(site, channel, seconds[low], seconds[high - 1])
        cleaned = _clean_track(track, channel, channels, neighbours)
        for name, values in cleaned.items():
            columns[name][start : start + rows] = values[start - low :][:rows]
    typed = {
        "flag": pd.Categorical.from_codes(columns["flag"], dtype=_FLAG),
        "untrusted_from": pd.DatetimeIndex(columns["untrusted_from"], tz="UTC").array,
    }
    return pd.DataFrame(columns | typed, index=utc_times(seconds).rename("time"), copy=False)


def _companions(track: Track, channel: Channel, channels: list[Channel]) -> list[Track]:
    """The other irradiance components that were measured over the same intervals."""
    others = [
        track_of(track.site, other, track.seconds[0], track.seconds[-1])
        for other in channels
        if other is not channel
        and {channel.variable, other.variable} <= set(_COMPONENTS)
        and (other.step, other.sun_lag, other.modelled) == (channel.step, channel.sun_lag, False)
    ]
    return [other for other in others if np.array_equal(other.seconds, track.seconds)]


def _clean_track(
    track: Track,
    channel: Channel,
    channels: list[Channel],
    neighbours: Sequence[tuple[Site, Channel]],
) -> dict[str, np.ndarray]:
    verdicts = screen(track, _companions(track, channel, channels), channels)
    value, code = verdicts.value.copy(), verdicts.code
    measured = ~np.isnan(value)
    if not measured.all():
        for method, estimate in estimates(track, verdicts.value, neighbours):
            filled = np.isnan(value) & ~np.isnan(estimate)
            value[filled] = estimate[filled]
            for reason in REJECTED:
                code[filled & (code == CODES[reason])] = CODES[f"{reason}+{method}"]
    untrusted = verdicts.untrusted != NEVER
    untrusted_from = np.full(len(track), "NaT", "datetime64[s]")
    untrusted_from[untrusted] = track.seconds[verdicts.untrusted[untrusted]].astype("datetime64[s]")
    return {
        "raw_value": track.raw,
        "value": value,
        "flag": code,
        "measured": measured & ~verdicts.unscored,
        "known_value": verdicts.known,
        "untrusted_from": untrusted_from,
    }
