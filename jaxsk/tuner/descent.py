"""Going downhill from one point within the limits, by SciPy's optimisers or optax's Adam."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxsk.tuner.landscape import Landscape, Reading
from jaxsk.tuner.space import Point, Points

#: An excess that the next stage, or a short step back, will remove.
NEARLY_INSIDE = 0.02
#: What a failed run looks like to an optimiser, which then takes a shorter step.
_FAILED = 100.0
#: Descent ends when this many iterations together gain less than this share.
_PATIENCE = 4
_FLAT = 1e-3
#: The augmented Lagrangian's first penalty, and how often its multipliers are updated.
_PENALTY = 20.0
_ROUNDS = 4


class _Finished(Exception):
    pass


@dataclasses.dataclass
class Descent:
    """A landscape as an optimiser calls it. `path` has each point that it stepped to."""

    landscape: Landscape
    iterations: int
    report: Callable[[Reading], None]
    path: list[tuple[Point, Reading]] = dataclasses.field(default_factory=list)
    tried: list[tuple[Point, Reading]] = dataclasses.field(default_factory=list)
    is_cut_short: bool = False
    _slopes: Float[np.ndarray, "rows parameters"] = dataclasses.field(init=False, repr=False)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        space = self.landscape.problem.space
        return list(zip(space.low, space.high, strict=True))

    def values(self, x: Point) -> Float[np.ndarray, " rows"]:
        x = self.landscape.problem.space.clip(x)
        self.tried.append((x, reading := self.landscape.at(x)))
        return np.nan_to_num(reading.values, nan=_FAILED)

    def arrive(self, x: Point) -> None:
        x = self.landscape.problem.space.clip(x)
        if (reading := self.landscape.at(x)).lost:
            raise _Finished
        self.path.append((x, reading))
        self.report(reading)

    def slopes(self, x: Point) -> Float[np.ndarray, "rows parameters"]:
        x = self.landscape.problem.space.clip(x)
        if not (self.path and np.array_equal(x, self.path[-1][0])):
            self.arrive(x)
            self._slopes = self.landscape.slopes(x)
        if not np.all(np.isfinite(self._slopes)):
            raise _Finished  # `Landscape.doubt` finds this again at the end, and says so
        return self._slopes.copy()

    def is_flat(self) -> bool:
        recent = [[r.values[0], max(r.excess, 0.0)] for _, r in self.path[-_PATIENCE - 1 :]]
        return len(recent) > _PATIENCE and np.ptp(recent, axis=0).max() < _FLAT

    def end(self) -> Point:
        """The last point if it is nearly inside and as good as any tried; or else the best."""
        best = min(self.tried, key=lambda pair: pair[1].score(NEARLY_INSIDE))
        if not self.path or self.path[-1][1].excess > NEARLY_INSIDE:
            return best[0]
        x, last = self.path[-1]
        # A steep trade prices a limit above what `score` does, so being further inside also counts.
        is_safer = max(last.excess, 0.0) < best[1].excess
        return (
            x if is_safer or last.score(NEARLY_INSIDE) <= best[1].score(NEARLY_INSIDE) else best[0]
        )


def descend(
    optimizer: str,
    landscape: Landscape,
    x: Point,
    iterations: int,
    report: Callable[[Reading], None],
) -> Descent:
    """The landscape remembers its values, so a longer descent from the same point repeats none."""
    descent = Descent(landscape, iterations, report)
    descent.values(x)
    with contextlib.suppress(_Finished), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by a rounding error
        OPTIMIZERS[optimizer](descent, x)
    return descent


def _sqp(descent: Descent, x: Point) -> None:
    from scipy.optimize import minimize

    def gradient(x: Point) -> Point:
        descent.is_cut_short = len(descent.path) >= descent.iterations
        if descent.is_cut_short or descent.is_flat():
            descent.arrive(x)
            raise _Finished
        return descent.slopes(x)[0]

    limits = {
        "type": "ineq",
        "fun": lambda x: -descent.values(x)[1:],
        "jac": lambda x: -descent.slopes(x)[1:],
    }
    end = minimize(
        lambda x: descent.values(x)[0],
        x,
        jac=gradient,
        method="SLSQP",
        bounds=descent.bounds,
        constraints=[limits] if len(descent.values(x)) > 1 else [],
        options={"maxiter": descent.iterations + 1, "ftol": 2e-5},
    )
    if end.success:
        descent.arrive(end.x)


def _augmented(
    minimise: Callable[[Callable[[Point], float], Callable[[Point], Point], Point, Descent], Point],
) -> Callable[[Descent, Point], None]:
    """An optimiser for bounds alone, made to keep limits by an augmented Lagrangian."""

    def optimise(descent: Descent, x: Point) -> None:
        multipliers = np.zeros(len(descent.values(x)) - 1)
        penalty = _PENALTY

        def pressure(x: Point) -> Float[np.ndarray, " limits"]:
            return np.maximum(multipliers + penalty * descent.values(x)[1:], 0.0)

        def value(x: Point) -> float:
            return descent.values(x)[0] + np.sum(pressure(x) ** 2) / (2 * penalty)

        for _ in range(_ROUNDS):
            x = minimise(value, lambda x: np.r_[1.0, pressure(x)] @ descent.slopes(x), x, descent)
            multipliers = pressure(x)
            penalty = 2 * penalty
        descent.arrive(x)

    return optimise


def _lbfgs(
    value: Callable[[Point], float], gradient: Callable[[Point], Point], x: Point, descent: Descent
) -> Point:
    from scipy.optimize import minimize

    def both(x: Point) -> tuple[float, Point]:
        return value(x), 0 * x if descent.tried[-1][1].lost else gradient(x)

    options = {"maxiter": descent.iterations, "maxfun": 2 * descent.iterations, "ftol": 1e-6}
    return minimize(both, x, jac=True, method="L-BFGS-B", bounds=descent.bounds, options=options).x


def _adam(
    value: Callable[[Point], float], gradient: Callable[[Point], Point], x: Point, descent: Descent
) -> Point:
    import jax
    import optax

    steps = max(descent.iterations // _ROUNDS, 1)
    # Each round starts near where the last ended, so its steps are shorter.
    rate = 0.15 * 0.3 ** (len(descent.path) // steps)
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.03), b1=0.7, b2=0.9)
    update = jax.jit(optimizer.update)
    state = optimizer.init(x)
    best = x
    for _ in range(steps):
        change, state = update(gradient(x), state)
        x = descent.landscape.problem.space.clip(x + np.asarray(change))
        best = min(best, x, key=value)
        x = best if descent.landscape.at(x).lost else x
    return best


OPTIMIZERS = {"sqp": _sqp, "lbfgs": _augmented(_lbfgs), "adam": _augmented(_adam)}


def evolve(
    landscape: Landscape,
    population: Points,
    generations: int,
    random: np.random.Generator,
    report: Callable[[Reading], None],
) -> Point:
    """Differential evolution, which needs no slopes. It moves what differs in the population."""
    from scipy.optimize import differential_evolution

    space = landscape.problem.space
    moving = np.ptp(population, axis=0) > 0
    best = [(landscape.at(population[0]), population[0])]

    def costs(columns: Float[np.ndarray, "moving sets"]) -> Float[np.ndarray, " sets"]:
        points = np.tile(population[0], (columns.shape[1], 1))
        points[:, moving] = columns.T
        readings = landscape.read(points)
        best[:] = [min(*best, *zip(readings, points, strict=True), key=lambda p: p[0].score(0.0))]
        report(best[0][0])
        return np.array([_as_number(reading) for reading in readings])

    if moving.any():
        reach = math.log(100)  # how far beyond the first population it may go
        low = np.maximum(space.low, population.min(0) - reach)
        high = np.minimum(space.high, population.max(0) + reach)
        differential_evolution(
            costs,
            list(zip(low[moving], high[moving], strict=True)),
            strategy="currenttobest1bin",
            maxiter=generations,
            mutation=(0.4, 0.9),
            recombination=0.9,
            init=population[:, moving],
            tol=0.0,
            atol=_FLAT,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=random,
        )
    return best[0][1]


def _as_number(reading: Reading) -> float:
    """A score's order, in one number. The logarithm of an objective stays under `_FAILED`."""
    score = reading.score(0.0)
    if score.lost:
        return _FAILED**2 + score.lost
    return _FAILED + score.outside if score.outside else score.value
