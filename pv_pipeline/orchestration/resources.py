"""What joins a Dagster run to a project folder."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

import dagster as dg

from pv_pipeline.errors import PipelineError, describe
from pv_pipeline.orchestration.liveness import alive
from pv_pipeline.stages.stage import Context
from pv_pipeline.storage.project import Project

# The command line shows this logger's messages as progress.
PROGRESS = logging.getLogger("pv_pipeline.progress")
RunContext = dg.OpExecutionContext | dg.AssetExecutionContext


class ProjectFolder(dg.ConfigurableResource):
    """The folder that holds `sites/` and `warehouse/`."""

    root: str

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[Self]:
        with alive(Project(Path(self.root)), context.run.run_id) if context.run else nullcontext():
            yield self

    def open(self) -> Project:
        return Project(Path(self.root)).open()

    def context(self, run: RunContext, **options: Any) -> Context:
        from pv_pipeline.orchestration.events import log_outcome
        from pv_pipeline.storage.database import publish_views

        project = self.open()
        publish_views(project)

        def say(message: str) -> None:
            run.log.info("%s", message)
            PROGRESS.info("%s", message)

        return Context(
            project,
            say,
            lambda stage, site, outcome: log_outcome(run, project, stage.name, site, outcome),
            **options,
        )


def naming(owner: str, message: str) -> str:
    """The message, led by its site or grid unless it names that already, or that one's file."""
    name = re.escape(owner)
    named = re.search(rf"^{name}[: ]|(^|[/\\]){name}\.ya?ml\b", message)
    return message if named or not owner else f"{owner}: {message}"


@contextmanager
def plain_failures() -> Iterator[None]:
    """Show a failure that the user must mend as its message. Retrying it would not help."""
    try:
        yield
    except (PipelineError, OSError) as error:
        raise dg.Failure(describe(error), allow_retries=False) from None
