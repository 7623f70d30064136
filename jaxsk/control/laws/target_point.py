"""The target-point method of station-keeping."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.control.impulsive import AbstractBurnLaw
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.errors import InputError
from jaxsk.core.fields import gain, option
from jaxsk.models.hardware.timetable import LOOKAHEAD

#: By default the target points are at the next two burns.
_TARGETS = (1, 2)


class TargetPoint(AbstractBurnLaw):
    """Target-point station-keeping by burns.

    Each burn minimises its own squared size plus the weighted squared misses at later burn times,
    as the linearised motion predicts them. It needs `Burns` and a velocity.

    Give each value with a unit, or as a plain number in model units.

    Args:
        targets: how many burns ahead each target point is.
        position_weight: (1/s^2) the weight on the miss in position; one, or one for each target.
        velocity_weight: the weight on the miss in velocity, given likewise.
        burn_scale: a factor on every burn.
        threshold: (m/s) a smaller burn is skipped.
        table: the gain matrix of each burn, which `prepare` sets.

    Example:
        >>> law = jaxsk.TargetPoint(targets=[1, 3], position_weight=[10, 1], threshold="5 mm/s")
        >>> scenario = jaxsk.load("jwst-like").replace(law=law)

    References:
        Howell and Pernicka, Station-keeping method for libration point trajectories, Journal of
        Guidance, Control, and Dynamics 16(1), 1993.
    """

    targets: tuple[int, ...] = option(int, _TARGETS, bounds=(1, LOOKAHEAD), many=True)
    position_weight: Float[Any, "#targets"] = gain("1/s^2", size=0, design=True)
    velocity_weight: Float[Any, "#targets"] = gain("", 0.0, size=0, design=True)

    def __check_init__(self) -> None:
        if not self.targets:
            raise InputError("is empty; give at least one, such as [1, 2]", "targets")
        for name in ("position_weight", "velocity_weight"):
            if getattr(getattr(self, name), "shape", ()) not in ((), (len(self.targets),)):
                raise InputError(f"give one number or {len(self.targets)}, as targets has", name)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        count = np.size(sizing.given.get("targets", _TARGETS))
        return {"position_weight": np.full(count, sizing.bandwidth**2)}

    def nearby_settings(self) -> list[dict[str, Any]]:
        """All the targets one burn sooner or later, and the last alone."""
        targets = np.array(self.targets)
        last = np.arange(len(targets)) == len(targets) - 1
        nearby = dict.fromkeys(tuple((targets + x).tolist()) for x in (-1, 1, -1 * last, 1 * last))
        is_valid = [min(x) >= 1 and max(x) <= LOOKAHEAD and len({*x}) == len(x) for x in nearby]
        return [{"targets": x} for x in itertools.compress(nearby, is_valid)]

    def design(self, transitions: Float[Array, "burns 6 6"]) -> Float[Array, "burns 3 6"]:
        count = len(transitions) - LOOKAHEAD
        ahead = [transitions[:count]]
        for later in range(1, max(self.targets)):
            ahead.append(transitions[later : later + count] @ ahead[-1])
        to_targets = jnp.stack([ahead[target - 1] for target in self.targets])
        on_position = jnp.broadcast_to(self.position_weight, len(to_targets))
        on_velocity = jnp.broadcast_to(self.velocity_weight, len(to_targets))
        weights = jnp.repeat(jnp.stack([on_position, on_velocity], axis=1), 3, axis=1)
        cost = jnp.einsum("tbij,ti,tbik->bjk", to_targets, weights, to_targets)
        return jnp.linalg.solve(np.eye(3)[None] + cost[:, 3:, 3:], cost[:, 3:])
