"""Compare the reserve with the rule of thumb, and simulate what the forecasts are worth.

python -m benchmarks.reserve ../shared/benchmark

It runs terre_sainte, and el_hierro with the wind farm in its files and an assumed fleet.
"""

import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import yaml

from benchmarks.cases import markdown, timed_run, working_copy
from pv_pipeline.forecasting.grid.reserve import fixed_rule, reserve_levels
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_table

GRIDS = ("terre_sainte", "el_hierro")
# The island has other gensets, and pumped storage in place of a battery.
FLEET = yaml.safe_load("""
assumed: true
min_running: 1
generators:
  - {name: large, count: 3, capacity_kw: 2000, litres_per_hour: 65, litres_per_kwh: 0.225,
     litres_per_start: 30, min_up: 3h}
  - {name: small, count: 4, capacity_kw: 1000, litres_per_hour: 35, litres_per_kwh: 0.235,
     litres_per_start: 15, min_up: 2h}
battery: {energy_kwh: 2000, power_kw: 2000, efficiency: 0.9}
""")


def with_wind(site: dict[str, Any]) -> dict[str, Any]:
    """Add the wind farm and the measured wind to the keys of el_hierro's site file."""
    readings, weather = (source["columns"] for source in site["sources"])
    readings["wind_power"] = {"from": "wind", "unit": "MW"}
    weather["wind_speed"] = {"from": "wspd", "unit": "mph"}
    weather["wind_direction"] = {"from": "wdir", "unit": "deg"}
    site["forecasts"]["day_ahead"]["targets"].append("wind_power")
    return site | {"wind": {"capacity_kw": 11500, "hub_height": 64}}


def prepare(folder: Path, work: Path, early: bool, models: tuple[str, ...]) -> Project:
    """Copy the two sites. With `early`, their validation period serves as the test period."""
    project = working_copy(folder, work)
    for path in (work / "sites").glob("*.yaml"):
        if path.stem not in GRIDS:
            path.unlink()
            continue
        site = yaml.safe_load((folder / "sites" / path.name).read_bytes()) | {"grid": path.stem}
        site = with_wind(site) if path.stem == "el_hierro" else site
        site |= {"models": list(models)} if models else {}
        if early:
            start, end = (pd.Timestamp(site["split"][k]) for k in ("validation_from", "test_from"))
            times = {
                "validation_from": start - (end - start),
                "test_from": start,
                "test_until": end,
            }
            site["split"] = {key: time.isoformat() for key, time in times.items()}
        path.write_text(yaml.safe_dump(site), encoding="utf-8")
    (work / "grids").mkdir(exist_ok=True)
    (work / "grids" / "el_hierro.yaml").write_text(yaml.safe_dump(FLEET), encoding="utf-8")
    return project


def reserve_line(project: Project, grid: str) -> dict[str, str]:
    """A grid's figures. The rule gets the scale that suits the test period best."""
    rows = read_table(project, "net_load_backtests", grid)
    wide = rows.pivot(index=["issue_time", "valid_time"], columns="quantity")
    wide = wide[wide["observed"]["net_load"].notna()]
    need, ours = (wide["observed"] - wide["mean"])["net_load"], wide["reserve_up"]["net_load"]
    level, rule = reserve_levels(rows["reserve_coverage"].iloc[0])[1], fixed_rule(wide["mean"])
    rule *= np.quantile(need / rule, level, weights=rule, method="inverted_cdf")
    loss, rule_loss = (
        np.maximum(level * (need - held), (level - 1) * (need - held)).mean()
        for held in (ours, rule)
    )
    days = read_table(project, "net_load_days_backtests", grid).dropna(subset="observed_energy")
    held = days["observed_energy"].between(days["energy_q10"], days["energy_q90"])
    return {
        "Grid": grid,
        "Short, % of hours": f"{100 * (need > ours).mean():.2f}",
        "Promised": f"{100 * (1 - level):.2f}",
        "Pinball, kW": f"{loss:.4g}",
        "The rule's": f"{rule_loss:.4g}",
        "Lower by, %": f"{100 * (1 - loss / rule_loss):.1f}",
    } | {
        f"Days inside: {quantity}, %": f"{100 * share:.1f}"
        for quantity, share in held.groupby(days["quantity"]).mean().items()
    }


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--work", type=click.Path(path_type=Path), help="Keep the copy here, to resume.")
@click.option("--early", is_flag=True, help="Test on the validation period, to develop.")
@click.option("--model", "models", multiple=True, help="Train only this model. May be repeated.")
def main(folder: Path, work: Path | None, early: bool, models: tuple[str, ...]) -> None:
    """Print the figures of the reserve, and of the policies at el_hierro."""
    with tempfile.TemporaryDirectory() as scratch:
        timed_run(project := prepare(folder, work or Path(scratch), early, models))
        click.echo(markdown([reserve_line(project, grid) for grid in GRIDS]) + "\n")
        scores = read_table(project, "dispatch_scores", "el_hierro").set_index("policy")
        figures = scores.select_dtypes("number").map("{:,.0f}".format).reset_index()
        click.echo(markdown(figures.to_dict("records")))


if __name__ == "__main__":
    main()
