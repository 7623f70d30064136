"""Cutting the steps finer until halving them changes nothing that matters."""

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

from jaxsk.compiler.kept import kept_jit
from jaxsk.compiler.scan import padded_scan
from jaxsk.core.arrays import Scalar, as_arrays, is_traced, outside_transformations
from jaxsk.core.clock import Step
from jaxsk.core.concrete import remembering
from jaxsk.core.distributions import is_distribution
from jaxsk.core.errors import InputError
from jaxsk.core.fields import is_built_in
from jaxsk.core.limits import MOST_STEPS
from jaxsk.core.noise import Noise
from jaxsk.core.text import duration
from jaxsk.models.dynamics.disturbances import PeriodicBias
from jaxsk.models.orbits.pacing import USUAL_STEP
from jaxsk.simulation.brief import missed_disturbances
from jaxsk.simulation.loop import ClosedLoop, LoopState
from jaxsk.simulation.run import MOST_REFINEMENT
from jaxsk.simulation.scenario import Scenario, concrete
from jaxsk.simulation.timeline import AbstractTimeline

#: By how much halving may change the fuel and the errors, and the time at which a run fails.
TOLERANCE = 0.01
_OF_FAILURE = 0.1
#: A loop that amplifies rounding scatters at any step. So many times that is excused, up to 10 %.
_SCATTERS = 3.0
_MOST_EXCUSED = 0.1
#: An error is nothing under these shares of the threshold of settling and of the escape distance.
_OF_SETTLING = 1e-3
_OF_ESCAPE = 1e-9
#: The draws that are compared. They do not depend on the seed, so that every run of it replays.
_DRAWS = 3
#: With so many steps to its period, RK4 has a sine's impulse to a millionth.
_STEPS_A_PERIOD = 30
#: A run that fails in fewer steps than this may do so because of them.
_FEWEST_TO_FAIL = 16
#: Steps between looks at whether a run has ended.
_CHUNK = 1024

#: Of each draw: its status, its last time, and its fuel, mean error and largest error.
Figures = Float[np.ndarray, "draws 5"]


def may_be_coarse(scenario: Scenario) -> bool:
    """Not where commands are held over RK4's usual steps, and every force is one of jaxsk's own.

    Those steps are paced by the motion, which is then all that they have to resolve.
    """
    run = scenario.run
    parts = scenario.system, scenario.spacecraft, scenario.sensor, scenario.navigation
    is_own = all(map(is_built_in, filter(None, (*parts, *scenario.disturbances))))
    if scenario.sample_time is None or run.solver != "rk4" or not is_own:
        return run.refine
    usual = USUAL_STEP * scenario.system.time_scale
    step = min(run.step or usual, scenario.sample_time) / run.refinement
    periods = (each.period for each in scenario.disturbances if isinstance(each, PeriodicBias))
    return run.refine and (step > usual or any(_is_short(period, step) for period in periods))


def _is_short(period: Scalar, step: float) -> bool:
    if is_traced(period):
        return True
    return np.min(period.extremes() if is_distribution(period) else period) < _STEPS_A_PERIOD * step


def refined(scenario: Scenario, variants: Iterable[Scenario] = ()) -> Scenario:
    """With the refinement that it needs, and that these `variants` of its values need.

    Inside a JAX transformation, that is found for the values that it last had outside.
    """
    doubtful = [each for each in (scenario, *variants) if may_be_coarse(each)]
    if not doubtful:
        return scenario
    with outside_transformations():
        known = [*filter(None, map(concrete, doubtful))]
        if not known:
            remedy = "simulate it once outside, then set run.refinement and run.refine = False"
            problem = "the step cannot be checked, as the scenario was made of traced values"
            warnings.warn(f"{problem}; {remedy}", stacklevel=3)
        if (parts := max(map(_parts_needed, known), default=1)) == 1:
            return scenario
        finer = known[0].with_run(refinement=parts * scenario.run.refinement)
    run = scenario.run.replace(refinement=finer.run.refinement)
    return dataclasses.replace(scenario, run=run, timeline=finer.timeline)


