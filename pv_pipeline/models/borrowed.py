"""Boosted trees that learn from an older neighbour, and forecast from this site's readings."""

from pv_pipeline.features.past import Cases
from pv_pipeline.models.base import READINGS, Prediction
from pv_pipeline.models.boosting import Boosting


class Borrowed(Boosting):
    borrows = True

    def predict(self, cases: Cases) -> Prediction:
        return super().predict(cases.target_only())

    def needs(self, cases: Cases) -> frozenset[str]:
        return frozenset({READINGS})
