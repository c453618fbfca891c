"""Bayesian search for a model's settings, judged on validation data alone.

One process works on a study at a time.
"""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import SiteError, Unsuitable, WarehouseError
from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.training_set import actuals_known
from pv_pipeline.models.fitting import fit_model, run_model
from pv_pipeline.models.model import Progress, Tuning
from pv_pipeline.models.registry import model_class, resolve_settings

if TYPE_CHECKING:
    from optuna import Study, Trial
    from optuna.storages import RDBStorage

_COLUMNS = {
    "trial": "int64",
    "state": "str",
    "value": "float64",
    "best_so_far": "float64",
    "seconds": "float64",
    "settings": "str",
}
_TRIALS_BEFORE_PRUNING = 3
_EPOCHS_BEFORE_PRUNING = 3
_ATTEMPTS_TO_OPEN = 4

# Optuna's own default of ten would leave little of a 15-trial budget to the Bayesian part.
_RANDOM_TRIALS = 5

# Trains with some settings, and gives the validation RMSE.
Objective = Callable[[dict[str, Any], Progress], float]


@contextmanager
def quiet() -> Iterator[None]:
    """Hide Optuna's log messages, other than errors, inside the block."""
    from optuna import logging

    before = logging.get_verbosity()
    logging.set_verbosity(logging.ERROR)
    try:
        yield
    finally:
        logging.set_verbosity(before)


def _connect(url: str) -> "RDBStorage":
    from optuna.storages import RDBStorage
    from sqlalchemy import make_url
    from sqlalchemy.exc import DBAPIError

    address = make_url(url)
    if address.drivername == "postgresql":
        # SQLAlchemy's default driver is not the one that Dagster brings.
        address = address.set(drivername="postgresql+psycopg2")
    # Two workers that meet an empty database both create its tables, and one of them loses.
    for attempt in range(_ATTEMPTS_TO_OPEN):
        time.sleep(0.2 * attempt)
        try:
            return RDBStorage(address.render_as_string(hide_password=False))
        except DBAPIError as error:
            cause = str(error.orig).strip().partition("\n")[0]
    raise WarehouseError(
        f"{address}: cannot open the tuning studies ({cause}). Check that the database can be "
        "reached and written. A damaged file can be deleted: searches then start again."
    )


@contextmanager
def resumed_study(url: str, study_name: str) -> Iterator["Study"]:
    """Open or create a study at an SQLAlchemy `url`. Trials left running are marked as failed."""
    import optuna
    from optuna.trial import TrialState

    storage = _connect(url)
    try:
        study = optuna.create_study(
            storage=storage,
            study_name=study_name,
            direction="minimize",
            pruner=optuna.pruners.MedianPruner(_TRIALS_BEFORE_PRUNING, _EPOCHS_BEFORE_PRUNING),
            load_if_exists=True,
        )
        for abandoned in study.get_trials(states=[TrialState.RUNNING]):
            study.tell(abandoned.number, state=TrialState.FAIL)
        yield study
    finally:
        storage.remove_session()
        storage.engine.dispose()


def trial_table(study: "Study | None") -> pd.DataFrame:
    """A row for each trial, with the columns of `tuning_trials`. It is empty without a study."""
    rows, best = [], np.nan
    for trial in study.get_trials(deepcopy=False) if study else []:
        notes = trial.user_attrs
        state = {"COMPLETE": "complete", "PRUNED": "pruned"}.get(
            trial.state.name, "failed" if "fault" in notes else "interrupted"
        )
        # Optuna gives a pruned trial its last training loss, which is not a validation RMSE.
        value = cast(float, trial.value) if state == "complete" else np.nan
        best = np.fmin(best, value)
        settings = json.dumps(notes.get("settings", {}), sort_keys=True)
        rows.append((trial.number, state, value, best, notes.get("seconds", np.nan), settings))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


@dataclass(frozen=True)
class Search:
    """`best` is what to add to the user's settings: empty if nothing beat the untuned ones.

    A trial's `state` is `complete`, `pruned`, `failed` or `interrupted`.
    """

    best: dict[str, Any]
    trials: pd.DataFrame


class _WithFixed:
    """A trial that answers with the user's own value where there is one, and asks nothing."""

    def __init__(self, trial: "Trial", fixed: dict[str, Any]) -> None:
        self._trial, self._fixed = trial, fixed

    def __getattr__(self, attribute: str) -> Any:
        original = getattr(self._trial, attribute)

        def suggest(name: str, *args: Any, **kwargs: Any) -> Any:
            return self._fixed[name] if name in self._fixed else original(name, *args, **kwargs)

        return suggest if attribute.startswith("suggest_") else original


