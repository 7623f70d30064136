"""Everything that defines a run."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsk.control.base import AbstractLaw, Model
from jaxsk.core import fields, paths
from jaxsk.core.arrays import PerAxis, PerState, Scalar, Vector, is_traced, outside_transformations
from jaxsk.core.bare import TypicalScales, check_bare
from jaxsk.core.concrete import LastConcrete
from jaxsk.core.distributions import AbstractDistribution, is_distribution, nominal
from jaxsk.core.errors import InputError, located, short_repr, unknown
from jaxsk.core.fields import Bare, Part, Quantity, quantity, to_model_units
from jaxsk.core.noise import Noise
from jaxsk.core.quantities import Scales
from jaxsk.core.units import DAY, Units
from jaxsk.models.dynamics.base import AbstractDisturbance, AbstractDynamics, Instant
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.kicks import Kick
from jaxsk.models.hardware.actuator import AbstractActuator
from jaxsk.models.hardware.faults import Fault, SensorOutage
from jaxsk.models.hardware.propulsion import AbstractRocket
from jaxsk.models.hardware.sensor import AbstractSensor, ExactSensor
from jaxsk.models.hardware.thrusters import Thrusters
from jaxsk.models.hardware.windows import Windows
from jaxsk.models.navigation.base import AbstractNavigator
from jaxsk.models.orbits.reference import AbstractReference, Target
from jaxsk.simulation.orbit_source import OrbitSource
from jaxsk.simulation.randomness import NoisyPart, draws_noise
from jaxsk.simulation.run import Run
from jaxsk.simulation.timeline import AbstractTimeline, Needs, make_timeline


class Injection(Part):
    """The error at the start of a run, on each axis.

    Give each value with a unit, or as a plain number in model units.

    Args:
        position: (m) added to the reference's position.
        velocity: (m/s) added to its velocity.
        state: six numbers in model units to add them to, instead of the reference's start.

    Example:
        >>> injection = jaxsk.Injection(jaxsk.Normal(0, "50 km"), ["1 cm/s", 0, 0])
        >>> scenario = jaxsk.load("halo-l1").replace(injection=injection)
    """

    position: PerAxis = quantity("m", 0.0, size=3)
    velocity: PerAxis = quantity("m/s", 0.0, size=3)
    state: PerState | None = quantity("", None, size=6)

    def start(self, target: Target) -> tuple[Vector, Vector]:
        """The first position and velocity, given the reference's first `target`."""
        state = target.state if self.state is None else jnp.broadcast_to(self.state, 6)
        return state[:3] + self.position, state[3:] + self.velocity


class Gain(NamedTuple):
    """A gain of a scenario. `part` is `law`, `navigation` or `reference`, and `key` its field."""

    path: str
    declared: Quantity
    value: Any
    part: str
    key: str

    def __repr__(self) -> str:
        return f"Gain({self.path}={self.value}, in model units)"


_REQUIRED_PARTS: dict[str, tuple[type, str]] = {
    "system": (AbstractDynamics, 'a model, such as jaxsk.CR3BP.named("sun-earth")'),
    "reference": (AbstractReference, "a reference; that of an orbit is orbit.reference()"),
    "law": (AbstractLaw, "an instance of a law, such as jaxsk.propose(jaxsk.PID, scenario)"),
    "run": (Run, "a jaxsk.Run"),
    "spacecraft": (AbstractActuator, "an actuator, such as jaxsk.Thrusters()"),
    "injection": (Injection, "a jaxsk.Injection"),
}


