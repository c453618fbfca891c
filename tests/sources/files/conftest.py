import pytest

from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sources.files import read_source


class Read:
    """A source's result, with its first channel as {"03-31 14:00": value} on the UTC clock."""

    def __init__(self, data):
        self.data = data
        self.notes = "\n".join(data.notes)
        if data.channels:
            self.channel = data.channels[0]
            known = self.channel.values.dropna()
            self.at = dict(zip(known.index.strftime("%m-%d %H:%M"), known, strict=True))
            self.values = known.tolist()


@pytest.fixture
def read(tmp_path):
    """Write `content` as data.csv, if given, and read `p` in kW from it, unless told otherwise."""

    def reader(content=None, *, column="p", unit="kW", zone="UTC", cache=None, **keys):
        if content is not None:
            raw = content.encode() if isinstance(content, str) else content
            (tmp_path / "data.csv").write_bytes(raw)
        entry = {"path": "data.csv", "label": "end"}
        entry["columns"] = {"pv_power": {"from": column, "unit": unit}}
        return Read(read_source(FileSource.model_validate(entry | keys), tmp_path, zone, cache))

    return reader
