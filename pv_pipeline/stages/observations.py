"""From readings to the `observations` table, cleaning again only from where they changed."""

from typing import Any

import pandas as pd

from pv_pipeline.cleaning.clean import LOOKAHEAD, LOOKBACK, clean
from pv_pipeline.cleaning.diagnosis import diagnose
from pv_pipeline.cleaning.limits import plausible_range
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.readings import Channel
from pv_pipeline.stages.catalogue import OBSERVATIONS, READINGS, cleaning_settings, outcome_of
from pv_pipeline.stages.checks import table_checks
from pv_pipeline.stages.ingestion import changed_months
from pv_pipeline.stages.stage import Check, Context, Outcome, digest, is_intact
from pv_pipeline.storage.histories import load_channels, long_rows
from pv_pipeline.storage.tables import keep_parts, read_table, stacked, write_part

TABLE = "observations"
_COMPLETE_SHARE = 0.9


def _month_digests(context: Context, site: Site) -> dict[str, str]:
    """A month must be cleaned again if the site's readings changed, or a neighbour's."""
    own, *others = (
        outcome_of(context, each, READINGS).data.get("months", {})
        for each in (site, *context.neighbours(site))
    )
    return {month: digest([own[month], [other.get(month) for other in others]]) for month in own}


def _resume_from(months: dict[str, str], before: dict[str, Any]) -> pd.Timestamp:
    """The start of the first changed month, or a variable's last stamp if a gap follows it."""
    changed = changed_months(before["months"], months) or [max(months)]
    start = pd.Timestamp(f"{changed[0]}-01", tz="UTC")
    return min([start, *map(pd.Timestamp, before["ends"].values())]) - LOOKAHEAD


def _channels(context: Context, site: Site, since: pd.Timestamp | None) -> list[Channel]:
    """Modelled data never mixes with a variable that a meter supplies, now or in the past."""
    metered = outcome_of(context, site, READINGS).data.get("metered", [])
    channels = load_channels(context.project, site.id, since)
    return [c for c in channels if not (c.modelled and c.variable in metered)]


def _tally(rows: pd.DataFrame, site: Site) -> dict[str, dict[str, int]]:
    """By variable: how many rows have each flag, were measured, and lie out of range."""
    tally = {}
    for variable, some in rows.groupby("variable", observed=True):
        low, high = plausible_range(str(variable), site)
        counts = {str(flag): int(n) for flag, n in some["flag"].value_counts().items() if n}
        tally[str(variable)] = counts | {
            "_rows": len(some),
            "_valued": int(some["value"].count()),
            "_outside": int(((some["value"] < low) | (some["value"] > high)).sum()),
        }
    return tally


def _value_checks(totals: pd.DataFrame) -> list[Check]:
    totals = totals.reindex(
        ["_rows", "_valued", "_outside", *totals.filter(like="out_of_range", axis=0).index]
    )
    totals = totals.fillna(0)
    rejected = totals.iloc[3:].sum()
    impossible = [
        f"{name}: {int(n):,}" for name, n in (rejected + totals.loc["_outside"]).items() if n
    ]
    shares = totals.loc["_valued"] / totals.loc["_rows"]
    return [
        Check(
            "range",
            not impossible,
            f"Impossible readings were set aside ({', '.join(impossible)}). Check the sensor."
            if impossible
            else "Every reading is physically possible.",
        ),
        Check(
            "completeness",
            bool((shares >= _COMPLETE_SHARE).all()),
            "Share of stamps with a value: "
            + (", ".join(f"{name} {share:.1%}" for name, share in shares.items()) or "no readings")
            + ".",
        ),
    ]


def clean_readings(context: Context, site: Site, previous: Outcome) -> Outcome:
    project, months = context.project, _month_digests(context, site)
    metered = outcome_of(context, site, READINGS).data.get("metered", [])
    recipe = digest([cleaning_settings(site), OBSERVATIONS.code_version, metered])
    before, start = previous.data, None
    if months and before.get("recipe") == recipe and is_intact(project, previous):
        start = _resume_from(months, before)
    else:
        before = {"tallies": {}, "latest": {}, "ends": {}, "findings": []}
    since = None if start is None else start - LOOKBACK
    channels = _channels(context, site, since)
    neighbours = [(n, c) for n in context.neighbours(site) for c in _channels(context, n, since)]
    frames = clean(site, channels, neighbours)

    tallies = {
        y: t for y, t in before["tallies"].items() if start is not None and int(y) < start.year
    }
    years = sorted(
        {
            year
            for frame in frames.values()
            for year in range(frame.index[0].year, frame.index[-1].year + 1)
        }
    )
    written = [str(year) for year in years if start is None or year >= start.year]
    for year in written:
        kept = read_table(
            project,
            TABLE,
            site.id,
            [year] if start else [],
            filters=[("time", "<", start)] if start else None,
        )
        fresh = (
            long_rows(
                frames[c.variable].loc[start:].loc[year:year].rename_axis("time").reset_index(), c
            )
            for c in channels
        )
        rows = stacked([kept, *fresh])
        write_part(project, TABLE, site.id, rows, year)
        tallies[year] = _tally(rows, site) if len(rows) else {}
    keep_parts(project, TABLE, site.id, tallies)

    known = {name: frame["known_value"].last_valid_index() for name, frame in frames.items()}
    latest = before["latest"] | {name: t.isoformat() for name, t in known.items() if t is not None}
    ends = {name: frame.index[-1].isoformat() for name, frame in frames.items() if name in metered}
    # A fault of the clock may show in only one season, so a part of the data cannot clear it.
    findings = [list(finding) for finding in before["findings"]]
    seen = {(kind, variable) for kind, variable, _ in findings}
    findings += [
        [f.kind, f.variable, f.message]
        for f in diagnose(site, channels)
        if (f.kind, f.variable) not in seen
    ]
    totals = pd.DataFrame()
    for tally in tallies.values():
        totals = totals.add(pd.DataFrame(tally), fill_value=0)

    checks = table_checks(project, TABLE, site.id, written) + _value_checks(totals)
    for name in ("clock", "units"):
        messages = [message for kind, _, message in findings if kind == name]
        checks.append(
            Check(name, not messages, " ".join(messages) or f"No fault of the {name} was found.")
        )
    flags = {f"flag {flag}": int(n) for flag, n in totals.sum(axis=1).items() if flag[0] != "_"}
    return Outcome(
        digest([recipe, months]),
        flags | {"latest reading": max(latest.values(), default="none")},
        {
            "recipe": recipe,
            "months": months,
            "tallies": tallies,
            "latest": latest,
            "ends": ends,
            "findings": findings,
        },
        checks=checks,
    )
