"""The random inputs of a scenario, and runs with each of them more or less spread."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float

from jaxsk.core import paths
from jaxsk.core.arrays import AnyArray, Scalar
from jaxsk.core.distributions import AbstractDistribution, Normal, is_distribution
from jaxsk.core.fields import is_built_in
from jaxsk.simulation.loop import NOISE_FACTOR_SUFFIX
from jaxsk.simulation.randomness import NoisyPart, draws_noise
from jaxsk.simulation.scenario import Scenario


def uncertainties(scenario: Scenario) -> list[str]:
    """The paths of the distributions and noise levels, then of parts whose noise scales as a whole.

    These are a user's parts, whose level may have any name or none, and parts whose level is drawn.
    """
    leaves = paths.leaves(scenario)
    declared = paths.quantities(scenario)
    levels = [path for path in declared if declared[path].role in ("noise", "chance")]
    drawn = [path for path, leaf in leaves.items() if is_distribution(leaf)]
    parts: dict[str, NoisyPart | None] = {
        "sensor": scenario.sensor,
        "spacecraft": scenario.spacecraft,
    }
    parts |= {f"disturbances.{n}": each for n, each in enumerate(scenario.disturbances)}
    with_drawn_level = {path.rpartition(".")[0] for path in {*levels} & {*drawn}}
    others = [
        name + NOISE_FACTOR_SUFFIX
        for name, part in parts.items()
        if name in with_drawn_level
        or (part is not None and not is_built_in(part) and draws_noise(part, scenario.model))
    ]
    return [*sorted({*drawn, *levels}), *others]


def are_chances(scenario: Scenario, names: Sequence[str]) -> Bool[np.ndarray, " uncertainties"]:
    """Which are the probability of an event, and so change a run by a jump or not at all."""
    declared = paths.quantities(scenario)
    return np.array([name in declared and declared[name].role == "chance" for name in names], bool)


def have_tails(scenario: Scenario, names: Sequence[str]) -> Bool[np.ndarray, " uncertainties"]:
    """Which are normal distributions, or levels of normal noise."""
    leaves = paths.leaves(scenario)
    is_normal = [
        name in leaves and (isinstance(leaves[name], Normal) or not is_distribution(leaves[name]))
        for name in names
    ]
    return np.array(is_normal, bool) & ~are_chances(scenario, names)


def with_spreads(
    scenario: Scenario, drawn: dict[str, Array], spreads: dict[str, Array]
) -> dict[str, Any]:
    """The values of a run, by path. `spreads` are logarithms of factors; zeros change nothing."""
    values: dict[str, Any] = dict(drawn)
    leaves = paths.leaves(scenario)
    for path, log in spreads.items():
        growth = jnp.expm1(log)
        leaf = leaves.get(path)
        if path in drawn:
            values[path] = drawn[path] + growth * (drawn[path] - leaves[path].nominal)
        elif isinstance(leaf, AbstractDistribution):  # its part draws from it again and again
            values[path] = _Wider(leaf, growth)
        else:
            values[path] = 1 + growth if leaf is None else leaf + growth * leaf
    return values


class _Wider(AbstractDistribution):
    """Each draw of `inner` is further from its centre by the share `growth`."""

    inner: AbstractDistribution
    growth: Scalar

    @property
    def nominal(self) -> Float[AnyArray, "..."]:
        return self.inner.nominal

    @property
    def random_shape(self) -> tuple[int, ...]:
        return self.inner.random_shape

    def quantile(self, probability: Float[Array, "*random"]) -> Array:
        value = self.inner.quantile(probability)
        return value + self.growth * (value - self.nominal)

    def extremes(self) -> npt.ArrayLike:
        return self.inner.extremes()
