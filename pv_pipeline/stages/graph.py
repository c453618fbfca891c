"""Every step of the pipeline, with the inputs that it reads and the record that it leaves.

The cache keys, Dagster's dependencies, the work for neighbours and the order of the steps all come
from these declarations. Sensors import this module, so it loads no slow library.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from pv_pipeline.models.pretrained.weights import weights_in_use
from pv_pipeline.models.registry import MODELS
from pv_pipeline.models.registry import wanted_models as wanted_models
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.source_kinds import file_states
from pv_pipeline.stages.cache import (
    Context,
    Input,
    Record,
    Step,
    StepResult,
    digest,
    fingerprint,
    in_order,
)
from pv_pipeline.stages.grids.grid_steps import GRID_EVALUATION as GRID_EVALUATION
from pv_pipeline.stages.grids.grid_steps import GRID_STEPS as GRID_STEPS
from pv_pipeline.stages.grids.grid_steps import NET_LOAD
from pv_pipeline.stages.ingestion.source_steps import DATED, Readings, Weather
from pv_pipeline.stages.ingestion.source_steps import READINGS as READINGS
from pv_pipeline.stages.ingestion.source_steps import SITE_FILE as SITE_FILE
from pv_pipeline.stages.ingestion.source_steps import WEATHER as WEATHER
from pv_pipeline.stages.ingestion.source_steps import config as config
from pv_pipeline.stages.records import (
    Choice,
    Cleaned,
    Planned,
    Published,
    Scored,
    Tested,
    Trained,
)
from pv_pipeline.storage.paths import latest_file, state_file, table_folder

# A young site is retrained whenever its history has grown by this share.
_GROWTH = 0.25
_DRIFT_PAUSE = timedelta(days=7)


@dataclass(frozen=True)
class SiteData:
    """The records that a site's steps have left. A run reads each from the disk at most once."""

    context: Context
    site: Site

    @property
    def readings(self) -> Readings:
        """What the sources have given."""
        return self.context.result(READINGS, self.site).record

    @property
    def weather(self) -> Weather:
        """Which weather forecasts are stored."""
        return self.context.result(WEATHER, self.site).record

    @property
    def observations(self) -> Cleaned:
        """What has been cleaned."""
        return self.context.result(OBSERVATIONS, self.site).record

    @property
    def training(self) -> Planned:
        """The data that the models are trained on."""
        return self.context.result(PLAN, self.site).record

    @property
    def champion(self) -> dict[str, Choice]:
        """The champions that were last chosen, by task."""
        return self.context.result(CHAMPION, self.site).record

    @property
    def backtests(self) -> Tested:
        """Which models have backtests."""
        return self.context.result(BACKTESTS, self.site).record

    @property
    def forecasts(self) -> Published:
        """What the last forecast issued."""
        return self.context.result(FORECASTS, self.site).record

    @property
    def live_scores(self) -> Scored:
        """How far the issued forecasts have been scored."""
        return self.context.result(LIVE_SCORES, self.site).record


def result_of(context: Context, site: Site, step: Step[Record]) -> StepResult[Record]:
    """Return what a step recorded when it last ran for the site."""
    return context.result(step, site)


def cleaning_settings(site: Site) -> object:
    """Return the settings that can change the site's observations."""
    return config(site, without=("name", "grid", "models", "split", "refit_every", "forecasts"))


def plan_settings(site: Site) -> str:
    """Return a digest of the settings that can change the site's training data."""
    return digest(config(site, without=("name", "models", "refit_every", *DATED)))


def learned_delays(context: Context, site: Site) -> dict[str, int]:
    """Return the delay in seconds that live forecasts have found, for each task that has one."""
    delays = SiteData(context, site).forecasts.delays
    return {key: s for key, s in delays.items() if site.delay_of(key.rpartition("/")[2]) is None}


