"""A loopback stand-in for Open-Meteo."""

import time
from itertools import product

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds, utc_times
from tests.support.services.base import HALF_HOUR, BadRequest, FakeService, listed, wander

_HOURLY = {
    "shortwave_radiation": ("ghi", "W/m²"),
    "direct_normal_irradiance": ("dni", "W/m²"),
    "diffuse_radiation": ("dhi", "W/m²"),
    "temperature_2m": ("temp_air", "°C"),
    "relative_humidity_2m": ("relative_humidity", "%"),
    "wind_speed_10m": ("wind_speed", "m/s"),
    "cloud_cover": ("cloud_cover", "%"),
    "cloud_cover_low": ("cloud_cover_low", "%"),
    "cloud_cover_mid": ("cloud_cover_mid", "%"),
    "cloud_cover_high": ("cloud_cover_high", "%"),
    "precipitation": ("precipitation", "mm"),
    "wind_speed_100m": ("wind_speed_100m", "m/s"),
    "wind_direction_100m": ("wind_direction_100m", "°"),
}
# The folders of meta.json. A blend has none, and neither has a model's name where it differs.
_META = {
    "ecmwf_ifs": "ecmwf_ifs",
    "ecmwf_ifs025": "ecmwf_ifs025",
    "ecmwf_aifs025_single": "ecmwf_aifs025_single",
    "dwd_icon": "icon_global",
    "ncep_gfs013": "gfs_global",
    "cmc_gem_gdps_15km": "gem_global",
    "ukmo_global_deterministic_10km": "ukmo_global_deterministic_10km",
}
_MODELS = (*_META.values(), "best_match", "gfs_seamless", "icon_seamless", "era5")
_HOURLY_MODELS = ("ecmwf_ifs", "icon_global", "gfs_global")
_WITHOUT_WIND_AT_100M = ("gem_global", "ukmo_global_deterministic_10km")


def _with_extras(sky, seed):
    """Add the extra variables that the given weather lacks, consistent with the others."""
    cloud = sky["cloud_cover"]
    made_up = {
        "cloud_cover_low": 0.8 * cloud,
        "cloud_cover_mid": 0.5 * cloud,
        "cloud_cover_high": 0.3 * cloud,
        "precipitation": np.maximum(cloud - 75, 0) / 10,
        "wind_speed_100m": 1.4 * sky["wind_speed"],
        "wind_direction_100m": (135 + 200 * wander(sky.index, [seed, 3])) % 360,
    }
    return sky.assign(**{name: values for name, values in made_up.items() if name not in sky})


PLANS = ("free", "professional", "standard", "self_hosted")


def _hour(moment):
    return pd.Timestamp(moment, tz="UTC").timestamp() // 3600


