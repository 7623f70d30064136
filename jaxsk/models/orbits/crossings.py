"""The sensitivity of a later crossing of the rotating xz plane to an error in the state now."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.core.arrays import AnyArray, Scalar, State
from jaxsk.core.errors import InputError
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.pacing import step_times, transitions_between, usual_step
from jaxsk.models.orbits.passages import passages
from jaxsk.models.orbits.reference import AbstractReference

#: A crossing is unpredictable if a burn changes its x velocity by more than this factor.
_MOST_GROWTH = 1e6
#: Targeting a crossing fewer revolutions ahead than this takes a burn far larger than the error.
_LEAST_LEAD = 0.2


@dataclasses.dataclass(frozen=True)
class CrossingsAhead:
    """Targets the crossing on the secondary's side that lies about `revolutions` ahead.

    An earlier crossing is taken where the reference ends, or where errors grow too fast to predict.
    """

    revolutions: float

    def __call__(
        self, system: AbstractDynamics, reference: AbstractReference, times: np.ndarray
    ) -> Float[np.ndarray, "times 2 6"]:
        """Return the Jacobian of the crossing's x velocity and time by the state at each time."""
        end = min(reference.last_time, system.last_time)
        if reference.period is not None:
            end = min(end, times[-1] + (self.revolutions + 2) * float(reference.period))
        crossings, jacobians, period = _near_crossings(system, reference, end)
        edges = np.unique(np.r_[0.0, times, crossings])
        nodes = step_times(system, reference, edges, usual_step(system))
        legs = transitions_between(system, reference, nodes, edges)
        sensitivities = np.zeros((len(times), 2, 6))
        for index, time in enumerate(times):
            ahead = np.flatnonzero(crossings > time + _LEAST_LEAD * period)
            beyond = np.searchsorted(crossings[ahead], time + (self.revolutions + 0.5) * period)
            transition = np.eye(6)
            edge = edges.searchsorted(time)
            for crossing in ahead[: max(beyond, 1)]:
                while edges[edge] < crossings[crossing]:
                    transition = legs[edge] @ transition
                    edge = edge + 1
                sensitivity = jacobians[crossing] @ transition
                if crossing > ahead[0] and np.linalg.norm(sensitivity[0, 3:]) > _MOST_GROWTH:
                    break
                sensitivities[index] = sensitivity
        return sensitivities


def _near_crossings(
    system: AbstractDynamics, reference: AbstractReference, end: float
) -> tuple[Float[np.ndarray, " crossings"], Float[np.ndarray, "crossings 2 6"], float]:
    """Return the times, Jacobians and mean spacing of the crossings on the secondary's side."""
    times = np.zeros(0)
    if np.isfinite(end) and system.bodies(0.0):
        times = passages(system, reference, "xz-crossing", end)
    if len(times) < 2:
        raise InputError(
            "needs a reference that crosses the xz plane of a three-body system again and again, "
            "as a halo does; use target-point",
            "kind",
        )
    linearized = _linearize_crossings(system, reference, times)
    jacobians, directions, distances = map(np.asarray, linearized)
    is_near = directions == directions[distances.argmin()]
    spacing = np.diff(times[is_near]).mean() if is_near.sum() > 1 else 2 * (times[1] - times[0])
    return times[is_near], jacobians[is_near], float(spacing)


@unoptimised_jit
def _linearize_crossings(
    system: AbstractDynamics, reference: AbstractReference, times: Float[AnyArray, " crossings"]
) -> tuple[Array, Array, Array]:
    def y_and_vx(time: Scalar, state: State) -> Float[Array, "2"]:
        """Return y and the x velocity in the rotating frame."""
        tangents = jnp.ones(()), state[3:]
        position, velocity = jax.jvp(system.for_display, (time, state[:3]), tangents)
        return jnp.stack([position[1], velocity[0]])

    def linearize(time: Scalar) -> tuple[Array, Array, Array]:
        target = reference(time)
        by_time, by_state = jax.jacfwd(y_and_vx, (0, 1))(time, target.state)
        rates = by_time + by_state @ jnp.concatenate(target[1:])
        delay = -by_state[0] / rates[0]
        distance = jnp.linalg.norm(system.about_secondary(time, target.state)[0][:3])
        return jnp.stack([by_state[1] + rates[1] * delay, delay]), jnp.sign(rates[0]), distance

    return jax.vmap(linearize)(times)
