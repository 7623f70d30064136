"""The figures that follow from the gains with no run: margins, and a free reference's shift."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.frames import Frames
from jaxsk.analysis.goals import REFERENCE_SHIFT
from jaxsk.analysis.loop_model import LoopModel
from jaxsk.analysis.margins import limited
from jaxsk.core.arrays import as_arrays
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.space import Point, Space

_PHASES = 128
#: The step of a difference. A point this near to a solved one needs no search of its own.
_NARROW = 1e-4


class Design:
    """Of one scenario, by the `names` of the figures. No point is worked out twice."""

    def __init__(self, scenario: Scenario, space: Space, names: list[Any], nominal: Any) -> None:
        self.scenario, self.space, self.names = scenario, space, names
        self._shift_arguments = as_arrays(scenario), space, nominal
        self._margins = [name for name in names if name != REFERENCE_SHIFT]
        self._frames = Frames.of(scenario) if self._margins else None
        self._known: dict[bytes, np.ndarray] = {}
        self._extrapolated: set[bytes] = set()
        self._solved: tuple[Point, list[Callable[[LoopModel], float]]] | None = None

    def __call__(self, x: Point) -> Float[np.ndarray, " names"]:
        if x.tobytes() not in self._known:
            figures = dict(zip(self._margins, self._margin_values(x), strict=True))
            if REFERENCE_SHIFT in self.names:
                figures[REFERENCE_SHIFT] = float(_shift(x, *self._shift_arguments))
            self._known[x.tobytes()] = np.array([figures[name] for name in self.names])
        return self._known[x.tobytes()]

    def exactly(self, x: Point) -> Float[np.ndarray, " names"]:
        """By a search of its own, however near to another point it is."""
        if x.tobytes() in self._extrapolated:
            self._extrapolated.remove(x.tobytes())
            del self._known[x.tobytes()]
        self._solved = None
        return self(x)

    def _margin_values(self, x: Point) -> list[float]:
        if self._frames is None:
            return []
        model = LoopModel.of(self.space.apply(self.scenario, x), self._frames)
        if self._solved and np.abs(x - self._solved[0]).max() < 1.5 * _NARROW and model.is_finite:
            self._extrapolated.add(x.tobytes())
            return [nearby(model) for nearby in self._solved[1]]
        found = [limited(name, model, self.scenario.units.time) for name in self._margins]
        self._solved = x, [nearby for _, nearby in found]
        return [value for value, _ in found]

    def gradient(self, x: Point, weights: Float[np.ndarray, " names"]) -> Point:
        """Of the weighted sum. Margins are differenced in the gains, which alone decide them."""
        is_shift, gradient = np.array(self.names) == REFERENCE_SHIFT, np.zeros(len(x))
        if weights[is_shift].any():
            gradient += weights[is_shift].sum() * _shift_gradient(x, *self._shift_arguments)
        if weights[~is_shift].any():
            here, steps = self(x), _NARROW * np.eye(len(x))
            for i in np.flatnonzero(self.space.reaches()):
                gradient[i] += (self(x + steps[i]) - here) @ (weights * ~is_shift) / _NARROW
        return gradient


def reference_shifts(reference: Any, nominal: Any) -> Float[Array, " phases"]:
    """The distance between two periodic references at equal fractions of their periods."""

    def square(phase: Array) -> Array:
        gap = (
            reference(phase * reference.period).position - nominal(phase * nominal.period).position
        )
        return gap @ gap

    return jnp.sqrt(jax.vmap(square)(jnp.arange(_PHASES) / _PHASES) + 1e-150)


@eqx.filter_jit
def _shift(x: Point, scenario: Scenario, space: Space, nominal: Any) -> Array:
    return reference_shifts(space.apply(scenario, x).reference, nominal).max() * scenario.units.km


_shift_gradient = eqx.filter_jit(eqx.filter_grad(_shift))
