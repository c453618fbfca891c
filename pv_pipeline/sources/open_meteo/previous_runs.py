"""Which hours of earlier runs are known but not fetched yet, and when one is finished with."""

import math
from collections.abc import Mapping
from datetime import timedelta

import numpy as np
import pandas as pd

from pv_pipeline.sources.open_meteo.ledger import Ledger, hours_in, spans_of
from pv_pipeline.sources.open_meteo.parsing import HOUR_SECONDS, QUANTITIES, Column

MOST_DAYS_BEFORE = 7
CHUNK_DAYS = 92
# The archive may still fill a gap that is younger than this.
SETTLING_HOURS = 72

Wanted = Mapping[Column, np.ndarray]


def hour_of(moment: pd.Timestamp) -> int:
    """Whole hours since 1970, rounded down."""
    return math.floor(moment.timestamp() / HOUR_SECONDS)


def days_needed(horizon: timedelta, delay: timedelta) -> int:
    """How old a run must be to cover the horizon, and the next hour for interpolation."""
    return math.ceil((horizon + delay + timedelta(hours=1)) / timedelta(days=1))


def notice(column: Column, delay: timedelta) -> timedelta:
    """How long before its time a value of the column counts as known."""
    return timedelta(days=column.days_before) - delay


def missing_hours(
    ledger: Ledger, start: pd.Timestamp, now: pd.Timestamp, days: int, delay: timedelta
) -> Wanted:
    missing = {}
    for days_before in range(1, days + 1):
        for variable in QUANTITIES:
            column = Column(variable, days_before)
            known = np.arange(hour_of(start), hour_of(now + notice(column, delay)) + 1)
            missing[column] = known[~np.isin(known, hours_in(ledger.complete.get(column.key, [])))]
    return missing


def in_chunks(missing: Wanted) -> list[Wanted]:
    """A part for each request, newest first: on a failing link, tomorrow matters most."""
    chunks: list[Wanted] = []
    for first_day, last_day in spans_of(np.concatenate(list(missing.values())) // 24):
        # Equal parts, because a short one could lie wholly in a gap and be taken for a fault.
        count = math.ceil((last_day - first_day + 1) / CHUNK_DAYS)
        for days in np.array_split(np.arange(first_day, last_day + 1), count):
            parts = {column: hours[np.isin(hours // 24, days)] for column, hours in missing.items()}
            chunks.append({column: hours for column, hours in parts.items() if len(hours)})
    return chunks[::-1]


def ledger_entry(table: pd.DataFrame, wanted: Wanted, ledger: Ledger, now: pd.Timestamp) -> Ledger:
    """What a reply completes: every value, and every null that is old and to be believed.

    A column with no value at all may be a passing fault, so it is believed only the second time.
    """
    entry = Ledger(ledger.settings)
    for column, asked in wanted.items():
        hours = asked[np.isin(asked, table.index)]
        believed = hours < hour_of(now) - SETTLING_HOURS
        if table[column.key].isna().all():
            believed &= np.isin(hours, hours_in(ledger.doubted.get(column.key, [])))
            entry.doubted[column.key] = spans_of(hours)
        present = table[column.key].loc[hours].notna().to_numpy()
        entry.complete[column.key] = spans_of(hours[present | believed])
    return entry
