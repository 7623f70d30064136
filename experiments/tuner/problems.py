"""The problems: a scenario and a law's `kind`, with no gains."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxsk.core.files import write_atomically
from jaxsk.io.config.goals import tune_arguments
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.optimize.batch import Draws
from jaxsk.optimize.tuner import Tuner
from jaxsk.optimize.validation import Verdict, validate

HERE = Path(__file__).parent
BEST = HERE / "best.json"
#: The draws on which all gains are compared. No tune uses them.
JUDGE_DRAWS = Draws(20_261_220, range(1024))

#: These built-ins have limits in % of the starting gains, and here there are no such gains.
_ABSOLUTE_LIMITS = {
    "akiyama-halo": {"mean_error": "2040 km", "peak_acceleration": "6e-6 m/s^2"},
    "he-formation": {"mean_error": "3.5 m", "peak_acceleration": "1.5 m/s^2"},
    "narula": {"mean_error": "20 km", "peak_thrust": "3 mN"},
}
#: The first half are built-in scenarios; the others are in scenarios/.
PROBLEMS = [
    "halo-l1:linear-adrc",
    "halo-l1:pid",
    "halo-l1:nonlinear-adrc",
    "halo-l1-unbiased:nonlinear-adrc",
    "jwst-like:target-point",
    "jwst-like:discrete-lqr",
    "nrho:target-point",
    "narula:observer-lqr",
    "akiyama-halo:output-regulation",
    "he-formation:lqr",
    "he-formation:pid",
    "pair:pid",
    "pair:linear-adrc",
    "pair:sliding-mode",
    "pair:super-twisting",
    "daily:nonlinear-adrc",
    "daily:super-twisting",
    "daily:lqg",
    "starshade:sdre",
    "cubesat:linear-adrc",
    "real-sky:pid",
    "coils:super-twisting",
]


def arguments_of(problem: str) -> dict[str, Any]:
    """Those of `jaxsk.tune`."""
    name, kind = problem.split(":")
    own = HERE / "scenarios" / f"{name}.toml"
    settings: dict[str, Any] = {"controllers": {"law": {"kind": kind}}}
    if name in _ABSOLUTE_LIMITS:
        settings["tune.limits"] = _ABSOLUTE_LIMITS[name]
    return tune_arguments(ScenarioFile.open(own if own.exists() else name, settings=settings))


def judge(tuner: Tuner, gains: dict[str, Any]) -> Verdict:
    x = tuner.problem.space.locate({name: np.array(v) for name, v in gains.items()}, tuner.first)
    return validate(tuner.problem, x, JUDGE_DRAWS)


def holds(verdict: Verdict) -> bool:
    """With no room for sampling error, so the best known value has no handicap."""
    return all(check.excess(0.0) <= 0 for check in verdict.checks)


def best_known() -> dict[str, Any]:
    return json.loads(BEST.read_text(encoding="utf-8")) if BEST.exists() else {}


def record(problem: str, entry: dict[str, Any]) -> None:
    entries = best_known() | {problem: entry}
    ordered = {name: entries[name] for name in PROBLEMS if name in entries}
    write_atomically(BEST, json.dumps(ordered, indent=1) + "\n")
