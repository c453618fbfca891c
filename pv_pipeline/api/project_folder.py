"""`Project`: what can be done with a project folder. The commands call it.

NumPy is imported only after the number of its threads has been set.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pv_pipeline.core.errors import PipelineError, SiteError
from pv_pipeline.core.processors import thread_limits
from pv_pipeline.models.pretrained.weights import download_for
from pv_pipeline.models.registry import check_model_name
from pv_pipeline.stages import cache, graph
from pv_pipeline.stages.cache import Context, is_current
from pv_pipeline.stages.operation.health import latest_forecasts, model_steps, notify
from pv_pipeline.stages.operation.planner import Trigger, plan
from pv_pipeline.storage.model_files import count_set_aside, set_aside_damaged, stored_versions
from pv_pipeline.storage.project import Project as Folder

if TYPE_CHECKING:
    import pandas as pd

    from pv_pipeline.orchestration.execution.launcher import Launcher
    from pv_pipeline.sites.site import Site

_PASSES = 4
_NEWEST_FORECASTS = """
    SELECT * FROM forecasts WHERE list_contains(?, site) AND issue_time <= ?
    QUALIFY issue_time = max(issue_time) OVER (PARTITION BY site, product, target)
    ORDER BY site, product, target, valid_time"""


def _listed(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


@contextmanager
def launching(project: Folder) -> Iterator["Launcher"]:
    """Yield a launcher that prints progress. If any job has failed, raise that at the end."""
    if not (settings := project.settings()).cluster:
        # Before NumPy, LightGBM or PyTorch is imported. Threads that spin against each other are
        # far slower on a busy machine than processes are.
        os.environ.update(thread_limits(settings.runs_at_once))
    from pv_pipeline.api.progress_bar import showing_progress
    from pv_pipeline.orchestration.execution.launcher import launcher

    with showing_progress(), launcher(project) as jobs:
        yield jobs
        if jobs.failures:
            raise PipelineError("\n".join(dict.fromkeys(jobs.failures)))


def _chosen_sites(project: Folder, site_ids: Sequence[str]) -> list[str]:
    files = project.site_files()
    if not files:
        raise SiteError(
            f"{project.root / 'sites'} has no site file. Add one with `pv-pipeline add-site`."
        )
    for site_id in site_ids:
        if site_id not in files:
            project.site(site_id)
    return list(dict.fromkeys(site_ids) or files)


def show_results(jobs: "Launcher", site_ids: Sequence[str], with_scores: bool) -> None:
    """Print the results, and add each task that could not be trained or scored to the failures."""
    from pv_pipeline.api.printing import print_results

    valid, _ = jobs.project.sites()
    sites, context = [valid[name] for name in site_ids if name in valid], Context(jobs.project)
    print_results(jobs.project, sites, with_scores)
    jobs.failures += [
        f"{site.id}: {stage.name} failed for {problem}"
        for site in (sites if with_scores else ())
        for stage in model_steps(site)
        for problem in context.result(stage, site).problems
    ]


def _show_corrections(project: Folder, site_ids: Sequence[str], since: datetime) -> None:
    """Print which stored readings of these sites and their grids were changed since a time."""
    from pv_pipeline.storage.archive.listings import corrections_since

    valid, _ = project.sites()
    sites = [valid[name] for name in site_ids if name in valid]
    zones = {site.id: site.zone for site in sites}
    zones |= {f"grid {site.grid}": site.zone for site in sites if site.grid}
    for owner, zone in zones.items():
        for note in corrections_since(project, owner, since, zone):
            click.echo(f"Note: {owner}: {note}", err=True)


def _last_replay(context: Context, site: "Site") -> datetime | None:
    """The time of the last replay of a site that has only replays, such as the demo's."""
    latest = latest_forecasts(context, site).values()
    never_live = not graph.SiteData(context, site).forecasts.made_at
    if latest and never_live and all(row["replay"] for row in latest):
        return max(datetime.fromisoformat(row["issue_time"]) for row in latest)
    return None


