import numpy as np
import pytest

from benchmarks import gap_filling
from pv_pipeline.cleaning.clean import clean
from pv_pipeline.cleaning.diagnosis import diagnose
from pv_pipeline.sites.loading import load_site
from pv_pipeline.sources.files import read_source

pytestmark = pytest.mark.shared


def read(shared, name, **changes):
    site = load_site(shared / "benchmark" / "sites" / f"{name}.yaml")
    sources = [
        source.model_copy(update=changes)
        for source in site.sources
        if source.kind == "file" and source.role == "measurement"
    ]
    read = [read_source(source, shared / "benchmark", site.timezone) for source in sources]
    channels = [channel for data in read for channel in data.channels]
    return site.model_copy(update={"sources": tuple(sources)}), channels


def test_right_settings_raise_no_alarm_and_few_readings_are_rejected(shared):
    paths = sorted((shared / "benchmark" / "sites").glob("*.yaml"))
    assert paths
    for path in paths:
        site, channels = read(shared, path.stem)
        assert diagnose(site, channels) == []
        for frame in clean(site, channels).values():
            assert frame["measured"][frame["raw_value"].notna()].mean() > 0.995


def test_impossible_weather_at_crucero_is_caught(shared):
    frames = clean(*read(shared, "crucero"))
    assert frames["temp_air"]["raw_value"].min() < -260
    assert frames["temp_air"][["value", "known_value"]].min().min() > -5
    assert frames["relative_humidity"]["value"].min() >= 0


@pytest.mark.parametrize(
    ("name", "wrong", "right"),
    [("crucero", "UTC-03:00", "UTC-04:00"), ("yaguaramas", "UTC-05:00", "America/Havana")],
)
def test_a_wrong_zone_is_caught(shared, name, wrong, right):
    findings = diagnose(*read(shared, name, timezone=wrong))
    assert findings
    assert all(f.kind == "clock" and f"`timezone: {right}`" in f.message for f in findings)


def test_filling_from_neighbours_beats_a_straight_line(shared):
    plant, *neighbours = gap_filling.grids(shared / "benchmark")["central_cuba"]
    errors = gap_filling.errors(plant, neighbours, np.random.default_rng(0))
    mean_square = (errors.loc[["3 h", "6 h", "24 h"]] ** 2).groupby("gap").mean()
    assert (mean_square["cleaning"] < mean_square["linear"]).all()
