"""The `observations` asset: clean the readings that changed, and check them by monthly tallies."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import TypedDict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.cleaning.clean import LOOKAHEAD, LOOKBACK, clean, has_daytime_gap
from pv_pipeline.cleaning.diagnosis import diagnose
from pv_pipeline.cleaning.flags import FLAGS, has_reason
from pv_pipeline.cleaning.logger_faults import current_fault, without_future, without_strays
from pv_pipeline.cleaning.ranges import plausible_range
from pv_pipeline.cleaning.track import span
from pv_pipeline.core.messages import Finding
from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel
from pv_pipeline.stages.cache import Check, Context, StepResult, digest, is_intact
from pv_pipeline.stages.graph import OBSERVATIONS, READINGS, SiteData, cleaning_settings
from pv_pipeline.stages.operation.failures import table_checks
from pv_pipeline.stages.records import Cleaned
from pv_pipeline.storage.histories import load_channels
from pv_pipeline.storage.project import MAX_NEIGHBOURS, Project
from pv_pipeline.storage.tables import arrow_schema, keep_parts, read_part, write_part

_COMPLETE_SHARE = 0.9

_TABLE = "observations"
# A wrong setting shows over days, so sound readings are diagnosed only this often.
_DIAGNOSED_EVERY = pd.Timedelta(days=7)
_SIGNS_OF_A_WRONG_SETTING = ("out_of_range", "above_capacity", "light_at_night")
Fresh = list[tuple[Channel, pd.DataFrame]]


class Tally(TypedDict):
    """Rows by flag; then by variable: all rows, those with a value, and the impossible ones."""

    flags: dict[str, int]
    rows: dict[str, int]
    valued: dict[str, int]
    impossible: dict[str, int]


def _counts(labels: pa.ChunkedArray) -> dict[str, int]:
    return {each["values"]: each["counts"] for each in pc.value_counts(labels).to_pylist()}


def tally(rows: pa.Table, site: Site) -> Tally:
    """Count the rows of `observations`, usually those of one month, by flag and by variable."""
    variables, values = rows["variable"], rows["value"].to_numpy()
    counts = _counts(variables)
    impossible = pc.starts_with(rows["flag"], "out_of_range").to_numpy().copy()
    for variable in counts:
        low, high = plausible_range(variable, site)
        impossible |= ((values < low) | (values > high)) & pc.equal(variables, variable).to_numpy()
    return Tally(
        flags=_counts(rows["flag"]),
        rows=counts,
        valued=_counts(variables.filter(rows["value"].is_valid())),
        impossible=_counts(variables.filter(impossible)),
    )


def total(counts: Iterable[dict[str, int]]) -> Counter[str]:
    """The sum of several counts, key by key."""
    return sum(map(Counter, counts), Counter[str]())


def share_above_capacity(tallies: list[Tally]) -> float:
    """The share of the plant's readings, night included, that were far above its capacity."""
    flags = total(month["flags"] for month in tallies)
    rows = total(month["rows"] for month in tallies)
    above = sum(count for flag, count in flags.items() if flag.startswith("above_capacity"))
    return above / max(sum(count for name, count in rows.items() if traits_of(name).plant), 1)


def value_checks(tallies: list[Tally]) -> list[Check]:
    """The `range` and `completeness` checks of a site, from its monthly tallies."""
    impossible = total(month["impossible"] for month in tallies)
    rows = total(month["rows"] for month in tallies)
    valued = total(month["valued"] for month in tallies)
    found = ", ".join(f"{name}: {count:,}" for name, count in sorted(impossible.items()))
    shares = ", ".join(f"{name} {valued[name] / count:.1%}" for name, count in sorted(rows.items()))
    return [
        Check(
            "range",
            not found,
            f"Impossible readings were set aside ({found}). Check the sensor."
            if found
            else "Every reading is physically possible.",
        ),
        Check(
            "completeness",
            all(valued[name] >= _COMPLETE_SHARE * count for name, count in rows.items()),
            f"Share of timestamps with a value: {shares or 'no readings'}.",
        ),
    ]


def finding_checks(findings: dict[str, dict[str, str]]) -> list[Check]:
    """Return a check for each kind of finding. `findings` maps kind → variable → message."""
    return [
        Check(
            kind,
            not found,
            " ".join(dict.fromkeys(found.values()))
            or f"No fault of the {kind.replace('_', ' ')} was found.",
        )
        for kind, found in findings.items()
    ]


def _month_digests(context: Context, site: Site) -> dict[str, str]:
    """Return a digest for each month, which changes with the site's or a neighbour's readings."""
    own, *others = (
        SiteData(context, each).readings.months for each in (site, *context.neighbours(site))
    )
    return {month: digest([own[month], [other.get(month) for other in others]]) for month in own}


