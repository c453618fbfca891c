"""How accurate the forecasts of one product and target are: backtest, scores, ranking and tests."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.targets import traits_of
from pv_pipeline.reports.outlook import longest_wait
from pv_pipeline.reports.site_status import of_task
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_table

# The most points in one chart, and in all the charts of one kind on a page.
_WEEK_POINTS = 700, 1400
_SCATTER_POINTS = 1000, 6000
_MIN_MEASURED = 0.8
_SEASON_DAYS = 31
# The per cent of the actual values that each band should contain.
BANDS = (50, 80, 90, 98)
_METRICS = ["rmse", "mae", "nmae", "mbe", "skill", *(f"coverage_{share}" for share in BANDS)]
_LIVE_DAYS = 90


class Backtest(NamedTuple):
    """A backtest with one forecast for each time: the one with the longest lead, which is between
    `nearest` and `furthest`. `weeks` are by the key of their title, and keep one of every `thinned`
    intervals. `pairs` is a sample of the `pair_count` actual and forecast values."""

    first: pd.Timestamp
    last: pd.Timestamp
    step: pd.Timedelta
    nearest: pd.Timedelta
    furthest: pd.Timedelta
    weeks: dict[str, pd.DataFrame]
    thinned: int
    pairs: pd.DataFrame
    pair_count: int


def _allowance(limits: tuple[int, int], tasks: int) -> int:
    return max(1, min(limits[0], limits[1] // tasks))


def choose_weeks(rows: pd.DataFrame, step: pd.Timedelta, target: str) -> dict[str, pd.DataFrame]:
    """The weeks with the highest and the lowest readings, among those with few gaps.

    Errors play no part in the choice. Solar readings are compared with the highest of the month
    around them, so that a winter week is not mistaken for a cloudy one.
    """
    solar = traits_of(target).has_clear_sky
    middles = (rows.index - step / 2).tz_localize(None)
    days = middles.normalize()
    by_hour = rows["observed"].groupby([days, middles.hour]).mean().unstack()
    by_hour = by_hour.reindex(pd.date_range(days[0], days[-1]))
    if solar:
        best = by_hour.rolling(_SEASON_DAYS, center=True, min_periods=1).max()
    else:
        best = pd.DataFrame(1.0, by_hour.index, by_hour.columns)
    total, measured, possible = (
        frame.sum(axis=1).rolling(7).sum() for frame in (by_hour, best.where(by_hour.notna()), best)
    )
    level = (total / measured)[measured >= _MIN_MEASURED * possible].dropna()

    def ending(day: pd.Timestamp) -> pd.DataFrame:
        return rows[(days <= day) & (days > day - pd.Timedelta(days=7))]

    apart = (
        level[abs(level.index - level.idxmax()) >= pd.Timedelta(days=7)] if len(level) else level
    )
    if apart.empty:
        return {"last_week": ending(days[-1])}
    high, low = (
        ("windy_week", "calm_week") if traits_of(target).plant else ("high_week", "low_week")
    )
    if solar:
        high, low = "clear_week", "cloudy_week"
    return {high: ending(level.idxmax()), low: ending(apart.idxmin())}


def read_backtest(
    project: Project, site: Site, name: str, target: str, tasks: int
) -> Backtest | None:
    """The backtest of a product's champion, or None if nothing was measured at the longest leads.
    `tasks` is the number of tasks on the page, which share a limit of points."""
    product = site.forecasts[name]
    step, furthest = pd.Timedelta(product.step), pd.Timedelta(product.horizon)
    nearest = max(step, furthest + step - longest_wait(product))
    rows = read_table(
        project,
        "backtests",
        site.id,
        [f"{name}/{target}/champion"],
        ["issue_time", "valid_time", "mean", "q10", "q90", "observed", "daylight"],
        [("lead_minutes", ">=", nearest // pd.Timedelta(minutes=1))],
    )
    if rows["observed"].isna().all():
        return None
    first = rows["issue_time"].min().tz_convert(site.zone)
    rows = rows.drop_duplicates("valid_time").set_index("valid_time").tz_convert(site.zone)
    counted = rows["daylight"] | (not traits_of(target).daylight_only)
    pairs = rows.loc[counted, ["observed", "mean"]].dropna()
    measured = rows.index[rows["observed"].notna()]
    rows = rows.reindex(pd.date_range(measured.min(), measured.max(), freq=step))
    # At least one point an hour is kept, so that the shape of a day stays visible.
    thinned = int(np.ceil(pd.Timedelta(days=7) / step / _allowance(_WEEK_POINTS, tasks)))
    thinned = min(thinned, max(1, pd.Timedelta(hours=1) // step))
    weeks = choose_weeks(rows, step, target)
    return Backtest(
        first,
        rows.index[-1] - step,
        step,
        nearest,
        furthest,
        {key: week.iloc[::thinned] for key, week in weeks.items()},
        thinned,
        pairs.sample(min(len(pairs), _allowance(_SCATTER_POINTS, tasks)), random_state=0),
        len(pairs),
    )


class Rank(NamedTuple):
    """A model's row in the ranking. `verdict` and `p_value` are for its advantage over the next
    model. A champion that is a single model has no test of its own, and `same_as` names that
    model."""

    model: str
    scores: pd.Series
    coverage: float
    verdict: str | None
    p_value: float
    same_as: str | None


@dataclass(frozen=True)
class Accuracy:
    """The accuracy of one task. Each frame holds the task's rows of the table of the same name."""

    product: str
    target: str
    scores: pd.DataFrame
    comparisons: pd.DataFrame
    error_breakdown: pd.DataFrame
    live_scores: pd.DataFrame
    backtest: Backtest | None

    @cached_property
    def modelled(self) -> bool:
        """Whether the scores were calculated with modelled data instead of measurements."""
        return bool(self.scores["modelled"].any())

    @cached_property
    def hindsight(self) -> bool:
        """Whether measured weather was used in place of a weather forecast."""
        return bool(self.scores["hindsight"].any())

    @cached_property
    def reference(self) -> str | None:
        """The name of the baseline model that skill is measured against."""
        return next(iter(self.scores["reference"].dropna()), None)

    def _pooled(self, scope: str) -> pd.DataFrame:
        rows = self.scores[self.scores["lead_minutes"].isna() & (self.scores["scope"] == scope)]
        return rows.pivot(index="model", columns="metric", values="value").reindex(columns=_METRICS)

    @cached_property
    def overall(self) -> pd.DataFrame:
        """Metrics by model, best first."""
        return self._pooled("all").sort_values("rmse", kind="stable")

    @cached_property
    def by_day(self) -> pd.DataFrame:
        """The metrics without the night, which would make a solar forecast look better than it is.
        For other targets they cover every hour."""
        if not traits_of(self.target).daylight_only:
            return self.overall
        return self._pooled("daylight").reindex(self.overall.index)

    @cached_property
    def unflagged_rmse(self) -> float:
        """The champion's RMSE without flagged readings, such as outages. NaN if there are none."""
        return float(self._pooled("unflagged")["rmse"].get("champion", np.nan))

    @cached_property
    def same_as(self) -> str | None:
        """The model that the champion is equal to, or None if it combines several."""
        tested = self.overall["rmse"].filter(set(self.comparisons["model"]))
        if "champion" in tested or tested.empty:
            return None
        gaps = (tested - self.overall["rmse"]["champion"]).abs()
        return gaps.idxmin() if gaps.min() <= 1e-3 * self.overall["rmse"]["champion"] else None

    @cached_property
    def against_reference(self) -> str | None:
        """The verdict of the Diebold-Mariano test between the champion and the reference, or
        None."""
        tests = self.comparisons[self.comparisons["test"] == "diebold_mariano"]
        pair = [self.same_as or "champion", self.reference]
        return next(
            iter(tests["verdict"][tests["model"].isin(pair) & tests["other"].isin(pair)]), None
        )

    @cached_property
    def ranking(self) -> list[Rank]:
        """A row for each model, best first."""
        tests = self.comparisons[self.comparisons["test"] == "ranking"].dropna(subset="other")
        leads = {row.model: (row.verdict, row.p_value) for row in tests.itertuples()}
        return [
            Rank(
                model,
                scores,
                self.by_day["coverage_80"][model],
                *leads.get(model, (None, np.nan)),
                self.same_as if model == "champion" else None,
            )
            for model, scores in self.overall.iterrows()
        ]

    @cached_property
    def by_lead(self) -> pd.DataFrame:
        """RMSE, with a row for each lead in minutes and a column for each model."""
        rows = self.scores[(self.scores["metric"] == "rmse") & (self.scores["scope"] == "all")]
        rows = rows.dropna(subset="lead_minutes")
        return rows.pivot(index="lead_minutes", columns="model", values="value")

    @cached_property
    def coverage_by_lead(self) -> pd.DataFrame:
        """The champion's coverage in per cent, with a row for each lead in minutes and a column for
        each metric. For a solar target it leaves out the night, and so may have gaps."""
        scope = "daylight" if traits_of(self.target).daylight_only else "all"
        rows = self.scores[(self.scores["model"] == "champion") & (self.scores["scope"] == scope)]
        rows = rows.dropna(subset="lead_minutes")
        table = rows.pivot(index="lead_minutes", columns="metric", values="value")
        return table.filter(like="coverage_").reindex(self.by_lead.index)

    def errors_by(self, dimension: str, model: str | None) -> pd.DataFrame:
        """A model's errors by `hour` or by `month`, indexed by that number."""
        rows = self.error_breakdown
        return rows[(rows["dimension"] == dimension) & (rows["model"] == model)].set_index("bucket")

    @cached_property
    def live_mae(self) -> float:
        """The mean absolute error of the recent live forecasts, in the target's unit."""
        return float(np.average(self.live_scores["mae"], weights=self.live_scores["count"]))


