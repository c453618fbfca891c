"""`Forecaster`: the pipeline's cleaning, training and forecasting, on DataFrames."""

import json
import logging
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pv_pipeline.api import user_frames as frames
from pv_pipeline.api.saving import TrainedTask, load_tasks, retrained, save_tasks, train_task
from pv_pipeline.api.user_frames import DataWarning, InputError, Weather
from pv_pipeline.api.user_history import FrameSettings, history_of
from pv_pipeline.core.errors import SiteError, Unsuitable
from pv_pipeline.core.quantiles import ALL_NAMES, ALL_QUANTILES, interpolate
from pv_pipeline.features.history import History
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.time_axis import latest_issue_time
from pv_pipeline.forecasting import basis
from pv_pipeline.forecasting.backtesting import TestedModels, backtest_forecasts
from pv_pipeline.forecasting.calibration import all_quantiles
from pv_pipeline.forecasting.ensemble import model_of
from pv_pipeline.forecasting.forecast_rows import DECIMALS, forecast_rows
from pv_pipeline.forecasting.issuing import history_needed, issue
from pv_pipeline.forecasting.planning import extended, plan_task, span_needed, training_span
from pv_pipeline.forecasting.training import EVALUATED, OPERATING
from pv_pipeline.models.fitting import within_bounds
from pv_pipeline.models.model import Prediction
from pv_pipeline.models.pretrained.weights import download_for
from pv_pipeline.models.registry import resolve_settings
from pv_pipeline.sites.loading import load_site, parse_site, validate
from pv_pipeline.sites.site import Site, site_tasks, task_key

_progress = logging.getLogger("pv_pipeline.progress").info


def checked_levels(quantiles: Iterable[float] | None) -> np.ndarray:
    """The levels that a user asked for, in rising order. The default is the tables' nine."""
    try:
        given = list(ALL_QUANTILES) if quantiles is None else list(quantiles)
        levels = np.unique(np.array(given, float).round(8))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            "quantiles must be a list of levels above 0 and below 1, like [0.1, 0.5, 0.9], "
            f"not {quantiles!r:.80}."
        )
    return levels


def quantiles_at(forecast: Prediction, inputs: ForecastInputs, levels: np.ndarray) -> np.ndarray:
    """(N, H, levels), in the target's unit and within its bounds. See `interpolate`."""
    known = all_quantiles(forecast, inputs)
    values = interpolate(known, levels)
    bounded = within_bounds(Prediction(forecast.mean, values), inputs).quantiles
    # A baseline's own quantiles may lie outside the bounds, and they must not change.
    return np.clip(
        values, np.minimum(bounded, known[..., :1]), np.maximum(bounded, known[..., -1:])
    )


def rows_at(
    levels: np.ndarray, inputs: ForecastInputs, forecast: Prediction, **labels: Any
) -> pd.DataFrame:
    """`forecast_rows`, indexed by `valid_time`, with a column for each level, like `q05`."""
    rows = forecast_rows(inputs, forecast, **labels)
    values = quantiles_at(forecast, inputs, levels).reshape(len(rows), len(levels))
    # Rounding errors must not make equal quantiles cross.
    values = np.maximum.accumulate(values.round(DECIMALS), axis=1)
    names = [f"q{100 * level:02.8g}" for level in levels]
    first = rows.drop(columns=[*ALL_NAMES, *labels])
    parts = [first, pd.DataFrame(values, columns=names), rows[list(labels)]]
    return pd.concat(parts, axis=1).set_index("valid_time")


def _site(given: Site | Mapping[str, Any] | str | os.PathLike[str]) -> Site:
    if isinstance(given, str | os.PathLike):
        if not Path(given).is_file():
            raise SiteError(f"{given}: there is no such site file. Check its name and its folder.")
        site = load_site(Path(given))
    else:
        keys = dict(given) if isinstance(given, Mapping) else given
        site = validate(Site, keys, "site")
        # Reading a site file also checks that its country has a calendar of holidays.
        needed = ("latitude", "longitude", "timezone", "pv", "wind", "forecasts", "country")
        parse_site(
            json.dumps(site.chosen(*needed, "subdivision"), ensure_ascii=False), Path("site")
        )
    if not site.forecasts:
        raise SiteError(
            f"{site.id}: `forecasts` is empty. Say what to forecast, like "
            '{"day_ahead": {"targets": ["load"], "step": "1h", "horizon": "24h"}}.'
        )
    for name, settings in (site.models or {}).items():
        resolve_settings(name, settings, site.id)
    return site


def _matching(keys: Iterable[str], product: str | None, target: str | None) -> list[str]:
    tasks = {key: key.rpartition("/") for key in keys}
    found = [k for k, (p, _, t) in tasks.items() if product in (None, p) and target in (None, t)]
    if not found:
        raise InputError(
            f"Nothing matches product={product!r} and target={target!r}. The choices, as "
            f"product/target, are: {', '.join(tasks)}."
        )
    return found


