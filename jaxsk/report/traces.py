"""A run reduced to the arrays that are drawn, which is also what a result folder keeps of it."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.core import paths
from jaxsk.core.arrays import AnyArray
from jaxsk.core.errors import InputError
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.result import Result
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import history_stride

#: One run as the figures draw it, and as a result folder stores it.
Trace: TypeAlias = dict[str, np.ndarray]


def first_run(evaluation: Evaluation) -> Trace:
    return trace_of(evaluation.scenario, evaluation.replay(0, history_stride(evaluation.scenario)))


def trace_of(scenario: Scenario, result: Result) -> Trace:
    if result.history is None:
        raise InputError("the result has no history; simulate with history=True")
    history = result.history.flown()
    units = scenario.units
    trace = {name: values for name, values in vars(history).items() if name != "memory"}
    drawn = paths.with_leaves(scenario, result.drawn)
    times = history.time_s / units.time
    for name in ("position", "reference"):
        shown = _for_display(drawn.system, times, trace[f"{name}_km"] / units.km)
        trace[f"display_{name}_km"] = np.asarray(shown) * units.km
    if names := [body.name for body in drawn.system.bodies(0.0)]:
        trace["body_names"] = np.array(names)
        trace["bodies_km"] = np.asarray(_bodies(drawn.system)) * units.km
    trace |= {key: np.array(value) for key, value in scenario.spacecraft.plot_keys().items()}
    trace["score_from_s"] = np.array(scenario.run.score_from * units.time)
    trace["faults_s"] = np.reshape([[f.onset, f.end] for f in drawn.faults], (-1, 2)) * units.time
    return trace | scenario.law.schedule_history(history.memory)


@unoptimised_jit
def _for_display(
    system: AbstractDynamics,
    times: Float[AnyArray, " times"],
    positions: Float[AnyArray, "times 3"],
) -> Float[Array, "times 3"]:
    return jax.vmap(lambda time, position: system.for_display(time, position))(times, positions)


@unoptimised_jit
def _bodies(system: AbstractDynamics) -> Float[Array, "bodies 3"]:
    """The positions of the system's bodies at the start, in the axes of the picture."""
    return jnp.stack([system.for_display(0.0, body.position) for body in system.bodies(0.0)])
