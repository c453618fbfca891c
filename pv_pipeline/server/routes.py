"""The URLs. No request writes a file, reads a table or waits for a lock.

Each file is read whole and closed before its reply begins. So a slow client gets one version of it,
and on Windows does not keep the pipeline from replacing it.
"""

import hashlib
import json
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from mimetypes import MimeTypes
from typing import Annotated, Any, Literal
from urllib.parse import quote

from fastapi import APIRouter, FastAPI, HTTPException, Query, Request, Response
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from prometheus_client.exposition import choose_encoder
from pydantic import BaseModel, Field
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pv_pipeline.core.atomic import retry_refused
from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.outputs.latest import CONTROL_COLUMNS
from pv_pipeline.outputs.webhook import ALERT_KINDS
from pv_pipeline.server.access import refusal
from pv_pipeline.server.monitoring import RecentStatus, StatusMetrics
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.health import project_status
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS, Columns

_JSON_TYPES = {"text": "string", "time": "string"}
_UTC: Columns = {"valid_time_utc": ("time", "`valid_time` in UTC")}
_UNIT: Columns = {"unit": ("text", "The unit of the mean and of the quantiles")}

_API = "/api/v1"
_HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}
# Unlike the module's functions, this ignores the registry of Windows, which may call a script text.
_MEDIA_TYPES = MimeTypes()

Format = Literal["json", "csv"]
Only = Annotated[str | None, Query(description="Only the rows with this value")]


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


def _reply(request: Request, body: bytes, media_type: str | None) -> Response:
    """Send `body`, unless the client says that it has it."""
    tag = f'"{hashlib.sha256(body).hexdigest()[:24]}"'
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers={"ETag": f"W/{tag}"})
    return Response(body, media_type=media_type, headers={"ETag": f"W/{tag}"})


def _forecast(
    request: Request, document: dict[str, Any] | None, form: Format, **only: str | None
) -> Response:
    from pv_pipeline.outputs.latest import as_csv

    if document is None:
        raise HTTPException(404, "There is no forecast yet. Run `pv-pipeline forecast`.")
    if unknown := sorted(set(request.query_params) - set(only) - {"_"}):
        # A mistyped filter would otherwise give the rows of another variable.
        remedy = f"Use {' or '.join(only)}." if only else "Leave it out."
        raise HTTPException(400, f"'{unknown[0]}' is no filter. {remedy}")
    rows = document["rows"]
    for column, wanted in only.items():
        if wanted is not None:
            values = sorted({row[column] for row in rows})
            if not (rows := [row for row in rows if row[column] == wanted]):
                raise HTTPException(404, f"No {column} is '{wanted}'. Valid: {', '.join(values)}.")
    if form == "csv":
        return _reply(request, as_csv(rows).encode(), "text/csv")
    return _reply(request, json.dumps(document | {"rows": rows}).encode(), "application/json")


def _path(kind: str, owner: str, name: str) -> str:
    return f"{_API}/{kind}/{quote(owner, safe='')}/{name}.json"


def _forecast_routes(project: Project) -> APIRouter:
    router = APIRouter(prefix=_API, tags=["forecasts"])

    def export(kind: str, owner: str) -> dict[str, Any] | None:
        from pv_pipeline.outputs.latest import read_export

        return read_export(project, kind, owner)

    def grids() -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for site in Context(project).sites.values():
            if site.grid:
                found.setdefault(site.grid, []).append(site.id)
        return found

    def check_grid(grid: str) -> None:
        if grid not in grids():
            raise HTTPException(404, f"There is no such grid. {_API}/grids lists them.")

    def plan(kind: str, grid: str) -> dict[str, Any] | None:
        check_grid(grid)
        if grid not in project.grid_files():
            raise HTTPException(404, "The grid has no plan. Describe its gensets in grids/.")
        return export(kind, grid)

    @router.get("/sites")
    def list_sites() -> list[ListedSite]:
        """Every site, by id."""
        return [
            ListedSite(
                site=site.id,
                name=site.title,
                grid=site.grid,
                timezone=site.timezone,
                forecast=_path("sites", site.id, "forecast"),
            )
            for _, site in sorted(Context(project).sites.items())
        ]

    @router.get("/grids")
    def list_grids() -> list[ListedGrid]:
        """Every grid, by name."""
        planned = project.grid_files()
        return [
            ListedGrid(
                grid=grid,
                sites=sites,
                forecast=_path("grids", grid, "forecast"),
                dispatch=_path("grids", grid, "dispatch") if grid in planned else None,
                control=_path("grids", grid, "control") if grid in planned else None,
            )
            for grid, sites in sorted(grids().items())
        ]

    @router.get("/sites/{site}/forecast.{format}", responses=forecast_replies("forecasts"))
    def site_forecast(
        request: Request, site: str, format: Format, product: Only = None, target: Only = None
    ) -> Response:
        """The latest forecast of each of a site's products and targets."""
        if not project.has_site(site):
            raise HTTPException(404, f"There is no such site. {_API}/sites lists them.")
        return _forecast(request, export("sites", site), format, product=product, target=target)

    @router.get("/grids/{grid:path}/forecast.{format}", responses=forecast_replies("net_load"))
    def grid_forecast(
        request: Request, grid: str, format: Format, product: Only = None, quantity: Only = None
    ) -> Response:
        """A grid's latest total generation, load, net load and reserve."""
        check_grid(grid)
        return _forecast(request, export("grids", grid), format, product=product, quantity=quantity)

    @router.get(
        "/grids/{grid:path}/dispatch.{format}",
        responses=forecast_replies("dispatch_plans"),
    )
    def dispatch_plan(
        request: Request, grid: str, format: Format, kind: Only = None, unit: Only = None
    ) -> Response:
        """The latest plan for a grid's gensets and battery."""
        return _forecast(request, plan("dispatch", grid), format, kind=kind, unit=unit)

    @router.get("/grids/{grid:path}/control.{format}", responses=control_replies())
    def control(request: Request, grid: str, format: Format) -> Response:
        """The same plan for a controller: each interval's gensets, battery target and reserve."""
        return _forecast(request, plan("control", grid), format)

    @router.get("/grids/{grid:path}/file.json", include_in_schema=False)
    def grid_file(grid: str) -> dict[str, str | None]:
        """The digest of a grid's file, or null if it is broken. An open page compares it."""
        with suppress(PipelineError):
            if fleet := project.grid_file(grid):
                return {"digest": fleet.digest()}
        return {"digest": None}

    return router


