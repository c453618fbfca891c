"""The load of a feeder that has no meter: the shape of a similar site's, at the given energy."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.history import History
from pv_pipeline.features.inputs import ForecastInputs, inputs_at
from pv_pipeline.features.spec_fitting import bare_spec
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.forecasting import basis
from pv_pipeline.models.model import Prediction
from pv_pipeline.models.registry import build_model

# How far a feeder's load strays from a similar site's, as a share of that load or of its mean.
_DEVIATION = 0.3
_RECENT_DAYS = 28


def forecast_like(similar: History, inputs: ForecastInputs) -> tuple[Prediction, list[str]]:
    """The forecast in kW, without bounds, and the basis of each issue time.

    `inputs` are those of the feeder, whose spec has its mean load as `level`. The similar site's
    forecast is taken relative to that site's last week. Without its readings, the load is flat.
    """
    own, times = inputs.spec, inputs.issue_times
    record = similar.target(own.target, pd.Timedelta(own.product.step))
    readings = pd.Series(record.trusted(times[0]) if record else [], dtype=float).dropna()
    level = readings.abs().mean() if readings.any() else 1.0
    spec = bare_spec(similar, own.product, own.target)
    spec = spec.model_copy(update={"phase": own.phase, "level": level})
    theirs = inputs_at(Timeline(similar, spec, times[0], times[-1]), times)
    index = build_model("gaussian_process").predict(theirs)

    median = index.quantiles[..., [len(QUANTILES) // 2]]
    unlike = _DEVIATION * np.maximum(np.abs(median), 1) * ndtri(QUANTILES)
    quantiles = median + np.sign(unlike) * np.hypot(index.quantiles - median, unlike)
    known = np.isfinite(theirs.recent_mean(_RECENT_DAYS * theirs.steps_per_day))
    causes = ([basis.NO_METER] if has else [basis.NO_METER, basis.NO_SIMILAR] for has in known)
    labels = [basis.write_basis("similar_site", each) for each in causes]
    return Prediction(index.mean * own.level, quantiles * own.level), labels
