"""The `observations` asset: clean the readings, starting from the first month that changed."""

from functools import lru_cache

import pandas as pd

from pv_pipeline.cleaning.clean import LOOKAHEAD, LOOKBACK, clean
from pv_pipeline.cleaning.diagnosis import diagnose
from pv_pipeline.core.frames import stacked
from pv_pipeline.core.messages import Finding
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel
from pv_pipeline.stages.cache import Context, StepResult, digest, is_intact
from pv_pipeline.stages.graph import OBSERVATIONS, READINGS, SiteData, cleaning_settings
from pv_pipeline.stages.ingestion.quality import Tally, finding_checks, tally, total, value_checks
from pv_pipeline.stages.operation.checks import table_checks
from pv_pipeline.stages.records import Cleaned
from pv_pipeline.storage.histories import load_channels, long_rows
from pv_pipeline.storage.project import MAX_NEIGHBOURS, Project
from pv_pipeline.storage.tables import keep_parts, read_table, write_part

_TABLE = "observations"


def _month_digests(context: Context, site: Site) -> dict[str, str]:
    """Return a digest for each month, which changes with the site's or a neighbour's readings."""
    own, *others = (
        SiteData(context, each).readings.months for each in (site, *context.neighbours(site))
    )
    return {month: digest([own[month], [other.get(month) for other in others]]) for month in own}


def _resume_from(months: dict[str, str], before: Cleaned) -> pd.Timestamp | None:
    """Return a time shortly before the first changed month, or None to clean everything.

    Everything is cleaned if readings were removed, or if the cause of a warning may have been
    fixed.
    """
    if not months or not before.months or set(before.months) - set(months):
        return None
    first = min((m for m in months if months[m] != before.months.get(m)), default=max(months))
    if first < max(before.months) and any(before.findings.values()):
        return None
    return pd.Timestamp(f"{min(first, max(before.months))}-01", tz="UTC") - LOOKAHEAD


def _before_gaps(start: pd.Timestamp, channels: list[Channel], before: Cleaned) -> pd.Timestamp:
    """Return `start`, or the start of an earlier gap that has just ended and now needs rows."""
    ends = [
        pd.Timestamp(end) - LOOKAHEAD
        for channel in channels
        if (end := before.ends.get(channel.variable))
        and channel.values[channel.values.index > pd.Timestamp(end)].notna().any()
    ]
    return min([start, *ends])


@lru_cache(maxsize=4 * MAX_NEIGHBOURS)
def _recent_channels(
    project: Project, site_id: str, since: pd.Timestamp, _version: str
) -> list[Channel]:
    """Load recent readings once for all neighbours. Whole histories are too large to cache."""
    return load_channels(project, site_id, since)


def _channels(context: Context, site: Site, since: pd.Timestamp | None) -> list[Channel]:
    """Load a site's readings, without modelled data for any variable that has ever had a meter."""
    readings = context.result(READINGS, site)
    if since is None or readings.fingerprint is None:
        channels = load_channels(context.project, site.id, since)
    else:
        channels = _recent_channels(context.project, site.id, since, readings.version)
    metered = readings.record.axes
    return [c for c in channels if not (c.modelled and c.variable in metered)]


def _write_month(
    context: Context,
    site: Site,
    month: str,
    start: pd.Timestamp | None,
    fresh: list[tuple[Channel, pd.DataFrame]],
) -> Tally:
    """Replace each variable's rows from `start` on, but none before its first fresh row."""
    tables = [
        long_rows(frame.loc[start:].loc[month:month].rename_axis("time").reset_index(), channel)
        for channel, frame in fresh
    ]
    if start is not None:
        stored = read_table(context.project, _TABLE, site.id, [month])
        for channel, frame in fresh:
            later = stored["time"] >= max(start, frame.index[0])
            stored = stored[~later | (stored["variable"] != channel.variable)]
        tables.insert(0, stored)
    rows = stacked(tables)
    write_part(context.project, _TABLE, site.id, rows, month)
    return tally(rows, site)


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
        start = _resume_from(months, previous.record)
    state = Cleaned(settings) if start is None else previous.record
    if start is not None:
        start = _before_gaps(start, _channels(context, site, start - LOOKBACK), state)
    since = None if start is None else start - LOOKBACK
    channels = _channels(context, site, since)
    neighbours = [(n, c) for n in context.neighbours(site) for c in _channels(context, n, since)]
    for finding in diagnose(site, channels):
        state.findings[finding.kind].setdefault(finding.variable, finding.message)
    frames = {
        name: frame for name, frame in clean(site, channels, neighbours).items() if len(frame)
    }

    fresh = [(c, frames[c.variable]) for c in channels if c.variable in frames]
    spans = ((f"{frame.index[0]:%Y-%m}", f"{frame.index[-1]:%Y-%m}") for frame in frames.values())
    written = sorted({str(month) for span in spans for month in pd.period_range(*span, freq="M")})
    written = [month for month in written if start is None or month >= f"{start:%Y-%m}"]
    state.tallies |= {month: _write_month(context, site, month, start, fresh) for month in written}
    keep_parts(project, _TABLE, site.id, state.tallies)
    for name, frame in frames.items():
        if (last := frame["known_value"].last_valid_index()) is not None:
            state.latest[name] = last.isoformat()
        if name in metered:
            state.ends[name] = frame.index[-1].isoformat()
    state.months = months

    tallies = list(state.tallies.values())
    summary = {f"flag {flag}": n for flag, n in sorted(total(t["flags"] for t in tallies).items())}
    checks = table_checks(project, _TABLE, site.id, written) + value_checks(tallies)
    checks += finding_checks(state.findings)
    wrong_clock = [check for check in checks if check.name == "clock" and not check.passed]
    return StepResult(
        digest([settings, months]),
        {**summary, "latest reading": max(state.latest.values(), default="none")},
        state,
        checks=checks,
        findings=[Finding("warning", "clock", check.message, "clock") for check in wrong_clock],
    )
