"""The times at which a reference passes a place on its orbit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.core.arrays import AnyArray, Scalar
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.reference import AbstractReference

PLACES = ("apoapsis", "periapsis", "xz-crossing")
#: Probes are so dense that no passage hides between them. Bisection then reaches rounding error.
_PROBES_PER_TIME_SCALE = 8
_BISECTIONS = 48
#: With fewer probes than this, the bisection reuses the program that was compiled for the probes.
_FEW_PROBES = 20_000


def passages(
    system: AbstractDynamics, reference: AbstractReference, place: str | float, end: float
) -> Float[np.ndarray, " passages"]:
    """Return the times up to `end` at `place`: one of `PLACES`, or an osculating true anomaly."""
    scale = min(reference.shortest_time_scale, system.time_scale / 4, reference.period or math.inf)
    spacing = float(scale) / _PROBES_PER_TIME_SCALE
    # The probes straddle zero, since an orbit often starts at such a place.
    times = np.minimum(spacing * (np.arange(math.ceil(end / spacing) + 2) - 1e-3), end)
    signal, is_near = np.asarray(_signals(system, reference, place, times))
    crosses = (signal[:-1] < 0) & (signal[1:] >= 0)
    if place == "xz-crossing":
        crosses |= (signal[:-1] > 0) & (signal[1:] <= 0)
    brackets = np.flatnonzero(crosses & (is_near[1:] + is_near[:-1] > 0))
    if not len(brackets):
        return np.zeros(0)
    low = times[brackets]
    high = times[brackets + 1]
    # Padding to the probes' shape saves a compilation, but a year of a close orbit has too many.
    size = len(times) if len(times) < _FEW_PROBES else len(brackets)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        values = np.asarray(_signals(system, reference, place, np.resize(middle, size)))
        is_before = values[0, : len(brackets)] * signal[brackets] > 0
        low = np.where(is_before, middle, low)
        high = np.where(is_before, high, middle)
    return np.where(high < 1e-3 * spacing, 0.0, high)


@unoptimised_jit
def _signals(
    system: AbstractDynamics,
    reference: AbstractReference,
    place: str | float,
    times: Float[AnyArray, " times"],
) -> Float[Array, "2 times"]:
    """Return a signal that rises through zero at the place, and one that is positive near it."""

    def at(time: Scalar) -> Array:
        target = reference(time)
        if place == "xz-crossing":
            return jnp.stack([system.for_display(time, target.position)[1], 1.0])
        state, gm = system.about_secondary(time, target.state)
        position = state[:3]
        velocity = state[3:]
        distance = jnp.linalg.norm(position)
        momentum = jnp.linalg.norm(jnp.cross(position, velocity))
        outwards = position @ velocity / distance
        if isinstance(place, str):
            return jnp.stack([outwards if place == "periapsis" else -outwards, 1.0])
        anomaly = jnp.arctan2(momentum * outwards, momentum**2 / distance - gm)
        return jnp.stack([jnp.sin(anomaly - place), jnp.cos(anomaly - place)])

    return jax.vmap(at, out_axes=1)(times)
