"""Putting a schedule on a law: which gains, which signals, and the signals' usual sizes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsk.control.base import Observation
from jaxsk.control.scheduled import SIGNALS, Scheduled, input_names
from jaxsk.control.schedules import AbstractSchedule
from jaxsk.core.distributions import is_distribution, nominal
from jaxsk.core.fields import gains_of
from jaxsk.simulation.result import History
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import simulate, thinning
from jaxsk.tuner.settings import LearnSettings

#: A scale so small that a schedule's inputs, in decades, measure the signals themselves.
_UNSCALED = 1e-30


def wire(
    scenario: Scenario, build: Callable[..., AbstractSchedule], options: LearnSettings, seed: int
) -> Scheduled:
    inputs = tuple(options.inputs or _usual_inputs(scenario))
    gains = tuple(options.gains or _usual_gains(scenario))
    schedule = build(len(input_names(inputs)), len(gains), jax.random.key(seed))
    scales = np.full(len(inputs), _UNSCALED)
    wired = Scheduled(scenario.law, schedule, gains, inputs, scales, options.factor_range)
    eqx.filter_eval_shape(simulate, scenario.replace(law=wired))  # bad wiring fails before tuning
    return wired


def _usual_gains(scenario: Scenario) -> list[str]:
    """Every tuned gain that needs no redesign, and the scales that stand in for those that do."""
    law = scenario.law
    return [
        name
        for name, gain in gains_of(law).items()
        if (gain.tuned and not gain.design) or name.endswith("_scale")
        if not is_distribution(getattr(law, name)) and np.any(getattr(law, name))
    ]


def _usual_inputs(scenario: Scenario) -> list[str]:
    law, model = nominal(scenario.law), scenario.model

    def signals() -> Any:
        target, prepared = model.reference(0.0), law.prepare(model)
        seen = Observation(model, 0.0, 0, target, target.position, target.velocity)
        return prepared.signals(prepared.start(seen), seen)

    available = {*eqx.filter_eval_shape(signals), "saturation"}
    if model.reference.period is not None:
        available.add("phase")
    return [name for name in SIGNALS if name in available]


def one_history(scenario: Scenario, seed: int) -> History:
    history = simulate(scenario, seed, history=True, every=thinning(scenario)).history
    assert history is not None
    return history.flown()


def scaled(scenario: Scenario, law: Scheduled, seed: int) -> Scheduled:
    """Each signal's scale becomes its median in one run, so that the inputs start near zero."""
    decades = np.median(one_history(scenario.replace(law=law), seed).memory.inputs, axis=0)
    levels = dict(zip(input_names(law.inputs), _UNSCALED * 10**decades, strict=True))
    least = 1e-12 * float(nominal(scenario.system).escape_distance)  # for a signal that is zero
    return law.replace(scales=[max(levels[n], least) if SIGNALS[n] else 1.0 for n in law.inputs])
