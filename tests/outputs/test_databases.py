"""Pushes into real MariaDB and PostgreSQL servers whose clocks are not on UTC."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest
import sqlalchemy as sa
import yaml

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.sources.remote.sql_query import open_engine
from tests.orchestration.islands import free_port, wait_for
from tests.orchestration.servers import PASSWORD, postgres_server, what_is_absent
from tests.support.folders import night, table, write_site
from tests.support.histories import island_frame

FRAME = island_frame(6)[["load"]]
MARIADBD = shutil.which("mariadbd") or shutil.which("mariadbd", path="/usr/sbin")


@contextmanager
def mariadb_server(folder):
    port, as_root = free_port(), ["--user=root"] * (os.geteuid() == 0)
    data = ["--no-defaults", f"--datadir={folder}/data", *as_root]
    subprocess.run(["mariadb-install-db", *data, "--skip-test-db"], check=True, capture_output=True)
    (start := folder / "start.sql").write_text(
        f"CREATE DATABASE scada;\nGRANT ALL ON scada.* TO pv@'%' IDENTIFIED BY '{PASSWORD}';\n"
    )
    listen = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/s"]
    command = [MARIADBD, *data, *listen, "--default-time-zone=-06:00", f"--init-file={start}"]
    url = f"mysql://pv:{PASSWORD}@127.0.0.1:{port}/scada"

    def answers():
        with suppress(sa.exc.DBAPIError), open_engine(url, folder, 2).connect():
            return True

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(answers, "MariaDB", 60)
            yield url
        finally:
            process.terminate()


@pytest.fixture(params=["mariadb", "postgresql"])
def database(request, tmp_path_factory):
    """The URL, the types of a time with a zone and without one, and SQL for a column's seconds."""
    if request.param == "mariadb":
        if not MARIADBD:
            pytest.skip("MariaDB is absent")
        with mariadb_server(tmp_path_factory.mktemp("db")) as url:
            naive = "TIMESTAMPDIFF(SECOND, '1970-01-01', {})"
            yield url, {"TIMESTAMP NULL": "UNIX_TIMESTAMP({})", "DATETIME": naive, None: naive}
    else:
        if "Postgres" in what_is_absent():
            pytest.skip("Postgres is absent")
        with postgres_server() as url:
            with open_engine(url, None, 5).begin() as connection:
                connection.exec_driver_sql("ALTER ROLE pv SET timezone = 'Pacific/Galapagos'")
            yield url, dict.fromkeys(["timestamptz", "timestamp", None], "EXTRACT(EPOCH FROM {})")


@pytest.mark.slow
def test_times_arrive_right_in_every_type_of_column(database, tmp_path, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    monkeypatch.setenv("PV_PIPELINE_SECRET_SCADA", PASSWORD)
    url, seconds = database
    project, engine = write_site(tmp_path, FRAME, targets=["load"]), open_engine(url, tmp_path, 5)
    named, push = url.replace(PASSWORD, "${PV_PIPELINE_SECRET_SCADA}"), {}
    with engine.begin() as connection:
        for number, kind in enumerate(seconds):
            push[f"t{number}"] = {"url": named, "table": f"t{number}"}
            if kind:
                texts = ", ".join(f"{name} VARCHAR(50)" for name in ("site", "product", "target"))
                times = f"issue_time {kind}, valid_time {kind}"
                connection.exec_driver_sql(f"CREATE TABLE t{number} ({texts}, {times}, mean FLOAT)")
    (tmp_path / "settings.yaml").write_text(yaml.safe_dump({"push": push}))
    for now in FRAME.index[[95, 119]]:
        assert "push" not in night(project, now).problems
    # Without the record of what was sent, every forecast is sent again.
    [record] = [p for p in project.warehouse.rglob("push.json") if p.parent.name == "island"]
    record.unlink()
    assert "push" not in night(project, FRAME.index[119]).problems

    live = table(project, "forecasts").sort_values("valid_time")
    expected = [
        (row.issue_time.timestamp(), row.valid_time.timestamp()) for row in live.itertuples()
    ]
    with engine.connect() as connection:
        for number, column in enumerate(seconds.values()):
            both = f"{column.format('issue_time')}, {column.format('valid_time')}"
            rows = connection.exec_driver_sql(f"SELECT {both} FROM t{number} ORDER BY 2").all()
            assert [tuple(map(float, row)) for row in rows] == expected and len(rows) == 48
    assert PASSWORD not in caplog.text


@pytest.mark.parametrize(
    ("scheme", "module", "remedy"),
    [
        ("mysql", "pymysql", 'pip install ".[mysql]"'),
        ("mysql+mysqldb", "MySQLdb", "pip install mysqlclient"),
        ("mssql+pyodbc", "pyodbc", "pip install pyodbc"),
    ],
)
def test_the_hint_for_a_missing_driver_names_its_package(
    tmp_path, monkeypatch, scheme, module, remedy
):
    for name in (module, "MySQLdb"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ServiceError) as caught:
        open_engine(f"{scheme}://pv@127.0.0.1/scada", tmp_path, 1)
    assert f"`{remedy}`" in str(caught.value)
