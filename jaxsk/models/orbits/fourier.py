"""References that are Fourier series: truncated halos, Lissajous orbits and formations."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk.core.arrays import PerAxis, Scalar
from jaxsk.core.errors import InputError
from jaxsk.core.fields import POSITIVE, quantity
from jaxsk.core.physical import reads_units
from jaxsk.models.orbits.reference import AbstractReference, Target, sample

HIGHEST_ORDER = 256
#: Four samples per cycle of the highest harmonic guard against aliasing.
_SAMPLES = 1024

#: The cosine and the sine of one harmonic.
_Wave = tuple[Array, Array]


class Fourier(AbstractReference):
    """A reference that is the sum over k of `cosines[k] cos(k w t) + sines[k] sin(k w t)`.

    It can be differentiated with respect to its coefficients.

    Give each value with a unit, or as a plain number in model units.

    Args:
        cosines: (m) a row of x, y and z for each harmonic, from harmonic 0.
        sines: (m) likewise.
        frequency: (1/s) w. One value gives a periodic orbit, and one for each axis a Lissajous
            figure.

    Example:
        >>> circle = jaxsk.Fourier([[0, 0, 0], [0, 10, 0]], [[0, 0, 0], [0, 0, 10]], "1 rad/h")
        >>> scenario = jaxsk.load("hill-hold").replace(reference=circle)

    References:
        Akiyama, Bando and Hokamoto, Journal of Guidance, Control, and Dynamics 41(6), 2018.
    """

    cosines: Float[Any, "harmonics 3"] = quantity("m", size=0, bare=True)
    sines: Float[Any, "harmonics 3"] = quantity("m", size=0, bare=True)
    frequency: PerAxis = quantity("1/s", size=3, bounds=POSITIVE, bare=True)

    def __check_init__(self) -> None:
        shape = np.shape(self.cosines)
        if len(shape) != 2 or shape[1] != 3 or shape != np.shape(self.sines):
            raise InputError("give cosines and sines as equally many rows of x, y, z, from k = 0")

    @classmethod
    def fit(cls, reference: AbstractReference, order: int) -> "Fourier":
        """The series of a periodic `reference`, cut off after `order` harmonics."""
        if isinstance(reference, Fourier):
            return reference.with_order(order)
        if reference.period is None:
            raise InputError("only a periodic reference has a Fourier series")
        times = np.arange(_SAMPLES) * reference.period / _SAMPLES
        spectrum = np.fft.rfft(sample(reference, times).position, axis=0)[: order + 1] / _SAMPLES
        spectrum[1:] *= 2
        return cls(spectrum.real, -spectrum.imag, 2 * math.pi / reference.period)

    @property
    def order(self) -> int:
        """The number of the highest harmonic."""
        return len(self.cosines) - 1

    @property
    def period(self) -> Scalar | None:
        return 2 * math.pi / self.frequency if np.ndim(self.frequency) == 0 else None

    def with_order(self, order: int) -> "Fourier":
        """The same series, cut off or padded to this `order`."""
        padding = ((0, max(order - self.order, 0)), (0, 0))
        cosines, sines = (np.pad(c, padding)[: order + 1] for c in (self.cosines, self.sines))
        return self.replace(cosines=cosines, sines=sines)

    def circled(self, radius: float, turns: int) -> "Fourier":
        """The path of a deputy that circles this one at `radius`, `turns` times a period.

        The circle is in the xy plane. Positive turns are anticlockwise from +z, unlike a halo's.
        """
        if self.period is None or turns == 0:
            raise InputError("a formation needs a periodic reference and turns other than 0")
        series = self.with_order(max(self.order, abs(turns)))
        series.cosines[abs(turns), 0] += radius
        series.sines[abs(turns), 1] += math.copysign(radius, turns)
        return series

    def __call__(self, time: Scalar) -> Target:
        angle = self.frequency * time
        c = jnp.cos(angle)
        s = jnp.sin(angle)

        # The angle-addition formulas are far cheaper than a cosine and a sine for each harmonic.
        def next_harmonic(pair: _Wave, _: None) -> tuple[_Wave, _Wave]:
            return (pair[0] * c - pair[1] * s, pair[1] * c + pair[0] * s), pair

        first = jnp.ones_like(c), jnp.zeros_like(c)
        waves = jnp.concatenate(lax.scan(next_harmonic, first, length=self.order + 1)[1])
        rates = np.arange(self.order + 1.0)[:, None] * jnp.reshape(self.frequency, (1, -1))
        on_cosines = [self.cosines, rates * self.sines, -(rates**2) * self.cosines]
        on_sines = [self.sines, -rates * self.cosines, -(rates**2) * self.sines]
        weights = jnp.concatenate([jnp.stack(on_cosines, 1), jnp.stack(on_sines, 1)])
        return Target(*jnp.einsum("kda,ka->da" if waves.ndim == 2 else "kda,k->da", weights, waves))


@reads_units(separation="m", period="s", tilt_x="rad", tilt_y="rad", phase="rad")
def spinning_pair(
    separation: float, period: float, tilt_x: float, tilt_y: float, phase: float
) -> Fourier:
    """Make the reference of two satellites that circle each other in a tilted plane.

    It is for the relative models. Values take units, or are in metres, seconds and radians.

    Args:
        separation: between the satellites.
        period: of their turn.
        tilt_x, tilt_y: of the plane, about those axes.
        phase: at time zero.

    Returns:
        A `Fourier` reference.

    Example:
        >>> pair = jaxsk.spinning_pair("20 m", "1 h", "30 deg", 0, 0)
        >>> round(float(pair.period))
        3600

    References:
        Cai, Yang, Zhu and Zhang, Science China Technological Sciences 56, 2013.
    """
    cx = math.cos(tilt_x)
    sx = math.sin(tilt_x)
    cy = math.cos(tilt_y)
    sy = math.sin(tilt_y)
    first = np.array([cy, sy * sx, -sy * cx])
    second = np.array([0, cx, sx])
    start = math.cos(phase) * first + math.sin(phase) * second
    ahead = math.cos(phase) * second - math.sin(phase) * first
    zero = np.zeros(3)
    return Fourier([zero, -separation * start], [zero, -separation * ahead], 2 * math.pi / period)
