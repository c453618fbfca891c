"""The record of which champion serves each task. It can be rebuilt from `promotions`."""

from contextlib import suppress
from datetime import datetime
from typing import Any

from pv_pipeline.sites.site import Product, Site
from pv_pipeline.stages.cache import Context, digest
from pv_pipeline.stages.graph import config
from pv_pipeline.storage.model_files import find_card, has_version, stored_versions
from pv_pipeline.storage.paths import models_folder, state_file, table_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import is_sound, lock, read_record, write_state

KEPT_CHAMPIONS = 3
RECORD = "serving"
# A champion's `version` and `trained_until`, the site's `conditions` when it was trained and, if a
# rollback put it back, what was `withdrawn`.
Entry = dict[str, Any]


def fits_site(site: Site, product: str) -> str:
    """A digest of what must be unchanged for a champion to serve.

    Defaults are left out, so that a key from a later release does not change it.
    """
    spec = site.forecasts[product].model_dump(
        mode="json", exclude_defaults=True, exclude={"targets"}
    )
    return digest([site.latitude, site.longitude, spec])


def conditions(site: Site, product: str) -> dict[str, str]:
    """Digests of the settings that a champion depends on.

    `fits` must be unchanged for it to serve, and `comparable` for a trial against a challenger.
    """
    comparable = digest(config(site, "timezone", "pv", "wind", "exports", "sources", "exclude"))
    return {"fits": fits_site(site, product), "comparable": comparable}


def promoted(entries: list[Entry], entry: Entry) -> list[Entry]:
    """A task's champions, newest first, after a promotion."""
    return [entry, *(e for e in entries if e["version"] != entry["version"])][:KEPT_CHAMPIONS]


def rolled_back(entries: list[Entry], version: str, site: Site) -> list[Entry]:
    """A task's champions after a rollback to `version`, which must be among them."""
    position = [entry["version"] for entry in entries].index(version)
    cut_offs = [e.get("withdrawn", e)["trained_until"] for e in entries[: position + 1]]
    withdrawn = {
        "trained_until": max(cut_offs, key=datetime.fromisoformat),
        "models": digest(site.models),
    }
    return [entries[position] | {"withdrawn": withdrawn}, *entries[position + 1 :]]


def _product_of(project: Project, site: Site, version: str) -> Product:
    """The product that a champion was trained for."""
    from pv_pipeline.forecasting.ensemble import EnsembleSpec

    path = models_folder(project, site.id) / version / "recipe.json"
    return EnsembleSpec.model_validate_json(path.read_bytes()).spec.product


def _recovered_entry(project: Project, site: Site, product: str, version: str) -> Entry:
    """A card of format 1 lacks the conditions, so they come from the product in its ensemble."""
    card = find_card(project, site.id, version) or {}
    entry = {"version": version, "trained_until": card.get("trained_until", "1970-01-01T00:00Z")}
    if "conditions" in card:
        return entry | card["conditions"]
    try:
        spec = _product_of(project, site, version)
    except (FileNotFoundError, ValueError):
        spec = site.forecasts[product]
    return entry | conditions(site.model_copy(update={"forecasts": {product: spec}}), product)


def _replay_decisions(project: Project, site_id: str) -> dict[str, list[Entry]]:
    from pv_pipeline.storage.tables import read_table

    site, serving = Context(project).sites.get(site_id), dict[str, list[Entry]]()
    decisions = read_table(project, "promotions", site_id).sort_values(["decided_at", "decision"])
    for row in decisions[decisions["decision"] != "rejected"].itertuples():
        if site is None or row.product not in site.forecasts:
            continue
        key, version = f"{row.product}/{row.target}", row.model_version
        entries = serving.get(key, [])
        if row.decision == "promoted" or all(e["version"] != version for e in entries):
            entries = promoted(entries, _recovered_entry(project, site, row.product, version))
        serving[key] = (
            entries if row.decision == "promoted" else rolled_back(entries, version, site)
        )
    return serving


def read_champions(project: Project, site_id: str) -> dict[str, list[Entry]]:
    """Task → the champion that should serve, then those before it, whether or not their files
    are intact. A lost record is rebuilt from the decisions in `promotions`."""
    if (record := read_record(state_file(project, site_id, RECORD))) is not None:
        return record
    decided = any(table_folder(project, "promotions", site_id).glob("*.parquet"))
    return _replay_decisions(project, site_id) if decided else {}


def write_champions(project: Project, site_id: str, changes: dict[str, list[Entry]]) -> None:
    """Change some tasks' champions. With no changes, this only restores a lost record."""
    if changes or not is_sound(state_file(project, site_id, RECORD)):
        with lock(project, site_id, RECORD):
            write_state(project, site_id, RECORD, read_champions(project, site_id) | changes)


def fitting_champions(project: Project, site: Site, key: str) -> list[Entry]:
    """A task's champions that were trained for the site's present place and product."""
    fits = fits_site(site, key.rpartition("/")[0])
    return [e for e in read_champions(project, site.id).get(key, []) if e["fits"] == fits]


def usable_champions(project: Project, site: Site, key: str) -> list[Entry]:
    """A task's fitting champions or, until it has one, those of its earlier times of day."""
    if fitting := fitting_champions(project, site, key):
        return fitting
    name, usable = key.rpartition("/")[0], []
    for entry in read_champions(project, site.id).get(key, []):
        with suppress(OSError, ValueError):
            times = _product_of(project, site, entry["version"]).issue_at
            product = site.forecasts[name].model_copy(update={"issue_at": times})
            earlier = site.model_copy(update={"forecasts": {name: product}})
            if (
                times
                and site.forecasts[name].issue_at
                and fits_site(earlier, name) == entry["fits"]
            ):
                usable.append(entry)
    return usable


def served_champions(project: Project, site_id: str, key: str) -> list[Entry]:
    """The champion that serves, then those before it, without any whose files are gone."""
    entries = read_champions(project, site_id).get(key, [])
    return [entry for entry in entries if has_version(project, site_id, entry["version"])]


def evaluated_version(project: Project, site_id: str, version: str) -> str | None:
    """The same blend as an operating champion, trained only up to its test period."""
    if (card := find_card(project, site_id, version)) is None:
        return None
    if "evaluated" in card:
        return card["evaluated"]
    # A card of format 1 does not name it.
    stored = (find_card(project, site_id, name) for name in stored_versions(project, site_id))
    matches = (
        other["model_version"]
        for other in filter(None, stored)
        if other.get("role") == "evaluated"
        and all(other.get(name) == card.get(name) for name in ("model", "data_version"))
        and other["members"].keys() == card["members"].keys()
    )
    return next(matches, None)
