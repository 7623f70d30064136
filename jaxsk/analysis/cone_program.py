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
_BURN_NORM = [7]
_BURN = [8, 9, 10]
_PEAK = [11]
_WIDTH = 12
#: The matrix and the right-hand side of some equations or upper bounds.
_Rows: TypeAlias = tuple[sparse.spmatrix, Float[np.ndarray, " rows"]]


@dataclasses.dataclass(frozen=True)
class LinearDraw:
    """One draw, linearised: error[k + 1] = transitions[k] (error[k] + burn[k]) + pushes[k]."""

    start: Float[np.ndarray, "6"]
    transitions: Float[np.ndarray, "legs 6 6"]
    pushes: Float[np.ndarray, "legs 6"]
    max_acceleration: Float[np.ndarray, "3"]  # infinite without a limit


def least_fuel(
    linear_draws: list[LinearDraw],
    times: Float[np.ndarray, " nodes"],
    may_burn: Bool[np.ndarray, " legs"],
    limits: list[Limit],
    scenario: Scenario,
) -> Float[np.ndarray, " runs"]:
    """Each draw's fuel in model units: infinite if the limits cannot be met, NaN if unsolved."""
    program = _ConeConstraints(linear_draws, times, limits[0].value / scenario.units.km)
    motion, arrivals = program.motion(may_burn)
    burns = np.flatnonzero(may_burn)
    bounded = [*program.thrust_limit(burns), *program.error_limits(limits, scenario)]
    error_cones = program.pick(_DISTANCE + _POSITION)
    cones = -sparse.vstack([error_cones, program.pick(_BURN_NORM + _BURN, burns)])
    cost = np.asarray(program.pick(_BURN_NORM, burns).sum(0)).ravel()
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
    used = np.flatnonzero(np.diff(left.indptr))  # the variables that appear in a constraint
    left = left[:, used]
    no_quadratic = sparse.csc_matrix((len(used), len(used)))
    for is_careful in (False, True):  # refining each linear solve takes three times as long
        settings.iterative_refinement_enable = is_careful
        solver = clarabel.DefaultSolver(no_quadratic, cost[used], left, right, kinds, settings)
        solution = solver.solve()
        status = str(solution.status)
        if status == "Solved":
            break
    if "Solved" not in status:
        return np.full(len(linear_draws), math.inf if "PrimalInfeasible" in status else math.nan)
    cost[used] *= solution.x
    return cost.reshape(len(linear_draws), -1).sum(1) * program.speed


class _ConeConstraints:
    """Builds the constraints. Variables are scaled by `length` and `speed` to be near one."""

    def __init__(self, linear_draws: list[LinearDraw], times: np.ndarray, length: float) -> None:
        self.linear_draws = linear_draws
        self.count = len(times)
        self.length = length
        self.speed = length / (10 * np.diff(times).mean())
        self.edges = np.r_[0, (times[1:] + times[:-1]) / 2, times[-1]]  # between the nodes

    def pick(
        self,
        columns: list[int],
        nodes: slice | list[int] | np.ndarray = slice(None),
        draws: int | None = None,
    ) -> sparse.csr_matrix:
        """The rows that pick these variables at these nodes, draw after draw."""
        node_rows = sparse.eye(self.count, format="csr")[nodes]
        one_draw = sparse.kron(node_rows, sparse.eye(_WIDTH, format="csr")[columns])
        each_draw = sparse.eye(draws or len(self.linear_draws), format="csr")
        return sparse.kron(each_draw, one_draw, format="csr")

    def motion(self, may_burn: np.ndarray) -> _Rows:
        scale = np.repeat([self.length, self.speed], 3)
        equations = []
        arrivals = []
        for draw in self.linear_draws:
            legs = np.zeros((self.count - 1, 6, _WIDTH))
            legs[:, :, _POSITION + _VELOCITY] = draw.transitions * scale / scale[:, None]
            legs[:, :, _BURN] = legs[:, :, _VELOCITY] * may_burn[:, None, None]
            # The empty blocks shift each leg down by one node.
            carried = sparse.block_diag([np.zeros((6, 0)), *legs, sparse.coo_matrix((0, _WIDTH))])
            equations.append(self.pick(_POSITION + _VELOCITY, draws=1) - carried)
            arrivals.append(np.vstack([draw.start, draw.pushes]) / scale)
        return sparse.block_diag(equations), np.ravel(arrivals)

    def thrust_limit(self, burns: np.ndarray) -> list[_Rows]:
        """Bound each burn by the thrust over its node's time: a box, also for a limited norm."""
        durations = np.diff(self.edges)[burns]
        max_burn = np.ravel([np.outer(durations, x.max_acceleration) for x in self.linear_draws])
        if not np.all(np.isfinite(max_burn)):
            return []
        return [(sign * self.pick(_BURN, burns), max_burn / self.speed) for sign in (1, -1)]

    def error_limits(self, limits: list[Limit], scenario: Scenario) -> list[_Rows]:
        runs = len(self.linear_draws)
        scored = np.diff(np.maximum(self.edges, scenario.run.score_from))
        averaging = sparse.kron(sparse.eye(runs), scored[None] / scored.sum())
        mean = averaging @ self.pick(_DISTANCE)
        peak = self.pick(_PEAK, nodes=[0])
        rows = []
        if any(limit.goal.metric != "mean_error_km" for limit in limits):
            peaks = peak[np.repeat(np.arange(runs), np.count_nonzero(scored))]
            rows.append((self.pick(_DISTANCE, scored > 0) - peaks, np.zeros(peaks.shape[0])))
        for limit in limits:
            per_run = mean if limit.goal.metric == "mean_error_km" else peak
            figures = per_run if limit.over == "worst" else sparse.csr_matrix(per_run.mean(0))
            bound = limit.value / scenario.units.km / self.length
            rows.append((figures, np.full(figures.shape[0], bound)))
        return rows
