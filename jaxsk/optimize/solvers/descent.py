"""A local search from one point, within the limits: by SciPy's SLSQP or L-BFGS-B, or by Adam."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy
from jaxtyping import Float

from jaxsk.optimize.constraints import augmented_lagrangian, updated_multipliers
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.sampled import PointValues

#: An excess that the next stage, or a short step back, will remove.
NEARLY_INSIDE = 0.02
#: What a failed run looks like to an optimiser, which then takes a shorter step.
FAILED_VALUE = 100.0
#: Descent ends when `_PATIENCE` iterations together gain less than this share.
FLAT = 1e-3
_PATIENCE = 4
#: The augmented Lagrangian's first penalty, and how often its multipliers are updated.
_PENALTY = 20.0
_ROUNDS = 4
#: Adam's rate in the first round, and its factor for each later one, which starts nearer the end.
_ADAM_RATE = 0.15
_ADAM_SLOWING = 0.3


class Smooth(Protocol):
    """What a descent needs of a `SampledProblem`."""

    problem: Problem

    def at(self, x: Point) -> PointValues: ...

    def slopes(self, x: Point) -> Float[np.ndarray, "rows parameters"]: ...


class _Finished(Exception):
    pass


class Descent:
    """A sampled problem as an optimiser calls it. `path` has each point that it stepped to.

    The problem remembers its values, so a longer descent from the same point repeats no run.
    """

    def __init__(
        self, sampled: Smooth, iterations: int, report: Callable[[PointValues], None]
    ) -> None:
        self.sampled = sampled
        self.iterations = iterations
        self.path: list[tuple[Point, PointValues]] = []
        self.is_cut_short = False
        self._report = report
        self._space = sampled.problem.space
        self._bounds = list(zip(self._space.low, self._space.high, strict=True))
        self._tried: list[tuple[Point, PointValues]] = []

    def run(self, optimizer: str, x: Point) -> Point:
        """The last point, if it is nearly inside and as good as any that was tried; or the best."""
        self._values(x)
        with contextlib.suppress(_Finished), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by rounding
            if optimizer == "sqp":
                self._sqp(x)
            else:
                self._method_of_multipliers(optimizer, x)
        best_x, best = min(self._tried, key=lambda pair: pair[1].score(NEARLY_INSIDE))
        if not self.path or self.path[-1][1].excess > NEARLY_INSIDE:
            return best_x
        last_x, last = self.path[-1]
        # A steep trade prices a limit above what `score` does, so being further inside also counts.
        is_safer = max(last.excess, 0.0) < best.excess
        is_as_good = last.score(NEARLY_INSIDE) <= best.score(NEARLY_INSIDE)
        return last_x if is_safer or is_as_good else best_x

    def _values(self, x: Point) -> Float[np.ndarray, " rows"]:
        x = self._space.clip(x)
        reading = self.sampled.at(x)
        self._tried.append((x, reading))
        return np.nan_to_num(reading.values, nan=FAILED_VALUE)

    def _step_to(self, x: Point) -> None:
        x = self._space.clip(x)
        reading = self.sampled.at(x)
        if reading.lost:
            raise _Finished
        self.path.append((x, reading))
        self._report(reading)

    def _slopes(self, x: Point) -> Float[np.ndarray, "rows parameters"]:
        x = self._space.clip(x)
        if not (self.path and np.array_equal(x, self.path[-1][0])):
            self._step_to(x)
            self._last_slopes = self.sampled.slopes(x)
        if not np.all(np.isfinite(self._last_slopes)):
            raise _Finished  # `SampledProblem.doubt` finds this again at the end, and says so
        return self._last_slopes.copy()

    def _is_flat(self) -> bool:
        recent = [[r.values[0], max(r.excess, 0.0)] for _, r in self.path[-_PATIENCE - 1 :]]
        return len(recent) > _PATIENCE and np.ptp(recent, axis=0).max() < FLAT

    def _sqp(self, x: Point) -> None:
        def gradient(x: Point) -> Point:
            self.is_cut_short = len(self.path) >= self.iterations
            if self.is_cut_short or self._is_flat():
                self._step_to(x)
                raise _Finished
            return self._slopes(x)[0]

        limits = {
            "type": "ineq",
            "fun": lambda x: -self._values(x)[1:],
            "jac": lambda x: -self._slopes(x)[1:],
        }
        end = scipy.optimize.minimize(
            lambda x: self._values(x)[0],
            x,
            jac=gradient,
            method="SLSQP",
            bounds=self._bounds,
            constraints=[limits] if len(self._values(x)) > 1 else [],
            options={"maxiter": self.iterations + 1, "ftol": 2e-5},
        )
        if end.success:
            self._step_to(end.x)

    def _method_of_multipliers(self, optimizer: str, x: Point) -> None:
        """L-BFGS-B and Adam keep bounds but no limits, so they minimise an augmented Lagrangian."""
        multipliers = np.zeros(len(self._values(x)) - 1)
        penalty = _PENALTY

        def merit(x: Point) -> tuple[float, Point]:
            value, weights = augmented_lagrangian(self._values(x), multipliers, penalty)
            return value, 0 * x if self._tried[-1][1].lost else weights @ self._slopes(x)

        options = {"maxiter": self.iterations, "maxfun": 2 * self.iterations, "ftol": 1e-6}
        lbfgs = {"method": "L-BFGS-B", "jac": True, "bounds": self._bounds, "options": options}
        for done in range(_ROUNDS):
            if optimizer == "adam":
                x = self._adam(merit, x, _ADAM_RATE * _ADAM_SLOWING**done)
            else:
                x = scipy.optimize.minimize(merit, x, **lbfgs).x
            multipliers = updated_multipliers(self._values(x), multipliers, penalty)
            penalty *= 2
        self._step_to(x)

    def _adam(self, merit: Callable[[Point], tuple[float, Point]], x: Point, rate: float) -> Point:
        from jaxsk.optimize.solvers.steppers import Adam  # optax is slow to import

        steps = max(self.iterations // _ROUNDS, 1)
        adam = Adam(self._space, rate, steps)
        best = x
        least, gradient = merit(x)
        for step in range(steps):
            x = adam(step, x, least, gradient, merit)
            x = best if self.sampled.at(x).lost else x
            value, gradient = merit(x)
            if value < least:
                best = x
                least = value
        return best