def retraining_due(context: Context, site: Site) -> dict[str, str]:
    """Return the reason to move the training cut-off, for each task that has one."""
    data, delays, due = SiteData(context, site), learned_delays(context, site), {}
    latest, drifted = data.observations.latest, data.live_scores.drifted
    for key, span in data.training.spans.items():
        if span.target not in latest:
            continue
        if span.first is None or span.last is None:
            due[key] = "the first readings have come"
            continue
        first, last = datetime.fromisoformat(span.first), datetime.fromisoformat(span.last)
        new = min(datetime.fromisoformat(latest[span.target]), context.started) - last
        if new >= context.project.usable_settings().retrain_after:
            due[key] = f"{new.days} days of readings are new"
        elif new >= max(_GROWTH * (last - first), timedelta(days=1)):
            due[key] = "the history has grown by a quarter"
        elif key in drifted and new >= _DRIFT_PAUSE:
            due[key] = "the forecasts have drifted"
        elif delays.get(key, 0) != span.delay:
            due[key] = "the readings' delay has changed"
    return due


def reuses_tuning(site: Site) -> bool:
    """Return whether any of the site's models takes its tuned settings from a donor site."""
    return any((given.get("tune") or {}).get("reuse") for given in (site.models or {}).values())


def forecast_settings(context: Context, site: Site) -> str:
    """Return a digest that changes when the latest forecast should be made again."""
    champion = result_of(context, site, CHAMPION).version
    return digest([plan_settings(site), [champion, *dated_settings(site)]])


def forecast_inputs(context: Context, site: Site) -> str:
    """Return a digest of all that a live forecast cycle reads and leaves, apart from the time."""
    project, steps = context.project, list[Step[Any]]([WEATHER, OBSERVATIONS])
    versions = [
        result_of(context, s, step).version
        for s in (site, *context.neighbours(site))
        for step in steps
    ]
    paths = [project.root / "settings.yaml", state_file(project, site.id, "serving")]
    paths += [latest_file(project, "sites", site.id, suffix) for suffix in ("csv", "json")]
    paths += [
        *table_folder(project, "forecasts", site.id).glob("*"),
        *project.grid_files().values(),
    ]
    members = [each.id for each in context.sites.values() if site.grid and each.grid == site.grid]
    settings = [forecast_settings(context, site), config(site), members, NET_LOAD.version]
    settings.append(BACKTESTS.version)
    return digest([settings, versions, file_states(sorted(paths))])


def dated_settings(site: Site) -> list[object]:
    """Return the changes and outages of the site's plants. It is empty if there are none."""
    plants = config(site, "pv", "wind", without=())
    return [] if plants == config(site, "pv", "wind") else [plants]


def training(model: str) -> Step[Trained]:
    """Return the step that trains one model."""
    return _training(model, MODELS[model].version if model in MODELS else 1)


@cache
def _training(model: str, version: int) -> Step[Trained]:
    return replace(TRAINING, name=f"train_{model}", version=version, arguments=(model,))


def trained_models(context: Context, site: Site) -> dict[str, StepResult[Trained]]:
    """Return the up-to-date models: those of the site file, and those trained by name."""
    results = {name: result_of(context, site, training(name)) for name in MODELS}
    return {
        name: result
        for name, result in results.items()
        if (name in wanted_models(site) or result.record.extra)
        and result.fingerprint is not None
        and result.fingerprint == fingerprint(training(name), context, site)
    }


def _model_versions(context: Context, site: Site) -> object:
    """A model that suits no task has no version, so adding it changes no champion."""
    trained = trained_models(context, site)
    return {name: result.version for name, result in trained.items() if result.version}


def _donor_tuning(context: Context, site: Site, model: str) -> object:
    donor = ((site.models or {}).get(model, {}).get("tune") or {}).get("reuse")
    result = donor and context.result(training(model), donor)
    return result.record.tuned if result and (result.version or result.fingerprint) else None


_TABLE_CHECKS = {
    "schema": "Columns and types match the table's schema.",
    "duplicates": "No key appears twice.",
}
OBSERVATIONS = Step(
    "observations",
    "observations:clean_readings",
    (Input(READINGS), Input(READINGS, "neighbours")),
    ("observations",),
    version=3,
    record=Cleaned,
    checks=_TABLE_CHECKS
    | {
        "range": "Every reading is physically possible.",
        "completeness": "At least 90 % of the timestamps have a value.",
        "clock": "The timestamps of the readings agree with the position of the sun.",
        "units": "The size of the readings fits their unit and the capacity.",
        "site_keys": "The readings call for no key that the site file lacks, such as `changes`.",
    },
    settings=lambda _, site: [cleaning_settings(site)],
)

