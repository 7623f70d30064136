"""Where runs take a scheduled law: the ranges of its inputs, and the extremes of its settings."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsk.analysis.devices import Farm, over_runs
from jaxsk.compiler.placement import cpu
from jaxsk.core.arrays import norm
from jaxsk.core.noise import Noise
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import run_loop, thinning
from jaxsk.tuner.batch import FULL_WIDTH

#: Moments at even intervals that are kept of each run.
_MOMENTS = 32


class Visits(NamedTuple):
    """In model units. Whatever follows a failure is NaN.

    Attributes:
        inputs: at even intervals.
        low: the least of each input in each of the guard's stretches, or in the whole run.
        command: the mean of its norm.
        settings: at those intervals, and wherever one of them or the reach to a wall was extreme.
        is_guarded: whether the guard acted.
    """

    inputs: Float[np.ndarray, "runs moments inputs"]
    low: Float[np.ndarray, "runs stretches inputs"]
    high: Float[np.ndarray, "runs stretches inputs"]
    command: Float[np.ndarray, " runs"]
    settings: Float[np.ndarray, "runs points settings"]
    times: Float[np.ndarray, "runs points"]
    is_guarded: Bool[np.ndarray, " runs"]

    @property
    def pool(self) -> tuple[Float[np.ndarray, "points settings"], Float[np.ndarray, " points"]]:
        """The settings of all runs, and their times."""
        is_flown = np.isfinite(self.settings).all(2)
        if not is_flown.any():
            return np.zeros((1, self.settings.shape[2])), np.zeros(1)
        return self.settings[is_flown], self.times[is_flown]

    def joined(self, other: Self) -> Self:
        """With what the same draws visit under an `other` condition, save for the `command`."""
        return self._replace(
            inputs=np.hstack([self.inputs, other.inputs]),
            low=np.fmin(self.low, other.low),
            high=np.fmax(self.high, other.high),
            settings=np.hstack([self.settings, other.settings]),
            times=np.hstack([self.times, other.times]),
            is_guarded=self.is_guarded | other.is_guarded,
        )


class Surveyor:
    """One compiled program serves every law of the same form."""

    def __init__(self, scenario: Scenario) -> None:
        self._is_random = scenario.is_random
        # Each run keeps a history, so its blocks are too small for a GPU.
        self._farm = Farm(_block, FULL_WIDTH if self._is_random else 1, cpu())

    def __call__(self, scenario: Scenario, seed: int, runs: int) -> Visits:
        indices = np.arange(runs if self._is_random else 1)
        visits = self._farm((scenario, np.int64(seed)), indices)
        return jax.tree.map(lambda column: column[: len(indices)], visits)


def _block(shared: PyTree, indices: Array) -> Visits:
    return over_runs(lambda index: _run(shared[0], shared[1], index), indices)


def _run(scenario: Scenario, seed: Array, index: Array) -> Visits:
    noise, units = Noise.of_run(seed, index), scenario.units
    law: Any = scenario.law
    history: Any = run_loop(scenario, scenario.draw(noise), noise, 0.0, thinning(scenario)).history
    memory, times = history.memory, history.time_s / units.time
    weights = [] if memory.weights is None else [memory.weights]
    settings = jnp.hstack([jnp.log(memory.factors), *weights])
    reaches = [settings, -settings, *([] if law.fence is None else [settings @ law.fence.walls.T])]
    extremes = [jnp.argmax(jnp.nan_to_num(each, nan=-jnp.inf), axis=0) for each in reaches]
    even = np.linspace(0, len(times) - 1, _MOMENTS).astype(int)
    points = jnp.concatenate([even, *extremes])
    starts = jnp.zeros(1) if law.guard is None else law.guard.starts
    stretch = jnp.sum(starts[None] <= times[:, None], axis=1) - 1
    inside = [(stretch == number)[:, None] for number in range(len(starts))]
    return Visits._make(
        (
            memory.inputs[even],
            jnp.stack([jnp.where(rows, memory.inputs, jnp.inf).min(0) for rows in inside]),
            jnp.stack([jnp.where(rows, memory.inputs, -jnp.inf).max(0) for rows in inside]),
            jnp.nanmean(norm(history.command)) / scenario.spacecraft.command_size(units),
            settings[points],
            times[points],
            jnp.asarray(law.guard is not None and jnp.any(memory.guarded_until > 0)),
        )
    )
