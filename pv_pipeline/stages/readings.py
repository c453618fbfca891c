"""The `readings` asset: store the measured and modelled readings of a site's sources."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import FileError, ServiceError
from pv_pipeline.core.messages import Finding
from pv_pipeline.sites.service_sources import PvgisSource
from pv_pipeline.sites.site import Site, Source
from pv_pipeline.sources.modelled_history import read_modelled_history
from pv_pipeline.sources.source_data import Channel, SourceData, merge_channels, merge_onto
from pv_pipeline.stages.cache import Context, StepResult, digest, is_intact
from pv_pipeline.stages.ingestion.archived_data import FileData, RebuildNeeded
from pv_pipeline.stages.ingestion.file_tables import (
    FileTable,
    record_origins,
    write_months,
)
from pv_pipeline.stages.ingestion.remote_fetches import fetch_table
from pv_pipeline.stages.ingestion.source_steps import READINGS, Readings, modelled_inputs
from pv_pipeline.storage.histories import channels_of, load_modelled, long_rows
from pv_pipeline.storage.paths import safe_name
from pv_pipeline.storage.state import lock, read_record, read_state, write_state
from pv_pipeline.storage.tables import Table, monthly_parts, parts_since

_TABLE = "readings"
_GRID_TABLE = "grid_readings"
_MODELLED = "modelled"


def _read_modelled(
    context: Context, site: Site, before: dict[str, Any], from_files: list[str], alone: bool
) -> dict[str, Any]:
    """Bring the parts from PVGIS up to date. Stored months stay if a request or a file fails.

    The variables `from_files` are left out, because the site's own modelled files give them. A file
    that cannot be read is an error only if the site has no other readings, and so is `alone`.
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
            if isinstance(error, FileError) and alone and not stored:
                raise
            kind, found = "pvgis", SourceData(problems=[str(error)])
        data.channels += found.channels
        data.notes += found.notes
        data.problems += found.problems
        record_origins(context, site, kind, found.origins)
    channels = merge_channels([*(stored if data.problems else []), *data.channels])
    channels = [channel for channel in channels if channel.variable not in from_files]
    frames = map(_rows, channels)
    parts = write_months(
        Table(project, _TABLE, site.id), _MODELLED, frames, before.get("parts", {})
    )
    variables = [channel.variable for channel in channels]
    return {"inputs": inputs, "parts": parts, "variables": variables} | {
        "notes": data.notes,
        "problems": data.problems,
    }


def _rows(channel: Channel) -> pd.DataFrame:
    return long_rows(channel.values.rename("value").rename_axis("time").reset_index(), channel)


def _key(channel: Channel) -> str:
    return f"{_MODELLED}:{channel.variable}" if channel.modelled else channel.variable


def file_rows(found: FileData, axes: dict[str, list[Any]]) -> list[pd.DataFrame]:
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
    frames: list[pd.DataFrame] = []
    for key in dict.fromkeys(map(_key, channels)):
        some = [channel for channel in channels if _key(channel) == key]
        valued = [channel for channel in some if channel.values.notna().any()]
        first, step, lag = axes.get(key, (None, 0, 0))
        if any(
            not step or step % c.step.total_seconds() or c.values.index[0] < pd.Timestamp(first)
            for c in valued
        ):
            raise RebuildNeeded
        if found.appended:
            frames += map(_rows, some)
        elif first:
            start = pd.Series(np.nan, pd.DatetimeIndex([first]).as_unit("us"))
            timing = pd.Timedelta(seconds=step), pd.Timedelta(seconds=lag)
            axis = Channel(some[0].variable, start, *timing, some[0].modelled)
            frames.append(_rows(merge_onto(axis, valued or some)))
    return frames


def _earlier_id(context: Context, site: Site) -> str | None:
    """The id of a site that has no file any more, but had this place and these sources."""
    listed = {safe_name(site_id) for site_id in (site.id, *context.sites)}
    mine = site.chosen("latitude", "longitude", "sources")
    for folder in (context.project.warehouse / "state").glob("*/"):
        if folder.name not in listed:
            theirs = (read_record(folder / "site_file.json") or {}).get("data", {}).get(
                "site"
            ) or {}
            if "id" in theirs and all(theirs.get(key) == mine[key] for key in mine):
                return theirs["id"]
    return None


def _rename_hint(old: str, new: str) -> Finding:
    text = (
        f"This site file seems to be that of {old}, renamed by hand. Its archive, models and "
        "forecasts are still under the old id. To take them over, run "
        f'`pv-pipeline rename-site "{old}" "{new}"`. To delete them, run '
        f'`pv-pipeline remove-site "{old}"`.'
    )
    return Finding("warning", "renamed_by_hand", text, "problems")


def read_sources(
    context: Context, site: Site, previous: StepResult[Readings]
) -> StepResult[Readings]:
    """Update `readings` from the site's sources."""
    before = previous.record if is_intact(context.project, previous) else Readings()
    axes = dict(before.axes)
    table, from_pvgis = (
        FileTable(context, site, READINGS),
        any(s.gives_history for s in site.sources),
    )
    found, files = table.update(before.files, partial(file_rows, axes=axes), from_pvgis)
    from_models = {key.partition(":")[2]: axis for key, axis in axes.items() if ":" in key}
    from_meters = {key: axis for key, axis in axes.items() if ":" not in key}
    modelled = _read_modelled(context, site, before.modelled, sorted(from_models), not axes)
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
    record = Readings(months, metered, axes, files, modelled, changed_since=previous.version)
    if found.start is not None and modelled is before.modelled:
        record.changed_from = found.start.isoformat()
    record.other_plant = found.other_plant
    if not previous.version or previous.record.renamed_from:
        record.renamed_from = _earlier_id(context, site)
    hints = [_rename_hint(record.renamed_from, site.id)] if record.renamed_from else []
    return StepResult(
        digest(months),
        summary | found.summary,
        record,
        found.notes + modelled["notes"],
        found.problems + modelled["problems"],
        findings=found.findings + hints,
    )


def read_grid_sources(
    context: Context,
    grid: str,
    sources: Sequence[Source],
    like: Site,
    since: pd.Timestamp | None = None,
) -> tuple[list[Channel], list[str]]:
    """Update `grid_readings` from a grid file's sources. `like` is any site of the grid.

    Returns the channels from `since` on, by default those of their last two months. Also returns a
    warning for each source that fails, and for arrivals that are held.
    """
    project, table = context.project, Table(context.project, _GRID_TABLE, grid)
    owner = like.model_copy(update={"id": f"grid {grid}", "sources": tuple(sources)})
    fetch_table(context, owner, _TABLE, False)
    with lock(project, owner.id, _TABLE):
        state = read_state(project, owner.id, _GRID_TABLE)
        before, axes = state.get("files", {}), dict(state.get("axes", {}))
        if set(before.get("parts", ())) != set(monthly_parts(project, _GRID_TABLE, grid)):
            before = {}
        try:
            found, files = FileTable(context, owner, READINGS, table=table).update(
                before, partial(file_rows, axes=axes)
            )
        except FileError as error:
            warnings = [str(error)]
        else:
            warnings = found.problems + [finding.text for finding in found.findings]
            if (new_state := {"files": files, "axes": axes}) != state:
                write_state(project, owner.id, _GRID_TABLE, new_state)
    parts = parts_since(project, _GRID_TABLE, grid, since)
    rows = (
        table.read(parts[-3:])
        if since is None
        else table.read(parts, filters=[("time", ">=", since)])
    )
    return channels_of(rows), warnings
