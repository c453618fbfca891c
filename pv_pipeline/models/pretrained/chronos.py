"""Chronos: a transformer that was trained on many series, and forecasts a new one as it is.

Chronos-2 (Ansari et al. 2025) also reads covariates. The earlier models of the family do not.
"""

import hashlib
import inspect
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.inputs import Columns, ForecastInputs
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.baselines.naive import usual_index
from pv_pipeline.models.device import choose_device, explain_gpu_error, warn_of_fallback
from pv_pipeline.models.model import Model, ModelSettings, Prediction, Progress, Unavailable
from pv_pipeline.models.point_model import climatology_spread
from pv_pipeline.models.pretrained.weights import DEFAULT_NAME, how_to_get, locate
from pv_pipeline.models.registry import has_extra

# The time grows with the context. Load gains from more weeks, and the weather has no weekly cycle.
_LOAD_DAYS, _DAYS = 56, 28
_MOST_STEPS = 2048
# The number of series in one call, covariates included.
_BATCH = {"cpu": 12, "cuda": 256}
# Each quantile stands for the probability between it and its neighbours.
_MASS = np.diff(np.r_[0, (QUANTILES[1:] + QUANTILES[:-1]) / 2, 1])
_MOST_REMEMBERED = 20_000_000
# Forecasts by the digest of their request. A champion and its backtest ask for many of the same.
_remembered: dict[bytes, np.ndarray] = {}


class ChronosSettings(ModelSettings):
    """The settings of `chronos`."""

    name: str = Field(DEFAULT_NAME, min_length=1, description="On Hugging Face, or a folder.")
    revision: str | None = Field(
        None, pattern=r"^[0-9a-f]{40}$", description="Its commit. Else the pinned or first one."
    )
    device: Literal["auto", "cpu", "cuda"] = Field("auto", description="Where it runs.")


class Request(NamedTuple):
    """One issue time's `readings`, and `covariates` that run `steps` further."""

    readings: np.ndarray
    covariates: Columns
    steps: int

    def digest(self, settings: ChronosSettings) -> bytes:
        """What identifies the forecast that the model with these settings makes of it."""
        head = repr((settings.revision, settings.seed, self.steps, *self.covariates)).encode()
        arrays = (self.readings, *self.covariates.values())
        return hashlib.sha256(head + b"".join(array.tobytes() for array in arrays)).digest()


@lru_cache(maxsize=1)
def _pipeline(folder: Path, device: str) -> Any:
    """One copy in memory serves every site."""
    try:
        from chronos import BaseChronosPipeline
        from transformers.utils import logging

        logging.disable_progress_bar()
        return BaseChronosPipeline.from_pretrained(
            folder, device_map=device, use_safetensors=True, local_files_only=True
        )
    except Exception as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise Unavailable(
            f"the model in {folder} cannot be loaded ({reason}). Delete it, and get it again."
        ) from error


