"""Dagster's daemon played by hand: real ticks and real runs, in this process."""

from datetime import datetime

import dagster as dg
from dagster._core.asset_graph_view.asset_graph_view import AssetGraphView
from dagster._core.definitions.data_version import CachingStaleStatusResolver, StaleStatus


class Daemon:
    def __init__(self, jobs):
        self.jobs, self.instance, self.project = jobs, jobs.instance, jobs.project
        self.root = jobs.project.root
        self.repository = jobs.definitions.get_repository_def()
        self.resources = {"folder": jobs.definitions.resources["folder"]}
        self.cursors = {}

    def sense(self, name):
        with dg.build_sensor_context(
            instance_ref=self.instance.get_ref(),
            cursor=self.cursors.get(name),
            repository_def=self.repository,
            resources=self.resources,
        ) as context:
            tick = self.repository.get_sensor_def(name).evaluate_tick(context)
        self.cursors[name], self.said = tick.cursor, tick.skip_message
        return list(tick.run_requests)

    def tick(self, name, at):
        with dg.build_schedule_context(
            self.instance,
            datetime.fromisoformat(at),
            repository_def=self.repository,
            resources=self.resources,
        ) as context:
            tick = self.repository.get_schedule_def(name).evaluate_tick(context)
        self.said = tick.skip_message
        return list(tick.run_requests)

    def obey(self, request, job=None):
        name = request.job_name or job
        return self.jobs.launch(name, request.partition_key, request.run_config, request.tags)

    def settle(self):
        """Follow `site_files` until it rests. Returns each run's job, partition and success."""
        done = []
        while requests := self.sense("site_files"):
            done += [(r.job_name, r.partition_key, self.obey(r)) for r in requests]
            assert len(done) < 20, "the sensor does not rest"
        return done

    def pretend(self, job, status=dg.DagsterRunStatus.STARTED, **options):
        """A run that no process is carrying out."""
        return self.instance.create_run_for_job(
            self.repository.get_job(job), status=status, **options
        )

    def stale(self, partition):
        """The assets that the UI would mark as unsynced for this site or grid."""
        graph = self.repository.asset_graph
        view = AssetGraphView.for_test(self.jobs.definitions, self.instance)
        resolver = CachingStaleStatusResolver(self.instance, graph, view)
        return {
            key.path[-1]
            for key in graph.materializable_asset_keys
            if partition in self.instance.get_materialized_partitions(key)
            and resolver.get_status(key, partition) == StaleStatus.STALE
        }

    def shown_as_materialized(self, asset):
        """From the cache of statuses that the UI reads."""
        key = dg.AssetKey(asset)
        partitions = self.repository.asset_graph.get(key).partitions_def
        keys = partitions.get_partition_keys(dynamic_partitions_store=self.instance)
        statuses = self.instance.get_status_by_partition(key, keys, partitions)
        return {name for name, status in statuses.items() if status}

    def latest(self, asset):
        return self.instance.get_latest_materialization_event(
            dg.AssetKey(asset)
        ).asset_materialization


def sites_of(request):
    (op,) = request.run_config["ops"].values()
    return op["config"]["sites"]
