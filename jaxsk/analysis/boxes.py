"""Limits on the error: on its size, or on the sides of a box."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.goals import Limit
from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.core.arrays import AnyArray, Scalar, Vector, as_arrays
from jaxsk.core.distributions import nominal
from jaxsk.core.metric_table import AXIS_METRICS, BOX_METRICS
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.reference import AbstractReference, FixedPoint

ERROR_METRICS = ("mean_error_km", "max_error_km", *BOX_METRICS)
#: By metric, its signed offset as a linear function of the error: three slopes, then a constant.
Sides = dict[str, Float[np.ndarray, "times 4"]]


def sides_of(
    system: AbstractDynamics, reference: AbstractReference, times: Float[np.ndarray, " times"]
) -> Sides:
    """The sides of every box that the model has, in the units of their metrics."""
    system, reference = as_arrays(nominal((system, reference)))
    return jax.device_get(_sides(system, reference, times))


@unoptimised_jit
def _sides(
    system: AbstractDynamics, reference: AbstractReference, times: Float[AnyArray, " times"]
) -> dict[str, Array]:
    def at(time: Scalar) -> dict[str, Array]:
        def offsets(error: Vector) -> dict[str, Scalar]:
            on_axes = dict(zip(AXIS_METRICS, error * system.units.km, strict=True))
            return on_axes | system.box_errors(time, reference(time).position + error)

        slopes = jax.jacfwd(offsets)(jnp.zeros(3))
        return jax.tree.map(jnp.append, slopes, offsets(jnp.zeros(3)))

    return jax.vmap(at)(times)


def least_error(limits: Sequence[Limit], system: AbstractDynamics) -> float | None:
    """The shortest distance, in model units, that an absolute limit on an error stands for."""
    lengths = []
    for limit in limits:
        name = limit.goal.name
        if limit.goal.metric not in ERROR_METRICS or limit.relative:
            continue
        if name not in BOX_METRICS or name in AXIS_METRICS:
            lengths.append(limit.value / system.units.km)
        elif name in (sides := sides_of(system, FixedPoint(), np.zeros(1))):
            lengths.append(limit.value / float(np.linalg.norm(sides[name][0, :3])))
    return min(lengths, default=None)
