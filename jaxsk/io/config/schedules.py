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
from jaxsk.io.config.parts import as_table, build, checked_arrays, pick_kind, written

_BOUNDS = ("residual_limit", "command_limit")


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


def _listed(part: object) -> TomlTable:
    return {path: np.asarray(leaf).tolist() for path, leaf in _arrays(part).items()}


def schedule_table(law: Any, units: Units, command_unit: str) -> TomlTable:
    scales = zip(law.inputs, law.scales, strict=True)
    table: TomlTable = {
        "kind": kind_of(law.schedule, SCHEDULES),
        "gains": list(law.gains),
        "inputs": list(law.inputs),
        "scales": [
            written(scale, _scale_unit(name, command_unit), units) for name, scale in scales
        ],
        "factor_range": list(law.factor_range),
    }
    if law.per_axis:
        table["per_axis"] = list(law.per_axis)
    for name in (name for name in _BOUNDS if getattr(law, name) is not None):
        table[name] = written(getattr(law, name), command_unit, units)
    if law.command_limit is not None:
        table["limit_on"] = law.limit_on
    table["weights"] = _listed(law.schedule)
    table |= {name: _listed(getattr(law, name)) for name in _READERS if getattr(law, name)}
    for name in ("starts", "hold") if law.guard else ():
        table["guard"][name] = written(getattr(law.guard, name), "s", units)
    return table


def build_scheduled(
    table: object, law: AbstractLaw, scales: Scales, command_unit: str, like: AbstractLaw | None
) -> Scheduled:
    table = as_table(table)
    parts = {}
    bounds = dict[str, Any]()
    kind = pick_kind(table, SCHEDULES | {CUSTOM: None})
    levels = table.pop("scales", None)
    for name in [name for name in ("weights", *_READERS) if name in table]:
        with located(name):
            parts[name] = as_table(table.pop(name))
    for name in [name for name in _BOUNDS if name in table]:
        with located(name):
            bounds[name] = to_model(table.pop(name), command_unit, scales)
    wiring = build(_Wiring, table, scales)
    with located("scales"):
        if not isinstance(levels, list) or len(levels) != len(wiring.inputs):
            raise InputError("give one for each input")
        units = (_scale_unit(name, command_unit) for name in wiring.inputs)
        levels = [to_model(v, unit, scales) for v, unit in zip(levels, units, strict=True)]
    outputs = len(wiring.gains) + len(residual.WEIGHTS) * ("residual_limit" in bounds)
    sizes = len(input_names(wiring.inputs)), outputs
    schedule = _schedule(kind, parts.pop("weights", {}), sizes, like)
    built = Scheduled(law, schedule, scales=levels, **vars(wiring), **bounds)
    for name, given in parts.items():
        with located(name):
            built = built.replace(**{name: _READERS[name](given, built, scales)})
    return built


def _schedule(kind: str, weights: TomlTable, sizes: tuple[int, int], like: Any) -> AbstractSchedule:
    if kind != CUSTOM:
        width = {"width": _rows(weights, "biases")} if kind != "rule" else {}
        schedule = SCHEDULES[kind](*sizes, jax.random.key(0), **width)
    elif like is not None and like is not like.unscheduled:
        schedule = like.schedule
    else:
        raise InputError(
            "this schedule is your own class; open it in Python with load(..., like=law)", "kind"
        )
    with located("weights"):
        return _filled(schedule, weights)


def _rows(table: TomlTable, key: str) -> int:
    """At least one, so that a table with none is told the shape that it needs."""
    return len(table[key]) or 1 if isinstance(table.get(key), list) else 1


def _filled(part: Tree, given: TomlTable) -> Tree:
    return paths.with_leaves(part, checked_arrays(given, _arrays(part)))


def _trim(table: TomlTable, law: Scheduled, scales: Scales) -> Trim:
    sizes = law.setting_range.shape[1], len(law.per_axis or ())
    return _filled(Trim(*map(np.zeros, sizes)), table)


def _fence(table: TomlTable, law: Scheduled, scales: Scales) -> Fence:
    size = law.setting_range.shape[1]
    return _filled(Fence(np.zeros(size), np.zeros((_rows(table, "walls"), size))), table)


def _guard(table: TomlTable, law: Scheduled, scales: Scales) -> Guard:
    with located("starts"):
        starts = table.get("starts")
        starts = [to_model(x, "s", scales) for x in starts] if isinstance(starts, list) else []
        if starts[:1] != [0] or np.any(np.diff(starts) <= 0):
            raise InputError('give times that rise from "0 s"')
    with located("hold"):
        if not (hold := to_model(table.get("hold", "0 s"), "s", scales)) > 0:
            raise InputError("give a time above zero")
    guard = Guard.open(np.array(starts), len(input_names(law.inputs)), hold)
    guard = _filled(guard, table | {"starts": starts, "hold": hold})
    if np.any(guard.low > guard.high):
        raise InputError("is above high; swap them", "low")
    return guard


_READERS = {"trim": _trim, "fence": _fence, "guard": _guard}
