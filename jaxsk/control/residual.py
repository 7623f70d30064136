"""A bounded command that a schedule adds to a law's own."""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation, Timing
from jaxsk.core import smooth
from jaxsk.core.arrays import AnyArray, Scalar, Vector, norm

#: The weights that a schedule sets, and how far each may go either way.
WEIGHTS = {"command": 1.0, "disturbance": 20.0, "x": 10.0, "y": 10.0, "z": 10.0}
#: A weight of one on an axis is this share of the bound. A steady push moves a craft far.
_PUSH = 0.1
#: Those on which the loop's margins depend. The others add a constant.
IN_THE_LOOP = 2


def limited(command: Vector, limit: Scalar, smoothing: Scalar, on: str = "norm") -> Vector:
    size = norm(command) if on == "norm" else command
    return command / smooth.at_least_one(size * (1 / limit), smoothing)


def with_residual(
    law: AbstractLaw, memory: Memory, seen: Observation, weights: Float[Array, "5"], bound: Scalar
) -> Vector:
    """The law's command, plus weights on it, on the estimated disturbance and on each axis.

    A weight of -1 on the command is a coast, as long as the command is within the bound.
    """
    command = jnp.broadcast_to(law.command(memory, seen), 3)
    residual = weights[0] * command + _PUSH * bound * weights[IN_THE_LOOP:]
    signals = {**seen.navigation, **law.signals(memory, seen)}
    if "disturbance" in signals:
        residual += weights[1] * seen.model.held_share * signals["disturbance"]
    return command + limited(residual, bound, seen.smoothing)


class HeldResidual(AbstractLaw):
    """A law with the weights of its residual held, and no bound: what margins are taken of."""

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
        return with_residual(self.law, memory, seen, weights, math.sqrt(np.finfo(float).max))

    def rate(self, memory: Memory, seen: Observation, applied: Vector) -> Memory:
        return self.law.rate(memory, seen, applied)

    def advance(self, memory: Memory, seen: Observation, applied: Vector) -> Memory:
        return self.law.advance(memory, seen, applied)

    def linearised(self) -> Self:
        return eqx.tree_at(lambda held: held.law, self, self.law.linearised())

    def settled(self, memory: Memory) -> Memory:
        return self.law.settled(memory)
