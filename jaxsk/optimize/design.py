"""The figures that follow from a point with no run: margins, and a tuned reference's shift."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.estimate import ESTIMATED, MarginEstimator, MarginLimits, margin_limits
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.margins import LimitedMargin, limited_margin
from jaxsk.analysis.linear.visits import Settings, extreme_settings, frozen_scenario
from jaxsk.compiler.jit import small_jit
from jaxsk.core.arrays import as_arrays
from jaxsk.core.metric_table import MARGINS, REFERENCE_SHIFT
from jaxsk.optimize.batch import DIFFERENCE_STEP
from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.parameters.space import Space
from jaxsk.simulation.devices import BatchJob
from jaxsk.simulation.scenario import Scenario

#: The phases at which a tuned reference is held near the nominal one: ten to its shortest cycle.
_PHASES = 128
#: The start is moved by this much, so that no gain is zero by chance and hides a state of the loop.
_OFF_START = 1e-3


class _AtPoint(eqx.Module):
    """Gives a scenario the gains of a point, with any schedule held at these `settings`."""

    space: Space
    settings: Settings | None

    def __call__(self, scenario: Scenario, x: Point) -> Scenario:
        return frozen_scenario(self.space.apply(scenario, x), self.settings)


class DesignFigures:
    """The figures of one scenario that these `limits` are on. No point is worked out twice.

    Its methods take `bounds`, which has the number that each of those limits stands for.
    """

    def __init__(self, scenario: Scenario, space: Space, limits: list[Limit], nominal: Any) -> None:
        self._scenario = scenario
        self._space = space
        self._names = [limit.goal.name for limit in limits]
        self._is_lower = {limit.goal.name: limit.is_lower for limit in limits}
        self._shift_arguments = as_arrays(scenario), space, nominal
        self._margins = [name for name in self._names if name in MARGINS]
        #: The margins that have no estimate, and so are searched for on the CPU at every point.
        self.searched = [name for name in self._margins if name not in ESTIMATED]
        self._frames: Any = Frames.of(scenario) if self._margins else None
        self._estimates: dict[tuple[object, ...], np.ndarray] = {}
        self._searches: dict[tuple[bytes, str, float], LimitedMargin] = {}
        self._exact: dict[tuple[bytes, str, float | None], float] = {}
        self._last_models: dict[bytes, list[LoopModel]] = {}

    @functools.cached_property
    def _vary(self) -> _AtPoint:
        """A solver freezes a schedule where its disk margin is least at the starting gains."""

        def disk_margin(settings: Settings | None) -> float:
            model = LoopModel.of(frozen_scenario(self._scenario, settings), self._frames)
            return limited_margin("disk_margin", model, 1.0).value

        visited = extreme_settings(self._scenario)
        weakest = min(visited, key=disk_margin) if len(visited) > 1 else visited[0]
        return _AtPoint(self._space, weakest)

    def _model(self, x: Point) -> LoopModel:
        return LoopModel.of(self._vary(self._scenario, x), self._frames)

    @functools.cached_property
    def _estimator(self) -> MarginEstimator:
        x = self._space.start + _OFF_START
        loops = self._scenario, self._vary, self._frames, self._model(x)
        return MarginEstimator(*loops, len(x), "disk_margin" in self._margins)

    @property
    def _is_estimated(self) -> bool:
        return len(self.searched) < len(self._margins)

    def jobs(self) -> list[BatchJob]:
        """What `compile_together` takes."""
        return [self._estimator.job()] if self._is_estimated else []

    def _bound(self, name: str, bounds: Sequence[float]) -> float:
        return max((x for n, x in zip(self._names, bounds, strict=True) if n == name), default=0.0)

    def _margin_limits(self, bounds: Sequence[float]) -> MarginLimits:
        return margin_limits({name: self._bound(name, bounds) for name in self._margins})

    def estimates(
        self, points: Points, bounds: Sequence[float], near: Point | None = None
    ) -> Float[np.ndarray, "sets limits"]:
        """The figures as a solver needs them. The points of a difference are `near` its centre."""
        key = points.tobytes(), tuple(bounds), None if near is None else near.tobytes()
        if key not in self._estimates:
            self._estimates[key] = self._estimate(points, bounds, near)
        return self._estimates[key]

    def _estimate(self, points: Points, bounds: Sequence[float], near: Point | None) -> np.ndarray:
        columns: dict[str, Any] = {}
        if self._is_estimated:
            limits = self._margin_limits(bounds)
            if near is None:
                figures = self._estimator(points, limits)
            elif "floquet_multiplier" in self._names or self._estimator.is_in_reach(near, limits):
                figures = self._estimator.near(near, points, limits)
            else:
                figures = self._estimator(near[None], limits).repeat(len(points), axis=0)
            columns = dict(zip(ESTIMATED, figures.T, strict=True))
        for name in self.searched:
            bound = self._bound(name, bounds)
            if near is None:
                columns[name] = [self._search(x, name, bound).value for x in points]
            else:
                nearby = self._search(near, name, bound).of_nearby_loop
                columns[name] = [nearby(self._model(x)) for x in points]
        if REFERENCE_SHIFT in self._names:
            columns[REFERENCE_SHIFT] = [_shift(x, *self._shift_arguments) for x in points]
        return np.array([columns[name] for name in self._names], float).T

    def _search(self, x: Point, name: str, bound: float) -> LimitedMargin:
        key = x.tobytes(), name, bound
        if key not in self._searches:
            second = self._scenario.units.time
            self._searches[key] = limited_margin(name, self._model(x), second, bound)
        return self._searches[key]

    def exact(
        self, x: Point, bounds: Sequence[float] | None = None
    ) -> Float[np.ndarray, " limits"]:
        """The figures for a verdict. With `bounds`, only margins near theirs are exact."""
        figures = []
        for place, name in enumerate(self._names):
            if name == REFERENCE_SHIFT:
                figures.append(float(_shift(x, *self._shift_arguments)))
            elif bounds is None or not self._is_lower[name]:
                figures.append(self._worst_margin(x, name, None))
            elif self._is_surely_clear(x, name, bounds):
                figures.append(self.estimates(x[None], bounds)[0, place])
            else:
                figures.append(self._worst_margin(x, name, bounds[place]))
        return np.array(figures)

    def _is_surely_clear(self, x: Point, name: str, bounds: Sequence[float]) -> bool:
        """Whether the estimate is far above the bound, and is of the only loop that there is."""
        if name in self.searched or self._vary.settings is not None:
            return False
        return not self._estimator.is_in_reach(x, self._margin_limits(bounds))

    def _worst_margin(self, x: Point, name: str, near: float | None) -> float:
        """Over the extremes of any schedule."""
        key = x.tobytes(), name, near
        if key not in self._exact:
            if x.tobytes() not in self._last_models:
                scenario = self._space.apply(self._scenario, x)
                frozen = (frozen_scenario(scenario, each) for each in extreme_settings(scenario))
                self._last_models = {x.tobytes(): [LoopModel.of(f, self._frames) for f in frozen]}
            second = self._scenario.units.time
            models = self._last_models[x.tobytes()]
            values = [limited_margin(name, model, second, near).value for model in models]
            self._exact[key] = float(np.min(values) if self._is_lower[name] else np.max(values))
        return self._exact[key]

    def gradient(
        self, x: Point, bounds: Sequence[float], weights: Float[np.ndarray, " limits"]
    ) -> Point:
        """The gradient of the weighted figures. That of margins is by differences in the gains."""
        is_shift = np.array(self._names) == REFERENCE_SHIFT
        gradient = np.zeros(len(x))
        if weights[is_shift].any():
            gradient += weights[is_shift].sum() * _shift_gradient(x, *self._shift_arguments)
        if weights[~is_shift].any():
            directions = np.eye(len(x))[self._space.step_scales() > 0]
            nearby = self.estimates(x + DIFFERENCE_STEP * directions, bounds, near=x)
            changes = (nearby - self.estimates(x[None], bounds)) @ (weights * ~is_shift)
            gradient += changes / DIFFERENCE_STEP @ directions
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
