import numpy as np
import pandas as pd

from pv_pipeline.sources.source_data import merge_channels
from tests.support.channels_to_clean import channel


def readings(variable, first, step, values, **settings):
    times = pd.date_range(f"2024-03-01 {first}", periods=len(values), freq=step, tz="UTC")
    return channel(variable, pd.Series(values, times, dtype=float), step, **settings)


def test_sources_meet_at_the_coarser_step_and_the_later_wins():
    hourly = readings("load", "01:00", "1h", [1, 2, 3])
    finer = readings("load", "01:20", "20min", [10, 20, 30, 40, np.nan, np.nan])
    (merged,) = merge_channels([hourly, finer])
    assert merged.step == hourly.step
    assert merged.values.tolist() == [1, 20, 3]


def test_wind_directions_are_averaged_round_north():
    hourly = readings("wind_direction", "01:00", "1h", [90])
    finer = readings("wind_direction", "01:30", "30min", [350, 10])
    assert merge_channels([hourly, finer])[0].values.tolist() == [90, 0]


def test_modelled_values_stay_apart_from_measured_ones():
    both = [readings("ghi", "12:00", "1h", [1], modelled=modelled) for modelled in (False, True)]
    assert [each.modelled for each in merge_channels(both)] == [False, True]
