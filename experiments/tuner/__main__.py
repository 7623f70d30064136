"""`jaxsk.tune` from a law's `kind` alone, against a long search without derivatives.

    python -m experiments.tuner [PROBLEM ...] [--seeds 3]   # the table
    python -m experiments.tuner [PROBLEM ...] --search      # the long search; rewrites best.json

A problem is SCENARIO:KIND, or any part of such a name. Both sides are judged on the same 1,024
draws. The exit status is 1 if a tune is infeasible, has less than the default margins, loses a run
with 0.8 or 1.25 times the thrust, or is more than 3 % over the best known value.
"""

import argparse
import itertools
import sys
import time

import equinox as eqx
import numpy as np

import jaxsk
from experiments.tuner.problems import (
    JUDGE_DRAWS,
    PROBLEMS,
    arguments_of,
    best_known,
    holds,
    judge,
    record,
)
from jaxsk.core.hooks import silent
from jaxsk.core.text import Table, number
from jaxsk.optimize.parameters.gains import setting_names
from jaxsk.optimize.tuner import Tuner

_NEAR_ENOUGH = 1.03
#: Factors on the thrust, unknown to the law, with which no run may be lost.
_THRUST_FACTORS = (0.8, 1.25)
#: The long search of a target-point law is run for each of these.
_TARGETS = [{"targets": pair} for pair in itertools.combinations(range(1, 6), 2)]


def _compiled(problem: str) -> Tuner:
    tuner = Tuner(**arguments_of(problem), seed=0)
    tuner.compile(silent)
    return tuner


def search(problem: str) -> None:
    from experiments.tuner.long_search import long_search  # needs the `benchmark` extra

    tuner = _compiled(problem)
    began = time.process_time()
    choices = _TARGETS if problem.endswith("target-point") else [{}]
    found = [(long_search(tuner.with_settings(each)), each) for each in choices]
    entries = [entry | settings for entry, settings in found if entry]
    if not entries:
        sys.exit(f"{problem}: the long search found no gains within the limits; loosen them")
    entry = min(entries, key=lambda entry: entry["value"])
    entry["seconds"] = round(time.process_time() - began)
    record(problem, entry)
    print(problem, entry, file=sys.stderr, flush=True)


def _lost_runs(scenario: jaxsk.Scenario) -> int:
    """With the thrust scaled throughout. A fault takes no loss under zero, so that is set after."""
    faulty = scenario.replace(faults=(*scenario.faults, jaxsk.Fault(0.0, scenario.run.duration)))
    losses = (np.full(3, 1 - factor) for factor in _THRUST_FACTORS)
    scaled = (eqx.tree_at(lambda s: s.faults[-1].loss, faulty, loss) for loss in losses)
    runs = len(JUDGE_DRAWS.indices)
    return sum(jaxsk.evaluate(each, runs, JUDGE_DRAWS.seed).failed for each in scaled)


def compare(problem: str, seeds: int) -> tuple[list[str], bool]:
    """A row of the table, and whether it passes. Times are the processor's, less compilation."""
    tuner = _compiled(problem)
    best = best_known()[problem]
    values = []
    feasible = []
    seconds = []
    for seed in range(seeds):
        began = time.process_time()
        found = jaxsk.tune(**arguments_of(problem), seed=seed)
        seconds.append(time.process_time() - began)
        law = found.scenario.law
        chosen = tuner.with_settings({x: getattr(law, x) for x in setting_names(found.scenario)})
        names = chosen.problem.space.gain_names
        verdict = judge(chosen, {name: getattr(law, name) for name in names})
        values.append(verdict.objective)
        feasible.append(found.feasible and holds(verdict) and not _lost_runs(found.scenario))
    # A seed that beats the long search is the mark for the other seeds.
    passes = all(feasible) and max(values) <= _NEAR_ENOUGH * min(best["value"], *values)
    cells = [
        f"{value / best['value']:.3f}" + ("" if is_feasible else " INFEASIBLE")
        for value, is_feasible in zip(values, feasible, strict=True)
    ]
    times = f"{np.median(seconds):.0f}", str(best["seconds"])
    return [problem, str(len(tuner.first)), number(best["value"]), ", ".join(cells), *times], passes


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    chosen = [name for name in PROBLEMS if any(part in name for part in options.problems)]
    if not chosen:
        parser.error(f"no such problem; choose from: {', '.join(PROBLEMS)}")
    rows = []
    passes = True
    for problem in chosen:
        if options.search or problem not in best_known():
            search(problem)
        if not options.search:
            row, is_good = compare(problem, options.seeds)
            rows = [*rows, row]
            passes = passes and is_good
            print(*row, sep="  ", file=sys.stderr, flush=True)
    header = [
        "problem",
        "gains",
        "best, m/s",
        "tune over best, by seed",
        "tune, core s",
        "search, core s",
    ]
    if rows:
        print(Table("Fuel from `kind` alone", header, rows).text())
    return int(not passes)


if __name__ == "__main__":
    sys.exit(main())