def _first_change(
    context: Context, site: Site, months: dict[str, str], before: Cleaned
) -> pd.Timestamp | None:
    """Return a time before every reading that changed, or None to clean everything.

    Everything is cleaned if readings were removed, or if the cause of a warning may have been
    fixed.
    """
    if not months or not before.months or set(before.months) - set(months):
        return None
    first = min((m for m in months if months[m] != before.months.get(m)), default=max(months))
    if first < max(before.months) and any(before.findings.values()):
        return None
    month = pd.Timestamp(f"{min(first, max(before.months))}-01", tz="UTC")
    sites, changes = (site, *context.neighbours(site)), []
    for each in sites:
        readings, seen = context.result(READINGS, each), before.read.get(each.id)
        if readings.version != seen or readings.fingerprint is None:
            exact = readings.fingerprint and readings.record.changed_since == seen
            changes.append(pd.Timestamp((exact and readings.record.changed_from) or month))
    same_sites = len(sites) == len(before.read)
    return max(month, min(changes, default=month)) if same_sites else month


@lru_cache(maxsize=4 * MAX_NEIGHBOURS)
def _recent_channels(
    project: Project, site_id: str, since: pd.Timestamp, _version: str
) -> list[Channel]:
    """Load recent readings once for all neighbours. Whole histories are too large to cache."""
    return load_channels(project, site_id, since)


def _channels(
    context: Context, site: Site, start: pd.Timestamp | None
) -> tuple[list[Channel], dict[str, str]]:
    """Load the readings that cleaning from `start` needs, and a message on any in the future.

    Modelled data is left out for any variable that has ever had a meter.
    """
    readings, since = context.result(READINGS, site), start and (start - LOOKBACK).floor("D")
    if since is None or readings.fingerprint is None:
        stored = load_channels(context.project, site.id, since)
    else:
        stored = _recent_channels(context.project, site.id, since, readings.version)
    wanted = (c for c in stored if not (c.modelled and c.variable in readings.record.axes))
    dated = [without_future(channel, datetime.now(UTC)) for channel in wanted]
    return [c for c, _ in dated], {c.variable: message for c, message in dated if message}


def _before_gaps(
    start: pd.Timestamp, channels: list[Channel], before: Cleaned
) -> pd.Timestamp | None:
    """Return `start`, or the start of an earlier gap that has just ended and now needs rows.

    Everything is cleaned if a variable's last readings were taken out.
    """
    spans, starts = {c.variable: span(c) for c in channels}, [start]
    for variable, text in before.ends.items():
        end, known = pd.Timestamp(text), spans.get(variable)
        if known and known[1] > end.timestamp():
            starts.append(end - LOOKAHEAD)
        elif known[1] < end.timestamp() if known else end >= start - LOOKBACK:
            return None
    return min(starts)


def _cleaned(
    context: Context, site: Site, channels: list[Channel], start: pd.Timestamp | None
) -> Fresh:
    """Clean the channels. Neighbours only fill gaps, so a night without one reads none of them."""
    nearby = context.neighbours(site)
    frames = None if nearby and start is None else clean(site, channels)
    if frames is None or (nearby and any(has_daytime_gap(n, f[start:]) for n, f in frames.items())):
        neighbours = [(n, c) for n in nearby for c in _channels(context, n, start)[0]]
        frames = clean(site, channels, neighbours)
    return [(c, frames[c.variable]) for c in channels if len(frames[c.variable])]


def _rows(site: Site, channel: Channel, frame: pd.DataFrame) -> pa.Table:
    schema, count = arrow_schema(_TABLE), len(frame)
    constants = {
        "site": site.id,
        "variable": channel.variable,
        "step_seconds": int(channel.step.total_seconds()),
        "sun_lag_seconds": int(channel.sun_lag.total_seconds()),
        "modelled": channel.modelled,
    }
    columns = {name: pa.repeat(value, count) for name, value in constants.items()}
    columns["time"] = pa.array(frame.index)
    columns["flag"] = pa.array(list(FLAGS)).take(frame["flag"].array.codes)
    columns |= {n: pa.array(frame[n], from_pandas=True) for n in schema.names if n not in columns}
    return pa.table(columns).select(schema.names).cast(schema)


