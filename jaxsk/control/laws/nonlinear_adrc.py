"""Han's nonlinear ADRC with a self-tuning filter factor (Zhu et al. 2014, corrected)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxsk.control.base import AbstractLaw, Observation, Timing
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector, norm
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.smooth import at_least_one, fal, fhan


class Tracker(NamedTuple):
    """A tracking differentiator. It follows its input two samples late."""

    position: Vector
    velocity: Vector

    def advance_to(self, signal: Vector, bound: Scalar, h: Scalar, width: Scalar) -> "Tracker":
        push = fhan(self.position - signal, self.velocity, bound, h, width)
        return Tracker(self.position + h * self.velocity, self.velocity + h * push)


class HanMemory(NamedTuple):
    wanted: Tracker  # follows the reference
    measured: Tracker  # follows the measurement
    position: Vector  # this field and the next two are the observer's estimates
    velocity: Vector
    acceleration: Vector


class NonlinearADRC(AbstractLaw):
    """Zhu's form of nonlinear ADRC, on the absolute position. For new work, prefer `HanADRC`.

    It has two tracking differentiators, a `fal` observer and `fhan` feedback, stepped by Euler's
    method. With the estimated error E, the filter factor is `h1 = filter_factor + filter_slope
    log10(max(E / filter_threshold, 1))`. Near zero error the feedback is PD with `Kp = 1 / h1^2`
    and `Kd = 2 damping / h1`. `fal` is linear over one sample time, read as a length.

    Give each value with a unit, or as a plain number in model units.

    Args:
        beta1: (1/s) the observer's position gain.
        beta2, beta3: its velocity and disturbance gains, in model units.
        filter_factor: (s) the least h1; the paper's kh + h0.
        filter_slope: (s) the paper's kh.
        filter_threshold: (m) the error from which h1 grows.
        damping: the factor on the velocity error.
        control_bound: (m/s^2) the bound of the feedback's `fhan`.
        reference_bound: (m/s^2) the bound of the reference's differentiator.
        measurement_bound: (m/s^2) the bound of the measurement's differentiator.

    Example:
        >>> law = jaxsk.NonlinearADRC(beta1=600, beta2=3800, beta3=45000, filter_factor=0.02)
        >>> scenario = jaxsk.load("halo-l1").replace(law=law)

    References:
        Zhu, Karimi, Zhang, Gao and Wang, Mathematical Problems in Engineering, 2014,
        doi:10.1155/2014/410989.
    """

    beta1: PerAxis = gain("1/s")
    beta2: PerAxis = gain()
    beta3: PerAxis = gain()
    filter_factor: PerAxis = gain("s", bounds=POSITIVE)
    filter_slope: Scalar = gain("s", 0.0, size=None)
    filter_threshold: Scalar = gain("m", size=None, bounds=POSITIVE, tuned=False)
    damping: PerAxis = gain("", 0.5)
    control_bound: Scalar = gain("m/s^2", 200.0, size=None, bounds=POSITIVE, tuned=False)
    reference_bound: Scalar = gain("m/s^2", 1000.0, size=None, bounds=POSITIVE, tuned=False)
    measurement_bound: Scalar = gain("m/s^2", 2000.0, size=None, bounds=POSITIVE, tuned=False)
    timing: ClassVar[Timing] = "sampled"
    has_robust_proposal: ClassVar[bool] = False  # its differentiators lag by two samples

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        h = sizing.interval
        w = min(16 * sizing.bandwidth, 0.3 / h)  # a triple pole that Euler's steps can follow
        return {
            "beta1": 3 * w,
            "beta2": 3 * w**2 * h**0.5,
            "beta3": w**3 * h**0.75,
            "filter_factor": 4 / w,
            "filter_threshold": sizing.error,
        }

    def start(self, seen: Observation) -> HanMemory:
        h: Scalar = seen.model.sample_time
        velocity = seen.target.velocity + seen.error_rate_or_zero
        wanted = Tracker(seen.target.position - 2 * h * seen.target.velocity, seen.target.velocity)
        measured = Tracker(seen.position - 2 * h * velocity, velocity)
        return HanMemory(wanted, measured, *measured, jnp.zeros(3))

    def command(self, memory: HanMemory, seen: Observation) -> Vector:
        error = memory.wanted.position - memory.position
        error_rate = memory.wanted.velocity - memory.velocity
        excess = at_least_one(norm(error) / self.filter_threshold, seen.smoothing)
        horizon = self.filter_factor + self.filter_slope * jnp.log10(excess)
        push = fhan(error, self.damping * error_rate, self.control_bound, horizon, seen.smoothing)
        return -push - memory.acceleration

    def advance(self, memory: HanMemory, seen: Observation, applied: Vector) -> HanMemory:
        h: Scalar = seen.model.sample_time
        width = seen.smoothing
        mismatch = memory.position - memory.measured.position
        acceleration = memory.acceleration + applied - self.beta2 * fal(mismatch, 0.5, h, width)
        return HanMemory(
            memory.wanted.advance_to(seen.target.position, self.reference_bound, h, width),
            memory.measured.advance_to(seen.position, self.measurement_bound, h, width),
            memory.position + h * (memory.velocity - self.beta1 * mismatch),
            memory.velocity + h * acceleration,
            memory.acceleration - h * self.beta3 * fal(mismatch, 0.25, h, width),
        )

    def signals(self, memory: HanMemory, seen: Observation) -> dict[str, Vector]:
        return {
            "error": memory.position - memory.wanted.position,
            "innovation": memory.measured.position - memory.position,
            "disturbance": memory.acceleration,
        }
