"""Read and write tables. Each owner (a site or a grid) has a folder of parts (Parquet files)."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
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
    frame = frame.assign(
        **{name: None for name in SCHEMAS[table].added.split() if name not in frame}
    )
    for field in list(schema)[1:]:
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
    if parts is None:
        paths = part_files(project, table, owner)
    else:
        named = {part_file(project, table, owner, part) for part in parts}
        paths = sorted(path for path in named if path.exists())
    schema = arrow_schema(table)
    found = [_read(path, table, columns, filters) for path in paths]
    rows = pa.concat_tables(found or [schema.empty_table().select(columns or schema.names)])
    return rows.to_pandas(categories=categories, use_threads=False)


def merge_rows(
    project: Project, table: str, owner: str, frame: pd.DataFrame, part: str = "all"
) -> None:
    """Add rows to a part. A new row replaces an older one that has the same key."""
    Table(project, table, owner).upsert(frame, part=part)


def _same_issue(old: pd.DataFrame, new: pd.DataFrame) -> bool:
    if len(old) != len(new):
        return False
    for name in old.columns.difference(_NOT_COMPARED):
        ours, theirs = old[name].to_numpy(), new[name].to_numpy()
        if ours.dtype.kind == theirs.dtype.kind == "f":
            if not np.allclose(ours, theirs, atol=2e-4, equal_nan=True):
                return False
        elif not old[name].array.equals(new[name].array):
            return False
    return True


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

    def write(self, rows: pd.DataFrame, part: str = "all") -> None:
        """Replace one part."""
        write_part(self.project, self.name, self.owner, rows, part, self.durable)

    def _typed(self, rows: pd.DataFrame) -> pd.DataFrame:
        return _to_arrow(self.name, self.owner, rows).to_pandas(use_threads=False)

    def upsert(self, rows: pd.DataFrame, by: str | None = None, part: str = "all") -> None:
        """Add rows to `part`, or to the parts of their time `by`, replacing any with their key."""
        if rows.empty:
            return
        key, rows = SCHEMAS[self.name].key.split(), self._typed(rows)
        for name, new in (by_month(rows, by, unit=self.unit) if by else {part: rows}).items():
            merged = stacked([self.read([name]), new]).drop_duplicates(key, keep="last")
            self.write(merged.sort_values(key), name)

    def replace_from(self, start: pd.Timestamp, rows: pd.DataFrame, by: str, **equal: str) -> None:
        """Put `rows` in place of those from the time `start` on that have the values in `equal`."""
        parts = by_month(rows, by, unit=self.unit)
        for name in sorted({*parts, *parts_since(self.project, self.name, self.owner, start)}):
            stored = self.read([name])
            replaced = stored[by] >= start
            for column, value in equal.items():
                replaced &= stored[column] == value
            if name in parts or replaced.any():
                self.write(stacked([stored[~replaced], parts.get(name, pd.DataFrame())]), name)

    def issue(
        self, rows: pd.DataFrame, series: list[str], now: datetime | None = None
    ) -> pd.DataFrame:
        """Add what was issued, and return the rows of the replays that were refused.

        An issue is the rows with one `issue_time` and one value of the columns `series`. A replay
        never replaces a live issue, and an equal issue changes nothing. Otherwise the earlier issue
        moves to the table `superseded_NAME`, if there is one, where `now` dates it.
        """
        key, issue = SCHEMAS[self.name].key.split(), [*series, "issue_time"]
        rows = self._typed(rows).sort_values(key, ignore_index=True)
        refused = np.zeros(len(rows), bool)
        for part, fresh in by_month(rows, "issue_time", unit=self.unit).items():
            stored, replaced = self.read([part]), []
            again = stored[stored["issue_time"].isin(fresh["issue_time"])]
            for values, old in again.sort_values(key).groupby(issue) if len(again) else ():
                new = fresh[(fresh[issue] == list(values)).all(axis=1)]
                if new.empty:
                    continue
                refused[new.index] = new["replay"].iloc[0] and not old["replay"].iloc[0]
                if refused[new.index[0]] or _same_issue(old, new):
                    fresh = fresh.drop(index=new.index)
                else:
                    replaced.append(old)
                    stored = stored.drop(index=old.index)
            if replaced and (superseded := f"superseded_{self.name}") in SCHEMAS:
                earlier = stacked(replaced).assign(superseded_at=now)
                Table(self.project, superseded, self.owner).upsert(earlier, part=part)
            if len(fresh):
                self.write(stacked([stored, fresh]).sort_values(key), part)
        return rows[refused]