def _call(pipeline: Any, requests: list[Request], seed: int, batch: int) -> list[np.ndarray]:
    """(steps, quantiles) for each of some requests that have the same steps and covariates."""
    import torch

    options = {"prediction_length": requests[0].steps, "quantile_levels": QUANTILES.tolist()}
    if "cross_learning" in inspect.signature(pipeline.predict).parameters:
        series = [
            {
                "target": each.readings,
                "past_covariates": {n: v[: -each.steps] for n, v in each.covariates.items()},
                "future_covariates": {n: v[-each.steps :] for n, v in each.covariates.items()},
            }
            for each in requests
        ]
        # Learning across a batch would show an issue time the readings of a later one.
        found, _ = pipeline.predict_quantiles(
            series, **options, batch_size=batch, cross_learning=False
        )
        return [quantiles[0].numpy() for quantiles in found]
    # The earlier models know no quantile beyond 10 and 90 %, and some of them draw samples.
    options["quantile_levels"], results = QUANTILES[1:-1].tolist(), []
    for each in requests:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            inner = pipeline.predict_quantiles(torch.tensor(each.readings), **options)[0][0].numpy()
        median = inner[:, [inner.shape[1] // 2]]
        ends = median + (inner[:, [0, -1]] - median) * ndtri(QUANTILES[0]) / ndtri(QUANTILES[1])
        results.append(np.c_[ends[:, 0], inner, ends[:, 1]])
    return results


def _covariates(inputs: ForecastInputs, offsets: np.ndarray) -> Columns:
    """Each covariate costs as much time as the readings, so only the strongest are given."""
    spec, columns = inputs.spec, {}
    if spec.has_physical_weather:
        columns["physical"] = inputs.physical(offsets)
        if spec.traits.plant == "wind":
            columns["speed"] = inputs.wind(offsets)[0]
    elif spec.traits.has_clear_sky:
        columns["clear_sky"] = inputs.clear_value(offsets)
    if spec.traits.follows_calendar:
        columns["day_off"] = inputs.calendar("day_off", offsets)
    if "temp_air" in spec.weather and spec.traits.plant != "wind":
        columns["temp_air"] = inputs.weather("temp_air", offsets)
    if spec.exports and "ghi" in spec.weather:
        sun = np.maximum(np.sin(np.radians(inputs.calendar("elevation", offsets))), 0)
        columns["sunlight"] = inputs.weather("ghi", offsets) * sun
    return columns


def _requests(inputs: ForecastInputs) -> list[Request | None]:
    """A request for each issue time, or None where it has no reading at all."""
    days = _LOAD_DAYS if inputs.spec.traits.follows_calendar and not inputs.old_readings else _DAYS
    context = min(days * inputs.steps_per_day, _MOST_STEPS)
    readings = inputs.readings(context).astype(np.float32)
    # With late readings, the forecast starts at the newest that is known.
    steps = np.broadcast_to(inputs.age[:, 0], len(inputs)) + inputs.leads
    offsets = np.arange(1 - context - steps.max(), 1) + inputs.leads
    covariates, requests = _covariates(inputs, offsets), list[Request | None]()
    for row, values in enumerate(readings):
        known = np.flatnonzero(np.isfinite(values))
        length = context - known[0] + steps[row] if len(known) else 0
        some = {name: v[row, -length:].astype(np.float32) for name, v in covariates.items()}
        requests.append(Request(values[known[0] :], some, int(steps[row])) if length else None)
    return requests


class Chronos(Model):
    """A pretrained transformer, which reads the last weeks' readings at every issue time."""

    Settings = ChronosSettings

    def _located(self) -> tuple[Path, str]:
        name, revision = self.settings.name, self.settings.revision
        if not has_extra():
            raise Unavailable('it needs an extra. Use `pip install "pv-pipeline[pretrained]"`.')
        if (found := locate(name, revision)) is None:
            raise Unavailable(f"the weights of {name} are missing. {how_to_get(name, revision)}")
        return found

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Learn nothing, and pin the revision of the weights in the settings."""
        self.settings = self.settings.model_copy(update={"revision": self._located()[1]})
        self.check_available()

    def check_available(self) -> None:
        """Raise `Unavailable` if the extra or the weights are missing, or cannot be loaded."""
        _pipeline(self._located()[0], choose_device(self.settings.device))

    def _forecasts(self, requests: list[Request]) -> list[np.ndarray]:
        settings, folder = self.settings, self._located()[0]
        if sum(values.size for values in _remembered.values()) > _MOST_REMEMBERED:
            _remembered.clear()
        digests = [request.digest(settings) for request in requests]
        batches: dict[object, dict[bytes, Request]] = {}
        for digest, request in zip(digests, requests, strict=True):
            if digest not in _remembered:
                batches.setdefault((request.steps, *request.covariates), {})[digest] = request
        for batch in batches.values():
            device, some = choose_device(settings.device), list(batch.values())
            try:
                found = _call(_pipeline(folder, device), some, settings.seed, _BATCH[device])
            except RuntimeError as error:
                if device == "cpu" or settings.device == "cuda":
                    raise
                warn_of_fallback(explain_gpu_error(error))
                found = _call(_pipeline(folder, "cpu"), some, settings.seed, _BATCH["cpu"])
            _remembered.update(zip(batch, found, strict=True))
        return [_remembered[digest] for digest in digests]

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """The mean (N, H) and the quantiles (N, H, quantiles) of the index."""
        quantiles = usual_index(inputs)[..., None] + climatology_spread(inputs)
        requests = {row: request for row, request in enumerate(_requests(inputs)) if request}
        scale = np.where(inputs.active, inputs.scale, np.inf)[..., None]
        for row, found in zip(requests, self._forecasts(list(requests.values())), strict=True):
            quantiles[row] = found[-inputs.leads :] / scale[row]
        return Prediction(np.sort(quantiles, axis=-1) @ _MASS, quantiles)


def predict_together(work: Iterable[tuple[Chronos, ForecastInputs]]) -> None:
    """Forecast for many sites in one batch. Each model's `predict` then finds its result ready."""
    groups: dict[str, tuple[Chronos, list[Request]]] = {}
    for model, inputs in work:
        _, requests = groups.setdefault(model.settings.model_dump_json(), (model, []))
        requests += filter(None, _requests(inputs))
    for model, requests in groups.values():
        model._forecasts(requests)
