"""Decide what runs next, for the commands, the schedules, the sensors and `status`.

`plan` gives the runs that are due, and `work_for` the steps of one run. Only small state files are
read, so sensors can ask often.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, time, timedelta
from enum import Enum
from typing import Any, Literal, NamedTuple

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.sites.site import Site
from pv_pipeline.stages import graph
from pv_pipeline.stages.cache import (
    Context,
    Step,
    digest,
    fingerprint,
    inputs_key,
    is_current,
    is_intact,
)
from pv_pipeline.stages.graph import SiteData
from pv_pipeline.stages.ingestion.remote_fetches import remote_sources

WEATHER_LEAD = timedelta(minutes=30)

Kind = Literal["prepare", "train", "evaluate", "forecast", "weather", "plan", "simulate"]
# A run of fewer sites than this would spend most of its time starting.
_FEWEST_SITES = 5


def _issue_times(site: Site, now: datetime) -> list[datetime]:
    """Return the daily products' issue times from two local days ago to tomorrow, in UTC."""
    today = now.astimezone(site.zone).date()
    return sorted(
        datetime.combine(today + timedelta(days=days), at, site.zone).astimezone(UTC)
        for product in site.forecasts.values()
        for at in product.times_of_day
        for days in (-2, -1, 0, 1)
    )


def overdue_issue(context: Context, site: Site) -> datetime | None:
    """Return the latest issue time that has passed, if no forecast has been made since then.

    A site with no daily product is due at each local midnight, so that its forecast shows when its
    readings have stopped. A site with `replay_at` is never due.
    """
    if site.replay_at:
        return None
    now = context.started
    midnight = datetime.combine(now.astimezone(site.zone), time(), site.zone).astimezone(UTC)
    due = max((moment for moment in _issue_times(site, now) if moment <= now), default=midnight)
    made = SiteData(context, site).forecasts.made_at
    return due if site.forecasts and (made is None or datetime.fromisoformat(made) < due) else None


def coming_issue(context: Context, site: Site) -> datetime | None:
    """Return the next issue time if it is so near that the weather should be fetched now."""
    if not site.fetches_weather or site.replay_at:
        return None
    now = context.started
    return next((at for at in _issue_times(site, now) if now < at <= now + WEATHER_LEAD), None)


def next_forecast(context: Context, site: Site | None) -> str:
    """Say when a site's next forecast is due, or why it never will be."""
    if site is None:
        return "never, until its site file is valid."
    if site.replay_at:
        return "never, because the site file has `replay_at`. Remove that for live forecasts."
    if not site.forecasts:
        return "never, because the site file has no `forecasts`."
    now = context.started
    tomorrow = datetime.combine(now.astimezone(site.zone) + timedelta(days=1), time(), site.zone)
    due = next((moment for moment in _issue_times(site, now) if moment > now), tomorrow)
    follows = any(product.issue_at is None for product in site.forecasts.values())
    when = f"{due.astimezone(site.zone):%Y-%m-%d %H:%M} {site.timezone}"
    return f"{when}, and whenever readings arrive." if follows else f"{when}."


class Trigger(Enum):
    """Why a plan is wanted."""

    COMMAND = "`run` brings everything up to date with the newest data"
    CHANGES = "a site is new, has changed, or is due for retraining"
    ISSUE_TIME = "an issue time has passed"
    BEFORE_ISSUE = "an issue time is near"
    NEW_DATA = "a data file or a grid file has changed"


class Run(NamedTuple):
    """A run that is due. `owner` is a site's id, or a grid's name for `plan` and `simulate`.

    `key` changes with the run's inputs, so runs with the same key are attempts at the same work.
    `for_new_data` says that only the age of the models makes it due. A run that belongs to an
    issue time is due `since` a moment.
    """

    kind: Kind
    owner: str
    key: str
    model: str | None = None
    for_new_data: bool = False
    since: datetime | None = None


class Work(NamedTuple):
    """One step of a run, for a site or for a grid's name. A neighbour's failure fails no run."""

    step: Step[Any]
    subject: Site | str
    for_neighbour: bool = False


def _key(context: Context, site: Site, *steps: Step[Any]) -> str:
    """Return a key that includes the date, so that failed work is tried again the next day."""
    inputs = [(step.name, fingerprint(step, context, site)) for step in steps]
    return digest([site.id, context.started.date(), inputs])


def _is_planned(context: Context, site: Site) -> bool:
    return SiteData(context, site).training.settings == graph.plan_settings(site)


def _untrained(context: Context, site: Site, models: Sequence[str] = ()) -> Iterator[Run]:
    trainable = SiteData(context, site).training.trainable
    for model in models or graph.wanted_models(site) if trainable else ():
        if not is_current(step := graph.training(model), context, site):
            yield Run("train", site.id, _key(context, site, step), model)


