"""Judging a learned law: against tuned baselines, outside its training range, and frozen."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsk.analysis.evaluate import evaluate
from jaxsk.analysis.goals import Metric
from jaxsk.analysis.margins import margins
from jaxsk.control.base import AbstractLaw
from jaxsk.control.laws.lqg import LQG
from jaxsk.control.scheduled import Scheduled, base_law
from jaxsk.core.distributions import nominal
from jaxsk.core.hooks import Progress
from jaxsk.hardware.faults import Fault
from jaxsk.simulation.result import History, plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.learning import AS_TRAINED, LEARNED
from jaxsk.tuner.validation import longer

_FROZEN_POINTS = 12


def usual_baselines(scenario: Scenario, history: History) -> dict[str, AbstractLaw]:
    if not scenario.spacecraft.takes(LQG) or isinstance(base_law(scenario.law), LQG):
        return {}
    return {"lqg": _default_lqg(scenario, history)}


def _default_lqg(scenario: Scenario, history: History) -> LQG:
    """A start for tuning, sized from the scenario and from a run of another law on it."""
    units, sensor = scenario.units, nominal(scenario.sensor)
    error = float(np.abs(history.error_km).max()) / units.km or 1.0
    rate = max(3 / scenario.system.time_scale, 20 / scenario.run.duration)
    noise = np.maximum(getattr(sensor, "position_noise", 0.0), 1e-3 * error)
    velocity_noise = getattr(sensor, "velocity_noise", None)
    thrust = float(np.median(np.abs(history.thrust))) / units.acceleration + 1e-3 * error * rate**2
    is_steady = scenario.system.knot_times is None
    return LQG(
        q=np.repeat([rate**4, rate**2], 3),
        about="start" if scenario.system.is_relative and is_steady else "orbit",
        position_noise=noise,
        velocity_noise=None
        if velocity_noise is None
        else np.maximum(velocity_noise, 1e-3 * error * rate),
        disturbance_drift=0.01 * thrust,
        initial_velocity=error * rate,
        initial_disturbance=thrust,
    )


def conditions(scenario: Scenario) -> dict[str, Scenario]:
    """The scenario, and three that training never saw."""
    injection, duration = scenario.injection, scenario.run.duration
    position, velocity = jax.tree.map(
        lambda x: np.asarray(3 * x), (injection.position, injection.velocity)
    )
    fault = Fault(onset=0.6 * duration, duration=0.1 * duration, loss=0.7)
    variants = {
        AS_TRAINED: scenario,
        "three times the injection error": scenario.replace(
            injection=injection.replace(position=position, velocity=velocity)
        ),
        "an unseen fault": scenario.replace(faults=(*scenario.faults, fault)),
        "three times the horizon": longer(scenario, 3),
    }
    return {name: variant for name, variant in variants.items() if variant is not None}


def compare(
    scenario: Scenario,
    laws: Mapping[str, AbstractLaw],
    wanted: list[Metric],
    runs: int,
    seed: int,
    progress: Progress,
) -> dict[str, Any]:
    """Each law's means under each condition, and the learned law's paired difference from it."""
    table: dict[str, Any] = {}
    variants = conditions(scenario)
    usual = dict.fromkeys([*wanted, "delta_v_m_s", "mean_error_km"])
    metrics = [metric for metric in usual if isinstance(metric, str)]
    for done, (condition, variant) in enumerate(variants.items()):
        progress("comparing", done, len(variants), condition)
        count = runs if variant.is_random else 1
        batches = {
            name: evaluate(variant.replace(law=law), count, seed, metrics=metrics)
            for name, law in laws.items()
        }
        table[condition] = {
            name: {
                "runs": batch.runs,
                "failed": batch.failed,
                "means": {
                    metric: figures["mean"]
                    for metric, figures in batch.summary()["metrics"].items()
                },
                "learned_minus_this": None if name == LEARNED else batches[LEARNED].minus(batch),
            }
            for name, batch in batches.items()
        }
    return table


def frozen_loops(scenario: Scenario, history: History) -> list[dict[str, Any]]:
    """The margins with the gains held where a run took them: at each extreme, and through time."""
    law, factors = scenario.law, np.asarray(history.memory.factors)
    assert isinstance(law, Scheduled)
    spread = np.geomspace(1, len(factors), _FROZEN_POINTS).astype(int) - 1
    points = []
    for row in np.unique(np.r_[spread, factors.argmin(0), factors.argmax(0)]):
        found = margins(
            scenario.replace(law=jax.tree.map(np.asarray, nominal(law).frozen(factors[row])))
        )
        figures = {
            "floquet_multiplier": found.floquet_multiplier,
            "disk_margin": found.disk_margin.min(),
        }
        place = {"time_s": history.time_s[row], "factors": factors[row]}
        points.append(
            {name: plain(value) for name, value in (place | figures).items()}
            | {"stable": found.stable}
        )
    return points
