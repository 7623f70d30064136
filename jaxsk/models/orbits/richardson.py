"""Analytic orbits about L1 and L2: Richardson's third-order halo, and linear Lissajous figures.

D. L. Richardson, Celestial Mechanics 22, 241-253, 1980. The first-harmonic terms b33 to b35 are
the later correction that Zhu et al. (2014) tabulate.
"""

import math
from types import SimpleNamespace

import numpy as np

from jaxsk.core.errors import InputError
from jaxsk.core.physical import reads_units
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.orbits.fourier import Fourier

COLLINEAR = ("L1", "L2", "L3")


def coefficients(system: CR3BP, point: str) -> SimpleNamespace:
    """Return the expansion's constants under their published names; `gamma` is its length unit."""
    if point not in COLLINEAR:
        raise InputError(f"this orbit is defined about L1, L2 and L3, not {point}", "point")
    mu = float(system.mass_ratio)
    x = float(system.libration_point(point)[0])
    gamma = abs(x + mu) if point == "L3" else abs(x - 1 + mu)
    bodies = (1 - mu, -mu - x), (mu, 1 - mu - x)  # each mass, and where it lies from the point
    c2, c3, c4 = (
        sum(mass * (gamma / arm) ** n / abs(arm) for mass, arm in bodies) / gamma**2
        for n in (2, 3, 4)
    )
    lam = math.sqrt((2 - c2 + math.sqrt(9 * c2**2 - 8 * c2)) / 2)
    k = (lam**2 + 1 + 2 * c2) / (2 * lam)
    d1 = 3 * lam**2 / k * (k * (6 * lam**2 - 1) - 2 * lam)
    d2 = 8 * lam**2 / k * (k * (11 * lam**2 - 1) - 2 * lam)

    a21 = 3 * c3 * (k**2 - 2) / (4 * (1 + 2 * c2))
    a22 = 3 * c3 / (4 * (1 + 2 * c2))
    a23 = -3 * c3 * lam / (4 * k * d1) * (3 * k**3 * lam - 6 * k * (k - lam) + 4)
    a24 = -3 * c3 * lam / (4 * k * d1) * (2 + 3 * k * lam)
    b21 = -3 * c3 * lam / (2 * d1) * (3 * k * lam - 4)
    b22 = 3 * c3 * lam / d1
    d21 = -c3 / (2 * lam**2)

    # Forcing of the third harmonic in x and y, by the cube of Ax and by Ax Az^2.
    x_cube = 3 * c3 * (2 * a23 - k * b21) + c4 * (2 + 3 * k**2)
    y_cube = 4 * c3 * (k * a23 - b21) + k * c4 * (4 + k**2)
    x_mixed = c3 * (k * b22 + d21 - 2 * a24) - c4
    y_mixed = 4 * c3 * (k * a24 - b22) + k * c4
    x_stiffness = 9 * lam**2 + 1 + 2 * c2
    y_stiffness = 9 * lam**2 + 1 - c2
    a31 = (y_stiffness * x_cube / 2 - 9 * lam * y_cube / 4) / d2
    a32 = -(9 * lam * y_mixed / 4 + 1.5 * y_stiffness * x_mixed) / d2
    b31 = 3 / (8 * d2) * (x_stiffness * y_cube - 8 * lam * x_cube)
    b32 = (9 * lam * x_mixed + 3 / 8 * x_stiffness * y_mixed) / d2
    d31 = 3 / (64 * lam**2) * (4 * c3 * a24 + c4)
    d32 = 3 / (64 * lam**2) * (4 * c3 * (a23 - d21) + c4 * (4 + k**2))

    divisor = 2 * lam * (lam * (1 + k**2) - 2 * k)
    s1 = 1.5 * c3 * (2 * a21 * (k**2 - 2) - a23 * (k**2 + 2) - 2 * k * b21)
    s1 = (s1 - 3 / 8 * c4 * (3 * k**4 - 8 * k**2 + 8)) / divisor
    s2 = 1.5 * c3 * (2 * a22 * (k**2 - 2) + a24 * (k**2 + 2) + 2 * k * b22 + 5 * d21)
    s2 = (s2 + 3 / 8 * c4 * (12 - k**2)) / divisor
    l1 = -1.5 * c3 * (2 * a21 + a23 + 5 * d21) - 3 / 8 * c4 * (12 - k**2) + 2 * lam**2 * s1
    l2 = 1.5 * c3 * (a24 - 2 * a22) + 9 / 8 * c4 + 2 * lam**2 * s2

    detuning = 16 * lam * (lam * k - 1)
    common = -k / (16 * lam)
    b33 = 12 * c3 * (b21 - 2 * k * a21 + k * a23) + 3 * c4 * k * (3 * k**2 - 4)
    b33 = common * (b33 + s1 * detuning)
    b34 = common * (-24 * c3 * k * a22 + 6 * c4 * k + s2 * detuning)
    b35 = common * (12 * c3 * (b22 + k * a24) + 3 * c4 * k)
    return SimpleNamespace(
        x=x, gamma=gamma, c2=c2, lam=lam, k=k, s1=s1, s2=s2, l1=l1, l2=l2,
        a21=a21, a22=a22, a23=a23, a24=a24, a31=a31, a32=a32, d21=d21, d31=d31, d32=d32,
        b21=b21, b22=b22, b31=b31, b32=b32, b33=b33, b34=b34, b35=b35,
    )  # fmt: skip


