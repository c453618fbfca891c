"""Charts over time. The axis counts intervals and labels them in local time, so a line stays
continuous when daylight saving time repeats or skips an hour."""

from collections.abc import Callable, Sequence
from copy import copy
from datetime import datetime
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pv_pipeline.reports.charts.drawing import (
    AMBER,
    BLUE,
    FAINT,
    GREEN,
    GREY,
    INK,
    RED,
    TEAL,
    VIOLET,
    Drawing,
    Key,
    colour_of,
    faded,
    largest,
    stride,
)
from pv_pipeline.reports.localisation import Translator, decimals_for, unit_of
from pv_pipeline.reports.outlook import Outlook
from pv_pipeline.reports.shift import Course, Plan

Made = TypeVar("Made")

_MAX_TICKS = 7
_TICK_MINUTES = (5, 15, 30, 60, 120, 180, 360, 720, 1440)
_MAX_GENSET_SHADES = 3
_NEGLIGIBLE_KW = 0.01
_BANDS = (
    (98, "q01", "q99", 0.07),
    (90, "q05", "q95", 0.12),
    (80, "q10", "q90", 0.17),
    (50, "q25", "q75", 0.27),
)
_SPARK_POINTS = 96


def hours(start: datetime, end: datetime) -> str:
    """An interval as `HH:MM–HH:MM`. Midnight at its end is written 24:00."""
    return f"{start:%H:%M}–{end:%H:%M}".replace("–00:00", "–24:00")


def offset_if_repeated(moment: pd.Timestamp) -> str:
    """The UTC offset of a local time that occurs twice as summer time ends, and else nothing."""
    wall = moment.to_pydatetime()
    twice = wall.replace(fold=0).utcoffset() != wall.replace(fold=1).utcoffset()
    return f" (UTC{moment:%z})" if twice else ""


def _kept(
    make: Callable[[pd.DatetimeIndex, pd.Timedelta, Translator], Made],
) -> Callable[[pd.DatetimeIndex, pd.Timedelta, Translator], Made]:
    """Keep the last results for evenly spaced times, because a fleet's pages share their axes."""

    @lru_cache(maxsize=64)
    def cached(first: pd.Timestamp, last: pd.Timestamp, count: int, _zone: str, *more: Any) -> Made:
        return make(pd.date_range(first, last, count), *more)

    @wraps(make)
    def kept(ends: pd.DatetimeIndex, step: pd.Timedelta, t: Translator) -> Made:
        return copy(cached(ends[0], ends[-1], len(ends), str(ends.tz), step, t))

    return kept


@_kept
def interval_labels(ends: pd.DatetimeIndex, step: pd.Timedelta, t: Translator) -> list[str]:
    """A unique label for each interval. A local hour that occurs twice gets its UTC offset."""
    starts = ends - step
    repeated = starts.tz_localize(None).duplicated(keep=False)
    days = {day: t.day(day, "short") for day in set(starts.date)}
    return [
        f"{days[start.date()]}, {hours(start, end)}" + (f" (UTC{start:%z})" if twice else "")
        for start, end, twice in zip(
            starts.to_pydatetime(), ends.to_pydatetime(), repeated, strict=True
        )
    ]


def _position(ends: pd.DatetimeIndex, step: pd.Timedelta, moments: Any) -> Any:
    """The x positions of times. Interval n is centred on n, and extends half a unit each way."""
    spacing = ends[1] - ends[0] if len(ends) > 1 else step
    return (moments - (ends[0] - step / 2)) / spacing


