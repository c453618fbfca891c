"""Running the pretrained members of many sites in one batch, before their forecasts are issued."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import pandas as pd

from pv_pipeline.features.inputs import ForecastInputs, inputs_at
from pv_pipeline.features.time_axis import latest_issue_time
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.models.pretrained.chronos import Chronos, predict_together
from pv_pipeline.sites.site import Site, site_tasks, task_key
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.training.serving_record import fitting_champions
from pv_pipeline.stages.training.tasks import history_for
from pv_pipeline.storage.model_store import load_champion


def _work(context: Context, site: Site) -> Iterator[tuple[Chronos, ForecastInputs]]:
    for task in site_tasks(site):
        for entry in fitting_champions(context.project, site, task_key(*task))[:1]:
            champion = load_champion(context.project, site.id, entry["version"])
            spec, now = champion.ensemble.spec, pd.Timestamp(context.as_of or context.started)
            time = latest_issue_time(site, spec.product, spec.phase, now)
            for model in map(champion.member, champion.ensemble.pretrained):
                timeline = Timeline(history_for(context, site, [spec], time), spec, time, time)
                inputs = inputs_at(timeline, pd.DatetimeIndex([time]))
                if isinstance(model, Chronos) and inputs.has_readings().all():
                    yield model, inputs


def predict_ahead(context: Context, sites: Sequence[Site]) -> None:
    """Make the pretrained members' next forecasts together, so that a GPU is kept busy.

    This only saves time. Whatever fails here fails again in the site's own step, which reports it.
    """
    if len(sites) < 2:
        return

    def work() -> Iterator[tuple[Chronos, ForecastInputs]]:
        for site in sites:
            with suppress(Exception):
                yield from _work(context, site)

    with suppress(Exception):
        predict_together(work())
