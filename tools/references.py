"""Rewrite the reference lists of the docs from the code: `python -m tools.references`."""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import timedelta
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
import yaml
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from pv_pipeline import sites
from pv_pipeline.cleaning.flags import KEPT, REJECTED
from pv_pipeline.cli.main import main
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.models.registry import MODELS, model_class
from pv_pipeline.sites.fields import format_duration
from pv_pipeline.storage.schemas import SCHEMAS

DOCS = Path(__file__).resolve().parents[1] / "docs"
_BLOCK = re.compile(r"(<!-- generated:(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_MOST_CHOICES = 7


def _bullets(items: Iterable[tuple[str, str]]) -> str:
    return "".join(f"- {name}: {meaning}\n" for name, meaning in items)


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _with_default(name: str, field: FieldInfo) -> str:
    key, value = f"`{field.alias or name}`", field.default
    if field.is_required():
        return f"{key} (required)"
    if field.default_factory or value in (None, (), {}) or isinstance(value, BaseModel):
        return key
    if isinstance(value, timedelta):
        return f"{key} (`{format_duration(value)}`)"
    return f"{key} (`{yaml.safe_dump([value], default_flow_style=True).strip()[1:-1]}`)"


def _keys(schema: type[BaseModel], listed_elsewhere: Iterable[str]) -> str:
    skipped = {"id", "kind", *listed_elsewhere}
    items = []
    for name, field in schema.model_fields.items():
        choices = _choices(field.annotation)
        options = f" One of {_names(choices)}." if 1 < len(choices) <= _MOST_CHOICES else ""
        if name not in skipped:
            items.append((_with_default(name, field), f"{field.description}{options}"))
    return _bullets(items)


def _schema(name: str) -> type[BaseModel]:
    files = sorted(Path(sites.__file__).parent.glob("[!_]*.py"))
    modules = [*(f"sites.{file.stem}" for file in files), "models.model"]
    found = (getattr(import_module(f"pv_pipeline.{module}"), name, None) for module in modules)
    return next(filter(None, found))


def _model_settings() -> str:
    """Each model's own keys. Models with the same keys are listed together."""
    common, network = _schema("ModelSettings").model_fields, model_class("ffnn").Settings
    models = {_keys(network, common): ["ffnn"]}
    for name in MODELS:
        settings = model_class(name).Settings
        if own := _keys(
            settings, network.model_fields if issubclass(settings, network) else common
        ):
            models.setdefault(own, []).append(name)
    return "\n".join(f"{_names(names)}:\n\n{keys}" for keys, names in models.items())


def _variables() -> str:
    return _bullets((f"`{name}` ({unit})", meaning) for name, (unit, meaning) in GLOSSARY.items())


def _flags() -> str:
    kept, rejected = (_bullets((f"`{f}`", why) for f, why in of.items()) for of in (KEPT, REJECTED))
    return f"These values are kept:\n\n{kept}\nThese values are rejected:\n\n{rejected}"


def _options(command: click.Command) -> list[tuple[str, str]]:
    options = []
    for option in command.params:
        if isinstance(option, click.Option) and not option.hidden:
            record = option.get_help_record(click.Context(command)) or ("", "")
            flag = re.sub(r" (TEXT|FLOAT|INTEGER)( RANGE)?$", " VALUE", record[0])
            options.append((f"`{flag}`", re.sub(r"\s*\[[^]]*x[<>][^]]*]$", "", record[1])))
    return options


def _commands() -> str:
    """Each command. The options that `add-site` shares with `read` are listed only for `read`."""
    sections, of_read = [], _options(main.commands["read"])
    for name, command in sorted(main.commands.items()):
        pieces = command.collect_usage_pieces(click.Context(command, info_name=name))
        arguments = [piece for piece in pieces if piece != "[OPTIONS]"]
        summary, options = " ".join((command.help or "").split("\b")[0].split()), _options(command)
        summary += f" It takes `{' '.join(arguments)}`." if arguments else ""
        if name == "add-site":
            options = [it for it in options if it not in of_read or "--lon" in it[0]]
            summary += " It also takes the options of [read](#read) that describe a file."
        sections += [f"## {name}\n\n{summary}\n", *filter(None, [_bullets(options)])]
    return "\n".join(sections)


def _tables() -> str:
    """Each table. A column that several tables have is explained once, before them."""
    uses = Counter(column for schema in SCHEMAS.values() for column in schema.columns.items())
    shared: dict[str, tuple[str, str]] = {}
    for (name, described), count in uses.most_common():
        if count > 1:
            shared.setdefault(name, described)

    def explained(columns: Iterable[tuple[str, tuple[str, str]]]) -> str:
        return _bullets((f"`{name}` ({kind})", meaning) for name, (kind, meaning) in columns)

    sections = [f"### Shared columns\n\n{explained(sorted(shared.items()))}"]
    first_with: dict[str, str] = {}
    for name, schema in SCHEMAS.items():
        common = [
            column
            for column, described in schema.columns.items()
            if shared.get(column) == described
        ]
        own = [item for item in schema.columns.items() if item[0] not in common]
        text = schema.description
        if (twin := first_with.setdefault(repr(schema.columns), name)) != name:
            text, own = f"{text} It has the columns of `{twin}`.", []
        else:
            text += f" Shared: {_names(common)}."
        text += f" Key: {_names(schema.key.split())}." if schema.key else ""
        sections += [f"### {name}\n\n{text}\n", *filter(None, [explained(own)])]
    return "\n".join(sections)


_LISTS = {
    "variables": _variables,
    "commands": _commands,
    "tables": _tables,
    "flags": _flags,
    "models": _model_settings,
}


def refreshed(text: str) -> str:
    """A page's text, with each block that is marked `generated` made again from the code."""

    def block(match: re.Match[str]) -> str:
        if match[2] in _LISTS:
            return match[1] + _LISTS[match[2]]() + match[3]
        schema = _schema(match[2])
        listed = [base for base in schema.__mro__[1:] if f"generated:{base.__name__} " in text]
        inherited = (name for base in listed for name in base.model_fields)
        return match[1] + _keys(schema, inherited) + match[3]

    return _BLOCK.sub(block, text)


if __name__ == "__main__":
    for page in DOCS.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if refreshed(text) != text:
            page.write_text(refreshed(text), encoding="utf-8")
