"""Gains for a law from what its scenario says."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.compiler.kept import brief_jit
from jaxsk.control.base import AbstractLaw, Memory, Observation, Timing
from jaxsk.control.sizing import Sizing
from jaxsk.core import paths
from jaxsk.core.arrays import Scalar, Vector, as_arrays
from jaxsk.core.distributions import awaits_units, nominal
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import Quantity, declarations, defaults_of
from jaxsk.core.noise import Noise
from jaxsk.dynamics.base import AbstractDisturbance, AbstractDynamics, Instant
from jaxsk.navigation.base import AbstractNavigator
from jaxsk.orbits.reference import AbstractReference
from jaxsk.simulation.run import Run
from jaxsk.simulation.scenario import Injection, Scenario, draw, scales_of

Law = TypeVar("Law", bound=AbstractLaw | AbstractNavigator)

_DRAWS, _TIMES = 16, 31  # a prime, so that whole periods are probed at every phase
#: Time constants that fit into the run, or before its scoring starts.
_SETTLINGS_IN_RUN, _SETTLINGS_UNSCORED = 15.0, 4.0
#: A law with no model needs this many times the fastest free mode to be stable with some margin.
_OVER_FREE_MOTION = 3.0
#: No size is taken as less than this share of the error, since laws divide by them.
_LEAST = 1e-3


def propose(
    law: type[Law], scenario: Scenario, error_km: float | None = None, **given: object
) -> Law:
    """Make a law or a navigator with gains that suit a scenario.

    The gains follow from one bandwidth and from the sizes of the scenario's errors, which a
    `Sizing` holds. They are a brisk and stable start, not an economical design.

    Args:
        law: the class, such as `jaxsk.PID`.
        scenario: whose time scale, sampling, noise and thrust size the gains. Its law is ignored.
        error_km: the position error to aim for, in km.
        **given: keys of the law to set yourself, with units or in model units.

    Returns:
        An instance of `law`.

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
    return law(**proposed_gains(law, size_up(scenario, error), given) | given)


def proposed_gains(law: type[Law], sizing: Sizing, given: Mapping[str, object]) -> dict[str, Any]:
    """What the law proposes, checked against what it declares."""
    gains = dict(law.propose(dataclasses.replace(sizing, given=nominal(dict(given)))))
    declared, defaults = declarations(law), defaults_of(law)
    with located(f"{law.__name__}.propose"):
        for name in gains.keys() - declared.keys():
            raise unknown("gain", name, declared)
    for name in declared:
        if name not in gains | defaults | dict(given):
            raise InputError("is missing; add it", name)
    return gains


class _Coast(AbstractLaw):
    kind: Timing = eqx.field(static=True)

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return "any" if self.kind == "sampled" else self.kind

    def command(self, memory: Memory, seen: Observation) -> Vector:
        return jnp.zeros(3)


def without_law(
    system: AbstractDynamics, reference: AbstractReference, run: Run, **parts: Any
) -> Scenario:
    """A scenario to size up before its law exists."""
    return Scenario(system, reference, _Coast(parts["spacecraft"].timing), run, **parts)


def size_up(scenario: Scenario, error: float | None = None) -> Sizing:
    """`error` is the position error to aim for, if it is known."""
    run, interval = scenario.run, scenario.timeline.interval
    plant = scenario.system, scenario.reference, scenario.injection, scenario.disturbances
    times = run.duration * (np.arange(_TIMES) + 0.5) / _TIMES
    # A user's model may be undefined exactly on the reference, as the direction of no velocity is.
    probed = _probe(as_arrays(_Plant(*plant)), times)
    starts, pushes, jacobians = (np.where(np.isfinite(each), each, 0.0) for each in probed)
    position, velocity, push = map(_typical, (starts[:, :3], starts[:, 3:], pushes))
    noise, velocity_noise = (
        float(np.max(0.0 if level is None else nominal(level)))
        for level in (
            getattr(scenario.sensor, key, None) for key in ("position_noise", "velocity_noise")
        )
    )

    free_motion = np.median(np.abs(np.linalg.eigvals(jacobians)).max(1))
    settling = _SETTLINGS_IN_RUN / run.duration
    if run.score_from:
        settling = max(settling, min(_SETTLINGS_UNSCORED / run.score_from, 3 * settling))
    slowest = _OVER_FREE_MOTION * float(free_motion)
    rate = max(slowest, min(settling, _fastest_unsaturated(scenario, position, velocity)))
    plan = scenario.timeline.events.fixes
    oldest = max(interval, plan.taken.every + plan.delay if plan else 0.0)
    rate = min(rate, scenario.spacecraft.most_per_sample / oldest)

    transient = max(position, velocity / rate, push / rate**2)
    # With nothing to go by, any size serves: a loop with no error spends nothing.
    error = (
        error
        or max(transient / 10, 3 * noise)
        or 1e-6 * float(nominal(scenario.system).escape_distance)
    )
    least = _LEAST * error
    return Sizing(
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
    )


def _typical(vectors: Float[np.ndarray, "... 3"]) -> float:
    """The root mean square on the axis where it is largest."""
    return float(np.sqrt(np.mean(vectors.reshape(-1, 3) ** 2, axis=0)).max())


def _fastest_unsaturated(scenario: Scenario, position: float, velocity: float) -> float:
    """The bandwidth w at which the first command, w^2 position + 2 w velocity, meets the limit."""
    most = scenario.spacecraft.most_acceleration
    if math.isinf(most) or not (position or velocity):
        return math.inf
    return most / (velocity + math.sqrt(velocity**2 + position * most))


class _Plant(eqx.Module):
    """A scenario without its law, so that all laws share one compiled probe."""

    system: AbstractDynamics
    reference: AbstractReference
    injection: Injection
    disturbances: tuple[AbstractDisturbance, ...]


@brief_jit
def _probe(
    plant: _Plant, times: Float[np.ndarray, " times"]
) -> tuple[Float[Array, "draws 6"], Float[Array, "draws times 3"], Float[Array, "times 6 6"]]:
    """Initial errors, and the disturbances and the linear model along the reference."""

    def one(index: Array) -> tuple[Array, Array]:
        noise = Noise.of_run(0, index)
        drawn = paths.with_leaves(plant, draw(plant, noise))

        def push(time: Scalar) -> Array:
            position, velocity, _ = drawn.reference(time)
            at, total = Instant(time, position, velocity, drawn.system, noise), jnp.zeros(3)
            for number, disturbance in enumerate(drawn.disturbances):
                with located(f"disturbances.{number}"):
                    total += disturbance(at)
            return total

        first = drawn.reference(0.0)
        return jnp.concatenate(drawn.injection.start(first)) - first.state, jax.vmap(push)(times)

    system, reference = nominal((plant.system, plant.reference))
    jacobians = jax.vmap(lambda time: system.jacobian(time, reference(time).state))(times)
    return *jax.vmap(one)(jnp.arange(_DRAWS)), jacobians
