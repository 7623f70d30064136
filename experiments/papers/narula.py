"""Narula and Biggs (2018): fault-tolerant station-keeping on an Earth-Moon halo."""

import math
from typing import Any

import numpy as np

import jaxsk
from experiments.papers.rows import Row, claim
from jaxsk.models.orbits.propagation import Propagator

LAWS = ("lqr", "aumc", "ausmc", "aaumc")
FIGURES = dict.fromkeys(("narula", "narula-outage", "narula-stuck", "narula-loe"), LAWS)
DAY = 86400.0
NEVER = math.inf
EQUATION_30 = np.array([1.13424283994529, 0, 0.187435048916681, 0, -0.223784191244108, 0])

#: Fuel in m/s and error in km, published and then checked, and the checked convergence in days.
RESULTS = {
    "narula": {
        "lqr": (5.8432, 30.86, 13.849, 79.15, NEVER),
        "aumc": (5.8238, 29.55, 13.851, 79.17, NEVER),
        "ausmc": (5.7001, 26.24, 7.691, 40.41, 34.80),
        "aaumc": (5.9316, 22.46, 14.590, 83.04, NEVER),
    },
    "narula-outage": {
        "lqr": (15.447, 59.032, 28.169, 171.28, NEVER),
        "aumc": (15.427, 53.360, 20.242, 117.22, NEVER),
        "ausmc": (14.859, 47.516, 11.103, 58.44, 39.54),
        "aaumc": (14.24, 52.201, 24.962, 155.12, NEVER),
    },
    "narula-stuck": {
        "lqr": (7.846, 43.18, 27.515, 155.64, NEVER),
        "aumc": (7.992, 40.66, 20.450, 105.02, NEVER),
        "ausmc": (7.759, 37.787, 12.814, 54.41, 38.91),
        "aaumc": (8.013, 32.86, 23.238, 130.31, NEVER),
    },
    "narula-loe": {
        "lqr": (7.621, 33.92, 13.023, 73.72, NEVER),
        "aumc": (7.440, 32.76, 13.966, 79.10, NEVER),
        "ausmc": (7.396, 30.83, 7.784, 40.40, 34.94),
        "aaumc": (7.652, 31.78, 14.597, 82.99, NEVER),
    },
}


def fly(name: str, law: str, bias: str = "0 m/s^2", **settings: Any) -> dict[str, Any]:
    """An idle fault and bias give every case the same shape, so each law compiles once."""
    settings["disturbances"] = [{"kind": "constant", "acceleration": bias}]
    if name == "narula":
        settings["faults"] = [{"onset": "5 d", "duration": "0 d"}]
    metrics = jaxsk.simulate(jaxsk.load(name, law, set=settings)).metrics
    fuel, error = (
        np.linalg.norm(metrics[key]) for key in ("delta_v_axes_m_s", "mean_error_axes_km")
    )
    return metrics | {"fuel": fuel, "error": error, "days": metrics["settling_time_s"] / DAY}


def _orbit_rows() -> list[Row]:
    scenario = jaxsk.load("narula")
    elliptic = Propagator(scenario.system)
    reference = scenario.reference
    after_one = [
        1.1720363819,
        -0.2286200652,
        0.0872550095,
        0.0757287934,
        -0.2453338735,
        -0.1743022065,
    ]
    path = elliptic.coast(EQUATION_30, 0.0, 6.5, dense=True).path(np.linspace(2, 6.5, 5000))
    nearest = np.linalg.norm(path.T - EQUATION_30, axis=1).min()
    like = jaxsk.find_orbit(scenario.system.circular, "halo", "L2", amplitude=EQUATION_30[2])
    start, middle = (np.asarray(reference(time).state) for time in (0.0, math.pi))
    whole = elliptic.coast(start, 0.0, 2 * math.pi)
    first_gain = scenario.law.prepare(scenario.model).feedback(0.0)[0]
    return [
        Row(
            "ER3BP: eq. 30 after 1 TU",
            elliptic.coast(EQUATION_30, 0.0, 1.0).end,
            after_one,
            abs=1e-9,
        ),
        Row("Eq. 30: nearest return to its start", nearest, 0.705, abs=0.01, published=0),
        Row(
            "CR3BP halo of that z: x, y', period",
            [*like.state[[0, 4]], like.period],
            [1.1193354544, -0.2245831258, 2.8900595145],
            abs=1e-8,
        ),
        Row(
            "2:1 halo at 0: x, z, y'",
            start[[0, 2, 4]],
            [1.0823324910521, 0.1520344865431, -0.2333863819754],
            abs=1e-9,
        ),
        Row(
            "2:1 halo at pi: x, z, y'",
            middle[[0, 2, 4]],
            [1.2053411123, 0.1622722534, -0.2111150239],
            abs=1e-9,
        ),
        Row("2:1 halo: closure", np.linalg.norm(whole.end - start), 0, abs=1e-7),
        Row(
            "2:1 halo: largest multiplier",
            np.abs(np.linalg.eigvals(whole.transition)).max(),
            24552.85,
            1e-3,
        ),
        Row(
            "LQR: largest multiplier", jaxsk.margins(scenario).floquet_multiplier, 0.37232, abs=1e-3
        ),
        Row(
            "LQR: first row of K(0)",
            first_gain,
            [12.55552, -0.74408, 0.82989, 50.25091, -0.00429, 0.01638],
            abs=1e-3,
        ),
    ]


