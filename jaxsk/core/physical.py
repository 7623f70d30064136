"""Values with units in Python: text as in a file, or quantities of pint or Astropy."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Protocol, TypeAlias

import jax
import numpy as np

from jaxsk.core.errors import Arguments, InputError, Returned, located
from jaxsk.core.quantities import NO_MODEL, Scales, to_model


class ForeignQuantity(Protocol):
    """A quantity of pint or Astropy."""

    def to(self, unit: str, /) -> object: ...


#: A number in model units, or a value with its unit.
Physical: TypeAlias = float | str | ForeignQuantity
#: A value in the form that a scenario file would give: a number, a text or a tuple of these.
Written: TypeAlias = float | str | tuple["Written", ...]


@dataclasses.dataclass(frozen=True, repr=False)
class WithUnit:
    """A value with a unit, kept as written until a scenario supplies the model's units."""

    written: Written

    def __repr__(self) -> str:
        return repr(self.written)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise InputError(f"{self} has no value in model units until its part is in a Scenario")

    __float__ = __jax_array__ = __array__


def has_units(value: object) -> bool:
    if value is None or isinstance(value, int | float | jax.Array):
        return False
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            float(value)
            return False
        return True
    if isinstance(value, WithUnit) or _is_pint(value) or _is_astropy(value):
        return True
    if getattr(getattr(value, "dtype", None), "kind", "f") in "OU":
        return has_units(np.asarray(value).tolist())
    return isinstance(value, list | tuple) and any(map(has_units, value))


def _is_pint(value: object) -> bool:
    return hasattr(type(value), "to_root_units")


def _is_astropy(value: object) -> bool:
    return hasattr(type(value), "to_value")


def as_written(value: Any) -> Written:
    if isinstance(value, WithUnit):
        return value.written
    if _is_pint(value):
        return _with_unit_text(*_from_pint(value))
    if _is_astropy(value):
        return _with_unit_text(*_from_astropy(value))
    if isinstance(value, list | tuple):
        return tuple(map(as_written, value))
    return as_written(np.asarray(value).tolist()) if hasattr(value, "dtype") else value


def _from_pint(quantity: Any) -> tuple[Any, str]:
    """The magnitude and unit, in its registry's root units so that a user's definitions hold."""
    if any("hertz" in name for name, _ in quantity.unit_items()):
        return quantity.magnitude, "Hz"  # pint would make it a rate without the factor 2 pi
    root = quantity.to_root_units()
    return root.magnitude, "*".join(f"{name}^{power:g}" for name, power in root.unit_items())


def _from_astropy(value: Any) -> tuple[Any, str]:
    """The magnitude and unit, in base units since Astropy's text may hold a factor or brackets."""
    quantity = value if hasattr(value, "unit") else value.to("s")  # a `TimeDelta` has none
    unit = str(quantity.unit)
    if "Hz" in unit or "dB" in unit:  # `decompose` would lose the 2 pi or the decibels
        return quantity.value, unit
    root = quantity.decompose()
    powers = zip(root.unit.bases, root.unit.powers, strict=True)
    return root.value, "*".join(f"{base}^{float(power):g}" for base, power in powers)


def _with_unit_text(numbers: Any, unit: str) -> Written:
    """Write numbers with their unit. A ratio is a percentage, since no unit means model units."""
    if np.ndim(numbers):
        return tuple(_with_unit_text(number, unit) for number in numbers)
    return f"{float(numbers)!r} {unit}" if unit else f"{100 * float(numbers)!r} %"


def to_file_values(value: object) -> Any:
    """Convert mappings, tuples, arrays and quantities to the tables and lists of a file."""
    if isinstance(value, Mapping):
        return {key: to_file_values(item) for key, item in value.items()}
    if not isinstance(value, list | tuple):
        value = as_written(value)
    return [*map(to_file_values, value)] if isinstance(value, list | tuple) else value


def read_written(written: Written, unit: str, scales: Scales, bare: bool) -> Any:
    """Convert written values to model units. Unless `bare`, only a zero may lack a unit."""
    if not isinstance(written, tuple):
        return to_model(written, unit, scales, bare=bare)
    rows = [read_written(item, unit, scales, bare) for item in written]
    if len({np.shape(row) for row in rows}) != 1:
        raise InputError("the list is empty or its rows differ in length")
    return rows


def reads_units(
    **units: str,
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Let the named arguments carry units. They are converted to the model units of `system`.

    A function with no argument called `system` receives them in SI.
    """

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def converting(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
            call = signature.bind(*positional, **keywords)
            given = call.arguments
            for name in units:
                if not has_units(given.get(name)):
                    continue
                scales = Scales(given["system"].units) if "system" in given else NO_MODEL
                with located(name):
                    given[name] = read_written(as_written(given[name]), units[name], scales, False)
            return function(*call.args, **call.kwargs)

        return converting

    return decorate
