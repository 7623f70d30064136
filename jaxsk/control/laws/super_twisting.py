"""The super-twisting algorithm, behind an observer.

Levant, Sliding order and sliding accuracy in sliding mode control, Int. J. Control 58(6), 1993.
"""

from typing import Any

import jax.numpy as jnp

from jaxsk.control.base import Observation
from jaxsk.control.observed import AbstractObservedLaw, ObservedMemory
from jaxsk.control.sizing import Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain
from jaxsk.core.smooth import fal, sat


class SuperTwisting(AbstractObservedLaw):
    """On s = e' + surface_slope e: s' = -k1 |s|^(1/2) sign(s) + v, and v' = -k2 sign(s).

    k2 is `twisting_gain` and k1 is `root_factor` sqrt(k2). Both terms are linear for |s| under
    `boundary_layer`, where s has the natural frequency sqrt(k2 / boundary_layer) and the damping
    ratio root_factor / 2. Saturation unwinds v at that frequency.
    """

    surface_slope: PerAxis = gain("1/s")
    twisting_gain: PerAxis = gain("m/s^3", bounds=POSITIVE)
    boundary_layer: PerAxis = gain("m/s", bounds=POSITIVE)
    root_factor: PerAxis = gain("", 1.5)

    @classmethod
    def propose(cls, sizing: Sizing) -> dict[str, Any]:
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
        if (h := seen.model.sample_time) is not None:
            unwinding = -jnp.expm1(-unwinding * h) / h  # never more than all of it in a sample
        switch = sat(self._surface(memory) * (1 / self.boundary_layer), seen.smoothing)
        return unwinding * (applied - self.command(memory, seen)) - self.twisting_gain * switch
