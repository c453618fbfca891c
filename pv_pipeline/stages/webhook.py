"""Telling the project's webhook of failures and fallbacks."""

from datetime import datetime, timedelta

from pv_pipeline.stages.stage import digest
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import read_state, write_state

# A product issued every five minutes must not repeat itself every five minutes.
_QUIET = timedelta(hours=12)


def notify(project: Project, now: datetime, **events: dict[str, list[str]]) -> None:
    """`events` maps a kind to each site's messages. `text` suits chat services as it is."""
    url = project.settings().webhook_url
    if not url:
        return
    from pv_pipeline.sources.http import post_json

    told = read_state(project, "_project", "webhook")
    told = {key: at for key, at in told.items() if now - datetime.fromisoformat(at) < _QUIET}
    news = [
        {"kind": kind, "site": site, "message": message}
        for kind, by_site in events.items()
        for site, messages in by_site.items()
        for message in messages
    ]
    if news := [event for event in news if digest(event) not in told]:
        text = "\n".join(f"{event['site']}: {event['message']}" for event in news)
        post_json(url, {"text": f"pv-pipeline\n{text}", "time": now.isoformat(), "events": news})
        told |= {digest(event): now.isoformat() for event in news}
        write_state(project, "_project", "webhook", told)
