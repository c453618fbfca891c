"""The `input_selection` asset: which inputs the models get, and why."""

import pandas as pd

from pv_pipeline.core.frames import stacked
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.training.tasks import planned_tasks
from pv_pipeline.storage.tables import write_part


def tabulate_inputs(context: Context, site: Site, previous: StepResult) -> StepResult:
    """Write each task's candidate inputs, with the reason why each was chosen or left out."""
    tasks, summary = planned_tasks(context, site), {}
    for key, task in tasks.items():
        inputs = [*task.evaluation.inputs, *(f"forecast {v}" for v in task.evaluation.weather)]
        summary[key] = ", ".join([f"{task.evaluation.lags} lags", *inputs])
    rows = stacked(pd.DataFrame(task.selection).assign(**task.names) for task in tasks.values())
    write_part(context.project, "input_selection", site.id, rows)
    return StepResult(digest([task.selection for task in tasks.values()]), summary)
