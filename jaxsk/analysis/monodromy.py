"""The derivative of the loop itself over an orbit, with the states of all its stages."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsk.compiler.programs import jacobian
from jaxsk.core.arrays import Scalar, choose
from jaxsk.core.distributions import nominal
from jaxsk.core.noise import Silence
from jaxsk.simulation.loop import ClosedLoop, Flight
from jaxsk.simulation.scenario import Injection, Scenario


def has_stages_with_state(scenario: Scenario) -> bool:
    """Whether more than the plant and the law decide the loop's stability."""
    return scenario.timeline.events.fixes is not None or scenario.spacecraft.has_modes


def monodromy(scenario: Scenario, span: float) -> Float[Array, "states states"]:
    """Over the last `span` of the run, by which time a filter has settled, or over all of it.

    The nominal loop is flown with its plant held on the reference. States that no error reaches,
    such as a filter's covariance, are no modes of the loop, and their rows and columns are zero.
    """
    scenario = nominal(scenario)
    parts = scenario.law.linearised(), scenario.spacecraft.linearised(), Injection(), ()
    scenario = eqx.tree_at(lambda s: (s.law, s.spacecraft, s.injection, s.faults), scenario, parts)
    # Kicks stay, since the timeline has them; they move no derivative.
    calm = eqx.tree_at(lambda s: s.disturbances, scenario, tuple(scenario.kicks.values()))
    loop = ClosedLoop.of(calm, {}, Silence(jnp.zeros((), jnp.uint64)), 0.0)
    begin, end = _window(scenario, span)
    first = _fly(loop, loop.start(), 0.0, begin)
    first = first._replace(
        software=first.software._replace(law=loop.software.law.settled(first.software.law))
    )
    state, unravel = ravel_pytree(first[:-1])

    def flown(state: Array) -> Array:
        return ravel_pytree(
            _fly(loop, Flight._make((*unravel(state), first.tally)), begin, end)[:-1]
        )[0]

    matrix = jacobian(flown, state)
    is_reached = jnp.any(matrix[:, :6] != 0, axis=1)
    is_felt = jnp.any(matrix[:6] != 0, axis=0)
    return jnp.where(jnp.outer(is_reached & is_felt, is_reached & is_felt), matrix, 0.0)


def _window(scenario: Scenario, span: float) -> tuple[float, float]:
    """It holds whole samples and whole fixes, and begins after the law has."""
    timeline, plan = scenario.timeline, scenario.timeline.events.fixes
    frame = max(timeline.interval, plan.taken.every if plan else 0.0)
    last = math.floor(scenario.run.duration / frame + 1e-9)
    earliest = math.floor((plan.taken.first + plan.delay) / frame + 1e-9) + 2 if plan else 0
    first = min(max(last - max(round(span / frame), 1), earliest), last - 1)
    return max(first, 0) * frame, max(last, 1) * frame


def _fly(loop: ClosedLoop, flight: Flight, begin: Scalar, end: Scalar) -> Flight:
    timeline, reference = loop.scenario.timeline, loop.scenario.reference

    def step(flight: Flight, index: Array) -> tuple[Flight, None]:
        now, after = timeline(index), loop.step(flight, index)[0]
        # The value goes back to the reference, and the derivative goes on.
        position, velocity = jax.tree.map(
            lambda on, x: on + (x - lax.stop_gradient(x)), reference(now.end)[:2], after[:2]
        )
        after = after._replace(position=position, velocity=velocity, tally=flight.tally)
        middle = (now.start + now.end) / 2
        return choose((begin < middle) & (middle < end), after, flight), None

    return lax.scan(step, flight, jnp.arange(timeline.steps))[0]
