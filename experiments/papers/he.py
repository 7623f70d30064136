"""He, Zhang and Lv (2017): SDRE formation keeping at Sun-Earth L2."""

from types import SimpleNamespace

import jax
import numpy as np

import jaxsk
from experiments.papers.rows import Row, claim

FIGURES = {"he-formation": ("sdre", "lqr")}
B = np.eye(6, 3, -3)


def measure(scenario: jaxsk.Scenario) -> SimpleNamespace:
    result = jaxsk.simulate(scenario, history=True)
    times = np.asarray(result.history.time_s)
    error = 1e3 * np.asarray(result.history.error_km)
    shares = np.c_[np.linalg.norm(error, axis=1) / np.linalg.norm(error[0]), error / error[0]]
    settling = [times[np.flatnonzero(np.abs(share) > 0.02)[-1] + 1] for share in shares.T]
    return SimpleNamespace(
        error=error,
        at_20_s=error[np.argmin(np.abs(times - 20))],
        settling=settling[0],
        axes_settling=np.array(settling[1:]),
        overshoot=-100 * shares[:, 1:].min(0),
        fuel=result.metrics["delta_v_m_s"],
        peak=result.metrics["peak_acceleration_m_s2"],
    )


def _model_rows(scenario: jaxsk.Scenario) -> list[Row]:
    system = scenario.system
    start = np.r_[scenario.injection.position, scenario.injection.velocity]
    factorised = jax.jit(lambda offset: system.factorised(0.0, np.zeros(6), offset))
    spin = 1 / system.time_scale
    a = np.asarray(factorised(start))
    at_rest = np.asarray(factorised(np.zeros(6)))
    gravity = (a[3:, :3] - spin**2 * np.diag([1, 1, 0])) @ start[:3]
    poles = np.sort(np.abs(np.linalg.eigvals(system.circular.at_libration_point("L2"))))[::2]
    distance = system.circular.libration_point("L2")[0] * system.circular.units.km
    solve = jax.jit(
        lambda q, r: jaxsk.solve_care(a, B, jax.numpy.diag(q), jax.numpy.diag(r))[3:] / r[:, None]
    )

    def gains(q: list[float], r: list[float]) -> np.ndarray:
        k = np.asarray(solve(np.array(q, float), np.array(r, float)))
        return np.r_[np.diag(k[:, :3]), np.diag(k[:, 3:])]

    equation_28 = gains([2500, -10, 50.1**3, 20, 0.3, 50], [170, 130, 300.09])
    equation_31 = gains([71, 21, 11, 51, 21, 11], [300 + 50**3, 300 + 20**4, 300 + 10**4])
    return [
        Row(
            "L2 from the barycentre, km",
            distance,
            1.5110514e8,
            1e-6,
            published=1.5110515e8,
            close=1e-6,
        ),
        Row(
            "Gravity difference at the start, 1e-12 m/s^2",
            1e12 * gravity,
            [15.620332, -3.124066, 1.562033],
            1e-6,
        ),
        Row("Stiffness in x", at_rest[3, 0] / spin**2, 8.881041, abs=1e-5, published=-2.94),
        Row(
            "Stiffness in y, z",
            np.diag(at_rest[4:, 1:3]) / spin**2,
            [-2.940520, -3.940520],
            abs=1e-5,
        ),
        Row("Sizes of the eigenvalues", poles, [1.985074, 2.057014, 2.484316], abs=1e-5),
        claim("Eq. 28 has a stabilising solution", np.all(np.isfinite(equation_28)), False),
        Row("LQR: kp, kv", gains([1] * 6, [300] * 3)[[0, 3]], [0.057735, 0.344679], abs=2e-6),
        Row(
            "SDRE at the start: kp, kv",
            equation_31,
            [0.023804, 0.011446, 0.032680, 0.219124, 0.151731, 0.257735],
            abs=2e-6,
        ),
    ]


def rows() -> list[Row]:
    scenarios = [jaxsk.load("he-formation", law) for law in ("sdre", "lqr")]
    sdre, lqr = map(measure, scenarios)
    printed = scenarios[0].injection.replace(velocity=[0.2, 0.3, 0.1])
    sdre_27, lqr_27 = (measure(scenario.replace(injection=printed)) for scenario in scenarios)
    frugal = measure(scenarios[1].with_gains(r=906))
    constant = measure(scenarios[0].with_gains(q_slope=np.zeros(6), q_cross=0, r_slope=0))
    return [
        *_model_rows(scenarios[0]),
        Row("LQR at 20 s, m", lqr.at_20_s, [-1.90711, -0.75423, 0.37516], abs=1e-3),
        Row("SDRE at 20 s, m", sdre.at_20_s, [-0.74056, 1.26636, 0.38394], abs=1e-3),
        Row("Settling (SDRE, LQR), s", [sdre.settling, lqr.settling], [21.60, 24.80], abs=0.1),
        claim("SDRE settles sooner", sdre.settling < lqr.settling),
        Row(
            "Settling by axis, s",
            [sdre.axes_settling, lqr.axes_settling],
            [[17.15, 29.25, 24.55], [24.80, 24.65, 24.55]],
            abs=0.1,
        ),
        claim("... on every axis", np.all(sdre.axes_settling < lqr.axes_settling), False),
        Row(
            "Overshoot by axis, %",
            [sdre.overshoot, lqr.overshoot],
            [[1.875, 2.220, 3.961], [3.943, 3.942, 3.945]],
            abs=0.02,
        ),
        claim("SDRE overshoots less in x and y", np.all(sdre.overshoot[:2] < lqr.overshoot[:2])),
        Row(
            "Fuel in m/s, then peak in m/s^2",
            [sdre.fuel, lqr.fuel, sdre.peak, lqr.peak],
            [9.6857, 12.6263, 1.3091, 3.2389],
            0.002,
        ),
        claim("SDRE uses less fuel", sdre.fuel < lqr.fuel),
        Row(
            "From eq. 27: settling, s", [sdre_27.settling, lqr_27.settling], [22.75, 24.80], abs=0.1
        ),
        Row("From eq. 27: fuel, m/s", [sdre_27.fuel, lqr_27.fuel], [9.9758, 12.6825], 0.002),
        Row("LQR on the same fuel (R = 906): settling, s", frugal.settling, 32.75, abs=0.1),
        claim(
            "Modelling the nonlinearity changes the error by 1e-6 m",
            np.abs(constant.error - lqr.error).max() > 1e-6,
            False,
        ),
    ]
