"""The yardstick: Sobol points, then CMA-ES, on the exact law. It shares only the simulator.

Up to 2,048 points cover three decades either side of the law's proposal. Four runs of CMA-ES start
from the best distinct ones, on 8 draws, or 32 where those cost no more. A fifth goes on from the
best of their ends on 64 draws, with its limits moved to where they hold exactly on the judge's.
"""

import math
from collections.abc import Iterator
from typing import Any

import cma
import numpy as np
from scipy.stats import qmc

from experiments.tuner.problems import JUDGE_DRAWS, holds
from jaxsk.optimize.problem import Sampling
from jaxsk.optimize.sampled import PointValues, SampledProblem
from jaxsk.optimize.solvers.screening import distinct
from jaxsk.optimize.tuner import Tuner
from jaxsk.optimize.validation import validate

_POINTS = 2048
_DECADES = 3.0
_RUNS = 4
_FEW = 8
_MANY = 64
#: A margin's estimate levels off not far beyond this multiple of its limit.
_ESTIMATED_UP_TO = 1.2


def _first_draws(count: int) -> Sampling:
    return Sampling(0.0, JUDGE_DRAWS._replace(indices=range(count)))


def _cost(reading: PointValues) -> float:
    """An exact penalty, steep enough far out that coasting never wins."""
    over = max(reading.excess, 0.0)
    return 1e3 + reading.lost if reading.lost else reading.values[0] + 3 * over + 30 * over**2


def _costs(sampled: SampledProblem, points: np.ndarray, wanted: int) -> np.ndarray:
    """The longer horizon can only add to a cost, so only the `wanted` best need it."""
    costs = np.array([_cost(reading) for reading in sampled.read(points, quick=True)])
    is_whole = np.zeros(len(points), bool)
    while len(todo := [i for i in np.argsort(costs)[:wanted] if not is_whole[i]]):
        costs[todo] = [_cost(r) for r in sampled.read(points[todo])]
        is_whole[todo] = True
    return costs


def _evolved(
    sampled: SampledProblem, x: np.ndarray, spread: float, generations: int, seed: int
) -> tuple[float, np.ndarray]:
    space = sampled.problem.space
    size = 8 if len(x) < 5 else 16
    options = {"seed": seed + 1, "verbose": -9, "popsize": size, "CMA_stds": space.step_scales()}
    strategy = cma.CMAEvolutionStrategy(x, spread, options)
    history = []
    best = _costs(sampled, x[None], 1)[0], x
    for _ in range(generations):
        trials = np.array(strategy.ask())
        inside = space.clip(trials)
        costs = _costs(sampled, inside, size // 2)
        strategy.tell(list(trials), list(costs + 0.01 * np.sum((trials - inside) ** 2, axis=1)))
        best = min(best, (costs.min(), inside[costs.argmin()]), key=lambda pair: pair[0])
        history.append(np.median(costs) - best[0])
        if max(history[-3:]) < 2e-3:
            break
    return best


def _tighten(tuner: Tuner, sampled: SampledProblem, x: np.ndarray) -> Any:
    """Move the bounds by what these draws miss of the judge's, and return the judge's verdict."""
    verdict = validate(tuner.problem, x, JUDGE_DRAWS, finer=False)
    for bounds, condition in zip(sampled.bounds, sampled.conditions, strict=True):
        figures = tuner.problem.figures(condition, x[None], sampled.sampling)[1][0]
        for i, check in verdict.limit_checks[condition].items():
            if check.is_lower and not 0 < check.value < _ESTIMATED_UP_TO * check.limit:
                bounds[i] = check.limit
            elif 0 < figures[i + 1] / check.value < math.inf:
                inside = 1.001 if check.is_lower else 0.999
                bounds[i] = inside * check.limit * figures[i + 1] / check.value
    return verdict


def _finalists(tuner: Tuner) -> Iterator[tuple[Any, np.ndarray]]:
    space = tuner.problem.space
    centre = tuner.proposed[0]
    draws = _MANY // 2 if tuner.problem.batch.shares_design else _FEW
    few = SampledProblem(tuner.problem, _first_draws(draws), 1e-9)
    few.watched = np.ones_like(few.watched)
    axes = space.gain_directions()
    count = min(_POINTS, 64 * 2 ** len(axes))  # one or two gains need no more
    shares = qmc.Sobol(len(axes), rng=0).random(count) @ axes
    reach = _DECADES * math.log(10) * space.step_scales()
    low = space.clip(centre - reach)
    high = space.clip(centre + reach)
    points = np.vstack([centre, low + shares * (high - low)])
    points = points[np.argsort(_costs(few, points, 4 * _RUNS))]
    _tighten(tuner, few, points[0])
    starts = distinct(space, points, _RUNS, [])
    ends = [_evolved(few, x, 1.0, 20 + 5 * len(x), seed)[1] for seed, x in enumerate(starts)]

    many = few.replace(sampling=_first_draws(_MANY), bounds=few.bounds.copy())
    _tighten(tuner, many, ends[int(np.argmin(_costs(few, np.array(ends), len(ends))))])
    x = ends[int(np.argmin(_costs(many, np.array(ends), len(ends))))]
    for spread, generations in ((0.3, 12 + len(x)), (0.05, 6), (0.02, 4), (0.01, 3)):
        yield _tighten(tuner, many, x), x
        x = _evolved(many, x, spread, generations, generations)[1]
    yield _tighten(tuner, many, x), x


def long_search(tuner: Tuner) -> dict[str, Any] | None:
    """The best gains whose limits hold on the judge's draws, with their value."""
    found = sorted(((v.objective, x) for v, x in _finalists(tuner) if holds(v)), key=lambda p: p[0])
    whole = (pair for pair in found if holds(validate(tuner.problem, pair[1], JUDGE_DRAWS)))
    value, x = next(whole, (None, None))
    if x is None:
        return None
    space = tuner.problem.space
    law = space.apply(tuner.problem.scenarios[0], x).law
    return {
        "value": value,
        "gains": {name: getattr(law, name).tolist() for name in space.gain_names},
    }