def _propose(name: str, given: dict[str, Any], trial: "Trial") -> dict[str, Any]:
    settings = resolve_settings(name, given)
    fixed = {key: getattr(settings, key) for key in given}
    space = model_class(name).search_space(cast("Trial", _WithFixed(trial, fixed)))
    return {key: value for key, value in space.items() if key not in given}


def _pruning(trial: "Trial", deadline: float, may_stop: bool) -> Progress:
    from optuna import TrialPruned

    # A model that trains in stages may number its epochs from the start again.
    steps = count()

    def progress(epoch: int, loss: float) -> None:
        trial.report(loss, next(steps))
        if may_stop and (time.monotonic() > deadline or trial.should_prune()):
            raise TrialPruned

    return progress


def _run_trial(
    trial: "Trial", settings: dict[str, Any], objective: Objective, seconds_left: float
) -> str:
    """Run it and store how it ended. Returns that in words."""
    from optuna import TrialPruned
    from optuna.trial import TrialState

    trial.set_user_attr("settings", settings)
    started, value = time.monotonic(), None
    try:
        value = objective(settings, _pruning(trial, started + seconds_left, bool(settings)))
        state, ending = TrialState.COMPLETE, f"validation RMSE {value:.5g}"
    except TrialPruned:
        state, ending = TrialState.PRUNED, "stopped early"
    except (Unsuitable, SiteError) as error:
        trial.set_user_attr("fault", str(error))
        state, ending = TrialState.FAIL, f"failed: {error}"
    trial.set_user_attr("seconds", time.monotonic() - started)
    trial.study.tell(trial, value, state)
    return ending


def _next_trial(study: "Study", seed: int) -> "Trial":
    from optuna.samplers import TPESampler

    # Seeded by the trial's number, or a resumed search would repeat its first draws. One setting
    # is modelled at a time, since the untuned trial has none to join the others in.
    number = len(study.get_trials(deepcopy=False))
    study.sampler = TPESampler(
        n_startup_trials=_RANDOM_TRIALS,
        multivariate=False,
        seed=int(np.random.SeedSequence([seed, number]).generate_state(1)[0]),
    )
    return study.ask()


def tune(
    name: str,
    given: dict[str, Any],
    timeline: Timeline,
    validation_from: pd.Timestamp,
    test_from: pd.Timestamp,
    storage: str,
    study_name: str,
    on_trial: Callable[[str], None] = lambda message: None,
) -> Search:
    """Search until the budget in `given["tune"]` is spent. The first trial is the untuned model.

    `storage` is an SQLAlchemy URL. Stored trials are trusted, so `study_name` must change with
    the data, the code and the user's settings, but need not with the budget.
    """
    import optuna

    own = resolve_settings(name, given)
    budget = own.tune or Tuning()
    seconds = budget.time.total_seconds() if budget.time else np.inf
    with quiet():
        if not _propose(name, given, optuna.create_study().ask()):
            return Search({}, trial_table(None))
    inputs = inputs_at(timeline, timeline.issue_times(validation_from, test_from))
    actuals = actuals_known(inputs, timeline, test_from)
    known = ~np.isnan(actuals)
    if not known.any():
        on_trial(f"{name} is not tuned: the validation period has no readings.")
        return Search({}, trial_table(None))

    def objective(settings: dict[str, Any], progress: Progress) -> float:
        model = fit_model(name, given | settings, timeline, validation_from, progress)
        return float(np.sqrt(np.mean((run_model(model, inputs).mean - actuals)[known] ** 2)))

    with quiet(), resumed_study(storage, study_name) as study:
        while True:
            trials = trial_table(study)
            done = trials[trials["state"] != "interrupted"]
            seconds_left = seconds - done["seconds"].sum()
            if len(done) and (len(done) >= budget.trials or seconds_left <= 0):
                break
            trial = _next_trial(study, own.seed)
            settings = _propose(name, given, trial) if len(done) else {}
            ending = _run_trial(trial, settings, objective, seconds_left)
            on_trial(f"{name} trial {len(done) + 1} of {budget.trials}: {ending}")
    complete = trials.dropna(subset="value")
    best = complete.loc[complete["value"].idxmin(), "settings"] if len(complete) else "{}"
    return Search(json.loads(best), trials)
