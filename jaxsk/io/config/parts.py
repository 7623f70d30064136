"""Any declared part, from its TOML table and back."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

from jaxsk.core.arrays import AnyArray
from jaxsk.core.distributions import (
    AbstractDistribution,
    Choice,
    LogUniform,
    Normal,
    Uniform,
    is_distribution,
)
from jaxsk.core.errors import InputError, located, shortened, unknown
from jaxsk.core.fields import Declaration, Nested, Option, Quantity, declarations, defaults_of
from jaxsk.core.quantities import Scales, is_percentage, model_unit, to_model
from jaxsk.core.units import Units
from jaxsk.io.config.documents import DISTRIBUTION_KEYS, TomlTable

Built = TypeVar("Built")
_RANGES = {"uniform": Uniform, "log_uniform": LogUniform}


def as_table(value: object) -> TomlTable:
    if not isinstance(value, dict):
        raise InputError(f"is {shortened(value)}; give a table of keys and values")
    return dict(value)


def check_keys(table: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for key in table:
        if key not in names:
            raise unknown("key", key, names, key[:60])


def pick_kind(
    table: TomlTable, kinds: Mapping[str, object], default: str | None = None, key: str = "kind"
) -> str:
    """Take the word that says what a table describes out of it."""
    word = table.pop(key, default)
    if word is None:
        check_keys({k: v for k, v in table.items() if sorted(k) == sorted(key)}, [key])
        raise InputError(f"is missing; choose from: {', '.join(kinds)}", key)
    name = str(word).strip().lower().replace("_", "-").replace(" ", "-")
    if name not in kinds:
        raise unknown(key, word, kinds, key)
    return name


def build(cls: type[Built], table: object, scales: Scales, **given: object) -> Built:
    """An instance of `cls`, with the fields in `given` passed as they are."""
    table = as_table(table)
    check_keys(table, (name for name in declarations(cls) if name not in given))
    for name in missing_keys(cls, given | table):
        raise InputError("is missing; add it", name)
    return cls(**given, **read_values(cls, table, scales))


def missing_keys(cls: type, given: Mapping[str, object]) -> list[str]:
    return [name for name in declarations(cls) if name not in defaults_of(cls) | dict(given)]


def read_values(part: object, table: Mapping[str, object], scales: Scales) -> dict[str, Any]:
    values = {}
    declared = declarations(part)
    for name, value in table.items():
        with located(name):
            values[name] = read_value(value, declared[name], scales)
    return values


def read_value(value: object, declared: Declaration, scales: Scales) -> object:
    if isinstance(declared, Nested):
        return build(declared.kind, value, scales)
    if isinstance(declared, Option):
        is_word = isinstance(value, str) and value.strip()[:1].isalpha()
        return value if is_word or not declared.unit else to_model(value, declared.unit, scales)
    if not isinstance(value, dict):
        return declared.read(value, scales)
    if declared.static or declared.size == 0:
        raise InputError("is the same in every run, so it cannot be a distribution; give a value")
    distribution = _distribution(value, declared, scales)
    declared.check(distribution)
    return distribution


def _distribution(table: TomlTable, declared: Quantity, scales: Scales) -> AbstractDistribution:
    check_keys(table, DISTRIBUTION_KEYS)
    kind = next(iter(table), "")
    if "sigma" in table and table.keys() <= {"mean", "sigma"}:
        with located("mean"):
            mean = declared.read(table.get("mean", 0), scales)
        with located("sigma"):
            spread = _sigma(table["sigma"], mean if "mean" in table else None, declared, scales)
        return Normal(mean, spread)
    if len(table) != 1 or kind == "mean":
        raise InputError("give sigma (with a mean), uniform, log_uniform or choice, and only one")
    with located(kind):
        values = declared.read(table[kind], scales)
        if kind == "choice":
            return Choice(values)
        if np.ndim(values) == 0 or len(values) != 2:
            raise InputError("give [low, high]")
        return _RANGES[kind](*values)


def _sigma(
    value: object, mean: npt.ArrayLike | None, declared: Quantity, scales: Scales
) -> npt.ArrayLike:
    """A percentage is a share of the mean."""
    if not is_percentage(value):
        return declared.read(value, scales)
    if mean is None:
        raise InputError("a percentage needs a mean; add one, or give sigma with a unit")
    return to_model(value, "", scales) * np.abs(mean)


def to_table(part: object, units: Units) -> TomlTable:
    """The declared fields that have a value and a known unit, in SI, as `build` reads them."""
    table = {}
    for name, declared in declarations(part).items():
        value = getattr(part, name)
        if value is not None and isinstance(declared, Option):
            table[name] = list(value) if declared.many else value
        elif value is not None and isinstance(declared, Quantity):
            with contextlib.suppress(InputError):  # a user's own unit may be unknown
                table[name] = written(value, declared.unit, units)
    return table


def written(value: Any, unit: str, units: Units) -> Any:
    if isinstance(value, Normal):
        return {key: written(getattr(value, key), unit, units) for key in ("mean", "sigma")}
    if isinstance(value, Choice):
        return {"choice": written(value.values, unit, units)}
    if is_distribution(value):
        kind = next(key for key, cls in _RANGES.items() if isinstance(value, cls))
        return {kind: written(np.array(value.extremes()), unit, units)}
    if np.ndim(value):
        return [written(item, unit, units) for item in np.asarray(value)]
    return f"{float(value) * model_unit(unit, units)!r} {unit}" if unit else float(value)


def checked_arrays(given: TomlTable, expected: Mapping[str, AnyArray]) -> dict[str, np.ndarray]:
    """Arrays by name, with the names, shapes and types of those `expected`."""
    values = {}
    check_keys(given, expected)
    for path, leaf in expected.items():
        try:
            values[path] = np.array(given[path], leaf.dtype)
        except (KeyError, ValueError, TypeError, OverflowError):
            values[path] = np.array(np.nan)
        if values[path].shape != leaf.shape or not np.all(
            np.isfinite(values[path]) | (values[path] == leaf)
        ):
            raise InputError(f"give finite numbers in the shape {list(leaf.shape)}", path)
    return values
