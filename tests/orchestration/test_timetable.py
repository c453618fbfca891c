from datetime import datetime, timedelta

import pandas as pd
import pytest

from pv_pipeline.features.time_axis import issue_times
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.planner import coming_issue, overdue_issue
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import write_state
from tests.support.histories import island


def site_at(timezone, issue_at, **changes):
    product = {"targets": ["ghi"], "step": "30min", "horizon": "24h", "issue_at": issue_at}
    return island(timezone=timezone, forecasts={"p": product}, **changes)


def issued_over(project, site, first_day, days=3):
    """When the schedule would fire, if each forecast is made at once."""
    start, fired = pd.Timestamp(first_day, tz="UTC"), []
    write_state(project, site.id, "forecasts", {"data": {"made_at": start.isoformat()}})
    for tick in pd.date_range(start, periods=days * 288, freq="5min"):
        if overdue_issue(Context(project, started=tick.to_pydatetime()), site):
            write_state(project, site.id, "forecasts", {"data": {"made_at": tick.isoformat()}})
            fired.append(tick)
    return fired


@pytest.mark.parametrize(
    ("timezone", "issue_at", "first_day", "expected"),
    [
        ("Atlantic/Canary", "06:00", "2024-03-30", ["30 06:00", "31 05:00", "01 05:00"]),
        ("Atlantic/Canary", "06:00", "2024-10-26", ["26 05:00", "27 06:00", "28 06:00"]),
        # 01:30 is skipped in March, and comes twice in October.
        ("Atlantic/Canary", "01:30", "2024-03-30", ["30 01:30", "31 01:30", "01 00:30"]),
        ("Atlantic/Canary", "01:30", "2024-10-26", ["26 00:30", "27 00:30", "28 01:30"]),
        # Cuba changes its clocks at midnight.
        ("America/Havana", "00:00", "2024-03-09", ["09 05:00", "10 05:00", "11 04:00"]),
        ("America/Havana", "00:00", "2024-11-02", ["02 04:00", "03 04:00", "04 05:00"]),
        ("Pacific/Kiritimati", "06:00", "2024-06-01", ["01 16:00", "02 16:00", "03 16:00"]),
    ],
)
def test_a_daily_product_fires_once_a_day_by_the_sites_clock(
    tmp_path, timezone, issue_at, first_day, expected
):
    site = site_at(timezone, issue_at)
    fired = issued_over(Project(tmp_path), site, first_day)
    assert [f"{tick:%d %H:%M}" for tick in fired] == expected
    assert fired == list(issue_times(site, site.forecasts["p"], 0, fired[0], fired[-1]))


def test_a_site_issued_at_every_step_also_fires_once_each_local_day(tmp_path):
    fired = issued_over(Project(tmp_path), site_at("America/Havana", None), "2024-11-02")
    assert [f"{tick:%d %H:%M}" for tick in fired] == ["02 04:00", "03 04:00", "04 05:00"]


def test_weather_is_wanted_only_in_the_half_hour_before_the_issue_time(tmp_path):
    issue = datetime.fromisoformat("2024-03-31T05:00Z")

    def wanted(site, minutes):
        now = issue + timedelta(minutes=minutes)
        return coming_issue(Context(Project(tmp_path), started=now), site)

    online = site_at("Atlantic/Canary", "06:00", sources=[{"kind": "open_meteo"}])
    assert [wanted(online, minutes) for minutes in (-35, -30, -5, 0)] == [None, issue, issue, None]
    assert wanted(site_at("Atlantic/Canary", "06:00"), -5) is None
