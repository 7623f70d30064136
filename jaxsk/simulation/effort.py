"""How much arithmetic a run takes, counted rather than timed so that every machine agrees."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxsk.core.distributions import nominal
from jaxsk.core.noise import Noise
from jaxsk.simulation.loop import ClosedLoop
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import as_arrays

#: What a `while` loop is taken to run for: about the doublings of a Riccati solve.
_USUAL_TURNS = 10
#: Arithmetic inside a law's own loops is not spelled out on scalars, and is this much slower.
_IN_A_LOOP = 15


class Operations(NamedTuple):
    """Of the law's `prepare`, and of one whole run after that, each to a factor of three."""

    design: float
    run: float


def count_operations(scenario: Scenario) -> Operations:
    """This traces the loop, so it also raises whatever flying the scenario would."""
    design = _count(_traced(lambda loop: loop.law, scenario))
    return Operations(design, (_count(traced_step(scenario)) - design) * scenario.timeline.steps)


def traced_step(scenario: Scenario) -> Jaxpr:
    """The law's design, and the first step of the nominal loop."""
    return _traced(lambda loop: loop.step(loop.start(), jnp.zeros((), int))[0], scenario)


def _traced(work: Callable[[ClosedLoop], Any], scenario: Scenario) -> Jaxpr:
    def function(scenario: Scenario) -> Any:
        return work(ClosedLoop.of(scenario, {}, Noise.of_run(0, 0), jnp.ones(())))

    return eqx.filter_make_jaxpr(function)(as_arrays(nominal(scenario)))[0].jaxpr


def equations(program: Jaxpr, times: int = 1) -> Iterator[tuple[int, JaxprEqn]]:
    """Every equation, nested ones too, with how often it runs: never, if it only holds others."""
    for equation in program.eqns:
        inner = [
            value.jaxpr if isinstance(value, ClosedJaxpr) else value
            for parameter in equation.params.values()
            for value in (parameter if isinstance(parameter, tuple) else (parameter,))
            if isinstance(value, Jaxpr | ClosedJaxpr)
        ]
        yield 0 if inner else times, equation
        turns = _USUAL_TURNS if equation.primitive.name == "while" else 1
        for each in inner:
            yield from equations(each, times * equation.params.get("length", turns))


def _count(program: Jaxpr) -> float:
    return sum(
        times * (_IN_A_LOOP if times > 1 else 1) * math.prod(getattr(result.aval, "shape", ()))
        for times, equation in equations(program)
        for result in equation.outvars
    )