_LATEST_DATA = (
    Input(WEATHER),
    Input(OBSERVATIONS),
    Input(OBSERVATIONS, "neighbours"),
    Input(WEATHER, "neighbours"),
)
# The tables from which features are made; `readings` holds the years from PVGIS. They are not
# tracked, because `training_data` decides when new readings are a reason to train again.
_HISTORY = tuple(each._replace(tracked=False) for each in (Input(READINGS), *_LATEST_DATA))

PLAN = Step(
    "training_data",
    "training_data:plan_training",
    (
        *_HISTORY,
        *_LATEST_DATA,
        Input("live_scores", "previous", lambda *at: SiteData(*at).live_scores.drifted or None),
        Input("forecasts", "previous", lambda *at: SiteData(*at).forecasts.delays or None),
        # A challenger's trial starts after the cut-off of the champion that serves.
        Input("champion", "previous", tracked=False),
    ),
    ("training_data", "training_sites"),
    record=Planned,
    settings=lambda context, site: [
        plan_settings(site),
        context.project.usable_settings().retrain_after,
    ],
    always_runs=lambda context, _: context.retrain,
)
INPUT_SELECTION: Step[Any] = Step(
    "input_selection", "input_selection:tabulate_inputs", (Input(PLAN),), ("input_selection",)
)
# This stands for the steps of all models. `training` returns the step of one model.
TRAINING = Step(
    "models",
    "models:train",
    (Input(PLAN), *_HISTORY, Input("models", "donor", _donor_tuning)),
    record=Trained,
    settings=lambda context, site, model: [
        (site.models or {}).get(model, {}),
        *weights_in_use(model, site, context.project.root),
    ],
)
_MODELS = Input(TRAINING, key=_model_versions)
CHAMPION = Step(
    "champion",
    "champion:choose_champions",
    (Input(PLAN), _MODELS, *_HISTORY),
    ("champion_weights",),
    record=dict[str, Choice],
)
BACKTESTS = Step(
    "backtests",
    "backtests:backtest",
    (Input(PLAN), _MODELS, Input(CHAMPION), *_HISTORY, *_LATEST_DATA),
    ("backtests",),
    record=Tested,
    checks=_TABLE_CHECKS,
    settings=lambda _, site: [site.refit_every],
)
_TESTED = (Input(PLAN), Input(BACKTESTS))
SCORES: Step[Any] = Step(
    "scores",
    "scores:score",
    (*_TESTED, *_HISTORY),
    ("scores",),
    checks={"skill": "The champion is more accurate than its baseline in the test period."},
)
COMPARISONS: Step[Any] = Step(
    "comparisons", "scores:compare_models", _TESTED, ("comparisons", "error_breakdown")
)
FORECASTS = Step(
    "forecasts",
    "forecasts:publish",
    (Input(CHAMPION), *_HISTORY, *_LATEST_DATA),
    record=Published,
    lasting=True,
    checks={
        "basis": "No fallback was needed.",
        "freshness": "The readings were current at the issue time.",
    },
    always_runs=lambda *_: True,
)
LIVE_SCORES = Step(
    "live_scores",
    "live_scores:score_issued",
    (Input(FORECASTS), Input(OBSERVATIONS), Input(CHAMPION)),
    record=Scored,
    checks={"drift": "Recent errors are about as large as those of the validation period."},
    always_runs=lambda *_: True,
)


def _steps(*last: Step[Any], after: Step[Any]) -> tuple[Step[Any], ...]:
    """Return the steps that lead to `last`, without `after` and the steps that lead to it."""
    return tuple(step for step in in_order(*last) if step not in in_order(after))


NEW_DATA = in_order(WEATHER, OBSERVATIONS)
PREPARATION = in_order(INPUT_SELECTION)
EVALUATION = _steps(SCORES, COMPARISONS, after=TRAINING)
PUBLICATION = _steps(LIVE_SCORES, after=CHAMPION)
STEPS = in_order(*PREPARATION, *EVALUATION, *PUBLICATION, *GRID_STEPS, *GRID_EVALUATION)