def rows() -> list[Row]:
    found = _orbit_rows()
    flown = {name: {law: fly(name, law) for law in LAWS} for name in RESULTS}
    for name, laws in RESULTS.items():
        rel, days = (0.002, 0.1) if name == "narula" else (0.01, 0.2)
        for law, numbers in laws.items():
            run = flown[name][law]
            found.append(
                Row(
                    f"{name} {law}: m/s, km",
                    [run["fuel"], run["error"]],
                    numbers[2:4],
                    rel,
                    published=numbers[:2],
                )
            )
            found.append(Row(f"{name} {law}: convergence, d", run["days"], numbers[4], abs=days))
    for law, (printed, checked) in {
        "lqr": (27.117, 78.07),
        "aumc": (17.027, 78.09),
        "aaumc": (13.207, 89.68),
    }.items():
        days = fly("narula", law, **{"run.duration": "4 periods"})["days"]
        found.append(
            Row(
                f"narula {law}: convergence in a longer run, d",
                days,
                checked,
                abs=0.1,
                published=printed,
            )
        )

    def best(name: str, key: str) -> str:
        return min(LAWS, key=lambda law: flown[name][law][key])

    gains = [
        100 * (flown[n]["aumc"]["error"] / flown[n]["lqr"]["error"] - 1) for n in list(RESULTS)[1:]
    ]
    biased = [fly("narula", law, "1e-6 m/s^2")["final_error_km"] for law in ("lqr", "aumc")]
    calm = flown["narula"]
    peaks = [
        1e3 * calm[law][key]
        for key in ("peak_axis_thrust_n", "peak_thrust_n")
        for law in ("lqr", "ausmc")
    ]
    unlimited = [
        1e3 * fly("narula-outage", law, **{"spacecraft.max_thrust": "1000 N"})["peak_axis_thrust_n"]
        for law in LAWS
    ]
    return [
        *found,
        claim(
            "AUSMC converges first on the least fuel",
            all(best(n, k) == "ausmc" for n in RESULTS for k in ("days", "fuel")),
        ),
        Row("The observer's change of error under each fault, %", gains, [-32, -33, 7], abs=2),
        claim(
            "AAUMC has the least error without a fault", best("narula", "error") == "aaumc", False
        ),
        claim(
            "AAUMC has the least error when stuck", best("narula-stuck", "error") == "aaumc", False
        ),
        Row("Last error under a bias (LQR, AUMC), km", biased, [50.11, 24.30], 0.01),
        Row(
            "Peak per axis, then in norm (LQR, AUSMC), mN", peaks, [1.715, 1.801, 2.93, 3.08], 0.005
        ),
        claim(
            "Every law survives each fault on 2.5 mN",
            all(
                r["final_error_km"] < r["max_error_km"] / 2
                for runs in flown.values()
                for r in runs.values()
            ),
        ),
        Row("Outage without the limit: peaks, mN", unlimited, [3.04, 9.15, 7.96, 96.0], 0.02),
    ]
