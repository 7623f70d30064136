"""The vector that stands for a scheduled law: what is trained, and then its safeguards."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxsk.control.safeguards import Fence, Guard
from jaxsk.core import paths
from jaxsk.core.fields import POSITIVE, Quantity
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.settings import TuneSettings
from jaxsk.tuner.space import AbstractBlock, GainBlock, LinearBlock, Point, Space, gain_blocks

_CAP = "law.command_limit"
#: The logarithm of a factor that takes the cap on the command out of the way.
_LIFTED = 30.0


class Parameters:
    """Safeguards are part of the vector, so that moving them needs no new compilation.

    The base gains are trained too, unless a safeguard relies on them. `highest_cap` bounds the
    limit on the command, if the law has one.
    """

    def __init__(
        self, scenario: Scenario, tuning: TuneSettings, highest_cap: float | None = None
    ) -> None:
        law: Any = scenario.law
        self.scenario = scenario
        blocks = list[AbstractBlock]()
        if law.fence is None and law.guard is None:
            gains = gain_blocks(scenario, tuning.free, tuning.bounds, tuning.share_axes)
            blocks += [block for block in gains if block.path.startswith("law.")]
        blocks.append(self._linear("law.schedule.", "law.trim."))
        self._cap = None
        if law.command_limit is not None:
            declared = Quantity("", None, POSITIVE, True, scale="log")
            self._cap = len(blocks)
            bounds = (POSITIVE[0], highest_cap) if highest_cap else None
            blocks.append(GainBlock.of(_CAP, declared, law.command_limit, bounds, None))
        self.trained = len(Space(tuple(blocks)).start)
        self._safeguards = self._linear("law.fence.", "law.guard.")
        self.space = Space((*blocks, self._safeguards))

    def _linear(self, *prefixes: str) -> LinearBlock:
        leaves = paths.leaves(self.scenario).items()
        chosen = {p: x for p, x in leaves if p.startswith(prefixes) and eqx.is_inexact_array(x)}
        return LinearBlock.of({path: np.asarray(leaf) for path, leaf in chosen.items()})

    @property
    def uncapped(self) -> Point:
        """The start with no cap on the command, which for a new schedule is the base law."""
        x = self.space.start
        if self._cap is not None:
            x[self.space.parts()[self._cap][1]] += _LIFTED
        return x

    def law(self, x: Point) -> Any:
        return self.space.apply(self.scenario, x).law

    def with_safeguard(self, x: Point, safeguard: Fence | Guard) -> Point:
        block = self._safeguards
        name = type(safeguard).__name__.lower()
        values = block.values(x[self.trained :])
        values |= {f"law.{name}.{key}": value for key, value in vars(safeguard).items()}
        return np.concatenate([x[: self.trained], block.locate(values)])

    def as_tree(self, x: Point, is_change: bool = False) -> dict[str, np.ndarray]:
        """What is trained, by name: the weights themselves, and the coordinates of the gains."""
        tree: dict[str, np.ndarray] = {}
        for block, part in self.space.parts()[:-1]:
            if isinstance(block, LinearBlock):
                tree |= block.changes(x[part]) if is_change else block.values(x[part])
            elif isinstance(block, GainBlock):
                tree[block.path] = x[part]
        return {path.removeprefix("law."): leaf for path, leaf in tree.items()}

    def from_tree(self, tree: dict[str, np.ndarray], others: Point) -> Point:
        """`others` gives the safeguards."""
        values = {f"law.{name}": leaf for name, leaf in tree.items()}
        x = others.copy()
        for block, part in self.space.parts()[:-1]:
            if isinstance(block, LinearBlock):
                x[part] = block.locate(values)
            elif isinstance(block, GainBlock):
                x[part] = values[block.path]
        return x
