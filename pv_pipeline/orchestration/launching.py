"""Running jobs in this process, for the command line. The UI shows these runs like any other."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import dagster as dg

from pv_pipeline.errors import PipelineError, describe
from pv_pipeline.orchestration.assets import EXTRA_MODEL_TAG, RETRAIN_TAG
from pv_pipeline.orchestration.automation import night_config
from pv_pipeline.orchestration.building import build_definitions
from pv_pipeline.orchestration.home import prepare_home
from pv_pipeline.orchestration.jobs import training_job
from pv_pipeline.orchestration.partitions import model_partition
from pv_pipeline.orchestration.resources import PROGRESS
from pv_pipeline.sites.site import Site
from pv_pipeline.stages import catalogue as stages
from pv_pipeline.stages.stage import Context, Stage, is_current
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


@dataclass
class Launcher:
    """`failures` collects the message of each run that failed."""

    project: Project
    instance: dg.DagsterInstance
    definitions: dg.Definitions
    failures: list[str] = field(default_factory=list)

    def launch(
        self,
        job: str,
        partition: str | None = None,
        config: dict[str, Any] | None = None,
        tags: dict[str, str] | None = None,
    ) -> bool:
        result = self.definitions.resolve_job_def(job).execute_in_process(
            run_config=(config or {}) | _QUIET,
            instance=self.instance,
            partition_key=partition,
            tags=tags,
            raise_on_error=False,
        )
        if not result.success:
            self.failures += _messages(result, partition)
        return result.success

    def _all_current(self, site: Site, some: Sequence[Stage]) -> bool:
        context = Context(self.project)
        earlier = {stage for later in some for stage in later.for_neighbours}
        return all(is_current(stage, context, site) for stage in some) and all(
            is_current(stage, context, other)
            for stage in earlier
            for other in context.neighbours(site)
        )

    def _bring_up_to_date(self, site: Site, models: Sequence[str], retrain: bool) -> bool:
        """False if the site's data could not be prepared."""
        self.instance.add_dynamic_partitions("site", [site.id])
        stale = retrain or not self._all_current(site, stages.PREPARATION)
        if stale and not self.launch(
            "prepare_site", site.id, tags={RETRAIN_TAG: ""} if retrain else None
        ):
            return False
        trainable = stages.outcome_of(Context(self.project), site, stages.PLAN).data["trainable"]
        for model in (models or stages.wanted_models(site)) if trainable else ():
            if not self._all_current(site, [stages.training(model)]):
                self.launch(
                    training_job(model), model_partition(site.id, model), tags={EXTRA_MODEL_TAG: ""}
                )
        if not self._all_current(site, stages.EVALUATION):
            self.launch("evaluate_site", site.id)
        elif not stale:
            PROGRESS.info("%s: the data and the models are up to date", site.id)
        return True

    def run(
        self, site_ids: Sequence[str], models: Sequence[str] = (), retrain: bool = False
    ) -> list[str]:
        """Ingest, clean, train and evaluate. Returns the sites that are ready to forecast."""
        ready, sites = [], []
        for site_id in site_ids:
            try:
                sites.append(self.project.site(site_id))
            except PipelineError as error:
                self.failures.append(describe(error))
        for site in sorted(sites, key=stages.reuses_tuning):
            if self._bring_up_to_date(site, models, retrain):
                ready.append(site.id)
        return ready

    def forecast(
        self, site_ids: Sequence[str], as_of: datetime | None = None, new_data: bool = True
    ) -> None:
        if site_ids:
            when = as_of.isoformat() if as_of else None
            self.launch(
                "nightly_forecast",
                config=night_config(list(site_ids), as_of=when, new_data=new_data),
            )


def _messages(result: dg.ExecuteInProcessResult, partition: str | None) -> list[str]:
    messages = []
    for event in result.get_step_failure_events():
        data = event.step_failure_data
        if data.user_failure_data and data.user_failure_data.description:
            message = data.user_failure_data.description
        else:
            cause = data.error.cause or data.error if data.error else None
            message = (
                f"{event.step_key} failed: {cause.message.strip() if cause else 'no reason given'} "
                f"The details are in `pv-pipeline ui`, under run {result.run_id[:8]}."
            )
        site = (partition or "").rpartition("|")[2]
        messages.append(message if f"{site}." in message or not site else f"{site}: {message}")
    return messages or [f"Run {result.run_id[:8]} failed. The details are in `pv-pipeline ui`."]


@contextmanager
def launcher(project: Project) -> Iterator[Launcher]:
    # Two commands that start together must not both create Dagster's databases.
    with lock(project, "_project", "dagster"):
        instance = dg.DagsterInstance.from_config(str(prepare_home(project)))
        instance.get_dynamic_partitions("site")
        instance.get_runs_count()
    with instance:
        yield Launcher(project, instance, build_definitions(project.root))