class FakeOpenMeteo(FakeService):
    """The forecast, previous-runs, single-runs and archive APIs and meta.json, on one host.

    `now` is its clock; else the real one. A run starts every 6 h and appears hours later, unless
    that is after `stalled_at`, or the model's own time in `stalled`. Every reply is put together
    from such runs at the model's steps, and what differs between runs is interpolated to the hours
    between the steps.

    A run's irradiance is off by up to `forecast_error` (a share) for each day of its lead, up to
    7, and so is its wind at 100 m. Each model errs in its own way; with 0, every run tells the
    truth. With `numbered_from`, a date, a run's wind speed is its
    number since that date, which shows the runs that a value came from.

    The paid plans need `key`. Previous runs are null before `archive_from`, and have no cloud
    layers. Some models have no wind at 100 m, and an unknown model is refused. Single runs begin
    where the real ones do, or at `single_runs_from`, and lack the starts in `missing_runs`.
    With `late_errors`, a missing run is reported after status 200 has been sent.

    `calls` is the weighted count, in which a refusal is one, and `meta_requests` are kept apart
    from `requests`. With `quota`, the free limits hold, and `over_quota` counts what passes them.
    """

    def __init__(
        self,
        weather=None,
        seed=0,
        now=None,
        forecast_error=0.05,
        archive_from="2024-03-06",
        plan="free",
        key="the-right-key",
        single_runs_from=None,
        numbered_from=None,
    ):
        assert plan in PLANS, plan
        super().__init__(weather, seed)
        self.now, self.forecast_error, self.plan, self.key = now, forecast_error, plan, key
        self.archive_from = pd.Timestamp(archive_from, tz="UTC")
        self.single_runs_from, self.numbered_from = single_runs_from, numbered_from
        self.stalled_at, self.stalled, self.missing_runs, self.calls = None, {}, [], 0
        self.late_errors, self.quota, self.over_quota = False, False, 0
        self._charges, self._under_way = [], []

    def _charge(self, calls):
        self._charges.append((time.time() // 60, self._now(), calls))
        self.calls += calls

    def _limit_reached(self):
        minute, now, charges = time.time() // 60, self._now(), list(self._charges)
        used = {
            "Minutely": sum(calls for at, _, calls in charges if at == minute) / 600,
            "Hourly": sum(calls for _, at, calls in charges if at.floor("h") == now.floor("h"))
            / 5000,
            "Daily": sum(calls for _, at, calls in charges if at.date() == now.date()) / 10_000,
            "Concurrent": len(self._under_way) / 6,
        }
        return next((name for name, share in used.items() if share >= 1), None)

    def _reply(self, request, fault):
        self._under_way.append(request)
        try:
            if self.quota and not request.is_meta and (limit := self._limit_reached()):
                self.over_quota += 1
                return 429, self.error(429, f"{limit} API request limit exceeded.")
            status, content = super()._reply(request, fault)
        finally:
            self._under_way.remove(request)
        if status != 200 and not request.is_meta:
            self._charge(1)
        if self.late_errors and status == 400 and "run is not available" in content["reason"]:
            return 200, b"Unexpected error while streaming data: modelRunUnavailable"
        return status, content

    def published(self, runs, model="ecmwf_ifs025"):
        """When runs appear. Both are hours since 1970."""
        return runs + (5.75 if model == "ecmwf_ifs" else np.where(runs % 12, 7, 7.75))

    def latest_run(self, model):
        stalled_at = self.stalled.get(model) or self.stalled_at or self._now()
        now = min(self._now(), stalled_at).timestamp() / 3600
        runs = now // 6 * 6 - np.array([0, 6, 12])
        return runs[self.published(runs, model) <= now][0]

    def _now(self):
        return pd.Timestamp.now("UTC") if self.now is None else self.now.tz_convert("UTC")

    def _admit(self, request):
        given = request.query.get("apikey") or request.headers.get("X-Api-Key")
        if self.plan in ("professional", "standard") and given is None:
            raise BadRequest("API key required. Please add &apikey= to the URL.", 401)
        if self.plan in ("professional", "standard") and given != self.key:
            raise BadRequest("The supplied API key is invalid.")
        if self.plan == "standard" and request.is_history:
            raise BadRequest("This API needs the Professional or Enterprise plan.", 403)

    def answer(self, request, fault):
        query = request.query
        if request.is_meta:
            if (model := _META.get(request.path.split("/")[2])) is None:
                raise BadRequest("Not Found", 404)
            run = self.latest_run(model)
            return {
                "last_run_initialisation_time": int(run * 3600),
                "last_run_availability_time": int(self.published(run, model) * 3600),
                "update_interval_seconds": 6 * 3600,
            }
        if request.path not in ("/v1/forecast", "/v1/archive"):
            raise BadRequest("Not Found", 404)
        self._admit(request)
        latitude, longitude = float(query["latitude"]), float(query["longitude"])
        keys, models = query["hourly"].split(","), query.get("models", "best_match").split(",")
        if unknown := set(models).difference(_MODELS):
            raise BadRequest(f"Cannot initialize MultiDomains from invalid String value {unknown}")
        if "run" in query:
            times = self._run_times(query, models[0])
        else:
            times = self._times(request, self._now().normalize())
        self._charge(max(1, len(keys) * len(models) / 10 * max(1, len(times) / 24 / 14)))
        both = self.sky(times.append(times - HALF_HOUR).sort_values(), latitude, longitude)
        both = _with_extras(both, self.seed)
        means, instants = both.iloc[::2], both.iloc[1::2]
        unix = query.get("timeformat") == "unixtime"
        stamps = epoch_seconds(times) if unix else times.strftime("%Y-%m-%dT%H:%M")
        hourly, units = {"time": stamps.tolist()}, {"time": "unixtime" if unix else "iso8601"}
        for key, model in product(keys, models):
            name, _, age = key.partition("_previous_day")
            if name not in _HOURLY or int(age or 0) > 7:
                raise BadRequest(f"Cannot initialize variable from invalid String value {key}")
            variable, unit = _HOURLY[name]
            values = (means if unit in ("W/m²", "mm") else instants)[variable].to_numpy()
            if request.path == "/v1/archive":
                values = np.where(times < self._now() - pd.Timedelta(days=5), values, np.nan)
            else:
                values = self._predicted(values, name, times, model, int(age or 0), "run" in query)
            if unit == "m/s" and query.get("wind_speed_unit") != "ms":
                values, unit = values * 3.6, "km/h"
            if (
                fault == "null_columns"
                or (fault, variable) == ("null_temperature", "temp_air")
                or (self.plan == "self_hosted" and request.is_history)
                or (age and name.startswith("cloud_cover_"))
                or (model in _WITHOUT_WIND_AT_100M and name.endswith("_100m"))
            ):
                values = values * np.nan
            label = f"{key}_{model}" if len(models) > 1 else key
            hourly[label], units[label] = listed(values, 0 if unit in "%°" else 1), unit
        return {
            # The middle of the grid cell.
            "latitude": round(latitude * 8) / 8,
            "longitude": round(longitude * 8) / 8,
            "generationtime_ms": 0.1,
            "utc_offset_seconds": 0,
            "timezone": "GMT",
            "timezone_abbreviation": "GMT",
            "elevation": 10.0,
            "hourly_units": units,
            "hourly": hourly,
        }

    def _predicted(self, truth, name, times, model, days, single):
        hours, step = epoch_seconds(times) // 3600, 1 if model in _HOURLY_MODELS else 3
        steps = np.arange(hours[0] // step * step, hours[-1] + step, step)
        runs = np.minimum((steps - 24 * days) // 6 * 6, self.latest_run(model))
        runs = np.full(len(steps), hours[0]) if single else runs
        values, unit = truth, _HOURLY[name][1]
        if unit == "W/m²" or name == "wind_speed_100m":
            seed = [self.seed, *(model.encode() if model != "ecmwf_ifs025" else ())]
            noise = wander(utc_times((steps + runs % 240 * 100) * 3600), seed)
            miss = self.forecast_error * np.clip((steps - runs) // 24, 1, 7) * noise
            values = truth * (1 + np.interp(hours, steps, miss))
        if unit in ("W/m²", "mm"):
            # A mean over the hour before the run's start does not exist.
            values = np.where(single & (hours == hours[0]), np.nan, values)
        if unit == "m/s" and self.numbered_from:
            values = np.interp(hours, steps, (runs - _hour(self.numbered_from)) / 6)
        if days:
            first = _hour("2025-10-01") if model == "ecmwf_ifs" else 0
            values = np.where((times >= self.archive_from) & (hours >= first), values, np.nan)
        return values

    def _run_times(self, query, model):
        if "start_date" in query:
            raise BadRequest("Parameter 'start_date' must not be set")
        first = self.single_runs_from or ("2024-03-14" if model == "ecmwf_ifs" else "2026-04-02")
        run = _hour(query["run"])
        if (
            run % 6
            or not _hour(first) <= run <= self.latest_run(model)
            or run in map(_hour, self.missing_runs)
            or self.plan == "self_hosted"
        ):
            raise BadRequest(f"The requested model run is not available. Model: {model}")
        hours = int(query.get("forecast_hours", 168))
        return pd.date_range(query["run"], periods=hours, freq="h", tz="UTC")

    def _times(self, request, today):
        query, day = request.query, pd.Timedelta(days=1)
        if "start_date" in query or "end_date" in query:
            if "past_days" in query or "forecast_days" in query:
                raise BadRequest("Parameter 'forecast_days' is mutually exclusive with dates")
            first, last = (pd.Timestamp(query[key], tz="UTC") for key in ("start_date", "end_date"))
        else:
            first = today - int(query.get("past_days", 0)) * day
            last = today + (int(query.get("forecast_days", 7)) - 1) * day
        low = pd.Timestamp("2016-01-01", tz="UTC") if request.is_history else today - 92 * day
        high = today + 15 * day
        if request.path == "/v1/archive":
            low, high = pd.Timestamp("1940-01-01", tz="UTC"), today
        if not low <= first <= last <= high:
            raise BadRequest(
                f"Parameter 'start_date' is out of allowed range from {low:%F} to {high:%F}"
            )
        return pd.date_range(first, last + day, freq="h", inclusive="left")
