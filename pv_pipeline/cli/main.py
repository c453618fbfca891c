"""The `pv-pipeline` command. Each subcommand imports what it needs when it runs."""

import os
from pathlib import Path
from typing import Any

import click

from pv_pipeline.cli.add_site import add_site
from pv_pipeline.cli.arrivals import accept, arrivals, undo
from pv_pipeline.cli.backup import backup, restore, verify
from pv_pipeline.cli.console import make_output_safe
from pv_pipeline.cli.doctor import doctor
from pv_pipeline.cli.manage_sites import forget, remove_site, rename_site
from pv_pipeline.cli.materialize import demo, forecast, report, rollback, run
from pv_pipeline.cli.plans import plan, simulate
from pv_pipeline.cli.queries import sql, statement
from pv_pipeline.cli.read import read
from pv_pipeline.cli.servers import serve, ui, worker
from pv_pipeline.cli.status import status, test_alert
from pv_pipeline.core.errors import describe
from pv_pipeline.orchestration import collect_less_often


class _Commands(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        make_output_safe()
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("PV_PIPELINE_DEBUG"):
                raise
            raise click.ClickException(describe(error)) from None


@click.group(cls=_Commands)
@click.option(
    "--project",
    type=click.Path(file_okay=False, path_type=Path),
    envvar="PV_PIPELINE_PROJECT",
    default=".",
    help="The project folder. Default: $PV_PIPELINE_PROJECT, or else the current folder.",
)
@click.version_option(package_name="pv-pipeline", message="pv-pipeline %(version)s")
@click.pass_context
def main(ctx: click.Context, project: Path) -> None:
    """Forecast PV power, irradiance and load."""
    collect_less_often()
    ctx.obj = project


for command in (
    *(demo, add_site, read, run, forecast, rollback, status, sql, report, ui, worker, doctor),
    *(forget, remove_site, rename_site, serve),
    test_alert,
    backup,
    restore,
    verify,
    accept,
    arrivals,
    undo,
    statement,
    plan,
    simulate,
):
    main.add_command(command)
