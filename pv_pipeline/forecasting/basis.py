"""The `basis` of a forecast: `champion`, or a fallback and, after a colon, what caused it."""

from enum import StrEnum

BASES = {
    "champion": "the champion, with every input that it needs",
    "previous_champion": "an earlier champion, since the one that should serve cannot",
    "fewer_members": "the champion, without a pretrained model that is missing",
    "older_weather": "the champion, with an old weather run",
    "readings_only": "a model that needs no weather forecast",
    "old_readings": "a model for a weather forecast and readings that are days old",
    "old_readings_only": "a model for readings that are days old",
    "weather_only": "a model that needs no readings",
    "climatology": "what is usual for the season and the hour",
    "similar_site": "the shape of another site's load, scaled to `load.daily_kwh`",
    "clear_sky": "a cloudless sky, since nothing is known of the site",
    "assumed_wind": "a typical wind, since nothing is known of the farm",
}
STALE_READINGS = "stale readings"
NO_READINGS = "no live readings"
NO_WEATHER = "no weather forecast"
OLD_WEATHER = "old weather forecast"
LATE_WEATHER = "weather fetched after the issue time"
UNTRAINED = "not trained"
DAMAGED_MODEL = "damaged model"
FAILED_MODEL = "model could not run"
NO_PRETRAINED = "pretrained model missing"
NO_METER = "no meter"
NO_SIMILAR = "no readings at the similar site"


class GridFault(StrEnum):
    """The phrases in a grid's basis, as in `SITE has no forecast` and `SITE is on FALLBACK`."""

    NO_FORECAST = "has no forecast"
    OLDER_FORECAST = "has an older forecast"
    LEFT_OUT = "is left out"
    ON_FALLBACK = "is on"


def write_basis(fallback: str, causes: list[str]) -> str:
    """Join a key of `BASES` and its causes, like `weather_only: stale readings`."""
    return f"{fallback}: {', '.join(causes)}" if causes else fallback


def read_basis(basis: str) -> tuple[str, list[str]]:
    """Split a basis into its key of `BASES` and its causes."""
    fallback, _, causes = basis.partition(": ")
    return fallback, causes.split(", ") if causes else []


def without_champion(basis: str, cause: str) -> str:
    """The basis of a forecast made in place of the champion's, which `cause` prevented."""
    fallback, causes = read_basis(basis)
    fallback = "previous_champion" if fallback == "champion" else fallback
    return write_basis(fallback, [cause, *(other for other in causes if other != UNTRAINED)])


def without_pretrained(basis: str) -> str:
    """The basis of a forecast whose blend had to do without a pretrained member."""
    fallback, causes = read_basis(basis)
    fallback = "fewer_members" if fallback == "champion" else fallback
    return write_basis(fallback, [NO_PRETRAINED, *causes])


def is_degraded(basis: str) -> bool:
    """False where the forecast is the best that the site's sources allow."""
    fallback, causes = read_basis(basis)
    if fallback == "weather_only":
        return bool({STALE_READINGS, OLD_WEATHER, DAMAGED_MODEL, FAILED_MODEL} & set(causes))
    return causes != [NO_METER] if fallback == "similar_site" else fallback != "champion"
