"""The `[family]` table of a gains file: the network that gives each mission its gains."""

import dataclasses

import numpy as np

from jaxsk.analysis.goals import GOAL_METRICS, limit_value
from jaxsk.core import paths
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import Part, option
from jaxsk.core.quantities import Scales
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.parts import as_table, build, check_keys, read_arrays_like, to_toml_value
from jaxsk.optimize.parameters.missions import LIMIT, Range, Ranges
from jaxsk.optimize.parameters.network import GainNetwork, first_weights
from jaxsk.simulation.scenario import Scenario

_SPACINGS = {"uniform": False, "log_uniform": True}


class _Outputs(Part):
    gains: tuple[str, ...] = option(str, many=True)
    share_axes: bool | None = option(bool, None)


def family_table(network: GainNetwork, scenario: Scenario) -> TomlTable:
    def entry(each: Range) -> TomlTable:
        unit = each.unit(scenario)[0]
        ends = np.array(np.broadcast_arrays(each.low, each.high))
        texts = [f"{end!r} {unit}".strip() for end in ends.tolist()]
        spacing = "log_uniform" if each.is_log else "uniform"
        written = texts if each.is_limit else to_toml_value(ends, unit, scenario.units)
        return {"name": each.name, spacing: written}

    gains = scenario.gains
    table: TomlTable = {"gains": list(network.gains)}
    if network.share_axes is not None:
        table["share_axes"] = network.share_axes
    if network.bounds:
        table["bounds"] = {
            name: to_toml_value(np.array(ends), gains[name].declared.unit, scenario.units)
            for name, ends in network.bounds.items()
        }
    table["weights"] = {name: np.asarray(x).tolist() for name, x in network.weights.items()}
    return table | {"inputs": list(map(entry, network.ranges.inputs))}


def build_network(table: object, scenario: Scenario, scales: Scales) -> GainNetwork:
    """Read the table. The `scenario` has the central mission's gains."""
    table = as_table(table)
    bounds = {}
    with located("inputs"):
        entries = table.pop("inputs", None)
        if not isinstance(entries, list) or not entries:
            raise InputError("give a list of tables, each with a name and a range")
        ranges = [_range(as_table(entry), scenario, scales) for entry in entries]
        if (kinds := [each.is_limit for each in ranges]) != sorted(kinds):
            raise InputError("put the limits last")
    with located("bounds"):
        for name, ends in as_table(table.pop("bounds", {})).items():
            if name not in scenario.gains:
                raise unknown("gain", name, scenario.gains)
            with located(name):
                bounds[name] = scenario.gains[name].declared.read(ends, scales)
    with located("weights"):
        given = as_table(table.pop("weights", {}))
    outputs = build(_Outputs, table, scales)
    if strangers := set(outputs.gains) - scenario.gains.keys():
        raise unknown("gain", strangers.pop(), scenario.gains, "gains")
    parameters = tuple(each for each in ranges if not each.is_limit)
    inputs = Ranges(parameters, tuple(ranges[len(parameters) :]))
    network = GainNetwork(inputs, outputs.gains, bounds, outputs.share_axes, weights={})
    units = len(given["biases"]) if isinstance(given.get("biases"), list) else 1
    with located("weights"):
        like = first_weights(len(ranges), len(network.space(scenario).start), 0, units or 1)
        return dataclasses.replace(network, weights=read_arrays_like(given, like))


def _range(entry: TomlTable, scenario: Scenario, scales: Scales) -> Range:
    check_keys(entry, ["name", *_SPACINGS])
    name = str(entry.pop("name", ""))
    known = paths.quantities(scenario)
    metric = name.removeprefix(LIMIT)
    if name not in known and not (name.startswith(LIMIT) and metric in GOAL_METRICS):
        raise InputError(f"this scenario has no '{name}'; use one of the family that was trained")
    with located(name):
        spacing, ends = next(iter(entry.items()), ("", None))
        if len(entry) != 1 or not isinstance(ends, list) or len(ends) != 2:
            raise InputError("give uniform or log_uniform, as [low, high]")
        if name in known:
            low, high = np.array(known[name].read(ends, scales))
        else:
            low, high = np.array([limit_value(metric, end, scales) for end in ends])
        if np.any(low > high) or np.all(low == high) or (_SPACINGS[spacing] and np.any(low <= 0)):
            raise InputError("give low below high, and above zero if it is log_uniform")
    return Range(name, low, high, _SPACINGS[spacing])
