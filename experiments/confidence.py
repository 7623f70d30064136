"""How often `tune` says "met" of a limit that no gains can meet, but which is missed by 0.1 %.

    python -m experiments.confidence [--trials 200]

The limit is on the largest error, which is the normal error at the start. At 95 % confidence, at
most 5 % of the trials may say "met".
"""

import argparse
import collections
from statistics import NormalDist
from typing import Any, ClassVar

import jaxsk
from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.hooks import silent
from jaxsk.core.text import Table
from jaxsk.optimize.solvers.base import Task
from jaxsk.optimize.tuner import Tuner


def true_value(over: str) -> float:
    """A statistic of the size of a standard normal number."""
    level = 0.0 if over == "mean" else float(over.lstrip("pcvar")) / 100
    edge = NormalDist().inv_cdf((1 + level) / 2)
    return edge if over.startswith("p") else 2 * NormalDist().pdf(edge) / (1 - level)


class FreeSpace(jaxsk.AbstractDynamics):
    units: ClassVar[jaxsk.Units] = jaxsk.Units(1e3, 1.0)

    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        return 0 * position


def verdicts(over: str, trials: int) -> collections.Counter[str]:
    """Whole tunes with their retries, one for each seed. They share one compilation."""
    scenario = jaxsk.Scenario(
        FreeSpace(),
        jaxsk.FixedPoint(),
        jaxsk.LQR(about="start"),
        jaxsk.Run(0.2, sample_time=0.1, step=0.1, diverge_at=100.0),
        injection=jaxsk.Injection(position=jaxsk.Normal(0.0, [1.0, 0.0, 0.0])),
    )
    limits = [jaxsk.Limit("max_error_km", 0.999 * true_value(over), over)]
    settings: dict[str, Any] = {"search": "local", "iterations": 1, "free": ["position_scale"]}
    settings |= {"validation_horizon": 1, "validation_draws": 64, "draws": 32}
    tuner = Tuner(scenario, "mean_error_km", limits, "mean", 0, **settings)
    tuner.compile(silent)
    counts = collections.Counter[str]()
    for seed in range(trials):
        found = tuner.finish(*tuner.search(tuner.problem, Task(seed, silent, None)))[1]
        unmet = {check.status for check in found.checks if not check.met}
        counts[min(unmet, default="met")] += 1
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--trials", type=int, default=200)
    count = parser.parse_args().trials
    kinds = ["met", "not shown", "missed"]
    results = {over: verdicts(over, count) for over in ("mean", "p99", "cvar95")}
    rows = [[over, *(str(each[kind]) for kind in kinds)] for over, each in results.items()]
    print(Table(f"Verdicts in {count:,} trials", ["statistic", *kinds], rows).text())
