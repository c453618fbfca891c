"""Gradient boosting: trees that correct a ridge regression.

The first leads of a product issued at every step get trees of their own, because the latest
readings mean something different to them than to the rest.
"""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from pv_pipeline.features.climate import QUANTILES
from pv_pipeline.features.examples import Examples
from pv_pipeline.features.past import Cases
from pv_pipeline.features.table import Table, feature_table
from pv_pipeline.models.base import Model, ModelSettings, Prediction, Progress
from pv_pipeline.models.ridge import fit_ridge, run_ridge

if TYPE_CHECKING:
    from optuna import Trial

    from pv_pipeline.models.trees import Band, Pairs

_BAND_ENDS = (1, 4)
_CASES_FOR_BANDS = 5000


class BoostingSettings(ModelSettings):
    trees: int = Field(160, ge=1, description="The most trees for the mean.")
    learning_rate: float = Field(0.06, gt=0, le=1, description="Share of each tree that is added.")
    leaves: int = Field(24, ge=2, le=4096, description="Leaves in a tree.")
    leaf_share: float = Field(0.003, ge=0, lt=0.5, description="Least share of the data in a leaf.")
    rows: int = Field(
        50_000, ge=100, description="The most pairs that a band of leads learns from."
    )
    correct: bool = Field(
        True, description="Correct a ridge regression, with random splits and early stopping."
    )


def _draw(weight: np.ndarray, rows: int, seed: int) -> np.ndarray:
    """How many pairs each stands for; 0 if it is left out. Dim hours are drawn less often."""
    usable = np.count_nonzero(weight)
    chance = np.minimum(weight * rows / weight.sum(), 1) if usable > rows else (weight > 0) * 1.0
    drawn = np.random.default_rng(seed).random(weight.shape) < chance
    return drawn / np.where(drawn, chance, 1)


class Boosting(Model):
    Settings = BoostingSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "published": {"trees": 100, "learning_rate": 0.1, "relative": False, "correct": False}
    }

    def __init__(self, settings: BoostingSettings) -> None:
        super().__init__(settings)
        self.bands: list[Band] = []

    def _start(self, cases: Cases, table: Table) -> np.ndarray:
        if self.settings.correct:
            return run_ridge(cases, table, self.arrays)
        return np.full(cases.scale.shape, self.facts["usual"])

    def _pairs(self, cases: Cases, table: Table, start: np.ndarray, wanted: np.ndarray) -> "Pairs":
        from pv_pipeline.models.trees import Pairs

        latest = np.minimum(cases.recent_mean(1), 1.5)[np.nonzero(wanted)[0]]
        return Pairs(table.rows(wanted), start[wanted], latest)

    def _in_bands(self, leads: int) -> list[np.ndarray]:
        lead = np.arange(leads)
        return [(lead >= a) & (lead < b) for a, b in pairwise([0, *self.facts["band_ends"], leads])]

    def fit(self, examples: Examples, progress: Progress) -> None:
        from pv_pipeline.models.trees import Lesson, fit_band

        settings, cases, table = self.settings, examples.cases, feature_table(examples.cases)
        ends = _BAND_ENDS if len(examples) >= _CASES_FOR_BANDS else ()
        self.facts["band_ends"] = [end for end in ends if end < cases.leads]
        self.facts["usual"] = float(np.nanmean(examples.index))
        if settings.correct:
            self.arrays |= fit_ridge(examples, table)
        start, held_out = self._start(cases, table), examples.held_out()
        for number, leads in enumerate(self._in_bands(cases.leads), 1):
            count = _draw(examples.weight * leads, settings.rows, settings.seed)
            drawn = count > 0
            held = held_out[np.nonzero(drawn)[0]]
            lesson = Lesson(
                examples.index[drawn], examples.weight[drawn], count[drawn], held, len(examples)
            )
            band, curve = fit_band(self._pairs(cases, table, start, drawn), lesson, settings)
            self.bands.append(band)
            self.facts["curves"] = curve
            progress(number, min(held_out_loss for *_, held_out_loss in curve))

    def predict(self, cases: Cases) -> Prediction:
        table = feature_table(cases)
        start = self._start(cases, table)
        mean, quantiles = np.zeros(start.shape), np.zeros((*start.shape, len(QUANTILES)))
        for band, leads in zip(self.bands, self._in_bands(cases.leads), strict=True):
            if (wanted := cases.active & leads).any():
                pairs = self._pairs(cases, table, start, wanted)
                mean[wanted], quantiles[wanted] = band.predict(pairs)
        return Prediction(mean, quantiles)

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        return {
            "learning_rate": trial.suggest_float("learning_rate", 0.01, 0.2, log=True),
            "leaves": trial.suggest_int("leaves", 4, 127, log=True),
            "leaf_share": trial.suggest_float("leaf_share", 0.0003, 0.05, log=True),
        }

    def save(self, folder: Path) -> None:
        self.facts["bands"] = [
            {"persistence": b.persistence, "shares": b.shares} for b in self.bands
        ]
        super().save(folder)
        for number, band in enumerate(self.bands):
            for output, booster in band.boosters.items():
                (folder / f"{output}_{number}.txt").write_bytes(booster.model_to_string().encode())

    def load(self, folder: Path) -> None:
        from lightgbm import Booster

        from pv_pipeline.models.trees import OUTPUTS, Band

        super().load(folder)
        for number, facts in enumerate(self.facts["bands"]):
            texts = {output: (folder / f"{output}_{number}.txt").read_bytes() for output in OUTPUTS}
            boosters = {output: Booster(model_str=text.decode()) for output, text in texts.items()}
            self.bands.append(Band(boosters, **facts))
