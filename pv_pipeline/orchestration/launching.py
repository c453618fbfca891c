"""Running jobs for the command line. The UI shows these runs like any other."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import dagster as dg

from pv_pipeline.errors import PipelineError, describe
from pv_pipeline.orchestration.assets import EXTRA_MODEL_TAG, RETRAIN_TAG
from pv_pipeline.orchestration.building import build_definitions
from pv_pipeline.orchestration.capacity import local_slots, thread_limits
from pv_pipeline.orchestration.dispatching import Order, Workers, run_here
from pv_pipeline.orchestration.home import open_instance
from pv_pipeline.orchestration.jobs import night_config, training_job
from pv_pipeline.orchestration.liveness import end_lost_runs
from pv_pipeline.orchestration.partitions import model_partition
from pv_pipeline.orchestration.pruning import prune_runs
from pv_pipeline.orchestration.report_server import report_index
from pv_pipeline.orchestration.reporting import report_config
from pv_pipeline.orchestration.resources import PROGRESS, naming
from pv_pipeline.orchestration.runs import unfinished
from pv_pipeline.sites.site import Site
from pv_pipeline.stages import catalogue as stages
from pv_pipeline.stages.stage import Context, Stage, is_current
from pv_pipeline.storage.project import Project


@dataclass
class Launcher:
    """`failures` collects the message of each run that failed."""

    project: Project
    instance: dg.DagsterInstance
    definitions: dg.Definitions
    failures: list[str] = field(default_factory=list)

    def _carry_out(self, orders: Iterable[Order]) -> list[Order]:
        """One at a time here, or side by side in a cluster. Returns those that failed."""
        if cluster := self.project.settings().cluster:
            done = Workers(self.project, self.instance, self.definitions).run(orders, cluster.gpus)
        else:
            done = [(order, run_here(self.instance, self.definitions, order)) for order in orders]
        failed = []
        for order, run_id in done:
            if not (run := self.instance.get_run_by_id(run_id)) or not run.is_success:
                self.failures += _messages(self.instance, run_id, order.partition)
                failed.append(order)
        return failed

    def launch(
        self,
        job: str,
        partition: str | None = None,
        config: dict[str, Any] | None = None,
        tags: dict[str, str] | None = None,
    ) -> bool:
        return not self._carry_out([Order(job, partition, config or {}, tags or {})])

    def _all_current(self, site: Site, some: Sequence[Stage]) -> bool:
        context = Context(self.project)
        earlier = {stage for later in some for stage in later.for_neighbours}
        return all(is_current(stage, context, site) for stage in some) and all(
            is_current(stage, context, other)
            for stage in earlier
            for other in context.neighbours(site)
        )

    def _trainings(self, sites: Iterable[Site], models: Sequence[str]) -> Iterator[Order]:
        for site in sites:
            plan = stages.outcome_of(Context(self.project), site, stages.PLAN)
            for model in (models or stages.wanted_models(site)) if plan.data["trainable"] else ():
                if not self._all_current(site, [stages.training(model)]):
                    tags = {EXTRA_MODEL_TAG: ""}
                    yield Order(training_job(model), model_partition(site.id, model), tags=tags)

    def run(
        self, site_ids: Sequence[str], models: Sequence[str] = (), retrain: bool = False
    ) -> list[str]:
        """Ingest, clean, train and evaluate. Returns the sites that are ready to forecast."""
        sites = []
        for site_id in site_ids:
            try:
                sites.append(self.project.site(site_id))
            except PipelineError as error:
                self.failures.append(describe(error))
        self.instance.add_dynamic_partitions("site", [site.id for site in sites])
        tags = {RETRAIN_TAG: ""} if retrain else {}
        stale = [s.id for s in sites if retrain or not self._all_current(s, stages.PREPARATION)]
        failed = self._carry_out(Order("prepare_site", site_id, tags=tags) for site_id in stale)
        sites = [site for site in sites if site.id not in {order.partition for order in failed}]
        for borrowers in (False, True):
            some = [site for site in sites if stages.reuses_tuning(site) == borrowers]
            self._carry_out(self._trainings(some, models))
        unscored = [site.id for site in sites if not self._all_current(site, stages.EVALUATION)]
        self._carry_out(Order("evaluate_site", name) for name in unscored)
        for site in sites:
            if site.id not in stale and site.id not in unscored:
                PROGRESS.info("%s: the data and the models are up to date", site.id)
        return [site.id for site in sites]

    def forecast(
        self, site_ids: Sequence[str], as_of: datetime | None = None, new_data: bool = True
    ) -> None:
        if site_ids:
            when = as_of.isoformat() if as_of else None
            self.launch(
                "nightly_forecast",
                config=night_config(list(site_ids), as_of=when, new_data=new_data),
            )

    def report(self, language: str | None = None) -> Path | None:
        """Write the report, by default in the project's language. None if that failed."""
        written = self.launch("write_report", config=report_config(language))
        return report_index(self.project) if written else None


def _messages(instance: dg.DagsterInstance, run_id: str, partition: str | None) -> list[str]:
    messages = []
    for entry in instance.all_logs(run_id, of_type=dg.DagsterEventType.STEP_FAILURE):
        event = entry.get_dagster_event()
        data = event.step_failure_data
        if data.user_failure_data and data.user_failure_data.description:
            message = data.user_failure_data.description
        else:
            cause = data.error.cause or data.error if data.error else None
            message = (
                f"{event.step_key} failed: {cause.message.strip() if cause else 'no reason given'} "
                f"The details are in `pv-pipeline ui`, under run {run_id[:8]}."
            )
        site = (partition or "").rpartition("|")[2]
        messages.append(naming(site, message))
    if messages:
        return messages
    endings = instance.all_logs(run_id, of_type=dg.DagsterEventType.RUN_FAILURE)
    why = "".join(f" {entry.get_dagster_event().message}" for entry in endings)
    return [f"Run {run_id[:8]} did not finish.{why} The details are in `pv-pipeline ui`."]


@contextmanager
def launcher(project: Project) -> Iterator[Launcher]:
    with open_instance(project) as instance:
        end_lost_runs(instance, project)
        settings = project.settings()
        if not settings.cluster and unfinished(instance):
            # LightGBM and PyTorch are imported later, and then take only their share of the cores.
            os.environ.update(thread_limits(local_slots(settings)))
        yield Launcher(project, instance, build_definitions(project.root))
        prune_runs(instance, project)
