"""Read the tables of what was issued. They have a part for each month or day of issue."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import monthly_parts, read_arrow, read_table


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
    rows = read_arrow(project, table, owner, parts[-2:], filters=limit)
    groups, issued = np.zeros(len(rows), np.int64), rows["issue_time"].cast("int64").to_numpy()
    for name in series:
        codes = rows[name].combine_chunks().dictionary_encode()
        groups = groups * len(codes.dictionary) + codes.indices.to_numpy()
    newest = np.full(groups.max(initial=0) + 1, np.iinfo(np.int64).min)
    np.maximum.at(newest, groups, issued)
    return rows.filter(issued == newest[groups]).to_pandas(use_threads=False)
