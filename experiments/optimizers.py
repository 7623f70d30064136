"""L-BFGS against CMA-ES on the same compiled simulator: `python -m experiments.optimizers`.

The loss is log fuel plus a penalty on a mean error over 5 km, on 32 fixed draws of
halo-l1-unbiased sampled every 6 h. The parameters are the two bandwidths, then those and a rule,
then those and a network. The target is within 2 % of what L-BFGS reaches in 40 iterations.
Compilation is reported apart. CMA-ES is stopped at 12 times L-BFGS's time.
"""

import time
from collections.abc import Callable

import cma
import jax
import numpy as np

import jaxsk
from jaxsk.control.scheduled import SIGNALS
from jaxsk.control.schedules import MLP, Rule
from jaxsk.core import paths
from jaxsk.core.runtime import skip_unrolling
from jaxsk.core.text import Table
from jaxsk.optimize.descent import Trial, lbfgs
from jaxsk.optimize.goals import Goal
from jaxsk.optimize.problem import Merit, Problem
from jaxsk.optimize.settings import TuneSettings
from jaxsk.optimize.space import LinearBlock, Space, gain_blocks

LIMITS = (jaxsk.Limit("mean_error_km", 5.0),)
MERIT = Merit(LIMITS, np.array([[5.0]]), np.zeros((1, 1)), 5.0, 1e-4)
SEEDS, PATIENCE = (0, 1, 2), 12


def pose(schedule: jaxsk.AbstractSchedule | None) -> Problem:
    scenario = jaxsk.load("halo-l1-unbiased", set={"run.sample_time": "6 h"})
    if schedule is not None:
        km, gains = 1 / scenario.units.km, ["controller_bandwidth", "observer_bandwidth"]
        scales = [3 * km, 2 * km, 1e-8 / scenario.units.acceleration, 1, 1]
        scenario = scenario.replace(
            law=jaxsk.Scheduled(scenario.law, schedule, gains, list(SIGNALS), scales)
        )
    weights = {path: leaf for path, leaf in paths.leaves(scenario).items() if ".schedule." in path}
    space = Space((*gain_blocks(scenario), *([LinearBlock.of(weights)] if weights else [])))
    return Problem([scenario], space, Goal("delta_v_m_s"), LIMITS, TuneSettings(draws=32))


def loss(problem: Problem, seed: int) -> Callable[[np.ndarray], Trial]:
    def trial(x: np.ndarray) -> Trial:
        sample = problem.sample(x, 0.01, seed, 32)
        value, slopes = MERIT(sample.figures)
        return Trial(x, np.inf if sample.lost else value, lambda: problem.pull_back(sample, slopes))

    return trial


def race(problem: Problem, seed: int) -> list[str]:
    function, start = loss(problem, seed), problem.space.start
    problem.evaluations = problem.gradients = 0
    began, steps = time.perf_counter(), lbfgs(function, start, problem.space.clip, 40)
    path = [
        (t.value, time.perf_counter() - began, problem.evaluations, problem.gradients)
        for t in steps
    ]
    target = path[-1][0] + 0.02
    _, seconds, values, gradients = next(point for point in path if point[0] <= target)

    strategy = cma.CMAEvolutionStrategy(start, 0.5, {"seed": seed + 1, "verbose": -9})
    began, best = time.perf_counter(), np.inf
    while best > target and time.perf_counter() - began < PATIENCE * seconds:
        trials = strategy.ask()
        losses = [min(function(problem.space.clip(x)).value, 1e3) for x in trials]
        strategy.tell(trials, losses)
        best = min(best, *losses)
    theirs = time.perf_counter() - began
    ratio = (
        f"{theirs / seconds:.1f}"
        if best <= target
        else f"over {PATIENCE} (still {np.expm1(best - target):.0%} above)"
    )
    return [
        str(len(start)),
        str(seed),
        f"{seconds:.2f}",
        f"{values} + {gradients}",
        f"{theirs:.2f}",
        str(strategy.countevals),
        ratio,
    ]


if __name__ == "__main__":
    skip_unrolling()  # as the command does
    rows = []
    for schedule in (None, Rule(6, 2), MLP(6, 2, jax.random.key(0), width=22)):
        problem = pose(schedule)
        for gradient in (False, True):
            began = time.perf_counter()
            problem.batches[0].compile(gradient)
            size, seconds = len(problem.space.start), time.perf_counter() - began
            print(f"{size} parameters, gradient {gradient}: compiled in {seconds:.0f} s")
        list(lbfgs(loss(problem, 0), problem.space.start, problem.space.clip, 1))  # compiles optax
        rows += [race(problem, seed) for seed in SEEDS]
    header = [
        "parameters",
        "seed",
        "L-BFGS, s",
        "values + gradients",
        "CMA-ES, s",
        "values",
        "times sooner",
    ]
    print(Table("Time to the same loss", header, rows).text())
