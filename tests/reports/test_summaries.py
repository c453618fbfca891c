"""The aggregates that stand in for large tables."""

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.flags import FLAGS
from pv_pipeline.reports.accuracy import choose_weeks
from pv_pipeline.reports.charts import analysis
from pv_pipeline.reports.data_summary import MARKS, mark_of, summarise_readings
from pv_pipeline.reports.localisation import Translator
from pv_pipeline.storage.tables import read_table

HOUR = pd.Timedelta("1h")


def sunshine(daily):
    ends = pd.date_range("2024-01-01 01:00", periods=24 * len(daily), freq=HOUR, tz="UTC")
    shape = np.maximum(np.sin((np.arange(24) - 6) / 12 * np.pi), 0)
    return pd.DataFrame({"observed": np.outer(daily, shape).ravel()}, ends)


def test_neither_winter_nor_missing_readings_pass_for_cloud():
    daily = np.linspace(200, 1000, 200) * np.where(np.arange(200) % 9, 0.8, 1)
    daily[150:157] *= 0.5
    daily[100:107] = np.nan
    daily[30:37] = 1.1 * np.linspace(200, 1000, 200)[45]
    weeks = choose_weeks(sunshine(daily), HOUR, "pv_power")
    assert {name: (week.index[0].day_of_year, len(week)) for name, week in weeks.items()} == {
        "clear_week": (31, 168),
        "cloudy_week": (151, 168),
    }


def test_a_short_test_shows_what_there_is():
    assert [len(w) for w in choose_weeks(sunshine([1, 2, 3]), HOUR, "pv_power").values()] == [72]


def test_a_curve_of_small_losses_is_not_rounded_into_steps():
    losses = np.linspace(0.0026, 0.0024, 30)
    rows = pd.DataFrame({"epoch": range(30), "training_loss": losses, "held_out_loss": np.nan})
    [line] = analysis.training_curve(rows, "load", Translator("en")).traces
    assert len(set(line["y"])) == 30


def test_every_flag_has_a_mark():
    assert {mark_of(flag) for flag in FLAGS} == {None, *MARKS}


def test_the_map_puts_each_reading_at_its_local_hour_and_leaves_gaps_empty(archipelago):
    site = archipelago.site("town")
    power = summarise_readings(archipelago, site, ["pv_power"])[0]
    rows = read_table(archipelago, "observations", "town", filters=[("variable", "=", "pv_power")])
    assert power.flags == rows["flag"].value_counts().to_dict()
    starts = (rows["time"] - HOUR).dt.tz_convert(site.zone).dt.tz_localize(None)
    cells = starts.dt.hour, power.map.days.get_indexer(starts.dt.normalize())
    np.testing.assert_allclose(power.map.values[cells], rows["value"].where(rows["measured"]))
    rejected = power.map.marks[cells] == MARKS.index("rejected")
    assert rejected.any() and (rejected == (rows["raw_value"] == 9e4)).all()
