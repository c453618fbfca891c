"""Multiple regression by least squares: the load study's reference."""

from typing import Any, ClassVar

import numpy as np

from pv_pipeline.features.examples import Examples
from pv_pipeline.models.base import Progress
from pv_pipeline.models.pairs import STUDY, PairModel, PairSettings

_MOST_ROWS = 200_000
# Inputs that repeat one another, to within this share, do not get opposing coefficients.
_COLLINEAR = 1e-3


class Linear(PairModel):
    Settings = PairSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = {"published": STUDY}

    def learn(self, examples: Examples, progress: Progress) -> Examples:
        rows, target, pairs = self.training_rows(examples, _MOST_ROWS)
        weight = examples.weight[pairs]
        design = np.column_stack([np.ones(len(rows)), rows]) * weight[:, None]
        self.arrays["coefficients"] = np.linalg.lstsq(design, target * weight, _COLLINEAR)[0]
        return examples

    def regress(self, rows: np.ndarray) -> np.ndarray:
        coefficients = self.arrays["coefficients"]
        return coefficients[0] + rows @ coefficients[1:]
