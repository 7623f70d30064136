"""Halos of the elliptic problem, which repeat only in resonance with the primaries."""

import math

import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import State
from jaxsk.models.dynamics.er3bp import ER3BP
from jaxsk.models.orbits.families import find_orbit
from jaxsk.models.orbits.periodic import VX, VY, VZ, X, Y, Z
from jaxsk.models.orbits.propagation import LOOSE, TIGHT, NoOrbitError, Propagator
from jaxsk.models.orbits.spline import Spline

_MIRROR = np.array([1, -1, 1, -1, 1, -1.0])
#: The step of the continuation from the circular problem is short, as halos are very unstable.
_ECCENTRICITY_STRIDE = 0.004


def resonant_state(system: ER3BP, point: str, branch: str, loops: int) -> State:
    """The start of the halo that makes `loops` turns in one period of the primaries.

    It is continued in eccentricity from the circular halo of that period.
    """
    states = [find_orbit(system.circular, "halo", point, branch, period=2 * math.pi / loops).state]
    final = float(system.eccentricity)
    for eccentricity in np.linspace(0, final, math.ceil(final / _ECCENTRICITY_STRIDE) + 1)[1:]:
        if len(states) == 1:  # the orbit swells and shrinks with the primaries' separation
            guess = states[0] * np.r_[np.full(3, 1 - eccentricity), np.ones(3)]
        else:
            guess = 2 * states[-1] - states[-2]
        states.append(_correct(system.replace(eccentricity=eccentricity), guess, LOOSE))
    return _correct(system, states[-1], TIGHT)


def _correct(system: ER3BP, state: State, tolerance: float) -> State:
    propagator = Propagator(system)
    state = state.copy()
    free = [X, Z, VY]
    residual = [Y, VX, VZ]
    for _ in range(20):
        arc = propagator.coast(state, 0.0, math.pi, tolerance=tolerance)
        change = np.linalg.solve(arc.transition[residual][:, free], arc.end[residual])
        state[free] -= change
        if np.abs(change).max() < 100 * tolerance:
            return state
    problem = f"the resonant halo is lost at eccentricity {float(system.eccentricity):.4f}"
    raise NoOrbitError(f"{problem}; try other loops or a smaller eccentricity")


def resonant_halo(system: ER3BP, point: str, branch: str = "north", loops: int = 2) -> Spline:
    """Find a halo orbit of the elliptic problem that repeats with the primaries.

    Errors grow fast along it, so half is integrated and the rest is mirrored.

    Args:
        system: the elliptic problem.
        point: `L1` or `L2`.
        branch: `north` or `south`.
        loops: its revolutions in one period of the primaries.

    Returns:
        A periodic reference.

    Example:
        >>> system = jaxsk.ER3BP(jaxsk.CR3BP.named("earth-moon"), 0.0549)
        >>> print(f"{jaxsk.resonant_halo(system, 'L2').period:.4f}")
        6.2832

    References:
        Narula and Biggs, Journal of Guidance, Control, and Dynamics 41(4), 2018.
    """
    propagator = Propagator(system)
    half = propagator.coast(resonant_state(system, point, branch, loops), 0, math.pi, dense=True)

    def path(times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "6 times"]:
        states = half.path(math.pi - np.abs(times - math.pi))
        return np.where(times > math.pi, _MIRROR[:, None] * states, states)

    return propagator.tabulate(path, 2 * math.pi)
