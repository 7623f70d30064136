"""Points to screen: a Sobol sample about some centres, and crosses of the best with others."""

import math

import numpy as np
import scipy
from jaxtyping import Float

from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.parameters.space import Space

_DECADE = math.log(10)
#: Each point scatters its gains by up to a number of decades that is drawn from this range.
_SCATTER = (0.5, 3.0)
#: The chance that crossing replaces a gain: under a half, so that most of the best point stays.
_REPLACED = 0.35


def scatter(space: Space, centres: Points, count: int, random: np.random.Generator) -> Points:
    """A Sobol sample about the centres. A gain with a narrow range covers all of it."""
    axes = space.gain_directions()
    sobol = scipy.stats.qmc.Sobol(len(axes) + 1, rng=random)
    units = sobol.random_base2(math.ceil(math.log2(count)))[:count]
    decades = np.interp(units[:, :1], (0, 1), _SCATTER)
    shares = units[:, 1:] @ axes
    chosen = centres[random.integers(len(centres), size=count)]
    points = chosen + (2 * shares - 1) * _DECADE * decades * space.step_scales()
    narrow = axes.any(0) & (space.high - space.low < 2 * _DECADE)
    points[:, narrow] = space.low[narrow] + shares[:, narrow] * (space.high - space.low)[narrow]
    return space.clip(points)


def cross(space: Space, best: Point, others: Points, random: np.random.Generator) -> Points:
    """Copies of the best point, each with some gains from one of the others.

    Descent switches off a term that does not help at first, and its slope then vanishes with it.
    Crossing switches such terms on again beside gains that are otherwise good.
    """
    axes = space.gain_directions()
    draws = random.random((len(others), len(axes)))
    chosen = (draws < _REPLACED) | (draws == draws.min(1, keepdims=True))
    return np.where(chosen @ axes > 0, others, best)


def distinct(space: Space, points: Points, count: int, taken: list[Point]) -> list[Point]:
    """The first points that differ from each other, and from those taken, by a factor of three."""
    chosen: list[Point] = []
    for x in points:
        is_new = all(separations(space, x, y).max() > math.log(3) for y in [*taken, *chosen])
        if is_new and len(chosen) < count:
            chosen.append(x)
    return chosen


def separations(space: Space, x: Point, y: Point) -> Float[np.ndarray, " parameters"]:
    """For a gain on a log scale, the logarithm of the factor between its two values."""
    scales = space.step_scales()
    return np.abs(x - y) / np.where(scales > 0, scales, np.inf)
