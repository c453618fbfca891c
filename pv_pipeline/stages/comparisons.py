"""The `comparisons` asset: statistical tests between the backtests of models."""

from dataclasses import replace

import numpy as np

from pv_pipeline.core.frames import stacked
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, StepResult
from pv_pipeline.stages.graph import BACKTESTS, result_of
from pv_pipeline.stages.operation.failures import Failures
from pv_pipeline.stages.scores import stored_backtests, tested_tasks
from pv_pipeline.storage.tables import write_part


def compare_models(context: Context, site: Site, previous: StepResult) -> StepResult:
    """Write the tests between each task's models, and their errors by month, weekday and hour."""
    from pv_pipeline.evaluation.comparison import compare, error_breakdown

    result, tests, errors = StepResult[dict](result_of(context, site, BACKTESTS).version), [], []
    failures = Failures()
    for task in tested_tasks(context, site):
        with failures.of(task.key):
            forecasts, actuals = stored_backtests(context, site, task)
            errors.append(error_breakdown(forecasts, actuals).assign(**task.names))
            # If the champion is a single model, comparing the two would always give a tie.
            champion = forecasts["champion"].mean
            if sum(np.allclose(forecast.mean, champion) for forecast in forecasts.values()) > 1:
                del forecasts["champion"]
            # The tests count only daylight. For a target like load, all hours must count.
            counted = replace(
                actuals, daylight=actuals.daylight | (not task.evaluation.traits.daylight_only)
            )
            tests.append(compare(forecasts, counted).assign(**task.names))
            for best in tests[-1][tests[-1]["test"] == "ranking"].head(1).itertuples():
                result.summary[f"{task.key} best"] = (
                    f"{best.model}; its lead over {best.other}: {best.verdict}"
                )
    result.problems = result.failures = failures.messages(bool(tests))
    write_part(context.project, "comparisons", site.id, stacked(tests))
    write_part(context.project, "error_breakdown", site.id, stacked(errors))
    return result
