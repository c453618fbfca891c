"""The status of a site or a grid, which each run writes and everything that shows health reads."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from pv_pipeline.core.messages import Finding
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.paths import cache_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import read_record, write_record

FORECAST_FIELDS = (
    "product",
    "target",
    "issue_time",
    "issued_at",
    "basis",
    "model_version",
    "replay",
)
# A forecast is overdue at this age, which allows for a day of 25 hours. It is also overdue once its
# horizon ended more than `_GRACE` ago, which is the time that a forecast cycle may take.
OVERDUE_AFTER = timedelta(hours=26)
_GRACE = timedelta(hours=1)


def overdue_at(site: Site, product: str, issue_time: datetime) -> datetime | None:
    """Return when a forecast becomes overdue. At a site with `replay_at`, it never does."""
    if site.replay_at:
        return None
    return issue_time + min(OVERDUE_AFTER, site.forecasts[product].horizon + _GRACE)


@dataclass
class Status:
    """What is known of a site, or of a grid, whose `owner` is `grid NAME`.

    `forecasts` has the `FORECAST_FIELDS` of each task's newest forecast, on the site's clock, and
    `deadlines` the time at which each becomes overdue. A site is not `usable` if its file has never
    been valid. It is `untrained` if `run` has more to do than to forecast.

    `sources` lists the files, from the project's folder, that each part of this was worked out
    from. `stamps` has a digest of them, which tells whether that part still holds.
    """

    owner: str
    grid: str | None = None
    usable: bool = True
    findings: list[Finding] = field(default_factory=list)
    forecasts: list[dict[str, Any]] = field(default_factory=list)
    deadlines: list[str | None] = field(default_factory=list)
    untrained: bool = False
    retraining_due: dict[str, str] = field(default_factory=dict)
    sources: dict[str, list[str]] = field(default_factory=dict)
    stamps: dict[str, str] = field(default_factory=dict)

    def alerts(self, now: datetime) -> list[Finding]:
        """Return the findings that need attention at a time, with the overdue forecasts."""
        return [each for each in (*self.findings, *self._untimely(now)) if each.alert]

    def _untimely(self, now: datetime) -> Iterator[Finding]:
        for row, deadline in zip(self.forecasts, self.deadlines, strict=True):
            key, issued = f"{row['product']}/{row['target']}", row["issue_time"]
            when = issued[:16].replace("T", " ")
            if deadline and now > datetime.fromisoformat(deadline):
                kind, text = "overdue", f"{key} has had no forecast since {when}."
            elif datetime.fromisoformat(issued) - now > _GRACE:
                kind, text = "clock", f"{key} has a forecast of {when}, which is in the future."
                text += " Check this computer's clock."
            else:
                continue
            yield Finding("warning", kind, text, kind, key, self.owner, "forecasts")


def status_file(project: Project, owner: str) -> Path:
    """Return the path of a status. It can always be worked out again."""
    return cache_folder(project, "status", owner) / "status.json"


def read_status(project: Project, owner: str) -> Status | None:
    """Return the status that the last run wrote, or None if it is missing or damaged."""
    with suppress(TypeError, OSError):
        status = Status(**read_record(status_file(project, owner)))  # type: ignore[arg-type]
        status.findings = [Finding(*each) for each in status.findings]
        return status if status.owner == owner else None
    return None


def write_status(project: Project, status: Status) -> None:
    """Replace a status."""
    write_record(status_file(project, status.owner), vars(status), durable=False)
