"""Opening a file by its first bytes, since its name may mislead.

Archives, workbooks, Parquet and the solar formats that pvlib reads are opened here.
"""

import gzip
import io
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.file_source import FileFormat
from pv_pipeline.sources.files.columns.names import positions
from pv_pipeline.sources.files.columns.numbers import as_text
from pv_pipeline.sources.files.finding import is_leftover
from pv_pipeline.sources.files.formats.delimited import open_text
from pv_pipeline.sources.files.formats.json_records import is_json, json_rows
from pv_pipeline.sources.files.formats.layout import (
    EMPTY_FILE,
    NO_TABLE,
    Layout,
    NoReadings,
    Rows,
    Table,
    find_layout,
    table_of_rows,
    why_no_table,
)
from pv_pipeline.sources.files.formats.reshaping import with_title_dates
from pv_pipeline.sources.files.limits import (
    HEAD_ROWS,
    MAX_FILE_BYTES,
    MAX_ROWS,
    MAX_SHEET_CELLS,
    MAX_WORKBOOK_BYTES,
    MAX_ZIP_MEMBERS,
    most_unpacked,
)
from pv_pipeline.sources.files.phrases import quoted

ZIP = b"PK\x03\x04"
_UNPACK = "Unpack it yourself, and name the files inside."
_DAMAGED = (
    "the workbook or zip archive is damaged, cut off or locked by a password. Copy it again, or "
    "open it and save it as a new file."
)
_TOO_LARGE = f"it is larger than {MAX_FILE_BYTES // 10**6:,} MB. Split it, or export fewer columns."
_WORKBOOK = (ZIP, b"\xd0\xcf\x11\xe0")
_PARQUET = b"PAR1"
_BAD_PARQUET = "the Parquet file is damaged or cut off. Copy it again."


def is_zip_of_files(raw: bytes) -> bool:
    """Return whether content is a zip archive that is not a workbook."""
    if not raw.startswith(ZIP):
        return False
    try:
        names = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    return not any(name.startswith(("xl/", "content.xml")) for name in names)


def zip_members(raw: bytes, wanted: str | None) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the content of each file, or only of the `wanted` one."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    members = [
        member
        for member in sorted(archive.infolist(), key=lambda each: each.filename)
        if not member.is_dir() and not is_leftover(member.filename.rpartition("/")[2])
    ]
    if wanted:
        names = [member.filename for member in members]
        if not (found := positions(wanted, [names, [n.rpartition("/")[2] for n in names]])):
            raise FileError(f"it holds no file {quoted(wanted)}. {nearest(wanted, names[:200])}")
        members = [members[found[0]]]
    size, most = sum(member.file_size for member in members), most_unpacked(len(raw))
    if len(members) > MAX_ZIP_MEMBERS or size > most:
        raise FileError(
            f"it unpacks to over {MAX_ZIP_MEMBERS:,} files or {most // 10**6:,} MB. {_UNPACK}"
        )
    for member in members:
        # Python cannot limit the output of the other methods.
        plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if member.flag_bits & 1 or not plain:
            raise FileError(f"it has a password, or an unusual compression. {_UNPACK}")
        try:
            with archive.open(member) as file:
                content = file.read(member.file_size)
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError):
            raise FileError(f"{quoted(member.filename)} in it is damaged. Copy it again.") from None
        yield member.filename, content


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        # The exponent marks a true number, which nobody can have meant as thousands.
        written = repr(cell)
        return written if "e" in written else f"{written}e0"
    if isinstance(cell, date) and cell.year <= 1900:
        clock = cell.time() if isinstance(cell, datetime) else time()
        return "24:00:00" if clock == time() else clock.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _load(rows: list[list[Any]], wanted: list[int]) -> dict[int, pa.Array]:
    return {i: pa.array([_text(row[i]) for row in rows], pa.string()) for i in wanted}


def _check_extent(sheet_start: bytes) -> None:
    """One stray cell in a far corner makes a sheet too large to hold."""
    if corner := re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,7})"', sheet_start):
        columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(corner[1])))
        if columns * int(corner[2]) > MAX_SHEET_CELLS:
            raise FileError(
                f"a sheet reaches to cell {(corner[1] + corner[2]).decode()}, past the limit of "
                f"{MAX_SHEET_CELLS:,} cells. Delete what lies outside the table, or save it as CSV."
            )


