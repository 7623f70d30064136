"""The orders of magnitude of a scenario, from which a law proposes its gains."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxsk.models.dynamics.base import AbstractDynamics

#: Gains by name, in model units.
Proposal: TypeAlias = dict[str, float | np.ndarray | str]


@dataclasses.dataclass(frozen=True)
class Sizing:
    """The orders of magnitude of a scenario, from which `AbstractLaw.propose` makes gains.

    The values are in model units, and all are above zero.

    Attributes:
        bandwidth: a closed-loop rate that is faster than the free motion and settles within the
            run. The sample time and the actuator allow an observer four times as fast.
        interval: the time between samples or burns; under continuous control, the step.
        error: the position error to aim for: the limit on it, if there is one.
        initial_error: the typical position error at the start, on one axis.
        initial_velocity: the typical velocity error at the start, on one axis.
        position_noise: the sensor's sigma, or a thousandth of `error` if that is more.
        disturbance: the typical acceleration of the disturbances, on one axis.
        given: the law's keys that the user has set. They overrule the proposal.
        velocity_noise: the sensor's sigma, with a similar floor; None if it measures no velocity.
        fix_interval: the time between fixes, if that is not `interval`.
        time_scale: the time in which the model's free motion turns by about a radian.
        system: the nominal dynamics.

    Example:
        >>> class Sized(jaxsk.LQR):
        ...     @classmethod
        ...     def propose(cls, sizing):
        ...         return {"q": sizing.state_weights() / 10}
        >>> jaxsk.propose(Sized, jaxsk.load("hill-hold")).q.shape
        (6,)
    """

    bandwidth: float
    interval: float
    error: float
    initial_error: float
    initial_velocity: float
    position_noise: float
    disturbance: float
    given: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    velocity_noise: float | None = None
    fix_interval: float | None = None
    time_scale: float = 1.0
    system: AbstractDynamics | None = None

    @property
    def transient(self) -> float:
        """The largest position error to expect while the loop settles."""
        w = self.bandwidth
        excursion = max(self.initial_velocity / w, self.disturbance / w**2)
        return max(self.error, self.initial_error, excursion)

    def state_weights(self) -> Float[np.ndarray, "6"]:
        """The LQR weights that give a double integrator a double pole at -`bandwidth`."""
        return np.repeat([self.bandwidth**4, 2 * self.bandwidth**2], 3) * self.thrust_weight

    @property
    def thrust_weight(self) -> float:
        """The size of an LQR law's `r`, to which its other weights are relative."""
        return float(np.mean(self.given.get("r", 1.0)))
