"""The `ui` command."""

import os
import socket
import sys
from pathlib import Path

import click

from pv_pipeline.cli.running import open_project

_HOST = "127.0.0.1"


@click.command()
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=3000,
    show_default=True,
    help="The port on loopback.",
)
@click.pass_obj
def ui(root: Path, port: int) -> None:
    """Start Dagster's UI and daemon. Schedules run for as long as this does."""
    from pv_pipeline.orchestration.home import environment

    project = open_project(root, create=True)
    try:
        socket.create_server((_HOST, port)).close()
    except OSError:
        raise click.ClickException(f"Port {port} is taken. Choose another with --port.") from None
    variables = environment(project)
    click.echo(f"Starting at http://{_HOST}:{port}. Stop with Ctrl+C.")
    sys.stdout.flush()
    command = [sys.executable, "-m", "dagster", "dev", "--workspace", "workspace.yaml"]
    command += ["--host", _HOST, "--port", str(port), "--log-level", "warning"]
    os.chdir(project.root)
    os.execve(sys.executable, command, variables)
