"""Converting between (N, H) arrays of forecasts and the rows of the tables."""

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import repeated, utc_times
from pv_pipeline.core.quantiles import ALL_NAMES, QUANTILE_NAMES, TAIL_NAMES
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.forecasting.calibration import all_quantiles
from pv_pipeline.models.model import Prediction

# A tenth of a watt. Finer digits are noise from the order of additions.
DECIMALS = 4


def forecast_rows(
    inputs: ForecastInputs, forecast: Prediction, **labels: str | np.ndarray | None
) -> pd.DataFrame:
    """A row for each issue time and lead, with a column for each label.

    A label is one text for all rows, an (N,) array or an (N, H) array.
    """
    leads = np.arange(1, inputs.leads + 1) * inputs.spec.step
    issued = np.repeat(inputs.issue_seconds, inputs.leads)
    ahead = np.tile(leads, len(inputs))
    quantiles = all_quantiles(forecast, inputs).reshape(-1, len(ALL_NAMES)).round(DECIMALS)
    rows = pd.DataFrame(
        {
            "issue_time": utc_times(issued),
            "valid_time": utc_times(issued + ahead),
            "lead_minutes": ahead // 60,
            "mean": forecast.mean.ravel().round(DECIMALS),
        }
        | dict(zip(ALL_NAMES, quantiles.T, strict=True))
    )
    for name, label in labels.items():
        if isinstance(label, np.ndarray):
            rows[name] = label.ravel() if label.ndim == 2 else np.repeat(label, inputs.leads)
        else:
            rows[name] = None if label is None else repeated(label, len(rows))
    return rows


def prediction_of(rows: pd.DataFrame, leads: int) -> Prediction:
    """The inverse of `forecast_rows`. The rows must be in order of issue time and lead."""
    quantiles = rows[QUANTILE_NAMES].to_numpy().reshape(-1, leads, len(QUANTILE_NAMES))
    tails = rows.reindex(columns=TAIL_NAMES).to_numpy(float).reshape(-1, leads, len(TAIL_NAMES))
    mean = rows["mean"].to_numpy().reshape(-1, leads)
    return Prediction(mean, quantiles, None if np.isnan(tails).all() else tails)
