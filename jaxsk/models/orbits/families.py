"""Members of the CR3BP's orbit families, found by pseudo-arclength continuation."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from jaxsk.core.errors import InputError, short_repr, unknown
from jaxsk.core.physical import reads_units
from jaxsk.core.text import number
from jaxsk.core.units import SYNODIC_MONTH
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.orbits import periodic, richardson
from jaxsk.models.orbits.periodic import VZ, PeriodicOrbit, Shot, X, Y, Z, correct_symmetric
from jaxsk.models.orbits.propagation import LOOSE, TIGHT, NoOrbitError, Propagator

FAMILIES = {
    "halo": periodic.SPATIAL,
    "lyapunov": periodic.PLANAR,
    "vertical": periodic.VERTICAL,
    "dro": periodic.PLANAR,
}
#: This limit ends the continuation of a family that neither closes nor meets a body.
_MOST_MEMBERS = 150
#: Orbits about L3 are as large as the secondary's own, whatever its mass.
_L3_SCALE = 0.5


class NoMemberError(NoOrbitError):
    """No member of a family has the size asked for. `sizes` is the range that was found."""

    def __init__(self, what: str, key: str, sizes: tuple[float, float]) -> None:
        self.what = what
        self.sizes = sizes
        super().__init__(self.message_in(1.0, "in model units"), key)

    def message_in(self, one: float, unit: str) -> str:
        """Return the message, with the range in `unit`, whose size in model units is `one`."""
        low, high = (number(size / one) for size in self.sizes)
        extent = f"the members found run from {low} to {high} {unit}".rstrip()
        return f"there is no {self.what} with this value; {extent}"


@reads_units(amplitude_z="m", amplitude="m", period="s", perilune_radius="m")
def find_orbit(
    system: CR3BP,
    family: str,
    point: str = "L2",
    branch: str = "north",
    *,
    amplitude_z: float | None = None,
    amplitude: float | None = None,
    period: float | None = None,
    jacobi: float | None = None,
    occurrence: int = 1,
    perilune_radius: float | None = None,
    resonance: str | None = None,
) -> PeriodicOrbit:
    """Find the periodic orbit of a family that has one given size.

    The family is continued from its smallest member by differential correction. Give exactly one
    size, with a unit or in model units.

    Args:
        system: the three-body system.
        family: `halo`, `lyapunov`, `vertical` or `dro` (distant retrograde).
        point: `L1`, `L2` or `L3`; unused by `dro`.
        branch: `north` or `south`. A northern halo has its greatest excursion towards +z, and
            starts there.
        amplitude_z: Richardson's Az, for a halo of moderate size.
        amplitude: the greatest height of a halo or vertical orbit, the greatest y of a Lyapunov
            orbit, or the distance from the secondary at which a `dro` crosses between the bodies.
        period: its period.
        jacobi: its Jacobi constant.
        occurrence: which member to take, counting from the smallest, where several have that size.
        perilune_radius: its least distance from the centre of the secondary.
        resonance: such as `"9:2"`, for nine revolutions in two synodic months of the Moon.

    Returns:
        A `PeriodicOrbit`, whose `reference()` goes into a `Scenario`.

    Example:
        >>> system = jaxsk.CR3BP.named("sun-earth")
        >>> orbit = jaxsk.find_orbit(system, "halo", "L1", amplitude_z="110000 km")
        >>> round(orbit.period * system.units.time / 86400)
        178
    """
    if family not in FAMILIES:
        raise unknown("family", family, FAMILIES)
    sizes = {"amplitude_z": amplitude_z, "amplitude": amplitude, "period": period, "jacobi": jacobi}
    sizes["perilune_radius"] = perilune_radius
    sizes["resonance"] = None if resonance is None else _revolutions_per_month(system, resonance)
    given = {name: float(value) for name, value in sizes.items() if value is not None}
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(sizes)}")
    ((measure, wanted),) = given.items()
    continuation = _Continuation(system, family, point, branch)
    if measure == "amplitude_z":
        shot = continuation.richardson(wanted)
    else:
        shot = continuation.find(measure, wanted, occurrence)
    return PeriodicOrbit(system, shot.state, shot.period)


def _revolutions_per_month(system: CR3BP, resonance: str) -> float:
    if system.name != "earth-moon":
        problem = "counts the Moon's synodic months, and this system is not earth-moon"
        raise InputError(f"{problem}; give period", "resonance")
    match = re.fullmatch(r"\s*([1-9]\d{0,3})\s*[:/]\s*([1-9]\d{0,3})\s*", resonance)
    if not match:
        remedy = 'write revolutions:months, as "9:2"'
        raise InputError(f"is {short_repr(resonance)}; {remedy}", "resonance")
    return int(match[1]) / int(match[2])


class _Continuation:
    """Steps along one family from its smallest member, and picks members by size."""

    def __init__(self, system: CR3BP, family: str, point: str, branch: str) -> None:
        self.system = system
        self.family = family
        self.point = point
        self.branch = branch
        self._description = "dro" if family == "dro" else f"{point} {family} orbit"
        self.propagator = Propagator(system)
        self.symmetry = FAMILIES[family]
        self.free = list(self.symmetry.free)
        self.is_about_l3 = point == "L3" and family != "dro"
        self.scale = _L3_SCALE if self.is_about_l3 else float(system.escape_distance)
        # Velocities change several times as much as positions along a family.
        self.weights = np.where(np.array(self.free) < 3, 1.0, 0.25)

    def _correct(self, state: np.ndarray, held: np.ndarray, tolerance: float) -> Shot:
        return correct_symmetric(self.propagator, self.symmetry, state, held, tolerance)

    def richardson(self, amplitude_z: float) -> Shot:
        """Return the halo that starts at the same height as Richardson's third-order halo."""
        if self.family != "halo" or self.is_about_l3:
            raise InputError("applies to halos about L1 and L2; give amplitude", "amplitude_z")
        height = math.inf  # stays infinite if the series fails at this amplitude
        with contextlib.suppress(InputError):
            guess = self._halo_guess(amplitude_z)
            height = abs(guess[Z])
            shot = self._correct(guess, np.array([0, 1.0, 0]), TIGHT)
            if abs(shot.state[X] - guess[X]) < 0.05 * self.scale:
                return shot
        try:
            return self.find("amplitude", height, 1)
        except NoMemberError as error:
            heights = error.sizes

        def excess(size: float, height: float) -> float:
            with contextlib.suppress(InputError):
                return abs(self._halo_guess(size)[Z]) - height
            return 1.0

        def amplitude_at(height: float) -> float:
            if excess(height / 4, height) < 0 < excess(4 * height, height):
                return scipy.optimize.brentq(excess, height / 4, 4 * height, (height,))
            return height

        low, high = map(amplitude_at, heights)
        raise NoMemberError(self._description, "amplitude_z", (low, high))

    def _halo_guess(self, amplitude_z: float) -> np.ndarray:
        series = richardson.richardson_halo(self.system, self.point, amplitude_z, self.branch)
        return np.r_[series.cosines.sum(0), series.frequency * np.arange(4) @ series.sines]

    def _branching_halo(self, height: float) -> np.ndarray:
        """Guess a small halo where it bifurcates from the Lyapunov family: at dvz/dz = 0."""
        planar = _Continuation(self.system, "lyapunov", self.point, self.branch)

        def dvz_dz(shot: Shot) -> float:
            return shot.transition[VZ, Z]

        for first, second in itertools.pairwise(planar.members()):
            if dvz_dz(first) * dvz_dz(second) < 0:
                state = planar._refine(first, second, dvz_dz).state.copy()
                state[Z] = height if self.branch == "north" else -height
                return state
        raise NoOrbitError(f"no halo was found about {self.point} in this system", "point")

    def _seed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a guess of a very small member, and the direction in which the family grows."""
        mu = float(self.system.mass_ratio)
        size = 0.002 * self.scale
        if self.family == "dro":
            radius = 0.03 * self.scale
            speed = math.sqrt(mu / radius) + radius
            return np.array([1 - mu - radius, 0, 0, 0, speed, 0]), np.array([-1.0, 0])
        if self.family == "halo":
            guess = self._branching_halo(size) if self.is_about_l3 else self._halo_guess(size)
            return guess, np.array([0, np.sign(guess[Z]), 0])
        c = richardson.coefficients(self.system, self.point)
        if self.family == "vertical":
            return np.array([c.x, 0, 0, 0, 0, size * c.c2**0.5]), np.array([0, 0, 1.0])
        away = 1.0 if self.point == "L2" else -1.0  # start on the side far from the secondary
        speed = -away * size * c.k * c.lam
        return np.array([c.x + away * size, 0, 0, 0, speed, 0]), np.array([away, 0])

    def _is_inside_body(self, shot: Shot) -> bool:
        """Inside a body a family only nears a collision, ever more slowly, so it is cut off."""
        return any(
            np.linalg.norm(state[:3] - body.position) < max(body.radius / 2, 1e-3 * self.scale)
            for body in self.system.bodies(0.0)
            for state in (shot.state, shot.end)
        )

    def members(self) -> Iterator[Shot]:
        guess, direction = self._seed()
        shot = self._correct(guess, direction, LOOSE)
        stride = 0.02 * self.scale
        has_surfaced = False
        for _ in range(_MOST_MEMBERS):
            yield shot
            # About a small moon, the first members lie inside the body.
            if has_surfaced and self._is_inside_body(shot):
                return
            has_surfaced |= not self._is_inside_body(shot)
            tangent = np.linalg.svd(shot.jacobian / self.weights)[2][-1]
            direction = tangent * np.sign(tangent @ direction)
            while True:
                if stride < 3e-4 * self.scale:
                    return
                guess = shot.state.copy()
                guess[self.free] += stride * direction / self.weights
                try:
                    ahead = self._correct(guess, direction * self.weights, LOOSE)
                    bend = np.linalg.norm((ahead.state - guess)[self.free] * self.weights) / stride
                    if bend < 0.2 and abs(ahead.period / shot.period - 1) < 0.2:
                        break
                except NoOrbitError:
                    pass
                stride /= 2
            shot = ahead
            stride = min(stride * (1.6 if bend < 0.08 else 1), 0.25 * self.scale)

    def _size(self, measure: str, shot: Shot) -> float:
        if measure == "period":
            return shot.period
        if measure == "jacobi":
            return float(self.system.jacobi_constant(shot.state))
        if measure == "resonance":
            return SYNODIC_MONTH / self.system.units.time / shot.period
        if measure == "amplitude" and self.family == "halo":
            return abs(shot.state[Z])
        if measure == "amplitude" and self.family == "dro":
            return 1 - float(self.system.mass_ratio) - shot.state[X]
        arc = self.propagator.coast(shot.state, 0.0, shot.period / 2, dense=True)
        path = arc.path(np.linspace(0, shot.period / 2, 4001))
        if measure == "perilune_radius":
            secondary = self.system.bodies(0.0)[1]
            return np.linalg.norm(path[:3].T - secondary.position[None], axis=1).min()
        return np.abs(path[Z if self.family == "vertical" else Y]).max()

    def find(self, measure: str, wanted: float, occurrence: int) -> Shot:
        sizes: list[float] = []
        previous = None
        for shot in self.members():
            sizes.append(self._size(measure, shot))
            if previous is not None and (sizes[-2] < wanted) != (sizes[-1] < wanted):
                occurrence -= 1
                if occurrence == 0:
                    return self._refine(previous, shot, lambda s: self._size(measure, s) - wanted)
            previous = shot
        if min(sizes) < wanted < max(sizes):
            problem = f"fewer members than that have this {measure}; lower it"
            raise NoOrbitError(problem, "occurrence")
        raise NoMemberError(self._description, measure, (min(sizes), max(sizes)))

    def _refine(self, first: Shot, second: Shot, excess: Callable[[Shot], float]) -> Shot:
        chord = second.state - first.state

        def member(fraction: float) -> Shot:
            held = chord[self.free] * self.weights**2
            return self._correct(first.state + fraction * chord, held / np.abs(held).max(), TIGHT)

        # The ends were found at a looser tolerance, so the bracket is widened a little.
        share = scipy.optimize.brentq(lambda f: excess(member(f)), -1e-4, 1 + 1e-4, xtol=1e-12)
        return member(share)