def issue_again(project: Folder, sites: Iterable["Site"]) -> None:
    """Renew these sites' forecasts, and their grids' totals and plans, from the stored data."""
    context, moments = Context(project), dict[datetime | None, list[str]]()
    for site in sites:
        moments.setdefault(_last_replay(context, site), []).append(site.id)
    with launching(project) as jobs:
        for moment, some in moments.items():
            jobs.forecast(some, moment, new_data=False)
        show_results(jobs, [name for some in moments.values() for name in some], with_scores=False)


def _set_damaged_models_aside(project: Folder, site_ids: list[str]) -> None:

    for site_id in site_ids:
        # A file that is locked now is checked again when it is used.
        with suppress(OSError):
            faults = set_aside_damaged(project, site_id, stored_versions(project, site_id))
            for version, fault in faults.items():
                click.echo(f"{site_id}: set the model {version} aside, because {fault}", err=True)


def _show_if_up_to_date(project: Folder, site_ids: list[str]) -> bool:
    """Print the results without loading Dagster, if no site has any work to do."""

    context, valid = Context(project), project.sites()[0]
    if project.settings().push or not valid.keys() >= {*site_ids}:
        return False
    grids = {grid for name in site_ids if (grid := valid[name].grid)}
    # The first site that has work is enough to tell.
    due = (plan(context, [name], Trigger.COMMAND) for name in site_ids)
    if any(due) or plan(context, [], Trigger.COMMAND, grids=grids):
        return False
    from pv_pipeline.api.printing import print_results

    for site_id in site_ids:
        click.echo(f"{site_id}: the data and the models are up to date", err=True)
    notify(context, site_ids)
    print_results(project, [valid[name] for name in site_ids], with_scores=True)
    return True


def _train_and_forecast(
    jobs: "Launcher", site_ids: list[str], models: Sequence[str], retrain: bool
) -> list[str]:
    """Train and forecast, and return the sites that were forecast.

    Some damage shows only when a model is used, so the work is repeated for as long as models are
    set aside, up to `_PASSES` times.
    """

    project = jobs.project
    for attempt in range(_PASSES):
        before = count_set_aside(project)
        jobs.failures.clear()
        ready = jobs.run(site_ids, models, retrain and not attempt)
        jobs.forecast(ready, new_data=False)
        if count_set_aside(project) == before:
            break
    jobs.simulate(ready)
    return ready


class InTheFuture(PipelineError):
    """A replay was asked for a time that has not come."""


def _moments(
    project: Folder, site_ids: list[str], written: datetime | None
) -> dict[datetime | None, list[str]]:
    """Group the sites by the moment that a time means. Without an offset, it is local time."""
    if written is None:
        return {None: site_ids}
    valid, _ = project.sites()
    moments: dict[datetime | None, list[str]] = {}
    for site_id in site_ids:
        moment = valid[site_id].moment(written) if site_id in valid else written.astimezone()
        if moment > cache.now():
            message = f"{written:%Y-%m-%d %H:%M} is in the future. Leave it out to forecast now."
            raise InTheFuture(message)
        moments.setdefault(moment, []).append(site_id)
    return moments


