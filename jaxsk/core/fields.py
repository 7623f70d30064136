"""Fields that declare their unit, shape and range.

The declaration is the only schema: constructors validate against it, scenario files are read
through it, and the tuner finds a law's gains by it.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np
import numpy.typing as npt

from jaxsk.core import distributions
from jaxsk.core.arrays import is_traced, require_float64
from jaxsk.core.distributions import LogUniform, Normal, Uniform, awaits_units, is_distribution
from jaxsk.core.errors import InputError, located, short_repr, unknown
from jaxsk.core.physical import WithUnit, as_written, has_units, read_written
from jaxsk.core.quantities import SI, Scales, is_percentage, to_model

Scale = Literal["log", "linear", "interval"]
#: What a value means to the tuner and to schedules. `quantity` and `gain` explain each role.
Role = Literal["noise", "chance", "period", "scale", "assumed noise"]
ANY = (-math.inf, math.inf)
NOT_NEGATIVE = (0.0, math.inf)
FRACTION = (0.0, 1.0)
POSITIVE = (math.ulp(0.0), math.inf)
_REQUIRED = dataclasses.MISSING


class Bare(np.ndarray):
    """Marks a gain given without a unit, until a scenario has checked it against model units."""


@dataclasses.dataclass(frozen=True)
class Quantity:
    """The declaration of a numerical field. `unit` is SI; the value is stored in model units."""

    unit: str
    size: int | None  # None: one number. 0: an array of any shape.
    bounds: tuple[float, float]
    bare: bool  # whether a file may give it without a unit
    static: bool = False  # fixes the shape of the program, so neither traced nor drawn
    scale: Scale | None = None  # set for gains
    design: bool = False  # a gain that `prepare` consumes
    tuned: bool = True  # whether the tuner varies it by default
    redrawn: bool = False  # a distribution that its part samples repeatedly during a run
    in_si: bool = False  # its model unit is the SI one in every scenario
    proposed: bool = False  # a gain with no default, which is None until a scenario proposes it
    role: Role | None = None

    def convert(self, value: Any) -> Any:
        """Normalise a constructor's argument. A value with units is kept for `read` to convert."""
        if self.in_si and awaits_units(value):
            with contextlib.suppress(InputError):  # `check` raises it again, with the field's name
                value = self.read(value, SI)
        if awaits_units(value):
            return value if is_distribution(value) else WithUnit(as_written(value))
        if value is None:
            return None
        if not is_distribution(value):
            is_literal = type(value) in (int, float, list, tuple, Bare)
            value = distributions.as_floats(value)
            if self.static:
                return value.item() if value.ndim == 0 else tuple(value.tolist())
            if is_literal and self.scale and self.unit and not is_traced(value):
                return value.view(Bare)
            return value
        if self.size and self.scale is None and np.shape(value.nominal) == ():
            value = value.broadcast_to((self.size,))
        return value.truncated(*self.bounds) if isinstance(value, Normal) else value

    def read(self, value: object, scales: Scales) -> Any:
        """Convert a value or a distribution with units to model units."""

        def numbers(parameter: object) -> Any:
            return read_written(as_written(parameter), self.unit, scales, self.bare)

        if not is_distribution(value):
            return np.asarray(numbers(value)) if self.scale and has_units(value) else numbers(value)
        if not isinstance(value, Normal):
            return type(value)(*map(numbers, vars(value).values()))
        mean = numbers(value.mean)
        sigma = as_written(value.sigma)
        if is_percentage(sigma) and np.any(mean):
            return Normal(mean, to_model(sigma, "", scales) * np.abs(mean))
        return Normal(mean, numbers(sigma))

    def check(self, value: Any) -> None:
        if value is None:
            return
        if awaits_units(value) and isinstance(value, Uniform | LogUniform) and not self.in_si:
            self.check(value.low)  # which end is lower depends on the scenario's units
            return self.check(value.high)
        if awaits_units(value):
            # A wrong dimension or sign shows with any scales. Other bounds need the scenario's.
            value = self.read(value, SI if self.in_si else Scales(period=1.0))
            if self.unit not in ("", "rad") and self.bounds not in (POSITIVE, NOT_NEGATIVE):
                return
        shape = np.shape(distributions.nominal(value))
        if self.size != 0 and shape not in ((), (self.size,)):
            wanted = f"one number or a list of {self.size}" if self.size else "one number"
            raise InputError(f"has {math.prod(shape)} values; give {wanted}")
        if not is_traced(value):
            self.check_range(value.extremes() if is_distribution(value) else value)

    def check_range(self, values: npt.ArrayLike) -> None:
        values = np.asarray(values)
        low, high = self.bounds
        if not np.all(np.isfinite(values)):
            raise InputError("must be a finite number")
        if np.any(values < low) or np.any(values > high) or (low > 0 and np.any(values == 0)):
            wording = {POSITIVE: "above zero", NOT_NEGATIVE: "zero or more"}
            allowed = wording.get(self.bounds, f"from {low:g} to {high:g}")
            raise InputError(f"must be {allowed}")


