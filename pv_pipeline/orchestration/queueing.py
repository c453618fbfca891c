"""The run queue. It tags every run, as one launched from the asset graph has no job's tags."""

from collections.abc import Mapping
from typing import Any, Self

import dagster as dg
from dagster._core.run_coordinator import SubmitRunContext

from pv_pipeline.orchestration.capacity import routing_tags


class RoutingCoordinator(dg.QueuedRunCoordinator):
    gpus: int | None = None

    @classmethod
    def config_type(cls) -> Any:
        inherited: Any = super().config_type()
        return inherited | {"gpus": dg.Field(int, is_required=False)}

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Mapping[str, Any]) -> Self:
        coordinator = super().from_config_value(inst_data, config_value)
        coordinator.gpus = config_value.get("gpus")
        return coordinator

    def submit_run(self, context: SubmitRunContext) -> dg.DagsterRun:
        run = context.dagster_run
        selected = run.asset_selection or ()
        network = run.job_name == "train_networks" or dg.AssetKey("networks") in selected
        tags = routing_tags(run.job_name, network, self.gpus)
        self._instance.add_run_tags(run.run_id, tags | {"dagster/retry_strategy": "ALL_STEPS"})
        return super().submit_run(context)
