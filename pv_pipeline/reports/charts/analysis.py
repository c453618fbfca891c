"""Charts for the engineer: the errors of the models, their training, and their data."""

from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.reports.accuracy import BANDS, Accuracy, Backtest
from pv_pipeline.reports.charts.drawing import (
    FAINT,
    GREY,
    INK,
    RED,
    TEAL,
    VIOLET,
    Drawing,
    Key,
    as_label,
    colour_of,
    faded,
    fine_decimals,
    largest,
    listed,
    stride,
    ticks,
)
from pv_pipeline.reports.data_summary import MARKS, DataMap
from pv_pipeline.reports.localisation import Translator, decimals_for, unit_of

_MAX_LEADS = 200
_MARK_COLOURS = dict(zip(MARKS, ("#4a5761", RED, VIOLET, TEAL, "#dde2e6"), strict=True))
_MAX_EPOCHS = 150
_LABEL_LENGTH = 22


def _errors(accuracy: Accuracy, t: Translator, labels: list[str], **xaxis: object) -> Drawing:
    decimals = decimals_for(accuracy.overall["rmse"]["champion"])
    layout = {"xaxis": {"type": "category", **xaxis}, "bargap": 0.25}
    return Drawing(t, unit_of(accuracy.target), decimals, layout, labels)


def by_lead(accuracy: Accuracy, t: Translator) -> Drawing:
    """RMSE by lead time. Models that are worse than the reference are left out, so that the others
    can be told apart."""
    errors = accuracy.by_lead.iloc[:: stride(len(accuracy.by_lead), _MAX_LEADS)]
    leads = [t.duration(pd.Timedelta(minutes=lead)) for lead in errors.index]
    drawing = _errors(accuracy, t, leads, **ticks(leads, 4, from_end=True))
    rmse, shown = accuracy.overall["rmse"], ("champion", accuracy.reference)
    for model in rmse.index[rmse < rmse.get(accuracy.reference, np.inf)].difference(shown):
        drawing.line(t("errors.others"), FAINT, errors[model], 1, hoverinfo="skip")
    if accuracy.reference in errors:
        drawing.line(t("errors.reference"), INK, errors[accuracy.reference], 1.5, "dot")
    drawing.line(t("errors.champion"), colour_of(accuracy.target), errors["champion"], 2.5)
    drawing.legend.reverse()
    return drawing


def _by_bucket(
    accuracy: Accuracy, t: Translator, dimension: str, names: dict[int, str], most_ticks: int
) -> Drawing:
    labels = list(names.values())
    drawing = _errors(accuracy, t, labels, **ticks(labels, most_ticks))
    own, reference = (
        accuracy.errors_by(dimension, model).reindex(list(names))
        for model in ("champion", accuracy.reference)
    )
    drawing.bars(t("errors.champion"), faded(colour_of(accuracy.target), 0.8), own["rmse"])
    if reference["rmse"].notna().any():
        drawing.line(t("errors.reference"), INK, reference["rmse"], 1.5, "dot")
    drawing.line(t("errors.bias"), GREY, own["mbe"], 1.5)
    return drawing


def by_hour(accuracy: Accuracy, t: Translator) -> Drawing:
    """RMSE and bias by local hour."""
    return _by_bucket(accuracy, t, "hour", {hour: f"{hour:02d}:00" for hour in range(24)}, 4)


def by_month(accuracy: Accuracy, t: Translator) -> Drawing:
    """RMSE and bias by month of the year."""
    months = {n: t.day(pd.Timestamp(2000, n, 1), "month") for n in range(1, 13)}
    return _by_bucket(accuracy, t, "month", months, 6)


def scatter(backtest: Backtest, target: str, modelled: bool, t: Translator) -> Drawing:
    """Forecast values against actual values, with the line of a perfect forecast."""
    pairs, unit = backtest.pairs, unit_of(target)
    drawing = Drawing(t, "", decimals_for(largest(pairs)))
    ends = listed([pairs.min(axis=None), pairs.max(axis=None)])
    across, up = t("forecast.modelled" if modelled else "forecast.measured"), t("forecast.heading")
    drawing.add(
        "",
        "",
        "",
        x=listed(pairs["observed"]),
        y=listed(pairs["mean"]),
        mode="markers",
        marker={"color": faded(colour_of(target), 0.35), "size": 4.5},
        hovertemplate=f"{across}: {drawing.number('x')}<br>{up}: {drawing.number()}<extra></extra>",
    )
    drawing.line(t("errors.perfect"), INK, ends, 1, x=ends, hoverinfo="skip")
    drawing.layout = {
        "hovermode": "closest",
        "xaxis": {"title": {"text": f"{across}, {unit}"}, "showgrid": True, "tickformat": ",~r"},
        "yaxis": {"title": {"text": f"{up}, {unit}"}, "rangemode": "normal"},
    }
    return drawing


