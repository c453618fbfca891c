from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.cleaning.clean import clean
from pv_pipeline.cleaning.logger_faults import current_fault, without_future, without_strays
from tests.support.channels_to_clean import (
    channel,
    cleaned,
    cloudy,
    demand,
    make_site,
    reasons,
    stamps,
)

SITE = make_site()
TIMES = stamps(90, "1h")
START = pd.Timestamp("2023-04-01 10:00Z")


def during(days):
    return (TIMES >= START) & (START + pd.Timedelta(days=days) > TIMES)


@pytest.mark.parametrize("days", [2, 25, 40])
@pytest.mark.parametrize(("level", "flag"), [(0, "outage"), (9000, "frozen"), (900, "frozen")])
def test_a_long_fault_never_becomes_usual_and_spoils_no_later_reading(days, level, flag):
    fault = during(days)
    frame = cleaned(SITE, "load", demand(TIMES).mask(fault, level))
    assert {each.split("+")[0] for each in frame["flag"][fault]} == {flag}
    assert frame["known_value"][fault & ~during(1.6)].isna().all()
    assert reasons(frame[~fault]) == {"ok"}
    assert current_fault(SITE, "load", frame) is None
    message = current_fault(SITE, "load", frame[: TIMES[fault][-1]])
    assert f"{level:,} since 2023-04-01 10:00" in message


def test_a_stuck_logger_that_skips_rows_is_still_stuck():
    values = demand(TIMES).mask(during(25), 900).mask(during(25) & (TIMES.hour % 3 == 0))
    assert cleaned(SITE, "load", values)["known_value"][during(25) & ~during(1.6)].isna().all()


def test_load_in_watts_is_refused():
    values = demand(TIMES)
    frame = cleaned(SITE, "load", values.mask(during(4), 1000 * values))
    assert reasons(frame[during(4)]) == {"outlier"} and reasons(frame[~during(4)]) == {"ok"}
    assert frame["known_value"].max() < 2500
    assert "`unit`" in current_fault(SITE, "load", frame[:"2023-04-04"])


def test_the_site_file_s_range_of_load_is_kept():
    site, values = make_site(load={"min_kw": 300, "max_kw": 2500}), demand(TIMES[:30])
    values.iloc[[3, 4]] = 0, 2599
    frame = cleaned(site, "load", values)
    assert frame.index[frame["known_value"].isna()].equals(TIMES[[3, 4]])
    assert set(frame["flag"].iloc[[3, 4]]) == {"out_of_range+interpolated"}


@pytest.mark.parametrize(
    ("zeros", "load", "pv_power"),
    [
        ("load", "dead_sensor", "ok"),
        ("pv_power", "ok", "outage"),
        ("load pv_power", "outage", "outage"),
        ("load pv_power temp_air", "dead_sensor", "dead_sensor"),
        ("load pv_power ghi", "dead_sensor", "dead_sensor"),
    ],
)
def test_other_columns_tell_a_dead_logger_from_an_outage(zeros, load, pv_power):
    columns = {name: cloudy(SITE, TIMES, name) for name in ("pv_power", "ghi")}
    columns |= {"load": demand(TIMES), "temp_air": 15 + demand(TIMES) / 200}
    channels = [channel(n, v.mask(during(5) & (n in zeros.split()), 0)) for n, v in columns.items()]
    frames = clean(SITE, channels)
    assert reasons(frames["load"][during(5)]) == {load}
    assert reasons(frames["pv_power"][during(5)].between_time("09:00", "15:00")) == {pv_power}
    assert frames["load"]["measured"][during(5)].any() == (load != "dead_sensor")


def test_a_plant_that_is_stuck_at_its_peak_is_refused_from_the_first_dusk():
    frame = cleaned(SITE, "pv_power", cloudy(SITE, TIMES).mask(during(10), 90))
    assert frame["known_value"][during(10) & ~during(0.5)].isna().all()
    assert "stuck at 90" in current_fault(SITE, "pv_power", frame[:"2023-04-05 23:00"])


def test_an_outage_that_the_site_file_lists_is_no_news():
    values = cloudy(SITE, TIMES).mask(during(5), 0)[:"2023-04-03 23:00"]
    assert "Unless this is an outage" in current_fault(
        SITE, "pv_power", cleaned(SITE, "pv_power", values)
    )
    site = make_site(exclude=[{"from": "2023-04-01", "until": "2023-04-06", "reason": "outage"}])
    assert current_fault(site, "pv_power", cleaned(site, "pv_power", values)) is None


@pytest.mark.parametrize("year", [1970, 2000, 2099])
def test_a_wrong_date_fills_no_years(year):
    values = demand(TIMES)
    stray = pd.Series(900.0, stamps(4, "1h", f"{year}-03-01"))
    frame = cleaned(SITE, "load", pd.concat([values, stray]).sort_index())
    assert frame.equals(cleaned(SITE, "load", values))


def test_an_earlier_campaign_is_kept_and_next_year_is_not():
    parts = [stamps(200, "1h", "2020-03-01"), TIMES, stamps(4, "1h", "2024-03-01")]
    values = pd.Series(900.0, np.concatenate(parts)).tz_convert("UTC")
    kept, message = without_future(channel("load", values), datetime(2023, 6, 1, tzinfo=UTC))
    assert without_strays(kept) == (kept, None)
    assert kept.values.index[[0, -1]].tolist() == [parts[0][0], TIMES[-1]]
    assert "97 readings from 2024-03-01 to 2024-03-05" in message and "future" in message
