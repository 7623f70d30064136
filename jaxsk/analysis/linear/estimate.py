"""Gain, phase and disk margins for an optimiser: one differentiable program, batched over points.

It linearises the loop on as few as a quarter of the frames that `margins` takes, and bisects for
the size at which each change of gain or phase makes it unstable. A step of Newton's method ends the
search, so the size is smooth in the gains, and its derivative needs no second search.
"""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jaxsk.analysis.linear.crossings import AXIS_GROUPS, NEUTRAL_GROWTH, rim_angles
from jaxsk.analysis.linear.frames import Frames, thinned_rows
from jaxsk.analysis.linear.loop_model import LoopModel, step_derivatives, without_free_modes
from jaxsk.core.arrays import Scalar
from jaxsk.core.distributions import nominal
from jaxsk.simulation.devices import BatchJob, DeviceBatchers, map_over_runs
from jaxsk.simulation.scenario import Scenario

#: The figures that have an estimate, in the order in which it gives them.
ESTIMATED = ("gain_margin_db", "phase_margin_deg", "disk_margin", "floquet_multiplier")
#: A margin is sought up to this multiple of its limit. Beyond that it has no say in a search.
REACH = 1.4
#: These place a crossing to 1 % of its limit, from where Newton's step errs by about 0.01 %.
_BISECTIONS = 7
#: That step is taken from this share further out, where nearby loops are unstable too.
_BEYOND = 2e-3
#: The power of the rounded minimum over each margin's paths. Equal ones count as about 3 % less.
_SHARPNESS = 40
#: As far as the exact margins are sought.
_FURTHEST = (60.0, 180.0, 1.99)
#: The exponential of much more overflows.
_LARGEST_LOG = 700.0

_AXES = np.array([np.isin(range(3), axes) for axes in AXIS_GROUPS])
#: Along a path, the factor on each axis is the exponential of its row times the size.
_GAIN_PATHS = np.vstack([_AXES, -1 * _AXES]) * math.log(10) / 20
_PHASE_PATHS = _AXES * -1j * math.pi / 180
#: For each path, the place in `ESTIMATED` of its margin. A disk has one, to its weakest angles.
_MARGIN_OF_PATH = np.repeat([0, 1, 2], [len(_GAIN_PATHS), len(_PHASE_PATHS), 1])
#: Those are sought on a grid, and then by these moves, times each of these angles in radians.
_MOVES = np.vstack([np.zeros(3), _AXES, -1 * _AXES])
_MOVE_SIZES = np.array([0.6, 0.25, 0.1, 0.04])
#: The weakest angles change as the disk shrinks, so they are sought so many times.
_TURNS = 3

Points: TypeAlias = Float[np.ndarray, "sets parameters"]
Figures: TypeAlias = Float[np.ndarray, "sets 4"]
#: The limits on the gain, phase and disk margins. Zero stands for none.
MarginLimits: TypeAlias = tuple[float, ...]
#: A pytree that gives a scenario the values of a point.
Variation: TypeAlias = Callable[[Scenario, Any], Scenario]


def margin_limits(by_name: Mapping[str, float]) -> MarginLimits:
    return tuple(by_name.get(name, 0.0) for name in ESTIMATED[:-1])


class Crossings(NamedTuple):
    """Along each path, the growth at a `size` just past the crossing, and its slope there."""

    size: Float[Any, "*paths"]
    growth: Float[Any, "*paths"]
    slope: Float[Any, "*paths"]


class Search(NamedTuple):
    """A loop's `own` growth, its crossings, and the `angles` on the rim of its disk."""

    own: Float[Any, ""]
    crossings: Crossings
    angles: Float[Any, "3"]


