"""The classical Runge-Kutta method, as a diffrax solver with its four stages unrolled."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
from jaxtyping import ArrayLike, Bool, PyTree

from jaxsk.core.arrays import Scalar, Tree


class RK4(diffrax.AbstractSolver):
    """Fixed-step RK4. diffrax's solvers, which loop over a tableau, cost several times as much."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Bool[ArrayLike, ""],
    ) -> tuple[PyTree, None, dict[str, PyTree], None, Any]:
        h = t1 - t0

        def along(slope: PyTree, span: Scalar) -> PyTree:
            return jax.tree.map(lambda y, k: y + span * k, y0, slope)

        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(t0 + h / 2, along(k1, h / 2), args)
        k3 = terms.vf(t0 + h / 2, along(k2, h / 2), args)
        k4 = terms.vf(t1, along(k3, h), args)
        y1 = along(jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4), h / 6)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def integrate(rate: Callable[[Scalar, Tree], Tree], start: Scalar, end: Scalar, y: Tree) -> Tree:
    """One RK4 step of y' = rate(time, y)."""
    term = diffrax.ODETerm(lambda time, y, _: rate(time, y))
    return RK4().step(term, start, end, y, None, None, False)[0]
