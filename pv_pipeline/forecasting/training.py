"""Training a task's models and blending them. The steps and `Forecaster` both come through here.

They differ only in where they keep the results: in the warehouse, or in memory.
"""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.features.history import History
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.forecasting.calibration import ConformityScores
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec, model_of
from pv_pipeline.forecasting.model_selection import (
    choose_ensemble,
    fallback_models,
    operating_ensemble,
    trainer,
    validation_forecasts,
)
from pv_pipeline.forecasting.planning import Plan
from pv_pipeline.models.model import Model, Prediction
from pv_pipeline.models.registry import MODELS

# The roles of a fit: trained up to the test period, up to a trial's start, and on all the data.
EVALUATED, TRIAL, OPERATING = "evaluated", "trial", "operating"

Kept = TypeVar("Kept")


class Fit(NamedTuple):
    """A trained model, and the inputs that it needs. Only an evaluated one has `validation`."""

    model: Model
    needs: frozenset[str]
    validation: Prediction | None
    seconds: float


class Training:
    """The training of one task. `cut_offs` has, by role, the end of the data that a fit may use."""

    def __init__(
        self,
        history: History,
        plan: Plan,
        progress: Callable[[str], None],
        trial_from: datetime | None = None,
    ) -> None:
        self.history, self.plan, self.progress = history, plan, progress
        ends = plan.periods.test_from, trial_from, plan.periods.trained_until
        self.cut_offs = {
            role: end for role, end in zip((EVALUATED, TRIAL, OPERATING), ends, strict=True) if end
        }
        self._timelines: dict[bool, Timeline] = {}

    def timeline(self, role: str = EVALUATED) -> Timeline:
        """The timeline of a role. It is made once, so that all members share its series."""
        if (operating := role == OPERATING) not in self._timelines:
            spec = self.plan.operation if operating else self.plan.evaluation
            self._timelines[operating] = self.plan.timeline(self.history, spec)
        return self._timelines[operating]

    def fit(self, member: str, settings: dict[str, Any], role: str) -> Fit:
        """Train one member for one role. Raises `Unsuitable` if it does not suit the task."""
        train, timeline = trainer(member, settings, self.progress), self.timeline(role)
        validation = validation_forecasts(train, self.plan, timeline) if role == EVALUATED else None
        started = time.monotonic()
        model = train(timeline, self.cut_offs[role])
        seconds = time.monotonic() - started
        return Fit(
            model, model.needs(self.plan.validation_inputs(timeline)[-1]), validation, seconds
        )

    def members(
        self, name: str, given: dict[str, Any], train: Callable[[str, dict[str, Any]], Kept]
    ) -> dict[str, Kept]:
        """Call `train` for a model, and then for those of its fallback versions that suit."""
        trained = {name: train(name, given)}
        for member, settings in fallback_models(name, given, self.plan.evaluation).items():
            with suppress(Unsuitable):
                trained[member] = train(member, settings)
        return trained

    def champions(
        self,
        forecasts: Mapping[str, Prediction],
        needs: Mapping[str, frozenset[str]],
        keep: Callable[[str, EnsembleSpec, ConformityScores], Champion],
    ) -> dict[str, Champion]:
        """Each role's champion, from the `validation` and `needs` of the evaluated members.

        All have the same weights. `keep` gives an ensemble the members of its role.
        """
        # The order affects the last digits of the weights.
        names = sorted(forecasts, key=lambda n: (n not in MODELS, list(MODELS).index(model_of(n))))
        ordered = {name: forecasts[name] for name in names}
        ensemble, scores = choose_ensemble(self.plan, self.timeline(), ordered, dict(needs))
        champions = {EVALUATED: keep(EVALUATED, ensemble, scores)}
        if TRIAL in self.cut_offs:
            trial = ensemble.model_copy(update={"trained_until": self.cut_offs[TRIAL]})
            champions[TRIAL] = keep(TRIAL, trial, scores)
        operating = operating_ensemble(self.history, self.plan, champions[EVALUATED])
        return champions | {OPERATING: keep(OPERATING, *operating)}
