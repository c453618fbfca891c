"""The `weather_forecasts` asset: store the weather forecasts of a site's sources."""

from dataclasses import dataclass, replace
from datetime import timedelta

import pandas as pd

from pv_pipeline.cleaning.weather_check import weather_faults, without_faults
from pv_pipeline.core.errors import FileError
from pv_pipeline.core.frames import repeated, stacked
from pv_pipeline.core.messages import Finding
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import WeatherChannel
from pv_pipeline.stages.cache import Context, StepResult, digest, is_intact
from pv_pipeline.stages.ingestion.archived_data import FileData, RebuildNeeded
from pv_pipeline.stages.ingestion.fetched_weather import fetch_online
from pv_pipeline.stages.ingestion.file_tables import FileTable
from pv_pipeline.stages.ingestion.source_steps import READINGS, WEATHER, Weather

PREFIX = "files"
_KEY = ["source", "variable", "time", "known_at"]
# Impossible weather raises an alert for this long after its time.
_RECENT = timedelta(days=2)


def _rows(channel: WeatherChannel, position: int) -> pd.DataFrame:
    columns = {name: column.array for name, column in channel.values.items()}
    about = {
        "variable": repeated(channel.variable, len(channel.values)),
        "step_seconds": int(channel.step.total_seconds()),
        "sun_lag_seconds": int(channel.sun_lag.total_seconds()),
    }
    return pd.DataFrame(columns | about | {"hindsight": channel.hindsight, "source": position})


@dataclass
class WeatherRows:
    """Turns the data of files into the table's rows, and keeps `record` up to date with them."""

    site: Site
    record: Weather

    def __call__(self, found: FileData) -> list[pd.DataFrame]:
        """New rows must have the steps of the stored ones, unless everything was read."""
        steps = self.record.steps
        if found.start is None:
            steps.clear()
            self.record.left_out.clear()
        frames = [self._inherited(found.inherited)] if len(found.inherited) else []
        for position, data in found.sources:
            for channel in data.weather:
                key, step = f"{position} {channel.variable}", channel.step.total_seconds()
                if found.start is not None and steps.get(key) != step:
                    raise RebuildNeeded
                steps[key] = step
                if found.appended and self._may_revise_what_was_left_out(channel):
                    raise RebuildNeeded
            channels = data.weather if found.appended else self._possible(data.weather)
            frames += [_rows(each, position) for each in channels]
        if found.appended:
            return frames
        return [stacked(frames).drop_duplicates(_KEY, keep="last")] if any(map(len, frames)) else []

    def _may_revise_what_was_left_out(self, channel: WeatherChannel) -> bool:
        last = self.record.left_out.get(channel.variable)
        return last is not None and bool((channel.values["time"] <= pd.Timestamp(last[0])).any())

    def _possible(self, channels: list[WeatherChannel]) -> list[WeatherChannel]:
        faults = weather_faults(self.site, channels)
        for fault in faults:
            variable, left_out = fault.channel.variable, self.record.left_out
            last = fault.channel.values["time"][fault.bad].max().isoformat()
            left_out[variable] = max(left_out.get(variable, ("", "")), (last, fault.reason))
        return without_faults(channels, faults)

    def _inherited(self, rows: pd.DataFrame) -> pd.DataFrame:
        positions = {
            variable: position
            for position, source in enumerate(self.site.sources)
            if isinstance(source, FileSource) and source.gives_weather
            for variable in source.all_columns
        }
        return rows.assign(source=rows["variable"].map(positions).fillna(-2).astype(int))


def _bad_weather(context: Context, record: Weather) -> list[Finding]:
    findings = []
    for variable, (last, reason) in record.left_out.items():
        text = f"{reason} These values are not used."
        if pd.Timestamp(last) > (context.as_of or context.started) - _RECENT:
            findings.append(Finding("warning", "bad_weather", text, "bad_weather", variable))
        else:
            findings.append(Finding("note", "bad_weather", text, None, variable))
    return findings


def update_weather(
    context: Context, site: Site, previous: StepResult[Weather]
) -> StepResult[Weather]:
    """Update `weather_forecasts` from files and from Open-Meteo. Neither blocks the other."""
    before = previous.record.files if is_intact(context.project, previous) else {}
    rows = WeatherRows(site, previous.record)
    try:
        found, files = FileTable(context, site, WEATHER, PREFIX).update(
            before,
            rows,
            any(isinstance(source, OpenMeteoSource) for source in site.sources),
            context.result(READINGS, site).record.other_plant,
        )
    except FileError:
        fetch_online(context, site, previous)
        raise
    online = fetch_online(context, site, previous)
    record = replace(
        online.record, files=files, steps=rows.record.steps, left_out=rows.record.left_out
    )
    return replace(
        online,
        version=digest([files["parts"], online.version]),
        record=record,
        notes=found.notes + online.notes,
        problems=found.problems + online.problems,
        findings=[*found.findings, *_bad_weather(context, record), *online.findings],
    )
