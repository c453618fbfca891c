"""Find settings that the readings contradict, and propose the change that would fix each."""

from dataclasses import dataclass
from typing import Literal

from pv_pipeline.cleaning.key_check import missing_key
from pv_pipeline.cleaning.time_check import load_time_fault, time_fault
from pv_pipeline.cleaning.unit_check import unit_fault
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.remote_sources import as_file
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel


@dataclass(frozen=True)
class Finding:
    """A suspected fault in one variable's timestamps, unit or keys. `message` gives the remedy."""

    kind: Literal["clock", "units", "site_keys"]
    variable: str
    message: str


def diagnose(site: Site, channels: list[Channel]) -> list[Finding]:
    """Check each measured channel's timestamps, its unit, and the keys that it calls for."""
    findings = []
    for channel in channels:
        if channel.modelled or channel.variable not in GLOSSARY:
            continue
        sources = _sources_of(site, channel.variable)
        # Where sources overlap, the readings are those of the last.
        source = sources[-1] if sources else None
        others = ", ".join(other.path for other in sources[:-1])
        doubt = f" The fault may lie in {others} instead, which gives it too." if others else ""
        if message := time_fault(site, channel, source) or load_time_fault(site, channel, source):
            findings.append(Finding("clock", channel.variable, message + doubt))
        if message := unit_fault(site, channel, source):
            findings.append(Finding("units", channel.variable, message + doubt))
        if message := missing_key(site, channel, [c for c in channels if not c.modelled]):
            findings.append(Finding("site_keys", channel.variable, message))
    return findings


def _sources_of(site: Site, variable: str) -> list[FileSource]:
    return [
        as_file(source)
        for source in site.sources
        if isinstance(source, FileSource)
        and not source.gives_weather
        and variable in source.columns
    ]
