"""The `test-alert` command."""

from datetime import UTC, datetime
from pathlib import Path

import click

from pv_pipeline.cli.console import open_project


@click.command("test-alert")
@click.pass_obj
def test_alert(root: Path) -> None:
    """Send a test alert to the webhook, and to each receiver under `alerts` in settings.yaml."""
    from pv_pipeline.outputs.webhook import send_test_alert

    results = send_test_alert(open_project(root), datetime.now(UTC).replace(microsecond=0))
    if not results:
        raise click.ClickException(
            "No alert goes anywhere yet. Add a receiver to settings.yaml, like\n"
            "alerts:\n  operators: tgram://${PV_PIPELINE_SECRET_BOT}/CHAT_ID"
        )
    for name, error in results.items():
        click.echo(f"FAILED  {name}: {error}" if error else f"sent    {name}")
    if not all(results.values()):
        click.echo(
            "Look whether it has arrived, because a service can accept a message and then drop it. "
            "Teams does so if its address is in `webhook_url`, and not under `alerts`."
        )
    if any(results.values()):
        raise click.exceptions.Exit(1)
