"""The way back to the limits from a little outside them: a step of quadratic programming."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.sampled import Tangent

#: Stands for the curvature of the objective's logarithm. It is high, which keeps steps short.
_CURVATURE = 4.0
#: A network's features are nearly collinear, and would otherwise get huge weights.
_RIDGE = 0.05
#: What a limit that is out of reach may cost the others.
_MOST_MULTIPLIER = 20.0


def step_onto_limits(
    tangent: Tangent, excesses: Float[np.ndarray, " limits"], descend: bool, near: float
) -> Point:
    """The shortest step after which no linearised excess is positive.

    Limits with more room than `near` are ignored. With `descend`, the step also lowers the
    objective, which takes each case up to its own limits.
    """
    rows = np.flatnonzero(excesses > -near)
    identity = np.eye(len(tangent.values))
    slopes = np.reshape([tangent.gradient(identity[row + 1]) for row in rows], (-1, len(tangent.x)))
    downhill = -tangent.gradient(identity[0]) if descend else np.zeros(len(tangent.x))
    maps = [tangent.sampled.conditions[c].point_map for c in tangent.sampled.cases]
    jacobians = [point_map.jacobian(tangent.x) for point_map in maps if point_map]
    return solve_step(downhill, slopes, excesses[rows], np.vstack(jacobians) if jacobians else None)


def solve_step(
    downhill: Point,
    slopes: Float[np.ndarray, "limits parameters"],
    excesses: Float[np.ndarray, " limits"],
    jacobian: Float[np.ndarray, "outputs parameters"] | None,
) -> Point:
    """Solve the dual problem. With a `jacobian`, a step is as long as the change in its outputs."""
    responses = np.vstack([downhill, slopes]).T / _CURVATURE
    if not np.isfinite(responses).all():
        return np.zeros(len(downhill))
    if jacobian is not None:
        metric = jacobian.T @ jacobian + _RIDGE * np.eye(len(downhill))
        responses = np.linalg.solve(metric, responses)
    free_step = responses[:, 0]
    unconstrained = excesses + slopes @ free_step
    coupling = slopes @ responses[:, 1:]

    def dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        remaining = unconstrained - coupling @ multipliers
        return -multipliers @ (remaining + unconstrained) / 2, -remaining

    multipliers = np.zeros(len(excesses))
    if len(excesses):
        bounds = [(0.0, _MOST_MULTIPLIER)] * len(excesses)
        best = scipy.optimize.minimize(dual, multipliers, jac=True, bounds=bounds, tol=1e-10)
        multipliers = best.x
    return free_step - responses[:, 1:] @ multipliers