class Project:
    """A project folder, with its site files and its warehouse.

    The commands `run`, `forecast`, `rollback` and `report` call its methods, which print the same
    progress and results. Their runs show in Dagster's UI.

    Args:
        folder: A folder that holds `sites/`. `SiteError` is raised for any other.

    Example:
        >>> from pathlib import Path
        >>> import pv_pipeline as pv
        >>> Path("my_project/sites").mkdir(parents=True)
        >>> project = pv.Project("my_project")
        >>> project.sql("SELECT count(*) AS n FROM forecasts WHERE site = ?", ["baltra"])
           n
        0  0
    """

    def __init__(self, folder: str | os.PathLike[str] = ".") -> None:
        self.folder: Path = Path(folder).absolute()
        self._store = Folder(self.folder).open_existing()

    def __repr__(self) -> str:
        return f"Project({str(self.folder)!r})"

    def run(
        self,
        sites: str | Iterable[str] = (),
        *,
        models: str | Iterable[str] = (),
        retrain: bool = False,
    ) -> None:
        """Read, clean, train, evaluate and forecast. Work that is up to date is skipped.

        Args:
            sites: The ids of some sites. The default is all of them.
            models: Train only these models.
            retrain: Move the training cut-off to the latest reading now.

        Raises:
            PipelineError: A step failed. The other sites are finished first.
        """
        project, names = self._store, _listed(models)
        chosen = _chosen_sites(project, _listed(sites))
        for model in names:
            check_model_name(model, "--model")
        valid = [site for name, site in project.sites()[0].items() if name in chosen]
        for failure in download_for(valid, project.root, partial(click.echo, err=True), names):
            click.echo(f"Warning: {failure}", err=True)
        _set_damaged_models_aside(project, chosen)
        if not (names or retrain) and _show_if_up_to_date(project, chosen):
            return
        started = cache.now()
        with launching(project) as jobs:
            ready = _train_and_forecast(jobs, chosen, names, retrain)
            # The forecast job has already sent the alerts of the other sites.
            if unready := [site_id for site_id in chosen if site_id not in ready]:
                notify(Context(project), unready)
            show_results(jobs, ready, with_scores=True)
            _show_corrections(project, chosen, started)

    def issue(self, sites: str | Iterable[str] = (), as_of: datetime | None = None) -> None:
        """Do what `forecast` does, but return nothing. A time without a zone is each site's own."""
        chosen = _chosen_sites(self._store, _listed(sites))
        moments, started = _moments(self._store, chosen, as_of), cache.now()
        with launching(self._store) as jobs:
            for moment, some in moments.items():
                jobs.forecast(some, moment)
            show_results(jobs, chosen, with_scores=False)
            _show_corrections(self._store, chosen, started)

    def forecast(
        self, sites: str | Iterable[str] = (), *, as_of: datetime | str | None = None
    ) -> "pd.DataFrame":
        """Read new data and issue forecasts, without training.

        Args:
            sites: The ids of some sites. The default is all of them.
            as_of: A past time with a time zone, to replay with what was known then.

        Returns:
            The newest forecast of each site, product and target, as rows of the table
            `forecasts`, indexed by the interval's end in UTC.

        Raises:
            PipelineError: A site failed. The forecasts of the others are stored first.
        """
        from pv_pipeline.api.user_frames import aware_time

        time, ids = None if as_of is None else aware_time(as_of, "as_of"), _listed(sites)
        self.issue(ids, time and time.to_pydatetime())
        parameters = [ids or list(self._store.site_files()), time or datetime.now(UTC)]
        return self.sql(_NEWEST_FORECASTS, parameters).set_index("valid_time")

    def sql(self, statement: str, parameters: Sequence[Any] = ()) -> "pd.DataFrame":
        """Run one read-only DuckDB query on the tables. Times are in UTC.

        Each `?` in `statement` takes the next value of `parameters`. An invalid query raises
        `WarehouseError`.
        """
        from pv_pipeline.storage.database import query

        return query(self._store, statement, parameters)

    def rollback(self, site: str) -> bool:
        """Put a site's previous champion back in service, and issue its forecast again.

        Returns whether its scores were renewed too. Otherwise they wait for `run`.
        """
        from pv_pipeline.stages.training.promotion import roll_back

        context, chosen = Context(self._store), self._store.site(site)
        for key, version in roll_back(context, chosen).items():
            click.echo(f"{site}: {key} is now issued by {version}")
        as_of = _last_replay(context, chosen)
        with launching(self._store) as jobs:
            # If the models are out of date, the job would choose a champion without them.
            if scored := is_current(graph.CHAMPION, context, chosen):
                jobs.instance.add_dynamic_partitions("site", [site])
                jobs.launch("evaluate_site", site)
            jobs.forecast([site], as_of, new_data=False)
            show_results(jobs, [site], with_scores=scored)
        return scored

    def report(self, language: str | None = None) -> Path:
        """Write the HTML report, and return its path. The default language is the project's."""
        from pv_pipeline.api.progress_bar import PROGRESS, showing_progress
        from pv_pipeline.reports.writing import write_report

        with showing_progress():
            return write_report(self._store, language, partial(PROGRESS.info, "%s"))
