"""`status` and `test-alert`: what needs attention, and whether its alerts arrive."""

import json
from datetime import UTC, datetime
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import click

from pv_pipeline.cli.backup import last_backup, last_backup_line
from pv_pipeline.cli.console import command_line, open_project

_EXIT_STATUS = {"ok": 0, "attention": 1, "overdue": 2}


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


def _age(hours: float) -> str:
    if abs(hours) < 1:
        return f"{hours * 60:.0f} min"
    return f"{hours:.0f} h" if abs(hours) < 48 else f"{hours / 24:.0f} days"


def _print(root: Path, document: dict[str, Any], backup: str) -> None:
    for site in document["sites"]:
        click.echo(f"{site['site']}: {'OK' if site['ok'] else 'NEEDS ATTENTION'}")
        for row in site["forecasts"]:
            click.echo(
                f"  {row['product']}/{row['target']}: {'replay of' if row['replay'] else 'issued'} "
                f"{row['issue_time'][:16].replace('T', ' ')}, {_age(row['age_hours'])} ago, "
                f"basis {row['basis']}"
            )
        for alert in site["alerts"]:
            click.echo(f"  ! {alert['message']}")
        for key, reason in site["retraining_due"].items():
            click.echo(f"  {key} is due for retraining, because {reason}.")
    for owner, alerts in groupby(document["alerts"], itemgetter("site")):
        click.echo(f"{owner}: NEEDS ATTENTION")
        for alert in alerts:
            click.echo(f"  ! {alert['message']}")
    click.echo(backup)
    if any(site["needs_run"] for site in document["sites"]):
        click.echo(f"Next: {command_line(root, 'run')}")


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for a program to read.")
@click.pass_obj
def status(root: Path, as_json: bool) -> None:
    """Show each site's latest forecast, and what needs attention.

    The exit status is 0 if all is well, 1 if something needs attention, and 2 if a forecast is
    missing or overdue.
    """
    from pv_pipeline.stages.cache import Context
    from pv_pipeline.stages.operation.health import project_status

    document = project_status(Context(project := open_project(root)), with_work=True)
    document["last_backup"] = last_backup(project)
    if as_json:
        click.echo(json.dumps(document, indent=1))
    else:
        _print(root, document, last_backup_line(project))
    raise click.exceptions.Exit(_EXIT_STATUS[document["state"]])
