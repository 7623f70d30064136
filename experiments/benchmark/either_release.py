"""Answers a question on each line of its input, using only what release 1.0.0 offers too."""

import json
import sys
import tomllib
from pathlib import Path

import numpy as np

import jaxsk

_METRICS = ("delta_v_m_s", "mean_error_km", "max_error_km")


def built_ins() -> list[tuple[str, str | None]]:
    return [
        (path.stem, law)
        for path in sorted(Path(jaxsk.__file__).parent.glob("scenarios/*.toml"))
        for law in tomllib.loads(path.read_text("utf-8")).get("controllers", [None])
    ]


def step_time(name: str, law: str, runs: int) -> float:
    scenario = jaxsk.load(name, law)
    # Identical runs would be computed only once, so each starts a hair further along x.
    starts = {"injection.position.x": np.linspace(0, 1e-9, runs)}
    return jaxsk.evaluate(scenario, cases=starts).run_s / runs / scenario.timeline.steps


def seeded(name: str, law: str | None) -> list[float]:
    metrics = jaxsk.simulate(jaxsk.load(name, law), seed=7).metrics
    return [float(metrics[each]) for each in _METRICS]


if __name__ == "__main__":
    answers = {each.__name__: each for each in (built_ins, step_time, seeded)}
    for line in sys.stdin:
        question, *arguments = json.loads(line)
        print(json.dumps(answers[question](*arguments)), flush=True)
