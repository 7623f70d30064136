"""Everything that defines a run."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsk.control.base import AbstractLaw, Model
from jaxsk.core import paths
from jaxsk.core.arrays import PerAxis, PerState, Vector
from jaxsk.core.distributions import is_distribution, nominal
from jaxsk.core.errors import InputError
from jaxsk.core.fields import Part, quantity
from jaxsk.core.noise import Noise
from jaxsk.core.units import DAY, Units
from jaxsk.dynamics.base import AbstractDisturbance, AbstractDynamics
from jaxsk.hardware.actuator import AbstractActuator
from jaxsk.hardware.dipoles import Dipoles
from jaxsk.hardware.faults import Fault
from jaxsk.hardware.sensor import Sensor
from jaxsk.hardware.thrusters import Thrusters
from jaxsk.orbits.reference import AbstractReference, Target
from jaxsk.simulation.run import Run
from jaxsk.simulation.timeline import AbstractTimeline, make_timeline


class Injection(Part):
    """The error at the start, added to the reference's start or to `state` if that is given."""

    position: PerAxis = quantity("m", 0.0, size=3)
    velocity: PerAxis = quantity("m/s", 0.0, size=3)
    state: PerState | None = quantity("", None, size=6)

    def start(self, target: Target) -> tuple[Vector, Vector]:
        state = target.state if self.state is None else jnp.broadcast_to(self.state, 6)
        return state[:3] + self.position, state[3:] + self.velocity


class Scenario(Part):
    """A plant, a reference, a law and a run, all in the model units of `system`.

    It is a pytree, so it can be passed through `jax.jit`, `jax.grad` and `jax.vmap`. With no
    `sensor` the law sees the exact state. `timeline` is derived from the rest.
    """

    system: AbstractDynamics
    reference: AbstractReference
    law: AbstractLaw
    run: Run
    spacecraft: AbstractActuator = eqx.field(default_factory=Thrusters)
    sensor: Sensor | None = None
    injection: Injection = eqx.field(default_factory=Injection)
    disturbances: tuple[AbstractDisturbance, ...] = eqx.field(default=(), converter=tuple)
    faults: tuple[Fault, ...] = eqx.field(default=(), converter=tuple)
    timeline: AbstractTimeline = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._check_pairing()
        if self.timeline is None:
            system, reference = nominal((self.system, self.reference))
            self.timeline = make_timeline(system, reference, self.run, self.spacecraft.is_impulsive)

    def _check_pairing(self) -> None:
        impulsive, law = self.spacecraft.is_impulsive, type(self.law).__name__
        if impulsive and self.law.timing != "impulsive":
            raise InputError(
                f"burns are velocity changes, but {law} commands an acceleration; use the law "
                "target-point or discrete-lqr",
                "spacecraft",
            )
        if self.law.timing == "impulsive" and not impulsive:
            raise InputError(f'{law} commands burns; set kind = "impulsive"', "spacecraft")
        if not impulsive and (self.run.first_burn or self.run.burn_times):
            raise InputError('burn times need a spacecraft with kind = "impulsive"', "run")
        if isinstance(self.spacecraft, Dipoles) and not self.system.is_relative:
            raise InputError(
                "dipoles act between two satellites; use a relative model", "spacecraft"
            )
        known = min(self.reference.last_time, self.system.last_time)
        if self.run.duration > known * (1 + 1e-12):
            days = known * self.units.time / DAY
            raise InputError(f"the reference ends after {days:.6g} d; shorten it", "run.duration")

    def replace(self, **changes: Any) -> Self:
        """A copy with some parts changed."""
        burns = changes.get("spacecraft", self.spacecraft).is_impulsive
        timed = {"system", "reference", "run"} & changes.keys()
        if timed or burns != self.spacecraft.is_impulsive:
            changes.setdefault("timeline", None)
        return super().replace(**changes)

    def with_gains(self, **gains: Any) -> Self:
        """A copy with some of the law's gains changed. They may be traced."""
        return dataclasses.replace(self, law=self.law.replace(**gains))

    def with_run(self, **settings: Any) -> Self:
        return self.replace(run=self.run.replace(**settings))

    @property
    def units(self) -> Units:
        return self.system.units

    @property
    def sample_time(self) -> float | None:
        """None if the law runs continuously."""
        continuous = self.run.sample_time is None and self.law.timing == "any"
        return None if continuous else self.timeline.interval

    @property
    def model(self) -> Model:
        """What the law is told."""
        system, reference = nominal((self.system, self.reference))
        transitions = getattr(self.timeline, "transitions", None)
        return Model(system, reference, self.run.duration, self.sample_time, transitions)

    @property
    def dispersions(self) -> dict[str, Any]:
        """The distributions, by path."""
        return dispersions_of(self)

    def draw(self, noise: Noise) -> dict[str, Array]:
        """A value for each distribution. It depends on the path, not on what else is drawn."""
        return draw(self, noise)

    @property
    def is_random(self) -> bool:
        """Whether runs differ from one another."""
        parts: list[Any] = [self.spacecraft, self.sensor, *self.disturbances]
        return bool(self.dispersions) or any(part and part.is_random for part in parts)


def dispersions_of(tree: Any) -> dict[str, Any]:
    return {path: leaf for path, leaf in paths.leaves(tree).items() if is_distribution(leaf)}


def draw(tree: Any, noise: Noise) -> dict[str, Array]:
    values = {}
    for path, distribution in dispersions_of(tree).items():
        shape = distribution.random_shape
        uniform = noise.branch(path).uniform(math.prod(shape))
        values[path] = distribution.quantile(uniform.reshape(shape))
    return values
