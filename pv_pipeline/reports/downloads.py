"""The CSV files that the pages link to. They are for people: the headings are in the page's
language, and each interval has its start and its end on the local clock."""

from collections.abc import Callable, Iterable
from datetime import date
from typing import Any, NamedTuple

import pandas as pd

from pv_pipeline.outputs.latest import control_table
from pv_pipeline.outputs.spreadsheets import for_excel
from pv_pipeline.reports.grid_status import GridStatus
from pv_pipeline.reports.localisation import LANGUAGES, Translator, translator, unit_of
from pv_pipeline.reports.outlook import Outlook, leading
from pv_pipeline.reports.shift import Plan
from pv_pipeline.reports.site_status import SiteStatus
from pv_pipeline.reports.statement import Statement
from pv_pipeline.storage.paths import safe_name

Rows = list[list[Any]]

_QUANTILES = ["q01", "q05", "q10", "q25", "q50", "q75", "q90", "q95", "q99"]
_CLOCK = "%Y-%m-%d %H:%M"


class Download(NamedTuple):
    """A CSV file. `kind` names its link, `path` is inside a language's folder, and `rows` gives
    its heading and its rows in a language."""

    kind: str
    path: str
    rows: Callable[[Translator], Rows]


def _download(kind: str, owner: str, day: date, rows: Callable[[Translator], Rows]) -> Download:
    return Download(kind, f"files/{safe_name(owner)}_{kind}_{day:%Y-%m-%d}.csv", rows)


def texts_of(files: Iterable[Download]) -> dict[str, str]:
    """The text of each file in every language, by its path inside the report."""
    return {
        f"{language}/{file.path}": for_excel(file.rows(t), t.separators[0])
        for file in files
        for language in LANGUAGES
        for t in [translator(language)]
    }


def _headings(t: Translator, names: str) -> list[str]:
    return [t(f"column.{name}") for name in names.split()]


def _intervals(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> Rows:
    """Each start and end, and the start's offset, which tells a repeated hour from the first."""
    return [
        [f"{start:{_CLOCK}}", f"{end:{_CLOCK}}", f"UTC{start:%z}"]
        for start, end in zip(starts.to_pydatetime(), ends.to_pydatetime(), strict=True)
    ]


def _forecasts(kind: str, owner: str, outlooks: list[Outlook], more: list[str]) -> Download:
    names = ["mean", *more, *_QUANTILES]
    tables = [
        (
            _intervals(each.rows.index - each.step, each.rows.index),
            each.rows.reindex(columns=names).to_numpy(float).tolist(),
        )
        for each in outlooks
    ]

    def rows(t: Translator) -> Rows:
        found = [_headings(t, f"start end offset product variable unit mean {' '.join(more)}")]
        found[0] += [f"P{int(name[1:])}" for name in _QUANTILES] + _headings(t, "issued basis")
        for each, (intervals, values) in zip(outlooks, tables, strict=True):
            what = [each.product, t.term("variable", each.target), unit_of(each.target)]
            marks = [t("freshness.replay")] * each.replay + [t("forecast.fallback")] * each.degraded
            how = [f"{each.issue_time:{_CLOCK}}", "; ".join(marks)]
            found += [when + what + own + how for when, own in zip(intervals, values, strict=True)]
        return found

    return _download(kind, owner, max(each.issue_time for each in outlooks), rows)


def _actions(grid: str, plan: Plan) -> Download:
    def rows(t: Translator) -> Rows:
        return [_headings(t, "time offset action numbers reason after")] + [
            [
                *(f"{turn.time:{_CLOCK}}", f"UTC{turn.time:%z}"),
                t.action(each, plan.units[each.unit]),
                t.listed(each.numbers),
                t(f"reason.{each.reason}") if each.reason else "",
                t.units(turn.after),
            ]
            for turn in plan.turns
            for each in turn.actions
        ]

    return _download("actions", grid, plan.first["issue_time"], rows)


def _plan(grid: str, plan: Plan) -> Download:
    """A row for each interval, with the columns of a controller's file."""
    intervals = _intervals(pd.DatetimeIndex(plan.intervals["start"]), plan.intervals.index)
    table = control_table(plan.rows).astype(float).dropna(axis=1, how="all")

    def rows(t: Translator) -> Rows:
        names = (column.partition(".") for column in table)
        first = _headings(t, "start end offset") + [t(f"control.{k}", name=n) for k, _, n in names]
        values = table.to_numpy().tolist()
        return [first] + [when + own for when, own in zip(intervals, values, strict=True)]

    return _download("plan", grid, plan.first["issue_time"], rows)


def of_page(status: SiteStatus | GridStatus) -> list[Download]:
    """The files of a site's or a grid's page."""
    if isinstance(status, SiteStatus):
        return [_forecasts("forecast", status.id, status.outlooks, [])] if status.outlooks else []
    files = [_actions(status.id, status.plan), _plan(status.id, status.plan)] if status.plan else []
    totals = [each for main in status.outlooks for each in (main, *status.parts[main.product])]
    if totals:
        files.append(_forecasts("net_load", status.id, totals, ["reserve_up", "reserve_down"]))
    return files


def of_statement(grid: str, statement: Statement, path: str) -> Download:
    """A statement's file, with a row for each figure."""

    def rows(t: Translator) -> Rows:
        shared = [grid, f"{statement.start:{_CLOCK}}", f"{statement.end:{_CLOCK}}"]
        names = "grid start end id variable subject value unit coverage origin"
        return [_headings(t, names)] + [
            [
                *(*shared, each.quantity, t(f"figure.{each.name}"), each.subject),
                *(float(each.value), each.unit, each.coverage, t(f"origin.{each.origin}")),
            ]
            for each in statement.figures
        ]

    return Download("statement", path, rows)


def headline_figures(status: SiteStatus | GridStatus) -> Rows:
    """The figures that the overview gives for a site or a grid, in no language yet."""
    shown = status.totals if isinstance(status, GridStatus) else leading(status.outlooks)
    return [
        [
            *(status.kind, each.target, each.freshness, status.id, status.title),
            *(f"{period.start:{_CLOCK}}", f"{period.end:{_CLOCK}}", f"UTC{period.start:%z}"),
            period.energy,
            None if period.peak is None else float(period.peak["mean"]),
            period.reserve_up,
        ]
        for each in shown
        for period in [each.headline]
    ]


def of_overview(figures: Rows, today: date) -> list[Download]:
    """The overview's file, from the `headline_figures` of every site and grid."""

    def rows(t: Translator) -> Rows:
        names = "kind variable id name start end offset energy peak reserve_up unit state"
        kinds = {"sites": t("page.site"), "grids": t("page.grid")}
        return [_headings(t, names)] + [
            [kinds[kind], t.term("variable", target), *own, unit_of(target), t(f"freshness.{age}")]
            for kind, target, age, *own in figures
        ]

    return [_download("overview", "all", today, rows)] if figures else []
