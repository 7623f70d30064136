"""Propose a law's gains from the time scales, errors and noise of its scenario."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsk.analysis.linear import floquet
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.control.base import AbstractLaw, Memory, Observation, Timing
from jaxsk.control.sizing import Sizing
from jaxsk.core import paths
from jaxsk.core.arrays import Scalar, Vector, as_arrays, is_traced
from jaxsk.core.distributions import awaits_units, nominal
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import (
    Quantity,
    at_default,
    declarations,
    defaults_of,
    gains_of,
    missing_gains,
)
from jaxsk.core.noise import Noise
from jaxsk.models.dynamics.base import AbstractDisturbance, AbstractDynamics, Instant
from jaxsk.models.navigation.base import AbstractNavigator
from jaxsk.models.orbits.reference import AbstractReference
from jaxsk.simulation.run import Run
from jaxsk.simulation.scenario import Injection, Scenario, draw, scales_of

Law = TypeVar("Law", bound=AbstractLaw | AbstractNavigator)

_DRAWS = 16
_TIMES = 31  # a prime, so that whole periods are probed at every phase
#: This many time constants should fit into the run, or into the time before scoring starts.
_SETTLINGS_IN_RUN = 15.0
_SETTLINGS_UNSCORED = 4.0
#: A law with no model needs this many times the fastest free mode to be stable with some margin.
_OVER_FREE_MOTION = 3.0
#: No size is taken as less than this share of the error, since laws divide by them.
_MIN_SIZE_SHARE = 1e-3
#: An actuator this many times as fast as the bandwidth leaves every proposal stable.
_FAST_ACTUATOR_RATIO = 20.0
#: Factors on the proposed bandwidth. The proposal is brisk, and least fuel lies at slower loops.
BANDWIDTH_FACTORS = (1.0, 0.5, 0.25, 0.1, 0.03, 2.0, 5.0)
#: If no pace is stable, a search tries this many loops per gain, from this step in its log.
_TRIES_PER_GAIN = 40
_FIRST_STEP = 0.7
#: That search ends at this logarithm of the Floquet multiplier.
_CLEARLY_STABLE = -0.5
#: The law's other designs are tried at only so many of the bandwidths, to keep the screen small.
_PACED_ALTERNATIVES = 3
#: A gain has next to no effect at this share of its proposal.
_FAINT = 1e-3


def propose(
    law: type[Law], scenario: Scenario, error_km: float | None = None, **given: object
) -> Law:
    """Make a law or a navigator with gains that suit a scenario.

    The gains follow from one bandwidth and from the sizes of the scenario's errors, which a
    `Sizing` holds. They are a brisk and stable start, not an economical design.

    Args:
        law: the class, such as `jaxsk.PID`.
        scenario: its time scale, sampling, noise and thrust size the gains. Its law is ignored.
        error_km: the position error to aim for, in km.
        **given: keys of the law to set yourself, with units or in model units.

    Returns:
        An instance of `law`.

    Raises:
        InputError: if no gains are found that keep the linearised loop stable.

    Example:
        >>> law = jaxsk.propose(jaxsk.LinearADRC, jaxsk.load("hill-hold"))
        >>> print(law.observer_bandwidth / law.controller_bandwidth)
        4.0
    """
    error = None if error_km is None else error_km / scenario.units.km
    for name, declared in declarations(law).items():
        if isinstance(declared, Quantity) and awaits_units(given.get(name)):
            with located(name):
                given[name] = declared.read(given[name], scales_of(scenario))
    return _stable_proposal(law, lambda gains: law(**gains | given), given, scenario, error)


def complete_gains(
    part: Law, scenario: Scenario, error: float | None = None, check: bool = True
) -> Law:
    """If the part leaves out a gain, fill in every key that has no value from the proposal."""
    if not missing_gains(part):
        return part
    values = {name: getattr(part, name) for name in declarations(part)}
    given = {name: value for name, value in values.items() if value is not None}

    def make(gains: Mapping[str, Any]) -> Law:
        return dataclasses.replace(part, **{n: gains[n] for n in gains.keys() - given.keys()})

    with located("law" if isinstance(part, AbstractLaw) else "navigation"):
        return _stable_proposal(type(part), make, given, scenario, error, check)


Scenario._completed = complete_gains


def _stable_proposal(
    kind: type[Law],
    make: Callable[[dict[str, Any]], Law],
    given: Mapping[str, object],
    scenario: Scenario,
    error: float | None,
    check: bool = True,
) -> Law:
    """The proposal or, if that is in doubt and proves unstable, the nearest stable gains."""
    sizing, has_room = _sizing_and_room(scenario, error)
    gains = proposed_gains(kind, sizing, given)
    first = make(gains)
    if not (check and isinstance(first, AbstractLaw)) or is_traced(first):
        return first
    # A burn law is designed on the very transitions between its burns, however far apart.
    is_sure = (first.has_robust_proposal and has_room) or scenario.timeline.has_timetable
    if is_sure or not scenario.spacecraft.takes(first):
        return first
    growth = functools.partial(_growth, scenario, make)
    if not growth(gains) >= 0:  # a law with no derivative cannot be judged
        return first
    bandwidths = [factor * sizing.bandwidth for factor in BANDWIDTH_FACTORS]
    paced = (dataclasses.replace(sizing, bandwidth=bandwidth) for bandwidth in bandwidths)
    gains = min((proposed_gains(kind, candidate, given) for candidate in paced), key=growth)
    tunable = {name for name in gains if getattr(declarations(kind)[name], "tuned", False)}
    free = tunable - given.keys()
    if growth(gains) >= 0 and free:
        gains = _stabilize_gains(gains, sorted(free), growth)
    if growth(gains) < 0:
        return make(gains)
    if tunable & given.keys():
        return first  # the user's own gains may be the cause, and are simulated as they are
    raise InputError(
        "has no stable gains to propose, since commands come too seldom or too late for this "
        "orbit; shorten run.sample_time and any delay or lag, use the law lqg, or give the gains"
    )


def _growth(scenario: Scenario, make: Callable[..., Any], gains: dict[str, Any]) -> float:
    """The logarithm of the loop's largest Floquet multiplier with these gains."""
    loop = scenario.replace(law=make(gains))
    model = LoopModel.of(loop, Frames.of(loop))
    return floquet.growth(model, model.a) if model.is_finite else math.nan


