"""Forecasting the test period with each model's evaluated version, and with the champion's."""

import numpy as np
import pandas as pd

from pv_pipeline.features.examples import outcomes_observed
from pv_pipeline.features.history import History
from pv_pipeline.features.past import Cases
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.forecasting.issuing import issue
from pv_pipeline.models.running import run_model
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.catalogue import BACKTESTS, CHAMPION, outcome_of
from pv_pipeline.stages.checks import table_checks
from pv_pipeline.stages.forecast_rows import forecast_rows
from pv_pipeline.stages.stage import Context, Outcome, fingerprint
from pv_pipeline.stages.tasks import Task, cases_between, history_for, planned_tasks
from pv_pipeline.storage.model_store import load_champion, load_model
from pv_pipeline.storage.tables import keep_parts, write_part


def backtest_part(key: str, model: str) -> str:
    return f"{key}/{model}"


def cases_to_test(history: History, task: Task) -> tuple[Cases, np.ndarray]:
    """The test period's cases and measurements. It grows as readings arrive."""
    start = pd.Timestamp(task.periods.test_from)
    record = history.records.get(task.target)
    end = max(start, record.frame.index[-1]) if record else start
    end = min(end, pd.Timestamp(task.periods.test_until or end))
    timeline = Timeline(history, task.evaluation, start, max(start, end))
    cases = cases_between(timeline, start, end)
    due = cases.issue_seconds[:, None] + np.arange(1, cases.leads + 1) * cases.framing.step
    return cases, np.where(due <= end.timestamp(), outcomes_observed(cases, timeline), np.nan)


def backtest(context: Context, site: Site, previous: Outcome) -> Outcome:
    project, tasks = context.project, planned_tasks(context, site)
    chosen = {k: v for k, v in outcome_of(context, site, CHAMPION).data.items() if k in tasks}
    history = history_for(context, site, [task.evaluation for task in tasks.values()])
    outcome, parts = Outcome(str(fingerprint(BACKTESTS, context, site))), []
    for key, versions in chosen.items():
        task = tasks[key]
        cases, observed = cases_to_test(history, task)
        if not len(cases):
            outcome.notes.append(f"{key} has no readings in its test period. Check `split`.")
            continue
        context.say(f"{site.id}: backtesting {key} at {len(cases):,} issue times")
        shared = task.names | {"observed": observed, "daylight": cases.clock("elevation") > 0}
        models = versions["models"] | {"champion": versions["champions"]["evaluated"]}
        for name, version in models.items():
            if name == "champion":
                issued = issue(load_champion(project, site.id, version), history, cases.issue_times)
                forecast, basis = issued.forecast, issued.basis
            else:
                forecast, basis = run_model(load_model(project, site.id, version), cases), None
            rows = forecast_rows(
                cases, forecast, **shared, model=name, model_version=version, basis=basis
            )
            parts.append(backtest_part(key, name))
            write_part(project, "backtests", site.id, rows, parts[-1])
        outcome.data[key] = list(models)
        outcome.summary[f"{key} issue times"] = len(cases)
    keep_parts(project, "backtests", site.id, parts)
    outcome.checks = table_checks(project, "backtests", site.id, parts)
    return outcome