def _only(keys: list[str]) -> str:
    if len(keys) > 1:
        raise InputError(f"Choose one of {', '.join(keys)} with `product=` or `target=`.")
    return keys[0]


def _span(history: History, product: str, target: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    record = history.records.get(target)
    too_large = record.frame["flag"].str.startswith("above_capacity").mean() if record else 0
    first, last = training_span(history, product, target, too_large)
    if last - first < (needed := span_needed(history.site)):
        raise Unsuitable(f"it needs at least {needed.days} days of readings")
    return first, last


def _check_step(history: History, task: TrainedTask) -> None:
    record = history.records.get(task.plan.target)
    if record and record.step > task.plan.operation.product.step:
        warnings.warn(
            f"The readings of {task.plan.target} are further apart than the product's step, so "
            "they are not used.",
            DataWarning,
            stacklevel=3,
        )


def _bases(labels: np.ndarray, weather: Weather) -> np.ndarray:
    """Weather without `known_at` has no age, so no forecast is labelled as using an old run."""
    if any(
        frames.KNOWN_AT in getattr(f, "columns", ()) for f in frames.by_source(weather).values()
    ):
        return labels
    relabelled = [
        basis.write_basis(
            "champion" if fallback == "older_weather" else fallback,
            [cause for cause in causes if cause != basis.OLD_WEATHER],
        )
        for fallback, causes in map(basis.read_basis, labels)
    ]
    return np.array(relabelled, object)


class Forecaster:
    """Train and run a site's forecasts on DataFrames, without a project folder or Dagster.

    It cleans, validates and blends with the pipeline's own code.

    Every frame is indexed by the ends of its intervals, with a time zone. Its columns are
    variables of the glossary, in the glossary's units: for example `pv_power` and `load` in kW,
    `ghi` in W/m2, and `temp_air` in degC. A missing value is NaN, or an absent row. `weather`
    holds weather forecasts. Its optional column `known_at` says when each row became known.
    Without that column, every row counts as known. For several weather sources, give a mapping
    from each source's name to its frame. `neighbours` maps the name of a nearby place to its
    weather forecasts, which become inputs if they improve the forecast.

    Args:
        site: A `Site`, the path of a site file, or a mapping of a site file's keys.
        product: Use only this product of the site.
        target: Use only this target of the site.
        extra_columns: Columns outside the glossary that the frames may have, besides the
            `extra_columns` of the site's sources.
        delay: How long after their timestamp the readings become known, like `"2d"`. It applies
            where the site's sources give no `delay`.

    Example:
        >>> import numpy as np, pandas as pd, pv_pipeline as pv
        >>> site = {
        ...     "latitude": -0.7, "longitude": -90.3, "timezone": "Pacific/Galapagos",
        ...     "forecasts": {"next_hours": {"targets": ["load"], "step": "1h", "horizon": "3h"}},
        ...     "models": ["seasonal_naive", "climatology"],
        ... }
        >>> times = pd.date_range("2024-03-01T01:00Z", "2024-03-21T00:00Z", freq="1h")
        >>> noise = np.random.default_rng(0).normal(0, 10, len(times))
        >>> readings = pd.DataFrame({"load": 500 + 10 * times.hour + noise}, times)
        >>> model = pv.Forecaster(site).fit(readings)
        >>> forecast = model.predict("2024-03-21T00:00Z", readings, quantiles=[0.1, 0.9])
        >>> list(forecast.columns), len(forecast), forecast.attrs["basis"]
        (['mean', 'q10', 'q90'], 3, 'champion')
        >>> tested = model.backtest(readings)
        >>> bool((tested["mean"] - tested["observed"]).abs().mean() < 20)
        True
        >>> model.save("my_model")
        >>> pv.Forecaster.load("my_model").periods()["test_from"]
        Timestamp('2024-03-17 00:12:00+0000', tz='UTC')
    """

    def __init__(
        self,
        site: Site | Mapping[str, Any] | str | os.PathLike[str],
        *,
        product: str | None = None,
        target: str | None = None,
        extra_columns: Iterable[str] = (),
        delay: timedelta | str = timedelta(),
    ) -> None:
        self.site: Site = _site(site)
        self._keys = _matching((task_key(*t) for t in site_tasks(self.site)), product, target)
        self._tasks: dict[str, TrainedTask] = {}
        given = {"extra_columns": extra_columns, "delay": delay}
        self._frames = validate(FrameSettings, given, "Forecaster")

    def __repr__(self) -> str:
        return f"<Forecaster of {self.site.id}, fitted for {', '.join(self._tasks) or 'nothing'}>"

    def fit(
        self,
        readings: pd.DataFrame,
        weather: Weather = None,
        *,
        neighbours: Mapping[str, Weather] | None = None,
        product: str | None = None,
        target: str | None = None,
    ) -> Self:
        """Clean the readings, train the site's models, and blend them. Returns the forecaster.

        Every product and target is trained, unless `product` or `target` chooses some. The
        result replaces that of any earlier call. A task that cannot be trained gives a
        `DataWarning`, and so do readings that seem to have the wrong time zone or unit. With
        the extra `pretrained`, the first call downloads the weights of `chronos`.

        Raises:
            InputError: A frame is invalid, or no task can be trained on it.
        """
        site, keys = self.site, _matching(self._keys, product, target)
        settings, tasks, refusals = self._frames.model_copy(update={"timing": {}}), {}, []
        history = history_of(site, settings, readings, weather, neighbours, fitting=True)
        for failure in download_for([site], Path.cwd(), _progress):
            warnings.warn(failure, DataWarning, stacklevel=2)
        for key in keys:
            name, _, variable = key.rpartition("/")
            try:
                plan = plan_task(history, name, variable, _span(history, name, variable))
                tasks[key] = train_task(history, plan, _progress)
            except Unsuitable as reason:
                refusals.append(f"{key} cannot be trained: {reason}.")
        if not tasks:
            raise InputError("\n".join(refusals))
        for message in refusals:
            warnings.warn(message, DataWarning, stacklevel=2)
        self._tasks, self._frames = tasks, settings
        return self

    def refit(
        self,
        readings: pd.DataFrame,
        weather: Weather = None,
        *,
        neighbours: Mapping[str, Weather] | None = None,
    ) -> Self:
        """Train the champions' members again, on a history that has grown since `fit`.

        This is several times quicker than `fit`, because it keeps the inputs, the settings and the
        weights that `fit` chose. Returns the forecaster.
        """
        history = history_of(self.site, self._frames, readings, weather, neighbours)
        for key, task in self._fitted().items():
            end = _span(history, task.plan.product, task.plan.target)[1]
            if end < task.plan.periods.trained_until:
                raise InputError(f"The readings of {key} end before those of the last fit.")
            self._tasks[key] = retrained(
                task, history, extended(task.plan, history, end), _progress
            )
        return self

    def predict(
        self,
        issue_time: datetime | str | Sequence[datetime | str] | pd.DatetimeIndex,
        readings: pd.DataFrame | None = None,
        weather: Weather = None,
        *,
        neighbours: Mapping[str, Weather] | None = None,
        quantiles: Iterable[float] | None = None,
        product: str | None = None,
        target: str | None = None,
    ) -> pd.DataFrame:
        """Forecast from what was known at an issue time. Later readings and weather are ignored.

        Args:
            issue_time: A time with a time zone. The forecast is issued at the product's latest
                issue time that is not after it. It may also be a list of times.
            readings: Recent readings. Without them, the forecast comes from `weather` alone.
            weather: Weather forecasts. Without them, it comes from `readings` alone.
            neighbours: The neighbours' weather forecasts, if `fit` had them.
            quantiles: Levels between 0 and 1. The models learn 5, 10, 25, 50, 75, 90 and 95 %.
                Other levels are interpolated or extrapolated. The default adds 1 and 99 %.
            product: Needed if several products are fitted.
            target: Needed if several targets are fitted.

        Returns:
            A row for each lead, indexed by the interval's end in UTC. The columns are `mean` and
            the quantiles, like `q05`, in the target's unit. `attrs` has the `issue_time` that
            was used, and the `basis`, which names any fallback. For a list of times, these and
            `lead_minutes` are columns.

        Raises:
            InputError: An argument is invalid, or the models were trained on later readings.
        """
        task, levels = self._task(product, target), checked_levels(quantiles)
        spec, periods, several = task.plan.operation, task.plan.periods, is_list_like(issue_time)
        asked = [frames.aware_time(t, "issue_time") for t in np.ravel(np.array(issue_time, object))]
        if not asked:
            raise InputError("issue_time is empty. Give at least one time.")
        latest = {latest_issue_time(self.site, spec.product, spec.phase, each) for each in asked}
        times, time = pd.DatetimeIndex(sorted(latest)), min(latest)
        if time < periods.test_from:
            raise InputError(
                f"Cannot forecast at {time:%Y-%m-%d %H:%M} UTC, because the models were trained on "
                f"readings up to {periods.test_from:%Y-%m-%d %H:%M} UTC. Use a later issue_time, "
                "or fit on earlier readings only."
            )
        champion = task.champions[OPERATING if time >= periods.trained_until else EVALUATED]
        span = time - history_needed(spec, [self.site]), times[-1]
        history = history_of(self.site, self._frames, readings, weather, neighbours, span)
        _check_step(history, task)
        issued = issue(champion, history, times)
        labels = _bases(issued.basis, weather)
        if several:
            return rows_at(levels, issued.inputs, issued.forecast, basis=labels)
        rows = rows_at(levels, issued.inputs, issued.forecast)
        rows = rows.drop(columns=["issue_time", "lead_minutes"])
        rows.attrs = task.plan.names | {"issue_time": time.isoformat(), "basis": labels[0]}
        return rows

    def backtest(
        self,
        readings: pd.DataFrame,
        weather: Weather = None,
        *,
        neighbours: Mapping[str, Weather] | None = None,
        quantiles: Iterable[float] | None = None,
        all_models: bool = False,
        product: str | None = None,
        target: str | None = None,
    ) -> pd.DataFrame:
        """Forecast the test period at every issue time, with models that were not trained on it.

        The test period starts where `fit` put it (see `periods`), and ends with `readings` or at
        the site's `split.test_until`. If the forecaster is not fitted, this fits it first.
        `all_models` adds each single model's rows to the champion's. The other arguments are as
        in `predict`.

        Returns:
            A row for each issue time, lead and model, indexed by the interval's end in UTC. The
            columns are those of the table `backtests`: `issue_time`, `lead_minutes`, `mean`, the
            quantiles, `observed` (NaN if it was not measured), `daylight`, `model` and `basis`.
        """
        levels = checked_levels(quantiles)
        if not self._tasks:
            _only(_matching(self._keys, product, target))
            self.fit(readings, weather, neighbours=neighbours)
        task = self._task(product, target)
        history = history_of(self.site, self._frames, readings, weather, neighbours)
        _check_step(history, task)
        champion, models = task.champions[EVALUATED], task.models[EVALUATED]
        members = {name: name for name in champion.ensemble.members}
        singles = {name: name for name in models if all_models and name == model_of(name)}
        tested, tables = TestedModels(members, singles, models.__getitem__), []
        results = backtest_forecasts(history, task.plan, champion, tested, _progress)
        for inputs, forecast, labels in results:
            shown = {name: labels[name] for name in ("observed", "daylight", "model", "basis")}
            if shown["basis"] is not None:
                shown["basis"] = _bases(shown["basis"], weather)
            tables.append(rows_at(levels, inputs, forecast, **shown))
        if not tables:
            raise InputError(
                f"There are no readings of {task.plan.target} in the test period, which starts at "
                f"{task.plan.periods.test_from:%Y-%m-%d %H:%M} UTC. Give later readings, or "
                "change the site's `split`."
            )
        rows = pd.concat(tables).astype({"model": "str", "basis": "str"})
        return rows.sort_values(["model", "issue_time", "lead_minutes"])

    def periods(self, *, product: str | None = None, target: str | None = None) -> pd.Series:
        """The times, in UTC, at which `fit` split the readings.

        They are `first_reading`, `validation_from`, `test_from`, `test_until` (NaT if the test
        period has no fixed end) and `trained_until`.
        """
        return pd.to_datetime(pd.Series(dict(self._task(product, target).plan.periods)), utc=True)

    def weights(self, *, product: str | None = None, target: str | None = None) -> pd.DataFrame:
        """Each model's weight in the champion's mean, when no input is missing.

        There is a row for each lead, indexed by `lead_minutes`, and a column for each model.
        """
        ensemble = self._task(product, target).champions[OPERATING].ensemble
        leads = np.arange(1, ensemble.spec.product.leads + 1) * ensemble.spec.step // 60
        weights = ensemble.weights[ensemble.best_level].mean if ensemble.best_level else {}
        return pd.DataFrame(weights, pd.Index(leads, name="lead_minutes"))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the site and the trained models into a folder, without pickles.

        The folder is created if needed. An earlier save there is replaced, and other files stay.
        """
        metadata = {"site": {"id": self.site.id} | self.site.chosen()}
        metadata["frames"] = self._frames.model_dump(mode="json")
        save_tasks(Path(folder), list(self._fitted().values()), metadata | {"keys": self._keys})

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Read a forecaster that `save` wrote. Raises `FileError` if a file is damaged."""
        tasks, metadata = load_tasks(Path(folder))
        forecaster = cls(metadata["site"])
        forecaster._keys, forecaster._frames = metadata["keys"], FrameSettings(**metadata["frames"])
        forecaster._tasks = {task.plan.key: task for task in tasks}
        return forecaster

    def _fitted(self) -> dict[str, TrainedTask]:
        if not self._tasks:
            raise InputError("This forecaster is not fitted. Call `fit` first.")
        return self._tasks

    def _task(self, product: str | None, target: str | None) -> TrainedTask:
        return self._tasks[_only(_matching(self._fitted(), product, target))]
