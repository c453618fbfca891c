"""Settings that the readings contradict, each with the change that would mend it."""

from dataclasses import dataclass
from typing import Literal

from pv_pipeline.cleaning.clock import clock_fault
from pv_pipeline.cleaning.units import unit_fault
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.readings import Channel


@dataclass(frozen=True)
class Finding:
    kind: Literal["clock", "units"]
    variable: str
    message: str


def diagnose(site: Site, channels: list[Channel]) -> list[Finding]:
    """Check each measured channel's clock against the sun, and its size against its unit."""
    findings = []
    for channel in channels:
        if channel.modelled:
            continue
        source = _source_of(site, channel.variable)
        if message := clock_fault(site, channel, source):
            findings.append(Finding("clock", channel.variable, message))
        if message := unit_fault(site, channel, source):
            findings.append(Finding("units", channel.variable, message))
    return findings


def _source_of(site: Site, variable: str) -> FileSource | None:
    for source in site.sources:
        if source.kind == "file" and source.role == "measurement" and variable in source.columns:
            return source
    return None