def _latest_days(rows: pd.DataFrame, site: Site, target: str) -> pd.DataFrame:
    # A solar day has no coverage until some of its daylight is scored. Such a day is left out.
    rows = rows.dropna(subset="coverage_80") if traits_of(target).daylight_only else rows
    days = pd.DatetimeIndex(rows["day"]).tz_convert(site.zone).tz_localize(None).normalize()
    rows = rows.set_index(days).sort_index()
    rows = rows[~rows.index.duplicated(keep="last")]
    return rows[rows.index > days.max() - pd.Timedelta(days=_LIVE_DAYS)]


def read_accuracy(
    project: Project, site: Site, tasks: list[tuple[str, str]]
) -> dict[tuple[str, str], Accuracy]:
    """The accuracy of each (product, target) whose champion has been scored."""
    scores = read_table(project, "scores", site.id, filters=[("metric", "in", _METRICS)])
    if scores.empty:
        return {}
    pooled = [("test", "in", ["ranking", "diebold_mariano"])]
    comparisons = read_table(project, "comparisons", site.id, filters=pooled)
    comparisons = comparisons[comparisons["lead_minutes"].isna()]
    breakdown = read_table(project, "error_breakdown", site.id)
    live = read_table(project, "live_scores", site.id)
    return {
        task: Accuracy(
            *task,
            own,
            of_task(comparisons, *task),
            of_task(breakdown, *task),
            _latest_days(of_task(live, *task), site, task[1]),
            read_backtest(project, site, *task, tasks=len(tasks)),
        )
        for task in tasks
        if ((own := of_task(scores, *task))["model"] == "champion").any()
    }
