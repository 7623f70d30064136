"""The loop that every implementation runs, and jaxsk's version of it through the public API.

Sun-Earth CR3BP with solar pressure, sampled linear ADRC with six gains, a soft thrust limit, and
30,000 RK4 steps of 1e-4. There is no noise. The loss is fuel in m/s plus mean error in km.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxsk

STEP = 1e-4
STEPS = 30_000
WIDTH = 0.05
GAINS = np.array([30.0, 28.0, 26.0, 120.0, 110.0, 100.0])
METRICS = ("delta_v_m_s", "mean_error_km")


class Constants(NamedTuple):
    """What the peers need, in model units."""

    mass_ratio: float
    pressure: float
    limit: float
    period: float
    m_s: float
    km: float
    start: np.ndarray
    spline: np.ndarray


def scenario(steps: int = STEPS) -> Any:
    settings = {
        "run": {"duration": f"{steps * STEP} TU", "sample_time": f"{STEP} TU"},
        "disturbances.0.acceleration": "5e-8 m/s^2",
        "injection": {"position": "100 km", "velocity": "0.1 m/s"},
        "sensor": None,
    }
    return jaxsk.load("halo-l1", set=settings)


def constants() -> Constants:
    s = scenario()
    offset = np.repeat([s.injection.position, s.injection.velocity], 3)
    return Constants(
        float(s.system.mass_ratio),
        float(s.disturbances[0].acceleration * (1.495978707e11 / s.units.length) ** 2),
        float(s.spacecraft.max_thrust / s.spacecraft.mass),
        s.reference.period,
        s.units.velocity,
        s.units.km,
        np.asarray(s.reference(0.0).state) + offset,
        s.reference.coefficients,
    )


def loss_function(steps: int = STEPS, device: str = "auto") -> Callable[[Any], Any]:
    base = scenario(steps)

    def loss(gains: Any) -> Any:
        flown = base.with_gains(controller_bandwidth=gains[:3], observer_bandwidth=gains[3:])
        metrics = jaxsk.simulate(flown, smoothing=WIDTH, device=device).metrics
        return sum(metrics[name] for name in METRICS)

    return loss


def many_gains(runs: int) -> np.ndarray:
    """Each run has its own six gains, so that none of its work can be shared."""
    return GAINS * np.linspace(1, 1.1, runs)[:, None]


def batch_function(runs: int) -> Callable[[], Any]:
    base = scenario()
    gains = many_gains(runs)
    cases = {"controller_bandwidth": gains[:, :3], "observer_bandwidth": gains[:, 3:]}

    def first_loss() -> float:
        batch = jaxsk.evaluate(base, cases=cases, metrics=METRICS, smoothing=WIDTH, device="cpu")
        return sum(batch.metrics[name][0] for name in METRICS)

    return first_loss
