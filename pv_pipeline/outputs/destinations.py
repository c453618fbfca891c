"""Send one forecast to a URL or to a database table. A repeat of it does no harm."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pv_pipeline.core.errors import PipelineError, ServiceError
from pv_pipeline.core.secrets import expand, expand_url, hiding_secrets
from pv_pipeline.outputs.latest import as_control, as_document
from pv_pipeline.sites.settings import Destination
from pv_pipeline.sites.site import Site
from pv_pipeline.sources import http
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS

if TYPE_CHECKING:
    import sqlalchemy as sa

# Takes one issue's rows, their site (or one of their grid's), and the push's id and revision.
# Returns why the receiver refused this forecast, if it did. It may also raise `Unconfirmed`, and
# any other failure is a `ServiceError`.
Send = Callable[[pd.DataFrame, Site, str, int], str | None]

_STILL_BUSY = 409
_REFUSES_THIS_ONE = (400, 410, 413, 422)
_CONNECT_SECONDS, _DATABASE_SECONDS = 15, 60
# Three keys of this length fit into an index of MySQL.
_KEY_LETTERS = 200


class Unconfirmed(Exception):
    """The receiver is still busy with an earlier attempt at this forecast, which may yet fail."""


def _for_controller(project: Project, plan: pd.DataFrame, site: Site) -> dict[str, Any]:
    fleet = None
    with suppress(PipelineError, OSError):  # An invalid grid file is an alert of its own.
        fleet = project.grid_file(plan["grid"].iloc[0])
    return as_control(plan.reset_index(drop=True), site, fleet)


def _post(
    to: Destination, project: Project, rows: pd.DataFrame, site: Site, key: str, revision: int
) -> str | None:
    body = {"id": key, "revision": revision, "table": to.send} | as_document(to.send, rows, site)
    if to.send == "dispatch_plans":
        body["control"] = _for_controller(project, rows, site)
    with hiding_secrets():
        headers = {name: expand(value) for name, value in to.headers.items()}
        try:
            http.post_json(
                expand_url(to.url), body, headers | {"Idempotency-Key": key}, "The receiver"
            )
        except http.Refused as error:
            if error.status in _REFUSES_THIS_ONE:
                return f"The receiver refuses a forecast (HTTP {error.status}). See its log."
            if error.status != _STILL_BUSY:
                raise
        else:
            return None
    raise Unconfirmed(
        f"The receiver has not confirmed a forecast (HTTP {_STILL_BUSY}). It must answer a repeat "
        "of one that it has stored with status 200."
    )


def _new_table(name: str, schema: str | None, like: str) -> "sa.Table":
    import sqlalchemy as sa

    key = SCHEMAS[like].key.split()
    types: dict[str, sa.types.TypeEngine] = {
        "text": sa.UnicodeText(),
        "time": sa.DateTime(timezone=True),
        "number": sa.Double(),
        "integer": sa.Integer(),
        "boolean": sa.Boolean(),
    }
    key_types = types | {"text": sa.Unicode(_KEY_LETTERS)}
    columns = [
        sa.Column(column, (key_types if column in key else types)[kind])
        for column, (kind, _) in SCHEMAS[like].columns.items()
    ]
    return sa.Table(name, sa.MetaData(), *columns, sa.PrimaryKeyConstraint(*key), schema=schema)


def _open_table(engine: "sa.Engine", to: Destination) -> "sa.Table":
    """Return the table as the database has it. It is created if it is missing."""
    import sqlalchemy as sa

    schema, _, name = str(to.table).rpartition(".")
    with engine.begin() as connection:
        _new_table(name, schema or None, to.send).create(connection, checkfirst=True)
        table = sa.Table(name, sa.MetaData(), schema=schema or None, autoload_with=connection)
    if lacking := [column for column in SCHEMAS[to.send].key.split() if column not in table.c]:
        raise ServiceError(
            f"The table {to.table} lacks the columns {', '.join(lacking)}. Add them, or name a "
            "table that does not exist yet."
        )
    return table


def _replace_rows(engine: "sa.Engine", table: "sa.Table", like: str, rows: pd.DataFrame) -> None:
    rows = rows[[name for name in rows if name in table.c]]
    for name in rows.select_dtypes("datetimetz"):
        if not getattr(table.c[name].type, "timezone", False):
            # The database would otherwise store the local time of its session.
            rows[name] = rows[name].dt.tz_convert(None)
    records = [
        {k: v.to_pydatetime() if isinstance(v, pd.Timestamp) else v for k, v in row.items()}
        for row in rows.astype(object).where(rows.notna(), None).to_dict("records")
    ]
    key = SCHEMAS[like].key.split()
    issue = [name for name in key if name in (key[0], "product", "issue_time")]
    with engine.begin() as connection:
        if engine.dialect.name in ("mysql", "mariadb"):
            # A TIMESTAMP column takes no zone, and reads each time in that of the session.
            connection.exec_driver_sql("SET time_zone = '+00:00'")
        connection.execute(table.delete().filter_by(**{name: records[0][name] for name in issue}))
        connection.execute(table.insert(), records)


def _in_time(work: Callable[[], object]) -> None:
    """Drivers share no time-out, and a locked table would make them wait for ever."""
    result: Future[object] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    if not wait([result], _DATABASE_SECONDS).done:
        raise ServiceError(
            f"The database did not answer within {_DATABASE_SECONDS} s. Check the link, and "
            "whether another program has locked the table."
        )
    result.result()


def _database(to: Destination, root: Path) -> Send:
    from pv_pipeline.sources.remote.sql_query import open_engine

    with hiding_secrets():
        engine = open_engine(to.url, root, _CONNECT_SECONDS, create=True)
    table: sa.Table | None = None

    def write(rows: pd.DataFrame) -> None:
        nonlocal table
        table = _open_table(engine, to) if table is None else table
        _replace_rows(engine, table, to.send, rows)

    def send(rows: pd.DataFrame, *_: object) -> None:
        with hiding_secrets():
            _in_time(partial(write, rows))

    return send


def sender(to: Destination, project: Project) -> Send:
    """Return the function that sends to a destination. A database's file is in the project."""
    return _database(to, project.root) if to.table else partial(_post, to, project)
