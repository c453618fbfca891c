"""Read and write tables. Each owner (a site or a grid) has a folder of parts (Parquet files)."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache, reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pv_pipeline.core.atomic import remove, replacing
from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.core.frames import stacked
from pv_pipeline.core.messages import Finding
from pv_pipeline.storage.paths import FileMemory, file_stamp, safe_name, table_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS

_TYPES = {
    "text": pa.string(),
    "time": pa.timestamp("us", "UTC"),
    "number": pa.float64(),
    "integer": pa.int64(),
    "boolean": pa.bool_(),
}
_REPEATING = ("text", "integer")
# These do not make two issues differ. An upgrade must not replace a forecast that lacks the tails.
_NOT_COMPARED = ["issued_at", "latest_reading", "weather_known_at", "q01", "q99"]
_TESTS = {"==": "equal", "=": "equal", "!=": "not_equal", "<": "less", ">": "greater"}
_TESTS |= {"<=": "less_equal", ">=": "greater_equal"}
# The small parts that this process has written or read, which the next step takes from memory.
_PARTS, _MOST_REMEMBERED = FileMemory[pa.Table](64_000_000), 20_000
# The parts that this process could not read. A run sets them aside, even if it caught the error.
damaged_parts: set[Path] = set()


@cache
def arrow_schema(table: str) -> pa.Schema:
    """Return the names and Arrow types of a table's columns."""
    return pa.schema([(name, _TYPES[kind]) for name, (kind, _) in SCHEMAS[table].columns.items()])


def _to_arrow(table: str, owner: str, frame: pd.DataFrame) -> pa.Table:
    """Convert a frame to the table's types, with null for NaN and the owner's name first."""
    schema = arrow_schema(table)
    if frame.empty:
        return schema.empty_table()
    columns = [pa.repeat(owner, len(frame))]
    for field in list(schema)[1:]:
        if field.name not in frame and field.name in SCHEMAS[table].added.split():
            columns.append(pa.nulls(len(frame), field.type))
            continue
        column = pa.array(frame[field.name], from_pandas=True)
        empty = column.null_count == len(column)
        columns.append(
            pa.nulls(len(column), field.type) if empty else column.cast(field.type, safe=False)
        )
    return pa.Table.from_arrays(columns, schema=schema)


def part_file(project: Project, table: str, owner: str, part: str = "all") -> Path:
    """Return the path of one part of an owner's table. The file need not exist."""
    return table_folder(project, table, owner) / f"{safe_name(part)}.parquet"


def part_files(project: Project, table: str, owner: str) -> list[Path]:
    """Return the paths of all parts of an owner's table, sorted by name."""
    folder = table_folder(project, table, owner)
    return [folder / name for name in _part_names(folder)]


def _part_names(folder: Path) -> list[str]:
    with suppress(FileNotFoundError):
        return sorted(entry.name for entry in os.scandir(folder) if entry.name.endswith(".parquet"))
    return []


def write_part(
    project: Project,
    table: str,
    owner: str,
    frame: pd.DataFrame | pa.Table,
    part: str = "all",
    durable: bool = True,
) -> None:
    """Replace one part atomically. A frame needs every column except the owner's.

    Arrow's rows must have the table's schema. A part that is not `durable` may be damaged by a
    power cut, so it must be one that is made again.
    """
    rows = frame if isinstance(frame, pa.Table) else _to_arrow(table, owner, frame)
    # Times and measurements seldom repeat, so a dictionary of them only costs time.
    repeating = [n for n, (kind, _) in SCHEMAS[table].columns.items() if kind in _REPEATING]
    with replacing(path := part_file(project, table, owner, part), durable=durable) as aside:
        pq.write_table(
            rows,
            aside,
            compression="zstd",
            row_group_size=131_072,
            use_dictionary=repeating,
            write_page_checksum=True,
        )
    if len(rows) <= _MOST_REMEMBERED:
        _PARTS.put(path, file_stamp(path), rows, rows.get_total_buffer_size())


def by_month(
    rows: pd.DataFrame, column: str = "time", prefix: str = "", unit: str = "M"
) -> dict[str, pd.DataFrame]:
    """Split rows by the UTC month of `column`, into parts that are named `[PREFIX_]YYYY-MM`.

    With the unit `D`, they are split by day, and the names end in `YYYY-MM-DD`.
    """
    if rows.empty:
        return {}
    periods = pd.DatetimeIndex(rows[column]).tz_convert(None).to_numpy().astype(f"M8[{unit}]")
    start = f"{prefix}_" if prefix else ""
    if (periods == periods[0]).all():
        return {f"{start}{periods[0]}": rows}
    groups = rows.groupby(periods.view("int64"))
    return {f"{start}{np.array(number, periods.dtype)}": some for number, some in groups}


