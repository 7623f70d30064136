"""Sliding mode on a filtered observer, with feed-forward (Cai et al. 2013, corrected)."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from jaxsk.control.base import AbstractLaw, Observation
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.smooth import fal, fhan, sat


class SlidingMemory(NamedTuple):
    filtered: Vector  # the measured error after the low-pass filter
    filtered_estimate: Vector  # the observer's estimate of `filtered`
    error: Vector
    error_rate: Vector
    disturbance: Vector
    profile: Vector
    profile_rate: Vector


def surface_gains(sizing: Sizing) -> Proposal:
    """A proposal for the surface and the profile, with both poles of the error at the bandwidth."""
    w = sizing.bandwidth
    layer = sizing.given.get("boundary_layer", w * sizing.error)
    return {
        "surface_slope": w,
        "reaching_gain": 0.7 * w,
        "switching_gain": 0.3 * w * layer,
        "boundary_layer": layer,
        "profile_acceleration": 0.3 * w**2 * sizing.transient,
        "profile_time": max(0.25 / w, 2 * sizing.interval),
    }


class SurfaceGains(Protocol):
    """The gains of a law that the reaching law reads."""

    @property
    def surface_slope(self) -> PerAxis: ...
    @property
    def switching_gain(self) -> PerAxis: ...
    @property
    def reaching_gain(self) -> PerAxis: ...
    @property
    def boundary_layer(self) -> PerAxis: ...


def reaching_acceleration(
    law: SurfaceGains, position_gap: Vector, velocity_gap: Vector, width: Scalar
) -> Vector:
    """The reaching law's acceleration, from the profile's lead in position and in velocity."""
    surface = velocity_gap + law.surface_slope * position_gap
    switching = law.switching_gain * sat(surface * (1 / law.boundary_layer), width)
    return law.surface_slope * velocity_gap + switching + law.reaching_gain * surface


class SlidingMode(AbstractLaw):
    """Cai's form of sliding mode. For new work, prefer `BandwidthSlidingMode`.

    The error follows a time-optimal profile to zero. On the surface `s = (profile_rate - rate) +
    surface_slope (profile - error)`, the reaching law is `s' = -switching_gain sat(s /
    boundary_layer) - reaching_gain s`.

    Give each value with a unit, or as a plain number in model units.

    Args:
        filter_time: (s) the time constant of a low-pass filter on the position, which the observer
            models.
        beta0: (1/s) the observer's gain on the filter's mismatch.
        beta1, beta2, beta3: its gains on `fal` of that mismatch, with powers 1/2, 1/4 and 1/8, in
            model units.
        linear_zone: (m) the half-width of the linear zone of `fal`.
        surface_slope: (1/s) the rate at which the error decays on the surface.
        switching_gain: (m/s^2) the size of the switching term.
        reaching_gain: (1/s) the linear rate at which the surface is reached.
        boundary_layer: (m/s) the distance from the surface at which the switching term saturates.
        profile_acceleration: (m/s^2) the largest acceleration of the profile.
        profile_time: (s) the time constant with which the profile ends.
        rejection: the share of the estimated disturbance that is cancelled.

    Example:
        >>> scenario = jaxsk.load("halo-l1")
        >>> scenario = scenario.replace(law=jaxsk.propose(jaxsk.SlidingMode, scenario))

    References:
        Cai, Yang, Zhu and Zhang, Science China Technological Sciences 56, 2013.
    """

    filter_time: PerAxis = gain("s", bounds=POSITIVE)
    beta0: PerAxis = gain("1/s")
    beta1: PerAxis = gain()
    beta2: PerAxis = gain()
    beta3: PerAxis = gain()
    linear_zone: Scalar = gain("m", size=None, bounds=POSITIVE, tuned=False)
    surface_slope: PerAxis = gain("1/s")
    switching_gain: PerAxis = gain("m/s^2")
    reaching_gain: PerAxis = gain("1/s")
    boundary_layer: PerAxis = gain("m/s", bounds=POSITIVE, tuned=False)
    profile_acceleration: PerAxis = gain("m/s^2", bounds=POSITIVE)
    profile_time: Scalar = gain("s", size=None, bounds=POSITIVE, tuned=False)
    rejection: PerAxis = gain("", 1.0, scale="linear", tuned=False)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        w = min(4 * sizing.bandwidth, 0.5 / sizing.interval)  # four poles that RK4 can follow
        lag = sizing.given.get("filter_time", 1 / w)
        zone = sizing.given.get("linear_zone", sizing.transient)
        return surface_gains(sizing) | {
            "filter_time": lag,
            "linear_zone": zone,
            "beta0": np.maximum(4 * w - 1 / lag, w),
            "beta1": 6 * w**2 * lag * zone**0.5,
            "beta2": 4 * w**3 * lag * zone**0.75,
            "beta3": w**4 * lag * zone**0.875,
        }

    def start(self, seen: Observation) -> SlidingMemory:
        error = seen.error
        zero = jnp.zeros(3)
        return SlidingMemory(error, error, error, seen.error_rate_or_zero, zero, error, zero)

    def _profile_command(self, memory: SlidingMemory, width: Scalar) -> Vector:
        bound = self.profile_acceleration
        return fhan(memory.profile, memory.profile_rate, bound, self.profile_time, width)

    def command(self, memory: SlidingMemory, seen: Observation) -> Vector:
        position_gap = memory.profile - memory.error
        velocity_gap = memory.profile_rate - memory.error_rate
        width = seen.smoothing
        push = self._profile_command(memory, width)
        wanted = push + reaching_acceleration(self, position_gap, velocity_gap, width)
        natural = self.rejection * memory.disturbance + seen.drift(memory.error, memory.error_rate)
        return seen.feedforward + wanted - natural

    def rate(self, memory: SlidingMemory, seen: Observation, applied: Vector) -> SlidingMemory:
        mismatch = memory.filtered_estimate - memory.filtered
        filter_rate = 1 / self.filter_time
        known = seen.drift(memory.error, memory.error_rate) + applied - seen.feedforward

        def mismatch_power(power: float) -> Vector:
            return fal(mismatch, power, self.linear_zone, seen.smoothing)

        return SlidingMemory(
            filter_rate * (seen.error - memory.filtered),
            filter_rate * (memory.error - memory.filtered_estimate) - self.beta0 * mismatch,
            memory.error_rate - self.beta1 * mismatch_power(0.5),
            memory.disturbance + known - self.beta2 * mismatch_power(0.25),
            -self.beta3 * mismatch_power(0.125),
            memory.profile_rate,
            self._profile_command(memory, seen.smoothing),
        )

    def signals(self, memory: SlidingMemory, seen: Observation) -> dict[str, Vector]:
        innovation = memory.filtered - memory.filtered_estimate
        return {"error": memory.error, "innovation": innovation, "disturbance": memory.disturbance}