@reads_units(amplitude_z="m", amplitude_x="m", amplitude_y="m")
def richardson_halo(
    system: CR3BP,
    point: str,
    amplitude_z: float,
    branch: str = "north",
    *,
    amplitude_x: float | None = None,
    amplitude_y: float | None = None,
    correct_frequency: bool = True,
) -> Fourier:
    """Make Richardson's third-order analytic halo orbit.

    It is not a natural motion, so following it costs fuel. `find_orbit` gives a corrected one.
    Lengths take units, or are in model units.

    Args:
        system: the three-body system.
        point: `L1` or `L2`.
        amplitude_z: Az.
        branch: `north` or `south`. It starts at its greatest height, which for `north` is towards
            +z.
        amplitude_x, amplitude_y: Ax and Ay; by default they follow from Az.
        correct_frequency: whether the frequency includes the series' correction for amplitude.

    Returns:
        A `Fourier` reference.

    Example:
        >>> jaxsk.richardson_halo(jaxsk.CR3BP.named("sun-earth"), "L1", "110000 km").order
        3

    References:
        Richardson, Celestial Mechanics 22, 241-253, 1980.
    """
    if point == "L3":
        raise InputError("halos about L3 are too large for the series; choose L1 or L2", "point")
    c = coefficients(system, point)
    az = amplitude_z / c.gamma
    ax = math.sqrt(-(c.l2 * az**2 + c.lam**2 - c.c2) / c.l1)
    ax = ax if amplitude_x is None else amplitude_x / c.gamma
    ay = c.k * ax if amplitude_y is None else amplitude_y / c.gamma
    x = [
        c.x / c.gamma + c.a21 * ax**2 + c.a22 * az**2,
        -ax,
        c.a23 * ax**2 - c.a24 * az**2,
        c.a31 * ax**3 - c.a32 * ax * az**2,
    ]
    y = [
        0,
        ay + c.b33 * ax**3 + (c.b34 - c.b35) * ax * az**2,
        c.b21 * ax**2 - c.b22 * az**2,
        c.b31 * ax**3 - c.b32 * ax * az**2,
    ]
    z = [-3 * c.d21 * ax * az, az, c.d21 * ax * az, c.d32 * az * ax**2 - c.d31 * az**3]
    # About L2 the orbit starts half a turn later, which flips the sign of the odd harmonics.
    scale = c.gamma * (1 if point == "L1" else -1) ** np.arange(4)[:, None]
    cosines = scale * np.c_[x, np.zeros(4), z]
    sines = scale * np.c_[np.zeros(4), y, np.zeros(4)]
    cosines[:, 2] *= np.sign(cosines[1, 2]) * (1 if branch == "north" else -1)
    correction = 1 + c.s1 * ax**2 + c.s2 * az**2 if correct_frequency else 1.0
    if correction <= 0:
        raise InputError("is too large for the third-order series", "amplitude_z")
    return Fourier(cosines, sines, c.lam * correction)


@reads_units(amplitude_x="m", amplitude_z="m", phase_z="rad")
def lissajous(
    system: CR3BP, point: str, amplitude_x: float, amplitude_z: float, phase_z: float = 0.0
) -> Fourier:
    """Make the bounded solution of the motion linearised at a collinear libration point.

    Args:
        system: the three-body system.
        point: `L1`, `L2` or `L3`.
        amplitude_x, amplitude_z: with units or in model units.
        phase_z: of the motion out of the plane, with a unit or in radians.

    Returns:
        A `Fourier` reference.

    Example:
        >>> figure = jaxsk.lissajous(jaxsk.CR3BP.named("sun-earth"), "L2", "5000 km", "8000 km")
        >>> figure.period is None
        True
    """
    c = coefficients(system, point)
    cosines = [[c.x, 0, 0], [-amplitude_x, 0, amplitude_z * math.cos(phase_z)]]
    sines = [[0, 0, 0], [0, c.k * amplitude_x, -amplitude_z * math.sin(phase_z)]]
    return Fourier(cosines, sines, [c.lam, c.lam, math.sqrt(c.c2)])
