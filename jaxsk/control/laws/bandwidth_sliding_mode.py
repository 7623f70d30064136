"""Sliding mode along a time-optimal profile, with its observer given by a bandwidth."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsk.control.base import Observation
from jaxsk.control.laws.sliding_mode import reaching_acceleration, surface_gains
from jaxsk.control.observed import AbstractObservedLaw, ObservedMemory
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.smooth import fhan


class Profile(NamedTuple):
    error: Vector
    error_rate: Vector


class BandwidthSlidingMode(AbstractObservedLaw):
    """Sliding mode along a time-optimal profile, with an extended state observer.

    It cancels the linear model and the estimated disturbance, and needs only positions. Within the
    boundary layer the error has poles at `surface_slope` and at `reaching_gain + switching_gain /
    boundary_layer`.

    Give each value with a unit, or as a plain number in model units.

    Args:
        observer_bandwidth: (1/s) the observer's real pole.
        observer_ratio: its other two poles' natural frequency, over `observer_bandwidth`.
        observer_damping: their damping ratio.
        rejection: the share of the estimated disturbance that is cancelled.
        surface_slope: (1/s) the rate at which the error decays on the surface.
        switching_gain: (m/s^2) the size of the switching term.
        reaching_gain: (1/s) the linear rate at which the surface is reached.
        boundary_layer: (m/s) the distance from the surface at which the switching term saturates.
        profile_acceleration: (m/s^2) the largest acceleration of the profile.
        profile_time: (s) the time constant with which the profile ends.

    Example:
        >>> scenario = jaxsk.load("halo-l1")
        >>> law = jaxsk.propose(jaxsk.BandwidthSlidingMode, scenario, surface_slope="0.1 rad/d")
        >>> scenario = scenario.replace(law=law)

    References:
        Cai, Yang, Zhu and Zhang, Science China Technological Sciences 56, 2013.
    """

    surface_slope: PerAxis = gain("1/s")
    switching_gain: PerAxis = gain("m/s^2")
    reaching_gain: PerAxis = gain("1/s")
    boundary_layer: PerAxis = gain("m/s", bounds=POSITIVE)
    profile_acceleration: PerAxis = gain("m/s^2", bounds=POSITIVE)
    profile_time: Scalar = gain("s", size=None, bounds=POSITIVE, tuned=False)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        return surface_gains(sizing) | {"observer_bandwidth": 4 * sizing.bandwidth}

    @classmethod
    def alternatives(cls, sizing: Sizing) -> list[Proposal]:
        """Propose reaching the surface at a constant rate, by the switching term alone."""
        w = sizing.bandwidth
        push = sizing.disturbance
        switching = {"reaching_gain": w / 100, "switching_gain": push, "boundary_layer": push / w}
        return [other | switching for other in ({}, *super().alternatives(sizing))]

    def own_start(self, seen: Observation) -> Profile:
        return Profile(seen.error, jnp.zeros(3))

    def _profile_command(self, profile: Profile, width: Scalar) -> Vector:
        return fhan(*profile, self.profile_acceleration, self.profile_time, width)

    def wanted(self, memory: ObservedMemory, width: Scalar) -> Vector:
        profile = memory.own
        estimate = memory.estimate
        position_gap = profile.error - estimate.error
        velocity_gap = profile.error_rate - estimate.error_rate
        push = self._profile_command(profile, width)
        return push + reaching_acceleration(self, position_gap, velocity_gap, width)

    def own_rate(self, memory: ObservedMemory, seen: Observation, applied: Vector) -> Profile:
        push = self._profile_command(memory.own, seen.smoothing)
        h = seen.model.sample_time
        return Profile(memory.own.error_rate + (0.0 if h is None else h / 2 * push), push)
