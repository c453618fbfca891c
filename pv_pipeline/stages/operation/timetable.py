"""When each site's forecasts are due, by its own clock."""

from datetime import UTC, datetime, time, timedelta

from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.graph import SiteData

WEATHER_LEAD = timedelta(minutes=30)


def _issue_times(site: Site, now: datetime) -> list[datetime]:
    """Return the daily products' issue times from two local days ago to tomorrow, in UTC."""
    today = now.astimezone(site.zone).date()
    return sorted(
        datetime.combine(today + timedelta(days=days), at, site.zone).astimezone(UTC)
        for product in site.forecasts.values()
        for at in product.times_of_day
        for days in (-2, -1, 0, 1)
    )


def overdue_issue(context: Context, site: Site) -> datetime | None:
    """Return the latest issue time that has passed, if no forecast has been made since then.

    A site with no daily product is due at each local midnight, so that its forecast shows when its
    readings have stopped. A site with `replay_at` is never due.
    """
    if site.replay_at:
        return None
    now = context.started
    midnight = datetime.combine(now.astimezone(site.zone), time(), site.zone).astimezone(UTC)
    due = max((moment for moment in _issue_times(site, now) if moment <= now), default=midnight)
    made = SiteData(context, site).forecasts.made_at
    return due if site.forecasts and (made is None or datetime.fromisoformat(made) < due) else None


def coming_issue(context: Context, site: Site) -> datetime | None:
    """Return the next issue time if it is so near that the weather should be fetched now."""
    if not site.fetches_weather or site.replay_at:
        return None
    now = context.started
    return next((at for at in _issue_times(site, now) if now < at <= now + WEATHER_LEAD), None)


def next_forecast(context: Context, site: Site | None) -> str:
    """Say when a site's next forecast is due, or why it never will be."""
    if site is None:
        return "never, until its site file is valid."
    if site.replay_at:
        return "never, because the site file has `replay_at`. Remove that for live forecasts."
    if not site.forecasts:
        return "never, because the site file has no `forecasts`."
    now = context.started
    tomorrow = datetime.combine(now.astimezone(site.zone) + timedelta(days=1), time(), site.zone)
    due = next((moment for moment in _issue_times(site, now) if moment > now), tomorrow)
    follows = any(product.issue_at is None for product in site.forecasts.values())
    when = f"{due.astimezone(site.zone):%Y-%m-%d %H:%M} {site.timezone}"
    return f"{when}, and whenever readings arrive." if follows else f"{when}."
