"""`settings.yaml`: what holds for a whole project. The file is optional."""

import os
import re
from datetime import timedelta
from typing import Literal

from pydantic import Field

from pv_pipeline.errors import SiteError
from pv_pipeline.sites.fields import Duration, Strict

REDIS_VARIABLE = "PV_PIPELINE_REDIS_URL"
POSTGRES_VARIABLE = "PV_PIPELINE_POSTGRES_URL"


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
    cpu_slots: int = Field(2, ge=2, description="Runs that the CPU workers take at once, in all.")
    gpus: int = Field(0, ge=0, description="GPU workers. With none, networks train on CPU.")
    redis_url: str | None = Field(None, repr=False, description="Celery's broker.")
    postgres_url: str | None = Field(
        None, repr=False, description="Holds Dagster's runs and Optuna's studies."
    )

    def redis(self) -> str:
        example = "redis://:PASSWORD@host:6379/0"
        return _server_url(self.redis_url, "redis_url", REDIS_VARIABLE, "rediss?", example)

    def postgres(self) -> str:
        """With the driver that dagster-postgres installs, which is not SQLAlchemy's default."""
        schemes, example = r"postgres|postgresql(\+psycopg2)?", "postgresql://USER:PASSWORD@host/DB"
        url = _server_url(self.postgres_url, "postgres_url", POSTGRES_VARIABLE, schemes, example)
        return f"postgresql+psycopg2://{url.partition('://')[2]}"


class ProjectSettings(Strict):
    language: Literal["en", "es"] = Field("en", description="The report's first language.")
    reserve_coverage: float = Field(
        95, ge=50, le=99, description="Share of outcomes that the reserve covers, %."
    )
    retrain_after: Duration = Field(
        timedelta(days=30), description="Retrain once this much new data has come."
    )
    webhook_url: str | None = Field(None, description="Told of failures and fallbacks, as JSON.")
    runs_at_once: int | None = Field(
        None, ge=2, description="On one machine. Without it, one for each core, from 2 to 4."
    )
    cluster: Cluster | None = Field(None, description="With it, runs go to Celery workers.")