def monthly_parts(project: Project, table: str, owner: str, prefix: str = "") -> list[str]:
    """Return the names of the stored parts that `by_month` made with this prefix, oldest first."""
    parts = (
        name.removesuffix(".parquet") for name in _part_names(table_folder(project, table, owner))
    )
    return [part for part in parts if part.rpartition("_")[0] == prefix]


def parts_since(project: Project, table: str, owner: str, since: pd.Timestamp | None) -> list[str]:
    """Return the parts that may hold a time from `since` on. A name ends in a year or month."""
    first = f"{since.tz_convert('UTC'):%Y-%m-%d}" if since else ""
    names = _part_names(table_folder(project, table, owner))
    periods = {(part := name.removesuffix(".parquet")): part.rpartition("_")[2] for name in names}
    return [part for part, period in periods.items() if period >= first[: len(period)]]


def keep_parts(project: Project, table: str, owner: str, parts: Iterable[str]) -> None:
    """Delete the owner's other parts."""
    kept = {part_file(project, table, owner, part) for part in parts}
    for path in set(part_files(project, table, owner)) - kept:
        remove(path)


@contextmanager
def _opened(path: Path) -> Iterator[pa.NativeFile]:
    """Open a part once, so that it stays whole even if a writer replaces it meanwhile."""
    try:
        with pa.OSFile(str(path)) as file:
            yield file
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, KeyError, UnicodeError, OSError) as error:
        # Arrow reports a bad checksum or page as an OSError that has no number.
        if isinstance(error, OSError) and (error.errno or type(error) is not OSError):
            raise
        damaged_parts.add(path)
        raise WarehouseError(
            f"{path} is damaged. Restore it from a backup. Without one, `pv-pipeline verify "
            "--repair` sets it aside, and the next run makes the rows that can be computed again."
        ) from None


def _whole(rows: pa.Table, table: str, columns: list[str] | None) -> pa.Table:
    """Give a part of an earlier release the columns that were added since."""
    schema = arrow_schema(table)
    for name in SCHEMAS[table].added.split():
        if name not in rows.schema.names:
            rows = rows.append_column(name, pa.nulls(len(rows), schema.field(name).type))
    return rows.select(columns or schema.names)


def _filtered(rows: pa.Table, columns: list[str] | None, filters: list[Any] | None) -> pa.Table:
    """Arrow's scanner takes longer to start than these functions take for a small part."""
    masks = []
    for name, test, value in filters or ():
        if test == "in":
            masks.append(pc.is_in(rows[name], pa.array(value, rows[name].type)))
        else:
            masks.append(pc.call_function(_TESTS[test], [rows[name], pa.scalar(value)]))
    rows = rows.select(columns) if columns else rows
    return rows.filter(reduce(pc.and_, masks)) if masks else rows


def _read(path: Path, table: str, columns: list[str] | None, filters: list[Any] | None) -> pa.Table:
    if (rows := _PARTS.get(path, stamp := file_stamp(path))) is None:
        with _opened(path) as file:
            part = pq.ParquetFile(file, page_checksum_verification=True)
            if part.metadata.num_rows > _MOST_REMEMBERED:
                stored = columns and [name for name in columns if name in part.schema_arrow.names]
                checked = {"filters": filters or None, "page_checksum_verification": True}
                return _whole(pq.read_table(file, columns=stored, **checked), table, columns)
            rows = _whole(part.read(use_threads=False), table, None)
        _PARTS.put(path, stamp, rows, rows.get_total_buffer_size())
    return _filtered(rows, columns, filters)


def read_part(project: Project, table: str, owner: str, part: str) -> pa.Table:
    """Return one part in Arrow, which spares the conversion. A missing part has no rows."""
    path = part_file(project, table, owner, part)
    return _read(path, table, None, None) if path.exists() else arrow_schema(table).empty_table()


def count_rows(path: Path) -> int:
    """Return the number of rows in a part, without reading them."""
    with _opened(path) as file:
        return pq.read_metadata(file).num_rows


def last_rows(path: Path, count: int) -> pa.Table:
    """Return up to `count` rows from the end of a part."""
    with _opened(path) as file:
        part = pq.ParquetFile(file, page_checksum_verification=True)
        rows = part.read_row_groups(range(part.num_row_groups)[-1:], use_threads=False)
    return rows.slice(max(0, len(rows) - count))


