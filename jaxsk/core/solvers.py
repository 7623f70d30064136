"""Take one fixed step with any explicit solver of diffrax."""

import functools
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import Scalar, Tree
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.rk4 import RK4

SOLVERS: dict[str, Callable[[], diffrax.AbstractSolver]] = {
    "rk4": RK4,
    "heun": diffrax.Heun,
    "bosh3": diffrax.Bosh3,
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
}
#: This is more stages than any explicit solver of diffrax has.
_MOST_STAGES = 24


def as_solver(chosen: str | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    if isinstance(chosen, str) and chosen not in SOLVERS:
        raise unknown("solver", chosen, SOLVERS)
    solver = SOLVERS[chosen]() if isinstance(chosen, str) else chosen
    is_one_step = not isinstance(solver, diffrax.AbstractImplicitSolver | diffrax.LeapfrogMidpoint)
    if not is_one_step or solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError(
            f"{type(solver).__name__} is not an explicit one-step method for an ordinary "
            "differential equation; use one such as diffrax.Tsit5()"
        )
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        # Its default loop over the stages has no forward derivative.
        return eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    return solver


def take_step(
    solver: diffrax.AbstractSolver,
    rate: Callable[[Scalar, Tree], Tree],
    start: Scalar,
    end: Scalar,
    y: Tree,
) -> Tree:
    """Take one step of y' = rate(time, y). Thrust jumps between steps, so no slope is reused."""
    leaves, structure = jax.tree.flatten(y)  # diffrax's stage buffers take no None
    term = diffrax.ODETerm(
        lambda time, y, _: jax.tree.leaves(rate(time, jax.tree.unflatten(structure, y)))
    )
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    state = solver.init(term, start, end, leaves, None)
    leaves = solver.step(term, start, end, leaves, None, state, True)[0]
    return jax.tree.unflatten(structure, leaves)


@functools.cache
def stability_polynomial(chosen: str | diffrax.AbstractSolver) -> Float[np.ndarray, " powers"]:
    """The coefficients of the factor by which a step multiplies y if y' = z y, highest first."""
    shift = np.eye(_MOST_STAGES, k=1)
    first = np.eye(_MOST_STAGES)[-1]
    return np.asarray(take_step(as_solver(chosen), lambda _, y: shift @ y, 0.0, 1.0, first))
