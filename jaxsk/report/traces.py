"""A run reduced to the arrays that are drawn, which is also what a result folder keeps of it."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.analysis.checks import Check
from jaxsk.analysis.goals import Limit
from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.core import paths
from jaxsk.core.arrays import AnyArray
from jaxsk.core.errors import InputError
from jaxsk.core.metric_table import BOX_METRICS
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.orbits import elements
from jaxsk.models.orbits.reference import FixedPoint
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.result import Result
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import history_stride

#: One run as the figures draw it, and as a result folder stores it.
Trace: TypeAlias = dict[str, np.ndarray]


def first_run(evaluation: Evaluation, limits: Sequence[Limit | Check] = ()) -> Trace:
    scenario = evaluation.scenario_of(0)
    return trace_of(scenario, evaluation.replay(0, history_stride(scenario)), limits)


def trace_of(scenario: Scenario, result: Result, limits: Sequence[Limit | Check] = ()) -> Trace:
    """Any `limits` on a box are kept, to be drawn."""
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
    if isinstance(drawn.system, EarthOrbit) and drawn.system.is_dated and _is_alone(drawn):
        states = np.c_[1e3 * history.position_km, history.velocity_m_s]
        trace |= jax.device_get(_in_earth_orbit(drawn.system, times, states))
        trace |= _box_of(limits)
    return trace | scenario.law.schedule_history(history.memory)


def _is_alone(scenario: Scenario) -> bool:
    """Whether the spacecraft is to stay at the origin, and so is not one of a formation."""
    return isinstance(scenario.reference, FixedPoint) and not np.any(scenario.reference.position)


def _box_of(limits: Sequence[Limit | Check]) -> Trace:
    bounds = [(x.metric, x.limit) for x in limits if isinstance(x, Check)]
    bounds += [(x.goal.name, x.value) for x in limits if isinstance(x, Limit) and not x.relative]
    return {f"limit_{name}": np.array(value) for name, value in bounds if name in BOX_METRICS}


@unoptimised_jit
def _in_earth_orbit(
    system: EarthOrbit, times: Float[AnyArray, " times"], states: Float[AnyArray, "times 6"]
) -> dict[str, Array]:
    """The signed errors in the box, and what an operator plots beside them."""

    def at(time: AnyArray, state: AnyArray) -> dict[str, Array]:
        frame = system.frame(time)
        errors = system.box_errors(time, jnp.asarray(state[:3]))
        if not system.leader.is_geostationary:
            return errors | {"northwards": frame.pole[1] / jnp.linalg.norm(frame.pole[:2])}
        inertial = frame.inertial(state)
        _, e_y, e_x, p, q, _ = elements.equinoctial(inertial)
        ahead = elements.equinoctial_difference(inertial, frame.inertial(jnp.zeros(6)))[5]
        return errors | {
            "eccentricity_vector": jnp.stack([e_x, e_y]),
            "inclination_vector_deg": jnp.degrees(2 * jnp.stack([q, p])),
            "mean_longitude_deg": jnp.degrees(ahead),
        }

    return jax.vmap(at)(times, states)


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
