"""The optional file `settings.yaml`, which applies to a whole project."""

import os
import re
from collections.abc import Callable
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pv_pipeline.core.errors import SiteError
from pv_pipeline.core.secrets import check_references, expand
from pv_pipeline.sites.fields import Duration, Strict

REDIS_VARIABLE = "PV_PIPELINE_REDIS_URL"
POSTGRES_VARIABLE = "PV_PIPELINE_POSTGRES_URL"
WEBHOOK_VARIABLE = "PV_PIPELINE_WEBHOOK_URL"
# A live forecast is made less than this long after its issue time.
OLDEST_LIVE_ISSUE = timedelta(days=2)


def _named_addresses(given: object) -> object:
    # The values are not quoted back, because each is a secret.
    if not isinstance(given, dict) or not all(isinstance(url, str) for url in given.values()):
        raise ValueError("give each receiver a line of its own, like `operators: tgram://...`.")
    # A name becomes part of a file's name, also where capitals make no difference.
    if "webhook" in given or not all(re.fullmatch(r"[a-z0-9_-]{1,40}", str(n)) for n in given):
        raise ValueError("a name has small letters, digits, _ and - only, and is not `webhook`.")
    return given


_WithSecrets = Annotated[str, AfterValidator(check_references)]


def webhook_address(configured: Callable[[], str | None]) -> str | None:
    """Return the webhook's URL, which is a secret. `configured` gives that of `settings.yaml`, and
    is not called if the environment has one, so a broken file does not silence the webhook."""
    if url := os.environ.get(WEBHOOK_VARIABLE, "").strip():
        return url
    written = configured() or ""
    try:
        return expand(written).strip() or None
    except SiteError as error:
        raise SiteError(f"settings.yaml: webhook_url: {error}") from None


def _server_url(given: str | None, key: str, variable: str, schemes: str, example: str) -> str:
    url = os.environ.get(variable) or given or ""
    # The value is not quoted back, because it may hold a password.
    if not re.fullmatch(rf"({schemes})://\S+", url):
        raise SiteError(
            f"settings.yaml: cluster.{key}: expected an address like {example}. "
            f"Give it there, or in {variable}, which takes precedence."
        )
    return url


class Cluster(Strict):
    """The workers and servers that share a project's runs between computers."""

    cpu_slots: int = Field(2, ge=2, description="Runs that the CPU workers take at once, in all.")
    gpus: int = Field(0, ge=0, description="GPU workers. With none, networks train on CPU.")
    redis_url: str | None = Field(None, repr=False, description="Celery's broker.")
    postgres_url: str | None = Field(
        None, repr=False, description="Holds Dagster's runs and Optuna's studies."
    )

    def redis(self) -> str:
        """Return the URL of Redis, from the settings or the environment."""
        example = "redis://:PASSWORD@host:6379/0"
        return _server_url(self.redis_url, "redis_url", REDIS_VARIABLE, "rediss?", example)

    def postgres(self) -> str:
        """Return the URL of PostgreSQL, with the driver that dagster-postgres installs."""
        schemes, example = r"postgres|postgresql(\+psycopg2)?", "postgresql://USER:PASSWORD@host/DB"
        url = _server_url(self.postgres_url, "postgres_url", POSTGRES_VARIABLE, schemes, example)
        return f"postgresql+psycopg2://{url.partition('://')[2]}"


class Destination(Strict):
    """A URL or a database table to which each new forecast is pushed."""

    url: _WithSecrets = Field(
        repr=False, description="An `https://` address, or with `table` a SQLAlchemy URL."
    )
    table: str | None = Field(
        None, min_length=1, description="`NAME` or `SCHEMA.NAME`. It is created if it is missing."
    )
    send: Literal["forecasts", "net_load", "dispatch_plans"] = Field(
        "forecasts", description="The table whose rows are sent."
    )
    only: tuple[str, ...] = Field((), description="Only these sites, or these grids.")
    headers: dict[str, _WithSecrets] = Field(
        {}, repr=False, description="HTTP headers, such as `Authorization`."
    )
    catch_up: Duration = Field(
        timedelta(days=30), description="After an outage, older forecasts are not sent."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        # The URL is not quoted back, because it may hold a password.
        is_web = self.url.lower().startswith(("http://", "https://"))
        if self.table and (is_web or self.headers):
            raise ValueError("`table` needs a database's URL and no `headers`. Remove one of them.")
        if not (self.table or is_web or self.url.startswith("${")):
            raise ValueError("`url` must begin with https:// or http://. A database needs `table`.")
        if not all(re.fullmatch(r"[\w-]+", name, re.ASCII) for name in self.headers):
            raise ValueError("a header's name may have only letters, digits and hyphens.")
        if not OLDEST_LIVE_ISSUE <= self.catch_up <= timedelta(days=3650):
            raise ValueError("`catch_up` must be from 2d to 3650d.")
        return self


class ProjectSettings(Strict):
    """The keys of `settings.yaml`, which apply to every site of a project."""

    language: Literal["en", "es"] = Field("en", description="The report's first language.")
    reserve_coverage: float = Field(
        95, ge=50, le=99, description="Share of actual values that the reserve covers, %."
    )
    retrain_after: Duration = Field(
        timedelta(days=30), description="Retrain once this much new data has come."
    )
    webhook_url: str | None = Field(
        None,
        repr=False,
        description="Told of each alert and recovery, as JSON. It may hold "
        f"`${{PV_PIPELINE_SECRET_NAME}}`. `{WEBHOOK_VARIABLE}` takes precedence.",
    )
    alerts: Annotated[dict[str, _WithSecrets], BeforeValidator(_named_addresses)] = Field(
        {},
        repr=False,
        description="Chat services and mailboxes that are told of each alert: a name that you "
        "choose, and an Apprise URL or the address that the service gives.",
    )
    push: dict[str, Destination] = Field(
        {}, description="Where each new forecast is sent, by a name that you choose."
    )
    runs_at_once: int | None = Field(
        None, ge=2, description="On one machine. Without it, one for each core, from 2 to 4."
    )
    cluster: Cluster | None = Field(None, description="With it, runs go to Celery workers.")
