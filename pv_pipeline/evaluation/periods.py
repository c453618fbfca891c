"""Splitting a history in time order."""

from datetime import datetime
from itertools import pairwise

import pandas as pd
from pydantic import BaseModel

from pv_pipeline.sites.site import Site

_TEST_SHARE = 0.20
_VALIDATION_SHARE = 0.16


class Periods(BaseModel):
    """A model's evaluated version sees up to `test_from`, the operating one `trained_until`."""

    first_reading: datetime
    validation_from: datetime
    test_from: datetime
    test_until: datetime | None
    trained_until: datetime

    def folds(self) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
        """Two validation folds, each forecast by a model trained up to its start.

        They are the validation period and as long a stretch before it, or its two halves where
        that would leave too little to train on.
        """
        first, start, end = map(
            pd.Timestamp, (self.first_reading, self.validation_from, self.test_from)
        )
        length = end - start
        if start - first >= 2 * length:
            return list(pairwise([start - length, start, end]))
        return list(pairwise([start, (start + length / 2).floor("s"), end]))


def split_periods(site: Site, first: pd.Timestamp, last: pd.Timestamp) -> Periods:
    """The site file's split; what it omits comes from the shares of the span."""
    given = {
        key: pd.Timestamp(site.moment(mark)).tz_convert("UTC") for key, mark in site.split if mark
    }
    end = max(min(given.get("test_until", last), last), first)
    test_from = given.get("test_from", end - _TEST_SHARE * (end - first))
    if "test_from" not in given and given.get("validation_from", first) >= test_from:
        test_from = (
            given.get("validation_from", first) + (end - given.get("validation_from", first)) / 2
        )
    test_from = min(max(test_from, first), last)
    share = _VALIDATION_SHARE / (1 - _TEST_SHARE)
    validation_from = given.get("validation_from", test_from - share * (test_from - first))
    return Periods(
        first_reading=first,
        validation_from=min(max(validation_from, first), test_from).floor("s"),
        test_from=test_from.floor("s"),
        test_until=given.get("test_until"),
        trained_until=last,
    )
