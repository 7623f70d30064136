"""The yardstick: Sobol points, then CMA-ES, on the exact law. It shares only the simulator.

Up to 2,048 points cover three decades either side of the law's proposal. Four runs of CMA-ES start
from the best distinct ones, on 8 draws, or 32 where those cost no more. A fifth goes on from the
best of their ends on 64 draws, with its limits moved to where they hold exactly on the judge's.
"""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import cma
import numpy as np
from jaxsk.tuner.landscape import Landscape, Reading
from jaxsk.tuner.problem import RunPlan
from jaxsk.tuner.screening import distinct
from jaxsk.tuner.tuner import Tuner
from scipy.stats import qmc

from experiments.tuner.problems import JUDGE_DRAWS, JUDGE_SEED, holds
from jaxsk.analysis.checks import FINER

_POINTS = 2048
_DECADES = 3.0
_RUNS = 4
_FEW = 8
_MANY = 64


def _cost(reading: Reading) -> float:
    """An exact penalty, steep enough far out that coasting never wins."""
    over = max(reading.excess, 0.0)
    return 1e3 + reading.lost if reading.lost else reading.values[0] + 3 * over + 30 * over**2


def _costs(landscape: Landscape, points: np.ndarray, wanted: int) -> np.ndarray:
    """The longer horizon can only add to a cost, so only the `wanted` best need it."""
    costs = np.array([_cost(reading) for reading in landscape.read(points, quick=True)])
    is_whole = np.zeros(len(points), bool)
    while len(todo := [i for i in np.argsort(costs)[:wanted] if not is_whole[i]]):
        costs[todo] = [_cost(r) for r in landscape.read(points[todo])]
        is_whole[todo] = True
    return costs


def _evolved(
    landscape: Landscape, x: np.ndarray, spread: float, generations: int, seed: int
) -> tuple[float, np.ndarray]:
    space = landscape.problem.space
    size = 8 if len(x) < 5 else 16
    options = {"seed": seed + 1, "verbose": -9, "popsize": size, "CMA_stds": space.reaches()}
    strategy = cma.CMAEvolutionStrategy(x, spread, options)
    history = []
    best = _costs(landscape, x[None], 1)[0], x
    for _ in range(generations):
        trials = np.array(strategy.ask())
        inside = space.clip(trials)
        costs = _costs(landscape, inside, size // 2)
        strategy.tell(list(trials), list(costs + 0.01 * np.sum((trials - inside) ** 2, axis=1)))
        best = min(best, (costs.min(), inside[costs.argmin()]), key=lambda pair: pair[0])
        history.append(np.median(costs) - best[0])
        if max(history[-3:]) < 2e-3:
            break
    return best


def _tighten(tuner: Tuner, landscape: Landscape, x: np.ndarray) -> Any:
    """Move the bounds by what these draws miss of the judge's, and return the judge's verdict."""
    verdict = tuner.validator(x, JUDGE_SEED, JUDGE_DRAWS, skip=(FINER,))
    for bounds, condition in zip(landscape.bounds, landscape.conditions, strict=True):
        figures = tuner.problem.figures(condition.batch, x[None], landscape.flights)[1][0]
        for i, check in verdict.of_limits[condition].items():
            if 0 < figures[i + 1] / check.value < math.inf:
                bounds[i] = 0.999 * check.limit * figures[i + 1] / check.value
    return verdict


def _finalists(tuner: Tuner) -> Iterator[tuple[Any, np.ndarray]]:
    space = tuner.problem.space
    centre = tuner.proposed[0]
    draws = _MANY // 2 if tuner.problem.batches[0].shares_design else _FEW
    few = Landscape.of(tuner.validator, RunPlan(0.0, JUDGE_SEED, draws), 1e-9)
    few.watched[:] = True
    axes = space.gain_directions()
    count = min(_POINTS, 64 * 2 ** len(axes))  # one or two gains need no more
    shares = qmc.Sobol(len(axes), rng=0).random(count) @ axes
    reach = _DECADES * math.log(10) * space.reaches()
    low = space.clip(centre - reach)
    high = space.clip(centre + reach)
    points = np.vstack([centre, low + shares * (high - low)])
    points = points[np.argsort(_costs(few, points, 4 * _RUNS))]
    _tighten(tuner, few, points[0])
    starts = points[distinct(space, points, _RUNS, [])]
    ends = [_evolved(few, x, 1.0, 20 + 5 * len(x), seed)[1] for seed, x in enumerate(starts)]

    many = dataclasses.replace(
        few, flights=RunPlan(0.0, JUDGE_SEED, _MANY), bounds=few.bounds.copy()
    )
    _tighten(tuner, many, ends[int(np.argmin(_costs(few, np.array(ends), len(ends))))])
    x = ends[int(np.argmin(_costs(many, np.array(ends), len(ends))))]
    for spread, generations in ((0.3, 12 + len(x)), (0.05, 6), (0.02, 4), (0.01, 3)):
        yield _tighten(tuner, many, x), x
        x = _evolved(many, x, spread, generations, generations)[1]
    yield _tighten(tuner, many, x), x


def long_search(tuner: Tuner) -> dict[str, Any] | None:
    """The best gains whose limits hold on the judge's draws, with their value and their cost."""
    began = time.process_time()
    found = sorted(((v.objective, x) for v, x in _finalists(tuner) if holds(v)), key=lambda p: p[0])
    whole = (pair for pair in found if holds(tuner.validator(pair[1], JUDGE_SEED, JUDGE_DRAWS)))
    value, x = next(whole, (None, None))
    if x is None:
        return None
    space = tuner.problem.space
    law = space.apply(tuner.problem.scenarios[0], x).law
    return {
        "value": value,
        "sets": tuner.problem.evaluations,
        "seconds": round(time.process_time() - began),
        "gains": {name: getattr(law, name).tolist() for name in space.gain_names},
    }
