"""The figures that follow from a point with no run: margins, and a tuned reference's shift."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.margins import LimitedMargin, limited_margin
from jaxsk.analysis.linear.visits import Settings, extreme_settings, frozen_scenario
from jaxsk.compiler.jit import small_jit
from jaxsk.core.arrays import as_arrays
from jaxsk.core.metric_table import REFERENCE_SHIFT
from jaxsk.optimize.batch import DIFFERENCE_STEP
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.parameters.space import Space
from jaxsk.simulation.scenario import Scenario

#: The phases at which a tuned reference is held near the nominal one: ten to its shortest cycle.
_PHASES = 128


class DesignFigures:
    """The figures of one scenario that these `limits` are on. No point is worked out twice."""

    def __init__(self, scenario: Scenario, space: Space, limits: list[Limit], nominal: Any) -> None:
        self._scenario = scenario
        self._space = space
        self._names = [limit.goal.name for limit in limits]
        self._shift_arguments = as_arrays(scenario), space, nominal
        self._margin_limits = {x.goal.name: x for x in limits if x.goal.name != REFERENCE_SHIFT}
        self._frames: Any = Frames.of(scenario) if self._margin_limits else None
        self._known: dict[tuple[bytes, bool], np.ndarray] = {}
        self._last_solved: tuple[Point, dict[str, LimitedMargin]] | None = None

    def __call__(self, x: Point, in_full: bool = False) -> Float[np.ndarray, " limits"]:
        """A solver needs margins only near their limits. A verdict needs them `in_full`."""
        key = x.tobytes(), in_full
        if key not in self._known:
            figures = {}
            if self._margin_limits:
                figures = self._worst_margins(x) if in_full else self._margins_near_limits(x)
            if REFERENCE_SHIFT in self._names:
                figures[REFERENCE_SHIFT] = float(_shift(x, *self._shift_arguments))
            self._known[key] = np.array([figures[name] for name in self._names])
        return self._known[key]

    def _worst_margins(self, x: Point) -> dict[str, float]:
        scenario = self._space.apply(self._scenario, x)
        models = [self._model(scenario, settings) for settings in extreme_settings(scenario)]
        margins = {}
        for name, limit in self._margin_limits.items():
            values = [limited_margin(name, model, scenario.units.time).value for model in models]
            margins[name] = float(np.min(values) if limit.is_lower else np.max(values))
        return margins

    def _margins_near_limits(self, x: Point) -> dict[str, float]:
        """The points of a finite difference are near enough to a solved one to need no search."""
        model = self._model(self._space.apply(self._scenario, x), self._weakest_settings)
        if self._last_solved and model.is_finite:
            point, margins = self._last_solved
            if np.abs(x - point).max() < 2 * DIFFERENCE_STEP:
                return {name: margin.of_nearby_loop(model) for name, margin in margins.items()}
        second = self._scenario.units.time
        margins = {
            name: limited_margin(name, model, second, None if limit.relative else limit.value)
            for name, limit in self._margin_limits.items()
        }
        self._last_solved = x, margins
        return {name: margin.value for name, margin in margins.items()}

    def _model(self, scenario: Scenario, settings: Settings | None) -> LoopModel:
        return LoopModel.of(frozen_scenario(scenario, settings), self._frames)

    @functools.cached_property
    def _weakest_settings(self) -> Settings | None:
        """A solver freezes a schedule where its disk margin is least at the starting gains."""

        def disk_margin(settings: Settings | None) -> float:
            return limited_margin("disk_margin", self._model(self._scenario, settings), 1.0).value

        visited = extreme_settings(self._scenario)
        return min(visited, key=disk_margin) if len(visited) > 1 else visited[0]

    def gradient(self, x: Point, weights: Float[np.ndarray, " limits"]) -> Point:
        """The gradient of the weighted figures. That of margins is by differences in the gains."""
        is_shift = np.array(self._names) == REFERENCE_SHIFT
        gradient = np.zeros(len(x))
        if weights[is_shift].any():
            gradient += weights[is_shift].sum() * _shift_gradient(x, *self._shift_arguments)
        if weights[~is_shift].any():
            here = self(x)
            for i in np.flatnonzero(self._space.step_scales()):
                change = self(x + DIFFERENCE_STEP * np.eye(len(x))[i]) - here
                gradient[i] += change @ (weights * ~is_shift) / DIFFERENCE_STEP
        return gradient


@small_jit
def _shift(x: Point, scenario: Scenario, space: Space, nominal: Any) -> Array:
    """The largest distance between two references at equal fractions of their periods, in km."""
    tuned: Any = space.apply(scenario, x).reference

    def square(phase: Array) -> Array:
        gap = tuned(phase * tuned.period).position - nominal(phase * nominal.period).position
        return gap @ gap

    squares = jax.vmap(square)(jnp.arange(_PHASES) / _PHASES)
    return jnp.sqrt(squares + 1e-150).max() * scenario.units.km


_shift_gradient = eqx.filter_jit(eqx.filter_grad(_shift))
