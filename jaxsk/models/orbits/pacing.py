"""Time steps along a reference that shorten near a body, and their state transition matrices."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsk.compiler.jit import small_jit
from jaxsk.core import rk4
from jaxsk.core.arrays import AnyArray, Scalar, StateMatrix, as_arrays
from jaxsk.core.limits import check_steps
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.propagation import local_time_scale
from jaxsk.models.orbits.reference import AbstractReference

#: A step is at most this fraction of the local time scale of the motion.
STEP_SHARE = 0.04
#: By default, a step is also at most this fraction of the model's own time scale.
_USUAL_STEP = 0.01
#: The chunk size is fixed, so that any number of steps reuses one compiled program.
_CHUNK = 4096


def usual_step(system: AbstractDynamics) -> float:
    return _USUAL_STEP * system.step_factor * system.time_scale


def step_times(
    system: AbstractDynamics,
    reference: AbstractReference,
    edges: np.ndarray,
    longest: float,
    refinement: int = 1,
) -> Float[np.ndarray, " nodes"]:
    """Return times that cut each interval between `edges` into steps equal in local time scales."""
    finest = min(longest, reference.shortest_time_scale / 4)
    check_steps(edges[-1] / finest)
    probes = np.linspace(0, edges[-1], math.ceil(edges[-1] / finest) + 2)
    scales = _in_chunks(_time_scales, system, reference, probes)
    pace = 1 / np.minimum(longest, STEP_SHARE * system.step_factor * scales)
    progress = np.r_[0, np.cumsum((pace[1:] + pace[:-1]) / 2 * np.diff(probes))]
    marks = np.interp(edges, probes, progress)
    counts = np.maximum(np.ceil(np.diff(marks) - 1e-6), 1).astype(int) * refinement
    check_steps(counts.sum())
    firsts = np.r_[0, np.cumsum(counts)]
    times = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, marks), progress, probes)
    times[firsts] = edges
    return times


def transitions_between(
    system: AbstractDynamics,
    reference: AbstractReference,
    nodes: Float[np.ndarray, " nodes"],
    edges: Float[np.ndarray, " edges"],
) -> Float[np.ndarray, "edges-1 6 6"]:
    """Return the transition matrix from each edge to the next, or the identity past the last node.

    The edges must be among the nodes.
    """
    steps = _in_chunks(_step_transitions, system, reference, np.c_[nodes[:-1], nodes[1:]])
    legs = np.split(steps, nodes.searchsorted(edges))[1:-1]
    return np.array([functools.reduce(np.matmul, leg[::-1], np.eye(6)) for leg in legs])


def _in_chunks(
    function: Callable[..., PyTree],
    system: AbstractDynamics,
    reference: AbstractReference,
    rows: np.ndarray,
) -> np.ndarray:
    """Apply `function` to chunks of a fixed size, so that one program serves every run length."""
    model = as_arrays((system, reference))
    starts = range(0, len(rows), _CHUNK)
    chunks = (rows.take(start + np.arange(_CHUNK), 0, mode="clip") for start in starts)
    return np.concatenate([function(*model, chunk) for chunk in chunks])[: len(rows)]


@small_jit
def _time_scales(
    system: AbstractDynamics, reference: AbstractReference, times: Float[AnyArray, " times"]
) -> Array:
    return jax.vmap(lambda t: local_time_scale(system, t, reference(t).state))(times)


@small_jit
def _step_transitions(
    system: AbstractDynamics, reference: AbstractReference, ends: Float[AnyArray, "steps 2"]
) -> Float[Array, "steps 6 6"]:
    def rate(time: Scalar, matrix: StateMatrix) -> StateMatrix:
        return system.jacobian(time, reference(time).state) @ matrix

    return jax.vmap(lambda a, b: rk4.integrate(rate, a, b, jnp.eye(6)))(*ends.T)
