"""Read the tables of what was issued. They have a part for each month or day of issue."""

from datetime import UTC, datetime

import pandas as pd

from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import monthly_parts, read_table


def read_issued(
    project: Project, table: str, owner: str, first: pd.Timestamp, last: pd.Timestamp, **equal: str
) -> pd.DataFrame:
    """Return the rows issued from `first` to `last` whose columns have the values in `equal`."""
    start, end = (f"{moment.tz_convert('UTC'):%Y-%m-%d}" for moment in (first, last))
    parts = [p for p in monthly_parts(project, table, owner) if start[: len(p)] <= p <= end]
    filters = [("issue_time", ">=", first), ("issue_time", "<=", last)]
    filters += [(name, "==", value) for name, value in equal.items()]
    return read_table(project, table, owner, parts, filters=filters)


def read_newest(
    project: Project, table: str, owner: str, series: list[str], until: datetime | None = None
) -> pd.DataFrame:
    """Return the newest issue for each value of the columns `series`, from the last two parts.

    With `until`, later issues are left out.
    """
    parts, limit = monthly_parts(project, table, owner), []
    if until:
        parts = [part for part in parts if part <= f"{until.astimezone(UTC):%Y-%m-%d}"]
        limit = [("issue_time", "<=", pd.Timestamp(until).tz_convert("UTC"))]
    parts = parts[-2:]
    issues = read_table(project, table, owner, parts, [*series, "issue_time"], limit, series)
    oldest = issues.groupby(series, observed=True)["issue_time"].max().min()
    filters = [("issue_time", ">=", oldest), *limit] if len(issues) else limit
    rows = read_table(project, table, owner, parts, filters=filters)
    return rows[rows["issue_time"] == rows.groupby(series)["issue_time"].transform("max")]
