"""Cut the steps finer until halving them changes nothing that matters."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.compiler.jit import small_jit
from jaxsk.compiler.scan import padded_scan
from jaxsk.core.arrays import Scalar, as_arrays, is_traced, outside_transformations
from jaxsk.core.clock import Step
from jaxsk.core.concrete import cache_by_value
from jaxsk.core.distributions import is_distribution
from jaxsk.core.errors import InputError
from jaxsk.core.fields import is_built_in
from jaxsk.core.limits import MOST_STEPS
from jaxsk.core.noise import Noise
from jaxsk.core.text import duration
from jaxsk.models.dynamics.disturbances import PeriodicBias
from jaxsk.models.orbits.pacing import usual_step
from jaxsk.simulation.brief_disturbances import missed_disturbances
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.run import MOST_REFINEMENT
from jaxsk.simulation.scenario import Scenario, concrete
from jaxsk.simulation.timeline import AbstractTimeline

#: Halving may change fuel and errors by the first share, and a failure's time by the second.
TOLERANCE = 0.01
_FAILURE_TIME_TOLERANCE = 0.1
#: A loop that amplifies rounding scatters at any step. Allow this many times that, up to 10 %.
_SCATTER_MULTIPLE = 3.0
_MAX_SCATTER = 0.1
#: An error is negligible under these shares of the settling threshold and the escape distance.
_SETTLING_SHARE = 1e-3
_ESCAPE_SHARE = 1e-9
#: The number of draws compared. They ignore the seed, so that every seed gets the same steps.
_DRAWS = 3
#: With this many steps in a period, RK4 gets a sine's impulse right to a millionth.
_STEPS_PER_PERIOD = 30
#: A run that fails in fewer steps than this may have failed because the steps are too long.
_FEWEST_TO_FAIL = 16
#: The number of steps between checks of whether a run has ended.
_CHUNK = 1024

#: For each draw: its status, end time, fuel, mean error and largest error.
Figures = Float[np.ndarray, "draws 5"]


def may_be_coarse(scenario: Scenario) -> bool:
    """Whether the step must be checked by halving it.

    It need not be if commands are held over RK4's usual steps and all parts are built in. Those
    steps are paced by the natural motion, which is then all that they have to resolve.
    """
    run = scenario.run
    parts = scenario.system, scenario.spacecraft, scenario.sensor, scenario.navigation
    all_built_in = all(map(is_built_in, filter(None, (*parts, *scenario.disturbances))))
    if scenario.sample_time is None or run.solver != "rk4" or not all_built_in:
        return run.refine
    usual = usual_step(scenario.system)
    step = min(run.step or usual, scenario.sample_time) / run.refinement
    periods = (force.period for force in scenario.disturbances if isinstance(force, PeriodicBias))
    return run.refine and (step > usual or any(_is_short(period, step) for period in periods))


def _is_short(period: Scalar, step: float) -> bool:
    if is_traced(period):
        return True
    shortest = np.min(period.extremes() if is_distribution(period) else period)
    return shortest < _STEPS_PER_PERIOD * step


def with_refined_step(scenario: Scenario, variants: Iterable[Scenario] = ()) -> Scenario:
    """The scenario with the refinement that it, and these `variants` of its values, need.

    Inside a JAX transformation, the check uses the values that the scenario last had outside.
    """
    doubtful = [variant for variant in (scenario, *variants) if may_be_coarse(variant)]
    if not doubtful:
        return scenario
    with outside_transformations():
        known = [*filter(None, map(concrete, doubtful))]
        if not known:
            remedy = "simulate it once outside, then set run.refinement and run.refine = False"
            problem = "the step cannot be checked, as the scenario was made of traced values"
            warnings.warn(f"{problem}; {remedy}", stacklevel=3)
        parts = max(map(_parts_needed, known), default=1)
        if parts == 1:
            return scenario
        finer = (concrete(scenario) or known[0]).with_run(
            refinement=parts * scenario.run.refinement
        )
    run = scenario.run.replace(refinement=finer.run.refinement)
    return dataclasses.replace(scenario, run=run, timeline=finer.timeline)


@cache_by_value
def _parts_needed(scenario: Scenario) -> int:
    """How many parts to cut each step into: the least power of 2 that agrees with finer ones."""
    if not may_be_coarse(scenario):
        return 1
    timeline = scenario.timeline
    arrays = as_arrays(scenario)
    max_parts = min(MOST_REFINEMENT / scenario.run.refinement, MOST_STEPS / timeline.steps)
    longest = np.diff(timeline.nodes()[0]).max()
    draws = _DRAWS if scenario.is_random else 1

    @functools.cache
    def figures(parts: int, nudge: float = 0.0) -> Figures:
        indices = np.arange(draws, dtype=np.int64)
        rows = [_draw_figures(arrays, i, np.int64(parts), np.float64(nudge)) for i in indices]
        return np.array(rows)

    def agree(coarse: int, fine: int) -> bool:
        gap = _gap(figures(coarse), figures(fine))
        status, end = figures(coarse)[:, :2].T
        if status.any():  # an unstable integration may fail at the same time on two steps
            is_sudden = (status > 0) & (end > 0) & (end < _FEWEST_TO_FAIL * longest / coarse)
            if is_sudden.any():
                return False
            gap = max(gap, _gap(figures(coarse), figures(2 * fine)))
        if TOLERANCE < gap <= TOLERANCE + _MAX_SCATTER:
            gap -= _SCATTER_MULTIPLE * _gap(figures(fine, 1e-3), figures(fine))
        return gap <= TOLERANCE

    # A step and its half can both miss a brief push, or both fall on the crests of a sine.
    missed = missed_disturbances(scenario)
    wanted = max([1.0, *(longest / push.resolving_step for push in missed)])
    parts = 2 ** int(min(math.ceil(math.log2(wanted)), math.log2(max_parts)))
    while not agree(parts, 2 * parts):
        parts *= 2
        if parts > max_parts:
            shortest = duration(longest / parts * scenario.units.time)
            message = (
                f"cannot be made fine enough: even at {shortest}, halving it changes the result; "
                "set run.sample_time, lower the gains, or set run.refine = false"
            )
            raise InputError(missed[0].message if missed else message, "run.step")
    if missed and wanted > _STEPS_PER_PERIOD * parts:  # both steps may have missed the disturbance
        raise InputError(missed[0].message, "run.step")
    finest = 2 * parts
    while parts > 1 and agree(parts // 2, finest):
        parts //= 2
    return parts


def _gap(coarse: Figures, finer: Figures) -> float:
    """The largest relative difference. A difference in the time of failure counts for less."""
    if np.any(coarse[:, 0] != finer[:, 0]):
        return math.inf
    gaps = np.abs(coarse - finer) / (np.abs(finer) + 1e-300)
    failures = gaps[:, 1] * TOLERANCE / _FAILURE_TIME_TOLERANCE
    return float(np.where(finer[:, 0] == 0, gaps[:, 2:].max(1), failures).max())


@small_jit
def _draw_figures(scenario: Scenario, index: Any, parts: Any, nudge: Scalar) -> Float[Array, "5"]:
    """One draw, with steps cut into traced `parts` and the start moved by `nudge * negligible`."""
    noise = Noise.of_run(0, index)
    timeline = scenario.timeline
    loop = ClosedLoop.of(scenario, scenario.draw(noise), noise, 0.0)
    system = loop.scenario.system
    start = loop.start()
    settled = _SETTLING_SHARE * loop.scorer.threshold
    negligible = jnp.minimum(settled, _ESCAPE_SHARE * system.escape_distance)
    start = start._replace(position=start.position + nudge * negligible)

    def is_running(carry: tuple[Array, LoopState]) -> Array:
        done, loop_state = carry
        return (done <= timeline.steps * parts) & (loop_state.accumulated.status == 0)

    def chunk(carry: tuple[Array, LoopState]) -> tuple[Array, LoopState]:
        done, first = carry

        def step(loop_state: LoopState, number: Array) -> tuple[LoopState, None]:
            return loop.advance(loop_state, _substep(timeline, done + number, parts))[0], None

        return done + _CHUNK, padded_scan(step, first, _CHUNK)[0]

    end = jax.lax.while_loop(is_running, chunk, (jnp.zeros((), int), start))[1].accumulated
    # These offsets keep a negligible change within the relative tolerance.
    error_offset = negligible / TOLERANCE
    fuel_offset = error_offset * scenario.run.duration / system.time_scale**2
    mean_error = end.error_sum / end.scored_time + error_offset
    max_error = end.largest_error + error_offset
    return jnp.stack([end.status, end.time, end.delta_v + fuel_offset, mean_error, max_error])


def _substep(timeline: AbstractTimeline, number: Int[Array, ""], parts: Int[Array, ""]) -> Step:
    """Step `number` of the timeline in which every step is cut into equal `parts`."""
    index, place = jnp.divmod(number, parts)
    whole = timeline(index)
    is_first = place == 0
    length = (whole.end - whole.start) / parts
    start = whole.start + place * length
    end = jnp.where(place + 1 == parts, whole.end, whole.start + (place + 1) * length)
    previous = start - jnp.where(is_first, (whole.start - whole.previous) / parts, length)
    return Step(previous, start, end, whole.sample, is_first & whole.is_sample)
