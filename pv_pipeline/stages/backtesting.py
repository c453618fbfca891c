"""Forecasting the test period with each model's evaluated version, and with the champion's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pv_pipeline.features.examples import outcomes_observed
from pv_pipeline.features.history import History
from pv_pipeline.features.past import Cases
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.forecasting.champion import Champion
from pv_pipeline.forecasting.issuing import issue, misses_until
from pv_pipeline.models.base import Model
from pv_pipeline.models.running import fit_model, run_model
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.catalogue import BACKTESTS, CHAMPION, outcome_of
from pv_pipeline.stages.checks import table_checks
from pv_pipeline.stages.forecast_rows import forecast_rows
from pv_pipeline.stages.stage import Context, Outcome, fingerprint
from pv_pipeline.stages.tasks import Task, cases_between, history_for, planned_tasks
from pv_pipeline.storage.model_store import load_champion, load_model
from pv_pipeline.storage.tables import keep_parts, stacked, write_part

Models = dict[str, Model]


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


def _stretches(
    context: Context, history: History, task: Task, cases: Cases, models: Models, champion: Champion
) -> Iterator[tuple[np.ndarray, Models, Champion, str]]:
    """The cases that each fit forecasts, and the suffix of its version. Without `refit_every`
    there is one fit. A refit keeps the settings and the champion's weights, and is not stored."""
    site, times = history.site, cases.issue_times
    stretch = np.asarray(
        (times - times[0]) // site.refit_every if site.refit_every else [0] * len(times)
    )
    yield np.flatnonzero(stretch == 0), models, replace(champion, member=models.__getitem__), ""
    timeline = Timeline(
        history, task.evaluation, pd.Timestamp(task.periods.first_reading), times[-1]
    )
    for number in np.unique(stretch)[1:]:
        rows = np.flatnonzero(stretch == number)
        start = times[rows[0]]
        context.say(f"{site.id}: refitting {task.key} at {start:%Y-%m-%d}")
        models = {
            name: fit_model(name, model.settings.model_dump(mode="json"), timeline, start)
            for name, model in models.items()
        }
        recipe = champion.recipe.model_copy(update={"trained_until": start})
        misses = misses_until(champion, timeline, start)
        champion = Champion(recipe, champion.version, models.__getitem__, misses)
        yield rows, models, champion, f"+{start:%Y%m%d}"


def _backtest_task(
    context: Context, history: History, task: Task, versions: dict[str, str]
) -> dict[str, list[pd.DataFrame]]:
    """Model → its rows, for each fit."""
    project, site = context.project, history.site
    cases, observed = cases_to_test(history, task)
    if not len(cases):
        return {}
    context.say(f"{site.id}: backtesting {task.key} at {len(cases):,} issue times")
    evaluated = {n: load_model(project, site.id, v) for n, v in versions.items() if n != "champion"}
    first = load_champion(project, site.id, versions["champion"])
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in versions}
    for rows, models, champion, suffix in _stretches(
        context, history, task, cases, evaluated, first
    ):
        some = cases.take(rows)
        shared = task.names | {"observed": observed[rows], "daylight": some.clock("elevation") > 0}
        for name, version in versions.items():
            if name == "champion":
                issued = issue(champion, history, some.issue_times)
                forecast, basis = issued.forecast, issued.basis
            else:
                forecast, basis = run_model(models[name], some), None
            labels = shared | {"model": name, "model_version": version + suffix}
            tables[name].append(forecast_rows(some, forecast, **labels, basis=basis))
    return tables


def backtest(context: Context, site: Site, previous: Outcome) -> Outcome:
    project, tasks = context.project, planned_tasks(context, site)
    chosen = {k: v for k, v in outcome_of(context, site, CHAMPION).data.items() if k in tasks}
    history = history_for(context, site, [task.evaluation for task in tasks.values()])
    outcome, parts = Outcome(str(fingerprint(BACKTESTS, context, site))), []
    for key, choice in chosen.items():
        versions = choice["models"] | {"champion": choice["champions"]["evaluated"]}
        tables = _backtest_task(context, history, tasks[key], versions)
        if not tables:
            outcome.notes.append(f"{key} has no readings in its test period. Check `split`.")
            continue
        for name, rows in tables.items():
            parts.append(backtest_part(key, name))
            write_part(project, "backtests", site.id, stacked(rows), parts[-1])
        outcome.data[key] = list(tables)
        outcome.summary[f"{key} rows a model"] = sum(map(len, tables["champion"]))
    keep_parts(project, "backtests", site.id, parts)
    outcome.checks = table_checks(project, "backtests", site.id, parts)
    return outcome
