"""Run jobs for the commands, on this machine's cores or on workers. The UI shows these runs too."""

import shutil
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from threading import Lock, Thread
from time import sleep
from typing import Any

import dagster as dg

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.core.processors import command_processes, thread_limits
from pv_pipeline.models.registry import is_network
from pv_pipeline.orchestration.definitions import build_definitions
from pv_pipeline.orchestration.execution.instance import environment, open_instance
from pv_pipeline.orchestration.execution.run_process import RunProcess
from pv_pipeline.orchestration.execution.run_queue import QUEUE_TAG, cpu_slots, routing_tags
from pv_pipeline.orchestration.internals import create_run
from pv_pipeline.orchestration.jobs import cycle_config, request_for
from pv_pipeline.orchestration.partitions import model_dimension
from pv_pipeline.orchestration.resources import PROGRESS, with_owner
from pv_pipeline.orchestration.runs import (
    EXTRA_MODEL_TAG,
    RETRAIN_TAG,
    end_dead_run,
    end_lost_runs,
    prune_runs,
)
from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.planner import Kind, Run, Trigger, plan, split_sites
from pv_pipeline.storage.project import Project

_POLL_SECONDS = 0.05

_SLOW_MODELS = ("mlp", "lightgbm", "kernel")
# A night is split into enough runs to keep every slot busy, and to move the progress bar.
_RUNS_A_SLOT, _MOST_SITES = 3, 50
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


@dataclass
class LocalRuns:
    """The other processes are started when they are first needed, and stay until `close`."""

    project: Project
    instance: dg.DagsterInstance
    definitions: dg.Definitions
    _others: dict[int, RunProcess] = field(default_factory=dict)
    _threads: list[Thread] = field(default_factory=list)
    # Runs that wait, each with the function that takes its id when it has ended.
    _waiting: deque[tuple[dg.RunRequest, Callable[[str], None]]] = field(default_factory=deque)
    _lock: Lock = field(default_factory=Lock)
    _closed: bool = False

    def start_others(self, runs: int) -> None:
        """Start as many other processes as this many runs can use, unless they run already."""
        processes = command_processes(self.project.settings().runs_at_once)
        for number in range(len(self._threads), min(processes, runs) - 1):
            variables = environment(self.project) | thread_limits(processes)
            self._threads.append(Thread(target=self._work, args=(number, variables), daemon=True))
            self._threads[-1].start()

    def _job(self, request: dg.RunRequest) -> dg.JobDefinition:
        return self.definitions.resolve_job_def(str(request.job_name))

    def _take(self, here: bool) -> tuple[dg.RunRequest, Callable[[str], None]] | None:
        """Only this process trains networks on a GPU, so that two never compete for its memory."""
        with self._lock:
            for item in self._waiting:
                if here or item[0].tags[QUEUE_TAG] != "gpu" or not _has_gpu():
                    self._waiting.remove(item)
                    return item
        return None

    def _work(self, number: int, variables: dict[str, str]) -> None:
        """If the process dies, its run is put back, and the remaining processes go on."""
        while not self._closed:
            self._others[number] = process = RunProcess(variables)
            if not process.wait():
                return
            while process.is_usable and not self._closed:
                if (item := self._take(here=False)) is None:
                    sleep(_POLL_SECONDS)
                    continue
                run_id, survived = None, False
                try:
                    run_id = create_run(self.instance, self._job(item[0]), item[0])
                    survived = process.execute(run_id)
                finally:
                    if not survived:
                        self._waiting.appendleft(item)
                if not survived:
                    end_dead_run(self.instance, run_id)
                    if not self._closed:
                        PROGRESS.info("Run %s lost its process. Trying again.", run_id[:8])
                    return
                item[1](run_id)
            process.stop()

    def execute(self, requests: list[dg.RunRequest], on_end: Callable[[int], None]) -> list[str]:
        """Return the runs' ids, in their order. `on_end` gets each one's position as it ends."""
        ids: dict[int, str] = {}

        def recorder(position: int) -> Callable[[str], None]:
            def record(run_id: str) -> None:
                on_end(position)
                ids[position] = run_id

            return record

        self._waiting.extend((request, recorder(n)) for n, request in enumerate(requests))
        self.start_others(len(requests))
        while len(ids) < len(requests):
            if (item := self._take(here=True)) is None:
                sleep(_POLL_SECONDS)
                continue
            request, record = item
            given = request.run_config, self.instance, request.partition_key
            job = self._job(request)
            record(job.execute_in_process(*given, raise_on_error=False, tags=request.tags).run_id)
        return [ids[position] for position in range(len(requests))]

    def close(self) -> None:
        """End the other processes."""
        self._closed = True
        for number, thread in enumerate(self._threads):
            while thread.is_alive():
                with suppress(KeyError):
                    self._others[number].stop()
                thread.join(_POLL_SECONDS)


