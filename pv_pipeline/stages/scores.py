"""The `scores` and `comparisons` assets: the metrics of backtests, and tests between them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds, stacked
from pv_pipeline.core.messages import coded
from pv_pipeline.core.quantiles import ALL_NAMES
from pv_pipeline.core.targets import traits_of
from pv_pipeline.evaluation.metrics import Actuals, flagged_intervals, score_table
from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.withdrawals import judged_histories
from pv_pipeline.forecasting.forecast_rows import prediction_of
from pv_pipeline.forecasting.issuing import in_order
from pv_pipeline.models.fitting import run_model
from pv_pipeline.models.model import Prediction
from pv_pipeline.models.registry import build_model
from pv_pipeline.physics.capacity import capacity_share
from pv_pipeline.sites.fields import format_figure
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.backtests import backtest_part
from pv_pipeline.stages.cache import Check, Context, StepResult
from pv_pipeline.stages.graph import BACKTESTS, SiteData, result_of
from pv_pipeline.stages.operation.failures import Failures
from pv_pipeline.stages.training.tasks import Task, history_for, planned_tasks
from pv_pipeline.storage.histories import load_records
from pv_pipeline.storage.tables import read_table, write_part

_COLUMNS = ["issue_time", "valid_time", "mean", *ALL_NAMES, "observed", "daylight"]


def baseline_model(spec: FeatureSpec) -> str:
    """The name of the model that skill is measured against."""
    return "seasonal_naive" if spec.product.issue_at else spec.traits.baseline_model


def tested_tasks(context: Context, site: Site) -> list[Task]:
    """The site's tasks that have backtests."""
    tested = SiteData(context, site).backtests.models
    return [task for key, task in planned_tasks(context, site).items() if key in tested]


def stored_backtests(
    context: Context, site: Site, task: Task
) -> tuple[dict[str, Prediction], Actuals]:
    """Each model's backtest of a task, and the measurements that they are scored against."""
    product, forecasts = task.evaluation.product, {}
    for name in SiteData(context, site).backtests.models[task.key]:
        rows = read_table(
            context.project, "backtests", site.id, [backtest_part(task.key, name)], _COLUMNS
        )
        forecasts[name] = prediction_of(rows, product.leads)
    ends = epoch_seconds(rows["valid_time"]).reshape(-1, product.leads)
    share = capacity_share(site, task.target, ends, task.evaluation.step, in_service=False)
    capacity = traits_of(task.target).capacity_kw(site)
    return forecasts, Actuals(
        pd.DatetimeIndex(rows["issue_time"].iloc[:: product.leads]),
        pd.Timedelta(product.step),
        rows["observed"].to_numpy().reshape(-1, product.leads),
        rows["daylight"].to_numpy().reshape(-1, product.leads),
        site.zone,
        None if capacity is None else capacity * share,
        task.evaluation.floor < 0,
    )


def _score_task(context: Context, site: Site, task: Task) -> pd.DataFrame:
    forecasts, actuals = stored_backtests(context, site, task)
    name, times = baseline_model(task.evaluation), actuals.issue_times
    if (baseline := forecasts.get(name)) is None:
        # A baseline needs no training, so skill is known even if the site does not list it.
        parts, spec = [], task.evaluation
        for rows, history in judged_histories(history_for(context, site, []), spec, times):
            timeline = Timeline(history, spec, *times[rows[[0, -1]]])
            parts.append((rows, run_model(build_model(name), inputs_at(timeline, times[rows]))))
        baseline = in_order(parts)
    if record := load_records(context.project, site.id, times[0], [task.target]).get(task.target):
        ends = epoch_seconds(times)[:, None] + 60 * actuals.lead_minutes
        actuals = replace(actuals, flagged=flagged_intervals(record, ends, task.evaluation.step))
    table = score_table(forecasts, actuals, (name, baseline.mean))
    return table.assign(**task.names, modelled=task.modelled, hindsight=task.hindsight)


def _flagged_note(key: str, table: pd.DataFrame) -> str | None:
    """A note on the champion's RMSE, if flagged readings change it by more than a twentieth."""
    rows = table.query("model == 'champion' and metric == 'rmse' and lead_minutes.isna()")
    rmse, count = (rows.set_index("scope")[name] for name in ("value", "count"))
    if "unflagged" not in rmse or abs(rmse["unflagged"] - rmse["all"]) <= 0.05 * rmse["all"]:
        return None
    return (
        f"{key}: {1 - count['unflagged'] / count['all']:.1%} of the scored readings are flagged, "
        f"for example as an outage. The champion's RMSE is {format_figure(rmse['all'])} with them, "
        f"and {format_figure(rmse['unflagged'])} without."
    )


def score(context: Context, site: Site, previous: StepResult) -> StepResult:
    """Write the metrics of each task's backtests. A task that fails becomes a problem."""
    result, losses = StepResult[dict](context.result(BACKTESTS, site).version), []
    tables, failures = [], Failures()
    for task in tested_tasks(context, site):
        with failures.of(task.key):
            tables.append(table := _score_task(context, site, task))
        if task.key in failures:
            continue
        overall = table[table["lead_minutes"].isna() & (table["scope"] == "all")]
        overall = overall.dropna(subset="value")
        for model, metric, value in overall[["model", "metric", "value"]].itertuples(index=False):
            if metric == "rmse" or (model == "champion" and metric in ("mae", "skill", "pinball")):
                result.summary[f"{task.key} {model} {metric}"] = value
            if (model, metric) == ("champion", "skill") and value < 0:
                name = baseline_model(task.evaluation)
                losses.append(f"{task.key}: the champion loses to {name} in the test period.")
        if note := _flagged_note(task.key, table):
            result.notes.append(coded("flagged", note))
        if task.modelled:
            note = f"{task.key} is scored against modelled data, not measurements."
            result.notes.append(coded("modelled", note))
        if task.hindsight:
            note = f"{task.key} is scored with measured weather in place of forecasts."
            result.notes.append(coded("hindsight", note))
    result.problems = result.failures = failures.messages(bool(tables))
    write_part(context.project, "scores", site.id, stacked(tables))
    result.checks = [
        Check("skill", not losses, " ".join(losses) or "No champion loses to its baseline.")
    ]
    return result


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
