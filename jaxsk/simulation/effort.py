"""What a solver needs to know of the traced loop: its arithmetic, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.compiler.programs import Jaxpr, is_reverse_only, jaxpr_of, operation_count
from jaxsk.core.arrays import as_arrays
from jaxsk.core.distributions import nominal
from jaxsk.core.noise import Noise
from jaxsk.simulation.loop import ClosedLoop
from jaxsk.simulation.scenario import Scenario


class Operations(NamedTuple):
    """The counts, each to a factor of three, for the law's `prepare` and for one run after that."""

    design: float
    run: float
    has_design: bool  # whether `prepare` computes any array


def count_operations(scenario: Scenario) -> Operations:
    """This traces the loop, so it also raises whatever simulating the scenario would."""
    design, run, new_arrays = np.asarray(_count(as_arrays(nominal(scenario)))).tolist()
    return Operations(design, run, new_arrays > 0)


@unoptimised_jit
def _count(scenario: Scenario) -> Float[Array, "3"]:
    new_arrays: set[int] = set()

    def prepared_law(loop: ClosedLoop, scenario: Scenario) -> PyTree:
        new_arrays.update(map(id, jax.tree.leaves(loop.software.law.unscheduled)))
        new_arrays.difference_update(map(id, jax.tree.leaves(scenario)))
        return loop.software.law

    design = operation_count(_trace(prepared_law, scenario))
    run = (operation_count(_trace(_first_step, scenario)) - design) * scenario.timeline.steps
    return jnp.array([design, run, len(new_arrays)], float)


def has_forward_derivative(scenario: Scenario) -> bool:
    return not is_reverse_only(_trace(_first_step, scenario))


def _first_step(loop: ClosedLoop, scenario: Scenario) -> PyTree:
    return loop.step(loop.start(), jnp.zeros((), int))[0]


def _trace(work: Callable[[ClosedLoop, Scenario], PyTree], scenario: Scenario) -> Jaxpr:
    """The program that designs the law and then does this `work` on the nominal loop."""

    def function(scenario: Scenario) -> PyTree:
        return work(ClosedLoop.of(scenario, {}, Noise.of_run(0, 0), jnp.ones(())), scenario)

    return jaxpr_of(function, as_arrays(nominal(scenario)))
