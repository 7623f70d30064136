"""A scheduled law as a vector: what is trained, and then its safeguards.

The safeguards are a fence, which keeps the margins, and a guard on the inputs. They are part of the
vector so that moving them needs no new compilation.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxsk.analysis.checks import FINER, VISITED, WHOLE_RANGE, Check
from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear import fence as fences
from jaxsk.analysis.linear.frozen import FEW, MANY, FrozenLoops, Pool
from jaxsk.analysis.linear.margins import as_reported
from jaxsk.analysis.linear.visits import Surveyor, Visits
from jaxsk.control.monitor import BOUNDED_ABOVE, BOUNDED_BOTH_WAYS, input_names
from jaxsk.control.safeguards import Fence, Guard
from jaxsk.core import paths
from jaxsk.core.fields import POSITIVE, Quantity
from jaxsk.core.hooks import Progress
from jaxsk.optimize.batch import Draws
from jaxsk.optimize.parameters.blocks import AbstractBlock, LinearBlock, Point
from jaxsk.optimize.parameters.gains import GainBlock, gain_blocks
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.settings import TuneSettings
from jaxsk.simulation.scenario import Gain, Scenario

#: The logarithm of a factor that takes the cap on the command out of the way.
_LIFTED = 30.0
#: Of the whole range of the settings, so many corners and as many points inside are drawn.
_CORNERS = 4096
#: The guard allows this much beyond what it saw: in decades, and as a share of that range.
_BEYOND = 0.1
_BEYOND_SHARE = 0.1
#: The runs whose settings the fence is built around, at each review.
_SURVEYED = 128


def schedule_space(scenario: Scenario, tuning: TuneSettings, highest_cap: float | None) -> Space:
    """The base gains if no safeguard relies on them, the weights, any cap, and the safeguards."""

    def arrays_under(*prefixes: str) -> LinearBlock:
        leaves = paths.leaves(scenario).items()
        chosen = {p: x for p, x in leaves if p.startswith(prefixes) and eqx.is_inexact_array(x)}
        return LinearBlock.of({path: np.asarray(leaf) for path, leaf in chosen.items()})

    law: Any = scenario.law
    blocks: list[AbstractBlock] = []
    if law.fence is None and law.guard is None:
        gains = gain_blocks(scenario, tuning.free, tuning.bounds, tuning.share_axes)
        blocks += [block for block in gains if block.part == "law"]
    blocks.append(arrays_under("law.schedule.", "law.trim."))
    if law.command_limit is not None:
        declared = Quantity("", None, POSITIVE, True, scale="log")
        cap = Gain("law.command_limit", declared, law.command_limit, "law", "command_limit")
        bounds = (POSITIVE[0], highest_cap) if highest_cap else None
        blocks.append(GainBlock.of(cap.key, cap, bounds, None))
    return Space([*blocks, arrays_under("law.fence.", "law.guard.")])


class ScheduleParameters:
    """The problem has a `schedule_space`. The `margins` are the limits on every frozen loop."""

    def __init__(
        self,
        problem: Problem,
        margins: list[Limit],
        margins_over: str,
        surveyor: Surveyor,
        progress: Progress,
    ) -> None:
        self.trained = Space(problem.space.blocks[:-1])
        self.baseline = problem.space.start  # for a new schedule with no cap, the base law
        self._problem = problem
        if self.law(self.baseline).command_limit is not None:
            self.baseline[len(self.trained.start) - 1] += _LIFTED
        self._where = VISITED if margins_over == "visited" else WHOLE_RANGE
        self._surveyor = surveyor
        self._loops = [
            FrozenLoops(each, progress, margins) for each in problem.scenarios if margins
        ]
        self._demands = [(loops, limit) for loops in self._loops for limit in margins]
        self._centre = fences.find_centre(self._demands) if margins else None
        self._visits: dict[tuple[bytes, Draws], list[Visits]] = {}
        #: The rows of the first scenario's visited settings that were weakest in the last check.
        self.weakest_rows: list[int] = []

    def law(self, x: Point) -> Any:
        return self._problem.space.apply(self._problem.scenarios[0], x).law

    def _with_safeguard(self, x: Point, name: str, safeguard: Fence | Guard) -> Point:
        block: Any = self._problem.space.blocks[-1]
        trained, safeguards = np.split(x, [len(self.trained.start)])
        values = {f"law.{name}.{key}": value for key, value in vars(safeguard).items()}
        return np.r_[trained, block.locate(block.values(safeguards) | values)]

    def visits(self, x: Point, draws: Draws) -> list[Visits]:
        """Where the runs of each scenario take the law. Its longer runs count too."""
        if (x.tobytes(), draws) not in self._visits:
            by_case: dict[int, Visits] = {}
            for c in (c for c in self._problem.conditions if c.name != FINER):
                scenario = self._problem.space.apply(c.batch.scenario, x)
                visits = self._surveyor(scenario, draws.seed, len(draws.indices))
                by_case[c.case] = by_case[c.case].join(visits) if c.case in by_case else visits
            self._visits = {(x.tobytes(), draws): list(by_case.values())}
        return self._visits[x.tobytes(), draws]

    def _pools(self, x: Point, draws: Draws) -> list[Pool]:
        """For each scenario, the settings at which the margins must hold."""
        if self._where == VISITED:
            return [visits.pool[0] for visits in self.visits(x, draws)]
        law = self.law(x)
        low, high = law.setting_range
        corners, within = np.random.default_rng(draws.seed).random((2, _CORNERS, len(low)))
        pool = low + (high - low) * np.vstack([corners.round(), within])
        return [fences.pull_inside(law.fence, pool)] * len(self._loops)

    def secure(self, x: Point, seed: int, scale: int) -> Point:
        """Add walls to the fence, until the settings inside it meet the limits on margins."""
        return self._fenced(x, Draws(seed, range(scale * _SURVEYED)), FEW)

    def _fenced(self, x: Point, draws: Draws, spread: int) -> Point:
        if self._centre is None:
            return x
        fence = self.law(x).fence
        if not np.allclose(fence.centre, self._centre):
            fence = Fence(self._centre, 0 * fence.walls)
        pool = np.vstack(self._pools(x, draws))
        fence = fences.add_walls(fence, self._demands, pool, spread)
        return self._with_safeguard(x, "fence", fence)

    def finalize(self, x: Point, draws: Draws) -> Point:
        """Fit the fence to these many runs, and close the guard, which training leaves open."""
        fenced = self._fenced(x, draws, MANY)
        law = self.law(x)
        if law.guard is None:
            return fenced
        visits = self.visits(x, draws)
        names = input_names(law.inputs)
        low = np.fmin.reduce(np.vstack([each.low for each in visits]))
        high = np.fmax.reduce(np.vstack([each.high for each in visits]))
        is_seen = np.isfinite(low) & np.isfinite(high)
        low, high = np.where(is_seen, (low, high), 0.0)
        room = _BEYOND + _BEYOND_SHARE * np.minimum(high - low, 1.0)
        has_bottom = is_seen & np.isin(names, BOUNDED_BOTH_WAYS)
        has_top = is_seen & np.isin(names, BOUNDED_ABOVE + BOUNDED_BOTH_WAYS)
        low = np.where(has_bottom, low - room, law.guard.low)
        high = np.where(has_top, high + room, law.guard.high)
        guard = Guard(law.guard.starts, low, high, law.guard.hold)
        return self._with_safeguard(fenced, "guard", guard)

    def unmet_limits(self, x: Point, seed: int) -> int:
        """The fence keeps the margins, unless it has no centre. The baseline has no fence yet."""
        if x is self.baseline:
            return sum(not check.met for check in self.margin_checks(x, Draws(seed, range(1))))
        return len(self._demands) if self._centre is None else 0

    def margin_checks(self, x: Point, draws: Draws) -> list[Check]:
        checks = []
        self.weakest_rows = []
        for loops, limit in self._demands:
            case = self._loops.index(loops)
            pool = self._pools(x, draws)[case]
            weak = loops.weakest(limit, pool, loops.extremes(pool, self.law(x).fence, MANY))
            if case == 0 and self._where == VISITED:
                self.weakest_rows.append(weak.row)
            name = limit.goal.name
            value = float(as_reported(name, loops.margin(name, pool[weak.row]).value))
            check = Check(case, self._where, name, "nominal", value, 0.0, limit.value)
            checks.append(dataclasses.replace(check, is_lower=limit.is_lower))
        return checks