@dataclasses.dataclass(frozen=True)
class Option:
    """The declaration of a field that holds a word, a boolean, an integer or a list of them."""

    kind: type
    choices: tuple[str, ...] = ()
    bounds: tuple[float, float] = ANY
    many: bool = False
    others: type | None = None  # values of this class are taken as they are
    unit: str | None = None  # a file may give a quantity instead of a word

    def convert(self, value: object) -> object:
        if self.unit and awaits_units(value):
            with contextlib.suppress(InputError):  # then it is a word, or `check` refuses it
                return to_model(as_written(value), self.unit, SI)
        if self.many and value is not None:
            items = value if isinstance(value, list | tuple) else [value]
            return tuple(map(self._match_choice, items))
        return self._match_choice(value)

    def _match_choice(self, value: object) -> object:
        spellings = {choice.lower(): choice for choice in self.choices}
        return spellings.get(value.strip().lower(), value) if isinstance(value, str) else value

    def check(self, value: Any) -> None:
        if value is None:
            return
        for item in value if self.many else (value,):
            if self.others and isinstance(item, self.others):
                continue
            if type(item) is not self.kind:
                wanted = {bool: "true or false", int: "a whole number", str: "text in quotes"}
                raise InputError(f"is {short_repr(item)}; give {wanted[self.kind]}")
            if self.choices and item not in self.choices:
                raise unknown("value", item, self.choices)
            if isinstance(item, int) and not self.bounds[0] <= item <= self.bounds[1]:
                raise InputError(f"must be from {self.bounds[0]:g} to {self.bounds[1]:g}")


@dataclasses.dataclass(frozen=True)
class Nested:
    """The declaration of a field that holds another part. In a file it is a table."""

    kind: type

    def convert(self, value: object) -> object:
        return value

    def check(self, value: object) -> None:
        if value is not None and not isinstance(value, self.kind):
            raise InputError(f"is {short_repr(value)}; give a jaxsk.{self.kind.__name__}")


Declaration = Quantity | Option | Nested


