"""The residual: a bounded command that a schedule adds to that of the base law."""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation, Timing
from jaxsk.core import smooth
from jaxsk.core.arrays import AnyArray, Scalar, Vector, norm

#: The weights that a schedule sets, and the largest magnitude of each.
WEIGHTS = {"command": 1.0, "disturbance": 20.0, "x": 10.0, "y": 10.0, "z": 10.0}
#: An axis weight of one gives only this fraction of the bound, since a steady push acts strongly.
_AXIS_FRACTION = 0.1
#: The number of leading weights that affect the loop's margins. The others add a constant.
FEEDBACK_WEIGHTS = 2


def limit_command(command: Vector, limit: Scalar, smoothing: Scalar, on: str = "norm") -> Vector:
    size = norm(command) if on == "norm" else command
    return command / smooth.at_least_one(size * (1 / limit), smoothing)


def command_with_residual(
    law: AbstractLaw, memory: Memory, seen: Observation, weights: Float[Array, "5"], bound: Scalar
) -> Vector:
    """The law's command plus a weighted sum of it, the estimated disturbance and the three axes.

    A weight of -1 on the command cancels it, as long as the command is within the bound.
    """
    command = jnp.broadcast_to(law.command(memory, seen), 3)
    residual = weights[0] * command + _AXIS_FRACTION * bound * weights[FEEDBACK_WEIGHTS:]
    signals = {**seen.navigation, **law.signals(memory, seen)}
    if "disturbance" in signals:
        residual += weights[1] * seen.model.held_share * signals["disturbance"]
    return command + limit_command(residual, bound, seen.smoothing)


class HeldResidual(AbstractLaw):
    """A law with a residual of constant weights and no bound, for computing stability margins."""

    law: AbstractLaw
    weights: Float[AnyArray, " in_the_loop"]

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return self.law.timing

    def prepare(self, model: Model) -> Self:
        return eqx.tree_at(lambda held: held.law, self, self.law.prepare(model))

    def start(self, seen: Observation) -> Memory:
        return self.law.start(seen)

    def estimate(self, memory: Memory, seen: Observation) -> Memory:
        return self.law.estimate(memory, seen)

    def command(self, memory: Memory, seen: Observation) -> Vector:
        weights = jnp.concatenate([self.weights, np.zeros(3)])
        no_bound = math.sqrt(np.finfo(float).max)
        return command_with_residual(self.law, memory, seen, weights, no_bound)

    def rate(self, memory: Memory, seen: Observation, applied: Vector) -> Memory:
        return self.law.rate(memory, seen, applied)

    def advance(self, memory: Memory, seen: Observation, applied: Vector) -> Memory:
        return self.law.advance(memory, seen, applied)

    def linearised(self) -> Self:
        return eqx.tree_at(lambda held: held.law, self, self.law.linearised())

    def settled(self, memory: Memory) -> Memory:
        return self.law.settled(memory)
