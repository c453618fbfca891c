"""Neural autoregression on the readings alone, plain and bootstrapped.

The method is that of Bergmeir, Hyndman and Benítez (2016). Series here have no gaps.
"""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.frames import first_known, known_mean
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.device import choose_device
from pv_pipeline.models.model import READINGS, ModelSettings, Progress
from pv_pipeline.models.point_model import PointModel

if TYPE_CHECKING:
    from optuna import Trial

# Box-Cox needs positive values: zeros are lifted by this share of the series' range.
_LIFT = 0.01

Weights = dict[str, np.ndarray]

_BATCH = 128
_FEWEST_STEPS = 50

_FEWEST_DAYS = 7
_HELD_OUT_EVERY = 15
_PAIRS_FOR_SPREAD = 30_000
_ISSUES_AT_ONCE = 256


def guerrero_lambda(positive: np.ndarray, period: int) -> float:
    """The Box-Cox power in [0, 1] that makes each period's spread least depend on its level."""
    from statsmodels.base.transform import BoxCox

    options = {"method": "guerrero", "bounds": (0, 1), "window_length": period}
    return float(BoxCox().transform_boxcox(positive, **options)[1])


def decompose(values: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Trend, a season that repeats exactly, and the remainder, by STL."""
    from statsmodels.tsa.seasonal import STL

    # Fitting every tenth of a window and interpolating is STL's own advice, and far faster.
    jump = math.ceil(period / 10)
    parts = STL(
        values,
        period,
        seasonal=10 * len(values) + 1,
        seasonal_deg=0,
        seasonal_jump=len(values),
        trend_jump=jump,
        low_pass_jump=jump,
    ).fit()
    return parts.trend, parts.seasonal, parts.resid


def moving_blocks(
    size: int, block: int, count: int, rng: np.random.Generator, align: int = 1
) -> np.ndarray:
    """(count, size) positions, in runs of `block` that start anywhere. Each position stays a
    multiple of `align` away from its place, so that a period keeps night's errors at night."""
    starts = align * rng.integers((size - block) // align + 1, size=(count, size // block + 2))
    positions = (starts[..., None] + np.arange(block)).reshape(count, starts.shape[1] * block)
    skipped = align * rng.integers(block // align, size=(count, 1))
    return np.take_along_axis(positions, skipped + np.arange(size), axis=1)


def bootstrapped(
    values: np.ndarray, period: int, count: int, rng: np.random.Generator, aligned: bool = False
) -> tuple[np.ndarray, float]:
    """(count, size) series within the range of `values`, which is the first of them; and λ."""
    from scipy.special import boxcox, inv_boxcox

    shift = max(0.0, _LIFT * np.ptp(values) - values.min())
    power = guerrero_lambda(values + shift, period)
    transformed = boxcox(values + shift, power)
    trend, season, remainder = decompose(transformed, period)
    positions = moving_blocks(len(values), 2 * period, count - 1, rng, period if aligned else 1)
    joined = np.clip(trend + season + remainder[positions], transformed.min(), transformed.max())
    return np.vstack([values, inv_boxcox(joined, power) - shift]), power


def _first_weights(members: int, lags: int, units: int, rng: np.random.Generator) -> Weights:
    return {
        "hidden": rng.normal(0, lags**-0.5, (members, lags, units)),
        "hidden_bias": np.zeros((members, 1, units)),
        "output": rng.normal(0, units**-0.5, (members, units, 1)),
        "output_bias": np.zeros((members, 1, 1)),
    }


def train_committee(
    series: np.ndarray,
    lags: np.ndarray,
    units: int,
    timestamps: tuple[np.ndarray, np.ndarray],
    settings: Any,
    progress: Progress,
) -> tuple[Weights, list[list[float]]]:
    """One member for each row of `series`, each on its own squared error one step ahead.

    `timestamps` are the positions to learn from and to hold out. The held-out loss is that of the
    members' mean on the first series. Returns the weights of the last epoch, and the curves.
    """
    import torch

    device, rng = choose_device(settings.device), np.random.default_rng(settings.seed)
    values = torch.tensor(series, dtype=torch.float32, device=device)
    back, learn, held = (torch.tensor(part, device=device) for part in (lags, *timestamps))
    weights = {
        name: torch.tensor(array, dtype=torch.float32, device=device, requires_grad=True)
        for name, array in _first_weights(len(series), len(lags), units, rng).items()
    }

    def one_step(source: torch.Tensor, at: torch.Tensor) -> torch.Tensor:
        past = source.index_select(1, (at[:, None] - back).flatten()).view(len(source), len(at), -1)
        hidden = torch.sigmoid(past @ weights["hidden"] + weights["hidden_bias"])
        return (hidden @ weights["output"] + weights["output_bias"])[..., 0]

    # A short series is cut into smaller batches, or it would get too few steps to converge.
    batches = min(max(math.ceil(len(learn) / _BATCH), _FEWEST_STEPS), len(learn))
    optimizer = torch.optim.Adam(weights.values(), settings.learning_rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings.epochs * batches)
    curves = []
    for epoch in range(1, settings.epochs + 1):
        losses = []
        for at in learn[torch.from_numpy(rng.permutation(len(learn)))].tensor_split(batches):
            by_member = (one_step(values, at) - values[:, at]).square().mean(dim=1)
            optimizer.zero_grad()
            by_member.sum().backward()
            optimizer.step()
            schedule.step()
            losses.append(by_member.detach().mean())
        with torch.no_grad():
            mean = torch.cat([one_step(values[:1], at).mean(dim=0) for at in held.split(_BATCH)])
            loss = float((mean - values[0, held]).square().mean())
        if not math.isfinite(loss):
            raise Unsuitable("its training diverged. Try a lower learning_rate.")
        curves.append([epoch, float(torch.stack(losses).mean()), loss])
        progress(epoch, loss)
    return {name: tensor.detach().cpu().numpy() for name, tensor in weights.items()}, curves


def recurse(
    weights: Weights, lags: np.ndarray, history: np.ndarray, leads: int, bounds: np.ndarray
) -> np.ndarray:
    """(N, leads): the members' mean, each fed its own forecasts, which stay within `bounds`."""
    from scipy.special import expit

    hidden, output = weights["hidden"].astype(float), weights["output"].astype(float)
    own = np.empty((len(hidden), len(history), leads))
    for lead in range(leads):
        read = lags > lead
        total = history[:, lead - lags[read]] @ hidden[:, read] + weights["hidden_bias"]
        total += own[..., lead - lags[~read]] @ hidden[:, ~read]
        forecast = expit(total) @ output + weights["output_bias"]
        own[..., lead] = np.clip(forecast[..., 0], *bounds)
    return own.mean(axis=0)


class NnarSettings(ModelSettings):
    """The settings of `nnar`."""

    relative: bool = Field(False, description="Must stay false: it reads the raw series.")
    lags: int | None = Field(None, ge=1, le=500, description="Recent lags. Without it, by AIC.")
    seasonal_lags: int = Field(7, ge=0, le=28, description="Earlier days read at the same time.")
    units: int | None = Field(
        None, ge=1, le=512, description="Without it, (lags + seasonal_lags + 1) / 2."
    )
    members: int = Field(10, ge=1, le=1000, description="Networks to average.")
    epochs: int = Field(20, ge=1, description="Passes over the series.")
    learning_rate: float = Field(0.02, gt=0, le=1, description="Adam's rate at the start.")
    steps: int = Field(30_000, ge=100, description="How many of the latest steps to learn from.")
    device: Literal["auto", "cpu", "cuda"] = Field("auto", description="Where to train.")

    @model_validator(mode="after")
    def _reads_the_raw_series(self) -> Self:
        if self.relative or self.smooth > 1:
            raise ValueError("it learns from the raw series. Remove relative and smooth.")
        return self


class MbbNnarSettings(NnarSettings):
    """The settings of `mbb_nnar`."""

    members: int = Field(100, ge=1, le=1000, description="Series, with a network for each.")
    aligned: bool = Field(True, description="Move blocks by whole days only.")


def order_by_aic(values: np.ndarray) -> int:
    """The order, from 1 to 10 log10(n), of the Yule-Walker autoregression with the least AIC."""
    from statsmodels.tsa.stattools import acovf, levinson_durbin

    if np.std(values) < 1e-6:
        return 1
    most = min(int(10 * math.log10(len(values))), len(values) // 4)
    variances = levinson_durbin(acovf(values, nlag=most), most, isacov=True)[3][1:]
    aic = len(values) * np.log(np.maximum(variances, 1e-12)) + 2 * np.arange(1, most + 1)
    return int(aic.argmin()) + 1


def _filled(days: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """In (..., days, period), a gap takes the mean of its time of day."""
    return first_known(days, known_mean(days, axis=-2)[..., None, :], np.asarray(otherwise))


class Nnar(PointModel):
    """The mean of several small networks that predict one step ahead from recent and daily lags."""

    Settings: ClassVar[type[ModelSettings]] = NnarSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = {"published": {"seasonal_lags": 1, "members": 1}}

    def _member_series(self, values: np.ndarray, period: int) -> np.ndarray:
        return np.tile(values, (self.settings.members, 1))

    def _training_days(self, training_set: TrainingSet) -> np.ndarray:
        """(days, period): the latest whole days of the series, with NaN in its gaps."""
        period, series = training_set.inputs.steps_per_day, training_set.series
        if period < 2:
            raise Unsuitable("it needs a daily cycle, so a step of 12h or less.")
        needed = self.settings.seasonal_lags + _FEWEST_DAYS
        values = series.loc[series.first_valid_index() : series.last_valid_index()].to_numpy()
        days = min(len(values) // period, max(self.settings.steps // period, needed))
        if days < needed:
            raise Unsuitable(
                f"it needs {needed} days of readings and has {days}. Lower seasonal_lags, or wait."
            )
        values = values[-days * period :] / training_set.inputs.peak
        if np.nanmax(values) == np.nanmin(values):
            raise Unsuitable("the readings never change.")
        return values.reshape(days, period)

    def learn(self, training_set: TrainingSet, progress: Progress) -> TrainingSet:
        """Train on the latest whole days, and return a sample on which to measure the errors."""
        settings, inputs = self.settings, training_set.inputs
        period = inputs.steps_per_day
        days = self._training_days(training_set)
        # A time of day at which a solar logger never reports is night.
        night = np.isnan(days).all(axis=0) & inputs.spec.traits.has_clear_sky
        days = np.where(night, 0, days)
        values = _filled(days, np.nanmean(days)).ravel()

        recent = settings.lags or order_by_aic(values - decompose(values, period)[1])
        units = settings.units or (recent + settings.seasonal_lags + 2) // 2
        seasonal = period * np.arange(1, settings.seasonal_lags + 1)
        lags = np.union1d(np.arange(1, recent + 1), seasonal)
        timestamps = np.flatnonzero(~np.isnan(days))
        timestamps = timestamps[timestamps >= lags[-1]]
        if len(timestamps) < 2 * period:
            raise Unsuitable("too few readings follow its longest lag. Use fewer lags.")
        held = (timestamps[-1] - timestamps) // period % _HELD_OUT_EVERY == 1
        if not held.any():
            held[0] = True

        offset, spread = values.mean(), values.std()
        series = (self._member_series(values, period) - offset) / spread
        weights, curves = train_committee(
            series, lags, units, (timestamps[~held], timestamps[held]), settings, progress
        )
        self.metadata |= {"curves": curves, "order": [recent, settings.seasonal_lags, units]}
        self.parameters |= weights | {
            "lags": lags,
            "scaling": np.array([offset, spread]),
            "bounds": np.array([series.min(), series.max()]),
        }
        most = max(1, _PAIRS_FOR_SPREAD // inputs.leads)
        return training_set.sample(most)

    def _history(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, steps) without gaps, long enough for every lag."""
        period = inputs.steps_per_day
        days = max(math.ceil(self.parameters["lags"][-1] / period), _FEWEST_DAYS)
        window = self.select("window", {"target": inputs.recent(days * period)})
        history = window["target"].reshape(len(inputs), days, period)
        last_day = inputs.with_usual_scale().scale_at(np.arange(1 - period, 1)) / inputs.peak
        return _filled(history, last_day[:, None]).reshape(len(inputs), -1)

    def point(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, H): the target ÷ its peak. Later leads read the forecasts of earlier ones."""
        arrays, inputs = self.parameters, inputs.absolute()
        offset, spread = arrays["scaling"]
        points = []
        for start in range(0, len(inputs), _ISSUES_AT_ONCE):
            batch = inputs.take(slice(start, start + _ISSUES_AT_ONCE))
            history = (self._history(batch) - offset) / spread
            points.append(recurse(arrays, arrays["lags"], history, inputs.leads, arrays["bounds"]))
        return offset + spread * np.concatenate(points)

    def needs(self, inputs: ForecastInputs) -> frozenset[str]:
        """The model needs recent readings, and no weather forecast."""
        return frozenset({READINGS})

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Propose the lags, the units, the epochs and the learning rate for one tuning trial."""
        return {
            "lags": trial.suggest_int("lags", 1, 48, log=True),
            "seasonal_lags": trial.suggest_int("seasonal_lags", 1, 14),
            "units": trial.suggest_int("units", 2, 32, log=True),
            "epochs": trial.suggest_int("epochs", 5, 60, log=True),
            "learning_rate": trial.suggest_float("learning_rate", 0.002, 0.05, log=True),
        }


class MbbNnar(Nnar):
    """`Nnar` with each network trained on its own moving-block bootstrap of the series."""

    Settings = MbbNnarSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "published": {"seasonal_lags": 1, "aligned": False}
    }

    def _member_series(self, values: np.ndarray, period: int) -> np.ndarray:
        settings, rng = self.settings, np.random.default_rng(self.settings.seed)
        series, self.metadata["lambda"] = bootstrapped(
            values, period, settings.members, rng, settings.aligned
        )
        return series
