"""Reading YAML into validated settings, with errors that name the file, the key and the cure."""

import re
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from pv_pipeline.errors import SiteError
from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.site import Site

Settings = TypeVar("Settings", bound=BaseModel)

_SOURCE_KINDS = ("file", "pvgis", "open_meteo")
# Dagster cannot hold the first five in a partition key.
_UNSAFE_ID = re.compile(r"[|,\[\]]|\.\.\.|[/\\\x00-\x1f]|^\.|^\s|\s$|^$")


class _Loader(yaml.SafeLoader):
    """YAML without its surprises: `18:00` and `NO` stay text, and no key silently repeats."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key '{key.value}' appears twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)  # type: ignore[no-untyped-call,unused-ignore]
        surprising = (
            tag.endswith((":timestamp", ":value"))
            or (tag.endswith(":bool") and value.lower() not in ("true", "false"))
            or (tag.endswith((":int", ":float")) and re.search(r":|^0\d", value))
        )
        return "tag:yaml.org,2002:str" if surprising else tag


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SiteError(f"{path}: {error.strerror}. Check the file's permissions.") from None
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _parse_mapping(text: str, path: Path) -> dict[str, Any]:
    try:
        data = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "it is not text"
        raise SiteError(
            f"{path}{place}: {problem}. Check the YAML's indentation, quotes and brackets."
        ) from None
    if not isinstance(data, dict | None):
        raise SiteError(f"{path}: expected lines of `key: value`.")
    return data or {}


def read_mapping(path: Path) -> dict[str, Any]:
    return _parse_mapping(_read_text(path), path)


def _explain(error: ErrorDetails, prefix: str) -> str:
    parts = [part for part in error["loc"] if part != "[key]"]
    if parts[:1] == ["sources"] and len(parts) > 2 and parts[2] in _SOURCE_KINDS:
        del parts[2]
    place = prefix + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts)
    context = error.get("ctx", {})
    match error["type"]:
        case "missing":
            problem = "this key is required. Add it."
        case "literal_error":
            choices = re.findall(r"'([^']*)'", context["expected"])
            problem = f"'{error['input']}' is not valid. {nearest(error['input'], choices)}"
        case "union_tag_invalid":
            problem = f"unknown kind '{context['tag']}'. {nearest(context['tag'], _SOURCE_KINDS)}"
        case "union_tag_not_found":
            problem = f"kind is required: one of {', '.join(_SOURCE_KINDS)}."
        case "value_error":
            problem = str(context["error"])
        case "tuple_type":
            problem = "expected a list, like [a, b]."
        case _:
            problem = f"{error['msg']}, not {error['input']!r:.60}."
    return f"{place.lstrip('.')}: {problem}" if place else problem


def validate(schema: type[Settings], data: Any, origin: object, prefix: str = "") -> Settings:
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        errors = failure.errors()
        # A list whose only item is invalid is also reported as too short, which misleads.
        errors = [error for error in errors if error["type"] != "too_short"] or errors
        problems = (f"{origin}: {_explain(error, prefix)}" for error in errors)
        raise SiteError("\n".join(problems)) from None


def is_valid_id(site_id: str) -> bool:
    return not _UNSAFE_ID.search(site_id) and len(site_id) <= 80


def check_site_id(site_id: str) -> None:
    if not is_valid_id(site_id):
        raise SiteError(
            f"{site_id!r} cannot be a site's id. Use up to 80 characters, without "
            "| , [ ] / \\ or ..., and put the full name under `name`."
        )


def _check_holidays(site: Site, path: Path) -> None:
    import holidays

    try:
        holidays.country_holidays(str(site.country), subdiv=site.subdivision)
    except NotImplementedError:
        known = holidays.list_supported_countries()
        key, word, choices = (
            ("subdivision", site.subdivision, known[site.country])
            if site.country in known
            else ("country", site.country, list(known))
        )
        raise SiteError(
            f"{path}: {key}: no holidays are known for '{word}'. {nearest(word, choices)} "
            "Or remove the key and list the dates under holidays."
        ) from None


def parse_site(text: str, path: Path) -> Site:
    check_site_id(path.stem)
    data = _parse_mapping(text, path)
    if "id" in data:
        raise SiteError(f"{path}: unknown key 'id'. The id is the file's stem; use 'name'.")
    given = {key: value for key, value in data.items() if value is not None}
    site = validate(Site, {"id": path.stem, **given}, path)
    # Only load depends on holidays, and their calendars are slow to import.
    if site.country and any("load" in product.targets for product in site.forecasts.values()):
        _check_holidays(site, path)
    return site


def load_site(path: Path) -> Site:
    return parse_site(_read_text(path), path)
