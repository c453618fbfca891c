"""The `pv-pipeline` command. Each subcommand imports what it needs when it runs."""

from pathlib import Path
from typing import Any

import click

from pv_pipeline.errors import PipelineError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except PipelineError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands)
@click.option(
    "--project",
    type=click.Path(file_okay=False, path_type=Path),
    envvar="PV_PIPELINE_PROJECT",
    default=".",
    help="The project folder. Default: $PV_PIPELINE_PROJECT, else the current folder.",
)
@click.pass_context
def main(ctx: click.Context, project: Path) -> None:
    """Forecast PV power, irradiance and load."""
    ctx.obj = project
