"""What the OpenAPI description says of each reply. A forecast's fields come from its table."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

from pv_pipeline.outputs.latest import CONTROL_COLUMNS
from pv_pipeline.outputs.webhook import ALERT_KINDS
from pv_pipeline.storage.schemas import SCHEMAS, Columns

_JSON_TYPES = {"text": "string", "time": "string"}
_UTC: Columns = {"valid_time_utc": ("time", "`valid_time` in UTC")}
_UNIT: Columns = {"unit": ("text", "The unit of the mean and of the quantiles")}


class Problem(BaseModel):
    """Why a request was not answered, and what to do."""

    detail: str


class ListedSite(BaseModel):
    """A site, and the path of its forecast. Replace `.json` by `.csv` to get CSV."""

    site: str
    name: str
    grid: str | None
    timezone: str
    forecast: str


class ListedGrid(BaseModel):
    """A grid, and the paths of its forecast and, if it has a grid file, of its plan."""

    grid: str
    sites: list[str]
    forecast: str
    dispatch: str | None
    control: str | None


class HealthAlert(BaseModel):
    """Something that needs attention."""

    kind: str = Field(description=f"One of {', '.join(ALERT_KINDS)}")
    site: str = Field(description="A site's id, `grid NAME` or `the project`")
    subject: str
    message: str


class LatestIssue(BaseModel):
    """The latest forecast of one target."""

    product: str
    target: str
    issue_time: datetime
    issued_at: datetime
    age_hours: float
    basis: str
    model_version: str | None
    replay: bool


class SiteHealth(BaseModel):
    """One site's latest forecasts and alerts."""

    site: str
    ok: bool
    forecasts: list[LatestIssue]
    alerts: list[HealthAlert]


class Health(BaseModel):
    """What needs attention. `alerts` are those of the grids and of the project."""

    time: datetime = Field(description="When this was found")
    ok: bool
    state: Literal["ok", "attention", "overdue"]
    sites: list[SiteHealth]
    alerts: list[HealthAlert]


def _object(columns: Columns) -> dict[str, Any]:
    properties = {
        name: {"type": [_JSON_TYPES.get(kind, kind), "null"], "description": meaning}
        | ({"format": "date-time"} if kind == "time" else {})
        for name, (kind, meaning) in columns.items()
    }
    return {"type": "object", "properties": properties}


def forecast_replies(table: str) -> dict[int | str, dict[str, Any]]:
    """Return FastAPI's `responses` for the latest rows of a table."""
    columns = {name: column for name, column in SCHEMAS[table].columns.items() if name != "model"}
    owner = next(iter(columns))
    document = _object(
        {owner: columns[owner]}
        | ({"name": SCHEMAS["sites"].columns["name"]} if owner == "site" else {})
        | {
            "timezone": ("text", "The time zone of the local times"),
            "stamps": ("text", "Always `end of interval`"),
        }
    )
    document["properties"]["rows"] = {"type": "array", "items": _object(_UNIT | columns | _UTC)}
    return _replies(document)


def control_replies() -> dict[int | str, dict[str, Any]]:
    """Return FastAPI's `responses` for the plan that a controller gets."""
    shared = {name: SCHEMAS["dispatch_plans"].columns[name] for name in ("issue_time", "replay")}
    row = _object(
        {name: ("time", f"The interval's {name}") for name in ("start", "end")}
        | {f"{name}_utc": ("time", f"`{name}` in UTC") for name in ("start", "end")}
        | {name: ("number", meaning) for name, (_, _, meaning) in CONTROL_COLUMNS.items()}
        | {"start_next": ("text", "The genset to start if the reserve falls too low")}
        | shared
    )
    row["patternProperties"] = {
        r"^running\.": {"type": "integer", "description": "How many gensets of that name run"},
        r"^power_kw\.": {"type": "number", "description": "Their total power"},
    }
    heading = {"grid": ("text", "The grid's name"), "timezone": ("text", "That of the local times")}
    document = _object(heading | shared)
    actions = {"type": "array", "description": "Each start and stop, with its time and reason"}
    document["properties"] |= {"actions": actions, "rows": {"type": "array", "items": row}}
    return _replies(document)


def _replies(document: dict[str, Any]) -> dict[int | str, dict[str, Any]]:
    content = {"application/json": {"schema": document}, "text/csv": {"schema": {"type": "string"}}}
    return {
        200: {"description": "A row for each interval. Missing is null.", "content": content},
        304: {"description": "The `ETag` in `If-None-Match` is still current."},
        404: {"description": "There is no such forecast.", "model": Problem},
        503: {"description": "The stored forecast cannot be read.", "model": Problem},
    }
