"""Take the secrets that were written into a settings file out of its copy."""

import json
import re
from collections.abc import Iterator

import yaml

from pv_pipeline.core.secrets import without_password, without_references

_SECRET_KEY = re.compile(
    r"(.*_)?(password|passwd|pwd|token|secret|api_?key|access_key)|webhook_url"
)
_PUBLIC_HEADERS = ("accept", "content-type", "user-agent")
# A setting that was commented out: from an address or the name of a secret to the line's end.
_IN_A_COMMENT = re.compile(
    r"(#.*?(?:://|(?:authorization|password|passwd|pwd|token|secret|key)[\"']?\s*[:=]))[^\r\n]+",
    re.IGNORECASE,
)
Keys = tuple[str, ...]


def _scalars(node: yaml.Node, keys: Keys, seen: set[int]) -> Iterator[tuple[Keys, yaml.Node]]:
    """Each value with the keys that lead to it. An alias may repeat a value, but not a group."""
    if isinstance(node, yaml.ScalarNode):
        yield keys, node
    elif id(node) not in seen or keys[-1:] in (("headers",), ("alerts",)):
        seen.add(id(node))
        for place, child in enumerate(node.value, 1):
            key, value = (child[0].value, child[1]) if isinstance(child, tuple) else (place, child)
            yield from _scalars(value, (*keys, str(key).lower()), seen)


def _is_secret(keys: Keys, value: str) -> bool:
    """Whether the whole value is a secret. The path of a web address often is the token."""
    if not keys or value in ("", "~", "null") or without_references(value) != value:
        return False
    pushed_to_web = (keys[0], keys[-1]) == ("push", "url") and value.lower().startswith("http")
    header = keys[-2:-1] == ("headers",) and keys[-1] not in _PUBLIC_HEADERS
    return pushed_to_web or header or keys[0] == "alerts" or bool(_SECRET_KEY.fullmatch(keys[-1]))


def _safe_comments(text: str) -> str:
    return _IN_A_COMMENT.sub(r"\1***", text)


def without_secrets(text: str, name: str) -> tuple[str, list[str]]:
    """YAML with `${PV_PIPELINE_SECRET_...}` in place of each written secret, and those variables.

    Each is named after `name` and its keys. The rest of the text stays as it is, but for addresses
    and secrets in comments. Raises `yaml.YAMLError` if the text is not YAML.
    """
    root = yaml.compose(text, yaml.SafeLoader)
    values: dict[tuple[int, int], str | None] = {}
    variables = []
    for keys, node in _scalars(root, (), set()) if root else ():
        variable = re.sub(r"[^A-Z0-9]+", "_", "_".join(["PV_PIPELINE_SECRET", name, *keys]).upper())
        reference, hidden = f"${{{variable}}}", without_password(node.value)
        place = node.start_mark.index, node.end_mark.index
        if values.setdefault(place) is None and (
            (whole := _is_secret(keys, node.value)) or hidden != node.value
        ):
            values[place] = reference if whole else hidden.replace("***", reference)
            variables.append(variable)
    pieces, done = [], 0
    for (start, end), value in sorted(values.items()):
        written = text[start:end]
        if value is not None:
            anchor = re.match(r"(&\S+\s+)?", written)
            ending = written[len(written.rstrip()) :]
            written = (anchor[0] if anchor else "") + json.dumps(value) + ending
        pieces += [_safe_comments(text[done:start]), written]
        done = end
    return "".join([*pieces, _safe_comments(text[done:])]), variables