def _has_gpu() -> bool:
    """Whether a driver of a GPU is installed. Asking PyTorch would take seconds."""
    return any(map(shutil.which, ("nvidia-smi", "rocm-smi")))


@dataclass
class Launcher:
    """Executes a project's jobs and waits for them. `failures` collects their error messages."""

    project: Project
    instance: dg.DagsterInstance
    definitions: dg.Definitions
    failures: list[str] = field(default_factory=list)

    @cached_property
    def _local(self) -> LocalRuns:
        return LocalRuns(self.project, self.instance, self.definitions)

    def _request(
        self,
        job: str,
        key: str | None = None,
        config: Mapping[str, Any] | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> dg.RunRequest:
        # Dagster's daemon cannot retry a run that it did not launch.
        tags = {**(tags or {}), "dagster/max_retries": "0"} | routing_tags(self.project, job, key)
        config = {**(config or {}), **_QUIET}
        return dg.RunRequest(job_name=job, partition_key=key, run_config=config, tags=tags)

    def _execute(
        self, what: str, requests: list[dg.RunRequest], sizes: Sequence[int] | None = None
    ) -> list[str | None]:
        """Execute runs side by side, and return the partitions that failed.

        The progress bar is labelled `what`, and counts each run as its entry in `sizes`, or as 1.
        """
        weights, ended = sizes or [1] * len(requests), list[int]()

        def count(*positions: int) -> None:
            ended.extend(weights[position] for position in positions)
            PROGRESS.info(what, extra={"count": (sum(ended), sum(weights))})

        count()
        for key in (str(request.partition_key) for request in requests):
            if "|" in key:
                model = key.partition("|")[0]
                self.instance.add_dynamic_partitions(model_dimension(is_network(model)), [model])
        if self.project.settings().cluster:
            from pv_pipeline.orchestration.execution.cluster import run_on_workers

            run_ids = run_on_workers(self.project, self.instance, self.definitions, requests, count)
        else:
            run_ids = self._local.execute(requests, count)
        failed = []
        for request, run_id in zip(requests, run_ids, strict=True):
            if not (run := self.instance.get_run_by_id(run_id)) or not run.is_success:
                site = (request.partition_key or "").rpartition("|")[2]
                self.failures += _messages(self.instance, run_id, site)
                failed.append(request.partition_key)
        return failed

    def launch(
        self,
        job: str,
        partition: str | None = None,
        config: Mapping[str, Any] | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> bool:
        """Execute one run of a job, and return whether it succeeded."""
        return not self._execute(job, [self._request(job, partition, config, tags)])

    def run(
        self, site_ids: Sequence[str], models: Sequence[str] = (), retrain: bool = False
    ) -> list[str]:
        """Read, clean, train and evaluate where that is due. Return the sites that can forecast.

        `models` replaces the models of the site files. `retrain` moves the training cut-off.
        """
        sites = []
        for site_id in site_ids:
            try:
                sites.append(self.project.site(site_id))
            except PipelineError as error:
                self.failures.append(describe(error))
        self.instance.add_dynamic_partitions("site", [site.id for site in sites])
        context, ready = Context(self.project, retrain=retrain), [site.id for site in sites]

        def due(kind: Kind, site_ids: list[str]) -> list[Run]:
            return plan(context, site_ids, Trigger.COMMAND, kind=kind, models=models)

        if not self.project.settings().cluster:
            # The other processes load their libraries while this one prepares the first site.
            new = [s for s in sites if not context.result(stages.CHAMPION, s).version]
            self._local.start_others(sum(len(models or stages.wanted_models(s)) for s in new))
        stale = due("prepare", ready)
        failed = self._carry_out("Reading", stale, {RETRAIN_TAG: ""} if retrain else {})
        ready = [site_id for site_id in ready if site_id not in failed]
        # A site that reuses another site's tuning is trained after the others.
        for reuses in (False, True):
            some = [name for name in ready if stages.reuses_tuning(context.sites[name]) == reuses]
            # The slowest models start first, so that no core waits for one at the end.
            untrained = sorted(due("train", some), key=_speed)
            self._carry_out("Training", untrained, {EXTRA_MODEL_TAG: ""})
        self._carry_out("Evaluating", unscored := due("evaluate", ready), {})
        busy = {run.owner for run in (*stale, *unscored)}
        for site_id in (name for name in ready if name not in busy):
            PROGRESS.info("%s: the data and the models are up to date", site_id)
        return ready

    def _carry_out(self, what: str, runs: list[Run], tags: dict[str, str]) -> list[str | None]:
        requests = [request_for(run, tags) for run in runs]
        given = ((str(r.job_name), r.partition_key, r.run_config, r.tags) for r in requests)
        return self._execute(what, [self._request(*each) for each in given])

    def simulate(self, site_ids: Sequence[str]) -> None:
        """Simulate the plans of these sites' grids, if their models or their fleet have changed."""
        context = Context(self.project)
        grids = [g for g, sites in context.grids.items() if any(s.id in site_ids for s in sites)]
        self.instance.add_dynamic_partitions("grid", grids)
        self._carry_out("Simulating", plan(context, [], Trigger.COMMAND, grids=grids), {})

    def forecast(
        self, site_ids: Sequence[str], as_of: datetime | None = None, new_data: bool = True
    ) -> None:
        """Issue forecasts now, or replay the time `as_of`. `new_data` reads the sources first."""
        options: dict[str, Any] = {
            "as_of": as_of.isoformat() if as_of else None,
            "new_data": new_data,
        }
        runs = max(_RUNS_A_SLOT * cpu_slots(self.project.settings()), len(site_ids) // _MOST_SITES)
        groups = split_sites(Context(self.project), site_ids, runs)
        configs = [cycle_config(group, **options) for group in groups]
        requests = [self._request("nightly_forecast", config=config) for config in configs]
        self._execute("Forecasting", requests, list(map(len, groups)))

    def report(self, language: str | None = None) -> Path | None:
        """Write the report, by default in the project's language. Return None if that failed."""
        config = {"ops": {"report": {"config": {"language": language}}}}
        index = self.project.warehouse / "reports" / "index.html"
        return index if self.launch("write_report", config=config) else None


def _speed(run: Run) -> tuple[bool, bool]:
    return not is_network(str(run.model)), run.model not in _SLOW_MODELS


def _messages(instance: dg.DagsterInstance, run_id: str, site: str) -> list[str]:
    details = f"The details are in `pv-pipeline ui`, under run {run_id[:8]}."
    messages = []
    for entry in instance.all_logs(run_id, of_type=dg.DagsterEventType.STEP_FAILURE):
        data = entry.get_dagster_event().step_failure_data
        cause = data.error.cause or data.error if data.error else None
        why = cause.message.strip() if cause else "no reason given"
        own = data.user_failure_data and data.user_failure_data.description
        messages.append(with_owner(site, own or f"{entry.step_key} failed: {why} {details}"))
    endings = instance.all_logs(run_id, of_type=dg.DagsterEventType.RUN_FAILURE)
    why = "".join(f" {entry.get_dagster_event().message}" for entry in endings)
    return messages or [f"A run did not finish.{why} {details}"]


@contextmanager
def launcher(project: Project) -> Iterator[Launcher]:
    """Yield a `Launcher`. Lost runs are ended before, and old runs are deleted afterwards."""
    with open_instance(project) as instance:
        end_lost_runs(instance, project)
        jobs = Launcher(project, instance, build_definitions(project.root))
        with closing(jobs._local):
            yield jobs
        prune_runs(instance, project)
