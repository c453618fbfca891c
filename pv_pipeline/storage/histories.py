"""Convert between the rows of the tables and channels, records and histories."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.core.frames import repeated
from pv_pipeline.features.history import History, Record
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel, WeatherChannel
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import monthly_parts, parts_since, read_arrow

_TIMING = ["step_seconds", "sun_lag_seconds"]
_RECORD = ["value", "measured", "known_value", "untrusted_from"]


def long_rows(frame: pd.DataFrame, channel: Channel | WeatherChannel) -> pd.DataFrame:
    """`frame` with the columns that say which channel its rows belong to."""
    rows = frame.assign(
        variable=repeated(channel.variable, len(frame)),
        step_seconds=int(channel.step.total_seconds()),
        sun_lag_seconds=int(channel.sun_lag.total_seconds()),
    )
    if isinstance(channel, Channel):
        return rows.assign(modelled=channel.modelled)
    return rows.assign(hindsight=channel.hindsight)


def _read(
    project: Project,
    table: str,
    site: str,
    columns: list[str],
    since: pd.Timestamp | None,
    filters: Sequence[Any] = (),
) -> pa.Table:
    parts = parts_since(project, table, site, since)
    if since is not None:
        filters = [*filters, ("time", ">=", since)]
    columns = ["time", "variable", *_TIMING, *columns]
    return read_arrow(project, table, site, parts, columns, list(filters))


def _groups(rows: pa.Table, *names: str) -> Iterator[pa.Table]:
    """Yield the rows that have each value of some columns, in the order of those values."""
    for value in sorted(pc.unique(rows[names[0]]).to_pylist()):
        some = rows.filter(pc.equal(rows[names[0]], value))
        yield from _groups(some, *names[1:]) if names[1:] else [some]


def _last(rows: pa.Table, name: str) -> Any:
    return rows[name][-1].as_py()


def _timing(rows: pa.Table) -> tuple[pd.Timedelta, pd.Timedelta]:
    step, lag = (pd.Timedelta(seconds=_last(rows, name)) for name in _TIMING)
    return step, lag


def _column(rows: pa.Table, name: str) -> Any:
    values = np.array(rows[name])
    return pd.DatetimeIndex(values, tz="UTC", name=name) if values.dtype.kind == "M" else values


def _by_time(rows: pa.Table, columns: list[str]) -> pd.DataFrame:
    values = {name: _column(rows, name) for name in columns}
    frame = pd.DataFrame(values, _column(rows, "time"), copy=False)
    return frame if frame.index.is_monotonic_increasing else frame.sort_index()


def _channels(rows: pa.Table) -> list[Channel]:
    return [
        Channel(
            _last(some, "variable"),
            _by_time(some, ["value"])["value"],
            *_timing(some),
            _last(some, "modelled"),
        )
        for some in _groups(rows, "variable", "modelled")
    ]


def load_channels(project: Project, site: str, since: pd.Timestamp | None = None) -> list[Channel]:
    """A site's readings: at most one measured and one modelled channel for each variable."""
    return _channels(_read(project, "readings", site, ["value", "modelled"], since))


def load_modelled(project: Project, site: str) -> list[Channel]:
    """A site's readings from PVGIS."""
    parts = monthly_parts(project, "readings", site, "modelled")
    return _channels(read_arrow(project, "readings", site, parts))


def channels_of(rows: pd.DataFrame) -> list[Channel]:
    """The channels in some rows of `readings`."""
    if rows.empty:
        return []
    return _channels(pa.Table.from_pandas(rows.astype({"variable": str}), preserve_index=False))


def load_records(
    project: Project,
    site: str,
    since: pd.Timestamp | None = None,
    variables: Iterable[str] | None = None,
) -> dict[str, Record]:
    """A site's cleaned observations by variable, from `since` on."""
    # The empty name gives the list a type when there are no variables.
    filters = [] if variables is None else [("variable", "in", ["", *variables])]
    rows = _read(project, "observations", site, [*_RECORD, "modelled"], since, filters)
    return {
        _last(some, "variable"): Record(
            _by_time(some, _RECORD), *_timing(some), _last(some, "modelled")
        )
        for some in _groups(rows, "variable")
    }


def load_weather(project: Project, site: str, since: pd.Timestamp | None) -> list[WeatherChannel]:
    """A site's weather forecasts by priority: its files, the last first, and then Open-Meteo."""
    columns = ["known_at", "value", "hindsight", "source"]
    rows = _read(project, "weather_forecasts", site, columns, since)
    return [
        WeatherChannel(
            _last(some, "variable"),
            pd.DataFrame({n: _column(some, n) for n in ("known_at", "time", "value")}, copy=False),
            *_timing(some),
            bool(pc.any(some["hindsight"]).as_py()),
            str(_last(some, "source")),
        )
        for some in reversed(list(_groups(rows, "source", "variable")))
    ]


def _modelled_record(channel: Channel) -> Record:
    values = channel.values
    never = pd.Series(pd.NaT, values.index, "datetime64[us, UTC]")
    frame = pd.DataFrame(dict(zip(_RECORD, [values, values.notna(), values, never], strict=True)))
    return Record(frame, channel.step, channel.sun_lag, modelled=True)


def load_long_term(project: Project, site: Site) -> dict[str, Record]:
    """The site's years from PVGIS, by variable."""
    channels = load_modelled(project, site.id)
    return {channel.variable: _modelled_record(channel) for channel in channels}


def load_history(
    project: Project,
    site: Site,
    neighbours: Sequence[Site] = (),
    since: pd.Timestamp | None = None,
    their_weather: bool = False,
) -> History:
    """All that models may use of a site and its neighbours. With `since`, it omits `long_term`."""
    targets = {target for product in site.forecasts.values() for target in product.targets}

    def neighbour(other: Site) -> History:
        weather = load_weather(project, other.id, since) if their_weather else []
        return History(other, load_records(project, other.id, since, targets), weather)

    return History(
        site,
        load_records(project, site.id, since),
        load_weather(project, site.id, since),
        {other.id: neighbour(other) for other in neighbours},
        load_long_term(project, site) if since is None else {},
    )
