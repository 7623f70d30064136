"""A navigator that propagates the newest fix to the present by the linearised motion."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core import rk4
from jaxsk.core.arrays import Scalar, State, Vector
from jaxsk.models.hardware.actuator import Push
from jaxsk.models.navigation.base import AbstractNavigator, Fix, OnBoard


class FixPropagation(NamedTuple):
    """For each fix on its way, the newest first, the error now is `transition @ fix + offset`."""

    error: State
    transitions: Float[Array, "fixes 6 6"]
    offsets: Float[Array, "fixes 6"]


class PropagatedFix(AbstractNavigator):
    """Propagates the newest fix, with the burns commanded since. Fixes must hold a velocity."""

    def start(self, at: OnBoard) -> FixPropagation:
        fixes = at.in_transit
        return FixPropagation(jnp.zeros(6), jnp.zeros((fixes, 6, 6)), jnp.zeros((fixes, 6)))

    def on_fix_taken(self, memory: FixPropagation, at: OnBoard) -> FixPropagation:
        return memory._replace(
            transitions=jnp.concatenate([jnp.eye(6)[None], memory.transitions[:-1]]),
            offsets=jnp.concatenate([jnp.zeros((1, 6)), memory.offsets[:-1]]),
        )

    def update(self, memory: FixPropagation, at: OnBoard, fix: Fix) -> FixPropagation:
        selector = jnp.asarray(fix.newer == np.arange(at.in_transit), float)
        measured = jnp.concatenate([fix.error, fix.error_rate])  # type: ignore[list-item]
        transition = jnp.tensordot(selector, memory.transitions, 1)
        return memory._replace(error=transition @ measured + selector @ memory.offsets)

    def estimate(self, memory: FixPropagation, at: OnBoard) -> tuple[Vector, Vector]:
        return memory.error[:3], memory.error[3:]

    def advance(
        self, memory: FixPropagation, at: OnBoard, applied: Push, span: Scalar
    ) -> FixPropagation:
        model = at.model

        def rate(time: Scalar, flow: Float[Array, "6 7"]) -> Float[Array, "6 7"]:
            """The rate of [transition | drift]. A reference that is no free motion causes drift."""
            target = model.reference(time)
            drift = model.acceleration(time, target.position, target.velocity) - target.acceleration
            homogeneous = model.system.jacobian(time, target.state) @ flow
            return homogeneous + jnp.pad(drift[:, None], ((3, 0), (6, 0)))

        flow = rk4.integrate(rate, at.time, at.time + span, jnp.eye(6, 7))
        transition = flow[:, :6]
        added = transition[:, 3:] @ applied.jump + flow[:, 6]
        return FixPropagation(
            transition @ memory.error + added,
            transition[None] @ memory.transitions,
            memory.offsets @ transition.T + added[None],
        )