class Scenario(Part):
    """Everything that defines a run: the plant, the reference, the law and the hardware.

    The values of its parts may carry units, as text (`"60 mN"`) or as pint or Astropy quantities.
    They are converted here, and held in the model units of `system`. A scenario is immutable and is
    a pytree, so it passes through `jax.jit`, `jax.grad` and `jax.vmap`.

    Args:
        system: the dynamics, such as a `CR3BP`.
        reference: the trajectory to follow.
        law: the control law. Gains that it leaves out are proposed, as a navigator's are.
        run: the duration, the sample time and the scoring, as a `Run`.
        spacecraft: the actuator; by default thrusters with no limit.
        sensor: without one, the law sees the exact state.
        injection: the error at the start.
        disturbances: accelerations and kicks that the law is not told of.
        faults: failures of the actuator and outages of the sensor.
        timeline: the steps, which follow from the rest. Leave it out.
        navigation: a filter; without one, the law sees the newest fix.
        orbit_source: what `load` keeps of the file, so that cases can vary the orbit. Leave it out.

    Example:
        >>> scenario = jaxsk.Scenario(
        ...     jaxsk.Hill("500 km"),
        ...     jaxsk.FixedPoint(["0 m", "1 km", "0 m"]),
        ...     jaxsk.LinearADRC(controller_bandwidth="3 rad/min", observer_bandwidth="12 rad/min"),
        ...     jaxsk.Run("1 h", sample_time="2 s"),
        ...     spacecraft=jaxsk.Thrusters(mass="12 kg", max_thrust="100 mN"),
        ... )
        >>> scenario.run.duration
        3600.0
    """

    system: AbstractDynamics
    reference: AbstractReference
    law: AbstractLaw
    run: Run
    spacecraft: AbstractActuator = eqx.field(default_factory=Thrusters)
    sensor: AbstractSensor | None = None
    injection: Injection = eqx.field(default_factory=Injection)
    disturbances: tuple[AbstractDisturbance, ...] = eqx.field(default=(), converter=tuple)
    faults: tuple[Fault | SensorOutage, ...] = eqx.field(default=(), converter=tuple)
    timeline: AbstractTimeline = None  # type: ignore[assignment]
    navigation: AbstractNavigator | None = None
    orbit_source: OrbitSource = eqx.field(default=OrbitSource(), static=True, repr=False)
    _last_concrete: LastConcrete = eqx.field(default=LastConcrete(), static=True, repr=False)
    #: Fills in a part's missing gains. `analysis.proposal` sets it, since it needs a later layer.
    _completed: ClassVar[Callable[[Any, "Scenario"], Any]]

    def __post_init__(self) -> None:
        self._check_types()
        self._convert_units()
        self._check_compatibility()
        self._choose_cut_off()
        if self.timeline is None or self.timeline.events.needs != self._needs():
            system, reference = nominal((self.system, self.reference))
            self.timeline = make_timeline(system, reference, self.run, self._needs())
        self._check_windows()
        self._check_bare_gains()
        self._propose_missing_gains()
        self._last_concrete = self._last_concrete.updated(self)
        if not is_traced((self.system, self.reference, self.law)):
            with located("law"), jax.ensure_compile_time_eval():
                nominal(self.law).unscheduled.check_design(self.model)

    def _check_types(self) -> None:
        for name, (kind, remedy) in _REQUIRED_PARTS.items():
            part = getattr(self, name)
            if not isinstance(part, kind):
                raise InputError(f"is {short_repr(part)}; give {remedy}", name)

    def _convert_units(self) -> None:
        self.disturbances = tuple(self.disturbances)
        self.faults = tuple(self.faults)
        for name in ("system", "reference"):  # they define a period, so they cannot use one
            with located(name):
                setattr(self, name, to_model_units(getattr(self, name), lambda: Scales(self.units)))
        for name in (*_REQUIRED_PARTS, "sensor", "navigation", "disturbances", "faults"):
            with located(name):
                setattr(self, name, to_model_units(getattr(self, name), lambda: scales_of(self)))

    def _check_windows(self) -> None:
        if self.windows is not None and not is_traced(self.timeline):
            times, starts = self.timeline.nodes()
            with located("spacecraft.windows"):
                self.windows.check_commands(self.system, times[starts], self.model.held_time)

    def _check_bare_gains(self) -> None:
        """Check that gains given without a unit are plausible, then remove their `Bare` mark."""
        bare = {
            gain.path: (np.asarray(gain.value), gain.declared.unit)
            for gain in self.gains.values()
            if isinstance(gain.value, Bare)
        }
        if bare and (plant := concrete(without(self, "law", "navigation"))):
            check_bare(bare, yardsticks_of(plant))
        for name in {path.partition(".")[0] for path in bare}:
            setattr(self, name, jax.tree.map(_unwrap_bare, getattr(self, name)))

    def _propose_missing_gains(self) -> None:
        if self.navigation is not None:  # first, since the law's stability depends on it
            self.navigation = self._with_proposed_gains("navigation", self.navigation)
        if fields.missing_gains(self.law.unscheduled):
            fixed_law = self._with_proposed_gains("law", self.law.unscheduled)
            self.law = self.law.with_unscheduled(fixed_law)

    def _with_proposed_gains(self, name: str, part: Any) -> Any:
        missing = fields.missing_gains(part)
        if not missing:
            return part
        plant = concrete(without(self, "law", name))
        if plant is None:
            remedy = "give it, or take it from jaxsk.propose outside the transformation"
            problem = f"cannot be proposed from traced values; {remedy}"
            raise InputError(problem, f"{name}.{missing[0]}")
        with outside_transformations():
            return type(self)._completed(part, plant)

    def _needs(self) -> Needs:
        sensor = self.sensor or ExactSensor()
        has_state = bool(jax.tree.leaves(nominal(sensor).start()))
        is_planned = sensor.interval or sensor.delay or has_state or self.navigation or self.outages
        return Needs(
            self.spacecraft.timetable,
            self.law.unscheduled.survey(),
            (sensor.interval, sensor.delay) if is_planned else None,
            tuple((kick.first, kick.every) for kick in self.kicks.values()),
            self.burn_plan.joints,
            bool(sensor.cut_off) and self.spacecraft.has_cut_off,
        )

    def _choose_cut_off(self) -> None:
        """By default, time the fixes for the burns if they could otherwise be stale."""
        sensor = self.sensor or ExactSensor()
        may_be_old = sensor.interval or sensor.delay or self.outages
        if sensor.cut_off is None and may_be_old and self.spacecraft.has_cut_off:
            self.sensor = sensor.replace(cut_off=True)

    def _check_compatibility(self) -> None:
        with located("spacecraft"):
            self.spacecraft.check_use(self.system, self.law, self.run.sample_time)
        self.law.check_navigator(self.navigation)
        if self.sensor is not None and self.sensor.delay >= self.run.duration:
            raise InputError("is as long as the run, so no fix arrives; shorten it", "sensor.delay")
        last_time = min(self.reference.last_time, self.system.last_time)
        if self.run.duration > last_time * (1 + 1e-12):
            days = last_time * self.units.time / DAY
            raise InputError(f"the reference ends after {days:.6g} d; shorten it", "run.duration")

    def replace(self, **changes: object) -> Self:
        """Make a copy with some parts changed.

        Args:
            **changes: parts by the names of the constructor, such as `law=...`.

        Returns:
            The new scenario.
        """
        if {"system", "reference", "run"} & changes.keys():
            changes.setdefault("timeline", None)
        if {"system", "reference"} & changes.keys():
            changes.setdefault("orbit_source", OrbitSource())
        return super().replace(**changes)

    def with_gains(self, **gains: object) -> Self:
        """Make a copy with some gains changed.

        Args:
            **gains: named as in `gains`, with units or in model units. They may be JAX tracers.

        Returns:
            The new scenario.
        """
        parts: dict[str, dict[str, object]] = {}
        for name, value in gains.items():
            part, _, key = name.rpartition(".")
            if part and name not in self.gains:
                raise unknown("gain", name, self.gains)
            parts.setdefault(part or "law", {})[key] = value
        changed = {part: getattr(self, part).replace(**keys) for part, keys in parts.items()}
        return dataclasses.replace(self, **changed)

    @property
    def gains(self) -> dict[str, Gain]:
        """What can be tuned: the law's gains by name, and others as `navigation.NAME`."""
        fixed_law = self.law.unscheduled
        law_path = "law" if fixed_law is self.law else "law.law"
        parts = {"law": fixed_law, "navigation": self.navigation, "reference": self.reference}
        gains = {}
        for part, module in parts.items():
            if module is None:
                continue
            for key, declared in fields.gains_of(module).items():
                name = key if part == "law" else f"{part}.{key}"
                path = f"{law_path}.{key}" if part == "law" else name
                gains[name] = Gain(path, declared, getattr(module, key), part, key)
        return gains

    @property
    def kicks(self) -> dict[int, Kick]:
        """The kicks, by their index among the disturbances."""
        return {n: push for n, push in enumerate(self.disturbances) if isinstance(push, Kick)}

    @property
    def outages(self) -> list[SensorOutage]:
        """The faults that are outages of the sensor."""
        return [fault for fault in self.faults if isinstance(fault, SensorOutage)]

    @property
    def windows(self) -> Windows | None:
        """When the spacecraft may thrust; None for always."""
        return self.spacecraft.windows if isinstance(self.spacecraft, AbstractRocket) else None

    @property
    def burn_plan(self) -> AbstractDynamics | AbstractReference:
        """The part whose `joints` and `planned_burns` the spacecraft follows."""
        return self.system if self.system.joints else self.reference

    def instant(self, time: Scalar, target: Target, noise: Noise) -> Instant:
        """What a disturbance gets at a `time` on a `target`, with this `noise` and full tanks."""
        mass = self.spacecraft.moved_mass
        return Instant(time, target.position, target.velocity, self.system, noise, mass)

    @property
    def measures_velocity(self) -> bool:
        """Whether a fix holds a velocity."""
        sensor, system = nominal((self.sensor or ExactSensor(), self.system))

        def measure() -> tuple[Vector, Vector | None]:
            at = Instant(0.0, jnp.ones(3), jnp.ones(3), system, Noise.of_run(0, 0))
            return sensor.measure(sensor.start(), at)

        return eqx.filter_eval_shape(measure)[1] is not None

    def with_run(self, **settings: object) -> Self:
        """Make a copy with some settings of its `Run` changed.

        Args:
            **settings: such as `duration="90 d"`.

        Returns:
            The new scenario.
        """
        return self.replace(run=self.run.replace(**settings))

    def lasting(self, duration: float) -> Self:
        """A copy with another `duration`, and with the same steps and noise."""
        step = self.run.step or (None if self.run.sample_time else self.timeline.interval)
        return self.with_run(duration=duration, step=step)

    @property
    def units(self) -> Units:
        """The model units, in which it holds every value."""
        return self.system.units

    @property
    def sample_time(self) -> float | None:
        """The time between samples, or None if the law runs continuously."""
        continuous = self.run.sample_time is None and self.law.timing == "any"
        return None if continuous and not self.timeline.has_timetable else self.timeline.interval

    @property
    def model(self) -> Model:
        """The nominal model, which is all that the law is told."""
        system, reference = nominal((self.system, self.reference))
        transitions = getattr(self.timeline, "transitions", None)
        survey = getattr(self.timeline, "survey", None)
        duration = self.run.duration
        held_share = self.spacecraft.held_share
        return Model(system, reference, duration, self.sample_time, transitions, held_share, survey)

    @property
    def dispersions(self) -> dict[str, AbstractDistribution]:
        """The distributions, by path."""
        return dispersions_of(self)

    def draw(self, noise: Noise) -> dict[str, Array]:
        """A value for each distribution, from `noise` and its own key alone."""
        return draw(self, noise)

    @property
    def is_random(self) -> bool:
        """Whether runs differ from one another."""
        parts: list[NoisyPart | None] = [self.spacecraft, self.sensor, *self.disturbances]
        return bool(self.dispersions) or any(draws_noise(part, self.model) for part in parts)