def _stabilize_gains(
    gains: dict[str, Any], free: list[str], growth: Callable[[dict[str, Any]], float]
) -> dict[str, Any]:
    """Scale the `free` gains, by Nelder and Mead's search, until the loop clearly decays."""

    def scale_gains(logs: Float[np.ndarray, " free"]) -> dict[str, Any]:
        return gains | {name: gains[name] * np.exp(x) for name, x in zip(free, logs, strict=True)}

    def cost(logs: Float[np.ndarray, " free"]) -> float:
        with contextlib.suppress(InputError):  # a gain has left its range
            return max(np.nan_to_num(growth(scale_gains(logs)), nan=math.inf), _CLEARLY_STABLE)
        return math.inf

    def stop_if_stable(intermediate_result: Any) -> None:
        if intermediate_result.fun <= _CLEARLY_STABLE:
            raise StopIteration

    simplex = _FIRST_STEP * np.eye(len(free) + 1, len(free), -1)
    options = {"initial_simplex": simplex, "maxfev": _TRIES_PER_GAIN * len(free)}
    search = {"method": "Nelder-Mead", "options": options, "callback": stop_if_stable}
    return scale_gains(scipy.optimize.minimize(cost, simplex[0], **search).x)


def proposed_gains(law: type[Law], sizing: Sizing, given: Mapping[str, object]) -> dict[str, Any]:
    """What the law proposes, checked against what it declares."""
    known = {name: value for name, value in given.items() if not is_traced(value)}
    proposal = law.propose(dataclasses.replace(sizing, given=nominal(known)))
    gains = {name: np.asarray(x) if type(x) is float else x for name, x in proposal.items()}
    declared = declarations(law)
    defaults = defaults_of(law)
    with located(f"{law.__name__}.propose"):
        undeclared = gains.keys() - declared.keys()
        if undeclared:
            raise unknown("gain", next(iter(undeclared)), declared)
    for name in declared:
        is_needed = name not in defaults or getattr(declared[name], "proposed", False)
        if is_needed and name not in gains | dict(given):
            raise InputError("is missing; add it", name)
    return gains


