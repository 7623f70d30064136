"""Detect a step or sample time that is too coarse for the law.

Saturation and `fal` keep such a loop bounded, so its results look plausible and are wrong.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxsk.analysis.linear.frozen_loop import FrozenLoop
from jaxsk.compiler.jit import unoptimised_jit
from jaxsk.core.arrays import Scalar, as_arrays
from jaxsk.core.errors import InputError
from jaxsk.core.solvers import stability_polynomial
from jaxsk.core.text import duration
from jaxsk.simulation.brief_disturbances import missed_disturbances
from jaxsk.simulation.scenario import Scenario

#: The relative growth per sample that counts as ringing.
_RINGING = 1e-4
#: A loop that still grows at this share of its sample time is unstable at any sample time.
_FINEST = 1e-5
#: The bisection assumes that every solver is unstable at this product of step and pole.
_BEYOND_STABILITY = 8.0


class CoarseStep(NamedTuple):
    """What `check_step` returns for a step or a sample time that is too long.

    Attributes:
        key: the setting at fault: `run.step` or `run.sample_time`.
        longest: the longest value of that setting that would do, in model units.
        message: the same in words, with a value to try.

    Example:
        >>> scenario = jaxsk.load("hill-hold").with_gains(controller_bandwidth="1 rad/s")
        >>> jaxsk.check_step(scenario).longest < scenario.sample_time
        True
    """

    key: str
    longest: float
    message: str


@unoptimised_jit
def _frozen_matrices(scenario: Scenario, sample_time: Scalar | None) -> Array:
    linear = FrozenLoop.of(scenario, sample_time)
    span = linear.model.period
    span = scenario.run.duration if span is None else jnp.minimum(span, scenario.run.duration)
    return jax.vmap(linear.at)(span * jnp.array([0.0, 0.25, 0.5, 0.75]))


def _poles(scenario: Scenario, sample_time: float | None = None) -> Complex[np.ndarray, " poles"]:
    matrices = np.asarray(_frozen_matrices(*as_arrays((scenario, sample_time))))
    if not np.all(np.isfinite(matrices)):
        return np.zeros(1)
    return np.linalg.eigvals(matrices).ravel()


def _continuous_poles(scenario: Scenario) -> Complex[np.ndarray, " poles"]:
    return np.r_[_poles(scenario), -scenario.spacecraft.fastest_rate]


def _longest_step(scenario: Scenario) -> float:
    """The longest step at which the solver does not amplify a decaying mode."""
    poles = _continuous_poles(scenario)
    growth = stability_polynomial(scenario.run.solver)
    poles = poles[poles.real < -1e-9 * np.abs(poles)]
    low = np.zeros(len(poles))
    high = np.full(len(poles), _BEYOND_STABILITY)
    for _ in range(40):
        z = (low + high) / 2 * poles / np.abs(poles)
        stable = np.abs(np.polyval(growth, z)) <= 1
        low = np.where(stable, np.abs(z), low)
        high = np.where(stable, high, np.abs(z))
    return float(np.min(low / np.abs(poles), initial=math.inf))


def check_step(scenario: Scenario) -> CoarseStep | None:
    """Check that the step and the sample time are short enough for the law and the disturbances.

    Saturation can keep an unstable loop bounded, so that its results look plausible. This finds the
    poles of the linearised loop instead. It judges the step as it is given. Unless `run.refine` is
    false, a run shortens that step by itself, but never the sample time.

    Args:
        scenario: what to check.

    Returns:
        None if all is well, or else a `CoarseStep` that says what to change.

    Example:
        >>> scenario = jaxsk.load("hill-hold")
        >>> jaxsk.check_step(scenario) is None
        True
        >>> jaxsk.check_step(scenario.with_gains(controller_bandwidth="1 rad/s")).key
        'run.sample_time'
    """
    if coarse := check_ringing(scenario):
        return coarse
    missed = missed_disturbances(scenario)
    return CoarseStep("run.step", missed[0].resolving_step, missed[0].message) if missed else None


def check_ringing(scenario: Scenario) -> CoarseStep | None:
    if scenario.timeline.has_timetable:  # there is no single sample time to shorten
        return None
    key = "run.sample_time"
    step = scenario.timeline.interval
    if scenario.sample_time is None:
        key = "run.step"
        step = step / scenario.run.refinement
    longest = _longest_sample(scenario) if scenario.sample_time else _longest_step(scenario)
    if longest is None or step <= longest:
        return None
    second = scenario.units.time
    message = (
        f"a step of {duration(step * second)} is too coarse for this law, which rings above "
        f'{duration(longest * second)}; set {key} = "{duration(longest / 2 * second)}" '
        "or lower the gains"
    )
    return CoarseStep(key, longest, message)


def _longest_sample(scenario: Scenario) -> float | None:
    """The longest sample time that does not ring, or None if the scenario's own does not."""

    @functools.cache
    def growth(sample_time: float) -> float:
        return math.log(np.abs(_poles(scenario, sample_time)).max() + 1e-300)

    low = scenario.timeline.interval / 100
    high = scenario.timeline.interval
    while growth(low) > _RINGING and low > _FINEST * high:  # it may ring even there
        low /= 100
    intrinsic_rate = max(growth(low), 0.0) / low

    def rings(sample_time: float) -> bool:
        """Whether the loop grows much faster than it would if sampled far more often."""
        return growth(sample_time) > _RINGING + 2 * intrinsic_rate * sample_time

    if not rings(high):
        return None
    for _ in range(16):
        middle = math.sqrt(low * high)
        if rings(middle):
            high = middle
        else:
            low = middle
    return low


def require_stable_step(scenario: Scenario) -> None:
    """Refuse an integration that would be unstable, since its result would mean nothing."""
    is_fixed = scenario.sample_time is None and not scenario.run.refine
    if is_fixed and (coarse := check_ringing(scenario)):
        raise InputError(coarse.message, coarse.key)


def with_stable_step(scenario: Scenario) -> Scenario:
    """Shorten a default step until it resolves a continuous law. A chosen step is left alone."""
    if scenario.run.step is not None or scenario.sample_time is not None:
        return scenario
    fastest = np.abs(_continuous_poles(scenario)).max()
    if fastest * scenario.timeline.interval <= 1:
        return scenario
    return scenario.with_run(step=1 / fastest)
