"""Crossing control, with which near-rectilinear halo orbits are kept."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation, Survey, Timing
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.distributions import nominal
from jaxsk.core.fields import gain, quantity
from jaxsk.models.hardware.propulsion import threshold_gate
from jaxsk.models.orbits.crossings import CrossingsAhead

#: On the 9:2 NRHO, the third perilune ahead suits a burn at apolune, from which the seventh is
#: unstable. The sixth suits a burn a day or two either side of perilune.
_USUAL_REVOLUTIONS = 2.5
_FAR_REVOLUTIONS = 5.5
#: `tune` looks no further ahead than this, so a reference need not reach further past the run.
MOST_TRIED_REVOLUTIONS = 6.5
#: A velocity error grows at least this much by that crossing, so noise alone exceeds the tolerance.
_LEAST_GROWTH = 10.0


class XCrossing(AbstractLaw):
    """Crossing control, with which near-rectilinear halo orbits are kept.

    Each burn is the least that matches the reference's x velocity at a later crossing of the
    rotating xz plane, near the secondary. Misses are predicted by the motion linearised on the
    reference. It needs `Burns` and a velocity.

    Give each value with a unit, or as a plain number in model units.

    Args:
        revolutions: how far ahead the crossing is.
        table: the sensitivities at each burn, which `prepare` sets.
        time_weight: the share of the remaining error in the crossing's time that the burn removes
            too. At 0 the phase drifts.
        tolerance: (m/s) there is no burn while the x velocity would miss by less.

    Example:
        >>> law = jaxsk.XCrossing(revolutions=2.5, time_weight=0.3, tolerance="0.1 m/s")

    References:
        Guzzetti et al., Stationkeeping analysis for spacecraft in lunar near rectilinear halo
        orbits, AAS 17-395, 2017.
    """

    time_weight: Scalar = gain("", size=None, scale="interval")
    tolerance: Scalar = gain("m/s", size=None)
    revolutions: float = quantity("", _USUAL_REVOLUTIONS, bounds=(0.25, 50.0), static=True)
    table: Float[Array, "burns 7 6"] | None = None
    timing: ClassVar[Timing] = "impulsive"

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        noise = sizing.velocity_noise or sizing.position_noise * sizing.bandwidth
        return {"time_weight": 0.3, "tolerance": _LEAST_GROWTH * noise}

    def nearby_settings(self) -> list[dict[str, Any]]:
        steps = self.revolutions - 1, self.revolutions + 1
        nearby = dict.fromkeys([_USUAL_REVOLUTIONS, _FAR_REVOLUTIONS, *steps])
        return [{"revolutions": x} for x in nearby if 0.25 <= x <= MOST_TRIED_REVOLUTIONS]

    def survey(self) -> Survey:
        return CrossingsAhead(self.revolutions)

    def linearised(self) -> Self:
        return self.replace(tolerance=0.0)

    def free_modes(self) -> tuple[int, str]:
        return (0, "") if nominal(self.time_weight) else (1, "the drift in phase")

    def prepare(self, model: Model) -> Self:
        """Tabulate seven rows for each burn: the miss, and the burns for speed and for time."""
        speed, time = jnp.moveaxis(jnp.asarray(model.survey), 1, 0)
        for_speed = _least_burn(speed[:, 3:], speed)
        remaining = time - jnp.einsum("bi,bij->bj", time[:, 3:], for_speed)
        # The burn for the remaining error in time is orthogonal to the burn for the speed.
        for_time = _least_burn(remaining[:, 3:], remaining)
        return self.replace(table=jnp.concatenate([speed[:, None], for_speed, for_time], axis=1))

    def command(self, memory: Memory, seen: Observation) -> Vector:
        assert self.table is not None, "call prepare first"
        rows = self.table[jnp.clip(seen.sample, 0, len(self.table) - 1)] @ seen.error_state
        is_due = threshold_gate(jnp.abs(rows[0]), self.tolerance, seen.smoothing)
        gate = jnp.where(self.tolerance > 0, is_due, 1.0)
        return -gate * (rows[1:4] + self.time_weight * rows[4:])


def _least_burn(
    effect: Float[Array, "burns 3"], miss: Float[Array, "burns 6"]
) -> Float[Array, "burns 3 6"]:
    """The K of the smallest burn -K error that cancels `miss` @ error; zero if `effect` is zero."""
    direction = effect / (jnp.sum(effect**2, axis=1, keepdims=True) + 1e-300)
    return direction[:, :, None] * miss[:, None, :]
