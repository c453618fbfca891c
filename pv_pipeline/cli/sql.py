"""The `sql` command."""

from pathlib import Path

import click

from pv_pipeline.cli.folder import open_project

_ROWS_SHOWN = 200


@click.command()
@click.argument("query")
@click.option("--csv", "as_csv", is_flag=True, help="Print every row as CSV.")
@click.pass_obj
def sql(root: Path, query: str, as_csv: bool) -> None:
    """Query the tables with DuckDB, read-only. Times are UTC."""
    from pv_pipeline.storage.database import query_arrow
    from pv_pipeline.storage.spreadsheets import to_csv

    result = query_arrow(open_project(root), query)
    shown = result if as_csv else result.slice(0, _ROWS_SHOWN)
    rows = shown.to_pandas(integer_object_nulls=True)
    if as_csv:
        click.echo(to_csv(rows), nl=False)
        return
    from pv_pipeline.cli.output import print_table

    print_table(rows, digits=8)
    if len(result) > len(shown):
        click.echo(
            f"The first {len(shown)} of {len(result):,} rows. --csv prints them all.", err=True
        )
