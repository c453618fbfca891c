"""The names of `power_house` that the report still imports from here."""

from pv_pipeline.forecasting.grid.power_house import HOUR, RUNS_ABOVE, litres_per_hour

__all__ = ["HOUR", "RUNS_ABOVE", "litres_per_hour"]
