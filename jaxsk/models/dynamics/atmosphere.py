"""The air that slows a satellite: exponential, or NRLMSISE-00 tabulated along an orbit."""

import math

import equinox as eqx
import erfa
import jax.numpy as jnp
import numpy as np
import pymsis
from jaxtyping import Float

from jaxsk.core import epochs
from jaxsk.core.arrays import AnyArray, Scalar, Vector, norm
from jaxsk.core.errors import InputError
from jaxsk.core.fields import NOT_NEGATIVE, POSITIVE, Part, at_default, si_quantity
from jaxsk.core.units import DAY, EARTH_RADIUS, YEAR
from jaxsk.models.dynamics.earth import EARTH_SPIN

#: The range of the solar flux, and the levels at which the model is run. The density's logarithm is
#: a cubic in the flux's through them.
_FLUXES = (60.0, 280.0)
_LEVELS = np.array([65.0, 105.0, 185.0, 265.0])
_MIDDLE = 150.0
#: The mean length of the solar cycle, and its peak of October 2024 in seconds past J2000.
_CYCLE = 11 * YEAR
_SOLAR_MAXIMUM = 9054 * DAY
#: The geomagnetic index of a moderate day, as in ECSS-E-ST-10-04C.
_USUAL_AP = 15.0
#: The scale height is taken over this rise, in km.
_RISE = 5.0
_WGS_84 = 1


class Atmosphere(Part):
    """The Earth's air, which turns with it. Give `solar_flux` or `density`.

    With `solar_flux` it is NRLMSISE-00, which varies with the place, the hour and the season. With
    `density` it is exponential above a sphere.

    Give each value with a unit, or as a plain number in SI.

    Args:
        density: (kg/m^3) at `altitude`.
        scale_height: (m) the rise over which that density falls by a factor of e.
        altitude: (m) where `density` is given; by default at the leader's perigee.
        solar_flux: the index F10.7: about 70 at solar minimum and 150 to 230 at maximum.
        quiet_flux: F10.7 at solar minimum. If given, `solar_flux` is that at maximum, and the flux
            follows a cosine of 11 years with a peak in October 2024.
        ap: the geomagnetic index, 15 by default.
        density_factor: on NRLMSISE-00's density, for the model's own error.

    Example:
        >>> error = jaxsk.Normal(1, 0.15)
        >>> air = jaxsk.Atmosphere(solar_flux=jaxsk.Uniform(100, 160), density_factor=error)

    References:
        Picone, Hedin, Drob and Aikin, NRLMSISE-00 empirical model of the atmosphere, Journal of
        Geophysical Research 107(A12), 2002.
    """

    density: Scalar | None = si_quantity("kg/m^3", None, bounds=NOT_NEGATIVE)
    scale_height: Scalar = si_quantity("m", 60e3, bounds=POSITIVE)
    altitude: float | None = si_quantity("m", None, bounds=NOT_NEGATIVE, static=True)
    solar_flux: Scalar | None = si_quantity("", None, bounds=_FLUXES)
    quiet_flux: Scalar | None = si_quantity("", None, bounds=_FLUXES)
    ap: float | None = si_quantity("", None, bounds=(0, 400), static=True)
    density_factor: Scalar | None = si_quantity("", None, bounds=NOT_NEGATIVE)

    def __check_init__(self) -> None:
        if (self.density is None) == (self.solar_flux is None):
            raise InputError('give either solar_flux = 150, or a density such as "5e-13 kg/m^3"')
        for name in ("quiet_flux", "ap", "density_factor"):
            if self.solar_flux is None and getattr(self, name) is not None:
                raise InputError("goes with solar_flux, not with density; remove it", name)
        if self.density is None and not (
            self.altitude is None and at_default(self, "scale_height")
        ):
            raise InputError(
                "works out its own altitude and scale_height; remove them", "solar_flux"
            )

    def exponential(self, radius: Scalar) -> Scalar:
        """The exponential model's density at this `radius` from the Earth's centre."""
        assert self.density is not None and self.altitude is not None
        height = radius - EARTH_RADIUS - self.altitude
        return self.density * jnp.exp(-height / self.scale_height)

    def tabulated(
        self, row: Float[AnyArray, "columns ..."], epoch: Scalar, radius: Scalar
    ) -> Scalar:
        """NRLMSISE-00's density at an `epoch`, at a `radius` near that of a `row` of its table."""
        flux: Scalar = self.solar_flux
        if self.quiet_flux is not None:
            quietness = jnp.sin(math.pi * (epoch - _SOLAR_MAXIMUM) / _CYCLE) ** 2
            flux += quietness * (self.quiet_flux - flux)
        x = jnp.log(flux / _MIDDLE)
        cubic = row[2] + x * (row[3] + x * (row[4] + x * row[5]))
        density = jnp.exp(cubic + row[1] * (radius - row[0]))
        return density if self.density_factor is None else self.density_factor * density

    def tabulate(
        self,
        dates: Float[np.ndarray, " times"],
        positions: Float[np.ndarray, "times 3"],
    ) -> Float[np.ndarray, "times 6"]:
        """Run NRLMSISE-00 at these `dates`, in seconds past J2000, and Earth-fixed `positions`.

        A row holds the radius, the slope of the density's logarithm with it, and the cubic.
        """
        longitude, latitude, height = erfa.gc2gd(_WGS_84, positions)
        place = epochs.to_universal(dates), np.degrees(longitude), np.degrees(latitude)
        ap = np.full((len(dates), 7), _USUAL_AP if self.ap is None else self.ap)

        def log_density(flux: float, rise: float = 0.0) -> Float[np.ndarray, " times"]:
            # With every index given, pymsis fetches nothing from the network.
            fluxes = np.full(len(dates), flux)
            air = pymsis.calculate(*place, height / 1e3 + rise, fluxes, fluxes, ap, version=0)
            return np.log(air.reshape(len(dates), -1)[:, 0].astype(float) + 1e-30)

        logs = np.array([log_density(flux) for flux in _LEVELS])
        slope = (log_density(_LEVELS[2], _RISE) - logs[2]) / (1e3 * _RISE)
        cubic = np.linalg.solve(np.vander(np.log(_LEVELS / _MIDDLE), increasing=True), logs)
        return np.c_[np.linalg.norm(positions, axis=1), slope, cubic.T]


class EvenTable(eqx.Module):
    """Rows at even times from zero to `span`, interpolated linearly."""

    rows: Float[AnyArray, "times columns"]
    span: float = eqx.field(static=True)

    def __call__(self, time: Scalar) -> Float[AnyArray, " columns"]:
        pieces = len(self.rows) - 1
        place = pieces / self.span * time
        piece = jnp.clip(jnp.floor(place), 0, pieces - 1)
        rows = jnp.asarray(self.rows)
        before = rows[piece.astype(int)]
        return before + (place - piece) * (rows[piece.astype(int) + 1] - before)


def drag(density: Scalar, position: Vector, velocity: Vector, pole: Vector) -> Vector:
    """The drag per unit Cd A / m, from an inertial position and velocity and the Earth's pole."""
    wind = EARTH_SPIN * jnp.cross(pole, position) - velocity
    return density / 2 * norm(wind) * wind
