"""What the commands print: warnings on stderr, and results on stdout."""

from collections.abc import Sequence

import click
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pv_pipeline.api.plan_printing import print_plan
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.core.targets import traits_of
from pv_pipeline.outputs.webhook import project_alerts
from pv_pipeline.reports.outlook import Outlook, outlook_of
from pv_pipeline.sites.fields import format_figure
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.graph import FORECASTS
from pv_pipeline.stages.operation.health import status_of
from pv_pipeline.storage.paths import latest_file
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_issued, read_table

# With more sites than this, no tables are printed, so that the warnings stay on the screen.
_SITES_IN_FULL = 6
_FORECAST_ROWS = 12


def _cell(value: object, digits: int) -> str:
    if value is None or value is pd.NaT or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}"
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def print_table(rows: pd.DataFrame, digits: int = 4) -> None:
    """Print a frame as a table, with `digits` significant figures. Its text is never markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name, dtype in zip(rows.columns, rows.dtypes, strict=True):
        table.add_column(
            Text(str(name)), justify="right" if dtype.kind in "iuf" else "left", overflow="fold"
        )
    for row in rows.itertuples(index=False):
        table.add_row(*(Text(_cell(value, digits)) for value in row))
    console = Console()
    Console(width=None if console.is_terminal else 10_000).print(table)


def _print_scores(project: Project, site: Site) -> None:
    scores = read_table(project, "scores", site.id)
    scores = scores[scores["lead_minutes"].isna()]
    for (product, target), some in scores.groupby(["product", "target"]):
        wide = some.pivot_table(index="model", columns=["scope", "metric"], values="value")
        scope = "daylight" if traits_of(target).daylight_only and "daylight" in wide else "all"
        table = wide["all"].reindex(columns=["rmse", "mae", "skill", "pinball"])
        table["inside q10–q90, %"] = wide[scope].get("coverage_80")
        reference = next(iter(some["reference"].dropna()), "a reference")
        caveats = {"modelled": " On modelled data.", "hindsight": " With hindsight weather."}
        click.echo(
            f"\n{site.id}, {product}, {target} ({GLOSSARY[str(target)].unit}): test period, "
            f"skill against {reference}."
            + "".join(text for key, text in caveats.items() if some[key].any())
        )
        print_table(table.round(3).sort_values("rmse").reset_index())


def _print_days(outlook: Outlook) -> None:
    """Each whole day's energy, peak and reserve, as the report gives them."""
    for day in outlook.days if GLOSSARY[outlook.target].unit == "kW" else ():
        if day.energy is None or day.peak is None:
            continue
        name = {"today": "Today, ", "tomorrow": "Tomorrow, "}.get(day.kind, "")
        reserve = "" if day.reserve_up is None else f", reserve {format_figure(day.reserve_up)} kW"
        click.echo(
            f"{name}{day.day:%a %d %b}: {format_figure(day.energy)} kWh, peak "
            f"{format_figure(day.peak['mean'])} kW by {day.peak.name:%H:%M}{reserve}."
        )


def _print_forecast(project: Project, site: Site) -> None:
    made = Context(project).result(FORECASTS, site)
    for key, when in made.record.issue_times.items() if made.fingerprint else ():
        product, _, target = key.rpartition("/")
        at = pd.Timestamp(when)
        rows = read_issued(project, "forecasts", site.id, at, at, product=product, target=target)
        first = rows.iloc[0]
        click.echo(
            f"\n{site.id}, {product}, {target} ({GLOSSARY[str(target)].unit}): "
            f"{'replayed as of' if first['replay'] else 'issued for'} "
            f"{first['issue_time'].tz_convert(site.zone):%Y-%m-%d %H:%M} {site.timezone}. "
            f"Basis: {first['basis']}."
        )
        now = pd.Timestamp.now("UTC")
        _print_days(outlook_of(rows, target, bool(first["replay"]), site.zone, now))
        nonzero = rows[rows["q90"] > 0] if (rows["q90"] > 0).any() else rows
        shown = nonzero.iloc[:: -(-len(nonzero) // _FORECAST_ROWS)]
        ends = shown["valid_time"].dt.tz_convert(site.zone).dt.strftime("%a %d %H:%M")
        values = shown[["mean", "q10", "q90"]].round(2)
        print_table(pd.concat([ends.rename("interval ends"), values], axis=1))
    if (path := latest_file(project, "sites", site.id, "csv")).exists():
        click.echo(f"The latest forecast in full: {path}")


def _print_warnings(project: Project, site: Site) -> None:
    notices = read_table(project, "notices", site.id)
    # These notes say why something that the site file asks for was not trained.
    untrained = notices["stage"] == "training_data"
    if site.models:
        unused = ~notices["code"].isin(["suits_other_task"])
        untrained |= notices["stage"].str.startswith("train_") & unused
    shown = (notices["level"] == "warning") | (untrained & (notices["level"] == "note"))
    for message in notices.loc[shown, "message"].unique():
        click.echo(f"Warning: {site.id}: {message}", err=True)
    for message in notices.loc[notices["code"].isin(["delay_learned", "level_change"]), "message"]:
        click.echo(f"Note: {site.id}: {message}", err=True)


def print_results(project: Project, sites: Sequence[Site], with_scores: bool) -> None:
    """Print each site's scores and latest forecast, each grid's plan, and then the warnings."""
    for site in sites if len(sites) <= _SITES_IN_FULL else ():
        if with_scores:
            _print_scores(project, site)
        _print_forecast(project, site)
    grids = sorted({site.grid for site in sites if site.grid})
    for grid in grids if len(grids) <= _SITES_IN_FULL else ():
        print_plan(Context(project), grid)
    for site in sites:
        _print_warnings(project, site)
    for grid in grids:
        for found in status_of(Context(project), grid, is_grid=True).findings:
            if found.alert and found.level != "error":
                click.echo(f"Warning: {found.owner}: {found.text}", err=True)
    for alert in project_alerts(project):
        click.echo(f"Warning: {alert.message}", err=True)
