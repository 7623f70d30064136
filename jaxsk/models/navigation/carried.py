"""The newest fix, carried from its own time to the present by the linearised motion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core import rk4
from jaxsk.core.arrays import Scalar, State, Vector
from jaxsk.models.hardware.actuator import Push
from jaxsk.models.navigation.base import AbstractNavigator, Fix, OnBoard


class Carried(NamedTuple):
    """For each fix on its way, the newest first, the error now is `transition @ fix + offset`."""

    error: State
    transitions: Float[Array, "fixes 6 6"]
    offsets: Float[Array, "fixes 6"]


class CarriedFix(AbstractNavigator):
    """It counts the burns commanded since the fix was taken, and needs fixes with a velocity."""

    def start(self, at: OnBoard) -> Carried:
        return Carried(
            jnp.zeros(6), jnp.zeros((at.in_transit, 6, 6)), jnp.zeros((at.in_transit, 6))
        )

    def on_fix_taken(self, memory: Carried, at: OnBoard) -> Carried:
        return memory._replace(
            transitions=jnp.concatenate([jnp.eye(6)[None], memory.transitions[:-1]]),
            offsets=jnp.concatenate([jnp.zeros((1, 6)), memory.offsets[:-1]]),
        )

    def update(self, memory: Carried, at: OnBoard, fix: Fix) -> Carried:
        picks = jnp.asarray(fix.newer == np.arange(at.in_transit), float)
        measured = jnp.concatenate([fix.error, fix.error_rate])  # type: ignore[list-item]
        transition = jnp.tensordot(picks, memory.transitions, 1)
        return memory._replace(error=transition @ measured + picks @ memory.offsets)

    def estimate(self, memory: Carried, at: OnBoard) -> tuple[Vector, Vector]:
        return memory.error[:3], memory.error[3:]

    def advance(self, memory: Carried, at: OnBoard, applied: Push, span: Scalar) -> Carried:
        model = at.model

        def rate(time: Scalar, step: Float[Array, "6 7"]) -> Float[Array, "6 7"]:
            """The last column is the drift from a reference that is no natural motion."""
            target = model.reference(time)
            drift = model.acceleration(time, target.position, target.velocity) - target.acceleration
            return model.system.jacobian(time, target.state) @ step + jnp.pad(
                drift[:, None], ((3, 0), (6, 0))
            )

        step = rk4.integrate(rate, at.time, at.time + span, jnp.eye(6, 7))
        transition = step[:, :6]
        added = transition[:, 3:] @ applied.jump + step[:, 6]
        return Carried(
            transition @ memory.error + added,
            transition[None] @ memory.transitions,
            memory.offsets @ transition.T + added[None],
        )
