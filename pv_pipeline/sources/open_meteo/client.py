"""Requests to Open-Meteo: the addresses, the key, the budget, and what makes a reply valid."""

import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass
from datetime import date, timedelta
from functools import lru_cache, partial
from pathlib import Path

import pandas as pd
from filelock import FileLock

from pv_pipeline.core.atomic import remove, write_atomically
from pv_pipeline.core.errors import ServiceError
from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources import http
from pv_pipeline.sources.open_meteo.budget import Budget, weight
from pv_pipeline.sources.open_meteo.hourly import USUAL_VARIABLES, Column, parse_hourly
from pv_pipeline.sources.source_data import Origin

# Weather models run at least twice a day, so one that is silent for longer has stalled.
STALLED_SECONDS = 18 * 3600
# History that a server or a plan did not have is asked for again after this long.
RECHECK_SECONDS = 30 * 86400

_ENVIRONMENT = "PV_PIPELINE_OPEN_METEO_"
_OWN_HOST = re.compile(r"//(customer-)?[a-z-]*api(?=\.open-meteo\.com(/|$))")
# The folder of a model's metadata has the model's name, except for these.
_FOLDERS = {
    "icon_global": "dwd_icon",
    "gfs_global": "ncep_gfs013",
    "gem_global": "cmc_gem_gdps_15km",
    "meteofrance_arpege_world": "meteofrance_arpege_world025",
}
# With status 200, this ends the reply for a run that the archive lacks.
_NO_SUCH_RUN = b"modelRunUnavailable"
_SHARED_SECONDS = 3 * 86400

# A table as from `parse_hourly`, and its request.
Answer = tuple[pd.DataFrame, Origin]


class KeyRefused(ServiceError):
    """The API key is wrong or missing, so no other request can succeed either."""


