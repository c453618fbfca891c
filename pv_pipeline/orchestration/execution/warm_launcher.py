"""The run launcher of `ui` on one machine. It reuses processes, which take seconds to start."""

import os
import signal
from contextlib import suppress
from queue import Empty, LifoQueue
from threading import Thread
from typing import Any

import dagster as dg

from pv_pipeline.orchestration.execution.run_process import RunProcess
from pv_pipeline.orchestration.resources import served_root
from pv_pipeline.orchestration.runs import end_dead_run, is_alive
from pv_pipeline.storage.project import Project

_PID_TAG = ".dagster/pv_pipeline_pid"
# The process that ran last comes first, because it has imported the most.
_idle: LifoQueue[RunProcess] = LifoQueue()


def _take_process() -> RunProcess:
    with suppress(Empty):
        while not (process := _idle.get_nowait()).is_usable:
            process.stop()
        return process
    return RunProcess({})


class WarmLauncher(dg.DefaultRunLauncher):
    """Executes each run in a child of Dagster's daemon that stays for the next run."""

    def launch_run(self, context: Any) -> None:
        """Hand the run to an idle process, or to a new one, and return at once."""
        instance, run_id, process = self._instance, context.dagster_run.run_id, _take_process()
        instance.add_run_tags(run_id, {_PID_TAG: str(process.process.pid)})

        def execute() -> None:
            if process.execute(run_id):
                _idle.put(process)
            else:
                process.stop()
                end_dead_run(instance, run_id)

        Thread(target=execute, daemon=True).start()

    def terminate(self, run_id: str) -> bool:
        """Stop a run by ending its process. The daemon, which is its parent, then marks it."""
        run = self._instance.get_run_by_id(run_id)
        if run is None or run.is_finished or _PID_TAG not in run.tags:
            return False
        self._instance.report_run_canceling(run)
        # Without the run's lock, the id may belong to another program by now. A run that has not
        # started yet sees that it was canceled.
        if is_alive(Project(served_root()), run_id):
            with suppress(OSError):
                os.kill(int(run.tags[_PID_TAG]), getattr(signal, "SIGKILL", signal.SIGTERM))
        return True