def read_arrow(
    project: Project,
    table: str,
    owner: str,
    parts: Iterable[str] | None = None,
    columns: list[str] | None = None,
    filters: list[Any] | None = None,
) -> pa.Table:
    """Return what `read_table` does in Arrow, which spares the conversion."""
    if parts is None:
        paths = part_files(project, table, owner)
    else:
        named = {part_file(project, table, owner, part) for part in parts}
        paths = sorted(path for path in named if path.exists())
    found = [_read(path, table, columns, filters) for path in paths]
    return pa.concat_tables(found or [_filtered(arrow_schema(table).empty_table(), columns, None)])


def read_table(
    project: Project,
    table: str,
    owner: str,
    parts: Iterable[str] | None = None,
    columns: list[str] | None = None,
    filters: list[Any] | None = None,
    categories: list[str] | None = None,
) -> pd.DataFrame:
    """Return an owner's rows from all parts, or the named ones. `filters` are like pyarrow's."""
    rows = read_arrow(project, table, owner, parts, columns, filters)
    return rows.to_pandas(categories=categories, use_threads=False)


def _same_issue(old: pa.Table, new: pa.Table) -> bool:
    def is_same(name: str) -> bool:
        if not pa.types.is_floating(old[name].type):
            return old[name].equals(new[name])
        return np.allclose(old[name].to_numpy(), new[name].to_numpy(), atol=2e-4, equal_nan=True)

    return len(old) == len(new) and all(
        is_same(n) for n in old.column_names if n not in _NOT_COMPARED
    )


def _sorted(rows: pa.Table, key: list[str]) -> pa.Table:
    return rows.sort_by([(name, "ascending") for name in key])


def _last_of_each(rows: pa.Table, key: list[str]) -> pa.Table:
    """Sort rows by their key, and keep the last of those that share one."""
    rows, repeated = _sorted(rows, key), np.ones(len(rows) - 1, bool)
    for name in key:
        this, following = rows[name][:-1], rows[name][1:]
        both_null = pc.and_(this.is_null(), following.is_null())
        repeated &= pc.coalesce(pc.equal(this, following), both_null).to_numpy()
    return rows.filter(np.append(~repeated, True)) if repeated.any() else rows


def _having(rows: pa.Table, values: dict[str, Any]) -> pa.ChunkedArray:
    return reduce(pc.and_, (pc.equal(rows[name], value) for name, value in values.items()))


@dataclass(frozen=True)
class Table:
    """One site's or grid's rows of a table, and the rules by which they change.

    Each part is replaced atomically. A table that is split by time has a part for each month, or
    with the `unit` `D` for each day. The caller makes sure that a table has only one writer.
    One that is not `durable` is not flushed to the disk, which suits rows that are made again.
    """

    project: Project
    name: str
    owner: str
    unit: Literal["M", "D"] = "M"
    durable: bool = True

    def read(
        self,
        parts: Iterable[str] | None = None,
        columns: list[str] | None = None,
        filters: list[Any] | None = None,
    ) -> pd.DataFrame:
        """Return the rows of all parts, or of the named ones. `filters` are like pyarrow's."""
        return read_table(self.project, self.name, self.owner, parts, columns, filters)

    def write(self, rows: pd.DataFrame | pa.Table, part: str = "all") -> None:
        """Replace one part."""
        write_part(self.project, self.name, self.owner, rows, part, self.durable)

    def _by_part(
        self, rows: pd.DataFrame, by: str | None, part: str = "all"
    ) -> dict[str, pa.Table]:
        parts = by_month(rows, by, unit=self.unit) if by else {part: rows}
        return {
            name: _to_arrow(self.name, self.owner, some)
            for name, some in parts.items()
            if len(some)
        }

    def _stored(self, part: str) -> pa.Table:
        return read_part(self.project, self.name, self.owner, part)

    def upsert(
        self, rows: pd.DataFrame | list[dict[str, Any]], by: str | None = None, part: str = "all"
    ) -> None:
        """Add rows to `part`, or a frame's to the parts of their time `by`.

        A row replaces one that has the same key.
        """
        if isinstance(rows, list):
            schema = arrow_schema(self.name)
            owned = [row | {schema.names[0]: self.owner} for row in rows]
            parts = {part: pa.Table.from_pylist(owned, schema)} if rows else {}
        else:
            parts = self._by_part(rows, by, part)
        for name, new in parts.items():
            merged = pa.concat_tables([self._stored(name), new])
            self.write(_last_of_each(merged, SCHEMAS[self.name].key.split()), name)

    def replace_from(self, start: pd.Timestamp, rows: pd.DataFrame, by: str, **equal: str) -> None:
        """Put `rows` in place of those from the time `start` on that have the values in `equal`."""
        parts = self._by_part(rows, by)
        for name in sorted({*parts, *parts_since(self.project, self.name, self.owner, start)}):
            stored = self._stored(name)
            replaced = pc.greater_equal(stored[by], pa.scalar(start))
            kept = stored.filter(
                pc.invert(pc.and_(replaced, _having(stored, equal)) if equal else replaced)
            )
            rows_now = pa.concat_tables([kept, parts[name]]) if name in parts else kept
            if not rows_now.equals(stored):
                self.write(rows_now, name)

    def issue(
        self, rows: pd.DataFrame, series: list[str], now: datetime | None = None
    ) -> pd.DataFrame:
        """Add what was issued, and return `series` and `issue_time` of each row that was refused.

        An issue is the rows with one `issue_time` and one value of the columns `series`. A replay
        never replaces a live issue, and an equal issue changes nothing. Otherwise the earlier issue
        moves to the table `superseded_NAME`, if there is one, where `now` dates it.
        """
        key, issue = SCHEMAS[self.name].key.split(), [*series, "issue_time"]
        refused = [arrow_schema(self.name).empty_table()]
        for part, fresh in self._by_part(rows, "issue_time").items():
            stored, fresh, replaced = self._stored(part), _sorted(fresh, key), []
            again = stored.filter(pc.is_in(stored["issue_time"], pc.unique(fresh["issue_time"])))
            for values in {tuple(row.values()) for row in again.select(issue).to_pylist()}:
                named = dict(zip(issue, values, strict=True))
                old = _sorted(again.filter(_having(again, named)), key)
                if not len(new := fresh.filter(is_new := _having(fresh, named))):
                    continue
                is_refused = new["replay"][0].as_py() and not old["replay"][0].as_py()
                refused += [new] if is_refused else []
                if is_refused or _same_issue(old, new):
                    fresh = fresh.filter(pc.invert(is_new))
                else:
                    replaced.append(old.to_pandas(use_threads=False))
                    stored = stored.filter(pc.invert(_having(stored, named)))
            if replaced and (superseded := f"superseded_{self.name}") in SCHEMAS:
                earlier = stacked(replaced).assign(superseded_at=now)
                Table(self.project, superseded, self.owner).upsert(earlier, part=part)
            if len(fresh):
                self.write(_sorted(pa.concat_tables([stored, fresh]), key), part)
        return pa.concat_tables(refused).select(issue).to_pandas(use_threads=False)


