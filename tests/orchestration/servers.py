"""Real Redis and Postgres on loopback, for the length of a test."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from tests.orchestration.islands import free_port, wait_for

PASSWORD = "tell-nobody"


def _postgres_program(name):
    """Debian keeps them off the PATH."""
    return shutil.which(name) or max(
        Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default=None
    )


def what_is_absent():
    needs = {
        "redis-server": shutil.which("redis-server"),
        "Postgres": _postgres_program("initdb"),
        "the cluster extra": find_spec("dagster_celery") and find_spec("dagster_postgres"),
    }
    return [name for name, found in needs.items() if not found]


@contextmanager
def _server(command, stop=signal.SIGTERM, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), **quiet, **options) as process:
        try:
            yield
        finally:
            process.send_signal(stop)


@contextmanager
def redis_server():
    import redis

    port = free_port()
    url = f"redis://:{PASSWORD}@127.0.0.1:{port}/0"

    def answers():
        try:
            return redis.from_url(url).ping()
        except redis.ConnectionError:
            return False

    options = ["--bind", "127.0.0.1", "--port", port, "--save", "", "--requirepass", PASSWORD]
    with _server(["redis-server", *options]):
        wait_for(answers, "Redis", 30)
        yield url


@contextmanager
def postgres_server():
    # Postgres refuses to run as root, and another user cannot enter pytest's folders.
    with tempfile.TemporaryDirectory() as folder:
        as_user, port = {"cwd": folder}, free_port()
        if os.geteuid() == 0:
            shutil.chown(folder, "nobody")
            as_user["user"] = "nobody"
        create = [_postgres_program("initdb"), "-D", "data", "-U", "pv", "-A", "trust", "--no-sync"]
        subprocess.run([*create, "-E", "UTF8"], check=True, capture_output=True, **as_user)
        serve = [_postgres_program("postgres"), "-D", "data", "-F", "-k", "", "-h", "127.0.0.1"]
        ready = [_postgres_program("pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(port)]
        with _server([*serve, "-p", port], signal.SIGINT, **as_user):
            wait_for(lambda: subprocess.run(ready).returncode == 0, "Postgres", 30)
            yield f"postgresql://pv:{PASSWORD}@127.0.0.1:{port}/postgres"
