"""`sql` and `statement`: figures from the tables."""

import re
from pathlib import Path

import click

from pv_pipeline.cli.console import open_project
from pv_pipeline.core.atomic import write_atomically

_ROWS_SHOWN = 200


@click.command()
@click.argument("query")
@click.option("--csv", "as_csv", is_flag=True, help="Print every row as CSV.")
@click.option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write every row to this CSV file, in a form that keeps accented letters in Excel.",
)
@click.pass_obj
def sql(root: Path, query: str, as_csv: bool, output: Path | None) -> None:
    """Run a read-only DuckDB query on the tables. Times are in UTC."""
    from pv_pipeline.outputs.spreadsheets import mark_for_excel, to_csv
    from pv_pipeline.storage.database import query_arrow

    result = query_arrow(open_project(root), query)
    shown = result if as_csv or output else result.slice(0, _ROWS_SHOWN)
    rows = shown.to_pandas(integer_object_nulls=True)
    if output:
        write_atomically(output, mark_for_excel(to_csv(rows)))
        return
    if as_csv:
        # As bytes, so that neither the console's encoding nor its line ends change a cell.
        click.echo(to_csv(rows).encode(), nl=False)
        return
    from pv_pipeline.api.printing import print_table

    print_table(rows, digits=8)
    if len(result) > len(shown):
        click.echo(
            f"The first {len(shown)} of {len(result):,} rows. --csv prints them all.", err=True
        )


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
    if made.reach:
        reach = t("statement.reach", when=f"{made.reach:%Y-%m-%d %H:%M}")
        click.echo(f"{t('statement.unfinished')} {reach}")
    for figure in made.totals.values():
        remarks = [] if figure.origin == "measured" else [t(f"origin.{figure.origin}")]
        if figure.coverage < made.whole:
            remarks.append(t("statement.gaps", share=t.share(figure.coverage)))
        said = "; ".join(remarks) if figure.coverage else t("statement.no_readings")
        line = (
            f"  {t(f'figure.{figure.name}'):<32}{t.figure(figure.value, figure.unit):>16}  {said}"
        )
        click.echo(line.replace("\N{NO-BREAK SPACE}", " ").rstrip())
    click.echo(f"Page: {page}\nCSV: {page.with_suffix('.csv')}")
