"""The commands that launch jobs: `run`, `forecast`, `demo`, `rollback` and `report`."""

from datetime import datetime
from pathlib import Path

import click

from pv_pipeline.cli.console import command_line, open_project, parse_time

site_option = click.option(
    "--site", "site_ids", multiple=True, metavar="ID", help="Only this site. May be repeated."
)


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
    from pv_pipeline.api.project_folder import Project

    Project(root).run(site_ids, models=models, retrain=retrain)
    click.echo(f"Next: {command_line(root, 'report')}")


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
    from pv_pipeline.api.project_folder import InTheFuture, Project

    try:
        Project(root).issue(site_ids, as_of)
    except InTheFuture as error:
        raise click.BadParameter(str(error), param_hint="--as-of") from None


@click.command()
@click.argument("name", type=click.Choice(["offline", "galapagos"]), default="offline")
@click.pass_obj
def demo(root: Path, name: str) -> None:
    """Add example sites and run them. `galapagos` needs the internet."""
    from pv_pipeline.api.project_folder import launching, show_results
    from pv_pipeline.demo.examples import add_example_island, add_galapagos, add_offline_demo
    from pv_pipeline.reports.rendering import page_path
    from pv_pipeline.stages.cache import Context
    from pv_pipeline.stages.graph import OBSERVATIONS

    project = open_project(root, create=True)
    island = add_example_island(project) if name == "offline" else None
    # The island's results are printed last, so that they stay on the screen.
    site_ids = [*add_offline_demo(project), island] if island else add_galapagos(project)
    with launching(project) as jobs:
        ready = jobs.run(site_ids)
        # The demo's site files from release 0.1.0 have no `replay_at`.
        undated = [each for each in ready if island and not project.site(each).replay_at]
        jobs.forecast([each for each in ready if each not in undated], new_data=False)
        for site_id in undated:
            latest = Context(project).result(OBSERVATIONS, site_id).record.latest
            jobs.forecast([site_id], datetime.fromisoformat(max(latest.values())), new_data=False)
        jobs.simulate(ready)
        index = jobs.report()
        show_results(jobs, ready, with_scores=True)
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
    from pv_pipeline.api.project_folder import Project

    if not Project(root).rollback(site_id):
        click.echo(f"To bring the scores up to date: {command_line(root, 'run')}")


@click.command()
@click.option(
    "--language",
    type=click.Choice(["en", "es"]),
    help="The language of index.html. Default: `language` in settings.yaml, or en.",
)
@click.pass_obj
def report(root: Path, language: str | None) -> None:
    """Write the HTML report and print its path."""
    from pv_pipeline.api.project_folder import Project

    click.echo(Project(root).report(language))
