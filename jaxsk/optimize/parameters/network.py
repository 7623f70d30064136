"""A family's network, from a mission to its gains, and its weights as a vector to train."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.goals import Limit
from jaxsk.optimize.parameters.blocks import LinearBlock, Point
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.missions import Mission, Ranges
from jaxsk.optimize.parameters.space import Space
from jaxsk.simulation.scenario import Scenario

#: Gains are smooth in a family's few inputs, so one small layer is enough.
_UNITS = 24
#: The weights by their names in a gains file. Matrices have a row for each of their inputs.
Weights = dict[str, Any]


def first_weights(inputs: int, outputs: int, seed: int, units: int = _UNITS) -> Weights:
    """They give zero for every mission."""
    draws = np.random.default_rng(seed).normal(size=(inputs + 1, units))
    return {
        "hidden": 2 * draws[1:] / inputs**0.5,
        "biases": draws[0],
        "readout": np.zeros((units, outputs)),
        "linear": np.zeros((inputs, outputs)),
        "offsets": np.zeros(outputs),
    }


@jax.jit
def gain_changes(weights: Weights, mission: Mission) -> Float[Array, " gains"]:
    """A perceptron beside a linear map, since the best gains are nearly powers of the inputs."""
    units, outputs = weights["readout"].shape

    def activation(x: Array) -> Array:
        """Scaled so that a step of every weight moves the output no more with more units."""
        return x / (1 + x * x) ** 0.5 / units**0.5

    perceptron = eqx.tree_at(
        lambda mlp: [array for layer in mlp.layers for array in (layer.weight, layer.bias)],
        eqx.nn.MLP(len(mission), outputs, units, 1, activation, key=jax.random.key(0)),
        [weights["hidden"].T, weights["biases"], weights["readout"].T, weights["offsets"]],
    )
    return perceptron(mission) + mission @ weights["linear"]


@dataclasses.dataclass(frozen=True)
class GainNetwork:
    """It moves `gains` from those of the central mission, in the coordinates that `tune` uses."""

    ranges: Ranges
    gains: tuple[str, ...]
    bounds: Mapping[str, Sequence[float]]
    share_axes: bool | None
    weights: Weights

    def space(self, scenario: Scenario) -> Space:
        return Space(gain_blocks(scenario, self.gains, self.bounds, self.share_axes))

    def __call__(self, scenario: Scenario, limits: Sequence[Limit]) -> Scenario:
        """Give a mission that has the central gains its own."""
        space = self.space(scenario)
        changes = gain_changes(self.weights, self.ranges.locate(scenario, limits))
        return space.apply(scenario, space.clip(space.start + np.asarray(changes)))


@jax.jit
@functools.partial(jax.jacobian, argnums=1)
def _jacobian(block: LinearBlock, x: Point, mission: Mission) -> Array:
    return gain_changes(block.values(x), mission)


@dataclasses.dataclass(frozen=True)
class MissionMap:
    """From the vector of `weights` to one mission's point: its gains, and then its parameters."""

    weights: LinearBlock
    space: Space
    mission: Mission

    def _unclipped(self, x: Point) -> Point:
        changes = gain_changes(self.weights.values(x), self.mission)
        return self.space.start + np.r_[changes, self.mission][: len(self.space.start)]

    def __call__(self, x: Point) -> Point:
        return self.space.clip(self._unclipped(x))

    def jacobian(self, x: Point) -> Float[np.ndarray, "gains parameters"]:
        return np.asarray(_jacobian(self.weights, x, self.mission))

    def pull_back(self, x: Point, gradient: Point) -> Point:
        """Where a gain is past its bound, only a pull back towards that is followed."""
        jacobian = self.jacobian(x)
        beyond = self._unclipped(x) - self(x)
        return np.where(gradient * beyond < 0, 0.0, gradient)[: len(jacobian)] @ jacobian
