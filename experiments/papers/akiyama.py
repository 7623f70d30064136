"""Akiyama, Bando and Hokamoto (2018): output regulation at Sun-Earth L2."""

from typing import Any

import jax
import numpy as np

import jaxsk
from experiments.papers.rows import Row, claim
from jaxsk.models.orbits.richardson import coefficients

FIGURES = {
    "akiyama-halo": ("regulator",),
    "akiyama-formation": ("regulator",),
    "akiyama-srp": ("regulator", "compensated"),
}

#: By order: dV0 and dV1 at 10 km, the same at 100 km, and the steady cost, in m/s.
COSTS = {
    3: [310.036, 85.366, 178.074, 85.367, 85.366],
    4: [109.736, 28.453, 66.119, 28.459, 28.454],
    5: [52.607, 9.338, 41.997, 9.346, 9.338],
    6: [37.188, 3.035, 33.739, 3.036, 3.034],
    7: [33.160, 0.9782, 32.037, 0.9913, 0.9781],
    8: [32.221, 0.3136, 31.815, 0.3617, 0.3134],
}


@jax.jit
def steady_cost(scenario: jaxsk.Scenario) -> Any:
    """The feed-forward alone over one period, summed over the axes."""

    def size(time: Any) -> Any:
        position, velocity, acceleration = scenario.reference(time)
        return abs(acceleration - scenario.system.acceleration(time, position, velocity)).sum()

    period = scenario.reference.period
    return jax.vmap(size)(period * np.arange(8192) / 8192).mean() * period * scenario.units.velocity


def costs(scenario: jaxsk.Scenario, order: int) -> list[float]:
    """The series is padded back to one length, so that all orders share a compilation."""
    cut = scenario.replace(reference=scenario.reference.with_order(order).with_order(16))
    runs = [
        jaxsk.simulate(cut.with_run(capture_within=km / cut.units.km)).metrics for km in (10, 100)
    ]
    return [
        *(run[f"{name}_delta_v_m_s"] for run in runs for name in ("transfer", "keeping")),
        steady_cost(cut),
    ]


def perturbed(
    beta: float,
    estimate: float,
    noise: float = 0.0,
    velocity_noise: str | None = None,
    seed: int = 0,
) -> list[float]:
    """Over periods 7 to 16: mean and largest distance in km, and m/s per period."""
    base = jaxsk.load("akiyama-srp")
    pressure = float(base.disturbances[0].acceleration)
    settings = {
        "disturbances": [
            {"kind": "solar-pressure", "acceleration": f"{beta * pressure} LU/TU^2"},
            {"kind": "process-noise", "sigma": f"{1.5e-6 * noise} m/s^2"},
        ],
        "sensor": {
            "position_noise": f"{10 * noise} km",
            "velocity_noise": velocity_noise or f"{10 * noise} m/s",
        },
    }
    scenario = jaxsk.load("akiyama-srp", "compensated", set=settings).with_gains(
        solar_pressure=estimate * pressure
    )
    result = jaxsk.simulate(scenario, seed, history=True)
    spent = result.history.delta_v_axes_m_s.sum(1)
    before = np.interp(scenario.run.score_from * scenario.units.time, result.history.time_s, spent)
    return [
        result.metrics["mean_error_km"],
        result.metrics["max_error_km"],
        (spent[-1] - before) / 10,
    ]


def _orbit_rows(scenario: jaxsk.Scenario) -> list[Row]:
    working, printed = (
        coefficients(scenario.system.replace(mass_ratio=mu), "L2") for mu in (3.0035e-6, 3.0542e-6)
    )
    orbit = jaxsk.load("akiyama-halo", set={"reference.fourier_order": None}).reference
    start = np.asarray(orbit(0.0).state)
    days = orbit.period * scenario.units.time / 86400
    return [
        Row("l2, printed mu", printed.x, 1.0100904358, abs=1e-9, published=1.0101, close=5e-5),
        Row("l2, working mu", working.x, 1.0100341381, abs=1e-9, published=1.0101, close=5e-5),
        Row(
            "sigma, both",
            [printed.c2, working.c2],
            [3.9404336552, 3.9407608025],
            abs=1e-7,
            published=3.9393,
            close=2e-5,
        ),
        Row(
            "x0, vy0",
            [start[0] - working.x, start[4]],
            [-2.2555854e-3, 11.7206009e-3],
            abs=1e-9,
            published=[-2.2556e-3, 11.721e-3],
            close=5e-5,
        ),
        Row("Period", orbit.period, 3.0933553, abs=1e-6, published=3.0934, close=2e-5),
        Row("Period, d", days, 179.826, abs=0.01, published=179.70, close=1e-4),
    ]


def rows() -> list[Row]:
    scenario = jaxsk.load("akiyama-halo", set={"reference.fourier_order": 16})
    by_order = {order: costs(scenario, order) for order in COSTS}
    limit = costs(scenario, 16)
    eighth = scenario.reference.with_order(8)
    circling = [
        steady_cost(scenario.replace(reference=eighth.circled(2.0054e-6, k).with_order(16)))
        for k in (2, 8, -2, -8)
    ]
    plain = perturbed(1, 0)
    compensated = perturbed(1, 1.1)
    exact = perturbed(1, 1)
    noisy = [
        perturbed(1, 0, 1),
        perturbed(1, 1.1, 1),
        perturbed(0, 0, 1),
        perturbed(0, 0, 1, "1 cm/s"),
    ]
    # Slow excursions set this cost, so it differs by seed: the check's one run must be typical.
    quiet = [perturbed(0, 0, 1, "1 cm/s", seed)[2] for seed in range(16)]
    return [
        *_orbit_rows(scenario),
        Row("dV0 at 100 km, n = 16", limit[2], 31.787, abs=0.02, published=31.859, close=0.005),
        Row("dV0 at 10 km, n = 16", limit[0], 31.978, abs=0.02, published=31.859, close=0.005),
        Row("dV1 at 100 km, n = 16", limit[3], 0.1836, 0.03, published=0.18522),
        Row("dV1 at 10 km, as printed", limit[1], 0.0205, 0.03, published=0.18522),
        *(
            Row(f"n = {n}: dV0, dV1 (10 km; 100 km), steady", by_order[n], COSTS[n], 0.005)
            for n in COSTS
        ),
        claim("dV0 and dV1 fall with n", np.all(np.diff(list(by_order.values()), axis=0) < 0)),
        Row("Formation, k = 2, m/s", circling[0], 6.8029, 0.002, published=6.8918),
        Row("Formation, k = 8, m/s", circling[1], 70.633, 0.002, published=70.633),
        Row("The same in the halo's own sense", circling[2:], [2.93, 55.30], 0.002),
        Row("Plain: mean, largest km; m/s per period", plain, [215151, 448266, 934.7], 0.01),
        Row("Compensated", compensated, [22049, 47060, 464.6], 0.01),
        claim("Compensation cuts error and control", np.all(np.less(compensated, plain))),
        Row("Exactly compensated: km", exact[:2], 0, abs=1),
        Row("Exactly compensated: m/s per period", exact[2], 454.5, 0.01),
        Row(
            "With noise (plain, compensated, no pressure): m/s",
            [run[2] for run in noisy[:3]],
            [958, 526, 210],
            0.05,
        ),
        Row(
            "With 1 cm/s of noise: m/s, mean of 16 seeds",
            np.mean(quiet),
            2.7,
            abs=2 * np.std(quiet),
        ),
        Row(
            "With noise and no pressure: log mean km",
            np.log([run[0] for run in noisy[2:]]),
            np.log([2100, 650]),
            abs=np.log(1.5),
        ),
    ]
