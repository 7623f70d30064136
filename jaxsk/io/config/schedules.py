"""The `[schedule]` table of a gains file: a learned law's wiring, weights and safeguards."""

from typing import Any

import jax
import numpy as np

from jaxsk.control import residual
from jaxsk.control.base import AbstractLaw
from jaxsk.control.monitor import SIGNALS, input_names
from jaxsk.control.safeguards import Fence, Guard
from jaxsk.control.scheduled import Scheduled, Trim
from jaxsk.control.schedules import SCHEDULES, AbstractSchedule
from jaxsk.core import paths
from jaxsk.core.arrays import Tree
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import POSITIVE, Part, option, quantity
from jaxsk.core.quantities import Scales, to_model
from jaxsk.core.units import Units
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.laws import CUSTOM, kind_of
from jaxsk.io.config.parts import as_table, build, pick_kind, read_arrays_like, to_toml_value

_LIMITS = ("residual_limit", "command_limit")


class _Wiring(Part):
    gains: tuple[str, ...] = option(str, many=True)
    inputs: tuple[str, ...] = option(tuple(SIGNALS), many=True)
    factor_range: tuple[float, float] = quantity("", size=2, bounds=POSITIVE, static=True)
    per_axis: tuple[str, ...] | None = option(str, None, many=True)
    limit_on: str = option(("norm", "axis"), "norm")


def _scale_unit(signal: str, command_unit: str) -> str:
    return command_unit if signal == "command" else SIGNALS[signal]


def _arrays(part: object) -> dict[str, jax.Array | np.ndarray]:
    return {path: leaf for path, leaf in paths.leaves(part).items() if hasattr(leaf, "shape")}


def _arrays_as_lists(part: object) -> TomlTable:
    return {path: np.asarray(leaf).tolist() for path, leaf in _arrays(part).items()}


def schedule_table(law: Any, units: Units, command_unit: str) -> TomlTable:
    si_units = [_scale_unit(name, command_unit) for name in law.inputs]
    levels = [to_toml_value(x, unit, units) for x, unit in zip(law.scales, si_units, strict=True)]
    table: TomlTable = {
        "kind": kind_of(law.schedule, SCHEDULES),
        "gains": list(law.gains),
        "inputs": list(law.inputs),
        "scales": levels,
        "factor_range": list(law.factor_range),
    }
    if law.per_axis:
        table["per_axis"] = list(law.per_axis)
    for name in _LIMITS:
        if getattr(law, name) is not None:
            table[name] = to_toml_value(getattr(law, name), command_unit, units)
    if law.command_limit is not None:
        table["limit_on"] = law.limit_on
    table["weights"] = _arrays_as_lists(law.schedule)
    table |= {name: _arrays_as_lists(getattr(law, name)) for name in _READERS if getattr(law, name)}
    if law.guard:
        table["guard"]["starts"] = to_toml_value(law.guard.starts, "s", units)
        table["guard"]["hold"] = to_toml_value(law.guard.hold, "s", units)
    return table


def build_scheduled(
    table: object, law: AbstractLaw, scales: Scales, command_unit: str, like: AbstractLaw | None
) -> Scheduled:
    table = as_table(table)
    parts = {}
    limits: dict[str, Any] = {}
    kind = pick_kind(table, [*SCHEDULES, CUSTOM])
    levels = table.pop("scales", None)
    for name in [name for name in ("weights", *_READERS) if name in table]:
        with located(name):
            parts[name] = as_table(table.pop(name))
    for name in [name for name in _LIMITS if name in table]:
        with located(name):
            limits[name] = to_model(table.pop(name), command_unit, scales)
    wiring = build(_Wiring, table, scales)
    with located("scales"):
        if not isinstance(levels, list) or len(levels) != len(wiring.inputs):
            raise InputError("give one for each input")
        units = (_scale_unit(name, command_unit) for name in wiring.inputs)
        levels = [to_model(v, unit, scales) for v, unit in zip(levels, units, strict=True)]
    outputs = len(wiring.gains) + (len(residual.WEIGHTS) if "residual_limit" in limits else 0)
    inputs = len(input_names(wiring.inputs))
    schedule = _read_schedule(kind, parts.pop("weights", {}), inputs, outputs, like)
    built = Scheduled(law, schedule, scales=levels, **vars(wiring), **limits)
    for name, given in parts.items():
        with located(name):
            built = built.replace(**{name: _READERS[name](given, built, scales)})
    return built


def _read_schedule(
    kind: str, weights: TomlTable, inputs: int, outputs: int, like: Any
) -> AbstractSchedule:
    if kind != CUSTOM:
        width = {"width": _row_count(weights, "biases")} if kind != "rule" else {}
        schedule = SCHEDULES[kind](inputs, outputs, jax.random.key(0), **width)
    elif like is not None and like is not like.unscheduled:
        schedule = like.schedule
    else:
        problem = "this schedule is your own class; open it in Python with load(..., like=law)"
        raise InputError(problem, "kind")
    with located("weights"):
        return _with_arrays(schedule, weights)


def _row_count(table: TomlTable, key: str) -> int:
    """The count is at least one, so that the error for an empty list shows the right shape."""
    return max(len(table[key]), 1) if isinstance(table.get(key), list) else 1


def _with_arrays(part: Tree, given: TomlTable) -> Tree:
    return paths.with_leaves(part, read_arrays_like(given, _arrays(part)))


def _read_trim(table: TomlTable, law: Scheduled, scales: Scales) -> Trim:
    blank = Trim(np.zeros(law.setting_range.shape[1]), np.zeros(len(law.per_axis or ())))
    return _with_arrays(blank, table)


def _read_fence(table: TomlTable, law: Scheduled, scales: Scales) -> Fence:
    size = law.setting_range.shape[1]
    return _with_arrays(Fence(np.zeros(size), np.zeros((_row_count(table, "walls"), size))), table)


def _read_guard(table: TomlTable, law: Scheduled, scales: Scales) -> Guard:
    with located("starts"):
        starts = table.get("starts")
        starts = [to_model(x, "s", scales) for x in starts] if isinstance(starts, list) else []
        if starts[:1] != [0] or np.any(np.diff(starts) <= 0):
            raise InputError('give times that rise from "0 s"')
    with located("hold"):
        hold = to_model(table.get("hold", "0 s"), "s", scales)
        if not hold > 0:
            raise InputError("give a time above zero")
    guard = Guard.open(np.array(starts), len(input_names(law.inputs)), hold)
    guard = _with_arrays(guard, table | {"starts": starts, "hold": hold})
    if np.any(guard.low > guard.high):
        raise InputError("is above high; swap them", "low")
    return guard


_READERS = {"trim": _read_trim, "fence": _read_fence, "guard": _read_guard}
