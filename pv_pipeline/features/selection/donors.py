"""Find a donor site: a neighbour whose long record can train a model for a new solar site.

How clouds pass is much the same at nearby plants, and a few weeks of readings do not show it.
"""

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.features.history import History
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.spec_fitting import fit_spec
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.physics.sun import distance_km

# With this many days of readings, a site's own models are as good as borrowed ones.
ENOUGH_DAYS = 60


def days_measured(history: History, spec: FeatureSpec, until: pd.Timestamp) -> int:
    """The days up to `until` on which a meter gave the target. Modelled data does not count."""
    record = history.target(spec.target, pd.Timedelta(spec.product.step))
    if record is None or record.modelled:
        return 0
    return len(np.unique(record.frame.index[~np.isnan(record.trusted(until))].normalize()))


def choose_donor(history: History, spec: FeatureSpec, until: pd.Timestamp) -> str | None:
    """The nearest neighbour with enough readings by `until`, if this site has too few."""
    site = history.site
    if not (spec.traits.has_clear_sky and spec.metered):
        return None
    if days_measured(history, spec, until) >= ENOUGH_DAYS:
        return None
    distances = {
        name: distance_km(site, other.site.latitude, other.site.longitude)
        for name, other in sorted(history.neighbours.items())
        if (site.neighbours is None or name in site.neighbours)
        and days_measured(other, spec, until) >= ENOUGH_DAYS
    }
    return min(distances, key=distances.__getitem__, default=None)


def donor_timeline(timeline: Timeline, until: pd.Timestamp) -> Timeline:
    """The donor site's readings up to `until`, with the same features as this site has."""
    own = timeline.spec
    donor = timeline.history.neighbours.get(own.donor or "")
    donor = donor and timeline.history.neighbour(own.donor or "")
    record = donor.records.get(own.target) if donor else None
    span = record.span() if record else None
    if donor is None or span is None or span[0] >= until:
        raise Unsuitable(
            f"it is for a solar site with under {ENOUGH_DAYS} days of data, beside an older one."
        )
    spec = fit_spec(donor, own.product, own.target, until)
    spec = spec.model_copy(update={"lags": own.lags, "delay": max(own.delay, spec.delay)})
    return Timeline(donor, spec, span[0], min(span[1], until))