def quantity(
    unit: str = "",
    default: object = _REQUIRED,
    *,
    size: int | None = None,
    bounds: tuple[float, float] = ANY,
    bare: bool = False,
    static: bool = False,
    role: Role | None = None,
) -> Any:
    """Declare a field of a part as a physical value. It is not tuned, but may be a distribution.

    Args:
        unit: its SI unit, such as `"m/s^2"`. The part sees the value in model units.
        default: its value when none is given, with a unit or in model units.
        size: 3 for one number or one for each axis; None for one only; 0 for any shape.
        bounds: the range that it must lie in, in model units.
        bare: whether a file may give it without a unit.
        static: whether it is compiled in, so that it can be neither drawn nor differentiated.
        role: `noise` for the sigma of a normal noise, or `chance` for the probability of an event;
            `tune` gives each a sensitivity. `period` for a force's, which the step must resolve.

    Returns:
        A dataclass field.

    Example:
        >>> class Leak(jaxsk.AbstractDisturbance):
        ...     size: float = jaxsk.quantity("m/s^2", size=3)
        ...
        ...     def __call__(self, at):
        ...         return self.size
        >>> scenario = jaxsk.load("hill-hold").replace(disturbances=[Leak(["2 µm/s^2", 0, 0])])
    """
    return _field(Quantity(unit, size, bounds, bare or not unit, static, role=role), default)


def gain(
    unit: str = "",
    default: object = _REQUIRED,
    *,
    size: int | None = 3,
    bounds: tuple[float, float] | None = None,
    scale: Scale = "log",
    design: bool = False,
    tuned: bool = True,
    role: Role | None = None,
) -> Any:
    """Declare a field of a law or navigator as a gain, which tuning and schedules may change.

    Args:
        unit: its SI unit, such as `"1/s^2"`. The law sees the value in model units.
        default: its value when none is given, with a unit or in model units. Without one, it is
            what the class's `propose` gives for the scenario.
        size: how many components it may have instead of one shared number; None for one only.
        bounds: the range in which it makes sense. By default not negative on a log scale.
        scale: how the tuner moves it: by factors (`log`), by steps (`linear`), or inside finite
            bounds (`interval`).
        design: whether `prepare` consumes it, as it does the weights of a Riccati equation.
        tuned: whether it is free when the user names no gains.
        role: `scale` for a factor on a design, or `assumed noise` for a filter's. By default
            `learn` schedules such a gain even if it is not `tuned`.

    Returns:
        A dataclass field, which the constructor takes by name.

    Example:
        >>> class Spring(jaxsk.AbstractLaw):
        ...     stiffness: float = jaxsk.gain("1/s^2")
        ...
        ...     def command(self, memory, seen):
        ...         return -self.stiffness * seen.error
        >>> list(jaxsk.load("hill-hold").replace(law=Spring(stiffness="4 1/min^2")).gains)
        ['stiffness']
    """
    if bounds is None:
        bounds = {"log": NOT_NEGATIVE, "linear": ANY, "interval": FRACTION}[scale]
    is_proposed = default is _REQUIRED
    declared = Quantity(unit, size, bounds, True, scale=scale, design=design, tuned=tuned)
    declared = dataclasses.replace(declared, role=role, proposed=is_proposed)
    return _field(declared, None if is_proposed else default)


def si_quantity(
    unit: str,
    default: object = _REQUIRED,
    *,
    size: int | None = None,
    bounds: tuple[float, float] = ANY,
    static: bool = False,
) -> Any:
    """Declare a value that is converted without a scenario: a ratio, or a value kept in SI."""
    return _field(Quantity(unit, size, bounds, not unit, static, in_si=True), default)


def option(
    kind: type | tuple[str, ...],
    default: object = _REQUIRED,
    *,
    bounds: tuple[float, float] = ANY,
    many: bool = False,
) -> Any:
    """Declare a setting of type `kind`, or one of the words in `kind`."""
    if isinstance(kind, tuple):
        return _field(Option(str, kind, many=many), default)
    return _field(Option(kind, bounds=bounds, many=many), default)


def keyword(declared: Declaration, default: object = _REQUIRED) -> Any:
    """Declare a field that is given by name only, so that a subclass's fields come first."""
    return _field(declared, default, by_name=True)


def _field(declared: Declaration, default: object, by_name: bool = False) -> Any:
    return eqx.field(
        default=default,
        converter=declared.convert,
        static=isinstance(declared, Option) or getattr(declared, "static", False),
        kw_only=by_name or (isinstance(declared, Quantity) and declared.scale is not None),
        metadata={"jaxsk": declared},
    )


