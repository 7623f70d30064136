"""Least fuel on a linear model as a second-order cone program, solved by Clarabel."""

import dataclasses
import math
from typing import TypeAlias

import clarabel
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxsk.analysis.boxes import Sides
from jaxsk.analysis.goals import Limit
from jaxsk.simulation.scenario import Scenario

# The variables at each node of each draw. A cone is a bound followed by the vector that it bounds.
_DISTANCE = [0]
_POSITION = [1, 2, 3]
_VELOCITY = [4, 5, 6]
_BURN_NORM = [7]
_BURN = [8, 9, 10]
_PEAK = [11]
_BURN_SIZES = [12, 13, 14]  # on each axis
_WIDTH = 15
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
    burn_times: Float[np.ndarray, " legs"],
    limits: list[Limit],
    sides: Sides,
    length: float,
    scenario: Scenario,
    per_axis: bool,
) -> Float[np.ndarray, "runs *axes"]:
    """Each draw's fuel in model units: infinite if the limits cannot be met, NaN if unsolved.

    `burn_times` are those for which the thrust may act at each node, and `length` a typical error.
    """
    program = _ConeConstraints(linear_draws, times, length)
    may_burn = burn_times > 0
    motion, arrivals = program.motion(may_burn)
    burns = np.flatnonzero(may_burn)
    bounded = [*program.thrust_limit(burn_times), *program.error_limits(limits, sides, scenario)]
    has_distance = any(limit.goal.name not in sides for limit in limits)
    error_cones = program.pick(_DISTANCE + _POSITION, slice(None if has_distance else 0))
    burn_cones = program.pick(_BURN_NORM + _BURN, slice(0) if per_axis else burns)
    cones = -sparse.vstack([error_cones, burn_cones])
    sizes = program.pick(_BURN_SIZES if per_axis else _BURN_NORM, burns)
    for sign in (1, -1) if per_axis else ():
        bounded.append((sign * program.pick(_BURN, burns) - sizes, np.zeros(sizes.shape[0])))
    cost = np.asarray(sizes.sum(0)).ravel()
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
    cost[used] *= solution.x
    totals = cost.reshape(len(linear_draws), -1, _WIDTH).sum(1) * program.speed
    if "Solved" not in status:
        totals[:] = math.inf if "PrimalInfeasible" in status else math.nan
    return totals[:, _BURN_SIZES] if per_axis else totals[:, _BURN_NORM[0]]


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

    def thrust_limit(self, burn_times: np.ndarray) -> list[_Rows]:
        """Bound each burn by the thrust over its node's time: a box, also for a limited norm."""
        burns = np.flatnonzero(burn_times)
        durations = burn_times[burns]
        max_burn = np.ravel([np.outer(durations, x.max_acceleration) for x in self.linear_draws])
        if not np.all(np.isfinite(max_burn)):
            return []
        return [(sign * self.pick(_BURN, burns), max_burn / self.speed) for sign in (1, -1)]

    def error_limits(self, limits: list[Limit], sides: Sides, scenario: Scenario) -> list[_Rows]:
        runs = len(self.linear_draws)
        each_draw = sparse.eye(runs)
        scored = np.diff(np.maximum(self.edges, scenario.run.score_from))
        in_km = self.length * scenario.units.km * self.pick(_DISTANCE, scored > 0)
        rows = []
        for number, limit in enumerate(limits):
            # Each figure is a matrix and a constant, and is scaled so that its limit is one.
            figures = [(in_km, np.zeros(in_km.shape[0]))]
            if limit.goal.name in sides:
                side = sides[limit.goal.name][scored > 0]
                slopes = sparse.kron(each_draw, sparse.block_diag(side[:, None, :3] * self.length))
                offset = slopes @ self.pick(_POSITION, scored > 0), np.tile(side[:, 3], runs)
                figures = [offset, (-offset[0], -offset[1])]
            figures = [
                (matrix / limit.value, constant / limit.value) for matrix, constant in figures
            ]
            if limit.goal.kind != "peak":
                per_run = (
                    sparse.kron(each_draw, scored[None, scored > 0] / scored.sum()) @ figures[0][0]
                )
            elif limit.over == "worst":
                rows += [(matrix, 1 - constant) for matrix, constant in figures]
                continue
            else:
                per_run = self.pick(_PEAK, nodes=[number])
                peaks = per_run[np.repeat(np.arange(runs), np.count_nonzero(scored))]
                rows += [(matrix - peaks, -constant) for matrix, constant in figures]
            bounded = per_run if limit.over == "worst" else sparse.csr_matrix(per_run.mean(0))
            rows.append((bounded, np.ones(bounded.shape[0])))
        return rows
