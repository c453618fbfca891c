"""The commands that launch jobs: `run`, `forecast`, `demo`, `rollback` and `report`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pv_pipeline.cli.console import command_line, open_project, parse_time
from pv_pipeline.core.errors import SiteError
from pv_pipeline.core.processors import thread_limits

if TYPE_CHECKING:
    from pv_pipeline.orchestration.execution.launcher import Launcher
    from pv_pipeline.storage.project import Project

_PASSES = 4

site_option = click.option(
    "--site", "site_ids", multiple=True, metavar="ID", help="Only this site. May be repeated."
)


@contextmanager
def _jobs(project: "Project") -> Iterator["Launcher"]:
    """A launcher that prints progress. The command fails at the end if any job has failed."""
    if not (settings := project.settings()).cluster:
        # Before NumPy, LightGBM or PyTorch is imported. Threads that spin against each other are
        # far slower on a busy machine than processes are.
        os.environ.update(thread_limits(settings.runs_at_once))
    from pv_pipeline.cli.progress import showing_progress
    from pv_pipeline.orchestration.execution.launcher import launcher

    with showing_progress(), launcher(project) as jobs:
        yield jobs
        if jobs.failures:
            raise click.ClickException("\n".join(dict.fromkeys(jobs.failures)))


def _chosen_sites(project: "Project", site_ids: Sequence[str]) -> list[str]:
    files = project.site_files()
    if not files:
        raise SiteError(
            f"{project.root / 'sites'} has no site file. Add one with `pv-pipeline add-site`."
        )
    for site_id in site_ids:
        if site_id not in files:
            project.site(site_id)
    return list(dict.fromkeys(site_ids) or files)


def _show_results(jobs: "Launcher", site_ids: Sequence[str], with_scores: bool) -> None:
    """Print the results, and add each task that could not be trained or scored to the failures."""
    from pv_pipeline.cli.output import print_results
    from pv_pipeline.stages.cache import Context
    from pv_pipeline.stages.graph import result_of
    from pv_pipeline.stages.operation.health import model_steps

    valid, _ = jobs.project.sites()
    sites, context = [valid[name] for name in site_ids if name in valid], Context(jobs.project)
    print_results(jobs.project, sites, with_scores)
    jobs.failures += [
        f"{site.id}: {stage.name} failed for {problem}"
        for site in (sites if with_scores else ())
        for stage in model_steps(site)
        for problem in result_of(context, site, stage).problems
    ]


def _set_damaged_models_aside(project: "Project", site_ids: list[str]) -> None:
    from pv_pipeline.storage.model_files import set_aside_damaged, stored_versions

    for site_id in site_ids:
        # A file that is locked now is checked again when it is used.
        with suppress(OSError):
            faults = set_aside_damaged(project, site_id, stored_versions(project, site_id))
            for version, fault in faults.items():
                click.echo(f"{site_id}: set the model {version} aside, because {fault}", err=True)


def _show_if_up_to_date(project: "Project", site_ids: list[str]) -> bool:
    """Print the results without loading Dagster, if no site has any work to do."""
    from pv_pipeline.stages.cache import Context
    from pv_pipeline.stages.operation.health import notify
    from pv_pipeline.stages.operation.planner import Trigger, plan

    context, valid = Context(project), project.sites()[0]
    if project.settings().push or not valid.keys() >= {*site_ids}:
        return False
    grids = {grid for name in site_ids if (grid := valid[name].grid)}
    # The first site that has work is enough to tell.
    due = (plan(context, [name], Trigger.COMMAND) for name in site_ids)
    if any(due) or plan(context, [], Trigger.COMMAND, grids=grids):
        return False
    from pv_pipeline.cli.output import print_results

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
    from pv_pipeline.storage.model_files import count_set_aside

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


@click.command()
@site_option
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Train only this model. May be repeated.",
)
@click.option("--retrain", is_flag=True, help="Train again now, on data up to the latest reading.")
@click.pass_obj
def run(root: Path, site_ids: tuple[str, ...], models: tuple[str, ...], retrain: bool) -> None:
    """Read, clean, train, evaluate and forecast. Steps that are up to date are skipped."""
    from pv_pipeline.models.registry import check_model_name
    from pv_pipeline.stages.cache import Context
    from pv_pipeline.stages.operation.health import notify

    project = open_project(root)
    chosen = _chosen_sites(project, site_ids)
    for model in models:
        check_model_name(model, "--model")
    _set_damaged_models_aside(project, chosen)
    if models or retrain or not _show_if_up_to_date(project, chosen):
        with _jobs(project) as jobs:
            ready = _train_and_forecast(jobs, chosen, models, retrain)
            # The forecast job has already sent the alerts of the other sites.
            if unready := [site_id for site_id in chosen if site_id not in ready]:
                notify(Context(project), unready)
            _show_results(jobs, ready, with_scores=True)
    click.echo(f"Next: {command_line(root, 'report')}")


def _moments(
    project: "Project", site_ids: list[str], written: datetime | None
) -> dict[datetime | None, list[str]]:
    """Group the sites by the moment that `--as-of` means. Without an offset, it is local time."""
    from pv_pipeline.stages.cache import now

    if written is None:
        return {None: site_ids}
    valid, _ = project.sites()
    moments: dict[datetime | None, list[str]] = {}
    for site_id in site_ids:
        moment = valid[site_id].moment(written) if site_id in valid else written.astimezone()
        if moment > now():
            message = f"{written:%Y-%m-%d %H:%M} is in the future. Leave it out to forecast now."
            raise click.BadParameter(message, param_hint="--as-of")
        moments.setdefault(moment, []).append(site_id)
    return moments


@click.command()
@site_option
@click.option(
    "--as-of",
    metavar="TIME",
    callback=parse_time,
    help="Replay the forecast with only the data that was known at TIME. "
    "Without a UTC offset, it is the site's local time.",
)
@click.pass_obj
def forecast(root: Path, site_ids: tuple[str, ...], as_of: datetime | None) -> None:
    """Read new data and issue forecasts, without training."""
    project = open_project(root)
    chosen = _chosen_sites(project, site_ids)
    moments = _moments(project, chosen, as_of)
    with _jobs(project) as jobs:
        for moment, some in moments.items():
            jobs.forecast(some, moment)
        _show_results(jobs, chosen, with_scores=False)


@click.command()
@click.argument("name", type=click.Choice(["offline", "galapagos"]), default="offline")
@click.pass_obj
def demo(root: Path, name: str) -> None:
    """Add example sites and run them. `galapagos` needs the internet."""
    from pv_pipeline.demo.examples import add_example_island, add_galapagos, add_offline_demo
    from pv_pipeline.reports.rendering import page_path
    from pv_pipeline.stages.cache import last_result

    project = open_project(root, create=True)
    island = add_example_island(project) if name == "offline" else None
    # The island's results are printed last, so that they stay on the screen.
    site_ids = [*add_offline_demo(project), island] if island else add_galapagos(project)
    with _jobs(project) as jobs:
        ready = jobs.run(site_ids)
        # The demo's site files from release 0.1.0 have no `replay_at`.
        undated = [each for each in ready if island and not project.site(each).replay_at]
        jobs.forecast([each for each in ready if each not in undated], new_data=False)
        for site_id in undated:
            latest = last_result(project, site_id, "observations").record.latest
            jobs.forecast([site_id], datetime.fromisoformat(max(latest.values())), new_data=False)
        jobs.simulate(ready)
        index = jobs.report()
        _show_results(jobs, ready, with_scores=True)
    if island:
        click.echo("\nThis was a replay: each forecast starts at its site's last reading.")
        click.echo(f"{island} is made up, from the real weather of Sand Point, Alaska.")
    click.echo(f"Next: {command_line(root, 'ui')}")
    click.echo(f"Open the report: {index}")
    if island and index:
        page = index.parent / project.settings().language / page_path("grids", island)
        click.echo(f"Open the shift's page: {page}")


@click.command()
@click.option("--site", "site_id", required=True, metavar="ID", help="The id of the site.")
@click.pass_obj
def rollback(root: Path, site_id: str) -> None:
    """Put a site's previous champion back in service, and issue its forecast again."""
    from pv_pipeline.stages import graph as stages
    from pv_pipeline.stages.cache import Context, is_current
    from pv_pipeline.stages.operation.health import latest_forecasts
    from pv_pipeline.stages.training.promotion import roll_back

    context = Context(project := open_project(root))
    site = project.site(site_id)
    for key, version in roll_back(context, site).items():
        click.echo(f"{site_id}: {key} is now issued by {version}")
    # A site that has only replays, such as the demo's, gets its last replay again.
    latest, as_of = latest_forecasts(context, site).values(), None
    if latest and not stages.result_of(context, site, stages.FORECASTS).record.made_at:
        as_of = max(datetime.fromisoformat(row["issue_time"]) for row in latest)
        as_of = as_of if all(row["replay"] for row in latest) else None
    with _jobs(project) as jobs:
        # If the models are out of date, the job would choose a champion without them.
        if scored := is_current(stages.CHAMPION, context, site):
            jobs.instance.add_dynamic_partitions("site", [site_id])
            jobs.launch("evaluate_site", site_id)
        else:
            click.echo(f"To bring the scores up to date: {command_line(root, 'run')}")
        jobs.forecast([site_id], as_of, new_data=False)
        _show_results(jobs, [site_id], with_scores=scored)


@click.command()
@click.option(
    "--language",
    type=click.Choice(["en", "es"]),
    help="The language of index.html. Default: `language` in settings.yaml, or en.",
)
@click.pass_obj
def report(root: Path, language: str | None) -> None:
    """Write the HTML report and print its path."""
    with _jobs(open_project(root)) as jobs:
        path = jobs.report(language)
    click.echo(path)
