"""One run of the closed loop."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxsk.compiler.jit import small_jit
from jaxsk.compiler.placement import processor_named
from jaxsk.compiler.scan import padded_scan
from jaxsk.core import limits, smooth
from jaxsk.core.arrays import AnyArray, Scalar, as_arrays, choose
from jaxsk.core.noise import Noise
from jaxsk.core.processes import claim_jax
from jaxsk.simulation.loop import ClosedLoop, LoopState, StepRecord
from jaxsk.simulation.refinement import with_refined_step
from jaxsk.simulation.result import History, Result
from jaxsk.simulation.scenario import Scenario

#: A thinned history has about this many points: more than a plot resolves, in a few megabytes.
_USUAL_POINTS = 20_000


def simulate(
    scenario: Scenario,
    seed: Int[AnyArray, ""] | int = 0,
    *,
    index: Int[AnyArray, ""] | int = 0,
    smoothing: Scalar = 0.0,
    history: bool = False,
    every: int = 1,
    device: str = "auto",
) -> Result:
    """Simulate one closed-loop run, with fixed steps of the scenario's solver.

    The steps are first cut finer, if halving them would change the result.

    It works under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`. Changing a gain, a physical
    value, the seed or a positive smoothing does not recompile.

    Args:
        scenario: what to simulate.
        seed: with `index`, fixes every random value.
        index: the number of this run in a batch with that seed.
        smoothing: the relative width over which limits and switches are rounded; 0 is the exact
            law.
        history: whether to return the trajectory as well as the metrics.
        every: keep one of the scenario's own steps in this many, and every one with a burn or kick.
        device: `gpu` for jaxsk's CUDA kernels, which pay under `jax.vmap` of many runs. Otherwise
            it runs on the CPU, or inside your own `jax.jit` wherever that does.

    Returns:
        A `Result`. A run that fails raises nothing, so check its `ok`.

    Example:
        >>> result = jaxsk.simulate(jaxsk.load("hill-hold"), seed=1, history=True)
        >>> bool(result.ok), result.history.error_km.shape
        (True, (301, 3))
    """
    claim_jax()
    if isinstance(seed, int):
        limits.check_seed(seed)
    if history:
        limits.check_history(scenario.timeline.steps, every)
    given = scenario
    scenario = with_refined_step(scenario)
    every *= scenario.run.refinement // given.run.refinement
    width = None if smooth.is_exact(smoothing) else smoothing
    with processor_named(device).active():
        seed = jnp.asarray(seed, int)
        index = jnp.asarray(index, int)
        every = every if history else 0
        return _simulate(as_arrays(scenario), as_arrays(width), seed, index, every)


def history_stride(scenario: Scenario) -> int:
    """The `every` that keeps a history small."""
    return scenario.timeline.steps // _USUAL_POINTS + 1


def keeps_landmarks(scenario: Scenario) -> bool:
    """Whether a thinned history keeps the burns and kicks. The whole history must fit for that."""
    return bool(scenario.timeline.landmarks) and scenario.timeline.steps <= limits.MOST_HISTORY


@small_jit
def _simulate(
    scenario: Scenario, width: Scalar | None, seed: Array, index: Array, every: int
) -> Result:
    noise = Noise.of_run(seed, index)
    return run_loop(scenario, scenario.draw(noise), noise, 0.0 if width is None else width, every)


def run_loop(
    scenario: Scenario,
    values: Mapping[str, Array],
    noise: Noise,
    smoothing: Scalar = 0.0,
    every: int = 0,
    truncate: int = 0,
) -> Result:
    """Simulate one run, with `values` put into the scenario at their paths.

    `every` above zero keeps a history. `truncate` above zero cuts the gradient through the state
    once in that many steps.
    """
    loop = ClosedLoop.of(scenario, values, noise, smoothing)
    nodes = scenario.timeline.steps + 1  # the last has no step after it, but its error counts
    rows: slice | np.ndarray = slice(math.ceil(nodes / max(every, 1)))
    if every > 1 and keeps_landmarks(scenario):
        rows = np.unique(np.r_[:nodes:every, scenario.timeline.landmarks, nodes - 1])
        every = 1

    def step(
        loop_state: LoopState, index: Int[Array, ""]
    ) -> tuple[LoopState, tuple[StepRecord, Bool[Array, ""]] | None]:
        if truncate:
            cut = choose(index % truncate == 0, jax.lax.stop_gradient(loop_state), loop_state)
            loop_state = cut._replace(accumulated=loop_state.accumulated)
        after, record = loop.step(loop_state, index)
        if not every:
            return after, None
        return after, (record, loop_state.accumulated.status == 0)

    end, outputs = padded_scan(step, loop.start(), nodes, max(every, 1))
    history = None
    if every:
        records, alive = jax.tree.map(lambda column: column[rows], outputs)
        history = History.of(jax.vmap(_nan_unless)(alive, records), scenario)
    end_time = end.accumulated.time * scenario.units.time
    status = end.accumulated.status.astype(int)
    return Result(status, end_time, loop.scorer.metrics(end.accumulated), dict(values), history)


def _nan_unless(is_alive: Bool[Array, ""], record: StepRecord) -> StepRecord:
    return jax.tree.map(lambda x: jnp.where(is_alive, x, jnp.nan), record)
