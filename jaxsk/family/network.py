"""The network from a mission to its gains."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.goals import Limit
from jaxsk.family.missions import Ranges
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.space import Space, gain_blocks

#: Gains are smooth in a family's few inputs, so one small layer is enough.
UNITS = 24


class Weights(NamedTuple):
    """A linear map beside one hidden layer, since best gains are nearly powers of the inputs."""

    hidden: Float[np.ndarray, "inputs units"]
    biases: Float[np.ndarray, " units"]
    readout: Float[np.ndarray, "units outputs"]
    linear: Float[np.ndarray, "inputs outputs"]
    offsets: Float[np.ndarray, " outputs"]

    @classmethod
    def first(cls, inputs: int, outputs: int, seed: int, units: int = UNITS) -> "Weights":
        """They give zero for every mission."""
        draws = np.random.default_rng(seed).normal(size=(inputs + 1, units))
        zeros = np.zeros((units, outputs)), np.zeros((inputs, outputs)), np.zeros(outputs)
        return cls(2 * draws[1:] / inputs**0.5, draws[0], *zeros)

    def units(
        self, missions: Float[np.ndarray, "missions inputs"]
    ) -> Float[np.ndarray, "missions units"]:
        """Scaled so that a step of every weight moves the output no more with more units."""
        drive = missions @ self.hidden + self.biases[None]
        return drive / (1 + drive * drive) ** 0.5 / len(self.biases) ** 0.5

    def __call__(
        self, missions: Float[np.ndarray, "missions inputs"]
    ) -> Float[np.ndarray, "missions outputs"]:
        return self.units(missions) @ self.readout + missions @ self.linear + self.offsets[None]


@dataclasses.dataclass(frozen=True)
class GainNetwork:
    """It moves `gains` from those of the central mission, in the coordinates that `tune` uses."""

    ranges: Ranges
    gains: tuple[str, ...]
    bounds: Mapping[str, Sequence[float]]
    share_axes: bool | None
    weights: Weights

    def space(self, scenario: Scenario) -> Space:
        return Space(tuple(gain_blocks(scenario, self.gains, self.bounds, self.share_axes)))

    def __call__(self, scenario: Scenario, limits: Sequence[Limit]) -> Scenario:
        """A mission that has the central gains, with its own."""
        space = self.space(scenario)
        mission = self.ranges.locate(scenario, limits)
        return space.apply(scenario, space.clip(space.start + self.weights(mission[None])[0]))
