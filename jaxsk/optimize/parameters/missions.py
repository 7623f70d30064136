"""What tells the missions of a family apart. Each coordinate runs from -1 to 1."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

from jaxsk.analysis.goals import Limit, full_name
from jaxsk.core import paths
from jaxsk.core.arrays import Scalar
from jaxsk.core.distributions import LogUniform, Normal, Uniform, is_distribution, nominal
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.metric_table import metric_info
from jaxsk.core.units import size_in_si
from jaxsk.core.words import measure
from jaxsk.optimize.parameters.blocks import AbstractBlock, Point
from jaxsk.simulation.scenario import Scenario

Mission: TypeAlias = Float[np.ndarray, " inputs"]

#: What the name of a limit starts with. The other inputs are named by their paths.
LIMIT = "limits."
#: The orbit and the run decide the steps, and a fault is not known beforehand.
_SECTIONS = ("sensor", "spacecraft", "disturbances", "injection")
#: By how much of a coordinate a value may be outside its range, or differ between the axes.
_ROUNDING = 1e-3


class Range(eqx.Module):
    """One input. A parameter is in model units, and a limit in the unit that ends its name."""

    name: str = eqx.field(static=True)
    low: Float[np.ndarray, "*axes"]
    high: Float[np.ndarray, "*axes"]
    is_log: bool = eqx.field(static=True)

    @property
    def is_limit(self) -> bool:
        return self.name.startswith(LIMIT)

    @property
    def metric(self) -> str:
        return self.name.removeprefix(LIMIT)

    def value(self, coordinate: Scalar) -> Float[np.ndarray, "*axes"]:
        share = (coordinate + 1) / 2
        if self.is_log:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low)

    def coordinates(self, value: Float[np.ndarray, "*axes"] | float) -> Float[np.ndarray, " axes"]:
        """The coordinate of a value, on each axis that has a range."""
        ends = np.array(np.broadcast_arrays(self.low, self.high, value), float).reshape(3, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high, value = (np.log(ends) if self.is_log else ends)[:, ends[0] < ends[1]]
        return 2 * (value - low) / (high - low) - 1

    def unit(self, scenario: Scenario) -> tuple[str, float]:
        """Its physical unit, and how many of that a value stands for."""
        if self.is_limit:
            return metric_info(self.metric).unit, 1.0
        unit = paths.quantities(scenario)[self.name].unit
        size = size_in_si(unit, scenario.units)
        return ("", 1.0) if size is None else (unit, size)


class Ranges(NamedTuple):
    parameters: tuple[Range, ...]
    limits: tuple[Range, ...]

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        limits: Sequence[Limit],
        parameters: Sequence[str] | None,
        limit_ranges: Mapping[str, Sequence[float]],
    ) -> "Ranges":
        """By default, the parameters are all that have a range in the scenario."""
        known = {
            path: Range(path, each.low, each.high, isinstance(each, LogUniform))
            for path, each in scenario.dispersions.items()
            if isinstance(each, Uniform | LogUniform) and path.startswith(_SECTIONS)
            if np.any(each.low < each.high)
        }
        if strangers := set(parameters or ()) - known.keys():
            path = strangers.pop()
            sections = ", ".join(_SECTIONS)
            problem = f"'{path}' has no range; give it a uniform or log_uniform one, in {sections}"
            raise InputError(problem, "parameters")
        chosen = dict.fromkeys(known if parameters is None else parameters)
        with located("limits"):
            traded = tuple(_limit_range(*pair, limits) for pair in limit_ranges.items())
        if not chosen and not traded:
            problem = "nothing varies; give a parameter a uniform range, or a limit one here"
            raise InputError(problem)
        return cls(tuple(known[path] for path in chosen), traded)

    @property
    def inputs(self) -> tuple[Range, ...]:
        return self.parameters + self.limits

    def block(self) -> "MissionBlock":
        centre = np.zeros(len(self.parameters))
        return MissionBlock(centre, centre - 1, centre + 1, self.parameters)

    def scenario(self, family: Scenario, mission: Mission) -> Scenario:
        values = self.block().values(mission[: len(self.parameters)])
        return paths.with_leaves(family, {path: np.asarray(x) for path, x in values.items()})

    def limits_of(self, limits: Sequence[Limit], mission: Mission) -> list[Limit]:
        own = zip(self.limits, mission[len(self.parameters) :], strict=True)
        values = {each.name: float(each.value(coordinate)) for each, coordinate in own}
        return [
            dataclasses.replace(limit, value=values.get(LIMIT + limit.goal.name, limit.value))
            for limit in limits
        ]

    def locate(self, scenario: Scenario, limits: Sequence[Limit]) -> Mission:
        """The coordinates of a mission. One that is not of the family is refused."""
        given = paths.leaves(scenario)
        given |= {LIMIT + x.goal.name: x.value for x in limits if not (x.relative or x.is_lifted)}
        mission = []
        for each in self.inputs:
            short_name = metric_info(each.metric).short_name
            key = f"tune.limits.{short_name}" if each.is_limit else each.name
            value = given.get(each.name)
            if value is None or (is_distribution(value) and not isinstance(value, Normal)):
                raise InputError("the family's gains depend on it; give this mission's value", key)
            coordinates = each.coordinates(nominal(value))
            if not np.all(np.abs(coordinates) <= 1 + _ROUNDING):
                unit, size = each.unit(scenario)
                span = " to ".join(measure(size * np.max(x), unit) for x in (each.low, each.high))
                raise InputError(f"is outside the family's {span}; tune this mission alone", key)
            if np.ptp(coordinates) > _ROUNDING:
                problem = "differs by axis, as no mission of the family does; give one value"
                raise InputError(problem, key)
            mission.append(coordinates.mean())
        return np.array(mission)


def _limit_range(metric: str, ends: Sequence[float], limits: Sequence[Limit]) -> Range:
    name = str(full_name(metric))
    limited = [limit.goal.name for limit in limits]
    if name not in limited:
        raise unknown("limit of [tune]", metric, limited, metric)
    if limited.count(name) > 1:
        raise InputError("has several limits, so it cannot have a range; keep one", metric)
    if np.shape(ends) != (2,) or not 0 < ends[0] < ends[1] < np.inf:
        raise InputError("give [low, high], above zero and with low below high", metric)
    return Range(LIMIT + name, np.asarray(ends[0], float), np.asarray(ends[1], float), True)


class MissionBlock(AbstractBlock):
    """The parameters as coordinates beside the gains, so that one program serves every mission."""

    ranges: tuple[Range, ...]

    @property
    def changes_design(self) -> bool:
        return False

    def values(self, x: Point) -> dict[str, PyTree]:
        values = {each.name: each.value(x[i]) for i, each in enumerate(self.ranges)}
        if "spacecraft.mass" in values:  # a mission knows its own
            values["spacecraft.assumed_mass"] = values["spacecraft.mass"]
        return values
