"""Detect disturbances so brief that they fall between the solver's stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.compiler.jit import small_jit
from jaxsk.core import paths
from jaxsk.core.arrays import Scalar, as_arrays, norm
from jaxsk.core.concrete import cache_by_value
from jaxsk.core.errors import located
from jaxsk.core.fields import is_built_in
from jaxsk.core.noise import Noise
from jaxsk.core.solvers import as_solver, take_step
from jaxsk.models.dynamics.disturbances import PeriodicBias
from jaxsk.simulation.scenario import Scenario, without

#: The share of a disturbance's impulse that the steps may get wrong.
IMPULSE_TOLERANCE = 0.05
#: Points at which a run is probed: about every 15 s in a year. Briefer pushes may pass unseen.
_PROBES = 2**21
_MIN_PROBES_PER_STEP = 8


class MissedDisturbance(NamedTuple):
    """The steps get `share` of the impulse of disturbance `number` wrong."""

    number: int
    share: float
    resolving_step: float

    @property
    def message(self) -> str:
        return (
            f"disturbances.{self.number} changes too fast for the step, which gets "
            f"{min(self.share, 1):.0%} of its impulse wrong; write a brief push as a disturbance "
            'of kind "kick", or shorten run.step'
        )


def missed_disturbances(scenario: Scenario) -> list[MissedDisturbance]:
    """The disturbances that the steps fail to resolve, along the reference in one draw."""
    return _find_missed(without(scenario, "law", "navigation"))


@cache_by_value
def _find_missed(scenario: Scenario) -> list[MissedDisturbance]:
    timeline = scenario.timeline
    missed = []
    probes = max(_PROBES // timeline.steps, _MIN_PROBES_PER_STEP)
    for number, disturbance in enumerate(scenario.disturbances):
        # The only built-in disturbance that can be brief is a sine.
        if isinstance(disturbance, PeriodicBias) or not is_built_in(disturbance):
            with located(f"disturbances.{number}"):
                error, total, step = np.asarray(_impulses(as_arrays(scenario), number, probes))
            if error > IMPULSE_TOLERANCE * total > 0:
                missed.append(MissedDisturbance(number, float(error / total), float(step)))
    return missed


@small_jit
def _impulses(scenario: Scenario, number: int, probes: int) -> Float[Array, "3"]:
    """The summed error in the impulse, the total impulse, and a step that would resolve it."""
    noise = Noise.of_run(0, 0)
    drawn = paths.with_leaves(scenario, scenario.draw(noise))

    def one_step(index: Array) -> tuple[Scalar, Scalar, Scalar]:
        now = scenario.timeline(index)

        def push(time: Scalar, _: object = None) -> Array:
            at = drawn.instant(time, drawn.reference(time), noise.branch(now.sample))
            return drawn.disturbances[number](at) + jnp.zeros(3)

        spacing = (now.end - now.start) / probes
        pushes = jax.vmap(push)(now.start + spacing * (np.arange(probes) + 0.5))
        stepped = take_step(as_solver(scenario.run.solver), push, now.start, now.end, jnp.zeros(3))
        variation = norm(jnp.diff(pushes, axis=0)).sum()
        return norm(stepped - spacing * pushes.sum(0)), spacing * norm(pushes).sum(), variation

    error, total, variation = jax.lax.map(one_step, jnp.arange(scenario.timeline.steps))
    # An impulse divided by the total variation of its acceleration is about half its duration.
    return jnp.stack([error.sum(), total.sum(), 0.1 * total.sum() / variation.sum()])
