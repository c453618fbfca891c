"""Add sites with two years of readings, against a loopback Open-Meteo that keeps the free quota.

    python -m benchmarks.weather_history

It calls `pv-pipeline run` once. Then it times a night with instant replies, and one with slow ones.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import pandas as pd

from pv_pipeline.sources.open_meteo.fetching import recommended_sources
from pv_pipeline.stages.graph import FORECASTS, INPUT_SELECTION, NEW_DATA, PUBLICATION
from pv_pipeline.stages.operation.cycle import run_steps
from pv_pipeline.storage.project import Project
from tests.support.folders import context_at, write_site
from tests.support.services import FakeOpenMeteo


def write_sites(root: Path, service: FakeOpenMeteo, count: int) -> Project:
    """Write PV plants that are a degree apart, each with the sources that `add-site` gives."""
    times = pd.date_range(end=service.now.floor("h"), periods=24 * 730, freq="h", name="time")
    online = [entry | {"url": service.url} for entry in recommended_sources(["pv_power"])]
    for number in range(count):
        sky = service.sky(times - pd.Timedelta("30min"), number, -90)
        readings = pd.DataFrame({"pv_power": sky["ghi"].to_numpy() / 2}, times)
        keys = {"latitude": number, "longitude": -90, "models": ["ridge"]}
        project = write_site(root, readings, f"site{number}", more_sources=online, **keys)
    return project


def time_night(project: Project, service: FakeOpenMeteo, seconds_a_reply: float) -> str:
    """Run the next night, and say when its last forecast was out and when it ended."""
    service.now += pd.Timedelta(days=1)
    service.seconds_a_reply, service.calls, issued = seconds_a_reply, 0, []
    started, cpu = time.monotonic(), time.process_time()

    def note(step: object, *_: object) -> None:
        if step is FORECASTS:
            issued.append(time.monotonic() - started)

    context = context_at(project, service.now)
    context.on_result = note
    cycle = run_steps(context, list(context.sites), (*NEW_DATA, *PUBLICATION))
    return (
        f"Replies of {seconds_a_reply:g} s: {len(issued)} forecasts after {issued[-1]:.1f} s, the "
        f"end after {time.monotonic() - started:.1f} s, {time.process_time() - cpu:.1f} s of CPU, "
        f"{service.calls:.0f} calls, {len(cycle.failures) + len(cycle.problems)} problems"
    )


def first_run(project: Project, service: FakeOpenMeteo) -> None:
    """Call `pv-pipeline run`, and print what it fetched and which inputs each site learns from."""
    started = time.monotonic()
    command = [sys.executable, "-m", "pv_pipeline", "--project", str(project.root), "run"]
    subprocess.run(command, check=True)
    single = sum("run" in request.query for request in service.requests)
    click.echo(
        f"First run: {time.monotonic() - started:.0f} s, {service.calls:,.0f} calls in "
        f"{len(service.requests):,} requests ({single:,} single runs) over "
        f"{service.connections} connections, {service.over_quota} beyond the quota"
    )
    context = context_at(project, service.now)
    for site in context.sites.values():
        click.echo(f"{site.id}: {context.result(INPUT_SELECTION, site).summary}")


@click.command(help=__doc__)
@click.option("--sites", default=5, help="How many sites are added at once.")
@click.option(
    "--nights-only", is_flag=True, help="Leave out `run`, so that all history is lacking."
)
def main(sites: int, nights_only: bool) -> None:
    """Print what the first `run` did, and the time of each night."""
    os.environ.pop("PV_PIPELINE_OPEN_METEO_API_KEY", None)
    now = pd.Timestamp.now("UTC")
    with tempfile.TemporaryDirectory() as folder, FakeOpenMeteo(now=now) as service:
        service.quota = True
        project = write_sites(Path(folder), service, sites)
        if not nights_only:
            first_run(project, service)
        # The first night also loads the libraries.
        for seconds in (0, 0, 2):
            click.echo(time_night(project, service, seconds))


if __name__ == "__main__":
    main()
