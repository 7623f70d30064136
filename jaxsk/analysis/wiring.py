"""Putting a schedule on a law: which gains it varies, which signals it reads, and their sizes."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.fence import WALLS
from jaxsk.analysis.linear.visits import Visits
from jaxsk.control.laws.running_lqg import as_schedulable
from jaxsk.control.monitor import LOG_SIGNALS, SIGNALS, input_names
from jaxsk.control.residual import WEIGHTS
from jaxsk.control.safeguards import Fence, Guard
from jaxsk.control.scheduled import NAVIGATION, Scheduled, Trim, factor_names
from jaxsk.control.schedules import MLP, AbstractSchedule, Network, Recurrent, Rule
from jaxsk.core.arrays import as_arrays
from jaxsk.core.distributions import is_distribution, nominal
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Part, gains_of
from jaxsk.core.noise import Noise
from jaxsk.simulation.loop import ClosedLoop
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import simulate

#: A scale so small that a schedule's inputs, in decades, measure the signals themselves.
_UNSCALED = 1e-30
#: What a rule or a user's own schedule reads by default, in this order.
_PLAIN_INPUTS = ("error", "innovation", "disturbance", "saturation", "phase")
#: The limits that a cap on the command enforces: whether each is a force, and what it is on.
_PEAKS = {
    "peak_thrust_n": (True, "norm"),
    "peak_axis_thrust_n": (True, "axis"),
    "peak_acceleration_m_s2": (False, "norm"),
    "max_burn_m_s": (False, "norm"),
}
#: The cap is this share of such a limit, which leaves it room for rounding.
_UNDER = 0.99
#: As shares of the run, where the guard's stretches start, and for how long it acts.
_STRETCHES = np.array([0.0, 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4])
_HOLD = 1 / 32


def add_schedule(
    scenario: Scenario, build: Callable[..., Any], settings: Any, seed: int
) -> Scheduled:
    """The scenario's law under a new schedule, by the `settings` of `[learn]`.

    A built-in network gets more gains and inputs by default than a rule or a user's schedule.
    """
    is_network = build is MLP or build is Recurrent
    inputs = tuple(settings.inputs or _usual_inputs(scenario, is_network))
    gains = settings.gains
    if not gains and (gains is None or settings.residual is None):
        gains = _usual_gains(scenario, is_network)
    per_axis = tuple(settings.per_axis or ())
    if settings.per_axis is None and is_network and "noise" in inputs:
        per_axis = _usual_per_axis(scenario, gains)
    weights = 0 if settings.residual is None else len(WEIGHTS)
    outputs = len(gains) + weights
    with located("learn"):
        if build is Rule and (per_axis or weights):
            key = "per_axis" if per_axis else "residual"
            raise InputError("needs a network, not a rule; remove it", key)
        law = Scheduled(
            scenario.law,
            _make_schedule(build, len(input_names(inputs)), outputs, jax.random.key(seed)),
            tuple(gains),
            inputs,
            np.full(len(inputs), _UNSCALED),
            settings.factor_range,
            per_axis=per_axis or None,
            residual_limit=_UNSCALED if weights else None,
        )
        if is_network or per_axis or weights or isinstance(law.schedule, Network):
            offsets = np.zeros(len(factor_names(gains, per_axis)) + weights)
            law = law.replace(trim=Trim(offsets, np.zeros(len(per_axis))))
        scheduled = scenario.replace(law=law)
    eqx.filter_eval_shape(simulate, scheduled)  # so that bad wiring fails before any tuning
    return law


def _make_schedule(
    build: Callable[..., Any], inputs: int, outputs: int, key: PRNGKeyArray
) -> AbstractSchedule:
    """`build` is a module, or whatever makes one."""
    made = build
    if not isinstance(build, eqx.Module):
        parameter = inspect.signature(build).parameters.get("key")
        by_name = parameter is not None and parameter.kind == parameter.KEYWORD_ONLY
        made = build(inputs, outputs, key=key) if by_name else build(inputs, outputs, key)
    return made if isinstance(made, AbstractSchedule) else Network(made, inputs, outputs)


def _usual_gains(scenario: Scenario, is_network: bool) -> list[str]:
    """The tuned gains that need no redesign, and the scales that stand in for those that do.

    If runs differ in noise or by faults, a network also gets what a filter assumes of the noise.
    Each run then carries its own covariance, which costs several times as much.
    """
    parts: dict[str, Part] = {"": scenario.law}
    roles = ["scale"]
    if is_network and (_has_uncertain_noise(scenario) or scenario.faults):
        roles.append("assumed noise")
        parts[""] = as_schedulable(scenario.law, tuple(gains_of(scenario.law)))
        if scenario.navigation is not None:
            parts[NAVIGATION] = scenario.navigation
    return [
        prefix + name
        for prefix, part in parts.items()
        for name, gain in gains_of(part).items()
        if not gain.design and (gain.tuned or gain.role in roles)
        if not is_distribution(getattr(part, name)) and np.any(getattr(part, name))
    ]


def _has_uncertain_noise(scenario: Scenario) -> bool:
    return "sensor.position_noise" in scenario.dispersions


def _usual_per_axis(scenario: Scenario, names: Sequence[str]) -> tuple[str, ...]:
    """The noise that a filter assumes, or without one, every gain that an axis can have."""
    gains = scenario.gains
    triples = tuple(name for name in names if name in gains and gains[name].declared.size == 3)
    return tuple(name for name in triples if gains[name].key == "position_noise") or triples


def _usual_inputs(scenario: Scenario, is_network: bool) -> list[str]:
    """The signals that exist here and can tell one run or moment from another."""

    def signals(scenario: Scenario) -> Mapping[str, Array]:
        loop = ClosedLoop.of(scenario, {}, Noise.of_run(0, 0), 0.0)
        state = loop.start()
        seen = loop.next_observation(state, jax.numpy.zeros((), int))
        of_law = loop.software.law.signals(state.software.law, seen)
        rate = {} if seen.measured_velocity is None else {"error_rate": seen.error_rate}
        return {**seen.navigation, **rate, **of_law} if is_network else of_law

    is_useful = dict.fromkeys(eqx.filter_eval_shape(signals, as_arrays(nominal(scenario))), True)
    is_useful["phase"] = scenario.model.reference.period is not None
    if not is_network:
        return [name for name in _PLAIN_INPUTS if is_useful.get(name, name == "saturation")]
    has_fixes = scenario.timeline.events.fixes is not None
    outages = len(scenario.outages)
    is_useful |= {
        "innovation": "innovation" in is_useful or has_fixes,
        "saturation": scenario.spacecraft.full_scale is not None,
        "time": True,
        "noise": _has_uncertain_noise(scenario),
        "since_fix": has_fixes and bool(outages),
        "uncertainty": "uncertainty" in is_useful and bool(outages),
        "effectiveness": bool(scenario.model.held_time) and len(scenario.faults) > outages,
    }
    return [name for name in SIGNALS if is_useful.get(name)]


def with_safeguards(law: Scheduled, duration: float, fence: bool, guard: bool) -> Scheduled:
    """Both start open, so that they do nothing. A fence that the law has already is kept."""
    if fence and law.fence is None:
        size = law.setting_range.shape[1]
        law = law.replace(fence=Fence(np.zeros(size), np.zeros((WALLS, size))))
    if guard or law.guard is not None:
        inputs = len(input_names(law.inputs))
        law = law.replace(guard=Guard.open(duration * _STRETCHES, inputs, _HOLD * duration))
    return law


class CommandCap(NamedTuple):
    size: float  # in model units
    limit_on: str
    is_highest: bool  # whether training may not raise it


def command_cap(scenario: Scenario, limits: Sequence[Limit]) -> CommandCap | None:
    """The cap that enforces the tightest limit on a peak of the thrust, if there is one."""
    craft = scenario.spacecraft
    caps = []
    for limit in limits:
        if limit.goal.name in _PEAKS:
            is_force, limit_on = _PEAKS[limit.goal.name]
            mass = nominal(craft).moved_mass if is_force else 1.0
            size = _UNDER * limit.value / craft.command_size(scenario.units) / float(mass)
            caps.append(CommandCap(size, limit_on, limit.over != "mean"))
    return min(caps, default=None)


def with_scales(
    scenario: Scenario, law: Scheduled, visits: Visits, residual: float | None
) -> Scheduled:
    """Each signal's scale becomes its median under the base law, so the inputs start near zero."""
    system = nominal(scenario.system)
    least = 1e-12 * float(system.escape_distance)  # for a signal that is zero
    medians = np.nanmedian(visits.inputs, (0, 1))
    highest = np.nanmax(visits.high, (0, 1))
    scales = {}
    for place, name in enumerate(input_names(law.inputs)):
        if name in LOG_SIGNALS:
            decades = highest[place] if name == "since_fix" else medians[place]
            scales[name] = float(np.fmax(_UNSCALED * 10**decades, least))
    command = float(np.fmax(np.nanmedian(visits.command), least))
    scales |= {"effectiveness": command, "time": min(system.time_scale, scenario.run.duration / 4)}
    return law.replace(
        scales=[scales.get(name, 1.0) for name in law.inputs],
        residual_limit=None if residual is None else residual * command,
    )
