"""The charts that templates may draw."""

from pv_pipeline.reports.charts.timelines import (
    forecast,
    hours,
    interval_labels,
    reserve,
    sparkline,
    week,
)

__all__ = ["forecast", "hours", "interval_labels", "reserve", "sparkline", "week"]
