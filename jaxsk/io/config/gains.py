"""Gains files: a tuned or learned law, with its navigator and what was tuned of the reference."""

from pathlib import Path

import numpy as np
import tomlkit

from jaxsk.analysis.linear.margins import Margins
from jaxsk.core import paths
from jaxsk.core.arrays import Tree
from jaxsk.core.errors import InputError, located
from jaxsk.core.files import write_atomically
from jaxsk.core.metric_table import CLASSICAL_MARGINS
from jaxsk.core.units import Units
from jaxsk.io.config.documents import VERSION, TomlTable, read_toml
from jaxsk.io.config.families import family_table
from jaxsk.io.config.kinds import NAVIGATORS
from jaxsk.io.config.laws import kind_of, kind_of_law
from jaxsk.io.config.parts import as_table, check_keys, read_arrays_like, to_table, to_toml_value
from jaxsk.io.config.schedules import schedule_table
from jaxsk.models.orbits.fourier import Fourier
from jaxsk.optimize.parameters.network import GainNetwork
from jaxsk.simulation.scenario import Scenario

_TABLES = "controller law schedule navigation reference weights family margins".split()


def save_gains(
    path: str | Path,
    scenario: Scenario,
    *,
    controller: str | None = None,
    reference: bool = False,
    family: GainNetwork | None = None,
    margins: Margins | None = None,
) -> None:
    """Write a scenario's gains to a TOML file in SI units, for `--gains` and `load(gains=...)`.

    The file holds the law, any learned schedule and the navigator. It is written atomically.

    Args:
        path: the file to write or replace.
        scenario: whose gains to save, such as that of a `Tuning`.
        controller: the name to file the law under; by default its kind.
        reference: whether to add a tuned Fourier reference.
        family: the `network` of a `Family`, whose `scenario` this is.
        margins: what `margins` gives for this scenario, to note the least of each for the reader.

    Example:
        >>> scenario = jaxsk.load("hill-hold").with_gains(observer_bandwidth="0.25 rad/s")
        >>> jaxsk.save_gains("gains.toml", scenario, controller="adrc")
        >>> print(jaxsk.load("hill-hold", gains="gains.toml").law.observer_bandwidth)
        0.25
    """
    law = scenario.law.unscheduled
    units = scenario.units
    kind = kind_of_law(law)
    tables: TomlTable = {"version": VERSION, "controller": controller or kind}
    tables["law"] = {"kind": kind} | to_table(law, units)
    if scenario.law is not law:
        tables["schedule"] = schedule_table(scenario.law, units, scenario.spacecraft.command_unit)
    if (navigator := scenario.navigation) is not None:
        tables["navigation"] = {"kind": kind_of(navigator, NAVIGATORS)} | to_table(navigator, units)
    weights = _extra_weights(law, "law", units) | _extra_weights(navigator, "navigation", units)
    if weights:
        tables["weights"] = {path: np.asarray(leaf).tolist() for path, leaf in weights.items()}
    if bias := scenario.gains.get("reference.bias"):
        tables["reference"] = {"bias": to_toml_value(bias.value, bias.declared.unit, units)}
    if reference:
        series = scenario.reference
        if not isinstance(series, Fourier):
            raise InputError("only a Fourier reference can be saved with the gains")
        tables["reference"] = {
            "period": to_toml_value(2 * np.pi / series.frequency, "s", units),
            "cosines": to_toml_value(series.cosines, "km", units),
            "sines": to_toml_value(series.sines, "km", units),
        }
    if family is not None:
        tables["family"] = family_table(family, scenario)
    if margins is not None and margins.is_linear:
        tables["margins"] = _margins_table(margins)
    write_atomically(path, tomlkit.dumps(tables).replace("], [", "],\n    ["))


def _margins_table(margins: Margins) -> TomlTable:
    figures = {name: margins.least(name) for name in CLASSICAL_MARGINS}
    figures["floquet_multiplier"] = margins.floquet_multiplier
    table = tomlkit.table()
    table.comment("of the scenario that these gains were found for; nothing reads them")
    table.update({name: float(f"{value:.4g}") for name, value in figures.items()})
    return table


def _extra_weights(part: object, name: str, units: Units) -> dict[str, np.ndarray]:
    """The numbers of a law or navigator that its table cannot hold, such as a network's."""
    in_table = () if part is None else to_table(part, units)
    return {
        f"{name}.{path}": np.asarray(leaf)
        for path, leaf in paths.arrays(part).items()
        if path.partition(".")[0] not in in_table
    }


def with_saved_weights(part: Tree, name: str, weights: TomlTable, units: Units) -> Tree:
    given = {path: value for path, value in weights.items() if path.startswith(f"{name}.")}
    if not given:
        return part
    values = read_arrays_like(given, _extra_weights(part, name, units))
    return paths.with_arrays(part, {path.partition(".")[2]: v for path, v in values.items()})


def read_gains(path: str | Path) -> TomlTable:
    if Path(path).is_dir():
        remedy = f"give a gains file, such as {Path(path, 'gains.toml')}"
        raise InputError(f"is a folder; {remedy}", file=str(path))
    tables = read_toml(path, "gains file")
    with located(file=str(path)):
        if "law" not in tables:
            raise InputError("is missing; give a file that tune or learn wrote", "law")
        check_keys(tables, _TABLES)
        for key in tables.keys() - {"controller"}:
            with located(key):
                as_table(tables[key])
    return tables
