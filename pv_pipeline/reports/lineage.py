"""The data that a site's models were trained on, how training went, and which model is in use."""

from typing import NamedTuple

import pandas as pd

from pv_pipeline.features.history import NEIGHBOUR
from pv_pipeline.forecasting.basis import read_basis
from pv_pipeline.reports.outlook import Outlook
from pv_pipeline.reports.site_status import SiteStatus, of_task
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.tables import part_files, read_table

_MIN_WEIGHT = 0.005
_WITHOUT_INPUTS = dict.fromkeys(("climatology", "clear_sky"), "no_inputs")
_TABLES = (
    "model_versions",
    "training_data",
    "promotions",
    "champion_weights",
    "training_curves",
    "tuning_trials",
    "input_selection",
)


class Training(NamedTuple):
    """The training of one product and target. `champion` and `data` are rows of `model_versions`
    and `training_data`. `blends` holds model weights, by the key of their label. `curves` and
    `searches` are by model."""

    product: str
    target: str
    champion: pd.Series | None
    data: pd.Series | None
    blends: dict[str, pd.Series]
    promotions: pd.DataFrame
    curves: dict[str, pd.DataFrame]
    searches: dict[str, pd.DataFrame]
    inputs: pd.DataFrame

    @property
    def neighbours(self) -> pd.DataFrame:
        """The rows of `inputs` for neighbouring sites that have a correlation."""
        rows = self.inputs[self.inputs["kind"] == "neighbour"]
        return rows.dropna(subset=["correlation", "index_correlation"], how="all")


def _local(project: Project, site: Site, table: str) -> pd.DataFrame:
    rows = read_table(project, table, site.id)
    for name, (kind, _) in SCHEMAS[table].columns.items():
        if kind == "time" and len(rows):
            rows[name] = rows[name].dt.tz_convert(site.zone)
    return rows


def _row(rows: pd.DataFrame, column: str, value: object) -> pd.Series | None:
    found = rows[rows[column] == value]
    return found.iloc[-1] if len(found) else None


def _shares(rows: pd.DataFrame) -> pd.Series:
    """Each member's share of the mean, averaged over the leads."""
    shares = rows.groupby("member")["mean_weight"].sum() / rows["lead_minutes"].nunique()
    return shares[shares >= _MIN_WEIGHT].sort_values(ascending=False)


def _blends(rows: pd.DataFrame, basis: str) -> dict[str, pd.Series]:
    """The champion's usual weights, and those that `basis` names if they are different."""
    # The overview must not wait for the models' libraries to load.
    from pv_pipeline.models.model import FALLBACK_LEVELS

    best = next((level for level in FALLBACK_LEVELS if (rows["rung"] == level).any()), None)
    fallback = read_basis(basis)[0]
    used = fallback if fallback in FALLBACK_LEVELS else _WITHOUT_INPUTS.get(fallback, best)
    levels = {"blend": best} | ({} if used == best else {"blend_used": used})
    return {
        label: _shares(own)
        for label, level in levels.items()
        if len(own := rows[rows["rung"] == level])
    }


def _training(
    task: tuple[str, str], outlook: Outlook | None, tables: dict[str, pd.DataFrame]
) -> Training:
    promotions = tables["promotions"].sort_values("decided_at", ascending=False)
    promoted = promotions["model_version"][promotions["decision"] != "rejected"]
    version = outlook.rows["model_version"].iloc[0] if outlook else next(iter(promoted), None)
    champion = _row(tables["model_versions"], "model_version", version)
    data_version = None if champion is None else champion["data_version"]
    weights, inputs = tables["champion_weights"], tables["input_selection"]
    return Training(
        *task,
        champion,
        _row(tables["training_data"], "data_version", data_version),
        _blends(weights[weights["model_version"] == version], outlook.basis if outlook else ""),
        promotions,
        dict(iter(tables["training_curves"].groupby("model"))),
        dict(iter(tables["tuning_trials"].groupby("model"))),
        inputs.assign(input=inputs["input"].str.removeprefix(NEIGHBOUR)),
    )


def read_training(project: Project, site: Site, status: SiteStatus) -> list[Training]:
    """The training of each task that has a model. It describes the champion that issued the newest
    forecast, or else the one that was promoted last."""
    if not part_files(project, "model_versions", site.id):
        return []
    tables = {name: _local(project, site, name) for name in _TABLES}
    outlooks = {(outlook.product, outlook.target): outlook for outlook in status.outlooks}
    return [
        _training(task, outlooks.get(task), own)
        for task in status.tasks
        for own in [{name: of_task(rows, *task) for name, rows in tables.items()}]
        if len(own["model_versions"])
    ]


def read_sources(project: Project, site: Site) -> pd.DataFrame:
    """The site's rows of `sources`, newest first, in local time."""
    return _local(project, site, "sources").sort_values("arrived_at", ascending=False)
