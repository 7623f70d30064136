"""The whole vector that a solver moves: several blocks, end to end."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsk.core import paths
from jaxsk.optimize.parameters.blocks import AbstractBlock, Point
from jaxsk.optimize.parameters.gains import GainBlock
from jaxsk.simulation.scenario import Scenario

#: A decade of a gain on a log scale matters about as much as half the size of a linear one.
_STEP_SCALES: dict[str | None, float] = {"log": 1.0, "linear": 0.2, "interval": 0.5}


class Space(eqx.Module):
    blocks: Sequence[AbstractBlock] = eqx.field(converter=tuple)

    @property
    def start(self) -> Point:
        return np.concatenate([np.zeros(0), *(block.start for block in self.blocks)])

    @property
    def low(self) -> Point:
        return np.concatenate([np.zeros(0), *(block.low for block in self.blocks)])

    @property
    def high(self) -> Point:
        return np.concatenate([np.zeros(0), *(block.high for block in self.blocks)])

    def clip(self, x: Point) -> Point:
        return np.clip(x, self.low, self.high)

    def parts(self) -> list[tuple[AbstractBlock, slice]]:
        """Each block, with its place in the vector."""
        ends = np.cumsum([0, *(len(block.start) for block in self.blocks)])
        return [(block, slice(*ends[i : i + 2])) for i, block in enumerate(self.blocks)]

    def gain_parts(self) -> list[tuple[GainBlock, slice]]:
        return [(block, part) for block, part in self.parts() if isinstance(block, GainBlock)]

    @property
    def gain_names(self) -> list[str]:
        return [block.name for block, _ in self.gain_parts()]

    def locate(self, gains: Mapping[str, Any], others: Point) -> Point:
        """Move the point `others` as near to these gains as the bounds and shared axes allow."""
        x = others.copy()
        for block, part in self.gain_parts():
            if block.name in gains:
                x[part] = block.locate(gains[block.name])
        return self.clip(x)

    def step_scales(self) -> Point:
        """For each coordinate, a step that is like a factor of e. It is zero except for gains."""
        scales = np.zeros(len(self.start))
        for block, part in self.gain_parts():
            scales[part] = _STEP_SCALES[block.declared.scale]
        return scales

    def gain_directions(self) -> Float[np.ndarray, "gains parameters"]:
        """For each gain, the direction that moves all its axes together. Six weights have two."""
        identity = np.eye(len(self.start))
        rows = []
        for block, part in self.gain_parts():
            for slots in block.slots.reshape(2 if block.slots.shape == (6,) else 1, -1):
                rows.append(identity[part][np.unique(slots[slots >= 0])].sum(0))
        return np.reshape([row for row in rows if row.any()], (-1, len(identity)))

    def apply(self, scenario: Scenario, x: Point) -> Scenario:
        """The scenario with the values that `x` stands for."""
        values: dict[str, Any] = {}
        for block, part in self.parts():
            values |= block.values(x[part])
        if isinstance(x, np.ndarray):
            values = {path: np.asarray(value) for path, value in values.items()}
        return paths.with_leaves(scenario, values)
