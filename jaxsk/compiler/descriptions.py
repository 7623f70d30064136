"""Describe jaxsk's objects as exact plain data, to key a cached program and rebuild results."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import sys
from types import FunctionType
from typing import Any

import jax
import numpy as np

#: A class or function of these packages is identified by its name and the version.
_PACKAGES = ("jaxsk", "diffrax", "equinox", "jax")
_CONTAINERS: dict[str, type] = {"tuple": tuple, "list": list, "dict": dict}


class Indescribable(Exception):
    """A value, such as a user's class or function, can be identified only by tracing it."""


def describe_value(value: object) -> object:
    """Data for JSON. Two values have equal descriptions only if they trace to the same program."""
    if type(value) in (type(None), bool, int, float, str):
        return value
    if isinstance(value, tuple | list | dict) and type(value) in _CONTAINERS.values():
        items = value.items() if isinstance(value, dict) else value
        return [type(value).__name__, [*map(describe_value, items)]]
    if isinstance(value, jax.core.ShapedArray):
        return ["array", value.shape, str(value.dtype), value.weak_type]
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf":
        digest = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        return ["constant", value.shape, str(value.dtype), digest]
    if isinstance(value, jax.sharding.Mesh):
        return ["mesh", value.axis_names, [str(device) for device in value.devices.flat]]
    if isinstance(value, type):
        return ["class", _full_name(value)]
    if isinstance(value, enum.Enum):
        return ["member", _full_name(type(value)), value.name]
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return ["dataclass", _full_name(type(value)), describe_value(fields)]
    if isinstance(value, tuple):
        return ["record", _full_name(type(value)), describe_value([*value])]
    return _describe_callable(value)


def _describe_callable(value: object) -> list[object]:
    if isinstance(value, functools.partial):
        return ["partial", describe_value([value.func, value.args, value.keywords])]
    if inspect.ismethod(value):
        return ["method", describe_value([value.__func__, value.__self__])]
    if inspect.isfunction(value) and not value.__closure__:
        return ["function", _full_name(value), value.__code__.co_firstlineno]
    raise Indescribable(type(value).__name__)


def _full_name(thing: type | FunctionType) -> str:
    if thing.__module__.partition(".")[0] not in _PACKAGES or "<" in thing.__qualname__:
        raise Indescribable(thing.__qualname__)
    return f"{thing.__module__}:{thing.__qualname__}"


def rebuild_value(description: object) -> Any:
    """The inverse of `describe_value`, for plain values in containers and in jaxsk's own records."""
    if not isinstance(description, list):
        return description
    kind, *rest = description
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(rebuild_value, rest[0]))
    module, _, name = str(rest[0]).partition(":")
    cls: Any = getattr(sys.modules.get(module), name, None) if module.startswith("jaxsk.") else None
    if kind == "record" and hasattr(cls, "_make"):
        return cls._make(rebuild_value(rest[1]))
    if kind != "dataclass" or not dataclasses.is_dataclass(cls):
        raise Indescribable(kind)
    instance = object.__new__(cls)  # type: ignore[arg-type]
    for field, value in rebuild_value(rest[1]).items():
        object.__setattr__(instance, field, value)
    return instance