def _is_unscored(context: Context, site: Site) -> bool:
    """Return whether a backtest or score failed or is of another champion.

    New readings alone are no reason to backtest again.
    """
    tested, champion = context.result(graph.BACKTESTS, site), context.result(graph.CHAMPION, site)
    return (
        bool(tested.problems)
        or not is_intact(context.project, tested)
        or tested.record.champion not in (None, champion.version)
        or not all(is_current(s, context, site) for s in (graph.SCORES, graph.COMPARISONS))
    )


def _after_changes(context: Context, site: Site) -> Iterator[Run]:
    today, training = context.started.date(), context.result(graph.PLAN, site)
    if not _is_planned(context, site):
        first = (graph.SITE_FILE, graph.READINGS, graph.PLAN)
        yield Run("prepare", site.id, _key(context, site, *first))
        return
    if not is_current(graph.SITE_FILE, context, site):
        yield Run("prepare", site.id, _key(context, site, graph.SITE_FILE))
    if not (intact := is_intact(context.project, training)) or graph.retraining_due(context, site):
        key = digest([site.id, training.version, today])
        yield Run("prepare", site.id, key, for_new_data=intact)
    yield from _untrained(context, site)
    if not (chosen := is_current(graph.CHAMPION, context, site)):
        yield Run("evaluate", site.id, _key(context, site, graph.CHAMPION))
    recipe, made = graph.forecast_settings(context, site), SiteData(context, site).forecasts
    if made.recipe != recipe or (chosen and made.retry):
        yield Run("forecast", site.id, digest([site.id, today, recipe]))
    if chosen and _is_unscored(context, site):
        yield Run("evaluate", site.id, _key(context, site, graph.CHAMPION))


def _is_prepared(context: Context, site: Site) -> bool:
    """Return whether the site's data and its neighbours' are read and cleaned.

    A site with a URL or SQL source never is, because only its server knows what is new.
    """
    work = work_for(context, [site], graph.PREPARATION)
    return not remote_sources(site) and all(is_current(w.step, context, w.subject) for w in work)


def _has_current_forecast(context: Context, site: Site) -> bool:
    """Return whether a forecast cycle without new data would only repeat the last one."""
    results = [context.result(step, site) for step in graph.PUBLICATION]
    results += [context.result(step, site.grid) for step in graph.GRID_STEPS if site.grid]
    if not all(result.fingerprint and not result.problems for result in results):
        return False
    made = SiteData(context, site).forecasts
    for key, issued in made.issue_times.items():
        if (product := site.forecasts.get(key.rpartition("/")[0])) is None:
            return False
        if (
            not product.issue_at
            and context.started >= datetime.fromisoformat(issued) + product.step
        ):
            return False
    if site.replay_at or overdue_issue(context, site):
        return False
    if site.grid and _changed_grid(context, site.grid):
        return False
    return made.inputs == graph.forecast_inputs(context, site)


def _for_command(
    context: Context, site: Site, models: Sequence[str], kind: Kind | None
) -> Iterator[Run]:
    if kind in (None, "prepare") and not _is_prepared(context, site):
        yield Run("prepare", site.id, "")
    if kind in (None, "train"):
        yield from _untrained(context, site, models)
    if kind in (None, "evaluate") and not all(
        is_current(s, context, site) for s in graph.EVALUATION
    ):
        yield Run("evaluate", site.id, "")
    if kind in (None, "forecast") and not _has_current_forecast(context, site):
        yield Run("forecast", site.id, "")


def unused_readings(context: Context, site: Site) -> str | None:
    """Return the key of readings that a product which is issued at every step has not yet used.

    It makes no difference whether a neighbour's run has already stored them.
    """
    follows = any(product.issue_at is None for product in site.forecasts.values())
    if not follows or not _is_planned(context, site):
        return None
    key, stored = fingerprint(graph.READINGS, context, site), context.result(graph.READINGS, site)
    return (
        None if key == (SiteData(context, site).forecasts.readings or stored.fingerprint) else key
    )


def _changed_grid(context: Context, grid: str) -> str | None:
    """Return a key of the grid's inputs, if its steps have not been tried with them."""
    keys = [inputs_key(step, context, grid) for step in graph.GRID_STEPS]
    tried = [context.result(step, grid).attempted for step in graph.GRID_STEPS]
    return None if keys == tried else digest(keys)


def _unplanned(context: Context, grid: str) -> Iterator[Run]:
    """Yield a run if a grid with a grid file and a forecast has new readings or other news."""
    sites = context.grids[grid]
    if grid not in context.project.grid_files() or not any(
        SiteData(context, site).forecasts.issue_times for site in sites
    ):
        return
    keys = [fingerprint(graph.READINGS, context, site) for site in sites]
    unread = keys != [context.result(graph.READINGS, site).fingerprint for site in sites]
    if (changed := _changed_grid(context, grid)) or unread:
        yield Run("plan", grid, digest([grid, keys, changed]))


