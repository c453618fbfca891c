"""Measure the error of gap filling: `python -m benchmarks.gap_filling FOLDER`.

For each plant on a grid of several, one period of daylight is hidden on every third day and then
filled. The other plants keep all their readings. Errors are measured against the hidden readings,
as a percentage of the plant's capacity.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.clean import clean, from_neighbours, interpolated
from pv_pipeline.cleaning.track import DAY, HOUR, Track, span, track_of
from pv_pipeline.core.errors import PipelineError
from pv_pipeline.sites.loading import load_site
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.files import read_source
from pv_pipeline.sources.source_data import Channel, merge_channels

GAPS = {"15 min": HOUR // 4, "1 h": HOUR, "3 h": 3 * HOUR, "6 h": 6 * HOUR, "24 h": DAY}
Plant = tuple[Site, Channel]


def grids(folder: Path) -> dict[str, list[Plant]]:
    """The plants with measured power, on each grid that has more than one."""
    found = defaultdict(list)
    for site in map(load_site, sorted(folder.glob("sites/*.yaml"))):
        if site.grid and site.pv:
            channels = [
                channel
                for source in site.sources
                if source.kind == "file" and "pv_power" in source.columns
                for channel in read_source(source, folder, site.timezone).channels
                if channel.variable == "pv_power"
            ]
            found[site.grid] += [(site, channel) for channel in merge_channels(channels)]
    return {grid: plants for grid, plants in found.items() if len(plants) > 1}


def hide(track: Track, seconds: int, random: np.random.Generator) -> np.ndarray:
    """A mask of the readings to hide: `seconds` around a random daylight time, every third day."""
    hidden = np.zeros(len(track), bool)
    length = max(track.readings_in(seconds), 1)
    for day in range(2, track.day[-1] - 1, 3):
        daylight = np.flatnonzero((track.day == day) & (track.sun_height > 0))
        if len(daylight):
            start = random.choice(daylight) - length // 2
            hidden[start : start + length] = True
    return hidden


def errors(plant: Plant, neighbours: list[Plant], random: np.random.Generator) -> pd.DataFrame:
    """The errors in % of capacity, with a column for each method of filling.

    There is a row for each hidden reading that every method filled.
    """
    site, channel = plant
    truth = clean(site, [channel])["pv_power"]
    track = track_of(site, channel, *span(channel))
    measured = truth["value"].where(truth["measured"])
    scored = (truth["flag"] == "ok").to_numpy() & (track.sun_height > 0)
    nearby = from_neighbours(track, neighbours)
    tables = {}
    for name, seconds in GAPS.items():
        hidden = hide(track, seconds, random)
        left = measured.mask(hidden)
        with_gaps = replace(channel, values=truth["raw_value"].mask(hidden))
        # Cleaning knows that power is zero at night, so interpolation is told that too.
        with_nights = left.mask(left.isna() & (track.least_zenith > 90), 0)
        methods = pd.DataFrame(
            {
                "linear": with_nights.interpolate(),
                "clear-sky index": interpolated(track, with_nights.to_numpy(), np.inf),
                "neighbours": nearby,
                "cleaning": clean(site, [with_gaps], neighbours)["pv_power"]["value"],
            },
            index=truth.index,
        )
        tables[name] = methods.sub(measured, axis=0)[hidden & scored].dropna()
    return pd.concat(tables, names=["gap"]) * 100 / site.pv.capacity_kw


def measure(plants: list[Plant]) -> pd.DataFrame:
    """RMSE / MAE by length of gap and by method, over all the plants of one grid."""
    random = np.random.default_rng(0)
    tables = []
    for plant in plants:
        print(f"Hiding readings of {plant[0].id}", file=sys.stderr)
        tables.append(errors(plant, [other for other in plants if other is not plant], random))
    by_gap = pd.concat(tables).groupby("gap", sort=False)
    table = by_gap.agg(lambda error: f"{np.sqrt((error**2).mean()):.1f} / {error.abs().mean():.1f}")
    return table.assign(readings=by_gap.size())


def main() -> None:
    """Print a table of errors for each grid of the project."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a project folder")
    folder = parser.parse_args().folder
    try:
        found = grids(folder)
    except PipelineError as error:
        sys.exit(str(error))
    if not found:
        sys.exit(f"{folder}: no two sites with measured pv_power share a `grid`.")
    for grid, plants in found.items():
        table = measure(plants).to_string()
        print(f"{grid}, {len(plants)} plants: RMSE / MAE, % of capacity\n{table}\n")


if __name__ == "__main__":
    main()