@_kept
def time_axis(ends: pd.DatetimeIndex, step: pd.Timedelta, t: Translator) -> dict[str, Any]:
    """Plotly's settings for an axis of intervals, with ticks at round local times."""
    start, span = ends[0] - step, (ends[-1] - ends[0] + step) / pd.Timedelta(minutes=1)
    every = next((n for n in _TICK_MINUTES if span / n <= _MAX_TICKS), _TICK_MINUTES[-1])
    first = start.tz_convert("UTC").ceil("5min").tz_convert(ends.tz)
    moments = pd.date_range(first, periods=int(span // 5) + 1, freq="5min")
    moments = moments[(moments.hour * 60 + moments.minute) % every == 0]
    moments = moments[:: stride(span / every, _MAX_TICKS)]
    if every == _TICK_MINUTES[-1]:
        moments = moments[moments < ends[-1]]
        names = [t.day(moment, "weekday").replace(" ", "<br>") for moment in moments]
    else:
        names = [f"{moment:%H:%M}" for moment in moments]
        for n in np.flatnonzero(np.diff(moments.day, prepend=0)):
            names[n] += f"<br><b>{t.day(moments[n], 'weekday')}</b>"
    return {
        "type": "category",
        "range": [-0.5, len(ends) - 0.5],
        "tickvals": np.round(_position(ends, step, moments), 3).tolist(),
        "ticktext": names,
        "showgrid": True,
    }


def _timeline(rows: pd.DataFrame, step: pd.Timedelta, target: str, t: Translator) -> Drawing:
    return Drawing(
        t,
        unit_of(target),
        decimals_for(largest(rows["mean"])),
        {"xaxis": time_axis(rows.index, step, t)},
        interval_labels(rows.index, step, t),
    )


def _add_forecast(drawing: Drawing, rows: pd.DataFrame, target: str, name: str) -> None:
    t, colour = drawing.translator, colour_of(target)
    clear = 1.0
    for share, low, high, opacity in _BANDS:
        if low in rows and not np.isnan(floor := rows[low].to_numpy(float)).all():
            band = t("forecast.band", share=t.percent(share))
            drawing.band(band, faded(colour, opacity), floor, rows[high].to_numpy())
            # An inner band lies over the outer ones, so it looks darker than its own fill.
            clear *= 1 - opacity
            drawing.legend.append(Key(band, faded(colour, round(1 - clear, 2)), "box"))
    drawing.line(name, colour, rows["mean"], 2.5)
    drawing.legend.reverse()


def _mark_headline(drawing: Drawing, outlook: Outlook, ends: pd.DatetimeIndex) -> None:
    """Shade the period that the figures above the chart refer to."""
    period, t = outlook.headline, drawing.translator
    if len(period.rows) == len(ends):
        return
    left, right = (_position(ends, outlook.step, edge) for edge in (period.start, period.end))
    name = t("forecast.heading") if period.kind == "span" else t.day(period.day, "short")
    if period.kind in ("today", "tomorrow"):
        name = t(f"forecast.{period.kind}")
    shade = {"fillcolor": faded(FAINT, 0.22), "line": {"width": 0}, "layer": "below"}
    label = {"text": f"<b>{name}</b>", "showarrow": False, "font": {"color": INK}}
    # Centred over the last few intervals, the name would run off a phone's screen.
    at_end = left > 0.8 * len(ends)
    label |= {"x": right, "xanchor": "right"} if at_end else {"x": (left + right) / 2}
    drawing.layout |= {
        "margin": {"t": 22},
        "shapes": [
            {"type": "rect", "x0": left, "x1": right, "yref": "paper", "y0": 0, "y1": 1} | shade
        ],
        "annotations": [{"yref": "paper", "y": 1, "yanchor": "bottom"} | label],
    }


def forecast(
    outlook: Outlook,
    t: Translator,
    readings: pd.Series | None = None,
    parts: Sequence[Outlook] = (),
) -> Drawing:
    """A forecast with its bands. `readings` has the forecast's step, may start earlier, and is
    named `measured` or `modelled`. `parts` are drawn as dotted lines."""
    rows = outlook.values if readings is None else outlook.values.reindex(readings.index)
    drawing = _timeline(rows, outlook.step, outlook.target, t)
    name = t("forecast.ceiling" if outlook.cloudless else "forecast.expected")
    name = t.term("variable", outlook.target) if parts else name
    _add_forecast(drawing, rows[["mean"]] if outlook.cloudless else rows, outlook.target, name)
    for part in parts:
        mean = part.rows["mean"].reindex(rows.index)
        drawing.line(t.term("variable", part.target), colour_of(part.target), mean, 1.5, "dot")
    if readings is not None:
        drawing.line(t(f"forecast.{readings.name}"), INK, readings, 1.5)
    _mark_headline(drawing, outlook, rows.index)
    return drawing


def reserve(outlook: Outlook, t: Translator) -> Drawing:
    """A grid's reserve up and reserve down in each interval, in kW."""
    rows = outlook.rows
    drawing = _timeline(rows, outlook.step, outlook.target, t)
    drawing.decimals = decimals_for(largest(rows["reserve_up"]))
    drawing.bars(t("forecast.reserve_up"), faded(TEAL, 0.85), rows["reserve_up"])
    drawing.bars(t("forecast.reserve_down"), faded(GREY, 0.6), -rows["reserve_down"])
    drawing.layout |= {"barmode": "relative", "bargap": 0.15}
    return drawing


def supply(course: Course, t: Translator, plan: Plan | None = None) -> Drawing:
    """What is planned to supply the load, in kW, with what was measured. The bars above zero, less
    those below it, add up to the load. With `plan`, it shows one of its days at a time."""
    planned, ends = course.planned, course.planned.index
    load = planned["load"].fillna(planned["generator"])
    drawing = _timeline(load.to_frame("mean"), course.step, "load", t)
    layers = [(t("plan.generators"), faded(INK, 0.5), planned["generator"])]
    if len(course.gensets.columns) <= _MAX_GENSET_SHADES and plan is None:
        layers = [
            (t("plan.genset", name=name), faded(INK, 0.7 - 0.22 * n), course.gensets[name])
            for n, name in enumerate(course.gensets)
        ]
    others = {"renewables": faded(GREEN, 0.6), "battery": faded(VIOLET, 0.7), "unserved": RED}
    others["curtailed"] = faded(AMBER, 0.4)
    layers += [(t(f"plan.{kind}"), colour, planned[kind]) for kind, colour in others.items()]
    for name, colour, power in layers:
        if largest(power) > _NEGLIGIBLE_KW:
            drawing.bars(name, colour, power)
    if planned["load"].notna().any():
        drawing.line(t("plan.load"), BLUE, planned["load"], 1.5, "dot")
    for name, power in course.measured.items():
        label = t(f"plan.{'modelled' if course.modelled else 'measured'}_{name}")
        drawing.line(label, INK if name == "generator" else BLUE, power, 3)
    drawing.layout |= {"barmode": "relative", "bargap": 0.08 if len(ends) < 100 else 0}
    if plan:
        _show_by_day(drawing, course, plan)
    return drawing


def _show_by_day(drawing: Drawing, course: Course, plan: Plan) -> None:
    """`meta` lets `static/report.js` show the present day and mark the present time."""
    ends, step, ticks, days = course.planned.index, course.step, dict[float, str](), []
    for day in plan.days:
        left, right = (_position(ends, step, edge) for edge in (day.start, day.end))
        axis = time_axis(ends[(ends > day.start) & (ends <= day.end)], step, drawing.translator)
        places = np.round(np.add(axis["tickvals"], left + 0.5), 3).tolist()
        ticks |= dict(zip(places, axis["ticktext"], strict=True))
        days.append({"until": day.end.timestamp(), "range": [left, right]})
    drawing.layout["xaxis"] |= {"tickvals": list(ticks), "ticktext": list(ticks.values())}
    drawing.layout["margin"] = {"t": 20}
    start, now = plan.days[0].start.timestamp(), drawing.translator("shift.now")
    drawing.layout["meta"] = {
        "start": start,
        "step": step.total_seconds(),
        "days": days,
        "now": now,
    }


def week(
    rows: pd.DataFrame, step: pd.Timedelta, target: str, modelled: bool, t: Translator
) -> Drawing:
    """A week of the backtest: the forecast, its band and the actual values."""
    drawing = _timeline(rows, step, target, t)
    _add_forecast(drawing, rows, target, t("forecast.heading"))
    name = t("forecast.modelled" if modelled else "forecast.measured")
    drawing.line(name, INK, rows["observed"], 1.2)
    return drawing


class Sparkline(NamedTuple):
    """SVG paths in a box of 100 by 30."""

    band: str
    line: str
    colour: str


def sparkline(rows: pd.DataFrame, target: str) -> Sparkline:
    """A small chart of the mean and the 80 % band. It is empty if any value is missing."""
    values = np.column_stack([rows[name].to_numpy() for name in ("q10", "mean", "q90")])
    values = values[:: stride(len(rows), _SPARK_POINTS)]
    values = values.repeat(2, axis=0) if len(values) == 1 else values
    if np.isnan(values).any():
        return Sparkline("", "", GREY)
    floor = min(0, values.min())
    heights = 29 - 28 * (values - floor) / (values.max() - floor or 1)
    low, mean, high = (
        [f"{x:.1f},{y:.1f}" for x, y in zip(np.linspace(0, 100, len(column)), column, strict=True)]
        for column in heights.T
    )
    return Sparkline(f"M{' '.join(high + low[::-1])}Z", f"M{' '.join(mean)}", colour_of(target))
