"""Forecasting the test period with the champion and with single models."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.features.history import History
from pv_pipeline.features.inputs import ForecastInputs, inputs_at
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.training_set import actuals_observed
from pv_pipeline.features.withdrawals import judged_histories
from pv_pipeline.forecasting.ensemble import Champion
from pv_pipeline.forecasting.issuing import conformity_until, in_order, issue
from pv_pipeline.forecasting.model_selection import trainer
from pv_pipeline.forecasting.planning import Plan, inputs_between
from pv_pipeline.models.fitting import run_model
from pv_pipeline.models.model import Model, Prediction


class TestedModels(NamedTuple):
    """The trained models of a backtest.

    `members` (the champion's) and `singles` (tested alone) map a model's name to its version.
    `load` takes a version, and that model runs inside `guard(version)`. All the work for a single
    model happens inside `isolate(name)`. If that suppresses an error, the model is not run again.
    """

    members: dict[str, str]
    singles: dict[str, str]
    load: Callable[[str], Model]
    guard: Callable[[str], AbstractContextManager[object]] = nullcontext
    isolate: Callable[[str], AbstractContextManager[object]] = nullcontext


def inputs_to_test(history: History, plan: Plan) -> tuple[ForecastInputs, np.ndarray]:
    """The test period's inputs, and its (N, H) measurements. It grows as readings arrive."""
    start = pd.Timestamp(plan.periods.test_from)
    record = history.records.get(plan.target)
    end = max(start, record.frame.index[-1]) if record else start
    end = min(end, pd.Timestamp(plan.periods.test_until or end))
    timeline = Timeline(history, plan.evaluation, start, max(start, end))
    inputs = inputs_between(timeline, start, end)
    due = inputs.issue_seconds[:, None] + np.arange(1, inputs.leads + 1) * inputs.spec.step
    return inputs, np.where(due <= end.timestamp(), actuals_observed(inputs, timeline), np.nan)


def backtest_forecasts(
    history: History,
    plan: Plan,
    champion: Champion,
    models: TestedModels,
    progress: Callable[[str], None],
) -> Iterator[tuple[ForecastInputs, Prediction, dict[str, Any]]]:
    """Yield each model's forecasts of the test period, as the arguments of `forecast_rows`.

    With the site's `refit_every`, the models are trained again at that interval, and each fit is
    yielded separately. A refit keeps the models' settings and the champion's weights.
    """
    site, singles = history.site, dict(models.singles)
    inputs, observed = inputs_to_test(history, plan)
    # An earlier champion may have trained on part of this period. No model is tested there.
    unseen = np.flatnonzero(inputs.issue_times >= pd.Timestamp(champion.ensemble.trained_until))
    if not len(unseen):
        return
    progress(f"{site.id}: backtesting {plan.key} at {len(unseen):,} issue times")
    times = inputs.issue_times[unseen]

    @cache
    def timeline(of_champion: bool) -> Timeline:
        spec = champion.ensemble.spec if of_champion else plan.evaluation
        return Timeline(history, spec, pd.Timestamp(plan.periods.first_reading), times[-1])

    @cache
    def refit(name: str, version: str, start: pd.Timestamp) -> Model:
        settings = models.load(version).settings.model_dump(mode="json")
        of_champion = version not in models.singles.values()
        return trainer(name, settings, progress)(timeline(of_champion), start)

    fits = (times - times[0]) // site.refit_every if site.refit_every else np.zeros(len(times))
    for number in np.unique(fits):
        rows = unseen[fits == number]
        some = inputs.take(rows)
        start = some.issue_times[0] if number else None
        suffix = f"+{start:%Y%m%d}" if start else ""
        shared = plan.names | {
            "observed": observed[rows],
            "daylight": some.calendar("elevation") > 0,
        }
        if start:
            progress(f"{site.id}: refitting {plan.key} at {start:%Y-%m-%d}")
            refit.cache_clear()
            ensemble = champion.ensemble.model_copy(update={"trained_until": start})
            conformity = conformity_until(champion, timeline(True), start)
            refitted = {name: refit(name, v, start) for name, v in models.members.items()}
            champion = Champion(ensemble, champion.version, refitted.__getitem__, conformity)
        issued = issue(champion, history, some.issue_times)
        labels = shared | {"model": "champion", "model_version": champion.version + suffix}
        yield some, issued.forecast, labels | {"basis": issued.basis}
        spec, at = plan.evaluation, some.issue_times
        judged = [
            (
                part,
                some
                if each is history
                else inputs_at(Timeline(each, spec, *at[part[[0, -1]]]), at[part]),
            )
            for part, each in judged_histories(history, spec, at)
        ]
        for name in list(singles):
            version = singles.pop(name)
            with models.isolate(name):
                model = refit(name, version, start) if start else models.load(version)
                with nullcontext() if start else models.guard(version):
                    forecast = in_order([(part, run_model(model, each)) for part, each in judged])
                singles[name] = version
            if name in singles:
                labels = shared | {"model": name, "model_version": version + suffix}
                yield some, forecast, labels | {"basis": None}
