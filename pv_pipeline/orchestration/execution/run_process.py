"""A process that executes one run after another, so that its libraries are imported only once.

It reads a run's id from each line of its input, and writes a line of JSON for each progress message
and a `null` whenever it is ready for a run. It ends when its input does, so it never outlives the
program that started it by more than one run.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from pv_pipeline.orchestration.resources import PROGRESS

# A process is replaced after this many runs, before its memory grows.
_MOST_RUNS = 50


class RunProcess:
    """The parent's side of one such process. `variables` are added to its environment."""

    def __init__(self, variables: dict[str, str]) -> None:
        # The child must import this very package, wherever it was started from.
        path = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH", "")]
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | variables | {"PYTHONPATH": os.pathsep.join(filter(None, path))},
        )
        self._runs, self._is_ready = 0, False

    def wait(self) -> bool:
        """Pass on progress messages until the process is ready for a run. False if it has ended."""
        assert self.process.stdout
        while not self._is_ready and (line := self.process.stdout.readline()):
            if (message := json.loads(line)) is None:
                self._is_ready = True
            else:
                PROGRESS.info("%s", message)
        return self._is_ready

    def execute(self, run_id: str) -> bool:
        """Execute a run that has been created. Return False if the process died."""
        assert self.process.stdin
        if self.wait():
            self._is_ready, self._runs = False, self._runs + 1
            with suppress(OSError):
                os.write(self.process.stdin.fileno(), f"{run_id}\n".encode())
        return self.wait()

    @property
    def is_usable(self) -> bool:
        """Whether it may get another run."""
        return self._runs < _MOST_RUNS and self.process.poll() is None

    def stop(self) -> None:
        """End the process at once. Every file that a run writes stays whole."""
        self.process.kill()
        self.process.wait()


class _Forward(logging.Handler):
    """Writes to the parent. Whatever else is printed goes to the error stream."""

    def __init__(self) -> None:
        super().__init__()
        self._pipe, self._writing = os.dup(1), threading.Lock()
        os.dup2(2, 1)

    def send(self, message: str | None) -> None:
        with self._writing, suppress(OSError):
            os.write(self._pipe, json.dumps(message).encode() + b"\n")

    def emit(self, record: logging.LogRecord) -> None:
        self.send(record.getMessage())


def _serve() -> None:
    from dagster import DagsterInstance

    from pv_pipeline.orchestration.internals import execute_created_run

    # The parent decides what Ctrl-C means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    PROGRESS.handlers, PROGRESS.propagate = [parent := _Forward()], False
    PROGRESS.setLevel(logging.INFO)
    for module in ("orchestration.definitions", "stages.forecasts"):
        import_module(f"pv_pipeline.{module}")
    # The parent has written the instance's settings, so a typo in settings.yaml stops no run.
    with DagsterInstance.get() as instance:
        parent.send(None)
        for line in sys.stdin:
            execute_created_run(instance, line.strip())
            parent.send(None)


if __name__ == "__main__":
    _serve()
