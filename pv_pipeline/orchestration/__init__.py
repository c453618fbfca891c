"""Dagster's assets, jobs, schedules and sensors."""

import warnings

# Checks by partition are a preview feature of the pinned Dagster; users cannot act on that.
warnings.filterwarnings("ignore", message=".*(is currently in preview|is currently in beta).*")
