"""The `statement` command."""

import re
from pathlib import Path

import click

from pv_pipeline.cli.console import open_project


def _check_month(_context: click.Context, _option: object, text: str | None) -> str | None:
    if text is not None and not re.fullmatch(r"(19|20|21)\d\d-(0[1-9]|1[0-2])", text, re.ASCII):
        raise click.BadParameter(f"'{text}' is not a month. Write it like 2026-11.")
    return text


@click.command()
@click.option("--grid", required=True, metavar="ID", help="The grid's name.")
@click.option(
    "--month",
    metavar="YYYY-MM",
    callback=_check_month,
    help="The month, on the grid's clock. Default: last month.",
)
@click.pass_obj
def statement(root: Path, grid: str, month: str | None) -> None:
    """Write a grid's energy, fuel and accuracy for a month, as a printable page and as CSV."""
    from pv_pipeline.reports.localisation import translator
    from pv_pipeline.reports.writing import write_statement

    project, t = open_project(root), translator("en")
    made, page = write_statement(project, grid, month)
    click.echo(f"Grid {grid}, {t.day(made.start, 'month_name')}")
    for figure in made.totals.values():
        remarks = [] if figure.origin == "measured" else [t(f"origin.{figure.origin}")]
        if figure.coverage < 100:
            remarks.append(t("statement.gaps", share=t.share(figure.coverage)))
        said = "; ".join(remarks) if figure.coverage else t("statement.no_readings")
        line = (
            f"  {t(f'figure.{figure.name}'):<32}{t.figure(figure.value, figure.unit):>16}  {said}"
        )
        click.echo(line.replace("\N{NO-BREAK SPACE}", " ").rstrip())
    click.echo(f"Page: {page}\nCSV: {page.with_suffix('.csv')}")
