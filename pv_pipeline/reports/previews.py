"""A small chart of a forecast as an SVG image, for places that run no script, such as Dagster."""

import html
from base64 import b64encode
from urllib.parse import quote

import numpy as np
import pandas as pd

from pv_pipeline.reports.charts.drawing import FAINT, INK, colour_of, stride
from pv_pipeline.reports.charts.timelines import time_axis
from pv_pipeline.reports.localisation import Translator, translator, unit_of
from pv_pipeline.reports.outlook import Outlook, totals_of
from pv_pipeline.reports.rendering import page_path
from pv_pipeline.reports.site_status import SiteStatus, site_outlooks
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_newest

_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT, _BOTTOM = 600, 190, 60, 30, 575, 150
# Dagster stores the image with every materialization, so it must stay small.
_MAX_POINTS = 96


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{html.escape(text)}</text>'


def _svg(outlook: Outlook, t: Translator, title: str) -> str:
    """The mean and the 80 % band over local time. Missing intervals are gaps."""
    rows, colour = outlook.rows, colour_of(outlook.target)
    values = rows[["mean"] * 3 if outlook.cloudless else ["q10", "mean", "q90"]].to_numpy(float)
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)

    def x(position: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (position + 0.5) / len(rows)

    def y(value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (value - low) / (high - low or 1)

    grid, texts = [], [_text(_LEFT, 18, title, "start")]
    for value in np.unique([low, (low + high) / 2, high]):
        grid.append(f"M{_LEFT},{y(value):.0f}H{_RIGHT}")
        texts.append(_text(_LEFT - 6, y(value) + 4, t.number(value), "end"))
    axis = time_axis(rows.index, outlook.step, t)
    for position, label in zip(axis["tickvals"], axis["ticktext"], strict=True):
        grid.append(f"M{x(position):.0f},{_TOP}V{_BOTTOM}")
        lines = label.replace("<b>", "").replace("</b>", "").split("<br>")
        texts += [_text(x(position), _BOTTOM + 16 * n, line) for n, line in enumerate(lines, 1)]
    band = line = ""
    edges = np.flatnonzero(np.diff(np.pad(~np.isnan(values).any(axis=1), 1)))
    for start, end in edges.reshape(-1, 2):
        # A single interval is drawn across its width, because a point would not show.
        places = range(start, end, stride(len(rows), _MAX_POINTS))
        at = (
            [(n, n) for n in places]
            if len(places) > 1
            else [(start + d, start) for d in (-0.5, 0.5)]
        )
        floor, mean, top = ([f"{x(p):.0f},{y(each[n]):.0f}" for p, n in at] for each in values.T)
        band += f"M{' '.join(top + floor[::-1])}Z"
        line += f"M{' '.join(mean)}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}" font-family="sans-serif" font-size="12" fill="{INK}">'
        f'<rect width="100%" height="100%" fill="#fff"/>'
        f'<path d="{"".join(grid)}" stroke="{FAINT}"/>'
        f'<path d="{band}" fill="{colour}" opacity=".25"/>'
        f'<path d="{line}" fill="none" stroke="{colour}" stroke-width="2"/>{"".join(texts)}</svg>'
    )


def _shown(project: Project, kind: str, owner: str) -> list[tuple[Outlook, bool]]:
    """The newest forecasts of a site or a grid, and whether each is modelled."""
    now = pd.Timestamp.now("UTC")
    if kind == "sites":
        status = SiteStatus(id=owner, site=(site := project.site(owner)))
        outlooks = site_outlooks(project, site, now, status.reserve_coverage)
        return [(each, status.is_modelled(each)) for each in outlooks]
    sites = [site for site in project.sites()[0].values() if site.grid == owner]
    modelled = any(getattr(source, "modelled", False) for site in sites for source in site.sources)
    newest = read_newest(project, "net_load", owner, ["product"])
    return [
        (totals_of(rows, sites[0].zone, now)[0], modelled)
        for _, rows in (newest.groupby("product") if sites else ())
    ]


def forecast_preview(project: Project, kind: str, owner: str) -> tuple[str, str]:
    """Markdown with a chart of each newest forecast, and the page's address inside the report.
    `kind` is `sites` or `grids`."""
    t, images = translator(project.settings().language), []
    for outlook, modelled in _shown(project, kind, owner):
        marks = [t("freshness.replay")] * outlook.replay + [t("caveat.modelled")] * modelled
        marks += [t("forecast.fallback")] * outlook.degraded
        name = t.term("variable", outlook.target)
        title = [
            f"{name}, {unit_of(outlook.target)}",
            outlook.product,
            t.moment(outlook.issue_time),
        ]
        svg = _svg(outlook, t, " · ".join(title + marks))
        images.append(f"![{name}](data:image/svg+xml;base64,{b64encode(svg.encode()).decode()})")
    return "\n\n".join(images), quote(f"{t.language}/{page_path(kind, owner)}")