def _unsimulated(context: Context, grid: str) -> Iterator[Run]:
    summed = context.result(graph.GRID_STEPS[0], grid).version
    due = [step for step in graph.GRID_EVALUATION if not is_current(step, context, grid)]
    if summed and due and grid in context.project.grid_files():
        keys = [fingerprint(step, context, grid) for step in due]
        yield Run("simulate", grid, digest([grid, context.started.date(), keys]))


def _for_site(context: Context, site: Site, trigger: Trigger) -> Iterable[Run]:
    if trigger is Trigger.CHANGES:
        return _after_changes(context, site)
    if trigger is Trigger.ISSUE_TIME and (due := overdue_issue(context, site)):
        return [Run("forecast", site.id, str(due), since=due)]
    if trigger is Trigger.BEFORE_ISSUE and (due := coming_issue(context, site)):
        return [Run("weather", site.id, str(due), since=due - WEATHER_LEAD)]
    if trigger is Trigger.NEW_DATA and (key := unused_readings(context, site)):
        return [Run("forecast", site.id, key)]
    return []


def plan(
    context: Context,
    site_ids: Iterable[str],
    trigger: Trigger,
    *,
    grids: Iterable[str] = (),
    kind: Kind | None = None,
    models: Sequence[str] = (),
    errors: dict[str, str] | None = None,
) -> list[Run]:
    """Return the runs that are due for some sites and grids, with each owner's in their order.

    What follows a run is certain only when it has ended, so ask again then. `kind` leaves out
    other runs. With a command, `models` replaces the models of the site files. If `errors` is
    given, it gets the message of each site or grid that cannot be planned, and nothing is raised.
    """
    runs: list[Run] = []

    def add(owner: str, due: Callable[..., Iterable[Run]], *arguments: Any) -> None:
        try:
            runs.extend(list(due(context, *arguments)))
        except (PipelineError, OSError) as error:
            if errors is None:
                raise
            errors[owner] = describe(error)

    for site in (context.sites[name] for name in site_ids if name in context.sites):
        if trigger is Trigger.COMMAND:
            add(site.id, _for_command, site, models, kind)
        else:
            add(site.id, _for_site, site, trigger)
    for grid in grids:
        add(f"grid {grid}", _unplanned if trigger is Trigger.NEW_DATA else _unsimulated, grid)
    return [run for run in runs if kind in (None, run.kind)]


def _position(step: Step[Any]) -> int:
    return graph.STEPS.index(graph.TRAINING if step.arguments else step)


def work_for(
    context: Context, sites: Sequence[Site], steps: Sequence[Step[Any]], grids: Iterable[str] = ()
) -> Iterator[Work]:
    """Yield the work of a run that does `steps` for some sites and grids, in order.

    Each step is done for all sites before the next, so that each has its neighbours' newest data.
    The steps that bring that data in are added, and so is what follows from them: the forecast of
    a neighbour with new readings, and the steps of each forecast's grid. Do each piece of work
    before taking the next, because what follows depends on its result.
    """
    own, names = {site.id: site for site in sites}, set(grids)
    others: dict[Step[Any], dict[str, Site]] = defaultdict(dict)
    if context.new_data:
        for step in reversed(graph.STEPS):
            readers = others.get(step, {}) | (own if step in steps else {})
            nearby = readers.values() if step.for_neighbours else ()
            neighbours = {other.id: other for site in nearby for other in context.neighbours(site)}
            for earlier in step.for_neighbours if neighbours else ():
                others[earlier] |= neighbours
    following = graph.GRID_STEPS if graph.FORECASTS in steps else ()
    for step in sorted(dict.fromkeys([*steps, *others, *following]), key=_position):
        if step.owner == "grid":
            yield from (Work(step, name) for name in sorted(names))
            continue
        asked = own if step in steps else {}
        if step is graph.FORECASTS:
            cleaned = others[graph.OBSERVATIONS].values() if context.as_of is None else ()
            followers = {
                s.id: s for s in cleaned if s.id not in own and unused_readings(context, s)
            }
            others |= dict.fromkeys(graph.PUBLICATION, followers)
            names |= {site.grid for site in (own | followers).values() if site.grid}
        yield from (Work(step, site) for site in asked.values())
        yield from (Work(step, s, True) for s in others[step].values() if s.id not in asked)


def split_sites(context: Context, site_ids: Iterable[str], most: int) -> list[list[str]]:
    """Divide sites into at most `most` groups of about the same size. A grid stays together."""
    grids: dict[tuple[str, str], list[str]] = {}
    for site_id in site_ids:
        grid = site_id in context.sites and context.sites[site_id].grid
        grids.setdefault(("grid", grid) if grid else ("site", site_id), []).append(site_id)
    count = min(most, len(grids), sum(map(len, grids.values())) // _FEWEST_SITES or 1)
    groups: list[list[str]] = [[] for _ in range(count)]
    for members in sorted(grids.values(), key=len, reverse=True):
        min(groups, key=len).extend(members)
    return groups