def reliability(accuracy: Accuracy, t: Translator) -> Drawing:
    """The share of actual values inside each band, beside the share that it should contain."""
    scores = accuracy.by_day.loc["champion"]
    # A backtest from release 0.1.0 has no 98 % band.
    held = pd.Series({share: scores[f"coverage_{share}"] for share in BANDS}).dropna()
    labels = [t.percent(share) for share in held.index]
    layout = {"xaxis": {"type": "category"}, "yaxis": {"range": [0, 112]}, "bargap": 0.3}
    drawing = Drawing(t, "%", 1, layout, labels)
    for name, colour, shares in (
        (t("errors.promised"), FAINT, held.index),
        (t("errors.held"), faded(colour_of(accuracy.target), 0.8), held),
    ):
        written = [t.number(share, 0) for share in shares]
        drawing.bars(name, colour, shares, text=written, textposition="outside")
    return drawing


def coverage_by_lead(accuracy: Accuracy, t: Translator) -> Drawing:
    """The share of actual values inside the 80 % and 98 % bands at each lead."""
    held = accuracy.coverage_by_lead.iloc[:: stride(len(accuracy.by_lead), _MAX_LEADS)]
    leads = [t.duration(pd.Timedelta(minutes=lead)) for lead in held.index]
    axis = {"type": "category", **ticks(leads, 4, from_end=True)}
    drawing = Drawing(t, "%", 1, {"xaxis": axis, "yaxis": {"rangemode": "normal"}}, leads)
    for share, colour in ((80, colour_of(accuracy.target)), (98, GREY)):
        if (name := f"coverage_{share}") in held:
            drawing.line(t("forecast.band", share=t.percent(share)), colour, held[name])
            drawing.line(t("errors.promised"), INK, [share] * len(held), 1, "dot", hoverinfo="skip")
    drawing.legend.sort(key=lambda key: key.shape == "dot")
    return drawing


def live(accuracy: Accuracy, t: Translator) -> Drawing:
    """The RMSE of live forecasts by day of issue, with that of the test period as a line."""
    scored = accuracy.live_scores
    days = scored.reindex(pd.date_range(scored.index[0], scored.index[-1]))
    labels = [t.day(day, "day_month") for day in days.index]
    drawing = _errors(accuracy, t, labels, **ticks(labels, 4))
    drawing.layout["barmode"] = "overlay"
    fell_back = days["champion_share"] < 100
    drawing.bars(
        t("errors.champion"), faded(colour_of(accuracy.target), 0.8), days["rmse"].mask(fell_back)
    )
    if fell_back.any():
        drawing.bars(t("forecast.fallback"), GREY, days["rmse"].where(fell_back))
    tested = accuracy.overall["rmse"]["champion"]
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": tested, "y1": tested}
    drawing.layout["shapes"] = [across | {"line": {"color": INK, "width": 1.5, "dash": "dot"}}]
    drawing.legend.append(Key(t("errors.in_test"), INK, "dot"))
    return drawing


def _progress_axes(title: str, last: int) -> dict[str, object]:
    xaxis = {"title": {"text": title}} | ({"dtick": 1} if last < 8 else {})
    return {"xaxis": xaxis, "yaxis": {"rangemode": "normal"}}


def training_curve(rows: pd.DataFrame, target: str, t: Translator) -> Drawing:
    """A model's loss after each epoch, from its rows of `training_curves`."""
    rows = rows.iloc[:: stride(len(rows), _MAX_EPOCHS)]
    layout = _progress_axes(t("training.epoch"), rows["epoch"].max())
    drawing = Drawing(t, "", fine_decimals(rows["training_loss"]), layout)
    for column, colour in (("training_loss", GREY), ("held_out_loss", colour_of(target))):
        if rows[column].notna().any():
            drawing.line(t(f"training.{column}"), colour, rows[column], x=rows["epoch"].tolist())
    return drawing


