"""The `basis` of a forecast: `champion`, or a fallback and, after a colon, what caused it."""

BASES = {
    "champion": "the champion, with every input that it needs",
    "older_weather": "the champion, with an old weather run",
    "readings_only": "a model that needs no weather forecast",
    "weather_only": "a model that needs no readings",
    "climatology": "what is usual for the season and the hour",
    "clear_sky": "a cloudless sky, since nothing is known of the site",
}
STALE_READINGS = "stale readings"
NO_READINGS = "no live readings"
NO_WEATHER = "no weather forecast"
OLD_WEATHER = "old weather forecast"
LATE_WEATHER = "weather fetched after the issue time"
UNTRAINED = "not trained"


def write_basis(fallback: str, causes: list[str]) -> str:
    return f"{fallback}: {', '.join(causes)}" if causes else fallback


def read_basis(basis: str) -> tuple[str, list[str]]:
    fallback, _, causes = basis.partition(": ")
    return fallback, causes.split(", ") if causes else []


def is_degraded(basis: str) -> bool:
    """False where the forecast is the best that the site's sources allow."""
    fallback, causes = read_basis(basis)
    if fallback == "weather_only":
        return STALE_READINGS in causes or OLD_WEATHER in causes
    return fallback != "champion"