def declarations(part: Any) -> dict[str, Declaration]:
    """The declared fields of a class or an instance."""
    return {f.name: f.metadata["jaxsk"] for f in dataclasses.fields(part) if "jaxsk" in f.metadata}


def defaults_of(part: Any) -> dict[str, Any]:
    """The defaults of the declared fields that have one."""
    fields = (f for f in dataclasses.fields(part) if "jaxsk" in f.metadata)
    return {f.name: f.default for f in fields if f.default is not _REQUIRED}


def at_default(part: object, name: str) -> bool:
    value = getattr(part, name)
    defaults = defaults_of(part)
    return name in defaults and not is_distribution(value) and np.array_equal(value, defaults[name])


def is_built_in(part: object) -> bool:
    return type(part).__module__.startswith("jaxsk.")


def missing_gains(part: object) -> list[str]:
    """The names of the gains that an instance lacks, which a proposal must fill in."""
    cls: type = type(part)
    proposed = [name for name, declared in _quantities(cls).items() if declared.proposed]
    return [name for name in proposed if getattr(part, name, None) is None]


@functools.cache
def _quantities(cls: type) -> dict[str, Quantity]:
    return {name: field for name, field in declarations(cls).items() if isinstance(field, Quantity)}


def gains_of(part: object) -> dict[str, Quantity]:
    """The declarations of the gains that have a value in this instance."""
    return {
        name: declared
        for name, declared in declarations(part).items()
        if isinstance(declared, Quantity) and declared.scale and getattr(part, name) is not None
    }


def _after_conversion(hook: Callable[["Part"], None]) -> Callable[["Part"], None]:
    """Make a hook do nothing while its part has values with units, or gains to be proposed."""

    @functools.wraps(hook)
    def guarded(part: "Part") -> None:
        cls: type = type(part)
        values = (getattr(part, name, None) for name in _quantities(cls))
        if not (any(map(awaits_units, values)) or missing_gains(part)):
            hook(part)

    return guarded


def to_model_units(part: object, scales: Callable[[], Scales]) -> Any:
    """Convert every value with a unit to model units, in a part or a tuple of parts."""
    if type(part) is tuple:
        items = []
        for index, item in enumerate(part):
            with located(str(index)):
                items.append(to_model_units(item, scales))
        is_unchanged = all(new is old for new, old in zip(items, part, strict=True))
        return part if is_unchanged else tuple(items)
    if not isinstance(part, Part):
        return part
    changes = {}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        declared = field.metadata.get("jaxsk")
        with located(field.name):
            if isinstance(declared, Quantity) and awaits_units(value):
                changes[field.name] = declared.read(value, scales())
                continue
            new = to_model_units(value, scales)
            if new is not value:
                changes[field.name] = new
    return dataclasses.replace(part, **changes) if changes else part


class Part(eqx.Module):
    """A module whose declared fields are checked when it is built."""

    def __init_subclass__(cls, **options: object) -> None:
        """Defer a subclass's hooks, which compare numbers, until all values are in model units."""
        super().__init_subclass__(**options)
        for name in vars(cls).keys() & {"__post_init__", "__check_init__"}:
            setattr(cls, name, _after_conversion(vars(cls)[name]))

    def __check_init__(self) -> None:
        require_float64()
        for name, declared in declarations(self).items():
            with located(name):
                declared.check(getattr(self, name))

    def replace(self, **changes: object) -> Self:
        """Make a copy with some fields changed.

        Args:
            **changes: the new values, as the constructor takes them.

        Returns:
            The new part, checked like any other.
        """
        names = [field.name for field in dataclasses.fields(self)]
        unknown_names = changes.keys() - names
        if unknown_names:
            raise unknown(f"field of {type(self).__name__}", next(iter(unknown_names)), names)
        return dataclasses.replace(self, **changes)
