"""Building any declared part from its TOML table, and writing it back.

A part that is built with no `scales` keeps the units of its values, as one built in Python does.
`in_model_units` converts them once the reference orbit, and with it the `period`, is known.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from jaxsk.core import fields
from jaxsk.core.arrays import AnyArray
from jaxsk.core.distributions import Choice, LogUniform, Normal, Uniform, is_distribution
from jaxsk.core.errors import InputError, collecting_errors, located, short_repr, unknown
from jaxsk.core.fields import Nested, Option, Quantity, declarations
from jaxsk.core.physical import has_units
from jaxsk.core.quantities import Scales, is_percentage, model_unit, to_model
from jaxsk.core.units import Units
from jaxsk.io.config.documents import DISTRIBUTION_KEYS, TomlTable

Built = TypeVar("Built")
#: Any scales will show that a unit is unknown or of the wrong kind.
ANY_SCALES = Scales(period=1.0)
_Keys: TypeAlias = Collection[str]
_RANGES = {"uniform": Uniform, "log_uniform": LogUniform}


def as_table(value: object) -> TomlTable:
    if not isinstance(value, dict):
        raise InputError(f"is {short_repr(value)}; give a table of keys and values")
    return dict(value)


def check_keys(table: _Keys, known: _Keys) -> None:
    with collecting_errors() as attempt:
        for key in table:
            with attempt():
                if key not in known:
                    raise unknown("key", key, known, key[:60])


def pick_kind(table: TomlTable, kinds: _Keys, default: str | None = None, key: str = "kind") -> str:
    """Remove from the table the word that says what it describes, and return that word."""
    word = table.pop(key, default)
    if word is None:
        anagrams = [name for name in table if sorted(name) == sorted(key)]
        check_keys(anagrams, [key])
        raise InputError(f"is missing; choose from: {', '.join(kinds)}", key)
    name = str(word).strip().lower().replace("_", "-").replace(" ", "-")
    if name not in kinds:
        raise unknown(key, word, kinds, key)
    return name


def build_each(entries: Mapping[str, Any], make: Callable[[str, Any], Built]) -> dict[str, Built]:
    """Call `make(key, value)` for every entry, and raise all the errors together."""
    built = {}
    with collecting_errors() as attempt:
        for key, value in entries.items():
            with attempt(key):
                built[key] = make(key, value)
    return built


def build(
    cls: type[Built], table: Any, scales: Scales | None = None, keys: _Keys = (), /, **given: Any
) -> Built:
    """An instance of `cls`, with the fields in `given` passed as they are.

    If the caller reads some keys of the table itself, `keys` lists all that the table may have.
    """
    table = as_table(table)
    names = [name for name in declarations(cls) if name not in given]
    with collecting_errors() as attempt:
        with attempt():
            check_keys(table, keys or names)  # a misspelt key is then not also called missing
            for name in names:
                with attempt(name):
                    if name not in table and name not in fields.defaults_of(cls):
                        raise InputError("is missing; add it")
        values = read_values(cls, {key: table[key] for key in table if key in names}, scales)
    return cls(**given, **values)


def in_model_units(part: Built, scales: Scales) -> Built:
    """Convert a part that was built with no scales, or a tuple or a dictionary of such parts."""
    if isinstance(part, dict):
        return cast(Built, build_each(part, lambda _, entry: in_model_units(entry, scales)))
    return fields.to_model_units(part, lambda: scales)


def read_values(part: object, table: TomlTable, scales: Scales | None) -> dict[str, Any]:
    return build_each(table, lambda key, value: _read_value(value, declarations(part)[key], scales))


def _read_value(value: object, declared: Quantity | Option | Nested, scales: Scales | None) -> Any:
    if isinstance(declared, Nested):
        return build(declared.kind, value, scales)
    if isinstance(declared, Option):
        is_word = isinstance(value, str) and value.strip()[:1].isalpha()
        if declared.unit and not is_word:
            value = to_model(value, declared.unit, scales or ANY_SCALES)  # an angle needs none
    elif not isinstance(value, dict):
        value = _read_numbers(value, declared, scales)
    elif declared.static or declared.size == 0:
        raise InputError("is the same in every run, so it cannot be a distribution; give a value")
    else:
        value = _read_distribution(value, declared, scales)
    declared.check(declared.convert(value))
    is_range = isinstance(value, Uniform | LogUniform)  # its ends may be in either order as yet
    if scales is None and isinstance(declared, Quantity) and not is_range:
        # Some bounds must wait until the scales are known, but the number of values need not.
        unbounded = dataclasses.replace(declared, bounds=fields.ANY, bare=True)
        unbounded.check(declared.read(value, ANY_SCALES))
    return value


def _read_numbers(value: object, declared: Quantity, scales: Scales | None) -> Any:
    """The value in model units, or as it is written if those depend on scales not yet known."""
    numbers = declared.read(value, scales or ANY_SCALES)
    return value if scales is None and has_units(value) and np.any(numbers) else numbers


def _read_distribution(table: TomlTable, declared: Quantity, scales: Scales | None) -> object:
    check_keys(table, DISTRIBUTION_KEYS)
    kind = next(iter(table), "")
    if "sigma" in table and table.keys() <= {"mean", "sigma"}:
        with located("mean"):
            mean = _read_numbers(table.get("mean", 0), declared, scales)
        with located("sigma"):
            sigma = _read_sigma(table["sigma"], mean if "mean" in table else None, declared, scales)
        return Normal(mean, sigma)
    if len(table) != 1 or kind == "mean":
        raise InputError("give sigma (with a mean), uniform, log_uniform or choice, and only one")
    with located(kind):
        values = _read_numbers(table[kind], declared, scales)
        if kind == "choice":
            return Choice(values)
        if np.ndim(values) == 0 or len(values) != 2:
            raise InputError("give [low, high]")
        return _RANGES[kind](*values)


def _read_sigma(value: object, mean: Any, declared: Quantity, scales: Scales | None) -> Any:
    """A sigma that is written as a percentage is that share of the mean."""
    if not is_percentage(value):
        return _read_numbers(value, declared, scales)
    if mean is None:
        raise InputError("a percentage needs a mean; add one, or give sigma with a unit")
    share = to_model(value, "", ANY_SCALES)
    return value if has_units(mean) else share * np.abs(mean)


def to_table(part: object, units: Units) -> TomlTable:
    """The declared fields that have a value and a known unit, in SI, as `build` reads them."""
    table = {}
    for name, declared in declarations(part).items():
        value = getattr(part, name)
        if value is not None and isinstance(declared, Option):
            table[name] = list(value) if declared.many else value
        elif value is not None and isinstance(declared, Quantity):
            with contextlib.suppress(InputError):  # a user's own unit may be unknown
                table[name] = to_toml_value(value, declared.unit, units)
    return table


def to_toml_value(value: Any, unit: str, units: Units) -> Any:
    """A value or a distribution in model units, as a file writes it in `unit`."""
    if isinstance(value, Normal):
        return {key: to_toml_value(getattr(value, key), unit, units) for key in ("mean", "sigma")}
    if isinstance(value, Choice):
        return {"choice": to_toml_value(value.values, unit, units)}
    if is_distribution(value):
        kind = next(key for key, cls in _RANGES.items() if isinstance(value, cls))
        return {kind: to_toml_value(np.array(value.extremes()), unit, units)}
    if np.ndim(value):
        return [to_toml_value(item, unit, units) for item in np.asarray(value)]
    return f"{float(value) * model_unit(unit, units)!r} {unit}" if unit else float(value)


def read_arrays_like(given: TomlTable, expected: Mapping[str, AnyArray]) -> dict[str, np.ndarray]:
    """Read arrays by name. They must match the `expected` ones in name, shape and type."""
    values = {}
    check_keys(given, expected)
    for path, leaf in expected.items():
        try:
            values[path] = np.array(given[path], leaf.dtype)
        except (KeyError, ValueError, TypeError, OverflowError):
            values[path] = np.array(np.nan)
        array = values[path]
        if array.shape != leaf.shape or not np.all(np.isfinite(array) | (array == leaf)):
            raise InputError(f"give finite numbers in the shape {list(leaf.shape)}", path)
    return values
