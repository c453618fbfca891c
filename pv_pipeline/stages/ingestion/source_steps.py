"""The steps that bring a site's data in, and their records. It loads no slow library."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pv_pipeline.sites.remote_sources import RemoteSource
from pv_pipeline.sites.site import Site, Source
from pv_pipeline.sites.source_kinds import news_of
from pv_pipeline.stages.cache import Context, Input, Step
from pv_pipeline.stages.ingestion.remote_fetches import fetch_state, fetch_table

# A plant's dated keys. Models learn a share of the capacity, so these need no new training.
DATED = ("changes", "availability")


@dataclass
class Accepted:
    """The last valid version of a site file."""

    site: dict[str, Any] | None = None


@dataclass
class Readings:
    """What the table `readings` holds of a site.

    `months` has a digest of each month, and `metered` the first time of each variable that files
    give. `axes` has each channel's first time, step and lag in seconds. `files` and `modelled`
    describe the parts from files and from PVGIS. `changed_from` is a time before every value that
    differs from the step's version `changed_since`, or None if any may. `other_plant` has the
    evidence against each arrival that is held as another plant's. `renamed_from` is the id under
    which this site's file seems to have been used before.
    """

    months: dict[str, str] = field(default_factory=dict)
    metered: dict[str, str] = field(default_factory=dict)
    axes: dict[str, list[Any]] = field(default_factory=dict)
    files: dict[str, Any] = field(default_factory=dict)
    modelled: dict[str, Any] = field(default_factory=dict)
    changed_from: str | None = None
    changed_since: str = ""
    other_plant: dict[str, str] = field(default_factory=dict)
    renamed_from: str | None = None


@dataclass
class Weather:
    """What the table `weather_forecasts` holds of a site.

    `fetched` changes with the rows from Open-Meteo, and `online` has their settings. `files`
    describes the parts from files, and `steps` has the seconds of each of their variables.
    `left_out` has, by variable, the last time whose value was impossible, and the evidence.
    """

    fetched: str = ""
    online: dict[str, Any] = field(default_factory=dict)
    files: dict[str, Any] = field(default_factory=dict)
    steps: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, tuple[str, str]] = field(default_factory=dict)


def config(site: Site, *keys: str, without: tuple[str, ...] = DATED) -> dict[str, Any]:
    """Return a site's settings without its id, so that a renamed site stays up to date."""
    return site.chosen(*keys, without=("id", *without))


def _source_state(context: Context, site: Site, source: Source) -> list[object]:
    if isinstance(source, RemoteSource):
        state = fetch_state(context, site, source)
        return [source.as_file().model_dump(), state.revision, state.problems]
    return [source.model_dump(), news_of(source, context.project.root, context.started)]


def _source_files(context: Context, site: Site, sources: Iterable[Source]) -> list[object]:
    """Return the sources' settings, and a value for each that changes when it has new data."""
    found = [_source_state(context, site, source) for source in sources]
    return [config(site, "latitude", "longitude", "altitude", "timezone", "pv"), *found]


def modelled_inputs(context: Context, site: Site) -> object:
    """Return everything that the readings from PVGIS depend on."""
    targets = sorted({target for product in site.forecasts.values() for target in product.targets})
    sources = [source for source in site.sources if source.gives_history]
    return [_source_files(context, site, sources), targets, site.fetches_weather]


def _reading_inputs(context: Context, site: Site) -> object:
    files = [s for s in site.sources if not (s.gives_weather or s.gives_history)]
    return [_source_files(context, site, files), modelled_inputs(context, site)]


def _weather_inputs(context: Context, site: Site) -> object:
    files = [(at, source) for at, source in enumerate(site.sources) if source.gives_weather]
    return [[at for at, _ in files], _source_files(context, site, (s for _, s in files))]


def _has_online_weather(context: Context, site: Site) -> bool:
    sources = (source for source in site.sources if source.gives_weather)
    return any(news_of(each, context.project.root, context.started) is None for each in sources)


SITE_FILE = Step(
    "site_file",
    "site_file:accept_site",
    tables=("sites",),
    record=Accepted,
    settings=lambda _, site: [config(site, without=())],
)
READINGS = Step(
    "readings",
    "readings:read_sources",
    (Input(SITE_FILE, key=_reading_inputs),),
    ("readings",),
    2,
    record=Readings,
    fetch=fetch_table,
)
WEATHER = Step(
    "weather_forecasts",
    "weather_forecasts:update_weather",
    (
        Input(SITE_FILE, key=_weather_inputs),
        Input(READINGS, key=lambda run, site: run.result(READINGS, site).record.metered or None),
        # Rows of format 1 are corrected only when these three say that retraining is due.
        Input("observations", "previous", tracked=False),
        Input("training_data", "previous", tracked=False),
        Input("live_scores", "previous", tracked=False),
    ),
    ("weather_forecasts",),
    version=2,
    record=Weather,
    always_runs=_has_online_weather,
    fetch=fetch_table,
)
