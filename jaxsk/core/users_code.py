"""Which code is a user's own, and what a piece of it reaches."""

import argparse
import contextlib
import dis
import hashlib
import importlib
import inspect
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

_LIBRARIES = ("jaxsk", "jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy")


def is_users(thing: object) -> bool:
    """The code of libraries, jaxsk among them, may change between releases."""
    return _is_users_module(getattr(thing, "__module__", None) or "")


def _is_users_module(name: str) -> bool:
    package = name.partition(".")[0]
    return package not in (*_LIBRARIES, *sys.stdlib_module_names) or package == "__main__"


def members(cls: type) -> Iterator[tuple[str, object]]:
    """The methods and constants that a user has given to a class."""
    for base in filter(is_users, cls.__mro__[::-1]):
        for name, member in vars(base).items():
            member = getattr(member, "fget", getattr(member, "method", member))
            if not name.startswith(("__", "_abc")) or name in ("__call__", "__post_init__"):
                yield f"{base.__name__}.{name}", getattr(member, "__func__", member)


def used_by(thing: Any) -> dict[str, object]:
    """By name, for a function, a class or an object. Installed code is known by its file."""
    if file := _installed_file(thing):
        return {"file": hashlib.sha256(file.read_bytes()).hexdigest()}
    if inspect.isfunction(thing):
        return _named_by(thing)
    if isinstance(thing, type):
        return dict(members(thing))
    return {"class": type(thing), **getattr(thing, "__dict__", {})}


def _installed_file(thing: object) -> Path | None:
    module = sys.modules.get(getattr(thing, "__module__", None) or "")
    file = Path(getattr(module, "__file__", None) or "")
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    return file if is_installed and file.is_file() else None


def _named_by(function: FunctionType) -> dict[str, object]:
    codes = [*_with_nested(function.__code__)]
    names = sorted({name for code in codes for name in code.co_names})
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    found |= inspect.getclosurevars(function).nonlocals
    for code in codes:
        found |= _imported(code, function.__globals__.get("__package__"))
    for name, value in [*found.items()]:
        found |= _attributes(value, name, names)
    return found | {"defaults": (function.__defaults__, function.__kwdefaults__)}


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _with_nested(constant)


def _imported(code: CodeType, package: str | None) -> Iterator[tuple[str, object]]:
    """The user's modules that it imports when it runs. An import's level comes two steps before."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            name = "." * level.argval + step.argval
            if _is_users_module(name):
                with contextlib.suppress(ImportError):  # it may be one that the code does without
                    yield f"import {name}", importlib.import_module(name, package)


def _attributes(value: object, path: str, names: Collection[str]) -> Iterator[tuple[str, object]]:
    """Those of a module or a namespace that have these names, so that its others may change."""
    is_module = inspect.ismodule(value) and _is_users_module(value.__name__)
    if is_module or isinstance(value, SimpleNamespace | argparse.Namespace):
        for name in (name for name in names if name in vars(value)):
            yield f"{path}.{name}", vars(value)[name]
            others = [other for other in names if other != name]
            yield from _attributes(vars(value)[name], f"{path}.{name}", others)
