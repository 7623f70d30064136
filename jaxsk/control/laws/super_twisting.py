"""The super-twisting algorithm, behind an observer.

Levant, Sliding order and sliding accuracy in sliding mode control, Int. J. Control 58(6), 1993.
"""

import jax.numpy as jnp

from jaxsk.control.base import Observation
from jaxsk.control.observed import AbstractObservedLaw, ObservedMemory
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.smooth import fal, sat


class SuperTwisting(AbstractObservedLaw):
    """Second-order sliding mode with a continuous command, on an extended state observer.

    On `s = e' + surface_slope e`, it sets `s' = -k1 sqrt(abs(s)) sign(s) + v` and `v' = -k2
    sign(s)`. Within the boundary layer s has the natural frequency `sqrt(k2 / boundary_layer)`, at
    which saturation also unwinds v. It needs only positions.

    Give each value with a unit, or as a plain number in model units.

    Args:
        observer_bandwidth: (1/s) the observer's real pole.
        observer_ratio: its other two poles' natural frequency, over `observer_bandwidth`.
        observer_damping: their damping ratio.
        rejection: the share of the estimated disturbance that is cancelled.
        surface_slope: (1/s) the rate at which the error decays on the surface.
        twisting_gain: (m/s^3) k2.
        boundary_layer: (m/s) the s up to which both terms are linear.
        root_factor: k1 over the root of k2, which is twice the damping ratio in the boundary layer.

    Example:
        >>> scenario = jaxsk.load("halo-l1")
        >>> scenario = scenario.replace(law=jaxsk.propose(jaxsk.SuperTwisting, scenario))

    References:
        Levant, Sliding order and sliding accuracy in sliding mode control, International Journal of
        Control 58(6), 1993.
    """

    surface_slope: PerAxis = gain("1/s")
    twisting_gain: PerAxis = gain("m/s^3", bounds=POSITIVE)
    boundary_layer: PerAxis = gain("m/s", bounds=POSITIVE)
    root_factor: PerAxis = gain("", 1.5)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        w = sizing.bandwidth
        layer = sizing.given.get("boundary_layer", w * sizing.transient)
        return {
            "observer_bandwidth": 4 * w,
            "surface_slope": w,
            "twisting_gain": (w / 2) ** 2 * layer,
            "boundary_layer": layer,
        }

    def own_start(self, seen: Observation) -> Vector:
        return jnp.zeros(3)

    def _surface(self, memory: ObservedMemory) -> Vector:
        return memory.estimate.error_rate + self.surface_slope * memory.estimate.error

    def wanted(self, memory: ObservedMemory, width: Scalar) -> Vector:
        root = fal(self._surface(memory), 0.5, self.boundary_layer, width)
        reaching = memory.own - self.root_factor * jnp.sqrt(self.twisting_gain) * root
        return reaching - self.surface_slope * memory.estimate.error_rate

    def own_rate(self, memory: ObservedMemory, seen: Observation, applied: Vector) -> Vector:
        unwinding = jnp.sqrt(self.twisting_gain / self.boundary_layer)
        h = seen.model.sample_time
        if h is not None:
            unwinding = -jnp.expm1(-unwinding * h) / h  # so that one sample cannot overshoot
        switch = sat(self._surface(memory) * (1 / self.boundary_layer), seen.smoothing)
        return unwinding * (applied - self.command(memory, seen)) - self.twisting_gain * switch
