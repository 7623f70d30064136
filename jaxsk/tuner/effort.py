"""What the search needs to know of the traced loop: its arithmetic, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsk.compiler.kept import brief_jit
from jaxsk.compiler.programs import Jaxpr, is_reverse_only, operations, traced
from jaxsk.core.arrays import as_arrays
from jaxsk.core.distributions import nominal
from jaxsk.core.noise import Noise
from jaxsk.simulation.loop import ClosedLoop
from jaxsk.simulation.scenario import Scenario


class Operations(NamedTuple):
    """Of the law's `prepare`, and of one whole run after that, each to a factor of three."""

    design: float
    run: float


def count_operations(scenario: Scenario) -> Operations:
    """This traces the loop, so it also raises whatever simulating the scenario would."""
    return Operations(*np.asarray(_counted(as_arrays(nominal(scenario)))).tolist())


@brief_jit
def _counted(scenario: Scenario) -> Float[Array, "2"]:
    design = operations(_traced(lambda loop: loop.software.law, scenario))
    run = (operations(_step(scenario)) - design) * scenario.timeline.steps
    return jnp.array([design, run], float)


def has_forward_derivative(scenario: Scenario) -> bool:
    return not is_reverse_only(_step(scenario))


def _step(scenario: Scenario) -> Jaxpr:
    """The law's design, and the first step of the nominal loop."""
    return _traced(lambda loop: loop.step(loop.start(), jnp.zeros((), int))[0], scenario)


def _traced(work: Callable[[ClosedLoop], PyTree], scenario: Scenario) -> Jaxpr:
    def function(scenario: Scenario) -> PyTree:
        return work(ClosedLoop.of(scenario, {}, Noise.of_run(0, 0), jnp.ones(())))

    return traced(function, as_arrays(nominal(scenario)))
