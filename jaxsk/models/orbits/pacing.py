"""Steps along a reference that shorten near a body, and the linearised motion over them."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsk.compiler.kept import kept_jit
from jaxsk.core import rk4
from jaxsk.core.arrays import AnyArray, Scalar, StateMatrix, as_arrays
from jaxsk.core.limits import check_steps
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.propagation import local_time_scale
from jaxsk.models.orbits.reference import AbstractReference

#: The longest step, as a fraction of the time scale of the motion where it is taken.
STEP_SHARE = 0.04
#: And as a fraction of the model's own time scale, unless a run says otherwise.
USUAL_STEP = 0.01
#: A fixed size, so that any number of steps reuses one program.
_CHUNK = 4096


def paced(
    system: AbstractDynamics,
    reference: AbstractReference,
    edges: np.ndarray,
    longest: float,
    refinement: int = 1,
) -> Float[np.ndarray, " nodes"]:
    """Cut the time between edges into steps of equal length in local time scales."""
    finest = min(longest, reference.shortest_time_scale / 4)
    check_steps(edges[-1] / finest)
    probes = np.linspace(0, edges[-1], math.ceil(edges[-1] / finest) + 2)
    scales = _in_chunks(_time_scales, system, reference, probes)
    pace = 1 / np.minimum(longest, STEP_SHARE * scales)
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
    """From each edge to the next. Edges are among the nodes; past the last, nothing moves."""
    each = _in_chunks(_step_transitions, system, reference, np.c_[nodes[:-1], nodes[1:]])
    legs = np.split(each, nodes.searchsorted(edges))[1:-1]
    return np.array([functools.reduce(np.matmul, leg[::-1], np.eye(6)) for leg in legs])


def _in_chunks(
    function: Callable[..., PyTree],
    system: AbstractDynamics,
    reference: AbstractReference,
    rows: np.ndarray,
) -> np.ndarray:
    """So that one compiled program serves runs of every length."""
    model = as_arrays((system, reference))
    starts = range(0, len(rows), _CHUNK)
    chunks = (rows.take(start + np.arange(_CHUNK), 0, mode="clip") for start in starts)
    return np.concatenate([function(*model, chunk) for chunk in chunks])[: len(rows)]


@kept_jit
def _time_scales(
    system: AbstractDynamics,
    reference: AbstractReference,
    times: Float[AnyArray, " times"],
) -> Array:
    return jax.vmap(lambda t: local_time_scale(system, t, reference(t).state))(times)


@kept_jit
def _step_transitions(
    system: AbstractDynamics,
    reference: AbstractReference,
    ends: Float[AnyArray, "steps 2"],
) -> Float[Array, "steps 6 6"]:
    """The transition matrix along the reference over each step."""

    def rate(time: Scalar, matrix: StateMatrix) -> StateMatrix:
        return system.jacobian(time, reference(time).state) @ matrix

    return jax.vmap(lambda a, b: rk4.integrate(rate, a, b, jnp.eye(6)))(*ends.T)
