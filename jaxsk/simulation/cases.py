"""Values chosen run by run: a user's table, a grid, or Sobol points."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsk.core import bare, paths
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.pandas_tables import COMPONENTS
from jaxsk.core.physical import has_units
from jaxsk.core.quantities import factor
from jaxsk.simulation.scenario import Scenario, scales_of, yardsticks_of

#: Columns by path, one row per run, in model units. A suffix such as `.x` picks one component.
Cases: TypeAlias = Mapping[str, Float[Any, "runs ..."]]


def locate_column(scenario: Scenario, name: str) -> tuple[str, int | None]:
    """The path and the component that a column's name stands for. A gain needs no `law.`."""
    declared = paths.quantities(scenario)
    stem, _, last = name.rpartition(".")
    for prefix in ("", "law.", "law.law."):
        if prefix + name in declared:
            return prefix + name, None
        if prefix + stem in declared and last in COMPONENTS[: declared[prefix + stem].size or 0]:
            return prefix + stem, COMPONENTS.index(last)
    gains = [path.rpartition(".")[2] for path in declared if path.startswith("law.")]
    raise unknown("value of this scenario", name, [*declared, *gains])


def in_model_units(scenario: Scenario, cases: Cases | None) -> dict[str, Any]:
    """Convert a mapping or a pandas table. A heading may end with its unit: `mass [kg]`."""
    if cases is None:
        return {}
    columns = {}
    declared = paths.quantities(scenario)
    for heading, values in cases.items():
        name, _, unit = (part.strip(" ]") for part in heading.partition("["))
        quantity = declared[locate_column(scenario, name)[0]]
        with located(name):
            if has_units(values):
                values = quantity.read(values, scales_of(scenario))
            elif unit:
                values = np.asarray(values, float)
                values = values * factor(unit, quantity.unit, scales_of(scenario))
            elif type(values) in (list, tuple) and values:
                check_bare(scenario, name, values)
        columns[name] = values
    return columns


def check_bare(scenario: Scenario, name: str, values: Float[Any, "runs ..."]) -> None:
    """Refuse a gain's unitless values if neither extreme makes sense in model units."""
    path = locate_column(scenario, name)[0]
    refusals = []
    for gain in scenario.gains.values():
        if gain.path != path:
            continue
        for extreme in (np.min(values), np.max(values)):
            unitless = {"": (np.asarray(extreme), gain.declared.unit)}
            try:
                bare.check_bare(unitless, yardsticks_of(scenario))
            except InputError as refusal:
                refusals.append(refusal)
    if len(refusals) == 2:
        raise refusals[1]


def check_columns(scenario: Scenario, cases: Cases) -> dict[str, np.ndarray]:
    columns = {name: np.asarray(values, float) for name, values in cases.items()}
    if len({column.shape[:1] for column in columns.values()}) > 1:
        raise InputError("the columns differ in length; give each one value per run", "cases")
    declared = paths.quantities(scenario)
    for name, column in columns.items():
        path, _ = locate_column(scenario, name)
        with located(name):
            if column.ndim == 0 or len(column) == 0:
                raise InputError("give a list with one value per run")
            declared[path].check(column[0])
            declared[path].check_range(column)
    return columns


def overlay_case(
    scenario: Scenario, drawn: Mapping[str, Array], case: Mapping[str, Array]
) -> dict[str, Array]:
    """One run's drawn values, overridden by the values of its case."""
    values = dict(drawn)
    declared = paths.quantities(scenario)
    leaves = paths.leaves(scenario)
    for name, value in case.items():
        path, component = locate_column(scenario, name)
        if component is not None:
            old = values.get(path, nominal(leaves[path]))
            value = jnp.broadcast_to(old, (declared[path].size or 1,)).at[component].set(value)
        values[path] = jnp.asarray(value)
    return values


def grid(
    axes: Mapping[str, Sequence[float]], runs: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Every combination `runs` times, and each row's draw number. Combinations share draws."""
    *columns, draws = np.meshgrid(*map(np.asarray, axes.values()), np.arange(runs), indexing="ij")
    return {name: c.ravel() for name, c in zip(axes, columns, strict=True)}, draws.ravel()


def sobol(scenario: Scenario, runs: int, seed: int) -> dict[str, np.ndarray]:
    """The first points of a scrambled Sobol sequence over all the distributions."""
    # The law's distributions come last, so that laws compared with one seed meet the same plants.
    ordered = sorted(scenario.dispersions.items(), key=lambda item: item[0].startswith("law."))
    if not ordered:
        return {}
    sizes = [int(np.prod(distribution.random_shape)) for _, distribution in ordered]
    with warnings.catch_warnings(action="ignore"):  # about counts that are not powers of two
        points = scipy.stats.qmc.Sobol(sum(sizes), seed=seed).random(runs) + 2.0**-31
    columns = {}
    parts = np.split(points, np.cumsum(sizes)[:-1], axis=1)
    for (path, distribution), part in zip(ordered, parts, strict=True):
        uniform = part.reshape(runs, *distribution.random_shape)
        columns[path] = np.asarray(jax.vmap(lambda u, d=distribution: d.quantile(u))(uniform))
    return columns
