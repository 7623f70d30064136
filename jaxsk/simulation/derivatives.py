"""Derivatives of laws that define their own with `jax.custom_vjp`, which has no forward mode."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from jaxsk.simulation.effort import equations, traced_step
from jaxsk.simulation.scenario import Scenario


def _is_reverse_only(program: Any) -> bool:
    return any(e.primitive.name.startswith("custom_vjp") for _, e in equations(program))


def has_forward_derivative(scenario: Scenario) -> bool:
    return not _is_reverse_only(traced_step(scenario))


def jacobian(function: Callable[[Array], Any], x: Array) -> Any:
    """Forward where it can be, since a `while` loop has no reverse mode."""
    mode = jax.jacrev if _is_reverse_only(jax.make_jaxpr(function)(x).jaxpr) else jax.jacfwd
    return mode(function)(x)
