from datetime import time, timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pv_pipeline.core.errors import SiteError
from pv_pipeline.sites.loading import load_site, parse_site, validate
from pv_pipeline.sites.settings import ProjectSettings

PLACE = "latitude: -0.7\nlongitude: -90.3\ntimezone: Pacific/Galapagos\n"
PRODUCT = "forecasts: {p: {targets: [ghi], %s}}"
FILE = "sources: [{kind: file, path: a.csv, %s}]"
COLUMNS = "columns: {ghi: {from: G, unit: W/m2}}"


def parsed(text):
    return parse_site(text, Path("sites/island.yaml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lattitude: 1", "unknown key 'lattitude'. Did you mean 'latitude'"),
        ("pv: {capacity_kwp: 1}", "pv: unknown key 'capacity_kwp'. Did you mean 'capacity_kw'"),
        ("pv: {capacity_kw: -1}", "pv.capacity_kw: Input should be greater than 0"),
        ("split: {test_from: 01032024}", "split.test_from: '01032024' is not a date"),
        ('split: {test_from: "2024"}', "'2024' is not a date"),
        ("holidays: [0]", "'0' is not a date"),
        ("sources: [{kind: open_meteo, history_start: 2024}]", "'2024' is not a date"),
        ("load: {min_kw: 9, max_kw: 5}", "load: min_kw must be less than max_kw"),
        ("load: {min_kw: -9}", "add exports: true"),
        ("load: {like: town}", "like and daily_kwh need each other"),
        ("load: {like: island, daily_kwh: 9}", "names this site itself"),
        ("load: {like: town, daily_kwh: 240, max_kw: 5}", "means 10 kW on average"),
        ("pv: {capacity_kw: .nan}", "pv.capacity_kw"),
        ("pv: {capacity_kw: 9, arrays: [{capacity_kw: 1}]}", "add up to 1 kW"),
        ("sources: [{kind: pvgys}]", "unknown kind 'pvgys'. Did you mean 'pvgis'"),
        (FILE % COLUMNS, r"sources\[0\].label: this key is required"),
        (FILE % f"label: ends, {COLUMNS}", "'ends' is not valid. Did you mean 'end'"),
        (FILE % "label: end, columns: {gih: {from: G, unit: W/m2}}", "Did you mean 'ghi'"),
        (
            FILE % f"label: end, timezone: America/Havanna, {COLUMNS}",
            "Did you mean 'America/Havana'",
        ),
        (FILE % f"label: end, role: weather_forecast, {COLUMNS}", "known_ahead"),
        (PRODUCT % "step: 7min, horizon: 14min", "divide a day"),
        (PRODUCT % "step: 1h, horizon: 90min", "whole number of steps"),
        (PRODUCT % "step: 15, horizon: 1h", "forecasts.p.step: '15' is not a duration"),
        (PRODUCT % "step: 1h, horizon: 1h, issue_at: 25:00", "not a time of day"),
        ("forecasts: {p: {targets: [pv_power], step: 1h, horizon: 1h}}", "add pv"),
        ("split: {validation_from: 2024-05-01, test_from: 2024-04-01}", "in the order"),
        ("split: {test_from: 2024}", "not a date"),
        ("latitude: 3", "line 4: the key 'latitude' appears twice"),
        ("name: [", "line 4"),
        (
            "country: XX\nforecasts: {p: {targets: [load], step: 1h, horizon: 1h}}",
            "country: no holidays",
        ),
    ],
)
def test_a_wrong_key_names_the_file_the_place_and_the_cure(text, message):
    with pytest.raises(SiteError, match=rf"island\.yaml.*{message}"):
        parsed(PLACE + text)


def test_yaml_does_not_turn_norway_or_a_clock_time_into_something_else():
    site = parsed(
        PLACE + "country: NO\nname: 007\n" + PRODUCT % "step: 1h, horizon: 2d, issue_at: 18:00"
    )
    assert (site.country, site.name) == ("NO", "007")
    assert (site.forecasts["p"].issue_at, site.forecasts["p"].horizon) == (time(18), timedelta(2))


@pytest.mark.parametrize("models", ["[ridge, {lstm: {units: 4}}]", "{ridge: , lstm: {units: 4}}"])
def test_models_may_be_a_list_or_a_mapping(models):
    assert parsed(f"{PLACE}models: {models}").models == {"ridge": {}, "lstm": {"units": 4}}


def test_a_time_without_an_offset_is_on_the_sites_clock():
    site = parsed(PLACE + "split: {test_from: 2024-04-01}")
    assert site.moment(site.split.test_from).isoformat() == "2024-04-01T00:00:00-06:00"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_by_any_editor(tmp_path, encoding):
    path = tmp_path / "isla.yaml"
    path.write_text(f"{PLACE}name: San Cristóbal", encoding=encoding, newline="\r\n")
    assert load_site(path).name == "San Cristóbal"


KEYS = st.sampled_from(
    ["pv", "sources", "forecasts", "models", "split", "exclude", "neighbours", "holidays"]
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(KEYS, st.text('{}[]:,-&*!? \nkind1a"', max_size=16))
def test_nonsense_is_a_site_or_a_site_error(key, text):
    try:
        assert parsed(f"{PLACE}{key}: {text}").latitude == -0.7
    except SiteError as error:
        assert "island.yaml" in str(error)


def test_a_misplaced_address_is_not_quoted():
    with pytest.raises(SiteError, match="cluster") as refusal:
        validate(ProjectSettings, {"cluster": "redis://:secret@host"}, "settings.yaml")
    assert "secret" not in str(refusal.value)
