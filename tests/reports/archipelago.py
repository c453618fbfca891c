"""A small project, run through the real pipeline, with a site in each state that a page shows."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import yaml

from pv_pipeline.stages import graph
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.cycle import run_step, run_steps
from pv_pipeline.storage.project import Project
from tests.support.histories import ISLAND, island, island_frame
from tests.support.services import FakeOpenMeteo, FakePvgis

# Ten past midnight on the islands, on Friday 10 May, just after the last reading.
NOW = datetime(2024, 5, 10, 6, 10, tzinfo=UTC)
MARKUP_ID = "<script>"
MARKUP_NAME = '</script><script>window.ran=1</script><img src=x onerror="window.ran=1">'
FORMULA = "=1+1"
GRID = "Santa Cruz <b>&</b> Baltra"

_MODELS = ["seasonal_naive", "climatology", "ridge"]


def day_ahead(*targets):
    return {"day_ahead": {"targets": targets, "step": "1h", "horizon": "48h", "issue_at": "00:00"}}


def write_site(project, site_id, **keys):
    text = yaml.safe_dump(ISLAND | keys, allow_unicode=True)
    (project.root / "sites" / f"{site_id}.yaml").write_text(text, encoding="utf-8")


def _file(project, name, frame, **units):
    frame.to_csv(project.root / name)
    columns = {variable: {"from": variable, "unit": unit} for variable, unit in units.items()}
    return {"kind": "file", "path": name, "label": "end", "columns": columns}


def _write_sites(project, urls):
    frame = island_frame(days=70, site=island())
    frame.iloc[500:560] = np.nan
    frame.iloc[-200:-185] = np.nan
    frame.loc[frame.index[900:905], "pv_power"] = 9e4
    weather = frame[["forecast_ghi"]].set_axis(["ghi"], axis=1)
    write_site(
        project,
        "town",
        name="Puerto Ayora",
        grid=GRID,
        sources=[_file(project, "town.csv", frame, pv_power="kW", load="kW", temp_air="degC")],
        forecasts=day_ahead("pv_power", "load"),
        models={"seasonal_naive": {}, "climatology": {}, "ridge": {"tune": {"trials": 3}}},
    )
    other = 0.7 * frame + 0.3 * island_frame(days=70, seed=1)
    hindsight = {"role": "weather_forecast", "known_ahead": "54h", "hindsight": True}
    write_site(
        project,
        MARKUP_ID,
        name=MARKUP_NAME,
        grid=GRID,
        sources=[
            _file(project, "other.csv", other, pv_power="kW"),
            _file(project, "weather.csv", weather, ghi="W/m2") | hindsight,
        ],
        forecasts=day_ahead("pv_power"),
        models=_MODELS,
    )
    write_site(project, FORMULA, forecasts=day_ahead("pv_power"))
    write_site(
        project,
        "cut_off",
        name="Isabela",
        sources=[
            {"kind": "pvgis", "start_year": 2020, "end_year": 2020, "url": urls[0]},
            {"kind": "open_meteo", "url": urls[1]},
        ],
        forecasts=day_ahead("pv_power"),
        models=_MODELS[:2],
    )


def run_archipelago(root):
    project = Project(root).open()
    with FakePvgis() as pvgis, FakeOpenMeteo(now=pd.Timestamp(NOW)) as weather:
        weather.fail((500, "down"))
        _write_sites(project, (pvgis.url, weather.url))
        context = Context(project, started=NOW)
        for site in context.sites.values():
            for stage in graph.PREPARATION:
                run_step(context, stage, site)
            if context.result(graph.PLAN, site).record.trainable:
                for model in graph.wanted_models(site):
                    run_step(context, graph.training(model), site)
            for stage in graph.EVALUATION:
                run_step(context, stage, site)
    days_before = Context(project, since=NOW.replace(day=4), started=NOW.replace(day=9))
    for run, site_ids in ((days_before, ["town"]), (context, list(context.sites))):
        night = run_steps(run, site_ids, (*graph.PUBLICATION, *graph.GRID_EVALUATION))
        assert not night.failures
    (root / "sites" / "typo.yaml").write_text("latitud: <i>1</i>\n")
    return project
