"""Least fuel on a linear model as a second-order cone program, solved by Clarabel."""

import dataclasses
import math
from typing import TypeAlias

import clarabel
import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxsk.analysis.goals import Limit
from jaxsk.simulation.scenario import Scenario

# The variables at each node of each draw. A cone is a bound followed by the vector that it bounds.
_DISTANCE = [0]
_POSITION = [1, 2, 3]
_VELOCITY = [4, 5, 6]
_SIZE = [7]
_BURN = [8, 9, 10]
_PEAK = [11]
_WIDTH = 12
#: The left and the right side of some equations or bounds.
_Rows: TypeAlias = tuple[sparse.spmatrix, Float[np.ndarray, " rows"]]


@dataclasses.dataclass(frozen=True)
class Line:
    """One draw, linearised: error[k + 1] = transitions[k] (error[k] + burn[k]) + pushes[k]."""

    start: Float[np.ndarray, "6"]
    transitions: Float[np.ndarray, "legs 6 6"]
    pushes: Float[np.ndarray, "legs 6"]
    most: Float[np.ndarray, "3"]  # acceleration; infinite without a limit


def least_fuel(
    lines: list[Line],
    times: Float[np.ndarray, " nodes"],
    may_burn: Bool[np.ndarray, " legs"],
    limits: list[Limit],
    scenario: Scenario,
) -> Float[np.ndarray, " runs"]:
    """In model units, for each draw. Infinite if the limits cannot be met; NaN if unsolved."""
    program = _Program(lines, times, limits[0].value / scenario.units.km)
    motion, arrivals = program.motion(may_burn)
    burns = np.flatnonzero(may_burn)
    bounded = [*program.thrust_limit(burns), *program.error_limits(limits, scenario)]
    cones = -sparse.vstack(
        [program.pick(_DISTANCE + _POSITION), program.pick(_SIZE + _BURN, burns)]
    )
    cost = np.asarray(program.pick(_SIZE, burns).sum(0)).ravel()
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_rel = 1e-5
    settings.tol_feas = 1e-7
    kinds = [clarabel.ZeroConeT(len(arrivals))]
    kinds += [clarabel.NonnegativeConeT(len(bound)) for _, bound in bounded]
    kinds += [clarabel.SecondOrderConeT(4)] * (cones.shape[0] // 4)
    left = sparse.vstack([motion, *(rows for rows, _ in bounded), cones], format="csc")
    right = np.concatenate([arrivals, *(bound for _, bound in bounded), np.zeros(cones.shape[0])])
    left.eliminate_zeros()
    used = np.flatnonzero(np.diff(left.indptr))
    no_quadratic = sparse.csc_matrix((len(used), len(used)))
    problem = no_quadratic, cost[used], left[:, used], right, kinds
    for is_careful in (False, True):  # refining each linear solve takes three times as long
        settings.iterative_refinement_enable = is_careful
        solution = clarabel.DefaultSolver(*problem, settings).solve()
        if (status := str(solution.status)) == "Solved":
            break
    if "Solved" not in status:
        return np.full(len(lines), math.inf if "PrimalInfeasible" in status else math.nan)
    cost[used] *= solution.x
    return cost.reshape(len(lines), -1).sum(1) * program.speed


class _Program:
    """Sparse rows over all the variables, scaled by `length` and `speed` to be near one."""

    def __init__(self, lines: list[Line], times: np.ndarray, length: float) -> None:
        self.lines = lines
        self.count = len(times)
        self.length = length
        self.speed = length / (10 * np.diff(times).mean())
        self.edges = np.r_[0, (times[1:] + times[:-1]) / 2, times[-1]]  # of each node's share

    def pick(
        self,
        columns: list[int],
        nodes: slice | list[int] | np.ndarray = slice(None),
        draws: int | None = None,
    ) -> sparse.csr_matrix:
        """The rows that pick these variables at these nodes, draw after draw."""
        kron = sparse.kron
        identity = lambda size: sparse.eye(size, format="csr")
        one_draw = kron(identity(self.count)[nodes], identity(_WIDTH)[columns])
        return kron(identity(draws or len(self.lines)), one_draw, format="csr")

    def motion(self, may_burn: np.ndarray) -> _Rows:
        scale = np.repeat([self.length, self.speed], 3)
        equations = []
        arrivals = []
        for line in self.lines:
            legs = np.zeros((self.count - 1, 6, _WIDTH))
            legs[:, :, _POSITION + _VELOCITY] = line.transitions * scale / scale[:, None]
            legs[:, :, _BURN] = legs[:, :, _VELOCITY] * may_burn[:, None, None]
            # The empty blocks shift each leg down by one node.
            carried = sparse.block_diag([np.zeros((6, 0)), *legs, sparse.coo_matrix((0, _WIDTH))])
            equations.append(self.pick(_POSITION + _VELOCITY, draws=1) - carried)
            arrivals.append(np.vstack([line.start, line.pushes]) / scale)
        return sparse.block_diag(equations), np.ravel(arrivals)

    def thrust_limit(self, burns: np.ndarray) -> list[_Rows]:
        """A node gathers the thrust of its share of time. The box holds a limit on the norm too."""
        most = np.ravel([np.outer(np.diff(self.edges)[burns], line.most) for line in self.lines])
        signs = (1, -1) if np.all(np.isfinite(most)) else ()
        return [(sign * self.pick(_BURN, burns), most / self.speed) for sign in signs]

    def error_limits(self, limits: list[Limit], scenario: Scenario) -> list[_Rows]:
        runs = len(self.lines)
        scored = np.diff(np.maximum(self.edges, scenario.run.score_from))
        averaging = sparse.kron(sparse.eye(runs), scored[None] / scored.sum())
        mean = averaging @ self.pick(_DISTANCE)
        peak = self.pick(_PEAK, nodes=[0])
        own_peak = peak[np.repeat(np.arange(runs), np.count_nonzero(scored))]
        rows = [(self.pick(_DISTANCE, scored > 0) - own_peak, np.zeros(own_peak.shape[0]))]
        rows *= any(limit.goal.metric != "mean_error_km" for limit in limits)
        for limit in limits:
            each = mean if limit.goal.metric == "mean_error_km" else peak
            figures = each if limit.over == "worst" else sparse.csr_matrix(each.mean(0))
            bound = limit.value / scenario.units.km / self.length
            rows.append((figures, np.full(figures.shape[0], bound)))
        return rows
