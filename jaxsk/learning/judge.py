"""Validating a learned law as `tune` does gains, and its margins wherever its settings go."""

import numpy as np

from jaxsk.analysis.checks import FINER, VISITED, WHOLE_RANGE, Check
from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.visits import Surveyor, Visits
from jaxsk.control.monitor import BOUNDED_ABOVE, BOUNDED_BOTH_WAYS, input_names
from jaxsk.control.safeguards import Fence, Guard
from jaxsk.core.hooks import Progress
from jaxsk.learning import fencing
from jaxsk.learning.frozen import FrozenLoops, Pool
from jaxsk.learning.parameters import Parameters
from jaxsk.tuner.problem import Problem
from jaxsk.tuner.settings import LearnSettings
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Validator, Verdict

#: Of the whole range of the settings, so many corners and as many points inside are drawn.
_CORNERS = 4096
#: The guard allows this much beyond what it saw: in decades, and as a share of that range.
_BEYOND = 0.1
_BEYOND_SHARE = 0.1
#: Runs whose settings the fence is built around, at each review.
_SURVEYED = 128


class Judge(Validator):
    """`margins` are the limits that hold for every frozen loop. The problem has the others."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        margins: list[Limit],
        options: LearnSettings,
        surveyor: Surveyor,
        progress: Progress,
    ) -> None:
        super().__init__(problem, problem.settings.validation_horizon)
        self.parameters = parameters
        self.options = options
        self._surveyor = surveyor
        self._loops = [FrozenLoops(each, progress) for each in problem.scenarios] if margins else []
        self._demands = [(loops, limit) for loops in self._loops for limit in margins]
        self._centre = fencing.find_centre(self._demands) if margins else None
        self._visits: dict[tuple[bytes, int, int], list[Visits]] = {}
        #: The rows of the first scenario's pool that were weakest in the last verdict.
        self.weakest: list[int] = []

    def draws(self, scale: int = 1, with_objective: bool = False) -> int:
        least = scale * self.options.test_draws * with_objective
        least = min(least, max(self.problem.settings.validation_budget, self.options.test_draws))
        return max(super().draws(scale, with_objective), least)

    def visits(self, x: Point, seed: int, count: int) -> list[Visits]:
        """Of each scenario. Its longer run counts too, since the limits bind the law there."""
        if (key := (x.tobytes(), seed, count)) not in self._visits:
            found: dict[int, Visits] = {}
            for condition in (c for c in self.conditions if c.name != FINER):
                scenario = self.problem.space.apply(condition.batch.scenario, x)
                case = condition.case
                own = self._surveyor(scenario, seed, count)
                found[case] = found[case].joined(own) if case in found else own
            self._visits = {key: list(found.values())}
        return self._visits[key]

    def _pool(self, x: Point, seed: int, count: int, case: int | None = None) -> Pool:
        """Of one scenario, or of them all."""
        if self.options.margins_over == "visited":
            visits = self.visits(x, seed, count)
            return np.vstack([v.pool[0] for v in (visits if case is None else [visits[case]])])
        law = self.parameters.law(x)
        random = np.random.default_rng(seed)
        low, high = law.setting_range
        corners, within = random.random((2, _CORNERS, len(low)))
        return fencing.inside(law.fence, low + (high - low) * np.vstack([corners.round(), within]))

    def fenced(self, x: Point, seed: int, scale: int) -> Point:
        """With walls that keep the settings within the limits on margins."""
        if self._centre is None:
            return x
        fence = self.parameters.law(x).fence
        if not np.allclose(fence.centre, self._centre):
            fence = Fence(self._centre, 0 * fence.walls)
        pool = self._pool(x, seed, scale * _SURVEYED)
        return self.parameters.with_safeguard(x, fencing.cut(fence, self._demands, pool))

    def guarded(self, x: Point, seed: int, count: int | None) -> Point:
        """With its guard set around what so many runs give its inputs, or for None, open."""
        law = self.parameters.law(x)
        if law.guard is None:
            return x
        guard = Guard.open(law.guard.starts, law.guard.low.shape[1], law.guard.hold)
        x = self.parameters.with_safeguard(x, guard)
        if count is None:
            return x
        visits = self.visits(x, seed, count)
        names = input_names(law.inputs)
        low = np.fmin.reduce(np.vstack([each.low for each in visits]))
        high = np.fmax.reduce(np.vstack([each.high for each in visits]))
        is_seen = np.isfinite(low) & np.isfinite(high)
        low, high = np.where(is_seen, (low, high), 0.0)
        room = _BEYOND + _BEYOND_SHARE * np.minimum(high - low, 1.0)
        low = np.where(is_seen & np.isin(names, BOUNDED_BOTH_WAYS), low - room, guard.low)
        has_top = is_seen & np.isin(names, BOUNDED_ABOVE + BOUNDED_BOTH_WAYS)
        high = np.where(has_top, high + room, guard.high)
        return self.parameters.with_safeguard(x, Guard(guard.starts, low, high, guard.hold))

    def margin_checks(self, x: Point, seed: int, count: int) -> list[Check]:
        where = VISITED if self.options.margins_over == "visited" else WHOLE_RANGE
        checks = []
        self.weakest = []
        for loops, limit in self._demands:
            case = self._loops.index(loops)
            walls = self.parameters.law(x).fence.walls
            weak = loops.weakest(limit, self._pool(x, seed, count, case), walls)
            self.weakest += [weak.row] * (case == 0 and where == VISITED)
            figures = weak.value, 0.0, limit.value, limit.is_lower
            checks.append(Check(case, where, limit.goal.name, "nominal", *figures))
        return checks

    @property
    def has_centre(self) -> bool:
        """Whether any settings are known that meet the limits on margins."""
        return self._centre is not None or not self._demands

    def simulated(self, x: Point, seed: int, count: int) -> Verdict:
        """What a review needs: neither the finer step nor the margins."""
        return super().__call__(x, seed, count, (FINER,))

    def __call__(
        self, x: Point, seed: int, count: int, skip: tuple[str, ...] = (), share: float = 1.0
    ) -> Verdict:
        verdict = super().__call__(x, seed, count, skip, share)
        return verdict._replace(checks=verdict.checks + self.margin_checks(x, seed, count))
