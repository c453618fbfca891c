"""The table `arrivals`, and what users are told about its rows."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo

import pandas as pd

from pv_pipeline.core.messages import Finding
from pv_pipeline.sources.files.phrases import counted
from pv_pipeline.storage.archive.index import Index, Listing
from pv_pipeline.storage.archive.intake import arrival_id
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import Table, monthly_parts

TABLE = "arrivals"
_IDS_SHOWN = 10


def write_listings(project: Project, owner: str, feeds: str, listings: Iterable[Listing]) -> None:
    """Add or replace rows. Each table that arrivals feed has its own parts, and so one writer."""
    months = defaultdict(list)
    for listing in listings:
        months[f"{feeds}_{listing.recorded_at:%Y-%m}"].append(vars(listing) | {"feeds": feeds})
    for part, rows in months.items():
        Table(project, TABLE, owner).upsert(rows, part=part)


def as_listings(rows: pd.DataFrame) -> list[Listing]:
    """The listings in some rows of the table."""
    records = rows.astype(object).where(rows.notna(), None).to_dict("records")
    return [Listing.model_validate(record) for record in records]


def list_earlier_arrivals(index: Index, owner: str) -> dict[str, Listing]:
    """Give ids to the arrivals that a release without them has archived, and list those."""
    listed = {}
    for arrival in (each for each in index.arrivals() if not each.id):
        arrival.id = arrival_id(owner, arrival.location, arrival.sha256, arrival.arrived_at)
        listed[arrival.id] = arrival.listing()
    return listed


def period(listing: Listing, zone: tzinfo) -> str:
    """The first and the last interval that an arrival adds or changes, on the site's clock."""
    if not (listing.first_time and listing.last_time):
        return ""
    first, last = (each.astimezone(zone) for each in (listing.first_time, listing.last_time))
    return f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"


def held_alerts(index: Index) -> list[Finding]:
    """An alert for each test that holds arrivals, with the newest evidence and the commands."""
    by_code = defaultdict(list)
    for listing in sorted(index.listings.values(), key=lambda each: each.recorded_at):
        if listing.raises_alert:
            by_code[listing.code].append(listing)
    alerts = []
    for code, held in by_code.items():
        ids = " ".join(each.arrival for each in held[:_IDS_SHOWN])
        more = f", like {counted(len(held) - 1, 'earlier arrival')}" if len(held) > 1 else ""
        text = (
            f"An arrival of {held[-1].location} is held and not used{more}. {held[-1].reason} "
            f"If the data is right, run `pv-pipeline accept {ids}`. If it is wrong, mend the file "
            f"or run `pv-pipeline undo {ids}`. `pv-pipeline arrivals --held` lists what is held."
        )
        alerts.append(Finding("warning", "held_arrival", text, "held", code or ""))
    return alerts


def corrections(listings: Iterable[Listing], zone: tzinfo) -> list[str]:
    """Notes on the newest arrivals that changed stored values."""
    changing = [each for each in listings if each.state == "used" and each.rows_changed]
    return [
        f"{each.location} changed {counted(each.rows_changed or 0, 'stored value')} and added "
        f"{each.rows_added:,}, from {period(each, zone)}. `pv-pipeline undo {each.arrival}` takes "
        "that back."
        for each in changing[-3:]
    ]


def corrections_since(project: Project, owner: str, since: datetime, zone: tzinfo) -> list[str]:
    """The same notes for the readings that were recorded since a time. Weather is left out,
    because each new forecast revises it."""
    month = f"{since.astimezone(UTC):%Y-%m}"
    parts = [p for p in monthly_parts(project, TABLE, owner, "readings") if p[-7:] >= month]
    rows = Table(project, TABLE, owner).read(parts)
    rows = rows[rows["recorded_at"] >= since.replace(microsecond=0)]
    return corrections(as_listings(rows.sort_values(["recorded_at", "known_at"])), zone)
