"""Small project folders, and the pipeline run on them with or without Dagster."""

import pandas as pd
import yaml
from click.testing import CliRunner

from pv_pipeline.cli.main import main
from pv_pipeline.models.registry import model_class
from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.cycle import run_step, run_steps
from pv_pipeline.storage.database import query
from pv_pipeline.storage.project import Project
from tests.support.histories import DAY_AHEAD, ISLAND

UNITS = {"pv_power": "kW", "load": "kW", "ghi": "W/m2", "temp_air": "degC"}
QUICK_MODELS = ["seasonal_naive", "climatology", "physical", "ridge"]
VALUES = ["mean", "q05", "q10", "q25", "q50", "q75", "q90", "q95"]
_QUICK = {"epochs": 2, "members": 3, "trees": 15}


def quick_settings(name):
    fields = model_class(name).Settings.model_fields
    return {key: value for key, value in _QUICK.items() if key in fields}


def write_readings(root, frame, name="island"):
    path = root / "data" / f"{name}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path)


def write_site(
    root, frame, name="island", targets=("pv_power",), product=DAY_AHEAD, data=None, **keys
):
    """A site that reads `frame`. Its `forecast_*` columns are weather, known 30 hours ahead."""
    write_readings(root, frame, data or name)
    file = {"kind": "file", "path": f"data/{data or name}.csv", "label": "end"}
    measured = {v: {"from": v, "unit": UNITS[v]} for v in frame if v in UNITS}
    ahead = {
        v: {"from": f"forecast_{v}", "unit": UNITS[v]} for v in UNITS if f"forecast_{v}" in frame
    }
    sources = [file | {"columns": measured}]
    if ahead:
        sources.append(file | {"role": "weather_forecast", "known_ahead": "30h", "columns": ahead})
    site = ISLAND | {
        "sources": sources + keys.pop("more_sources", []),
        "forecasts": {"main": {"targets": list(targets), **product}},
        "models": QUICK_MODELS,
    }
    (root / "sites").mkdir(exist_ok=True)
    (root / "sites" / f"{name}.yaml").write_text(yaml.safe_dump(site | keys), encoding="utf-8")
    return Project(root).open()


def context_at(project, now=None, **options):
    moments = {
        k: pd.Timestamp(v).to_pydatetime() for k, v in options.items() if k != "retrain" and v
    }
    started = {"started": pd.Timestamp(now).to_pydatetime()} if now else {}
    return Context(project, **options | moments | started)


def train(project, name="island", now=None, evaluate=True, **options):
    """Every step up to the scores. Returns each one's outcome by name."""
    context, site = context_at(project, now, **options), project.site(name)
    steps = [*stages.PREPARATION, *map(stages.training, stages.wanted_models(site))]
    steps += stages.EVALUATION if evaluate else [stages.CHAMPION]
    return {step.name: run_step(context, step, site) for step in steps}


def night(project, now=None, sites=None, **options):
    steps = (*stages.NEW_DATA, *stages.PUBLICATION, *stages.GRID_EVALUATION)
    context = context_at(project, now, **options)
    return run_steps(context, sites or list(project.site_files()), steps)


def table(project, name, where="true"):
    return query(project, f"SELECT * FROM {name} WHERE {where} ORDER BY ALL")


def command(root, *arguments):
    return CliRunner().invoke(main, ["--project", str(root), *map(str, arguments)])
