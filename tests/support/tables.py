"""Small CSV texts for tests of the file reader."""

import pandas as pd


def rows(stamps, values=None, header="time,p", separator=","):
    """A table whose values count from 1 unless given."""
    values = range(1, len(stamps) + 1) if values is None else values
    lines = [f"{stamp}{separator}{value}" for stamp, value in zip(stamps, values, strict=True)]
    return "\n".join([header, *lines, ""])


def stamps(start, periods, step="1h", written="%Y-%m-%d %H:%M"):
    return list(pd.date_range(start, periods=periods, freq=step).strftime(written))


def on(day, clocks):
    return [f"{day} {clock}" for clock in clocks.split()]
