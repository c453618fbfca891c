import numpy as np
import pytest

from pv_pipeline.cleaning.track import NEVER, found_at, median_before, row_quantile, span, track_of
from tests.support.channels_to_clean import channel, demand, make_site, stamps


def statistics(values):
    readings = channel("load", values)
    track = track_of(make_site(longitude=-70), readings, *span(readings))
    return np.stack(
        [
            track.usual(track.daily(track.raw, "mean")),
            track.highest_today(track.raw),
            track.resolution(track.raw),
            median_before(track.raw, np.arange(1, 6)),
        ]
    )


@pytest.mark.parametrize("rows", [5, 30, 40, 60, 110, 333, 800])
def test_the_statistics_that_rules_use_look_only_back(rows):
    values = demand(stamps(40, "1h"))
    np.testing.assert_array_equal(statistics(values.iloc[:rows]), statistics(values)[:, :rows])


def test_a_reading_is_found_at_the_first_alarm_that_covers_it():
    alarm = np.array([0, 0, 0, 1, 1, 0], bool)
    start = np.array([0, 1, 1, 1, 1, 5])
    assert found_at(alarm, start).tolist() == [NEVER, 3, 3, 3, 4, NEVER]


def test_row_quantiles_match_numpy():
    rows = np.random.default_rng(0).normal(size=(50, 12))
    rows[rows > 0.8] = np.nan
    expected = np.nanquantile(rows, [0.25, 0.5], axis=1)
    np.testing.assert_allclose(row_quantile(rows, 0.25, 0.5), expected)