def _unwrap_bare(leaf: object) -> object:
    return np.asarray(leaf) if isinstance(leaf, Bare) else leaf


def concrete(scenario: Scenario) -> Scenario | None:
    """Give each traced value its last value outside a transformation; None if it had none."""
    return scenario._last_concrete.replace_tracers(scenario)


def without(scenario: Scenario, *parts: str) -> Scenario:
    """A copy with these parts set to None, made without the constructor's checks."""
    other = copy.copy(scenario)
    vars(other).update(dict.fromkeys(parts))
    return other


def yardsticks_of(scenario: Scenario) -> TypicalScales:
    system = nominal(scenario.system)
    interval = scenario.timeline.interval
    with outside_transformations():
        escape_distance = float(system.escape_distance)
        return TypicalScales(scenario.units, system.time_scale, interval, escape_distance)


def scales_of(scenario: Scenario) -> Scales:
    """What `LU`, `TU` and `period` stand for in the scenario's values."""
    system = scenario.system
    period = nominal(scenario.reference).period
    period = system.leader.period if isinstance(system, EarthOrbit) else period
    return Scales(scenario.units, None if period is None or is_traced(period) else float(period))


def dispersions_of(tree: PyTree) -> dict[str, AbstractDistribution]:
    """The distributions that are drawn once for each run, by path."""
    redrawn = {path for path, declared in paths.quantities(tree).items() if declared.redrawn}
    leaves = paths.leaves(tree).items()
    return {path: leaf for path, leaf in leaves if is_distribution(leaf) and path not in redrawn}


def draw(tree: PyTree, noise: Noise) -> dict[str, Array]:
    values = {}
    for path, distribution in dispersions_of(tree).items():
        shape = distribution.random_shape
        uniform = noise.branch(path).uniform(math.prod(shape))
        values[path] = distribution.quantile(uniform.reshape(shape))
    return values
