"""A project's latest forecasts and alerts as one document, for `status` and the HTTP server."""

from datetime import datetime
from typing import Any

from pv_pipeline.outputs.webhook import Alert, project_alerts
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.health import alerts_of, statuses_of
from pv_pipeline.storage.owner_status import Status


def _site(status: Status, now: datetime, with_work: bool) -> dict[str, Any]:
    alerts = [alert._asdict() for alert in alerts_of(status, now)]
    ages = (now - datetime.fromisoformat(row["issue_time"]) for row in status.forecasts)
    forecasts = [
        row | {"age_hours": round(age.total_seconds() / 3600, 2)}
        for row, age in zip(status.forecasts, ages, strict=True)
    ]
    site = {"site": status.owner, "ok": not alerts, "forecasts": forecasts, "alerts": alerts}
    if with_work:
        damaged = any(alert["kind"] == "damage" for alert in alerts)
        site["needs_run"] = status.untrained or bool(status.retraining_due) or damaged
        site["retraining_due"] = status.retraining_due
    return site


def project_status(context: Context, with_work: bool = False) -> dict[str, Any]:
    """Return the status at `context.started`. No table is read, and nothing is written.

    Its `state` is `overdue` if a forecast is missing or overdue, and else `attention` or `ok`.
    `with_work` adds whether each site needs `run`, and why it is due for retraining.
    """
    site_ids, now = list(context.project.site_files()), context.started
    statuses = statuses_of(context, site_ids)
    sites = [_site(status, now, with_work) for status in statuses[: len(site_ids)]]
    others = [alert for grid in statuses[len(site_ids) :] for alert in alerts_of(grid, now)]
    others += project_alerts(context.project)
    if not site_ids:
        message = "There is no site file. Add one with `pv-pipeline add-site`."
        others.append(Alert("overdue", "the project", "sites", message))
    kinds = {a["kind"] for site in sites for a in site["alerts"]} | {a.kind for a in others}
    missing = "overdue" in kinds or not all(status.usable for status in statuses)
    return {
        "time": now.isoformat(),
        "ok": not kinds,
        "state": "overdue" if missing else "attention" if kinds else "ok",
        "sites": sites,
        "alerts": [alert._asdict() for alert in others],
    }
