"""Gains files: a tuned or learned law, with its navigator and what was tuned of the reference."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsk.config.documents import VERSION, read_toml
from jaxsk.config.kinds import NAVIGATORS
from jaxsk.config.laws import CUSTOM, kind_of, kind_of_law
from jaxsk.config.parts import as_table, build, check_keys, pick_kind, to_table, written
from jaxsk.control.base import AbstractLaw
from jaxsk.control.scheduled import SIGNALS, Scheduled, base_law, input_names
from jaxsk.control.schedules import SCHEDULES, AbstractSchedule
from jaxsk.core import paths
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import POSITIVE, Part, option, quantity
from jaxsk.core.units import Units
from jaxsk.formats.quantities import Scales, to_model
from jaxsk.formats.text import write_atomically
from jaxsk.orbits.fourier import Fourier
from jaxsk.simulation.scenario import Scenario


def save_gains(
    path: str | Path, scenario: Scenario, *, controller: str | None = None, reference: bool = False
) -> None:
    """Write the scenario's gains in SI units, for `--gains` and `load(gains=...)`.

    `controller` is the name to file it under. `reference` adds a tuned Fourier reference.
    """
    import tomlkit

    law, units = base_law(scenario.law), scenario.units
    kind = kind_of_law(law)
    tables: dict[str, Any] = {"version": VERSION, "controller": controller or kind}
    tables["law"] = {"kind": kind} | to_table(law, units)
    if isinstance(scenario.law, Scheduled):
        tables["schedule"] = _schedule_table(scenario.law, units)
    if (navigator := scenario.navigation) is not None:
        tables["navigation"] = {"kind": kind_of(navigator, NAVIGATORS)} | to_table(navigator, units)
    own = _own_weights(law, "law", units) | _own_weights(navigator, "navigation", units)
    if own:
        tables["weights"] = {path: np.asarray(leaf).tolist() for path, leaf in own.items()}
    if bias := scenario.gains.get("reference.bias"):
        tables["reference"] = {"bias": written(bias.value, bias.declared.unit, units)}
    if reference:
        series = scenario.reference
        if not isinstance(series, Fourier):
            raise InputError("only a Fourier reference can be saved with the gains")
        tables["reference"] = {
            "period": written(2 * np.pi / series.frequency, "s", units),
            "cosines": written(series.cosines, "km", units),
            "sines": written(series.sines, "km", units),
        }
    write_atomically(path, tomlkit.dumps(tables).replace("], [", "],\n    ["))


def _weights(schedule: AbstractSchedule) -> dict[str, Any]:
    return {path: leaf for path, leaf in paths.leaves(schedule).items() if hasattr(leaf, "shape")}


def _own_weights(part: Any, name: str, units: Units) -> dict[str, Any]:
    """The numbers of a law or navigator that its table cannot hold, such as a network's."""
    held = () if part is None else to_table(part, units)
    return {
        f"{name}.{path}": np.asarray(leaf)
        for path, leaf in paths.arrays(part).items()
        if path.partition(".")[0] not in held
    }


def with_own_weights(part: Any, name: str, weights: dict[str, Any], units: Units) -> Any:
    given = {path: value for path, value in weights.items() if path.startswith(f"{name}.")}
    if not given:
        return part
    values = _checked(given, _own_weights(part, name, units))
    return paths.with_arrays(part, {path.partition(".")[2]: v for path, v in values.items()})


def _schedule_table(law: Scheduled, units: Units) -> dict[str, Any]:
    scales = zip(law.inputs, law.scales, strict=True)
    return {
        "kind": kind_of(law.schedule, SCHEDULES),
        "gains": list(law.gains),
        "inputs": list(law.inputs),
        "scales": [written(scale, SIGNALS[name], units) for name, scale in scales],
        "factor_range": list(law.factor_range),
        "weights": {
            path: np.asarray(leaf).tolist() for path, leaf in _weights(law.schedule).items()
        },
    }


def read_gains(path: str | Path) -> dict[str, Any]:
    tables = read_toml(path, "gains file")
    with located(file=str(path)):
        if "law" not in tables:
            raise InputError("is missing; give a file that tune or learn wrote", "law")
        check_keys(tables, ("controller", "law", "schedule", "navigation", "reference", "weights"))
        for key in tables.keys() - {"controller"}:
            with located(key):
                as_table(tables[key])
    return tables


class _Wiring(Part):
    gains: tuple[str, ...] = option(str, many=True)
    inputs: tuple[str, ...] = option(tuple(SIGNALS), many=True)
    factor_range: tuple[float, float] = quantity("", size=2, bounds=POSITIVE, static=True)


def build_scheduled(
    table: Any, law: AbstractLaw, scales: Scales, like: AbstractLaw | None
) -> Scheduled:
    table = as_table(table)
    kind = pick_kind(table, SCHEDULES | {CUSTOM: None})
    levels = table.pop("scales", None)
    with located("weights"):
        weights = as_table(table.pop("weights", {}))
    wiring = build(_Wiring, table, scales)
    with located("scales"):
        if not isinstance(levels, list) or len(levels) != len(wiring.inputs):
            raise InputError("give one for each input")
        levels = [
            to_model(v, SIGNALS[name], scales)
            for name, v in zip(wiring.inputs, levels, strict=True)
        ]
    if kind != CUSTOM:
        biases = weights.get("biases")
        width = (
            {"width": len(biases)} if isinstance(biases, list) and biases and kind != "rule" else {}
        )
        sizes = len(input_names(wiring.inputs)), len(wiring.gains)
        schedule = SCHEDULES[kind](*sizes, jax.random.key(0), **width)
    elif isinstance(like, Scheduled):
        schedule = like.schedule
    else:
        raise InputError(
            "this schedule is your own class; open it in Python with load(..., like=law)", "kind"
        )
    with located("weights"):
        schedule = paths.with_leaves(schedule, _checked(weights, _weights(schedule)))
    return Scheduled(law, schedule, wiring.gains, wiring.inputs, levels, wiring.factor_range)


def _checked(weights: dict[str, Any], expected: dict[str, Any]) -> dict[str, np.ndarray]:
    values = {}
    check_keys(weights, expected)
    for path, leaf in expected.items():
        try:
            values[path] = np.array(weights[path], leaf.dtype)
        except (KeyError, ValueError, TypeError):
            values[path] = np.array(np.nan)
        if values[path].shape != leaf.shape or not np.all(
            np.isfinite(values[path]) | (values[path] == leaf)
        ):
            raise InputError(f"give finite numbers in the shape {list(leaf.shape)}", path)
    return values