def day_of(hour: int) -> date:
    """Return the UTC day of an hour that is counted from 1970."""
    return date(1970, 1, 1) + timedelta(days=int(hour) // 24)


def columns_of(source: OpenMeteoSource, site: Site) -> list[Column]:
    """Return the columns of a current or a single run."""
    return [Column(variable) for variable in (*USUAL_VARIABLES, *source.extras_at(site))]


def _setting(name: str) -> str | None:
    return os.environ.get(_ENVIRONMENT + name, "").strip() or None


def _base(source: OpenMeteoSource, api: str) -> str:
    """A mirror serves every API at one address, while Open-Meteo has a host for each."""
    base = source.url
    if api in ("previous-runs-api", "single-runs-api"):
        base = source.previous_runs_url or base or _setting("PREVIOUS_RUNS_URL")
    default = f"https://{'customer-' if _setting('API_KEY') else ''}api.open-meteo.com"
    base = (base or _setting("URL") or default).rstrip("/")
    base = base.removesuffix("/forecast").removesuffix("/v1")
    return _OWN_HOST.sub(rf"//\g<1>{api}", base)


def address(source: OpenMeteoSource, previous_runs: bool) -> str:
    """Return the site file's address, else the environment's, else Open-Meteo's free or paid
    host."""
    return _base(source, "previous-runs-api" if previous_runs else "api") + "/v1/forecast"


def account(source: OpenMeteoSource) -> str:
    """Return a short digest that changes with the server of history or the key, and reveals
    neither."""
    given = f"{address(source, previous_runs=True)} {_setting('API_KEY')}"
    return hashlib.sha256(given.encode()).hexdigest()[:6]


def has_key() -> bool:
    """Return whether requests go with the key of a paid plan."""
    return bool(_setting("API_KEY"))


@dataclass
class GridCell:
    """Lets sites in one grid cell share replies, through files in `folder`.

    Nothing is shared until a reply has given the cell's `name`, or without a folder. `edition`
    tells apart the replies that change with time.
    """

    folder: Path | None = None
    name: str | None = None
    edition: str = ""

    def answer(self, url: str, query: dict[str, str], ask: Callable[[], Answer]) -> Answer:
        """Return another site's answer to the same question, or else that of `ask`."""
        path = self._file(url, query)
        # Sites that are fetched side by side would else each ask before the other has the answer.
        with FileLock(path.with_suffix(".lock")) if path else nullcontext():
            if path and (found := _shared_answer(path)):
                return found
            table, origin = ask()
            self.name = table.attrs.get("cell") or self.name
            if (path := self._file(url, query)) and table.notna().any(axis=None):
                saved = {"values": table.to_dict("list"), "hours": table.index.tolist()}
                write_atomically(
                    path, json.dumps(saved | asdict(origin), default=str), durable=False
                )
        return table, origin

    def _file(self, url: str, query: dict[str, str]) -> Path | None:
        if not (self.folder and self.name):
            return None
        asked = {key: value for key, value in query.items() if key not in ("latitude", "longitude")}
        key = json.dumps([self.name, url, asked, "" if "run" in query else self.edition])
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"


def _shared_answer(path: Path) -> Answer | None:
    try:
        saved = json.loads(path.read_bytes())
        origin = Origin(saved["location"], saved["sha256"], pd.Timestamp(saved["arrived_at"]))
        return pd.DataFrame(saved["values"], saved["hours"], dtype=float), origin
    except (OSError, ValueError, KeyError, TypeError):
        return None


def drop_old_replies(folder: Path) -> None:
    """Delete the shared replies that every site has had the time to take."""
    for path in folder.glob("*"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _SHARED_SECONDS:
                remove(path)


def _request(
    url: str,
    query: dict[str, str],
    parse: Callable[[bytes], pd.DataFrame],
    now: pd.Timestamp,
    budget: Budget | None,
    days: float,
    history: bool = True,
    quick: bool = False,
) -> Answer:
    key, calls = _setting("API_KEY"), weight(query["hourly"].count(",") + 1, days)
    statuses: list[int] = []
    if budget:
        budget.spend(calls, history, bool(key), single_run="run" in query)
        quick = quick or budget.must_stop is not None
    try:
        with budget.slot(history) if budget else nullcontext():
            table, body = http.get("Open-Meteo", url, query, parse, key, quick, statuses.append)
    except http.Refused as error:
        if error.status == 401 or (error.status == 400 and "key is invalid" in error.reason):
            what = "says that the API key is wrong" if key else "needs an API key at this address"
            raise KeyRefused(
                f"Open-Meteo {what} (HTTP {error.status}). "
                f"Set {_ENVIRONMENT}API_KEY to the key of your subscription."
            ) from None
        raise
    finally:
        if budget:
            # Open-Meteo counts a refused request as one call.
            budget.correct(sum(calls if status == 200 else 1 for status in statuses) - calls)
    return table, Origin(http.public_url(url, query), hashlib.sha256(body).hexdigest(), now)


def _query(source: OpenMeteoSource, site: Site, columns: Sequence[Column]) -> dict[str, str]:
    return {
        "latitude": f"{site.latitude:.5f}",
        "longitude": f"{site.longitude:.5f}",
        "hourly": ",".join(column.key for column in columns),
        "models": source.model,
        "timezone": "GMT",
        "wind_speed_unit": "ms",
        "cell_selection": source.cell_selection,
    }


def request_hours(
    source: OpenMeteoSource,
    site: Site,
    columns: Sequence[Column],
    first_hour: int,
    last_hour: int,
    now: pd.Timestamp,
    budget: Budget | None = None,
    quick: bool = False,
    archive: bool = False,
    cell: GridCell | None = None,
) -> Answer:
    """Return the columns, as from `parse_hourly`, over the whole UTC days that hold these hours.

    They come from the current run, from previous runs, or with `archive` from the reanalysis.
    """
    previous = columns[0].days_before > 0
    url = _base(source, "archive-api") + "/v1/archive" if archive else address(source, previous)
    first, last = day_of(first_hour), day_of(last_hour)
    query = _query(source, site, columns) | {"start_date": str(first), "end_date": str(last)}
    history = previous or archive

    def parse(body: bytes) -> pd.DataFrame:
        table = parse_hourly(body, columns, source.model)
        table = table.loc[first_hour // 24 * 24 : last_hour // 24 * 24 + 23]
        if table.empty:
            raise http.InvalidReply("it is for other days than those asked for")
        # History may be absent, but every model has a current run.
        ghi = Column("ghi")
        if not history and ghi in columns and table[ghi.key].isna().all():
            raise http.InvalidReply(f"it has no irradiance in W/m² from {source.model}")
        return table

    ask = partial(_request, url, query, parse, now, budget, (last - first).days + 1, history, quick)
    return cell.answer(url, query, ask) if cell else ask()


def request_run(
    source: OpenMeteoSource,
    site: Site,
    run: int,
    hours: int,
    now: pd.Timestamp,
    budget: Budget | None = None,
    cell: GridCell | None = None,
) -> Answer:
    """Return the first `hours` of the run that started at the hour `run`, as from `parse_hourly`.

    The table is empty if the run is missing, or if the server ignored `run`, as one without single
    runs may. A missing run may also raise `Refused`.
    """
    columns = columns_of(source, site)
    query = _query(source, site, columns)
    query |= {"run": f"{day_of(run)}T{run % 24:02d}:00", "forecast_hours": str(hours)}

    def parse(body: bytes) -> pd.DataFrame:
        if _NO_SUCH_RUN in body:
            return pd.DataFrame(columns=[column.key for column in columns], dtype=float)
        table = parse_hourly(body, columns, source.model)
        return table if table.index[0] == run and len(table) <= hours else table.iloc[:0]

    url = _base(source, "single-runs-api") + "/v1/forecast"
    ask = partial(_request, url, query, parse, now, budget, hours / 24)
    return cell.answer(url, query, ask) if cell else ask()


def latest_run(source: OpenMeteoSource, now: pd.Timestamp) -> list[int] | None:
    """Return when the model's latest run started and when it was published, in seconds since 1970.

    None if the server does not say. Open-Meteo does not count this request.
    """
    folder = _FOLDERS.get(source.model, source.model)
    return _latest_run(f"{_base(source, 'api')}/data/{folder}/static/meta.json", now)


@lru_cache(maxsize=32)
def _latest_run(url: str, now: pd.Timestamp) -> list[int] | None:
    """All the sites of a run have the same `now`, and so share one request."""

    def parse(body: bytes) -> list[int]:
        try:
            meta = json.loads(body)
            return [int(meta[f"last_run_{at}_time"]) for at in ("initialisation", "availability")]
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            raise http.InvalidReply("it names no run") from None

    try:
        run, _ = http.get("Open-Meteo", url, {}, parse, _setting("API_KEY"), quick=True)
    except ServiceError:
        return None
    return run if 0 < run[0] <= run[1] <= now.timestamp() + 3600 else None


def check_open_meteo(source: OpenMeteoSource, site: Site) -> str:
    """Return one line on the reply to one small request, which is tried once. Raises
    `ServiceError`."""
    now = pd.Timestamp.now("UTC")
    hour, columns = int(now.timestamp() // 3600), columns_of(source, site)
    table, _ = request_hours(source, site, columns, hour, hour, now, quick=True)
    absent = [column.variable for column in columns if table[column.key].isna().all()]
    lacking = f", without {', '.join(absent)}" if absent else ""
    key = "with" if _setting("API_KEY") else "without"
    return f"{len(table)} hours of {source.model}{lacking}; asked {key} an API key"