def search(rows: pd.DataFrame, target: str, t: Translator) -> Drawing:
    """The validation RMSE of each trial, from a model's rows of `tuning_trials`."""
    trials, colour = rows["trial"].tolist(), colour_of(target)
    layout = _progress_axes(t("training.trial"), max(trials))
    drawing = Drawing(t, unit_of(target), fine_decimals(rows["value"]), layout)
    points = {"mode": "markers", "marker": {"color": GREY, "size": 7}}
    drawing.add(t("training.trial"), GREY, "point", x=trials, y=listed(rows["value"]), **points)
    drawing.line(t("training.best"), colour, rows["best_so_far"], x=trials)
    drawing.traces[-1]["line"]["shape"] = "hv"
    return drawing


def neighbours(rows: pd.DataFrame, target: str, t: Translator) -> Drawing:
    """The correlation with each neighbour, from rows of `input_selection`."""
    names = [
        as_label(name if len(name) <= _LABEL_LENGTH else f"{name[:_LABEL_LENGTH]}…")
        for name in rows["input"]
    ]
    places, margin = list(range(len(rows))), max(0.5, 2 - len(rows) / 2)
    drawing = Drawing(t)
    drawing.layout = {
        "hovermode": False,
        "bargap": 0.2,
        "margin": {"r": 32},
        "xaxis": {"showgrid": True, "zeroline": True, "tickformat": "~r", "nticks": 6},
        "yaxis": {"tickvals": places, "ticktext": names, "showgrid": False, "zeroline": False}
        | {"range": [len(rows) - 1 + margin, -margin]},
    }
    for column, colour in (("correlation", FAINT), ("index_correlation", colour_of(target))):
        drawing.add(
            t(f"training.{column}"),
            colour,
            "box",
            type="bar",
            orientation="h",
            x=listed(rows[column], 2),
            y=places,
            text=[t.number(value, 2) for value in rows[column]],
            textposition="outside",
            textfont={"size": 11},
            constraintext="none",
            cliponaxis=False,
            marker={"color": colour},
        )
    return drawing


def _date_ticks(days: pd.DatetimeIndex, t: Translator) -> dict[str, Any]:
    """Ticks at the start of years, months or days: the longest unit that gives at least two."""
    periods = {"year": days.year, "month_year": days.month, "day_month": days.day}
    found = {form: np.flatnonzero(np.diff(numbers)) + 1 for form, numbers in periods.items()}
    form = next((form for form in found if len(found[form]) >= 2), "day_month")
    turns = found[form][:: stride(len(found[form]), 4)].tolist() or [0]
    names = [t.day(days[n], form).replace(" ", "<br>") for n in turns]
    return {"tickvals": turns, "ticktext": names}


def data_map(found: DataMap, variable: str, t: Translator) -> Drawing:
    """A heat map of readings by day and hour, with the flagged cells drawn over it."""
    colour, top = colour_of(variable), largest(found.values)
    xaxis = {"type": "category", "ticks": "outside", "tickcolor": FAINT}
    xaxis |= _date_ticks(found.days, t)
    hours = list(range(0, 25, 6))
    yaxis = {"tickvals": hours, "ticktext": [f"{hour:02d}:00" for hour in hours], "showgrid": False}
    layout = {"xaxis": xaxis, "yaxis": yaxis | {"range": [0, 24]}, "hovermode": "closest"}
    labels = [t.day(day) for day in found.days.date]
    drawing = Drawing(t, unit_of(variable), decimals_for(top), layout, labels)
    cells = {"type": "heatmap", "y": list(range(25)), "showscale": False, "hoverongaps": False}
    known = found.values[~np.isnan(found.values)]
    low, high = (known.min(), known.max()) if known.size else (0, 0)
    drawing.add(
        f"{t.number(low)} – {t.number(high)}",
        colour,
        "ramp",
        z=listed(found.values, drawing.decimals),
        colorscale=[[0, faded(colour, 0.04)], [1, colour]],
        hovertemplate=f"%{{x}}<br>{drawing.number('z')} {drawing.unit}<extra></extra>",
        **cells,
    )
    if np.isnan(found.marks).all():
        return drawing
    shades = list(_MARK_COLOURS.values())
    drawing.add(
        "",
        INK,
        "",
        z=listed(found.marks, 0),
        zmin=0,
        zmax=len(MARKS) - 1,
        colorscale=[[n / (len(MARKS) - 1), shade] for n, shade in enumerate(shades)],
        hoverinfo="skip",
        **cells,
    )
    drawing.legend += [
        Key(t(f"mark.{mark}"), shades[n], "box") for n, mark in enumerate(MARKS) if n in found.marks
    ]
    return drawing
