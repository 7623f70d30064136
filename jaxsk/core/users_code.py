"""Find a user's own code and everything that it refers to, so that checkpoints notice changes."""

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


def is_user_code(thing: object) -> bool:
    """Whether an object comes from a user's module. Library code may change between releases."""
    return _is_users_module(getattr(thing, "__module__", None) or "")


def _is_users_module(name: str) -> bool:
    package = name.partition(".")[0]
    return package not in (*_LIBRARIES, *sys.stdlib_module_names) or package == "__main__"


def user_members(cls: type) -> Iterator[tuple[str, object]]:
    """The methods and constants that a user has given to a class."""
    for base in filter(is_user_code, cls.__mro__[::-1]):
        for name, member in vars(base).items():
            member = getattr(member, "fget", getattr(member, "method", member))
            if not name.startswith(("__", "_abc")) or name in ("__call__", "__post_init__"):
                yield f"{base.__name__}.{name}", getattr(member, "__func__", member)


def references_of(thing: Any) -> dict[str, object]:
    """What a function, class or object refers to, by name. Installed code gives its file's hash."""
    file = _installed_file(thing)
    if file is not None:
        return {"file": hashlib.sha256(file.read_bytes()).hexdigest()}
    if inspect.isfunction(thing):
        return _function_references(thing)
    if isinstance(thing, type):
        return dict(user_members(thing))
    return {"class": type(thing), **getattr(thing, "__dict__", {})}


def _installed_file(thing: object) -> Path | None:
    module = sys.modules.get(getattr(thing, "__module__", None) or "")
    file = Path(getattr(module, "__file__", None) or "")
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    return file if is_installed and file.is_file() else None


def _function_references(function: FunctionType) -> dict[str, object]:
    codes = [*_code_objects(function.__code__)]
    names = sorted({name for code in codes for name in code.co_names})
    scope = function.__globals__
    references = {name: scope[name] for name in names if name in scope}
    references |= inspect.getclosurevars(function).nonlocals
    for code in codes:
        references |= _user_imports(code, scope.get("__package__"))
    for name, value in [*references.items()]:
        references |= _used_attributes(value, name, names)
    return references | {"defaults": (function.__defaults__, function.__kwdefaults__)}


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _code_objects(constant)


def _user_imports(code: CodeType, package: str | None) -> Iterator[tuple[str, object]]:
    """The user's modules that `code` imports when it runs."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):  # the level is loaded two steps earlier
        if step.opname == "IMPORT_NAME":
            name = "." * level.argval + step.argval
            if _is_users_module(name):
                with contextlib.suppress(ImportError):  # the import may be optional
                    yield f"import {name}", importlib.import_module(name, package)


def _used_attributes(
    value: object, path: str, names: Collection[str]
) -> Iterator[tuple[str, object]]:
    """The attributes of a module or namespace that are in `names`. Its others may change freely."""
    is_module = inspect.ismodule(value) and _is_users_module(value.__name__)
    if is_module or isinstance(value, SimpleNamespace | argparse.Namespace):
        for name in names:
            if name in vars(value):
                yield f"{path}.{name}", vars(value)[name]
                others = [other for other in names if other != name]
                yield from _used_attributes(vars(value)[name], f"{path}.{name}", others)