def read_issued(
    project: Project, table: str, owner: str, first: pd.Timestamp, last: pd.Timestamp, **equal: str
) -> pd.DataFrame:
    """Return the rows issued from `first` to `last` whose columns have the values in `equal`."""
    start, end = (f"{moment.tz_convert('UTC'):%Y-%m-%d}" for moment in (first, last))
    parts = [p for p in monthly_parts(project, table, owner) if start[: len(p)] <= p <= end]
    filters = [("issue_time", ">=", first), ("issue_time", "<=", last)]
    filters += [(name, "==", value) for name, value in equal.items()]
    return read_table(project, table, owner, parts, filters=filters)


def read_newest(
    project: Project, table: str, owner: str, series: list[str], until: datetime | None = None
) -> pd.DataFrame:
    """Return the newest issue for each value of the columns `series`, from the last two parts.

    With `until`, later issues are left out.
    """
    parts, limit = monthly_parts(project, table, owner), []
    if until:
        parts = [part for part in parts if part <= f"{until.astimezone(UTC):%Y-%m-%d}"]
        limit = [("issue_time", "<=", pd.Timestamp(until).tz_convert("UTC"))]
    rows = read_arrow(project, table, owner, parts[-2:], filters=limit)
    groups, issued = np.zeros(len(rows), np.int64), rows["issue_time"].cast("int64").to_numpy()
    for name in series:
        codes = rows[name].combine_chunks().dictionary_encode()
        groups = groups * len(codes.dictionary) + codes.indices.to_numpy()
    newest = np.full(groups.max(initial=0) + 1, np.iinfo(np.int64).min)
    np.maximum.at(newest, groups, issued)
    return rows.filter(issued == newest[groups]).to_pandas(use_threads=False)


def post_notices(
    project: Project, owner: str, step: str, findings: list[Finding], at: datetime
) -> None:
    """Replace a step's notices with its findings."""
    rows = {
        (each.level, each.text): {"level": each.level, "message": each.text, "code": each.code}
        for each in reversed(findings)
    }
    if rows or part_file(project, "notices", owner, step).exists():
        frame = pd.DataFrame(list(rows.values())[::-1]).assign(stage=step, noticed_at=at)
        write_part(project, "notices", owner, frame, step, durable=False)
