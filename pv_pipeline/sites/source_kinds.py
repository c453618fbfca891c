"""The interface that every source has, and the registry of sources by their `kind`."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import ConfigDict, Field, ValidationInfo

from pv_pipeline.core.errors import ServiceError, SiteError
from pv_pipeline.core.secrets import is_url
from pv_pipeline.sites.fields import Duration, Strict, nearest
from pv_pipeline.sites.plugins import SOURCE_GROUP, installed_plugins, load_plugin

if TYPE_CHECKING:
    import pandas as pd

SOURCES = {
    "file": "pv_pipeline.sites.file_source:FileSource",
    "sql": "pv_pipeline.sites.remote_sources:SqlSource",
    "pvgis": "pv_pipeline.sites.service_sources:PvgisSource",
    "open_meteo": "pv_pipeline.sites.service_sources:OpenMeteoSource",
}
# The validation context for a site that was valid before. A missing plug-in is then no error.
ACCEPTED = {"accepted": True}
_POLL_SECONDS = 300
_URL_SOURCE = "pv_pipeline.sites.remote_sources:UrlSource"


class BaseSource(Strict):
    """One entry under `sources`. The fields of a subclass are its keys in the site file."""

    if TYPE_CHECKING:
        kind: str

    # Left out of dumps, and so of every digest, because a change must not cause training.
    check_arrivals: bool = Field(
        True, exclude=True, repr=False, description="Hold what does not fit the stored values."
    )

    # Whether it gives years of modelled history, which are stored apart from measurements.
    gives_history: ClassVar[bool] = False
    # Whether it is built in. The report's texts about warnings name the built-in services.
    built_in: ClassVar[bool] = True
    # The key of the report's text with the credit that the service's terms ask for.
    credit_key: ClassVar[str] = ""

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """Digests are made of this text too, so it leaves out the keys that dumps leave out."""
        for name, value in super().__repr_args__():
            field = type(self).model_fields.get(name or "")
            if not (field and field.exclude_if and field.exclude_if(value)):
                yield name, value

    @property
    def gives_weather(self) -> bool:
        """Whether it gives weather forecasts. Otherwise it gives readings."""
        return getattr(self, "role", "") == "weather_forecast"

    @property
    def gives_variables(self) -> tuple[str, ...]:
        """The names of the variables that it gives, where the site file or its class says so."""
        names = ("columns", "extra_columns", "variables")
        return tuple(variable for name in names for variable in getattr(self, name, ()))

    @property
    def gives_instants(self) -> dict[str, bool]:
        """By variable, whether its values are instants. Any other variable has interval means."""
        return {}

    @property
    def service(self) -> str | None:
        """The name of the service that it asks, or None if it only reads local files."""
        return None

    @property
    def attribution(self) -> str:
        """Whose data it is, for the report's footer. This is its `credit`, if it has one."""
        return getattr(self, "credit", None) or ""

    def news(self, root: Path, now: datetime) -> object:
        """Return a JSON value that changes when there may be new data. `root` is the project.

        Sensors call this often, so it must be quick. By default it changes every five minutes.
        """
        return int(now.timestamp() // _POLL_SECONDS)

    def check(self, site: Any) -> str:
        """Ask the service once, and return one line for `doctor`. Raise an error if it fails."""
        return "It asks no service."

    def server_settings(self) -> str:
        """Return the settings that `check` tests. Sources that share them are checked once."""
        return self.model_dump_json()


class FetchedSource(BaseSource):
    """A source that fetches a table of readings or weather forecasts. Subclass it to add one.

    Declare the site file's keys as pydantic fields, set `variables` and `step`, and write
    `fetch`. The pipeline stores what `fetch` returns, and never loses it.
    """

    kind: str = Field(description="The source's name in the registry.")
    credit: str | None = Field(
        None, exclude=True, repr=False, description="Whose data it is, for the report's footer."
    )

    delay: Duration | None = Field(
        None, description="How long after their timestamp the readings become known."
    )

    built_in: ClassVar[bool] = False
    # `measurement` or `weather_forecast`.
    role: ClassVar[str] = "measurement"
    # The glossary's names of the columns that `fetch` returns.
    variables: ClassVar[tuple[str, ...]] = ()
    # The length of each interval.
    step: ClassVar[timedelta] = timedelta(hours=1)
    # Each fetch starts this long before the newest stored row, to get late and corrected rows.
    overlap: ClassVar[timedelta] = timedelta(days=2)

    @property
    def service(self) -> str:
        """The name of the service in messages. By default it is the source's `kind`."""
        return self.kind

    @abstractmethod
    def fetch(self, site: Any, since: datetime | None, now: datetime) -> "pd.DataFrame":
        """Return a `Site`'s rows after `since`, or all rows if it is None. Times are in UTC.

        The index holds the ends of the intervals, with a time zone. The columns are `variables`,
        in the glossary's units. Weather forecasts may have a column `known_at`, and `since` then
        refers to it. Without that column, they count as known at `now`. Any error becomes a
        warning that users see, so its message must hold no secret.
        """

    def check(self, site: Any) -> str:
        """Fetch the most recent rows without storing them, and say how many there are."""
        now = datetime.now(UTC)
        return f"{len(self.fetch(site, now - self.overlap, now)):,} recent rows"


class UnavailableSource(FetchedSource):
    """A replacement for a source whose plug-in is gone, so that its site still gets forecasts."""

    model_config = ConfigDict(extra="allow")
    remedy: ClassVar[str] = "Its plug-in cannot be loaded. Install it again, or remove the source."

    def fetch(self, site: Any, since: datetime | None, now: datetime) -> "pd.DataFrame":
        """Raise the error that says what to do."""
        raise ServiceError(self.remedy)


def source_class(kind: str) -> type[BaseSource]:
    """Return the class of a built-in or installed source, or raise `SiteError`."""
    plugins = installed_plugins(SOURCE_GROUP)
    if kind in plugins:
        return load_plugin(SOURCE_GROUP, kind, FetchedSource, built_in=kind in SOURCES)
    if kind not in SOURCES:
        raise SiteError(
            f"unknown kind '{kind}'. {nearest(kind, [*SOURCES, *plugins])} "
            "If it comes from a plug-in, install that package."
        )
    return resolve_name(SOURCES[kind])


def parse_source(entry: Any, info: ValidationInfo) -> Any:
    """Validate one entry under `sources` with the class that its `kind` names."""
    if isinstance(entry, BaseSource):
        return entry
    if not isinstance(entry, dict) or "kind" not in entry:
        kinds = ", ".join(SOURCES | installed_plugins(SOURCE_GROUP))
        raise ValueError(f"kind is required: one of {kinds}.")
    kind = str(entry["kind"])
    if kind == "file" and is_url(entry.get("path")):
        return resolve_name(_URL_SOURCE).model_validate(entry)
    try:
        return source_class(kind).model_validate(entry)
    except (SiteError, TypeError) as error:
        if info.context != ACCEPTED:
            raise ValueError(str(error)) from None
    return (resolve_name(SOURCES[kind]) if kind in SOURCES else UnavailableSource)(**entry)


def news_of(source: BaseSource, root: Path, now: datetime) -> object:
    """Return `source.news`. If that fails, the source is fetched, which reports the cause."""
    with suppress(Exception):
        return source.news(root, now)
    return BaseSource.news(source, root, now)


def file_states(paths: list[Path]) -> list[tuple[str, int, int]]:
    """Return the name, size and modification time (ns) of each file that exists."""
    states = []
    for path in paths:
        with suppress(FileNotFoundError):
            stat = path.stat()
            states.append((path.name, stat.st_size, stat.st_mtime_ns))
    return states