class EstimateProgram(NamedTuple):
    """The function that is compiled. `states` is as in `LoopModel`, and `repeats` is by frame."""

    states: tuple[tuple[int, ...], tuple[int, ...]]
    repeats: tuple[int, ...]
    spans: float
    free_modes: int
    has_disk: bool

    def __call__(self, shared: PyTree, block: PyTree) -> Search:
        return map_over_runs(lambda row: self.at(shared, *row), block)

    def at(
        self,
        shared: PyTree,
        point: Float[Array, " parameters"],
        sizes: Float[Array, " paths"],
        trials: Int[Array, " paths"],
        angles: Float[Array, "3"],
    ) -> Search:
        """Each path's crossing under `sizes`, in so many `trials`. One trial keeps the `angles`."""
        scenario, vary, *frames = shared
        a, b, c = self._matrices(vary(scenario, point), *frames)
        own = self._growth(a)
        trials = jnp.where((own <= NEUTRAL_GROWTH) | (trials == 1), trials, 0)

        def growth(changes: Inexact[Array, "3"]) -> Scalar:
            return self._growth(a + (b * changes[None, None, None]) @ c) - NEUTRAL_GROWTH

        def cross(path: tuple[Array, ...]) -> Crossings:
            row, first_size, most_trials = path
            return _bisect(lambda size: growth(jnp.expm1(size * row)), first_size, most_trials)

        count = len(_GAIN_PATHS)  # these are apart because real products are four times as quick
        gain = lax.map(cross, (_GAIN_PATHS, sizes[:count], trials[:count]))
        phase = lax.map(cross, (_PHASE_PATHS, sizes[count:-1], trials[count:-1]))
        disk = Crossings(sizes[-1], 0.0, 0.0)
        if self.has_disk:
            disk, angles = _cross_disk(growth, sizes[-1], trials[-1], angles)
        columns = zip(gain, phase, disk, strict=True)
        return Search(own, Crossings(*map(jnp.hstack, columns)), angles)

    def _matrices(
        self,
        scenario: Scenario,
        timeline: Any,
        steps: Array,
        places: Array,
        sliver: Scalar | None,
        coast: Array | None,
    ) -> tuple[Array, Array, Array]:
        """A, B and C of each sample, as in `LoopModel`. `places` is -1 where a row is padded."""
        a, b, c, is_held = step_derivatives(scenario, timeline, steps, sliver)
        states, kept = map(np.array, self.states)
        a = jnp.concatenate([a[:, states][:, :, states], np.eye(len(states))[None]])
        b = jnp.pad(b[:, states], ((0, 1), (0, 0), (0, 0)))

        def compose(so_far: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
            return (a[step] @ so_far[0], a[step] @ so_far[1] + is_held * b[step]), None

        first, later = places[..., 0], jnp.moveaxis(places[..., 1:], -1, 0)
        (whole_a, whole_b), _ = lax.scan(compose, (a[first], b[first]), later)
        if coast is not None:
            onward, held = jnp.split(coast, [len(states)], axis=-1)
            whole_a, whole_b = onward @ whole_a, onward @ whole_b + is_held * held
        c = c[first][..., states[kept]]
        whole_a = without_free_modes(whole_a[..., kept, :][..., kept], c, self.free_modes)
        return whole_a, whole_b[..., kept, :], c

    def _growth(self, maps: Inexact[Array, "frames samples n n"]) -> Scalar:
        """The logarithm of the largest Floquet multiplier."""
        frames, log_sizes = jax.vmap(_product)(maps)

        doublings = np.log2(self.repeats).round().astype(int)

        def square(done: Array, scaled: tuple[Array, Array]) -> tuple[Array, Array]:
            powers, log_sizes = scaled
            squares, log_size = jax.vmap(_normalise)(powers @ powers)
            goes_on = done < doublings
            log_sizes = jnp.where(goes_on, 2 * log_sizes + log_size, log_sizes)
            return jnp.where(goes_on[:, None, None], squares, powers), log_sizes

        frames, log_sizes = lax.fori_loop(0, doublings.max(), square, (frames, log_sizes))
        whole, log_size = _product(frames)
        radius = jnp.abs(jnp.linalg.eigvals(whole)).max()
        return (jnp.log(radius + 1e-300) + log_size + log_sizes.sum()) / self.spans


def _normalise(matrix: Inexact[Array, "n n"]) -> tuple[Array, Scalar]:
    """The matrix with a factor removed against overflow, and the logarithm of that factor."""
    size = lax.stop_gradient(jnp.max(jnp.abs(matrix.real) + jnp.abs(matrix.imag))) + 1e-300
    return matrix * (1 / size), jnp.log(size)


def _product(matrices: Inexact[Array, "count n n"]) -> tuple[Array, Scalar]:
    """The product, last leftmost, as `_normalise` gives it."""
    whole, log_sizes = lax.scan(lambda x, last: _normalise(last @ x), matrices[0], matrices[1:])
    return whole, log_sizes.sum()


def _bisect(growth: Callable[[Scalar], Scalar], size: Scalar, trials: Int[Array, ""]) -> Crossings:
    """Try `size`. If that is unstable, bisect below it, and last of all take the slope there."""

    def goes_on(state: tuple[Array, Array, Crossings]) -> Array:
        done, _, best = state
        return (done < trials) & ((done == 0) | (best.growth > 0))

    def step(state: tuple[Array, Array, Crossings]) -> tuple[Array, Array, Crossings]:
        done, stable, best = state
        is_bisection = (done > 0) & (done <= _BISECTIONS)
        outer = best.size * (1 + _BEYOND * (done > 0))
        size = jnp.where(is_bisection, (stable + best.size) / 2, outer)
        value = growth(size)
        trial = Crossings(size, value, (value - best.growth) / (_BEYOND * best.size))
        is_passed = is_bisection & (value <= 0)
        best = jax.tree.map(lambda old, new: jnp.where(is_passed, old, new), best, trial)
        return done + 1, jnp.where(is_passed, size, stable), best

    zero = jnp.zeros(())
    return lax.while_loop(goes_on, step, (jnp.zeros((), int), zero, Crossings(size, zero, zero)))[2]


def _cross_disk(
    growth: Callable[[Array], Scalar], size: Scalar, trials: Int[Array, ""], angles: Array
) -> tuple[Crossings, Array]:
    """Take turns to find the weakest angles on the disk's rim, and to shrink the disk there."""

    def on_rim(size: Scalar, angles: Array) -> Scalar:
        half = size / 2 * jnp.exp(1j * angles)
        return growth(2 * half / (1 - half))  # the gain is (1 + half) / (1 - half)

    def weakest(size: Scalar, choices: Array) -> Array:
        return choices[jnp.argmax(lax.map(lambda angles: on_rim(size, angles), choices))]

    def turn(number: Array, last: tuple[Crossings, Array]) -> tuple[Crossings, Array]:
        found, angles = last

        def move(angles: Array, length: Array) -> tuple[Array, None]:
            return weakest(found.size, angles[None] + length * _MOVES), None

        def search() -> Array:
            start = weakest(found.size, jnp.vstack([angles, *rim_angles(3)]))
            return lax.scan(move, start, jnp.asarray(_MOVE_SIZES))[0]

        is_needed = (trials > 1) & ((number == 0) | (found.growth > 0))
        angles = lax.cond(is_needed, search, lambda: angles)
        return _bisect(lambda size: on_rim(size, angles), size, trials), angles

    zero = jnp.zeros(())
    turns = jnp.where(trials > 1, _TURNS, 1)
    return lax.fori_loop(0, turns, turn, (Crossings(size, zero, zero), angles))


class MarginEstimator:
    """The `ESTIMATED` figures at any points. `model` is the loop at one, on the usual `frames`.

    An unstable loop has negative margins, which rise towards zero with its stability.
    """

    def __init__(
        self,
        scenario: Scenario,
        vary: Variation,
        frames: Frames,
        model: LoopModel,
        size: int,
        has_disk: bool = False,
    ) -> None:
        """`size` is the length of a point. A disk margin is compiled only if it is wanted."""
        rows, factors = thinned_rows(len(model.a), model.thinning)
        repeats = tuple(factor * frames.repeats for factor in factors)
        spans = frames.lengths[rows].sum((1, 2)) @ repeats / frames.span
        program = EstimateProgram(model.states, repeats, float(spans), frames.free_modes, has_disk)
        used = frames.used[rows]
        coast = model.coast[rows]
        # No gain acts between samples unless fixes come, so the model's coast serves at any point.
        is_coasting = frames.timeline.events.fixes is None
        used[..., 1:] &= not is_coasting
        places = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
        places = places[..., :1] if is_coasting else places
        steps = frames.steps[rows][used]
        arrays = frames.timeline, steps, places, frames.sliver, coast if is_coasting else None
        self.shared = nominal(scenario), vary, *arrays
        self.program = program
        self._size = size

        def width(processor: Any) -> int:
            # On a CPU each point has a call to itself, and so skips the paths that stay stable.
            return len(processor.devices) * (1 if processor.name == "cpu" else size + 1)

        self._batchers = DeviceBatchers(program, int(used.sum()), size + 1, width)
        self._placed: dict[object, Any] = {}
        self._known: dict[tuple[bytes, MarginLimits], Search] = {}

    def job(self) -> BatchJob:
        """What `compile_together` takes."""
        paths = np.zeros((1, len(_MARGIN_OF_PATH)))
        rows = np.zeros((1, self._size)), paths, paths.astype(int), np.zeros((1, 3))
        return self._batchers.usual, self.shared, rows

    def _run(self, points: Points, *for_all: np.ndarray) -> Search:
        """Every point has the same sizes, trials and angles."""
        batcher = self._batchers.batcher_for(len(points))
        if batcher not in self._placed:
            self._placed[batcher] = batcher.place(self.shared)
        rows = points, *(np.tile(row, (len(points), 1)) for row in for_all)
        return jax.tree.map(lambda x: x[: len(points)], batcher(self._placed[batcher], rows))

    def _search(self, points: Points, limits: MarginLimits) -> list[Search]:
        new = [x for x in points if (x.tobytes(), limits) not in self._known]
        if new:
            reaches = _reaches(limits)
            trials = (reaches > 0) * (_BISECTIONS + 2)
            found = self._run(np.array(new), reaches, trials, np.zeros(3))
            for row, x in enumerate(new):
                self._known[x.tobytes(), limits] = jax.tree.map(operator.itemgetter(row), found)
        return [self._known[x.tobytes(), limits] for x in points]

    def __call__(self, points: Points, limits: MarginLimits) -> Figures:
        found = self._search(points, limits)
        rows = [_figures(own, _sizes(each, limits), limits) for own, each, _ in found]
        return np.reshape(rows, (-1, len(ESTIMATED)))

    def near(
        self, x: Float[np.ndarray, " parameters"], points: Points, limits: MarginLimits
    ) -> Figures:
        """The figures at points so near to `x` that its crossings serve: those of a difference."""
        ((_, crossings, angles),) = self._search(x[None], limits)
        sizes = _sizes(crossings, limits)
        crosses = (crossings.growth > 0) & (crossings.slope > 0)
        owns, moved, _ = self._run(points, crossings.size, 1 * crosses, angles)
        slopes = np.where(crosses, crossings.slope, np.inf)[None]
        shifted = sizes[None] - np.nan_to_num(moved.growth - crossings.growth[None]) / slopes
        return np.array([_figures(*row, limits) for row in zip(owns, shifted, strict=True)])

    def is_in_reach(self, x: Float[np.ndarray, " parameters"], limits: MarginLimits) -> bool:
        """Whether the loop is unstable, or has a margin under `REACH` times its limit."""
        ((own, crossings, _),) = self._search(x[None], limits)
        return not own <= NEUTRAL_GROWTH or bool(np.any(crossings.growth > 0))


def _reaches(limits: MarginLimits) -> Float[np.ndarray, " paths"]:
    return np.minimum(REACH * np.array(limits), _FURTHEST)[_MARGIN_OF_PATH]


def _sizes(crossings: Crossings, limits: MarginLimits) -> Float[np.ndarray, " paths"]:
    """Newton's step back to each crossing, which stays within the last bisection."""
    reaches = _reaches(limits)
    with np.errstate(all="ignore"):
        step = np.where(crossings.slope > 0, crossings.growth / crossings.slope, np.inf)
    longest = reaches / 2**_BISECTIONS + _BEYOND * crossings.size
    return np.where(crossings.growth > 0, crossings.size - np.fmin(step, longest), reaches)


def _figures(own: float, sizes: Float[np.ndarray, " paths"], limits: MarginLimits) -> list[float]:
    multiplier = math.exp(min(own, _LARGEST_LOG))
    if not own <= NEUTRAL_GROWTH:
        return [*(-limit * math.asinh(own) for limit in limits), multiplier]
    margins = []
    for place in range(len(limits)):
        of_margin = np.maximum(sizes[place == _MARGIN_OF_PATH], 1e-300)
        least = of_margin.min()
        margins.append(least * np.sum((least / of_margin) ** _SHARPNESS) ** (-1 / _SHARPNESS))
    return [*margins, multiplier]
