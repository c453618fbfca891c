"""A project whose one source reads whatever is in data/, as readings or as weather forecasts."""

import os
from datetime import datetime, timedelta
from itertools import count

import pandas as pd
import yaml

from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.cache import Context, refresh
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_table

START = datetime(2024, 3, 1)
ROLES = {
    "readings": {},
    "weather_forecasts": {"role": "weather_forecast", "known_ahead": "30h"},
}


def hour(number):
    return START + timedelta(hours=number)


def lines(values, header="time,t,other"):
    """`values` maps an hour's number to its value. The column `other` holds 1000 more."""
    rows = (f"{hour(n):%Y-%m-%d %H:%M},{value},{value + 1000}" for n, value in values.items())
    return "\n".join([header, *rows, ""])


def hours(first, end, plus=0):
    return {number: number + plus for number in range(first, end)}


class Exports:
    def __init__(self, root, table="readings"):
        self.root, self.table, self.seconds = root, table, count(1_700_000_000)
        (root / "data").mkdir()
        self.project = Project(root).open()
        self.configure()

    def source(self, **keys):
        columns = {"temp_air": {"from": "t", "unit": "degC"}}
        usual = {"kind": "file", "path": "data/*", "label": "end", "columns": columns}
        return usual | ROLES[self.table] | keys

    def configure(self, sources=None, **keys):
        site = {"latitude": 0, "longitude": 0, "timezone": "UTC"}
        site["sources"] = [self.source(**keys)] if sources is None else sources
        path = self.root / "sites" / "a.yaml"
        path.write_text(yaml.safe_dump(site), encoding="utf-8")
        self.touch(path)

    def path(self, name):
        return self.root / "data" / name

    def touch(self, path):
        os.utime(path, (written := next(self.seconds), written))

    def write(self, name, content):
        text = lines(content) if isinstance(content, dict) else content
        self.path(name).parent.mkdir(exist_ok=True)
        self.path(name).write_bytes(text.encode() if isinstance(text, str) else text)
        self.touch(self.path(name))

    def run(self):
        stage = stages.READINGS if self.table == "readings" else stages.WEATHER
        return refresh(stage, Context(self.project), self.project.site("a"))

    def values(self, variable="temp_air"):
        """Hour's number → value, after a run."""
        self.run()
        rows = read_table(self.project, self.table, "a").dropna(subset="value")
        rows = rows[rows["variable"] == variable]
        if "known_at" in rows:
            assert not rows.duplicated(["known_at", "time"]).any()
            rows = rows.sort_values("known_at").drop_duplicates("time", keep="last")
        numbers = (rows["time"].dt.tz_localize(None) - START) / pd.Timedelta(hours=1)
        assert numbers.is_unique
        return dict(zip(numbers, rows["value"].round(6), strict=True))

    def archived_bytes(self):
        return sum(path.stat().st_size for path in self.root.glob("warehouse/archive/*/*/*"))
