"""The `backtests` asset: forecasts of the test period, by each model and by the champion."""

from functools import partial

import pandas as pd

from pv_pipeline.core.frames import stacked
from pv_pipeline.core.messages import coded
from pv_pipeline.features.history import History
from pv_pipeline.forecasting.backtesting import TestedModels, backtest_forecasts
from pv_pipeline.forecasting.ensemble import Champion
from pv_pipeline.forecasting.forecast_rows import forecast_rows
from pv_pipeline.models.registry import PRETRAINED_MODELS
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, StepResult, digest, fingerprint
from pv_pipeline.stages.graph import BACKTESTS, CHAMPION
from pv_pipeline.stages.operation.failures import Failures, table_checks
from pv_pipeline.stages.records import Tested
from pv_pipeline.stages.training.serving_record import evaluated_version, fitting_champions
from pv_pipeline.stages.training.tasks import Task, history_for, planned_tasks
from pv_pipeline.storage.model_files import has_version, using
from pv_pipeline.storage.model_store import load_champion, load_model, read_card
from pv_pipeline.storage.tables import keep_parts, write_part


def backtest_part(key: str, model: str) -> str:
    """The name of the part of `backtests` that holds one model's rows for one task."""
    return f"{key}/{model}"


def _champion_to_test(context: Context, site: Site, task: Task) -> Champion:
    """The evaluated version of the serving champion.

    After an upgrade that may not be stored. The serving champion itself is then used.
    """
    project = context.project
    version = fitting_champions(project, site, task.key)[0]["version"]
    evaluated = evaluated_version(project, site.id, version)
    stored = evaluated and has_version(project, site.id, evaluated)
    return load_champion(project, site.id, evaluated if evaluated and stored else version)


def _backtest_task(
    context: Context,
    history: History,
    task: Task,
    champion: Champion,
    versions: dict[str, str],
    failures: Failures,
) -> dict[str, list[pd.DataFrame]]:
    """Return model → its rows for each fit. A model that fails is added to `failures` instead."""
    project, site = context.project, history.site
    models = TestedModels(
        read_card(project, site.id, champion.version)["members"],
        versions,
        partial(load_model, project, site.id),
        partial(using, project, site.id),
        lambda name: failures.of(f"{task.key}, {name}"),
    )
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in (*versions, "champion")}
    forecasts = backtest_forecasts(history, task, champion, models, context.progress)
    for inputs, forecast, labels in forecasts:
        tables[labels["model"]].append(forecast_rows(inputs, forecast, **labels))
    return {n: rows for n, rows in tables.items() if rows and f"{task.key}, {n}" not in failures}


def backtest(context: Context, site: Site, previous: StepResult) -> StepResult:
    """Test each model's latest training, and the champion that serves, on the same issue times."""
    project, tasks = context.project, planned_tasks(context, site)
    choices = context.result(CHAMPION, site.id)
    result, parts, failures = StepResult(record=Tested(choices.version)), [], Failures()
    champions = {}
    for key in (key for key in choices.record if key in tasks):
        with failures.of(key):
            champions[key] = _champion_to_test(context, site, tasks[key])
    specs = [f for key, c in champions.items() for f in (tasks[key].evaluation, c.ensemble.spec)]
    history = history_for(context, site, specs)
    for key, champion in champions.items():
        with failures.of(key):
            versions = choices.record[key]["models"]
            tables = _backtest_task(context, history, tasks[key], champion, versions, failures)
            if not tables:
                result.notes.append(f"{key} has no readings in its test period. Check `split`.")
                continue
            for name, rows in tables.items():
                write_part(project, "backtests", site.id, stacked(rows), backtest_part(key, name))
            if champion.ensemble.pretrained or set(PRETRAINED_MODELS) & set(tables):
                note = (
                    f"{key} is scored with a pretrained model, which may have seen public series."
                )
                result.notes.append(coded("pretrained", note))
            parts += [backtest_part(key, name) for name in tables]
            result.record.models[key] = list(tables)
            result.summary[f"{key} rows a model"] = sum(map(len, tables["champion"]))
    result.problems = result.failures = failures.messages(bool(parts))
    keep_parts(project, "backtests", site.id, parts)
    result.version = digest([fingerprint(BACKTESTS, context, site), result.record])
    result.checks = table_checks(project, "backtests", site.id, parts)
    return result
