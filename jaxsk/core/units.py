"""The scales that make a model non-dimensional, and physical constants in SI."""

import dataclasses
import re

DAY = 86400.0
YEAR = 365.25636 * DAY  # sidereal
SYNODIC_MONTH = 29.530589 * DAY
AU = 1.495978707e11
STANDARD_GRAVITY = 9.80665
EARTH_RADIUS = 6378137.0  # equatorial
EARTH_GM = 3.986004418e14  # WGS 84, as is usual for low orbits
EARTH_J2 = 1.08262668e-3
MOON_DISTANCE = 3.844e8

#: Gravitational parameters in m^3/s^2 from DE440 (Park et al. 2021). Outer planets include moons.
GM = {
    "sun": 1.32712440041279e20,
    "mercury": 2.2031868551e13,
    "venus": 3.24858592e14,
    "earth": 3.98600435507e14,
    "moon": 4.902800118e12,
    "mars": 4.2828375816e13,
    "jupiter": 1.267127641e17,
    "saturn": 3.79405848418e16,
    "uranus": 5.7945564e15,
    "neptune": 6.83652710058e15,
}
RADIUS = {"sun": 6.957e8, "earth": EARTH_RADIUS, "moon": 1.7371e6}


@dataclasses.dataclass(frozen=True)
class Units:
    """The scales that make a model non-dimensional. Mass stays in kg.

    Args:
        length: one model unit of length (LU), in m.
        time: one model unit of time (TU), in s.

    Example:
        >>> units = jaxsk.CR3BP.named("earth-moon").units
        >>> round(units.km), round(units.time / 86400, 2)
        (384400, 4.34)
    """

    length: float = 1.0
    time: float = 1.0

    @property
    def km(self) -> float:
        """One model unit of length, in km."""
        return self.length / 1e3

    @property
    def velocity(self) -> float:
        """One model unit of velocity, in m/s."""
        return self.length / self.time

    @property
    def acceleration(self) -> float:
        """One model unit of acceleration, in m/s^2."""
        return self.length / self.time**2

    @property
    def gm(self) -> float:
        """One model unit of a gravitational parameter, in m^3/s^2."""
        return self.length**3 / self.time**2


def size_in_si(unit: str, units: Units) -> float | None:
    """One model unit in SI, for a unit such as `m/s^2` made of m, s, kg and N; otherwise None."""
    factor = r"([*/]?)(m|s|kg|N|1)(?:\^(-?[\d.]+))?"
    if not re.fullmatch(f"({factor})*", unit):
        return None
    bases = {"m": units.length, "s": units.time, "kg": 1.0, "N": units.acceleration, "1": 1.0}
    size = 1.0
    for sign, base, power in re.findall(factor, unit):
        size *= bases[base] ** (float(power or 1) * (-1 if sign == "/" else 1))
    return size
