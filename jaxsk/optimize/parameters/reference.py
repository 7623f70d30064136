"""Freeing the reference: its Fourier coefficients and period become parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsk.core import paths
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.noise import Noise
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.dynamics.disturbances import ConstantBias, SolarPressure
from jaxsk.models.orbits.fourier import Fourier
from jaxsk.models.orbits.sunlit import SunlitOrbit
from jaxsk.optimize.parameters.blocks import LinearBlock
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.timeline import EvenTimeline

#: The guess keeps within this share of the allowed shift, which is checked here at few phases.
_INSIDE = 0.95


def as_series(scenario: Scenario, order: int) -> Fourier:
    if not isinstance(scenario.system, CR3BP) or scenario.reference.period is None:
        problem = "only a periodic reference in the model 'cr3bp' can be tuned"
    elif isinstance(scenario.reference, SunlitOrbit):
        problem = "a reference with solar_pressure is tuned by its bias; remove one of the two"
    elif not isinstance(scenario.timeline, EvenTimeline):
        problem = "a reference with burns or a close pass cannot be tuned; remove this"
    else:
        return Fourier.fit(scenario.reference, order)
    raise InputError(problem, "reference_within")


def reference_block(scenario: Scenario, within: float) -> tuple[LinearBlock, np.ndarray]:
    """Coordinates for the scenario's Fourier reference, and a good first guess in them.

    Fuel is far more sensitive to some combinations of coefficients than to others. The guess is
    the series that needs the least thrust against the steady disturbances, found with no run.
    The coordinates are whitened by that same least-squares problem.
    """
    scenario = nominal(scenario)
    series: Any = scenario.reference
    names = "cosines", "frequency", "sines"
    origin = {f"reference.{name}": np.asarray(getattr(series, name)) for name in names}
    unit_block = LinearBlock.of(origin)
    count = 8 * (series.order + 1)
    phases = np.arange(count) / count
    steady = [d for d in scenario.disturbances if isinstance(d, SolarPressure | ConstantBias)]

    def misses(change: Float[Array, " values"]) -> Float[Array, "2 phases 3"]:
        """At each phase, the thrust that is needed and the shift from the nominal orbit."""
        moved: Any = paths.with_leaves(scenario, unit_block.values(change)).reference

        def at(phase: Array) -> Array:
            position, velocity, acceleration = target = moved(phase * moved.period)
            instant = scenario.instant(0.0, target, Noise.of_run(0, 0))
            gravity = scenario.system.acceleration(0.0, position, velocity)
            free = gravity + sum(force(instant) for force in steady)
            shift = position - series(phase * series.period).position
            return jnp.stack([acceleration - free, shift])

        return jax.vmap(at, out_axes=1)(phases) / within

    value = jax.jit(misses)
    jacobian = jax.jit(jax.jacfwd(misses))
    size = len(unit_block.start)

    def fit(weight: float, guess: np.ndarray) -> np.ndarray:
        weights = np.array([1.0, weight])[:, None, None]
        return scipy.optimize.least_squares(
            lambda p: (weights * np.asarray(value(p))).ravel(),
            guess,
            lambda p: (weights[..., None] * np.asarray(jacobian(p))).reshape(-1, size),
            x_scale=within,
            max_nfev=30,
        ).x

    # Loosen the tie to the nominal orbit for as long as the result stays near enough.
    best = unit_block.start
    for weight in np.geomspace(1e2, 1e-3, 21):
        trial = fit(weight, best)
        if np.linalg.norm(value(trial)[1], axis=-1).max() > _INSIDE:
            break
        best = trial
    thrust = max(0.03 * float(np.sqrt(np.mean(np.asarray(value(unit_block.start)[0]) ** 2))), 1e-3)
    scales = np.array([thrust, 1.0])[:, None, None, None]
    weighted = np.asarray(jacobian(best)) / scales / count**0.5
    _, singular, directions = np.linalg.svd(weighted.reshape(-1, size), full_matrices=False)
    useful = singular > 1e-9 * singular[0]  # the sine of the zeroth harmonic does nothing
    block = LinearBlock.of(origin, directions[useful].T / singular[useful])
    return block, singular[useful] * (directions[useful] @ best)
