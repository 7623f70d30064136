"""Impulsive burns."""

from typing import ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array

from jaxsk.core import smooth
from jaxsk.core.arrays import Memory, Scalar, Vector, choose, norm
from jaxsk.core.errors import InputError
from jaxsk.core.fields import FRACTION, NOT_NEGATIVE, POSITIVE, quantity
from jaxsk.core.noise import Noise
from jaxsk.core.units import Units
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.hardware import actuator, propulsion
from jaxsk.models.hardware.actuator import Firing, LimitedCommand, Output, Push, TimedLaw
from jaxsk.models.hardware.propulsion import any_nonzero, exceeds, threshold_gate
from jaxsk.models.hardware.timetable import RunTimes, Timetable, burn_timetable
from jaxsk.models.orbits.reference import AbstractReference, Target


class Burns(propulsion.AbstractRocket):
    """Impulsive manoeuvres: a velocity change at each sample, commanded by a burn law.

    The three errors are one sigma, drawn anew for each burn.

    Give each value with a unit, or as a plain number in model units.

    Args:
        min_burn: (m/s) a smaller burn is skipped.
        max_burn: (m/s) a larger one is scaled down.
        magnitude_error: as a fraction of the burn.
        pointing_error: (rad) about each axis.
        miss_probability: the chance that a burn does not happen.
        fixed_error: (m/s) added to the burn's size.
        mass: (kg) at the start; needed for propellant.
        specific_impulse: (s) if given, the mass falls as propellant is spent.
        propellant: (kg) the run fails when this much is spent; by default 99 % of the mass.
        keep_out: a `KeepOut` cone, in which it cannot thrust.
        windows: the `Windows` in which it may burn.

    Example:
        >>> craft = jaxsk.Burns(min_burn="2 cm/s", magnitude_error="1.5 %", pointing_error="1 deg")
        >>> scenario = jaxsk.load("jwst-like").replace(spacecraft=craft)
    """

    min_burn: Scalar | None = quantity("m/s", None, bounds=NOT_NEGATIVE)
    max_burn: Scalar | None = quantity("m/s", None, bounds=POSITIVE)
    magnitude_error: Scalar = quantity("", 0.0, bounds=FRACTION, role="noise")
    pointing_error: Scalar = quantity("rad", 0.0, bounds=(0.0, 1.0), role="noise")
    miss_probability: Scalar = quantity("", 0.0, bounds=FRACTION, role="chance")
    fixed_error: Scalar | None = quantity("m/s", None, bounds=NOT_NEGATIVE, role="noise")
    mass: Scalar | None = quantity("kg", None, bounds=POSITIVE)
    is_impulsive: ClassVar[bool] = True
    command_unit: ClassVar[str] = "m/s"
    command_meaning: ClassVar[str] = "a change of velocity in m/s, to make at once"
    timing: ClassVar[Literal["sampled", "impulsive"]] = "impulsive"
    most_per_sample: ClassVar[float] = 1.0
    held_share: ClassVar[float] = 0.0
    has_cut_off: ClassVar[bool] = True

    @staticmethod
    def timetable(
        system: AbstractDynamics, reference: AbstractReference, run: RunTimes
    ) -> Timetable:
        return burn_timetable(system, reference, run)

    def __check_init__(self) -> None:
        if exceeds(self.min_burn, self.max_burn):
            raise InputError("is more than max_burn; lower it", "min_burn")

    @property
    def is_random(self) -> bool:
        errors = self.magnitude_error, self.fixed_error, self.pointing_error
        return any_nonzero(*errors, self.miss_probability)

    @property
    def moved_mass(self) -> Scalar | None:
        return self.mass

    @property
    def full_scale(self) -> Scalar | None:
        return self.max_burn

    def command_size(self, units: Units) -> float:
        return units.velocity

    def check_use(self, system: AbstractDynamics, law: TimedLaw, sample_time: float | None) -> None:
        if not self.takes(law):
            problem = f"{type(law).__name__} commands an acceleration"
            remedy = "use the law target-point, discrete-lqr, x-crossing or unstable-mode"
            raise InputError(f"burns are velocity changes, but {problem}; {remedy}")

    def linearised(self) -> "Burns":
        return Burns(windows=self.windows)

    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> LimitedCommand:
        size = norm(command)
        if self.min_burn is not None:
            command = command * threshold_gate(size, self.min_burn, smoothing)
        if self.max_burn is None:
            return LimitedCommand(command, 0.0)
        load = size / self.max_burn
        return LimitedCommand(command / smooth.at_least_one(load, smoothing), load)

    def order(
        self, memory: Memory, command: Vector, request: actuator.Request
    ) -> tuple[Memory, LimitedCommand]:
        return super().order(memory, self.allowed(command, request), request)

    def expected(self, command: Vector) -> Push:
        return Push(command, jnp.zeros(3))

    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        errors = noise.normal(4)
        happens = noise.branch("miss").uniform(1)[0] >= self.miss_probability
        burn = propulsion.rotate(command, self.pointing_error * errors[:3])
        return jnp.where(happens, 1 + self.magnitude_error * errors[3], 0.0) * burn

    def start(self) -> Scalar:
        return 0.0

    def begin_step(self, memory: Scalar, command: Vector, at: Firing) -> tuple[Scalar, Output]:
        # The memory counts firings. Between samples there is no burn, so skip drawing its errors.
        delivered = self.deliver(command, at.position, at.target, at.noise)
        burn = choose(at.is_sample, delivered, command)
        size = norm(burn)
        fired = jnp.sign(size)
        if self.min_burn is not None and not smooth.is_exact(at.smoothing):
            # Smoothing leaves a little of each skipped burn, which counts as part of a firing.
            share = jnp.minimum(size / (self.min_burn + 1e-150), 1.0)
            fired = jnp.where(at.smoothing > 0, share, fired)
        if self.fixed_error is not None:
            error = self.fixed_error * at.noise.branch("fixed").normal(1)[0]
            burn = choose(at.is_sample, burn + fired * error / (size + 1e-60) * burn, burn)
        return memory + fired, Output(burn, burn)

    def acceleration(self, memory: Memory, command: Vector, at: Firing) -> Vector:
        return jnp.zeros(3)

    def totals(self, memory: Scalar) -> dict[str, Array]:
        return {"firings": memory}

    def metrics(
        self, usage: actuator.ThrustStatistics, totals: dict[str, Array], units: Units
    ) -> dict[str, Array]:
        largest = {"max_burn_m_s": usage.peak * units.velocity}
        return largest | totals | self.propellant_metric(usage.delta_v, units)
