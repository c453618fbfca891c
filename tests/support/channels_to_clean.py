"""Small made-up sites and channels for the cleaning tests."""

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.clean import clean
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel


def make_site(**settings):
    """Near Greenwich's meridian, so that 12:00 UTC is about noon."""
    place = {"id": "plant", "latitude": 20, "longitude": 0, "timezone": "UTC"}
    return Site.model_validate({**place, "pv": {"capacity_kw": 100}, **settings})


def stamps(days, step="10min", start="2023-03-01"):
    first = pd.Timestamp(start, tz="UTC")
    return pd.date_range(first, first + pd.Timedelta(days=days), freq=step, unit="us")


def channel(variable, values, step=None, **settings):
    step = pd.Timedelta(step or values.index.to_series().diff().min())
    return Channel(variable, values, step, step / 2, **settings)


def clear(site, times, variable="pv_power"):
    return pd.Series(clear_value(variable, times - (times[1] - times[0]) / 2, site), times)


def cloudy(site, times, variable="pv_power", seed=0):
    noise = pd.Series(np.random.default_rng(seed).normal(size=len(times)), times)
    return clear(site, times, variable) * (0.75 + 0.5 * noise.ewm(span=9).mean()).clip(0.15, 1.05)


def demand(times, seed=0):
    """About 1,000 kW, with a sharp evening peak and quieter weekends."""
    hour = times.hour + times.minute / 60
    shape = 900 - 200 * np.cos(hour / 24 * 2 * np.pi) + 900 * np.exp(-((hour - 20) ** 2))
    noise = np.random.default_rng(seed).normal(1, 0.015, len(times))
    return pd.Series(shape * np.where(times.day_of_week >= 5, 0.8, 1) * noise, times)


def windy(times, seed=0):
    """The speed at 100 m, with calms and storms, and the power of a 100 kW farm in it."""
    random = np.random.default_rng(seed)
    span = pd.Timedelta("12h") / (times[1] - times[0])
    parts = pd.DataFrame(random.normal(size=(len(times), 2))).ewm(span=span, adjust=False).mean()
    speed = pd.Series(7.5 * span**0.5 * np.hypot(parts[0], parts[1]).to_numpy(), times)
    at_hubs = speed * 0.97 * random.normal(1, 0.02, len(times))
    power = 100 * ((at_hubs**3 - 27) / (12**3 - 27)).clip(0, 1)
    return speed, power.where(at_hubs < 23, 0)


def set_points(times, seed=0, share=0.5):
    """Set-points for a 100 kW plant that move every hour on a `share` of the days."""
    random = np.random.default_rng(seed)
    day, hour = times.floor("D").factorize()[0], times.ceil("h").factorize()[0]
    level = random.uniform(25, 55, day[-1] + 1)[day] + random.normal(0, 5, hour[-1] + 1)[hour]
    return pd.Series(np.where(random.random(day[-1] + 1)[day] < share, level, 100), times)


def cleaned(site, variable, values, neighbours=(), **settings):
    return clean(site, [channel(variable, values, **settings)], neighbours)[variable]


def reasons(frame):
    """The flags in a frame, without how their gaps were filled."""
    return {flag.split("+")[0] for flag in frame["flag"].unique()}
