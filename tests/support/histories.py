"""A made-up island with sun, load and weather forecasts, as frames and as a `History`."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pv_pipeline.features.history import History, Record
from pv_pipeline.features.spec_fitting import fit_spec
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import WeatherChannel

ISLAND = {
    "latitude": -0.7,
    "longitude": -90.3,
    "timezone": "Pacific/Galapagos",
    "pv": {"capacity_kw": 1000, "tilt": 10, "azimuth": 0},
}
DAY_AHEAD = {"step": "1h", "horizon": "24h", "issue_at": "00:00"}
INTRADAY = {"step": "1h", "horizon": "3h"}


def island(**changes):
    return Site.model_validate({"id": "island", **ISLAND, **changes})


def _drift(rng, size, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=size))


def island_frame(days=60, step="1h", start="2024-03-01T06:00Z", seed=0, site=None):
    """Readings, and `forecast_*` columns that know part of the weather. Stamps end intervals."""
    site, step, rng = site or island(), pd.Timedelta(step), np.random.default_rng(seed)
    times = pd.date_range(start, periods=pd.Timedelta(days=days) // step + 1, freq=step)[1:]
    hours = step / pd.Timedelta("1h")
    slow, fast = _drift(rng, len(times), 0.95**hours), _drift(rng, len(times), 0.5**hours)
    clearness = np.clip(0.72 + 0.2 * slow + 0.08 * fast, 0.1, 1.03)
    local = (times - step / 2).tz_convert(site.zone)
    hour = (local.hour + local.minute / 60).to_numpy()
    warmth = 24 + 3 * np.sin((hour - 9) / 24 * 2 * np.pi) + 2 * slow
    shape = (
        1 + 0.25 * np.sin((hour - 12) / 24 * 2 * np.pi) + 0.2 * np.exp(-((hour - 19.5) ** 2) / 3)
    )
    load = 3000 * shape * np.where(local.day_of_week >= 5, 0.85, 1) + 40 * (warmth - 24)
    ghi = clear_value("ghi", times - step / 2, site)
    return pd.DataFrame(
        {
            "pv_power": clear_value("pv_power", times - step / 2, site) * clearness * 0.9,
            "ghi": ghi * clearness,
            "temp_air": warmth + rng.normal(0, 0.2, len(times)),
            "load": load + 50 * _drift(rng, len(times), 0.7**hours),
            "forecast_ghi": ghi * np.clip(0.72 + 0.2 * slow, 0.1, 1),
            "forecast_temp_air": warmth,
        },
        index=times.rename("time"),
    ).round(2)


def record_of(values, modelled=False):
    """A record in which every reading is good."""
    step = values.index[1] - values.index[0]
    frame = pd.DataFrame({"value": values, "known_value": values, "measured": values.notna()})
    frame["untrusted_from"] = pd.Series(pd.NaT, values.index, "datetime64[us, UTC]")
    return Record(frame, step, step / 2, modelled)


def island_history(frame=None, site=None, weather=True):
    frame = island_frame() if frame is None else frame
    step = frame.index[1] - frame.index[0]
    known_at = frame.index - pd.Timedelta("30h")
    forecasts = [
        WeatherChannel(
            name.removeprefix("forecast_"),
            pd.DataFrame(
                {"known_at": known_at, "time": frame.index, "value": frame[name].to_numpy()}
            ).dropna(),
            step,
            step / 2,
        )
        for name in frame
        if weather and name.startswith("forecast_")
    ]
    records = {name: record_of(frame[name]) for name in frame if not name.startswith("forecast_")}
    return History(site or island(), records, forecasts)


def island_timeline(target="pv_power", product=INTRADAY, history=None, until=None, **spec):
    """A timeline over the whole history, framed on what was known at `until`."""
    history = history or island_history()
    first, last = history.records[target].span()
    product = island(forecasts={"p": {"targets": [target], **product}}).forecasts["p"]
    learned = fit_spec(history, product, target, until or last)
    return Timeline(history, learned.model_copy(update=spec), first, last)