def _check_archive(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        for member in members:
            if member.filename.startswith("xl/worksheets/"):
                with archive.open(member) as sheet:
                    _check_extent(sheet.read(2000))
    most = min(MAX_WORKBOOK_BYTES, most_unpacked(len(raw)))
    if sum(member.file_size for member in members) > most:
        raise FileError(f"it unpacks to over {most // 10**6} MB. Save it as CSV.")


def _sheets(raw: bytes, wanted: str | None) -> dict[str, list[list[Any]]]:
    if raw.startswith(b"PK"):
        _check_archive(raw)
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    titles = workbook.sheet_names
    if wanted is None:
        shown = SheetVisibleEnum.Visible
        titles = [sheet.name for sheet in workbook.sheets_metadata if sheet.visible == shown]
    elif found := positions(wanted, [titles]):
        titles = [titles[found[0]]]
    else:
        raise FileError(f"no sheet is called {quoted(wanted)}. {nearest(wanted, titles)}")
    sheets = ((title, workbook.get_sheet_by_name(title)) for title in titles)
    return {title: sheet.to_python(skip_empty_area=False) for title, sheet in sheets}


def open_workbook(raw: bytes, settings: FileFormat) -> list[Table]:
    """Return a table for each sheet that holds dated rows."""
    try:
        sheets = _sheets(raw, settings.sheet)
    except (FileError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in calamine is not an Exception
        raise FileError(_DAMAGED) from None
    tables = []
    for title, rows in sheets.items():
        head = [[_text(cell) for cell in row] for row in rows[:HEAD_ROWS]]
        if with_title_dates(head) and (dated := with_title_dates([[*map(_text, r)] for r in rows])):
            tables.append(table_of_rows("a workbook", dated, settings.time_columns))
            tables[-1].sheet = title
        elif layout := find_layout(head, settings.time_columns):
            tables.append(Table("a workbook", layout, partial(_load, rows[layout.start :]), title))
    if tables:
        return tables
    filled = [rows for rows in sheets.values() if rows]
    if len(filled) == 1 and len(filled[0][0]) == 1:
        # A CSV file opened with the wrong separator lands whole in the first column.
        return [open_text("".join(f"{row[0]}\n" for row in filled[0]).encode(), settings)]
    heads = (row for rows in filled for row in rows[:HEAD_ROWS])
    raise why_no_table(["\t".join(map(_text, row)) for row in heads])


class SolarFormat(NamedTuple):
    """`start` matches a file's first bytes. `columns` gives the name, the unit, and the number
    that marks a missing value, for some of pvlib's columns. `label` is that of pvlib's index."""

    name: str
    start: bytes
    columns: dict[str, tuple[str, str, float | None]]
    label: str = "start"
    options: dict[str, Any] = {}  # noqa: RUF012


def _own_names(**units: str) -> dict[str, tuple[str, str, float | None]]:
    return {name: (name, unit, None) for name, unit in units.items()}


_STATION = _own_names(ghi="W/m2", dni="W/m2", dhi="W/m2", temp_air="degC") | _own_names(
    relative_humidity="%", pressure="hPa", wind_speed="m/s", wind_direction="deg"
)
_FORMATS = (
    SolarFormat(
        "EPW",
        rb"LOCATION,(.*\n){7}DATA PERIODS",
        {name: (name, "Wh/m2", 9999) for name in ("ghi", "dni", "dhi")}
        | {
            "temp_air": ("temp_air", "degC", 99.9),
            "relative_humidity": ("relative_humidity", "%", 999),
            "atmospheric_pressure": ("pressure", "Pa", 999999),
            "wind_speed": ("wind_speed", "m/s", 999),
            "wind_direction": ("wind_direction", "deg", 999),
        },
    ),
    SolarFormat("SURFRAD", rb".*\n *-?[\d.]+ +-?[\d.]+ +-?[\d.]+ +m +version", _STATION, "end"),
    SolarFormat("BSRN", rb"\*[UC]0001", _STATION),
    SolarFormat(
        "CAMS",
        rb"(#.*\n)*?# Summarization \(integration\) period",
        _own_names(GHI="Wh/m2", BHI="Wh/m2", DHI="Wh/m2", BNI="Wh/m2"),
        options={"integrated": True, "map_variables": False},
    ),
    SolarFormat(
        "TMY2",
        rb" \d{5} .* [NS] [ \d]{5} [EW] [ \d]+\r?\n \d{16}",
        _own_names(GHI="Wh/m2", DNI="Wh/m2", DHI="Wh/m2"),
    ),
)


def solar_format(raw: bytes) -> SolarFormat | None:
    """Return the format whose first lines the content has, or None."""
    head = raw[:20_000].removeprefix(b"\xef\xbb\xbf")
    return next((each for each in _FORMATS if re.match(each.start, head)), None)


def solar_rows(raw: bytes, form: SolarFormat) -> Rows:
    """Return a row of names, a row of units, and the rows of cells. The times come last."""
    from pvlib import iotools

    with tempfile.TemporaryDirectory() as folder:
        # pvlib reads in the system's encoding, and only names and comments are not ASCII.
        (path := Path(folder, "data")).write_bytes(raw.decode("ascii", "ignore").encode())
        try:
            frame = getattr(iotools, f"read_{form.name.lower()}")(str(path), **form.options)[0]
            times = frame.index.to_series()
            step = times.diff().mode()[0]
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
            raise FileError(
                f"it begins like a {form.name} file, but pvlib cannot read it ({error!s:.100}). "
                "Download it again."
            ) from None
    columns = {}
    for name, values in frame.select_dtypes("number").items():
        title, unit, missing = form.columns.get(str(name), (name, "", None))
        # The exponent shows that the point is no thousands separator.
        text = values.map("{:.9e}".format).where(values.notna() & (values != missing), "")
        columns[title] = [unit, *text]
    starts = times - step if form.label == "end" else times
    for name, edge in (("start", starts), ("end", starts + step)):
        columns[name] = ["", *map(pd.Timestamp.isoformat, edge)]
    return [list(map(str, columns)), *map(list, zip(*columns.values(), strict=True))]


def read_bytes(path: Path) -> bytes:
    """Return a file's content. Raises `FileError` if it is too large or cannot be read."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise FileError(_TOO_LARGE)
        return path.read_bytes()
    except OSError as error:
        raise FileError(
            f"{error.strerror}. Check its permissions, and close any program that holds it."
        ) from None


def unpacked(raw: bytes) -> bytes:
    """Return the content of a gzip file, or any other content as it is."""
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    most = most_unpacked(len(raw))
    try:
        # Seeking unpacks in small pieces and keeps none, so a refusal needs no memory.
        if gzip.GzipFile(fileobj=io.BytesIO(raw)).seek(most + 1) > most:
            raise FileError(f"it unpacks to over {most // 10**6:,} MB. Unpack it, or split it.")
        return gzip.GzipFile(fileobj=io.BytesIO(raw)).read()
    except (OSError, EOFError, zlib.error):
        raise FileError("the gzip archive is damaged or cut off. Copy it again.") from None


def _open_parquet(raw: bytes, settings: FileFormat) -> Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        if file.metadata.num_rows > MAX_ROWS:
            raise FileError(f"it has over {MAX_ROWS:,} rows. Export it at a longer interval.")
        if not file.metadata.num_rows:
            raise NoReadings(EMPTY_FILE)
        titles = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        head = next(file.iter_batches(HEAD_ROWS, columns=titles))
        cells = [as_text(column).to_pylist() for column in head.columns]
    except (pa.ArrowException, OSError, UnicodeError):
        raise FileError(_BAD_PARQUET) from None
    sample = [list(row) for row in zip(*cells, strict=True)]
    found = find_layout([titles, *sample], settings.time_columns)
    if found is None:
        raise FileError(NO_TABLE)

    def load(positions: list[int]) -> dict[int, pa.Array]:
        try:
            return {i: file.read([titles[i]]).column(0).combine_chunks() for i in positions}
        except (pa.ArrowException, OSError):
            raise FileError(_BAD_PARQUET) from None

    return Table("Parquet", Layout(0, found.anchor, None, titles, [titles], [], sample), load)


def is_text(raw: bytes) -> bool:
    """Return whether unpacked content is text whose lines are its rows."""
    return not (raw.startswith((*_WORKBOOK, _PARQUET)) or is_json(raw) or solar_format(raw))


def _open_file(raw: bytes, settings: FileFormat) -> list[Table]:
    if raw.startswith(_WORKBOOK):
        return open_workbook(raw, settings)
    if raw.startswith(_PARQUET):
        return [_open_parquet(raw, settings)]
    if is_json(raw):
        return [table_of_rows("JSON", json_rows(raw), settings.time_columns)]
    if not settings.time_columns and (form := solar_format(raw)):
        return [table_of_rows(f"in the format {form.name}", solar_rows(raw, form), ())]
    return [open_text(raw, settings)]


def _open_zip(raw: bytes, settings: FileFormat) -> list[Table]:
    tables, refusals = [], []
    for name, content in zip_members(raw, settings.sheet):
        try:
            if is_zip_of_files(content):
                raise FileError("it is a zip archive inside another. Unpack the outer one.")
            found = _open_file(content, settings.model_copy(update={"sheet": None}))
        except FileError as error:
            refusals.append(f"{quoted(name)}: {error}")
            continue
        for table in found:
            table.sheet = name if len(found) == 1 else f"{name} {table.sheet}"
        tables += found
    if not tables:
        raise FileError(refusals[0] if refusals else EMPTY_FILE)
    for table in tables if refusals else ():
        table.notes.append(f"Skipped {len(refusals)} of its files, such as {refusals[0]}")
    return tables


def open_tables(raw: bytes, settings: FileFormat) -> list[Table]:
    """Return the tables in a file of any format. It may be gzipped, or a zip archive of files."""
    raw = unpacked(raw)
    return _open_zip(raw, settings) if is_zip_of_files(raw) else _open_file(raw, settings)
