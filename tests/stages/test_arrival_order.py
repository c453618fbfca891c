"""Any order of arrivals, `undo`, `accept` and kills ends as reading the used arrivals afresh."""

import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.core import atomic
from pv_pipeline.stages.cache import Context, refresh
from pv_pipeline.stages.graph import OBSERVATIONS
from pv_pipeline.stages.ingestion.forgetting import change_state
from pv_pipeline.storage.tables import read_table
from tests.support.exports import Exports

LOAD = {"load": {"from": "t", "unit": "kW"}}


class Killed(BaseException):
    """Like a signal, it is caught by no `except Exception`."""


def meter(root):
    root.mkdir()
    site = Exports(root)
    site.configure(columns=LOAD)
    return site


def listed(site):
    return read_table(site.project, "arrivals", "a")


def tables(site):
    site.run()
    refresh(OBSERVATIONS, Context(site.project), site.project.site("a"))
    return [
        read_table(site.project, name, "a").sort_values("time", ignore_index=True)
        for name in ("readings", "observations")
    ]


def perhaps_killed(chance, monkeypatch, work):
    """Do some work, and every other time stop it before one of its first writes."""
    left, replace = chance.choice([chance.randrange(9), 99]), Path.replace

    def counted(source, target):
        nonlocal left
        if (left := left - 1) < 0:
            raise Killed
        return replace(source, target)

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(Path, "replace", counted)
        patch.setattr(atomic.os, "fsync", lambda _: None)
        work()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))]
)
def test_the_tables_are_those_of_the_used_arrivals(tmp_path, monkeypatch, seed):
    chance, site = random.Random(seed), meter(tmp_path / "lived")
    # The lines that each arrival brought, by its id and in the order of arrival.
    brought, log, wanted = {}, {}, {}

    def values(first, count, factor=1):
        usual = (100 + 30 * np.sin(n / 24 * 2 * np.pi) for n in range(first, first + count))
        return {first + n: round(factor * v + chance.random(), 6) for n, v in enumerate(usual)}

    def arrive(name, content, new):
        site.write(name, content)
        perhaps_killed(chance, monkeypatch, site.run)
        site.run()
        (arrival,) = set(listed(site)["arrival"]) - brought.keys()
        brought[arrival] = new

    log |= values(600, 120)
    arrive("log.csv", log, dict(log))
    for step in range(14):
        action = chance.choice(
            ["grow", "grow", "grow", "watts", "correct", "undo", "undo", "accept"]
        )
        if action in ("grow", "watts"):
            new = values(max(log) + 1, chance.randrange(1, 30), 1000 if action == "watts" else 1)
            log |= new
            arrive("log.csv", log, new)
        elif action == "correct":
            new = values(chance.randrange(600, max(log) - 5), 5)
            arrive(f"{step}.csv", new, new)
        else:
            rows, state = listed(site), "undone" if action == "undo" else "used"
            rows = rows[rows["arrival"] == (arrival := chance.choice(list(brought)))]

            def change(rows=rows, state=state):
                change_state(Context(site.project), rows, state)

            perhaps_killed(chance, monkeypatch, change)
            wanted.pop(arrival, None)
            if chance.random() < 0.7:
                change()
                wanted[arrival] = state
        site.run()
        states = listed(site).set_index("arrival")["state"]
        assert wanted.items() <= states.to_dict().items()
        used = [lines for arrival, lines in brought.items() if states[arrival] == "used"]
        expected = {hour: value for lines in used for hour, value in lines.items()}
        assert site.values("load") == expected

    afresh = meter(tmp_path / "afresh")
    afresh.write("all.csv", dict(sorted(expected.items())))
    for ours, theirs in zip(tables(site), tables(afresh), strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
