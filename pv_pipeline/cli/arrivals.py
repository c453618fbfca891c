"""The commands that show what came in and choose what counts: `arrivals`, `accept` and `undo`."""

from datetime import UTC, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pv_pipeline.cli.console import command_line, open_project
from pv_pipeline.cli.manage_sites import confirm, yes_option
from pv_pipeline.core.errors import SiteError, describe

if TYPE_CHECKING:
    import pandas as pd

    from pv_pipeline.stages.cache import Context

_ids = click.argument("ids", metavar="ARRIVAL...", nargs=-1, required=True)


def _context(root: Path) -> "Context":
    from pv_pipeline.stages.cache import Context

    return Context(open_project(root))


def _zone(context: "Context", owner: str) -> tzinfo:
    sites = [context.sites[owner]] if owner in context.sites else []
    sites += context.grids.get(owner.removeprefix("grid "), [])
    return sites[0].zone if sites else UTC


def _listed(context: "Context", site_id: str | None = None) -> "pd.DataFrame":
    """The rows of `arrivals`, oldest first: those of a site and its grid, or all."""
    from pv_pipeline.stages.ingestion.forgetting import all_arrivals

    sites = [context.project.site(site_id)] if site_id else context.sites.values()
    grids = dict.fromkeys(f"grid {site.grid}" for site in sites if site.grid)
    return all_arrivals(context, [*(site.id for site in sites), *grids])


def _lines(context: "Context", rows: "pd.DataFrame") -> str:
    """A table for people, with each reason under its row."""
    from pv_pipeline.storage.archive.listings import as_listings, period

    table = [["arrival", "site", "recorded", "state", "added", "changed", "period", "location"]]
    reasons: list[str | None] = [None]
    for owner, feeds, each in zip(rows["site"], rows["feeds"], as_listings(rows), strict=True):
        zone = _zone(context, owner)
        counts = ("" if n is None else f"{n:,}" for n in (each.rows_added, each.rows_changed))
        recorded = f"{each.recorded_at.astimezone(zone):%Y-%m-%d %H:%M}"
        location = each.location + ("" if feeds == "readings" else " (weather)")
        table.append(
            [each.arrival, owner, recorded, each.state, *counts, period(each, zone), location]
        )
        reasons.append(each.reason if each.state == "held" else None)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for cells, reason in zip(table, reasons, strict=True):
        lines.append("  ".join(map(str.ljust, cells, widths)).rstrip())
        lines += [click.wrap_text(reason, 100, "    ", "    ")] if reason else []
    return "\n".join(lines)


@click.command()
@click.option("--site", "site_id", metavar="ID", help="Only this site and its grid.")
@click.option("--held", is_flag=True, help="Only the arrivals that are held.")
@click.option(
    "--last",
    type=click.IntRange(1),
    default=100,
    show_default=True,
    metavar="N",
    help="Only the newest N.",
)
@click.pass_obj
def arrivals(root: Path, site_id: str | None, held: bool, last: int) -> None:
    """List what came in: each version of a file, and each fetch. Times are the site's."""
    context = _context(root)
    rows = _listed(context, site_id)
    rows = rows[rows["state"] == "held"] if held else rows
    if rows.empty:
        click.echo("No arrival is held." if held else "Nothing has arrived yet.")
        return
    click.echo(_lines(context, rows.tail(last)))
    if len(rows) > last:
        click.echo(f"These are the newest {last:,} of {len(rows):,}. For more, use --last.")
    if (rows["state"] == "held").any():
        click.echo(f"To use one that is held: {command_line(root, 'accept ARRIVAL')}")


def _to_change(context: "Context", ids: tuple[str, ...], state: str) -> "pd.DataFrame":
    """The rows of these arrivals that do not have this state yet."""
    from pv_pipeline.stages.ingestion.forgetting import check_archived

    rows, wanted = _listed(context), [each.strip().lower() for each in ids]
    rows = rows[rows["arrival"].isin(wanted)]
    if unknown := [each for each in wanted if each not in set(rows["arrival"])]:
        raise SiteError(
            f"There is no arrival '{unknown[0]}'. "
            f"`{command_line(context.project.root, 'arrivals')}` lists them."
        )
    rows = rows[rows["state"] != state]
    if rows.empty:
        click.echo(f"That is {state} already. Nothing was changed.")
    check_archived(context.project, rows)
    return rows


def _renew_forecasts(root: Path, owners: set[str]) -> None:
    """Issue again what was made from these sites' and grids' data. A failure is only a warning,
    because the arrivals have their new state by now."""
    from pv_pipeline.api.project_folder import issue_again
    from pv_pipeline.stages.graph import SiteData

    context = _context(root)
    sites = [
        site
        for site in context.sites.values()
        if owners & {site.id, f"grid {site.grid}", *(n.id for n in context.neighbours(site))}
        and SiteData(context, site).forecasts.issue_times
    ]
    if not sites:
        return
    grids = sorted({site.grid for site in sites if site.grid})
    what = f"the forecasts of {', '.join(site.id for site in sites)}"
    what += f", and the totals and any plan of {', '.join(grids)}" if grids else ""
    try:
        issue_again(context.project, sites)
    except Exception as error:
        click.echo(
            f"Warning: could not renew {what}, so they may still use the earlier data. "
            f"{describe(error)} To try again: {command_line(root, 'forecast')}",
            err=True,
        )
    else:
        click.echo(f"Renewed {what}.")


@click.command()
@_ids
@click.pass_obj
def accept(root: Path, ids: tuple[str, ...]) -> None:
    """Use an arrival that was held or undone."""
    from pv_pipeline.stages.ingestion.forgetting import change_state

    context = _context(root)
    if len(rows := _to_change(context, ids, "used")):
        change_state(context, rows, "used")
        click.echo(_lines(context, rows.assign(state="used")))
        _renew_forecasts(root, set(rows["site"]))
        click.echo(f"`undo` takes this back. Next: {command_line(root, 'run')}")


@click.command()
@_ids
@yes_option
@click.pass_obj
def undo(root: Path, ids: tuple[str, ...], yes: bool) -> None:
    """Stop using an arrival. The values that it replaced return, and nothing is deleted."""
    from pv_pipeline.stages.ingestion.forgetting import change_state

    context = _context(root)
    if len(rows := _to_change(context, ids, "undone")):
        confirm(_lines(context, rows), yes, "Undo this? `accept` brings it back.")
        change_state(context, rows, "undone")
        _renew_forecasts(root, set(rows["site"]))
        click.echo(f"Undone. Next: {command_line(root, 'run')}")
