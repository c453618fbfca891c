"""Reading a page as its reader would."""

import html
import json
import re

from pv_pipeline.reports.rendering import page_path

_CHART = re.compile(r'aria-label="([^"]*)"><script type="application/json">(.*?)</script>')


def page_file(project, owner=None, language="en", kind="sites"):
    name = page_path(kind, owner) if owner else "index.html"
    return project.warehouse / "reports" / language / name


def words_of(path):
    markup = _CHART.sub(">", path.read_text(encoding="utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def charts_of(path):
    """The first chart with each label."""
    found = _CHART.findall(path.read_text(encoding="utf-8"))
    return {html.unescape(label): json.loads(spec) for label, spec in reversed(found)}