def _monitoring_routes(project: Project) -> APIRouter:
    router = APIRouter(tags=["monitoring"])
    recent = RecentStatus(lambda: project_status(Context(project)))
    overdue = {"description": "A forecast is missing or overdue.", "model": Health}

    @router.get("/health", response_model=Health, responses={503: overdue})
    async def health() -> Response:
        """The age and the basis of each site's forecasts, and what needs attention."""
        status = await recent.get()
        return JSONResponse(status, 503 if status["state"] == "overdue" else 200)

    @router.get(
        "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}}
    )
    async def metrics(request: Request) -> Response:
        """The same, as gauges for Prometheus."""
        encode, media_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(StatusMetrics(await recent.get())), media_type=media_type)

    return router


def _report_file(project: Project, request: Request, path: str) -> Response:
    folder = (project.warehouse / "reports").resolve()
    missing = HTTPException(404, "There is no such page. /openapi.json describes the API.")
    parts = (path if path.rpartition("/")[2] else f"{path}index.html").split("/")
    # On Windows, a backslash or a colon would lead to another folder, drive or computer.
    if any(not p.isprintable() or p[:1] in "." or "\\" in p or ":" in p for p in parts):
        raise missing
    try:
        if (file := folder.joinpath(*parts).resolve()).is_relative_to(folder):
            if (file / "index.html").is_file():
                return RedirectResponse(f"{quote(parts[-1])}/", 301)
            if file.is_file():
                body = retry_refused(file.read_bytes)
                return _reply(request, body, _MEDIA_TYPES.guess_type(file.name)[0])
    except PermissionError:
        raise
    except OSError:
        raise missing from None
    if parts[-1] == "index.html" and len(parts) <= 2 and not (folder / "index.html").is_file():
        return HTMLResponse(_missing_page("report"))
    raise missing


def _missing_page(what: Literal["page", "report"]) -> str:
    from pv_pipeline.reports.rendering import missing_page

    return missing_page(what)


def _guarded(app: ASGIApp, token: str | None) -> ASGIApp:
    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["method"] == "HEAD":
            # uvicorn leaves out the body, because its own scope is not changed.
            scope = {**scope, "method": "GET"}
        await (refusal(Headers(scope=scope), token) or app)(scope, receive, with_headers)

    return answer


def create_app(project: Project, token: str | None = None) -> FastAPI:
    """Return the application. With a `token`, every request must carry it."""
    app = FastAPI(
        title="pv-pipeline",
        version=version("pv-pipeline"),
        summary="The latest forecasts of a project. Each time is the end of its interval.",
        # These two pages would load their scripts from the internet.
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.include_router(_forecast_routes(project))
    app.include_router(_monitoring_routes(project))

    @app.get("/{path:path}", include_in_schema=False)
    def report(request: Request, path: str) -> Response:
        try:
            return _report_file(project, request, path)
        except HTTPException:
            if "text/html" not in request.headers.get("accept", "") or path.startswith("api/"):
                raise
            return HTMLResponse(_missing_page("page"), 404)

    @app.exception_handler(OSError)
    @app.exception_handler(PipelineError)
    def unavailable(_: Request, error: Exception) -> Response:
        return JSONResponse({"detail": describe(error)}, 503)

    app.add_middleware(GZipMiddleware, compresslevel=4)
    app.add_middleware(_guarded, token)
    if token:
        schemes = {name: {"type": "http", "scheme": name} for name in ("bearer", "basic")}
        app.openapi()["components"]["securitySchemes"] = schemes
        app.openapi()["security"] = [{name: []} for name in schemes]
    return app
