"""`settings.yaml`: what holds for a whole project. The file is optional."""

from datetime import timedelta
from typing import Literal

from pydantic import Field

from pv_pipeline.sites.fields import Duration, Strict


class ProjectSettings(Strict):
    language: Literal["en", "es"] = Field("en", description="The report's first language.")
    reserve_coverage: float = Field(
        95, ge=50, le=99, description="Share of outcomes that the reserve covers, %."
    )
    retrain_after: Duration = Field(
        timedelta(days=30), description="Retrain once this much new data has come."
    )
    webhook_url: str | None = Field(None, description="Told of failures and fallbacks, as JSON.")
