"""Which champion serves: promotion, rollback, and pruning the versions that nothing needs."""

from datetime import datetime
from typing import Any

import pandas as pd

from pv_pipeline.errors import WarehouseError
from pv_pipeline.evaluation.metrics import rmse
from pv_pipeline.features.examples import outcomes_known
from pv_pipeline.forecasting.champion import Champion
from pv_pipeline.forecasting.issuing import HISTORY_NEEDED, issue
from pv_pipeline.models.registry import MODELS
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.catalogue import CHAMPION, config, outcome_of, training
from pv_pipeline.stages.stage import Context, digest
from pv_pipeline.stages.tasks import Task, cases_between, history_for
from pv_pipeline.storage.model_store import delete_versions, has_version, load_champion, read_card
from pv_pipeline.storage.paths import models_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock, read_state, write_state
from pv_pipeline.storage.tables import merge_rows

KEPT_CHAMPIONS = 3
Entry = dict[str, Any]


def served_champions(project: Project, site_id: str, key: str) -> list[Entry]:
    """The champion that serves, then those before it."""
    entries = read_state(project, site_id, "serving").get(key, [])
    return [entry for entry in entries if has_version(project, site_id, entry["version"])]


def current_champion(project: Project, site_id: str, key: str) -> Entry | None:
    return next(iter(served_champions(project, site_id, key)), None)


def fits_site(site: Site, product: str) -> str:
    """What must be unchanged for a champion to serve at all. Defaults are left out, so that a
    key added by a later release retires no champion."""
    spec = site.forecasts[product].model_dump(
        mode="json", exclude_defaults=True, exclude={"targets"}
    )
    return digest([site.latitude, site.longitude, spec])


def _comparable(site: Site) -> str:
    """What must be unchanged for a champion to have learned the same thing as its challenger."""
    return digest(config(site, "timezone", "pv", "sources", "exclude"))


def _record(
    context: Context, site: Site, key: str, version: str, decision: str, *errors: float | None
) -> None:
    product, _, target = key.rpartition("/")
    row = {"product": product, "target": target, "model_version": version, "decision": decision}
    row_errors = dict(
        zip(("challenger_rmse", "incumbent_rmse"), errors or (None, None), strict=True)
    )
    frame = pd.DataFrame([{**row, **row_errors, "decided_at": context.started}])
    merge_rows(context.project, "promotions", site.id, frame)


def _trial_errors(context: Context, site: Site, task: Task, *champions: Champion) -> list[float]:
    """Each one's RMSE after `trial_from`. Empty if there is nothing there to judge by."""
    start, end = pd.Timestamp(task.trial_from), pd.Timestamp(task.periods.trained_until)
    framings = [champion.recipe.framing for champion in champions]
    history = history_for(context, site, framings, start - HISTORY_NEEDED)
    timeline = task.timeline(history, task.evaluation)
    cases = cases_between(timeline, start, end)
    outcomes = outcomes_known(cases, timeline, end)
    errors = (issue(c, history, cases.issue_times).forecast.mean - outcomes for c in champions)
    return [found for found in map(rmse, errors) if found is not None]


def consider(context: Context, site: Site, task: Task, champions: dict[str, Champion]) -> list[str]:
    """Promote the new champion, unless its trial fit loses to the serving one. Returns notes."""
    project, version = context.project, champions["operating"].version
    entry = {
        "version": version,
        "trained_until": task.periods.trained_until.isoformat(),
        "fits": fits_site(site, task.product),
        "comparable": _comparable(site),
    }
    earlier = [
        e for e in served_champions(project, site.id, task.key) if e["fits"] == entry["fits"]
    ]
    if earlier and earlier[0]["version"] == version:
        return []
    errors = []
    if (
        earlier
        and task.trial_from
        and earlier[0]["comparable"] == entry["comparable"]
        and datetime.fromisoformat(earlier[0]["trained_until"]) <= task.trial_from
    ):
        incumbent = load_champion(project, site.id, earlier[0]["version"])
        errors = _trial_errors(context, site, task, champions["trial"], incumbent)
    if errors and errors[0] > errors[1]:
        _record(context, site, task.key, version, "rejected", *errors)
        return [
            f"{task.key} keeps its champion: on recent data the new one's RMSE was "
            f"{errors[0]:.4g} against {errors[1]:.4g}."
        ]
    entries = [entry, *(e for e in earlier if e["version"] != version)][:KEPT_CHAMPIONS]
    _record(context, site, task.key, version, "promoted", *errors)
    write_state(
        project, site.id, "serving", read_state(project, site.id, "serving") | {task.key: entries}
    )
    return []


def roll_back(context: Context, site: Site) -> dict[str, str]:
    """Put back each task's previous champion. Returns task → the version that now serves."""
    project = context.project
    with lock(project, site.id, CHAMPION.name):
        serving = read_state(project, site.id, "serving")
        earlier = {key: served_champions(project, site.id, key)[1:] for key in serving}
        earlier = {key: entries for key, entries in earlier.items() if entries}
        if not earlier:
            raise WarehouseError(f"{site.id} has no earlier champion to go back to.")
        for key, entries in earlier.items():
            _record(context, site, key, entries[0]["version"], "rolled_back")
        write_state(project, site.id, "serving", serving | earlier)
    return {key: entries[0]["version"] for key, entries in earlier.items()}


def prune_models(context: Context, site: Site, newest: list[str]) -> None:
    """Keep the last three champions served, the newest one, their members, and each model's
    latest training. A model that is being trained is left alone."""
    project = context.project
    served = read_state(project, site.id, "serving").values()
    champions = {*newest, *(entry["version"] for entries in served for entry in entries)}
    champions = {version for version in champions if has_version(project, site.id, version)}
    kept = champions.union(*(read_card(project, site.id, v)["members"].values() for v in champions))
    stored = [path.parent.name for path in models_folder(project, site.id).glob("[!.]*/card.json")]
    for name in MODELS:
        latest = outcome_of(context, site, training(name))
        kept |= {v for roles in latest.data.get("versions", {}).values() for v in roles.values()}
        if latest.fingerprint is None:
            kept |= {version for version in stored if version.startswith(f"{name}-")}
    delete_versions(project, site.id, set(stored) - kept)
