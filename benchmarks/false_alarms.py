"""Feed real sites to the checks of arrivals day by day, and count what is held.

    python -m benchmarks.false_alarms ../shared/benchmark ../shared/islands

Each local day of each file source is one arrival, with all its variables. A day that is held is
not stored, as in service. With `--faults`, every 20th day is also offered with a fault.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.arrival_check import long_jump
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.files import read_source
from pv_pipeline.sources.source_data import Channel, WeatherChannel
from pv_pipeline.stages.ingestion.judging import channel_fault
from pv_pipeline.storage.project import Project

AnyChannel = Channel | WeatherChannel

# The pipeline compares an arrival with the stored rows of its month and of the month before.
_STORED = pd.Timedelta(days=45)
_FAULTS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "times 1,000": lambda values: values * 1000,
    "divided by 1,000": lambda values: values / 1000,
    "8 h late": lambda values: values.shift(8, "h"),
}


def _values(channel: AnyChannel) -> pd.Series:
    if isinstance(channel, WeatherChannel):
        return channel.values.set_index("time")["value"]
    return channel.values.dropna()


def _part(channel: AnyChannel, rows: slice) -> AnyChannel:
    return replace(channel, values=channel.values.iloc[rows])


def _days(site: Site, series: list[pd.Series]) -> Iterator[list[slice]]:
    """For each local day with a value, the rows that each series has on it."""
    starts = [(each.index - pd.Timedelta("1s")).tz_convert(site.zone) for each in series]
    dates = [each.tz_localize(None).to_numpy().astype("M8[D]") for each in starts]
    for day in np.unique(np.concatenate(dates)):
        yield [slice(*each.searchsorted([day, day + 1])) for each in dates]


def feed(site: Site, channels: list[AnyChannel], faults: bool, tally: Counter[str]) -> None:
    """Offer one source's days in turn, print those that are held, and count in `tally`."""
    series = [_values(channel) for channel in channels]
    stored = [each.copy() for each in series]
    previous: pd.Timestamp | None = None
    for number, rows in enumerate(_days(site, series)):
        news = [values.iloc[some] for values, some in zip(series, rows, strict=True)]
        first = min(new.index[0] for new in news if len(new))
        last = max(new.index[-1] for new in news if len(new))
        jump = previous and long_jump(pd.DatetimeIndex([previous, first]), last - previous)
        found, previous = [jump[1]] if jump else [], last
        for channel, new, kept, some in zip(channels, news, stored, rows, strict=True):
            before = kept.iloc[kept.index.searchsorted(first - _STORED) : some.start].dropna()
            if new.empty or before.empty:
                continue
            day, axis = _part(channel, some), Channel("", before, channel.step, channel.sun_lag)
            found += filter(None, [channel_fault(site, day, new, axis)[0]])
            is_target = any(channel.variable in each.targets for each in site.forecasts.values())
            if faults and number % 20 == 19 and is_target and isinstance(channel, Channel):
                for name, spoil in _FAULTS.items():
                    case = f"{channel.variable}, {name}"
                    tally[f"offered {case}"] += 1
                    tally[f"caught {case}"] += bool(channel_fault(site, day, spoil(new), axis)[0])
        tally["arrivals"] += 1
        if found:
            tally["held"] += 1
            print(f"  held: {site.id} {last.tz_convert(site.zone):%Y-%m-%d}: {found[0].evidence}")
            for kept, some in zip(stored, rows, strict=True):
                kept.iloc[some] = np.nan


def main() -> None:
    """Run the benchmark on the project folders that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument(
        "--faults", action="store_true", help="Also count the faults that it finds."
    )
    options, total = parser.parse_args(), Counter[str]()
    for project in map(Project, options.folders):
        for site in project.sites()[0].values():
            tally = Counter[str]()
            for source in (each for each in site.sources if isinstance(each, FileSource)):
                data = read_source(source, project.root, site.timezone)
                channels: list[AnyChannel] = [*data.channels, *data.weather]
                feed(site, channels, options.faults, tally)
            print(f"{site.id}: {tally['held']} of {tally['arrivals']:,} held", flush=True)
            total.update(tally)
    print(f"All: {total['held']} of {total['arrivals']:,} held, in {time.process_time():.0f} CPU s")
    for case in sorted(name[8:] for name in total if name.startswith("offered")):
        print(f"{case}: {total[f'caught {case}']} of {total[f'offered {case}']} caught")


if __name__ == "__main__":
    main()
