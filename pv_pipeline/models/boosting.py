"""Gradient boosting with LightGBM: one set of trees for all leads."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from pv_pipeline.features.examples import Examples
from pv_pipeline.features.past import Cases
from pv_pipeline.features.table import feature_table
from pv_pipeline.models.base import ModelSettings, Progress
from pv_pipeline.models.spread import PointModel

if TYPE_CHECKING:
    from optuna import Trial


class BoostingSettings(ModelSettings):
    trees: int = Field(200, ge=1, description="The most trees for each output.")
    learning_rate: float = Field(0.05, gt=0, le=1, description="Share of each tree that is added.")
    leaves: int = Field(31, ge=2, description="Leaves in a tree.")


class Boosting(PointModel):
    Settings = BoostingSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "published": {"trees": 100, "learning_rate": 0.1, "relative": False}
    }

    def learn(self, examples: Examples, progress: Progress) -> Examples:
        import lightgbm

        usable = examples.usable
        data = lightgbm.Dataset(
            feature_table(examples.cases).rows(usable),
            examples.index[usable],
            weight=examples.weight[usable] ** 2,
        )
        settings = self.settings
        parameters = {"learning_rate": settings.learning_rate, "num_leaves": settings.leaves}
        self.booster = lightgbm.train(parameters | {"verbose": -1}, data, settings.trees)
        return examples

    def point(self, cases: Cases) -> np.ndarray:
        point = np.zeros(cases.scale.shape)
        point[cases.active] = self.booster.predict(feature_table(cases).rows(cases.active))
        return point

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        return {
            "learning_rate": trial.suggest_float("learning_rate", 0.02, 0.3, log=True),
            "leaves": trial.suggest_int("leaves", 4, 127, log=True),
        }

    def save(self, folder: Path) -> None:
        super().save(folder)
        (folder / "mean.txt").write_text(self.booster.model_to_string(), encoding="utf-8")

    def load(self, folder: Path) -> None:
        import lightgbm

        super().load(folder)
        self.booster = lightgbm.Booster(model_str=(folder / "mean.txt").read_text(encoding="utf-8"))
