"""The figures that follow from the gains with no run: margins, and a free reference's shift."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.goals import REFERENCE_SHIFT, Limit
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.margins import limited
from jaxsk.analysis.linear.visits import Settings, extreme_settings, held
from jaxsk.compiler.kept import kept_jit
from jaxsk.core.arrays import as_arrays
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.space import Point, Space

#: At which a tuned reference is held near the nominal one; ten to a cycle at the usual order.
_PHASES = 128
#: The step of a difference. A point this near to a solved one needs no search of its own.
_NARROW = 1e-4
#: A quick way to a margin of a loop that is very like a solved one.
Nearby = Callable[[LoopModel], float]


class Design:
    """The figures of one scenario that these `limits` are on. No point is worked out twice."""

    def __init__(self, scenario: Scenario, space: Space, limits: list[Limit], nominal: Any) -> None:
        self.scenario = scenario
        self.space = space
        self.limits = limits
        self.names = [limit.goal.name for limit in limits]
        self._shift_arguments = as_arrays(scenario), space, nominal
        self._on_margins = {x.goal.name: x for x in limits if x.goal.name != REFERENCE_SHIFT}
        self._frames = Frames.of(scenario) if self._on_margins else None
        self._known: dict[tuple[bytes, bool], np.ndarray] = {}
        self._solved: tuple[Point, dict[str, Nearby]] | None = None

    def __call__(self, x: Point, in_full: bool = False) -> Float[np.ndarray, " limits"]:
        """A search needs margins only near their limits. A verdict needs them `in_full`."""
        if (key := (x.tobytes(), in_full)) not in self._known:
            figures = self._margins(x, in_full)
            if REFERENCE_SHIFT in self.names:
                figures[REFERENCE_SHIFT] = float(_shift(x, *self._shift_arguments))
            self._known[key] = np.array([figures[name] for name in self.names])
        return self._known[key]

    def _margins(self, x: Point, in_full: bool) -> dict[str, float]:
        if self._frames is None:
            return {}
        scenario = self.space.apply(self.scenario, x)
        solved = self._solved
        if in_full:
            each = [self._solve(self._model(scenario, s), True) for s in extreme_settings(scenario)]
            return {
                name: float((np.min if limit.is_lower else np.max)([one[name][0] for one in each]))
                for name, limit in self._on_margins.items()
            }
        model = self._model(scenario, self._weakest)
        if solved and model.is_finite and np.abs(x - solved[0]).max() < 2 * _NARROW:
            return {name: nearby(model) for name, nearby in solved[1].items()}
        found = self._solve(model, False)
        self._solved = x, {name: nearby for name, (_, nearby) in found.items()}
        return {name: value for name, (value, _) in found.items()}

    def _model(self, scenario: Scenario, settings: Settings | None) -> LoopModel:
        assert self._frames is not None
        return LoopModel.of(held(scenario, settings), self._frames)

    def _solve(self, model: LoopModel, in_full: bool) -> dict[str, tuple[float, Nearby]]:
        second = self.scenario.units.time
        return {
            name: limited(name, model, second, None if in_full or limit.relative else limit.value)
            for name, limit in self._on_margins.items()
        }

    @functools.cached_property
    def _weakest(self) -> Settings | None:
        """A search holds a schedule where its disk margin is least at the starting gains."""

        def disk_margin(settings: Settings | None) -> float:
            return limited("disk_margin", self._model(self.scenario, settings), 1.0, None)[0]

        visited = extreme_settings(self.scenario)
        return min(visited, key=disk_margin) if len(visited) > 1 else visited[0]

    def gradient(self, x: Point, weights: Float[np.ndarray, " limits"]) -> Point:
        """Of the weighted sum. Margins are differenced in the gains, which alone decide them."""
        is_shift = np.array(self.names) == REFERENCE_SHIFT
        gradient = np.zeros(len(x))
        if weights[is_shift].any():
            gradient += weights[is_shift].sum() * _shift_gradient(x, *self._shift_arguments)
        if weights[~is_shift].any():
            here = self(x)
            steps = _NARROW * np.eye(len(x))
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


@kept_jit
def _shift(x: Point, scenario: Scenario, space: Space, nominal: Any) -> Array:
    return reference_shifts(space.apply(scenario, x).reference, nominal).max() * scenario.units.km


_shift_gradient = eqx.filter_jit(eqx.filter_grad(_shift))
