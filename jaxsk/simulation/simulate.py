"""One run of the closed loop."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxsk.compiler.kept import kept_jit
from jaxsk.compiler.scan import blocked_scan
from jaxsk.core import limits, smooth
from jaxsk.core.arrays import Scalar, as_arrays, choose
from jaxsk.core.noise import Noise
from jaxsk.simulation.loop import ClosedLoop, Flight
from jaxsk.simulation.result import History, Result
from jaxsk.simulation.scenario import Scenario

#: Steps whose reference and noise are computed together, and between stored states in a gradient.
_BLOCK = 128
_USUAL_POINTS = 20_000


def simulate(
    scenario: Scenario,
    seed: Int[Any, ""] = 0,
    *,
    index: Int[Any, ""] = 0,
    smoothing: Scalar = 0.0,
    history: bool = False,
    every: int = 1,
) -> Result:
    """Fly one run. This works under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`.

    Changing a gain, a physical value, the seed or a positive smoothing does not recompile.

    Args:
        scenario: what to fly.
        seed: with `index`, fixes every random value.
        index: the number of this run in a batch with that seed.
        smoothing: the relative width over which limits and switches are rounded; 0 is exact.
        history: whether to return the trajectory as well as the metrics.
        every: keep one step in this many of the history, and every one with a burn or a kick.
    """
    if isinstance(seed, int):
        limits.check_seed(seed)
    if history:
        limits.check_history(scenario.timeline.steps, every)
    width = None if smooth.is_exact(smoothing) else smoothing
    numbers = jnp.asarray(seed, int), jnp.asarray(index, int)
    return _simulate(as_arrays(scenario), as_arrays(width), *numbers, every if history else 0)


def thinning(scenario: Scenario) -> int:
    """The `every` that keeps a history small."""
    return scenario.timeline.steps // _USUAL_POINTS + 1


def keeps_landmarks(scenario: Scenario) -> bool:
    """They are picked from the whole history, so a thinned one has them only if that fits."""
    return bool(scenario.timeline.landmarks) and scenario.timeline.steps <= limits.MOST_HISTORY


@kept_jit
def _simulate(scenario: Scenario, width: Any, seed: Array, index: Array, every: int) -> Result:
    noise = Noise.of_run(seed, index)
    return fly(scenario, scenario.draw(noise), noise, 0.0 if width is None else width, every)


def fly(
    scenario: Scenario,
    values: Mapping[str, Array],
    noise: Noise,
    smoothing: Scalar = 0.0,
    every: int = 0,
    truncate: int = 0,
) -> Result:
    """A run with the given values in place, by path.

    `every` above zero keeps a history. `truncate` above zero cuts the gradient through the state
    once in that many steps.
    """
    loop = ClosedLoop.of(scenario, values, noise, smoothing)
    nodes = scenario.timeline.steps + 1  # the last has no step after it, but its error counts
    rows: Any = slice(math.ceil(nodes / max(every, 1)))
    if every > 1 and keeps_landmarks(scenario):
        rows, every = np.unique(np.r_[:nodes:every, scenario.timeline.landmarks, nodes - 1]), 1

    def step(flight: Flight, index: Int[Array, ""]) -> tuple[Flight, Any]:
        if truncate:
            cut = choose(index % truncate == 0, jax.lax.stop_gradient(flight), flight)
            flight = cut._replace(tally=flight.tally)
        after, record = loop.step(flight, index)
        if not every:
            return after, None
        return after, (record, flight.tally.status == 0)

    length = max(every, 1) * math.ceil(min(_BLOCK, nodes) / max(every, 1))
    end, kept = blocked_scan(
        step,
        loop.start(),
        blocks=math.ceil(nodes / length),
        block_length=length,
        keep_every=max(every, 1),
    )
    history = None
    if every:
        records, flying = jax.tree.map(lambda column: column[rows], kept)
        blank = jax.vmap(lambda keep, row: jax.tree.map(lambda x: jnp.where(keep, x, jnp.nan), row))
        history = History.of(blank(flying, records), scenario)
    end_time = end.tally.time * scenario.units.time
    return Result(
        end.tally.status.astype(int),
        end_time,
        loop.scorer.metrics(end.tally),
        dict(values),
        history,
    )
