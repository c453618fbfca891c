"""The `readings` asset: store the measured and modelled readings of a site's sources."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import FileError, ServiceError
from pv_pipeline.sites.service_sources import PvgisSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.merging import merge_channels, merge_onto
from pv_pipeline.sources.modelled_history import read_modelled_history
from pv_pipeline.sources.source_data import Channel, SourceData
from pv_pipeline.stages.cache import Context, StepResult, digest, is_intact
from pv_pipeline.stages.ingestion.file_tables import (
    FileData,
    RebuildNeeded,
    record_origins,
    update_from_files,
    write_months,
)
from pv_pipeline.stages.ingestion.source_steps import READINGS, Readings, modelled_inputs
from pv_pipeline.storage.histories import channels_of, load_modelled, long_rows

_TABLE = "readings"
_MODELLED = "modelled"


def _read_modelled(
    context: Context, site: Site, before: dict[str, Any], from_files: list[str]
) -> dict[str, Any]:
    """Bring the parts from PVGIS up to date. Stored months stay if a request or a file fails.

    The variables `from_files` are left out, because the site's own modelled files give them.
    """
    project = context.project
    inputs = digest([modelled_inputs(context, site), READINGS.version, *from_files])
    if before.get("inputs") == inputs and not before["problems"]:
        return before
    data, stored = SourceData(), load_modelled(project, site.id)
    for source in (source for source in site.sources if isinstance(source, PvgisSource)):
        try:
            kind, found = read_modelled_history(
                source,
                site,
                project.root,
                project.warehouse / "cache",
                pd.Timestamp(context.started),
                lambda text: context.progress(f"{site.id}: {text}"),
            )
        except (ServiceError, FileError) as error:
            if isinstance(error, FileError) and not stored:
                raise
            kind, found = "pvgis", SourceData(problems=[str(error)])
        data.channels += found.channels
        data.notes += found.notes
        data.problems += found.problems
        record_origins(context, site, kind, found.origins)
    channels = merge_channels([*(stored if data.problems else []), *data.channels])
    channels = [channel for channel in channels if channel.variable not in from_files]
    frames = map(_rows, channels)
    parts = write_months(project, _TABLE, site.id, _MODELLED, frames, before.get("parts", {}))
    variables = [channel.variable for channel in channels]
    return {"inputs": inputs, "parts": parts, "variables": variables} | {
        "notes": data.notes,
        "problems": data.problems,
    }


def _rows(channel: Channel) -> pd.DataFrame:
    return long_rows(channel.values.rename("value").rename_axis("time").reset_index(), channel)


def _key(channel: Channel) -> str:
    return f"{_MODELLED}:{channel.variable}" if channel.modelled else channel.variable


def _file_rows(found: FileData, axes: dict[str, list[Any]]) -> list[pd.DataFrame]:
    """The table's rows. `axes` has each channel's first time, step and lag in seconds. New
    rows go on those intervals; if everything was read, it is filled in again."""
    channels = channels_of(found.inherited) + [
        c for _, data in found.sources for c in data.channels
    ]
    if found.start is None:
        merged = merge_channels(channels)
        axes.clear()
        for c in merged:
            seconds = (c.step.total_seconds(), c.sun_lag.total_seconds())
            axes[_key(c)] = [c.values.index[0].isoformat(), *seconds]
        return [_rows(channel) for channel in merged]
    frames = []
    for key in dict.fromkeys(map(_key, channels)):
        some = [channel for channel in channels if _key(channel) == key]
        valued = [channel for channel in some if channel.values.notna().any()]
        first, step, lag = axes.get(key, (None, 0, 0))
        if any(
            not step or step % c.step.total_seconds() or c.values.index[0] < pd.Timestamp(first)
            for c in valued
        ):
            raise RebuildNeeded
        if first:
            start = pd.Series(np.nan, pd.DatetimeIndex([first]).as_unit("us"))
            timing = pd.Timedelta(seconds=step), pd.Timedelta(seconds=lag)
            axis = Channel(some[0].variable, start, *timing, some[0].modelled)
            frames.append(_rows(merge_onto(axis, valued or some)))
    return frames


def read_sources(
    context: Context, site: Site, previous: StepResult[Readings]
) -> StepResult[Readings]:
    """Update `readings` from the site's sources."""
    before = previous.record if is_intact(context.project, previous) else Readings()
    axes = dict(before.axes)
    found, files = update_from_files(
        context, site, READINGS, "", previous, partial(_file_rows, axes=axes)
    )
    from_models = {key.partition(":")[2]: axis for key, axis in axes.items() if ":" in key}
    from_meters = {key: axis for key, axis in axes.items() if ":" not in key}
    modelled = _read_modelled(context, site, before.modelled, sorted(from_models))
    months = {
        part[-7:]: digest(
            [files["parts"].get(part[-7:]), modelled["parts"].get(f"{_MODELLED}_{part[-7:]}")]
        )
        for part in sorted([*files["parts"], *modelled["parts"]], key=lambda part: part[-7:])
    }
    count = sum(int(c.values.count()) for _, data in found.sources for c in data.channels)
    context.progress(f"{site.id}: read {count:,} readings")
    # A modelled file stands in for a meter, unless the variable has one.
    metered = {variable: first for variable, (first, *_) in (from_models | from_meters).items()}
    summary = {"variables": ", ".join(dict.fromkeys([*metered, *modelled["variables"]]))}
    return StepResult(
        digest(months),
        summary | found.summary,
        Readings(months, metered, axes, files, modelled),
        found.notes + modelled["notes"],
        found.problems + modelled["problems"],
    )
