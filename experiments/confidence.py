"""How often `tune` says "met" of a limit that no gains can meet, but which is missed by 0.1 %.

    python -m experiments.confidence [--trials 1000]

The limit is on the largest error, which is the normal error at the start. At 95 % confidence, at
most 5 % of the trials may say "met".
"""

import argparse
import collections
import math
from statistics import NormalDist
from typing import ClassVar

import jaxsk
from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.hooks import NoStore, silent
from jaxsk.core.text import Table
from jaxsk.tuner.settings import derived_seeds
from jaxsk.tuner.tuner import Tuner

_NORMAL = NormalDist()
#: Statistics of the size of a standard normal number.
TRUE_VALUES = {
    "mean": math.sqrt(2 / math.pi),
    "p99": _NORMAL.inv_cdf(0.995),
    "p99.9": _NORMAL.inv_cdf(0.9995),
    "cvar95": 2 * _NORMAL.pdf(_NORMAL.inv_cdf(0.975)) / 0.05,
}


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
    limits = [jaxsk.Limit("max_error_km", 0.999 * TRUE_VALUES[over], over)]
    settings = {"search": "local", "iterations": 1, "free": ["position_scale"]}
    tuner = Tuner.of(scenario, "mean_error_km", limits, "mean", 0, **settings)
    tuner.compile(silent)
    counts = collections.Counter[str]()
    for seed in range(trials):
        tuner.seeds |= derived_seeds(seed, *tuner.seeds)
        found = tuner.finish(*tuner.search(tuner.validator, silent, NoStore()))[1]
        unmet = {check.status for check in found.checks if not check.met}
        counts[min(unmet, default="met")] += 1
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--trials", type=int, default=1000)
    count, kinds = parser.parse_args().trials, ["met", "not shown", "missed"]
    results = {over: verdicts(over, count) for over in TRUE_VALUES}
    rows = [[over, *(str(each[kind]) for kind in kinds)] for over, each in results.items()]
    print(Table(f"Verdicts in {count:,} trials", ["statistic", *kinds], rows).text())