class _Coast(AbstractLaw):
    kind: Timing = eqx.field(static=True)

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return "any" if self.kind == "sampled" else self.kind

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return jnp.zeros(3)


def scenario_without_law(
    system: AbstractDynamics, reference: AbstractReference, run: Run, **parts: Any
) -> Scenario:
    """A scenario with a placeholder law, from which the real law's gains can be sized."""
    return Scenario(system, reference, _Coast(parts["spacecraft"].timing), run, **parts)


def estimate_sizing(scenario: Scenario, error: float | None = None) -> Sizing:
    """The bandwidth and error sizes of a scenario. `error` is the position error to aim for."""
    return _sizing_and_room(scenario, error)[0]


def _sizing_and_room(scenario: Scenario, error: float | None) -> tuple[Sizing, bool]:
    """The sizing, and whether samples and actuator allow a loop faster than the plant."""
    run = scenario.run
    interval = scenario.timeline.interval
    parts = scenario.system, scenario.reference, scenario.injection, scenario.disturbances
    plant = _Plant(*parts, nominal(scenario.spacecraft.moved_mass))
    times = run.duration * (np.arange(_TIMES) + 0.5) / _TIMES
    # A user's model may be undefined exactly on the reference, as the direction of no velocity is.
    probed = _probe(as_arrays(plant), times)
    starts, pushes, jacobians = (np.where(np.isfinite(x), x, 0.0) for x in probed)
    position = _largest_rms(starts[:, :3])
    velocity = _largest_rms(starts[:, 3:])
    push = _largest_rms(pushes)
    noise = _sensor_noise(scenario, "position_noise")
    velocity_noise = _sensor_noise(scenario, "velocity_noise")

    free_motion = np.median(np.abs(np.linalg.eigvals(jacobians)).max(1))
    settling = _SETTLINGS_IN_RUN / run.duration
    if run.score_from:
        settling = max(settling, min(_SETTLINGS_UNSCORED / run.score_from, 3 * settling))
    slowest = _OVER_FREE_MOTION * float(free_motion)
    rate = max(slowest, min(settling, _fastest_unsaturated(scenario, position, velocity)))
    plan = scenario.timeline.events.fixes
    oldest = interval  # the greatest age of the data behind a command
    if plan:
        oldest = max(interval, plan.taken.every + (0.0 if plan.carried else plan.delay))
    rate = min(rate, scenario.spacecraft.most_per_sample / oldest)

    transient = max(position, velocity / rate, push / rate**2)
    error = error or max(transient / 10, 3 * noise)
    if not error:  # any size serves, since a loop with no error spends nothing
        error = 1e-6 * float(nominal(scenario.system).escape_distance)
    least = _MIN_SIZE_SHARE * error
    sizing = Sizing(
        bandwidth=rate,
        interval=interval,
        error=error,
        initial_error=max(position, least),
        initial_velocity=max(velocity, least * rate),
        position_noise=max(noise, least),
        disturbance=max(push, least * rate**2),
        velocity_noise=max(velocity_noise, least * rate) if scenario.measures_velocity else None,
        fix_interval=None if scenario.sensor is None else scenario.sensor.interval,
        time_scale=scenario.system.time_scale,
        system=nominal(scenario.system),
    )
    is_prompt = not 0 < scenario.spacecraft.fastest_rate < _FAST_ACTUATOR_RATIO * rate
    return sizing, rate >= slowest and is_prompt


def _sensor_noise(scenario: Scenario, key: str) -> float:
    level = getattr(scenario.sensor, key, None)
    return 0.0 if level is None else float(np.max(nominal(level)))