@remembering
def _parts_needed(scenario: Scenario) -> int:
    """The least power of two that agrees with every finer one that was tried."""
    if not may_be_coarse(scenario):
        return 1
    timeline = scenario.timeline
    arrays = as_arrays(scenario)
    most = min(MOST_REFINEMENT / scenario.run.refinement, MOST_STEPS / timeline.steps)
    longest = np.diff(timeline.nodes()[0]).max()
    draws = _DRAWS if scenario.is_random else 1

    @functools.cache
    def figures(parts: int, nudge: float = 0.0) -> Figures:
        numbers = np.int64(parts), np.float64(nudge)
        return np.array([_figures(arrays, np.int64(index), *numbers) for index in range(draws)])

    def agree(coarse: int, fine: int) -> bool:
        gap = _gap(figures(coarse), figures(fine))
        status, end = figures(coarse)[:, :2].T
        if status.any():  # an unstable integration may fail at the same time on two steps
            is_sudden = (status > 0) & (end > 0) & (end < _FEWEST_TO_FAIL * longest / coarse)
            gap = (
                math.inf if is_sudden.any() else max(gap, _gap(figures(coarse), figures(2 * fine)))
            )
        if TOLERANCE < gap <= TOLERANCE + _MOST_EXCUSED:
            gap -= _SCATTERS * _gap(figures(fine, 1e-3), figures(fine))
        return gap <= TOLERANCE

    # A step and its half can both miss a brief push, or both fall on the crests of a sine.
    missed = missed_disturbances(scenario)
    wanted = max([1.0, *(longest / each.resolving_step for each in missed)])
    parts = 2 ** int(min(math.ceil(math.log2(wanted)), math.log2(most)))
    while not agree(parts, finest := 2 * parts):
        if (parts := 2 * parts) > most:
            shortest = duration(longest / parts * scenario.units.time)
            problem = (
                f"cannot be made fine enough: even at {shortest}, halving it changes the result"
            )
            remedy = "set run.sample_time, lower the gains, or set run.refine = false"
            raise InputError(missed[0].message if missed else f"{problem}; {remedy}", "run.step")
    if missed and wanted > _STEPS_A_PERIOD * parts:  # neither of the two may have met it
        raise InputError(missed[0].message, "run.step")
    while parts > 1 and agree(parts // 2, finest):
        parts //= 2
    return parts


def _gap(ours: Figures, finer: Figures) -> float:
    """The largest relative difference. That in the time of a failure counts for less."""
    if np.any(ours[:, 0] != finer[:, 0]):
        return math.inf
    gaps = np.abs(ours - finer) / (np.abs(finer) + 1e-300)
    failures = gaps[:, 1] * TOLERANCE / _OF_FAILURE
    return float(np.where(finer[:, 0] == 0, gaps[:, 2:].max(1), failures).max())


@kept_jit
def _figures(scenario: Scenario, index: Any, parts: Any, nudge: Scalar) -> Float[Array, "5"]:
    """One program for every number of `parts`. A `nudge` moves the start by a share of nothing."""
    noise = Noise.of_run(0, index)
    timeline = scenario.timeline
    loop = ClosedLoop.of(scenario, scenario.draw(noise), noise, 0.0)
    system = loop.scenario.system
    start = loop.start()
    nothing = jnp.minimum(_OF_SETTLING * loop.scorer.threshold, _OF_ESCAPE * system.escape_distance)
    start = start._replace(position=start.position + nudge * nothing)

    def is_flying(state: tuple[Array, LoopState]) -> Array:
        return (state[0] <= timeline.steps * parts) & (state[1].accumulated.status == 0)

    def chunk(state: tuple[Array, LoopState]) -> tuple[Array, LoopState]:
        def step(loop_state: LoopState, number: Array) -> tuple[LoopState, None]:
            return loop.advance(loop_state, _part(timeline, state[0] + number, parts))[0], None

        return state[0] + _CHUNK, padded_scan(step, state[1], _CHUNK)[0]

    end = jax.lax.while_loop(is_flying, chunk, (jnp.zeros((), int), start))[1].accumulated
    # With these added, a change by nothing is within the tolerance.
    error = nothing / TOLERANCE
    fuel = error * scenario.run.duration / system.time_scale**2
    errors = end.error_sum / end.scored_time + error, end.largest_error + error
    return jnp.stack([end.status, end.time, end.delta_v + fuel, *errors])


def _part(timeline: AbstractTimeline, number: Int[Array, ""], parts: Int[Array, ""]) -> Step:
    """Of the timeline with each step cut into so many equal `parts`."""
    index, place = jnp.divmod(number, parts)
    whole = timeline(index)
    is_first = place == 0
    length = (whole.end - whole.start) / parts
    start = whole.start + place * length
    end = jnp.where(place + 1 == parts, whole.end, whole.start + (place + 1) * length)
    previous = start - jnp.where(is_first, (whole.start - whole.previous) / parts, length)
    return Step(previous, start, end, whole.sample, is_first & whole.is_sample)
