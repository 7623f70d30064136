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
from jaxsk.core.fields import Quantity
from jaxsk.core.pandas_tables import COMPONENTS
from jaxsk.core.physical import has_units
from jaxsk.core.quantities import factor
from jaxsk.simulation.scenario import Scenario, scales_of, yardsticks_of

#: Columns by path, one row per run, in model units. A suffix such as `.x` picks one component.
Cases: TypeAlias = Mapping[str, Float[Any, "runs ..."]]
#: Each is found and compiled for itself, which takes seconds.
MOST_ORBITS = 1000


def variables(scenario: Scenario) -> dict[str, Quantity]:
    """What a case may give: any value that can be drawn, and the keys that made the orbit."""
    return {**scenario.orbit_source.declared, **paths.quantities(scenario)}


def split_orbit(scenario: Scenario, cases: Cases) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns for which the orbit must be made again, and the others."""
    drawn = paths.quantities(scenario)
    others = {name: x for name, x in cases.items() if locate_column(scenario, name)[0] in drawn}
    return {name: x for name, x in cases.items() if name not in others}, others


def on_orbit_of(scenario: Scenario, case: Mapping[str, Any]) -> Scenario:
    """The scenario on the orbit of one case. Its law, hardware and times stay as they are."""
    source = scenario.orbit_source
    values: dict[str, Any] = {}
    for name, value in split_orbit(scenario, case)[0].items():
        path, component = locate_column(scenario, name)
        if component is None:
            values[path] = value
        else:
            old = values.get(path, source.values[path] or 0.0)
            values[path] = np.array(np.broadcast_to(old, source.declared[path].size or 1))
            values[path][component] = value
    if not values:
        return scenario
    system, reference = source.make(values, scenario.run.duration)
    return scenario.replace(system=system, reference=reference, orbit_source=source)


def rows_by_orbit(scenario: Scenario, columns: Cases, count: int) -> list[np.ndarray]:
    """The rows that share each orbit, in the order in which the orbits first appear."""
    of_orbit = split_orbit(scenario, columns)[0]
    if not of_orbit:
        return [np.arange(count)]
    table = np.column_stack([*of_orbit.values()])
    _, firsts, groups = np.unique(table, True, True, axis=0)
    if len(firsts) > MOST_ORBITS:
        problem = f"has {len(firsts):,} orbits, over the limit of {MOST_ORBITS:,}"
        raise InputError(f"{problem}; split the job", next(iter(of_orbit)))
    return [np.flatnonzero(groups == group) for group in np.argsort(firsts)]


def locate_column(scenario: Scenario, name: str) -> tuple[str, int | None]:
    """The path and the component that a column's name stands for. A gain needs no `law.`."""
    declared = variables(scenario)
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
    declared = variables(scenario)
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
    declared = variables(scenario)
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
    declared = variables(scenario)
    leaves = paths.leaves(scenario)
    for name, value in split_orbit(scenario, case)[1].items():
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
