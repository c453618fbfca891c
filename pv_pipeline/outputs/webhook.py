"""Tell the webhook, and each receiver under `alerts`, of every alert and recovery."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.outputs.push import push_problems
from pv_pipeline.outputs.receivers import Address, Event, subject_of
from pv_pipeline.sites.settings import webhook_address
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock, read_state, write_state

ALERT_KINDS = (
    "overdue",
    "failures",
    "problems",
    "fallbacks",
    "damage",
    "drift",
    "clock",
    "held",
    "bad_weather",
)
# An alert that lasts is sent again after this time, and not after every forecast.
_REPEAT_AFTER = timedelta(hours=12)
_MOST_WAITING = 1000
_PROJECT = "the project"
_WEBHOOK = "webhook"


class Alert(NamedTuple):
    """Something that needs attention.

    `kind` is one of `ALERT_KINDS`.
    `site` is a site's id, or `grid NAME`. `subject` is the step or the task, and it stays the same
    for as long as the alert lasts.
    """

    kind: str
    site: str
    subject: str
    message: str


def _identity(event: Event) -> tuple[str, ...]:
    """Return what makes two alerts the same. The figures of drift change with every reading."""
    message = "" if event["kind"] == "drift" else event["message"]
    return event["kind"], event["site"], event["subject"], message


def _new_events(
    told: list[Event], alerts: Iterable[Alert], waiting: list[Event], now: datetime
) -> tuple[list[Event], list[Event]]:
    """Return the events to send, and each present alert as it was last sent."""
    time, before = now.isoformat(), {_identity(event): event for event in told}
    unsent = {_identity(event) for event in waiting}
    news, present = [], []
    for event in (alert._asdict() | {"time": time} for alert in alerts):
        last = before.get(_identity(event))
        if last is None or (
            abs(now - datetime.fromisoformat(last["time"])) >= _REPEAT_AFTER
            and _identity(event) not in unsent
        ):
            last = event
            news.append(event.copy())
        present.append(last)
    lasting = set(map(subject_of, present))
    for event in (event for event in told if subject_of(event) not in lasting):
        message = f"Recovered from: {event['message']}"
        recovery = {"kind": "recovered", "was": event["kind"], "message": message, "time": time}
        news.append(event | recovery)
    return news, present


def _addresses(project: Project) -> tuple[dict[str, Address], list[str]]:
    """Return the receivers by name, and why some cannot be known. One fault silences no other."""
    addresses, errors = {}, []
    try:
        if url := webhook_address(lambda: project.settings().webhook_url):
            is_apprise = re.match(r"(?!https?:)\w+://", url, re.IGNORECASE)
            addresses[_WEBHOOK] = Address(url, is_webhook=not is_apprise)
    except (PipelineError, OSError) as error:
        errors.append(describe(error))
    with suppress(PipelineError, OSError):  # Invalid settings are an alert of their own.
        addresses |= {name: Address(url, False) for name, url in project.settings().alerts.items()}
    return addresses, errors


def _record(name: str) -> tuple[str, str]:
    return "_project", name if name == _WEBHOOK else f"alerts_{name}"


def _deliver(name: str, address: Address, waiting: list[Event], now: datetime) -> str | None:
    try:
        error = address.open().deliver(waiting, now)
    except PipelineError as failure:
        error = str(failure)
    return error if not error or name == _WEBHOOK else f"alerts.{name}: {error}"


def _push_alerts(project: Project) -> list[Alert]:
    problems = push_problems(project).items()
    return [Alert("problems", _PROJECT, f"push {name}", message) for name, message in problems]


def post_alerts(
    project: Project,
    now: datetime,
    find: Callable[[], Iterable[Alert]],
    examined: set[str],
    others: set[str],
) -> str | None:
    """Post new alerts, recoveries and undelivered events. Return why delivery failed, if it did.

    `find` gives the present alerts of the sites and grids in `examined`, and is called only if
    there is a receiver. The earlier alerts of those in `others` are kept as they are.
    """
    addresses, errors = _addresses(project)
    if not addresses:
        return " ".join(errors) or None
    with lock(project, *_record(_WEBHOOK)):
        alerts = [*find(), *_push_alerts(project)]
        for name, address in addresses.items():
            before = read_state(project, *_record(name))
            told, waiting = before.get("told", []), [*map(dict, before.get("waiting", []))]
            earlier = [e for e in told if e["site"] in examined or e["site"] == _PROJECT]
            news, present = _new_events(earlier, alerts, waiting, now)
            waiting = [*waiting, *news]
            error = _deliver(name, address, waiting, now) if waiting else None
            errors += [error] if error else []
            told = sorted([*present, *(e for e in told if e["site"] in others)], key=_identity)
            state = {"told": told, "waiting": waiting[-_MOST_WAITING:], "error": error}
            if state != before:
                # On a full disk the alerts must still be sent, even if they are then repeated.
                with suppress(OSError):
                    write_state(project, *_record(name), state)
    return " ".join(errors) or None


def send_test_alert(project: Project, now: datetime) -> dict[str, str | None]:
    """Send an event of the kind `test` to each receiver. Return why it failed there, or None."""
    project.settings()
    addresses, errors = _addresses(project)
    results: dict[str, str | None] = {_WEBHOOK: errors[0]} if errors else {}
    alert = Alert("test", _PROJECT, "test", "This is a test. Alerts will arrive here.")
    for name, address in addresses.items():
        try:
            address.open().post([alert._asdict() | {"time": now.isoformat()}], now)
            results[name] = None
        except PipelineError as error:
            results[name] = str(error)
    return results


def project_alerts(project: Project) -> list[Alert]:
    """Return an alert if `settings.yaml` is invalid, or if events or pushes are not delivered."""
    try:
        project.settings()
        addresses, errors = _addresses(project)
        states = {name: read_state(project, *_record(name)) for name in addresses}
    except (PipelineError, OSError) as error:
        return [Alert("failures", _PROJECT, "settings", describe(error))]
    alerts = [Alert("failures", _PROJECT, "settings", error) for error in errors]
    alerts += _push_alerts(project)
    for name, state in states.items():
        if waiting := state.get("waiting"):
            message = f"{state['error']} Events that are waiting to be sent: {len(waiting)}."
            alerts.append(Alert("problems", _PROJECT, name, message))
    return alerts
