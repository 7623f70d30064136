"""Putting a schedule on a law: which gains, which signals, and the signals' usual sizes."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.visits import Visits
from jaxsk.control.laws.running_lqg import schedulable
from jaxsk.control.monitor import LEVELS, SIGNALS, input_names
from jaxsk.control.residual import WEIGHTS
from jaxsk.control.safeguards import Guard
from jaxsk.control.scheduled import NAVIGATION, Scheduled, Trim, factor_names
from jaxsk.control.schedules import MLP, AbstractSchedule, Network, Recurrent, Rule
from jaxsk.core.arrays import as_arrays
from jaxsk.core.distributions import is_distribution, nominal
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Part, gains_of
from jaxsk.core.noise import Noise
from jaxsk.learning.fencing import open_fence
from jaxsk.simulation.loop import ClosedLoop
from jaxsk.simulation.scenario import Scenario, dispersions_of
from jaxsk.simulation.simulate import simulate
from jaxsk.tuner.settings import LearnSettings

#: A scale so small that a schedule's inputs, in decades, measure the signals themselves.
_UNSCALED = 1e-30
#: What a rule or a user's own schedule reads by default, in this order.
_PLAIN_INPUTS = ("error", "innovation", "disturbance", "saturation", "phase")
#: The limits that a cap on the command enforces: whether it is a force, and what it is on.
_PEAKS = {
    "peak_thrust_n": (True, "norm"),
    "peak_axis_thrust_n": (True, "axis"),
    "peak_acceleration_m_s2": (False, "norm"),
    "max_burn_m_s": (False, "norm"),
}
#: The cap is this share of such a limit, which leaves it room for rounding.
_UNDER = 0.99
#: The guard's stretches start at these shares of the run, and it acts for the last one.
_STRETCHES = (0.0, 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4)
_HOLD = 1 / 32


def wire(
    scenario: Scenario,
    build: Callable[..., Any],
    options: LearnSettings,
    seed: int,
    is_plain: bool = False,
) -> Scheduled:
    """A law that `is_plain` has only what the first release gave one, to resume its work."""
    is_rich = (build is MLP or build is Recurrent) and not is_plain
    inputs = tuple(options.inputs or _usual_inputs(scenario, is_rich))
    gains = options.gains
    if not gains and (gains is None or options.residual is None):
        gains = _usual_gains(scenario, is_rich)
    per_axis = options.per_axis
    if per_axis is None and is_rich and "noise" in inputs:
        per_axis = _usual_per_axis(scenario, gains)
    weights = len(WEIGHTS) * (options.residual is not None)
    sizes = len(input_names(inputs)), len(gains) + weights
    settings = len(factor_names(gains, per_axis or ())) + weights
    with located("learn"):
        for key, value in (("per_axis", per_axis), ("residual", options.residual)):
            if value and build is Rule:
                raise InputError("needs a network, not a rule; remove it", key)
        wired = Scheduled(
            scenario.law,
            _built(build, *sizes, jax.random.key(seed)),
            tuple(gains),
            inputs,
            np.full(len(inputs), _UNSCALED),
            options.factor_range,
            per_axis=tuple(per_axis) if per_axis else None,
            residual_limit=None if options.residual is None else _UNSCALED,
        )
        if is_rich or per_axis or weights or isinstance(wired.schedule, Network):
            wired = wired.replace(trim=Trim(np.zeros(settings), np.zeros(len(per_axis or ()))))
        simulated = scenario.replace(law=wired)
    eqx.filter_eval_shape(simulate, simulated)  # bad wiring fails before tuning
    return wired


def _built(
    build: Callable[..., Any], inputs: int, outputs: int, key: PRNGKeyArray
) -> AbstractSchedule:
    """From a module, or from whatever makes one."""
    made = build
    if not isinstance(build, eqx.Module):
        named = inspect.signature(build).parameters.get("key")
        by_name = named is not None and named.kind == named.KEYWORD_ONLY
        made = build(inputs, outputs, key=key) if by_name else build(inputs, outputs, key)
    return made if isinstance(made, AbstractSchedule) else Network(made, inputs, outputs)


def _usual_gains(scenario: Scenario, is_rich: bool) -> list[str]:
    """The tuned gains that need no redesign, and the scales that stand in for those that do.

    If runs differ in noise or by faults, a network also gets what a filter assumes of the noise.
    Each run then carries its own covariance, which costs several times as much.
    """
    law = scenario.law
    parts = dict[str, Part]({"": scenario.law})
    endings: tuple[str, ...] = ("_scale",)
    if is_rich and (_has_uncertain_noise(scenario) or scenario.faults):
        endings = ("_scale", "_noise")
        parts[""] = schedulable(law, tuple(gains_of(law)))
        parts |= {} if scenario.navigation is None else {NAVIGATION: scenario.navigation}
    return [
        prefix + name
        for prefix, part in parts.items()
        for name, gain in gains_of(part).items()
        if not gain.design and (gain.tuned or name.endswith(endings))
        if not is_distribution(getattr(part, name)) and np.any(getattr(part, name))
    ]


def _has_uncertain_noise(scenario: Scenario) -> bool:
    return any(path.endswith("position_noise") for path in dispersions_of(scenario.sensor))


def _usual_per_axis(scenario: Scenario, gains: Sequence[str]) -> list[str]:
    """The noise that a filter assumes, or without one, every gain that an axis can have."""
    own = scenario.gains
    found = [name for name in gains if name in own and own[name].declared.size == 3]
    return [name for name in found if name.endswith("position_noise")] or found


def _usual_inputs(scenario: Scenario, is_rich: bool) -> list[str]:
    """Those of the signals that there are which can tell one run or moment from another."""

    def signals(scenario: Scenario) -> Mapping[str, Array]:
        loop = ClosedLoop.of(scenario, {}, Noise.of_run(0, 0), 0.0)
        flight = loop.start()
        seen = loop.look(flight, jax.numpy.zeros((), int))
        own = loop.software.law.signals(flight.software.law, seen)
        rate = {} if seen.measured_velocity is None else {"error_rate": seen.error_rate}
        return {**seen.navigation, **rate, **own} if is_rich else own

    available = eqx.filter_eval_shape(signals, as_arrays(nominal(scenario)))
    found = dict.fromkeys([*available, "saturation"], True)
    found["phase"] = scenario.model.reference.period is not None
    if not is_rich:
        return [name for name in _PLAIN_INPUTS if found.get(name)]
    has_fixes = scenario.timeline.events.fixes is not None
    outages = len(scenario.outages)
    is_held = bool(scenario.model.held_time)
    found |= {
        "innovation": "innovation" in found or has_fixes,
        "saturation": scenario.spacecraft.full_scale is not None,
        "time": True,
        "noise": _has_uncertain_noise(scenario),
        "since_fix": has_fixes and bool(outages),
        "uncertainty": "uncertainty" in found and bool(outages),
        "effectiveness": is_held and len(scenario.faults) > outages,
    }
    return [name for name in SIGNALS if found.get(name)]


def with_safeguards(scenario: Scenario, law: Scheduled, fence: bool, guard: bool) -> Scheduled:
    """They start open. One that the law has already is kept."""
    if fence and law.fence is None:
        law = law.replace(fence=open_fence(law.setting_range.shape[1]))
    if guard and law.guard is None:
        length = scenario.run.duration
        inputs = len(input_names(law.inputs))
        law = law.replace(guard=Guard.open(length * np.array(_STRETCHES), inputs, _HOLD * length))
    return law


def cap(scenario: Scenario, limits: Sequence[Limit]) -> tuple[float, str, bool] | None:
    """The tightest peak as a command, what that is on, and whether training may not raise it."""
    craft = scenario.spacecraft
    caps = []
    for limit in limits:
        if limit.goal.name in _PEAKS:
            is_force, on = _PEAKS[limit.goal.name]
            mass = nominal(craft).moved_mass if is_force else 1.0
            size = _UNDER * limit.value / craft.command_size(scenario.units) / float(mass)
            caps.append((size, on, limit.over != "mean"))
    return min(caps, default=None)


def scaled(scenario: Scenario, law: Scheduled, visits: Visits, residual: float | None) -> Scheduled:
    """Each signal's scale becomes its median under the base law, so the inputs start near zero."""
    names = input_names(law.inputs)
    system = nominal(scenario.system)
    medians = np.nanmedian(visits.inputs, (0, 1))
    highest = np.nanmax(visits.high, (0, 1))
    usual = dict(
        zip(names, np.where(np.array(names) == "since_fix", highest, medians), strict=True)
    )
    least = 1e-12 * float(system.escape_distance)  # for a signal that is zero
    scales = {n: float(np.fmax(_UNSCALED * 10 ** usual[n], least)) for n in LEVELS if n in names}
    command = float(np.fmax(np.nanmedian(visits.command), least))
    scales |= {"effectiveness": command, "time": min(system.time_scale, scenario.run.duration / 4)}
    return law.replace(
        scales=[scales.get(name, 1.0) for name in law.inputs],
        residual_limit=residual and residual * command,
    )
