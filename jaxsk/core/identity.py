"""Tying a store to the job that fills it, so that it never hands one job's numbers to another."""

import dataclasses
import functools
import hashlib
import inspect
import itertools
import json
import warnings
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsk.core.arrays import key_as_numbers
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Store
from jaxsk.core.users_code import is_user_code, references_of, user_members

_RECORD = "arguments"
_VERSION = 2
#: The first things that earlier releases saved, which noted no job.
_UNTIED = ("runs-0", "start-0-recovery", "start-0-0", "wave-0", "training")
#: An orbit that is found anew may differ in its last digits.
_ALIKE = 1e-9
#: How far a user's code is known by the path to it. Beyond that, each piece is listed once.
_DEEPEST = 3
#: It begins the name of each fact in that list, which checkpoints of release 1.7 lack.
_USED_BY = "what is used by "
#: For the fields whose default has changed, the values that mean what release 1.7's default did.
_UNNOTED = {
    "over": ["mean"],
    "revolutions": [6.5],
    "cut_off": [None, False],
    "refine": [True, False],
}

Facts: TypeAlias = Iterator[tuple[str, list[float] | str]]


def tie_store(store: Store | None, **job: object) -> None:
    """Note the job in an empty store, and refuse a store that holds another."""
    if store is None or getattr(store, "is_tied", False):
        return
    met: dict[int, Any] = {}
    facts = dict(fact for name, value in job.items() for fact in _facts(value, name, met))
    referenced = dict(_referenced_facts(met))
    saved = store.load(_RECORD)
    if saved is None:
        version = 1 if is_of_version_1(store) else _VERSION
        if version == 1:
            warnings.warn("this checkpoint does not say which job it is of", stacklevel=3)
        text = np.array(json.dumps(facts | referenced))
        store.save(_RECORD, {"facts": text, "begun_in": np.array(version)})
        return
    old = json.loads(str(saved["facts"]))
    if any(name.startswith(_USED_BY) for name in old):
        facts |= referenced
    elif referenced:
        doubt = "the release that wrote this checkpoint cannot tell if your modules have changed"
        warnings.warn(f"{doubt}; if they have, use a new folder", stacklevel=3)
    for name in sorted(old.keys() | facts.keys()):
        if not _same(old.get(name), facts.get(name)):
            problem = f"holds the work of another job, which differs in {name}"
            raise InputError(f"{problem}; use a new folder", "store")


def is_of_version_1(store: Store | None) -> bool:
    """Whether release 1.7 or an earlier one began the job. A tied store sees to that itself."""
    if store is None or getattr(store, "is_tied", False):
        return False
    if (record := store.load(_RECORD)) is not None:
        return bool(record.get("begun_in", 1) == 1)
    return any(store.load(name) is not None for name in _UNTIED)


def _same(old: object, new: object) -> bool:
    if not (isinstance(old, list) and isinstance(new, list) and len(old) == len(new)):
        return bool(old == new)
    return bool(np.allclose(old, new, 0, _ALIKE * max(abs(old[-1]), abs(new[-1]))))


def _referenced_facts(met: dict[int, Any]) -> Facts:
    """The facts of all that the user's code in `met` refers to. Following that adds to `met`."""
    for number in itertools.count():
        if (thing := next(itertools.islice(met.values(), number, None), None)) is None:
            return
        name = getattr(thing, "__qualname__", type(thing).__qualname__)
        yield from _facts(references_of(thing), f"{_USED_BY}{name} ({number})", met, _DEEPEST)


def _facts(value: Any, path: str, met: dict[int, Any], depth: int = 0) -> Facts:
    """Facts by path. A field at its default is left out, so that later releases may add fields.

    The user's functions, classes and objects are added to those `met`.
    """
    if isinstance(value, type):
        yield path, value.__name__
        if is_user_code(value):
            met[id(value)] = value
        for name, member in user_members(value) if depth < _DEEPEST else ():
            yield from _facts(member, f"{path}.{name}", met, depth + 1)
    elif inspect.ismethod(value):
        yield from _facts((value.__func__, value.__self__), path, met, depth)
    elif dataclasses.is_dataclass(value):
        yield from _facts(type(value), path, met, depth)
        for field in dataclasses.fields(value):
            own = getattr(value, field.name)
            defaults: Any = _UNNOTED.get(field.name, [field.default])
            is_plain = isinstance(own, float | int | str | None) and own in defaults
            if field.name != "timeline" and not is_plain:  # the timeline follows from the rest
                yield from _facts(own, f"{path}.{field.name}", met, depth)
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _facts(item, f"{path}.{key}", met, depth)
    elif isinstance(value, float | np.floating | np.ndarray | jax.Array):
        yield path, _numbers(value)
    elif isinstance(value, functools.partial):
        yield from _facts((value.func, value.args, value.keywords), path, met, depth)
    elif inspect.isfunction(value := inspect.unwrap(value)):
        yield path, _code(value.__code__) if is_user_code(value) else value.__name__
        if is_user_code(value):
            met[id(value)] = value
        if depth < _DEEPEST and is_user_code(value):
            known = inspect.getclosurevars(value)
            used = {**known.globals, **known.nonlocals, "defaults": value.__defaults__}
            yield from _facts(used, path, met, depth + 1)
    elif callable(value) and is_user_code(type(value)) and depth < _DEEPEST:
        yield from _facts((type(value), getattr(value, "__dict__", {})), path, met, depth + 1)
    else:
        is_plain = isinstance(value, int | np.integer | str | None)
        yield path, str(value) if is_plain else type(value).__name__
        if is_user_code(type(value)):
            met[id(value)] = value


def _numbers(values: Any) -> list[float] | str:
    """A few numbers in full. Of more: their count, two weighted sums and their total size."""
    flat = np.ravel(key_as_numbers(values)).astype(float)
    if not np.isfinite(flat).all():
        return hashlib.sha256(flat.tobytes()).hexdigest()
    if len(flat) <= 64:
        return " ".join(f"{number:.12g}" for number in flat)
    places = np.arange(len(flat))
    sums = flat @ np.cos(places * 0.7), flat @ np.sin(places * 1.9), np.abs(flat).sum()
    return [len(flat), *map(float, sums)]


def _code(code: CodeType) -> str:
    constants = [_code(c) if inspect.iscode(c) else c for c in code.co_consts]
    texts = [sorted(map(repr, c)) if isinstance(c, frozenset) else repr(c) for c in constants]
    return hashlib.sha256(code.co_code + str((code.co_names, texts)).encode()).hexdigest()[:16]