def _largest_rms(vectors: Float[np.ndarray, "... 3"]) -> float:
    """The root mean square on the axis where it is largest."""
    return float(np.sqrt(np.mean(vectors.reshape(-1, 3) ** 2, axis=0)).max())


def _fastest_unsaturated(scenario: Scenario, position: float, velocity: float) -> float:
    """The bandwidth w at which the first command, w^2 position + 2 w velocity, meets the limit."""
    max_acceleration = scenario.spacecraft.most_acceleration
    if math.isinf(max_acceleration) or not (position or velocity):
        return math.inf
    return max_acceleration / (velocity + math.sqrt(velocity**2 + position * max_acceleration))


class _Plant(eqx.Module):
    """A scenario without its law, so that all laws share one compiled probe."""

    system: AbstractDynamics
    reference: AbstractReference
    injection: Injection
    disturbances: tuple[AbstractDisturbance, ...]
    mass: Scalar | None


@unoptimised_jit
def _probe(
    plant: _Plant, times: Float[np.ndarray, " times"]
) -> tuple[Float[Array, "draws 6"], Float[Array, "draws times 3"], Float[Array, "times 6 6"]]:
    """Initial errors, and the disturbances and the linear model along the reference."""

    def one_draw(index: Array) -> tuple[Array, Array]:
        noise = Noise.of_run(0, index)
        drawn = paths.with_leaves(plant, draw(plant, noise))

        def push(time: Scalar) -> Array:
            position, velocity, _ = drawn.reference(time)
            at = Instant(time, position, velocity, drawn.system, noise, drawn.mass)
            pull = drawn.system.pull_at_origin(time)
            total = jnp.zeros(3) if pull is None else pull
            for number, disturbance in enumerate(drawn.disturbances):
                with located(f"disturbances.{number}"):
                    total += disturbance(at)
            return total

        first = drawn.reference(0.0)
        return jnp.concatenate(drawn.injection.start(first)) - first.state, jax.vmap(push)(times)

    system, reference = nominal((plant.system, plant.reference))
    jacobians = jax.vmap(lambda time: system.jacobian(time, reference(time).state))(times)
    return *jax.vmap(one_draw)(jnp.arange(_DRAWS)), jacobians


def with_dormant_gains(scenario: Scenario, free: Sequence[str] | None = None) -> Scenario:
    """Faintly switch on the `free` gains that are zero by default, but that the law proposes.

    A search is in their logarithms, and so could never leave zero.
    """
    law = scenario.law.unscheduled
    names = [name for name in gains_of(law) if free is None or name in free]
    zeros = [name for name in names if at_default(law, name) and not np.any(getattr(law, name))]
    if not zeros or law is not scenario.law:
        return scenario
    given = {name: value for name, value in vars(nominal(law)).items() if value is not None}
    proposal = proposed_gains(type(law), estimate_sizing(scenario), given)
    faint = {name: _FAINT * proposal[name] for name in zeros if name in proposal}
    return scenario.replace(law=law.replace(**faint)) if faint else scenario


def paced_proposals(
    scenario: Scenario, error: float | None, free: list[str]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """For a search of the `free` gains: the proposal at several bandwidths, and other designs."""
    law = nominal(scenario.law.unscheduled)
    sizing = estimate_sizing(scenario, error)
    values = {name: getattr(law, name) for name in declarations(law)}
    given = {name: value for name, value in values.items() if value is not None}
    names = proposed_gains(type(law), sizing, given).keys() & set(free)
    if not names:
        return [], []
    given = {name: value for name, value in given.items() if name not in names}
    proposals = []
    alternatives = []
    for number, factor in enumerate(BANDWIDTH_FACTORS):
        paced = dataclasses.replace(sizing, bandwidth=factor * sizing.bandwidth, given=given)
        proposals.append(proposed_gains(type(law), paced, given))
        if number < _PACED_ALTERNATIVES:
            alternatives += [proposals[-1] | other for other in law.alternatives(paced)]
    return proposals, alternatives
