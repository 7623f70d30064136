"""The two ends of the trade between the margins and the objective: none at all, and the widest."""

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxsk.core.hooks import Progress
from jaxsk.core.metric_table import MARGINS
from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.sampled import PointValues, SampledProblem
from jaxsk.optimize.solvers.descent import NEARLY_INSIDE, Descent

#: How sharply the margin that is furthest from its limit is picked out.
_SHARPNESS = 30.0
#: A margin with less room than this share of its limit holds the objective back.
_BINDING = 0.05


class _Restated:
    """A sampled problem with no limits in some `rows`. With `widen`, they are its objective."""

    def __init__(
        self, sampled: SampledProblem, rows: Bool[np.ndarray, " rows"], widen: bool
    ) -> None:
        self.problem = sampled.problem
        self._sampled = sampled
        self._rows = rows
        self._widen = widen

    def at(self, x: Point) -> PointValues:
        lost, values = self._sampled.at(x)
        kept = values[~self._rows]
        if self._widen and not lost:
            kept[0] = scipy.special.logsumexp(_SHARPNESS * values[self._rows]) / _SHARPNESS
        return PointValues(lost, kept)

    def slopes(self, x: Point) -> Float[np.ndarray, "rows parameters"]:
        slopes = self._sampled.slopes(x)
        kept = slopes[~self._rows]
        if self._widen:
            shares = scipy.special.softmax(_SHARPNESS * self._sampled.at(x).values[self._rows])
            kept[0] = shares @ slopes[self._rows]
        return kept

    def descend(self, x: Point, stage: str, progress: Progress) -> Point:
        descent = Descent(
            self, self.problem.settings.iterations, lambda _: progress(stage, 0, None)
        )
        return descent.run("sqp", x)


def _rows_of(sampled: SampledProblem, limits: list[int]) -> Bool[np.ndarray, " rows"]:
    return np.array([False, *(limit in limits for _, limit in sampled.cells())])


def widest_margins(
    sampled: SampledProblem, limits: list[int], starts: Points, progress: Progress
) -> Point | None:
    """The point that comes nearest to these `limits` within all the others, if any is within."""
    restated = _Restated(sampled, _rows_of(sampled, limits), widen=True)
    ends = [restated.descend(x, "widening the margins", progress) for x in starts]
    inside = [x for x in ends if restated.at(x).excess <= NEARLY_INSIDE]
    return min(inside, key=lambda x: restated.at(x).values[0], default=None)


def share_saved_without(sampled: SampledProblem, x: Point, progress: Progress) -> float | None:
    """The share of the objective at `x` that a local search saves once the margins are lifted."""
    limits = [i for i, each in enumerate(sampled.problem.limits) if each.goal.metric in MARGINS]
    rows = _rows_of(sampled, limits)
    here = sampled.at(x)
    if here.lost:
        return None
    if here.values[rows].max() < -_BINDING:
        return 0.0
    end = _Restated(sampled, rows, widen=False).descend(x, "pricing the margins", progress)
    with_margins, without = (sampled.objective(sampled.at(point)) for point in (x, end))
    return max(with_margins - without, 0.0) / (abs(with_margins) or 1.0)