def _write_months(
    context: Context, site: Site, start: pd.Timestamp | None, fresh: Fresh, state: Cleaned
) -> list[str]:
    """Replace each variable's rows from `start` on, but none before its first fresh row."""
    firsts = {c.variable: max(start or frame.index[0], frame.index[0]) for c, frame in fresh}
    months: dict[str, list[tuple[Channel, pd.DataFrame]]] = {}
    for channel, frame in fresh:
        frame = frame.iloc[frame.index.searchsorted(firsts[channel.variable]) :]
        names, edges = np.unique(
            frame.index.tz_convert(None).to_numpy().astype("M8[M]"), return_index=True
        )
        for month, low, high in zip(names, edges, [*edges[1:], len(frame)], strict=False):
            months.setdefault(str(month), []).append((channel, frame.iloc[low:high]))
    for month, pieces in months.items():
        tables = [_rows(site, channel, frame) for channel, frame in pieces]
        if start is not None:
            stored = read_part(context.project, _TABLE, site.id, month)
            for variable, first in firsts.items():
                earlier = pc.less(stored["time"], pa.scalar(first, stored["time"].type))
                stored = stored.filter(pc.or_(earlier, pc.not_equal(stored["variable"], variable)))
            tables.insert(0, stored)
        rows = pa.concat_tables(tables)
        # If a power cut tears the part, the next run makes it again.
        write_part(context.project, _TABLE, site.id, rows, month, durable=False)
        state.tallies[month] = tally(rows, site)
    keep_parts(context.project, _TABLE, site.id, state.tallies)
    return sorted(months)


def _diagnose(site: Site, start: pd.Timestamp | None, fresh: Fresh, state: Cleaned) -> None:
    """Look for wrong settings: at a young site, after rejected readings, and else once a week."""
    if not fresh:
        return
    newest = max(frame.index[-1] for _, frame in fresh)
    young = newest - min(frame.index[0] for _, frame in fresh) < 4 * _DIAGNOSED_EVERY
    due = not state.diagnosed or newest - pd.Timestamp(state.diagnosed) >= _DIAGNOSED_EVERY
    flags = (frame["flag"].array[frame.index.searchsorted(start or newest) :] for _, frame in fresh)
    if young or due or any(has_reason(each, _SIGNS_OF_A_WRONG_SETTING).any() for each in flags):
        state.diagnosed = newest.isoformat()
        for finding in diagnose(site, [channel for channel, _ in fresh]):
            state.findings[finding.kind].setdefault(finding.variable, finding.message)


def clean_readings(
    context: Context, site: Site, previous: StepResult[Cleaned]
) -> StepResult[Cleaned]:
    """Update the site's `observations` from its readings and its neighbours', and check them."""
    project, months = context.project, _month_digests(context, site)
    readings = SiteData(context, site).readings
    metered, read_as = readings.metered, readings.files.get("recipe")
    settings = digest([cleaning_settings(site), OBSERVATIONS.version, metered, read_as])
    start = None
    if previous.record.recipe == settings and is_intact(project, previous):
        changed = _first_change(context, site, months, previous.record)
        if changed is not None:
            start = changed - LOOKAHEAD
            start = _before_gaps(start, _channels(context, site, start)[0], previous.record)
    channels, future = _channels(context, site, start)
    # Only the whole history shows whether readings before a gap of years are strays.
    if start is not None and any(without_strays(channel)[1] for channel in channels):
        start, (channels, future) = None, _channels(context, site, None)
    state = Cleaned(settings) if start is None else previous.record
    for place, channel in enumerate(channels if start is None else ()):
        channels[place], message = without_strays(channel)
        state.findings["clock"] |= {f"{channel.variable} dates": message} if message else {}

    fresh = _cleaned(context, site, channels, start)
    _diagnose(site, start, fresh, state)
    written = _write_months(context, site, start, fresh, state)
    findings = [Finding("warning", "clock", text, "clock", name) for name, text in future.items()]
    for channel, frame in fresh:
        name, known = channel.variable, np.flatnonzero(~np.isnan(frame["known_value"].to_numpy()))
        if len(known):
            state.latest[name] = frame.index[known[-1]].isoformat()
        if name in metered:
            state.ends[name] = frame.index[-1].isoformat()
        if not channel.modelled and (message := current_fault(site, name, frame)):
            findings.append(Finding("warning", "logger", message, "problems", name))
    state.months = months
    sites = (site, *context.neighbours(site))
    state.read = {each.id: context.result(READINGS, each).version for each in sites}

    tallies = list(state.tallies.values())
    summary = {f"flag {flag}": n for flag, n in sorted(total(t["flags"] for t in tallies).items())}
    checks = table_checks(project, _TABLE, site.id, written) + value_checks(tallies)
    checks += finding_checks(state.findings)
    wrong_clock = [check for check in checks if check.name == "clock" and not check.passed]
    findings += [Finding("warning", "clock", check.message, "clock") for check in wrong_clock]
    return StepResult(
        digest([settings, months]),
        {**summary, "latest reading": max(state.latest.values(), default="none")},
        state,
        checks=checks,
        findings=findings,
    )
