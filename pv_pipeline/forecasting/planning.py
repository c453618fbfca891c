"""The plan of a task, which is one target of one product: its periods and its feature specs."""

import json
from datetime import datetime, timedelta
from typing import Any

import pandas as pd
from pydantic import BaseModel

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.targets import traits_of
from pv_pipeline.evaluation.periods import Periods, split_periods
from pv_pipeline.features.history import History
from pv_pipeline.features.inputs import ForecastInputs, inputs_at
from pv_pipeline.features.selection.donors import choose_donor, days_measured
from pv_pipeline.features.selection.select import select_inputs
from pv_pipeline.features.spec import SHORT_HISTORY_DAYS, FeatureSpec
from pv_pipeline.features.spec_fitting import fit_spec
from pv_pipeline.features.time_axis import axis_phase, latest_issue_time
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.models.registry import needs_training, wanted_models
from pv_pipeline.sites.fields import format_duration
from pv_pipeline.sites.site import Site, task_key

MIN_TRAINING_SPAN = timedelta(days=10)
_MIN_SPAN_WITHOUT_TRAINING = timedelta(days=2)
# A share of all timestamps. Above it, only dawn and dusk are left, and their scores look perfect.
_MAX_ABOVE_CAPACITY = 0.25
_SELECTED = ("inputs", "weather", "lags", "weather_neighbours")


class Plan(BaseModel):
    """What a task's models are trained on.

    The spec `evaluation` is fitted on the training period, and `operation` on all the readings.
    `selection` holds the rows of the table `input_selection`.
    """

    product: str
    target: str
    periods: Periods
    evaluation: FeatureSpec
    operation: FeatureSpec
    modelled: bool
    hindsight: bool
    selection: list[dict[str, Any]]

    @property
    def key(self) -> str:
        """The task's name, as `product/target`."""
        return task_key(self.product, self.target)

    @property
    def names(self) -> dict[str, str]:
        """The columns that identify the task in a table."""
        return {"product": self.product, "target": self.target}

    def timeline(self, history: History, spec: FeatureSpec) -> Timeline:
        """The history from the first reading to the training cut-off."""
        span = self.periods.first_reading, self.periods.trained_until
        return Timeline(history, spec, *map(pd.Timestamp, span))

    def validation_inputs(self, timeline: Timeline) -> list[ForecastInputs]:
        """The inputs at the issue times of each validation fold."""
        return [inputs_between(timeline, start, end) for start, end in self.periods.folds()]


def inputs_between(timeline: Timeline, start: datetime, end: datetime) -> ForecastInputs:
    """The inputs at the issue times from `start` up to, but not including, `end`."""
    last = pd.Timestamp(end) - pd.Timedelta(seconds=1)
    return inputs_at(timeline, timeline.issue_times(pd.Timestamp(start), last))


def span_needed(site: Site) -> timedelta:
    """The readings that a first champion needs. They are few if a model needs no training."""
    trained = all(map(needs_training, wanted_models(site)))
    return MIN_TRAINING_SPAN if trained else _MIN_SPAN_WITHOUT_TRAINING


def training_span(
    history: History, name: str, target: str, above_capacity: float, now: datetime | None = None
) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first reading, and the last issue time of the product `name` that has new readings.

    `above_capacity` is the share of the target's rows that cleaning rejected as too large.
    Raises `Unsuitable`, with the reason, if the readings cannot be used for training.
    """
    product = history.site.forecasts[name]
    record = history.target(target, pd.Timedelta(product.step))
    if record is None and target in history.records:
        step = format_duration(history.records[target].step)
        raise Unsuitable(f"its readings come every {step}, so set `step` to that or more")
    if record is None or (span := record.span()) is None:
        raise Unsuitable(f"there are no readings of {target}")
    if (plant := traits_of(target).plant) and above_capacity > _MAX_ABOVE_CAPACITY:
        raise Unsuitable(f"many readings exceed `{plant}.capacity_kw`. Correct that or their unit")
    phase, known = axis_phase(history.site, product, record), span[1] + record.delay
    last = min(known, now or known)
    return span[0], latest_issue_time(history.site, product, phase, pd.Timestamp(last))


def extended(plan: Plan, history: History, end: pd.Timestamp) -> Plan:
    """The plan with a later training cut-off, and the same inputs and other periods."""
    chosen = {
        field: getattr(plan.operation, field) for field in (*_SELECTED, "donor", "short_history")
    }
    spec = fit_spec(history, plan.operation.product, plan.target, end).model_copy(update=chosen)
    periods = plan.periods.model_copy(update={"trained_until": end})
    return plan.model_copy(update={"operation": spec, "periods": periods})


def plan_task(
    history: History, name: str, target: str, span: tuple[pd.Timestamp, pd.Timestamp]
) -> Plan:
    """Split `span` into periods, and choose the inputs on the training period alone."""
    site, product = history.site, history.site.forecasts[name]
    weather_from = min((channel.values["time"].min() for channel in history.weather), default=None)
    last_reading = max(span[0], span[1] - history.delay(target))
    periods = split_periods(site, span[0], last_reading, weather_from)
    periods.trained_until = span[1]
    training_end, end = pd.Timestamp(periods.validation_from), pd.Timestamp(periods.trained_until)
    spec = fit_spec(history, product, target, training_end)
    selection = select_inputs(history, spec, training_end)
    chosen = {field: getattr(selection, field) for field in _SELECTED}
    chosen["donor"] = choose_donor(history, spec, training_end)
    days = days_measured(history, spec, pd.Timestamp(periods.test_from))
    chosen["short_history"] = days if 0 < days < SHORT_HISTORY_DAYS else None
    return Plan(
        product=name,
        target=target,
        periods=periods,
        evaluation=spec.model_copy(update=chosen),
        operation=fit_spec(history, product, target, end).model_copy(update=chosen),
        modelled=history.records[target].modelled,
        hindsight=any(c.hindsight for c in history.weather if c.variable in selection.weather),
        selection=json.loads(selection.table.to_json(orient="records", double_precision=15)),
    )
