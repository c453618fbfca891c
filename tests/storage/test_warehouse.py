import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.outputs.spreadsheets import to_csv
from pv_pipeline.storage.database import publish_views, query
from pv_pipeline.storage.paths import safe_name
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.tables import Table, arrow_schema, part_file, read_table, write_part

ROW = {
    "name": "x",
    "latitude": 1,
    "longitude": 2,
    "timezone": "UTC",
    "grid": None,
    "capacity_kw": np.nan,
}


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path / "it's [a] a=b project ñ*").open()
    write_part(project, "sites", "O'Higgins; --", pd.DataFrame([ROW]))
    return project


def test_names_stay_text_and_nan_is_null(project):
    rows = query(
        project,
        "SELECT site, capacity_kw IS NULL AS unknown FROM sites WHERE site = ?",
        ["O'Higgins; --"],
    )
    assert rows.to_numpy().tolist() == [["O'Higgins; --", True]]


def test_every_table_can_be_asked_before_it_has_rows(project):
    for name, schema in SCHEMAS.items():
        assert list(query(project, f"FROM {name}").columns) == list(schema.columns)


def test_bi_tools_see_new_rows_and_follow_a_moved_project(project):
    publish_views(project)
    moved = Project(project.root.rename(project.root.with_name("moved")))
    publish_views(moved)
    with duckdb.connect(moved.warehouse / "pv.duckdb", read_only=True) as connection:
        write_part(moved, "sites", "second", pd.DataFrame([ROW]))
        assert connection.sql("SELECT count(*) FROM sites").fetchall() == [(2,)]


@pytest.mark.parametrize(
    "statement",
    [
        "DROP VIEW sites",
        "COPY sites TO '{}'",
        "SELECT 1; COPY sites TO '{}'",
        "EXPLAIN ANALYZE COPY sites TO '{}'",
        "",
    ],
)
def test_sql_cannot_write(project, statement):
    target = project.warehouse / "tables" / "out.csv"
    with pytest.raises(WarehouseError, match="read-only"):
        query(project, statement.format(str(target).replace("'", "''")))
    assert not target.exists()


def test_an_unknown_table_lists_the_tables(project):
    with pytest.raises(WarehouseError, match=r"The tables are: .*backtests"):
        query(project, "FROM bactkests")


def test_a_damaged_file_is_named(project):
    part_file(project, "sites", "O'Higgins; --").write_bytes(b"PAR1 cut off")
    with pytest.raises(WarehouseError, match=r"all\.parquet is damaged"):
        read_table(project, "sites", "O'Higgins; --")


def test_a_warehouse_from_a_later_release_is_refused(project):
    (project.warehouse / "format.json").write_text('{"format": 99}')
    with pytest.raises(WarehouseError, match="Upgrade"):
        project.open()


@settings(derandomize=True, deadline=None)
@given(st.sets(st.text("aA./\\ *<ñ_", max_size=4), max_size=30))
def test_different_names_get_different_plain_file_names(names):
    files = {safe_name(name).lower() for name in names}
    assert len(files) == len(names)
    assert not set("".join(files)) & set("./\\ *<")


def test_formulas_stay_text_in_csv_and_negative_numbers_stay_numbers():
    rows = pd.DataFrame({"=h": ["=1+1", "@x", "plain", None], "n": [-1.5, 2, 3, None]})
    assert to_csv(rows) == "'=h,n\n'=1+1,-1.5\n'@x,2.0\nplain,3.0\n,\n"


def test_a_column_that_older_files_lack_is_null_in_them(project):
    schema = arrow_schema("net_load")
    row = pd.DataFrame([dict.fromkeys(schema.names) | {"mean": 1.0, "replay": True}])
    publish_views(project)
    write_part(project, "net_load", "g", row, "2024-01")
    for path in (project.warehouse / "tables" / "net_load").glob("*/*.parquet"):
        pq.write_table(pq.read_table(path).drop_columns("replay"), path)
    assert query(project, "SELECT replay IS NULL FROM net_load").to_numpy().tolist() == [[True]]

    write_part(project, "net_load", "g", row, "2024-02")
    assert read_table(project, "net_load", "g")["replay"].tolist() == [None, True]
    assert query(project, "SELECT count(*), count(replay) FROM net_load").iloc[0].tolist() == [2, 1]
    Table(project, "net_load", "g").upsert(row.assign(product="other"), part="2024-01")
    assert query(project, "SELECT count(*), count(replay) FROM net_load").iloc[0].tolist() == [3, 2]


@pytest.mark.parametrize("count", [10, 140_000])
def test_rows_can_be_chosen_by_a_column_that_is_not_read(project, count):
    times = pd.date_range("2024", periods=count, freq="min", tz="UTC")
    rows = pd.DataFrame({"time": times, "value": np.arange(count, dtype=float)})
    rows = rows.assign(variable="load", step_seconds=60, sun_lag_seconds=30, modelled=False)
    write_part(project, "readings", "a", rows)
    found = read_table(project, "readings", "a", None, ["value"], [("time", ">", times[-3])])
    assert found.to_dict("list") == {"value": [count - 2, count - 1]}
