"""The commands `plan` and `simulate`."""

import logging
import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pv_pipeline.cli.console import open_project, parse_time
from pv_pipeline.core.errors import PipelineError

if TYPE_CHECKING:
    import pandas as pd

    from pv_pipeline.sites.grid_file import GridFile
    from pv_pipeline.stages.cache import Context

_LOCAL = "Without a UTC offset, it is local time."

grid_option = click.option("--grid", required=True, metavar="ID", help="The grid.")


def _counts(_context: click.Context, _option: object, texts: tuple[str, ...]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for text in texts:
        if not (match := re.fullmatch(r"([^=]+|.+(?==))(?:=\s*(\d{1,6}))?", text.strip())):
            raise click.BadParameter(f"'{text}' is not NAME or NAME=N, such as G2=2.")
        counts[match[1].strip()] = counts.get(match[1].strip(), 0) + int(match[2] or 1)
    return counts


def _charge_kwh(text: str | None, fleet: "GridFile") -> float | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(-?\d+(?:[.,]\d+)?)\s*(%|kwh)", text.strip().lower())):
        message = f"'{text}' is not a charge. Write it like 35% or 700kWh."
        raise click.BadParameter(message, param_hint="--charge")
    number = float(match[1].replace(",", "."))
    return number / 100 * fleet.battery.energy_kwh if match[2] == "%" and fleet.battery else number


def _open_grid(root: Path, grid: str) -> tuple["Context", "GridFile"]:
    from pv_pipeline.sites.fields import nearest
    from pv_pipeline.stages.cache import Context

    context = Context(open_project(root))
    if grid not in context.grids:
        raise PipelineError(f"No site has `grid: {grid}`. {nearest(grid, context.grids)}")
    if (fleet := context.project.grid_file(grid)) is None:
        raise PipelineError(f"There is no file grids/{grid}.yaml. Describe the gensets in it.")
    return context, fleet


def _lacks_forecast(context: "Context", grid: str, now: "pd.Timestamp") -> bool:
    from pv_pipeline.storage.tables import read_issued

    rows = read_issued(context.project, "net_load", grid, now - timedelta(days=2), now)
    return not (rows["valid_time"] > now).any()


@click.command()
@grid_option
@click.option(
    "--running",
    multiple=True,
    metavar="NAME[=N]",
    callback=_counts,
    help="N gensets of this name run; by default 1. Those that are not named are stopped.",
)
@click.option(
    "--out",
    multiple=True,
    metavar="NAME[=N]",
    callback=_counts,
    help="N gensets of this name are out of service. NAME=0 ends that.",
)
@click.option("--until", metavar="TIME", callback=parse_time, help=f"When --out ends. {_LOCAL}")
@click.option("--charge", metavar="35%", help="The battery's charge, in % or in kWh.")
@click.option("--as-of", metavar="TIME", callback=parse_time, help=f"Replay from TIME. {_LOCAL}")
@click.pass_obj
def plan(
    root: Path,
    grid: str,
    running: dict[str, int],
    out: dict[str, int],
    until: datetime | None,
    charge: str | None,
    as_of: datetime | None,
) -> None:
    """Plan a grid's gensets from now, and print what to do. The options record its state."""
    from pv_pipeline.api.plan_printing import print_plan
    from pv_pipeline.reports.writing import write_report
    from pv_pipeline.stages import graph
    from pv_pipeline.stages.grids.dispatch_plans import plan_time
    from pv_pipeline.stages.grids.grid_states import enter_state
    from pv_pipeline.stages.grids.grid_steps import DISPATCH
    from pv_pipeline.stages.operation.cycle import run_steps
    from pv_pipeline.storage.state import lock

    context, fleet = _open_grid(root, grid)
    project, sites = context.project, context.grids[grid]
    context.as_of, until = (time and sites[0].moment(time) for time in (as_of, until))
    if context.as_of and context.as_of > context.started:
        raise click.BadParameter("That is in the future. Leave it out.", param_hint="--as-of")
    own, kwh = context.for_owner(grid), _charge_kwh(charge, fleet)
    with lock(project, DISPATCH.owner_of(grid), DISPATCH.name):
        now = plan_time(own, grid)
        if until and (until <= now or not any(out.values())):
            raise click.BadParameter("It needs --out, and a later time.", param_hint="--until")
        if running or out or kwh is not None:
            enter_state(project, grid, fleet, now, not own.as_of, running, out, until, kwh)
    if _lacks_forecast(context, grid, now):
        site_ids, steps = [site.id for site in sites], (*graph.NEW_DATA, *graph.PUBLICATION)
    else:
        site_ids, steps = [], (graph.READINGS, graph.OBSERVATIONS, DISPATCH)
    cycle = run_steps(context, site_ids, steps, [grid])
    if failures := cycle.failures.get(DISPATCH.owner_of(grid)):
        raise click.ClickException("\n".join(failures))
    print_plan(context, grid)
    for owner, messages in [*cycle.failures.items(), *cycle.problems.items()]:
        for message in messages:
            click.echo(f"Warning: {owner}: {message}", err=True)
    if not context.result(DISPATCH, grid).summary:
        raise click.ClickException("There is no new plan.")
    write_report(project, grids=[grid])


def _show_progress(policy: str, days: int, done: int) -> None:
    logger = logging.getLogger("pv_pipeline.progress")
    logger.info("Days under the policy %s", policy, extra={"count": (done, days)})


@click.command()
@grid_option
@click.option("--from", "start", metavar="TIME", callback=parse_time, help="When to begin.")
@click.option(
    "--until", metavar="TIME", callback=parse_time, help="When to end; else where the backtests do."
)
@click.option("--every", metavar="1h", help="How often readings come and a plan is made.")
@click.option(
    "--grid-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="What if the grid had this fleet or battery?",
)
@click.option(
    "--add-site", multiple=True, metavar="ID", help="What if it had this site's plant? From PVGIS."
)
@click.pass_obj
def simulate(
    root: Path,
    grid: str,
    start: datetime | None,
    until: datetime | None,
    every: str | None,
    grid_file: Path | None,
    add_site: tuple[str, ...],
) -> None:
    """Replay a period under each policy, and print the litres. A what-if is not stored."""
    from pv_pipeline.api.plan_printing import scores_table, verdict
    from pv_pipeline.api.printing import print_table
    from pv_pipeline.api.progress_bar import showing_progress
    from pv_pipeline.forecasting.grid.simulation import POLICIES
    from pv_pipeline.sites.fields import parse_duration
    from pv_pipeline.sites.grid_file import GridFile
    from pv_pipeline.sites.loading import read_mapping, validate
    from pv_pipeline.stages.grids import dispatch_scores as scoring
    from pv_pipeline.stages.grids.grid_steps import SIMULATION
    from pv_pipeline.storage.state import lock

    context, fleet = _open_grid(root, grid)
    site, what_if = context.grids[grid][0], bool(grid_file or add_site)
    try:
        gap = parse_duration(every) if every else None
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--every") from None
    if gap and gap > timedelta(days=1):
        raise click.BadParameter("A plan is made at least once a day.", param_hint="--every")
    other = validate(GridFile, read_mapping(grid_file), grid_file) if grid_file else fleet
    other = other.model_copy(update={"fuel_price": other.fuel_price or fleet.fuel_price})
    start, until = (time and site.moment(time) for time in (start, until))
    period = changed = scoring.period_of(context, grid, fleet.replay_days or 28, start, until, gap)
    for site_id in dict.fromkeys(add_site):
        changed = scoring.with_site(context, changed, context.project.site(site_id))
    cases = {"Today": (fleet, period)} | ({"What if": (other, changed)} if what_if else {})
    litres = []
    for name, (gensets, replayed) in cases.items():
        with showing_progress():
            policies = POLICIES[:2] if what_if else POLICIES
            tables = scoring.run_policies(gensets, replayed, _show_progress, policies)
        if not what_if:
            with lock(context.project, SIMULATION.owner_of(grid), SIMULATION.name):
                scoring.store_simulation(context, grid, tables)
        scores = tables[0]
        first, last = (
            scores[f"simulated_{end}"][0].tz_convert(site.zone) for end in ("from", "until")
        )
        click.echo(
            f"\n{name}: grid {grid}, simulated from {first:%Y-%m-%d %H:%M} to "
            f"{last:%Y-%m-%d %H:%M}, with readings for {scores['hours'][0]:,.0f} hours."
        )
        print_table(scores_table(scores, gensets))
        click.echo(verdict(scores, gensets))
        litres.append(scores["adjusted_litres"][1])
    if what_if:
        change = litres[1] - litres[0]
        click.echo(
            f"\nUnder the plan, the change burns {abs(change):,.0f} litres "
            f"{'more' if change > 0 else 'less'} than today. Its own price is not counted."
        )
    click.echo(
        "\nLitres include energy that was short, and the battery's change of charge. Fuel is "
        "modelled from the grid file, with no failures and no limits of the network."
    )
    for note in changed.notes:
        click.echo(note)
