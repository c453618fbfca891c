"""Keeping the released names of modules, functions, classes, arguments and attributes working.

moved_names.toml is the table. This module makes Python's importer follow it, so no file has to
stay at an old path. Nothing inside the package uses an old name.
"""

import inspect
import sys
import tomllib
from collections.abc import Callable, Sequence
from functools import partial, partialmethod, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

_TABLE = tomllib.loads(Path(__file__).with_name("moved_names.toml").read_text(encoding="utf-8"))
MODULES, NAMES = _TABLE["modules"], _TABLE["names"]
_PREFIX = "pv_pipeline."
_adapted: set[type] = set()


def _with_old_arguments(function: Callable[..., Any], owner: str, show: bool) -> Callable[..., Any]:
    """`function`, accepting the old keywords too. With `show`, its signature gives the old ones."""
    signature = inspect.signature(function)
    renamed = {
        old: new
        for new, old in _TABLE["arguments"].items()
        if new in signature.parameters
        and old not in signature.parameters
        and f"{owner}({new})" not in _TABLE["unchanged"]
    }
    if not renamed:
        return function

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        keywords |= {new: keywords.pop(old) for old, new in renamed.items() if old in keywords}
        return function(*arguments, **keywords)

    if show:
        old = {new: old for old, new in renamed.items()}
        shown = [p.replace(name=old.get(p.name, p.name)) for p in signature.parameters.values()]
        call.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
    return call


def _alias(new: str) -> property:
    return property(lambda self: getattr(self, new), lambda self, value: setattr(self, new, value))


def _copy(self: Any, copy: Any, renamed: dict[str, str], *, update: Any = None, **keys: Any) -> Any:
    return copy(self, update={renamed.get(k, k): v for k, v in (update or {}).items()}, **keys)


def _adapt_classes(module: ModuleType, show: bool) -> None:
    """Classes are changed in place, because an old and a new name must mean the same class."""
    for kind in list(vars(module).values()):
        if not isinstance(kind, type) or kind.__module__ != module.__name__ or kind in _adapted:
            continue
        _adapted.add(kind)
        for name, member in list(vars(kind).items()):
            static = isinstance(member, staticmethod)
            function = member.__func__ if static else member
            public = name in ("__init__", "__new__") or not name.startswith("_")
            if public and isinstance(function, FunctionType):
                adapted = _with_old_arguments(function, f"{kind.__name__}.{name}", show)
                setattr(kind, name, staticmethod(adapted) if static else adapted)
        path = f"{module.__name__.removeprefix(_PREFIX)}.{kind.__name__}"
        renamed = _TABLE["attributes"].get(path, {})
        for old, new in renamed.items():
            setattr(kind, old, _alias(new))
        if renamed and hasattr(kind, "model_copy"):
            kind.model_copy = partialmethod(_copy, kind.model_copy, renamed)


def _released(path: str) -> Any:
    """The object at a new path, for a program that uses old names."""
    module, _, name = path.rpartition(".")
    value = getattr(import_module(_PREFIX + module), name)
    # Such a program also meets objects of the classes that this module uses.
    for other in {*MODULES.values(), *(path.rpartition(".")[0] for path in NAMES.values())}:
        if loaded := sys.modules.get(_PREFIX + other):
            _adapt_classes(loaded, show=True)
    return _with_old_arguments(value, name, True) if isinstance(value, FunctionType) else value


def _moved_out(module: str, name: str) -> Any:
    if f"{module}.{name}" not in NAMES:
        raise AttributeError(f"module '{_PREFIX}{module}' has no attribute '{name}'")
    return _released(NAMES[f"{module}.{name}"])


class _Loader(SourceFileLoader):
    """Loads a module that kept its path, but lost or changed some names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        names = vars(module)
        names["__getattr__"] = partial(_moved_out, self.name.removeprefix(_PREFIX))
        _adapt_classes(module, show=False)
        for name, value in list(names.items()):
            if isinstance(value, FunctionType) and value.__module__ == self.name and name[0] != "_":
                names[name] = _with_old_arguments(value, name, show=True)


class _Importer:
    """Finds the modules of the table, and fills those that have no file any more."""

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX) or name.removeprefix(_PREFIX) not in MODULES:
            return None
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _Loader(name, spec.origin)
            return spec
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        names = vars(import_module(_PREFIX + MODULES[old]))
        paths = {f"{old}.{name}": f"{MODULES[old]}.{name}" for name in names if name[0] != "_"}
        for path, new in (paths | NAMES).items():
            if path.rpartition(".")[0] == old:
                setattr(module, path.rpartition(".")[2], _released(new))


def keep_released_names() -> None:
    """Let old module paths be imported. `pv_pipeline` calls this when it is imported."""
    sys.meta_path.insert(0, _Importer())
