"""The `sql` command."""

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
