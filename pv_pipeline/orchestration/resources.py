"""The resource that connects a Dagster run to a project folder, and the wording of its failures."""

import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import dagster as dg

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.orchestration.events import Recorder, RunContext
from pv_pipeline.orchestration.internals import event_index_kept_open
from pv_pipeline.orchestration.runs import run_lock
from pv_pipeline.stages.cache import Context
from pv_pipeline.storage.project import Project

# The command line shows this logger's messages as progress.
PROGRESS = logging.getLogger("pv_pipeline.progress")
REPORT_URL_VARIABLE = "PV_PIPELINE_REPORT_URL"
PROJECT_VARIABLE = "PV_PIPELINE_PROJECT"
_SECONDS_BETWEEN_ENTRIES = 2


def served_root() -> Path:
    """Return the folder of the project that this process serves for `ui` or `worker`."""
    return Path(os.environ.get(PROJECT_VARIABLE, "."))


class ProjectFolder(dg.ConfigurableResource):
    """The folder that holds `sites/` and `warehouse/`."""

    root: str

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[Self]:
        """Hold the run's lock and keep the event log open for as long as a run executes."""
        with ExitStack() as stack:
            if context.run and context.instance:
                stack.enter_context(run_lock(Project(Path(self.root)), context.run.run_id))
                stack.enter_context(event_index_kept_open(context.instance))
            yield self

    def open(self) -> Project:
        """Open the project, which creates or upgrades its warehouse if that is needed."""
        return Project(Path(self.root)).open()

    @contextmanager
    def stages(self, run: RunContext, **options: Any) -> Iterator[tuple[Context, Recorder]]:
        """Yield a context in which stages log to this run, and the recorder of their results.

        An error that the user must fix fails the step with its message, and is not retried.
        `options` are further fields of the `Context`.
        """
        from pv_pipeline.storage.database import publish_views

        waiting, logged = list[str](), time.monotonic()

        def log_waiting() -> None:
            nonlocal logged
            if lines := [waiting.pop(0) for _ in range(len(waiting))]:
                run.log.info("%s", "\n".join(lines))
            logged = time.monotonic()

        def log_progress(message: str) -> None:
            PROGRESS.info("%s", message)
            waiting.append(message)
            # Each entry of the log costs as much as a step, so a night's messages share them.
            if not context.nightly or time.monotonic() - logged > _SECONDS_BETWEEN_ENTRIES:
                log_waiting()

        try:
            publish_views(project := self.open())
            context = Context(project, log_progress, **options)
            context.on_result = (recorder := Recorder(run, context)).record
            yield context, recorder
        except (PipelineError, OSError, ImportError) as error:
            raise dg.Failure(describe(error), allow_retries=False) from None
        finally:
            log_waiting()


def with_owner(owner: str, message: str) -> str:
    """Put a site's or grid's id before a message, unless the message names it or its file."""
    name = re.escape(owner)
    named = re.search(rf"^{name}[: ]|(^|[/\\]){name}\.ya?ml\b", message)
    return message if named or not owner else f"{owner}: {message}"
