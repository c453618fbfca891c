import pandas as pd
import pytest

from pv_pipeline.sites.loading import load_site
from pv_pipeline.sources.files import read_source

pytestmark = pytest.mark.shared


def test_every_benchmark_file_is_read(shared):
    root = shared / "benchmark"
    sites = [load_site(path) for path in (root / "sites").glob("*.yaml")]
    sources = [(site, each) for site in sites for each in site.sources if each.kind == "file"]
    assert sources
    for site, source in sources:
        data = read_source(source, root, site.timezone)
        channels = data.channels or data.weather
        assert [channel.variable for channel in channels] == list(source.columns)
        assert all(len(channel.values.dropna()) > 10_000 for channel in channels)


def test_the_mislabelled_autumn_hours_are_put_back(shared):
    root = shared / "benchmark"
    site = load_site(root / "sites" / "el_hierro.yaml")
    data = read_source(site.sources[0], root, site.timezone)
    assert sum("out-of-place" in note for note in data.notes) == 3
    assert not any("conflict" in note for note in data.notes)
    assert data.channels[0].values[pd.Timestamp("2016-10-30 00:20Z")] == pytest.approx(3800)
