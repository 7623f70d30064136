"""Zhu, Karimi, Zhang, Gao and Wang (2014): ADRC and LQR on Sun-Earth L1 halos."""

from typing import Any

import numpy as np

import jaxsk
from experiments.papers.rows import Row, claim
from jaxsk.models.orbits.richardson import coefficients

FIGURES = {"zhu-isee3": ("adrc", "lqr"), "zhu-800k": ("adrc", "lqr")}
DAY = 86400.0

TABLE_1 = {
    **{"lam": 2.0864534553, "k": 3.2292680962, "c2": 4.0610735668, "gamma": 0.010010904755},
    **{"a21": 2.0926955807, "a22": 0.2482976703, "a23": -0.9059647954, "a24": -0.1044641164},
    **{"a31": 0.7938201951, "a32": 0.0826853853, "b21": -0.4924458751, "b22": 0.0607464672},
    **{"b31": 0.8857007762, "b32": 0.0230198274, "b33": -2.8450811473, "b34": -2.3020649522},
    **{"b35": -1.8703723755, "d21": -0.3468654605, "d31": 0.0190438701, "d32": 0.3980954252},
    **{"l1": -15.9655987822, "l2": 1.7409005459, "s1": -0.8246605235, "s2": 0.1210986087},
}
#: X0, Z0, Y0', and the tolerance on the last.
TABLE_2 = {
    "zhu-isee3": (0.988872932669558, 8.109335378305802e-4, 0.008853797264729, 2e-7),
    "zhu-800k": (0.989390221855232, 0.006248517078177, 0.012547011257083, 1e-9),
}
#: Published, then checked: errors in km, fuel in m/s per period, and settling in days.
RESULTS = {
    ("zhu-isee3", "adrc"): (
        ([0.135, 0.343, 0.119, 0.389], [24.872, 25.948, 6.721, 36.567], 5),
        ([0.135, 0.343, 0.086, 0.379], [25.362, 26.381, 6.830, 37.227], 3.2),
    ),
    ("zhu-isee3", "lqr"): (
        ([1.991, 2.126, 0.555, 2.965], [25.030, 25.991, 6.727, 36.705], 14),
        ([1.991, 2.126, 0.555, 2.965], [25.439, 26.422, 6.835, 37.310], 13.3),
    ),
    ("zhu-800k", "adrc"): (
        ([0.380, 0.607, 0.895, 1.146], [160.770, 81.501, 75.049, 195.248], 7.5),
        ([0.380, 0.607, 0.646, 0.963], [163.179, 82.822, 76.262, 198.249], 8.0),
    ),
    ("zhu-800k", "lqr"): (
        ([14.325, 6.516, 6.647, 17.084], [160.815, 81.703, 75.115, 195.394], 25),
        ([14.325, 6.516, 6.647, 17.084], [163.422, 83.028, 76.327, 198.560], 26.1),
    ),
}


def _with_total(axes: Any) -> np.ndarray:
    return np.r_[axes, np.linalg.norm(axes)]


def measure(scenario: jaxsk.Scenario) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Over periods 2 to 10: errors, fuel per period, settling in days, and the largest error."""
    result = jaxsk.simulate(scenario, history=True, every=8)
    history = result.history.flown()
    period = float(scenario.reference.period) * scenario.units.time

    def at(times: Any, columns: np.ndarray) -> np.ndarray:
        return np.array([np.interp(times, history.time_s, column) for column in columns.T]).T

    fuel = (result.metrics["delta_v_axes_m_s"] - at(period, history.delta_v_axes_m_s)) / 9
    early = history.time_s[history.time_s < period]
    change = np.linalg.norm(
        at(early + period, history.error_km) - history.error_km[: len(early)], axis=1
    )
    largest = np.abs(history.error_km[len(early) :]).max()
    return (
        _with_total(result.metrics["mean_error_axes_km"]),
        _with_total(fuel),
        early[change > 20].max() / DAY,
        largest,
    )


def rows() -> list[Row]:
    series = vars(coefficients(jaxsk.CR3BP.named("sun-earth"), "L1"))
    gap = max(abs(series[name] / value - 1) for name, value in TABLE_1.items())
    found = [
        Row("Table 1, largest relative difference", gap, 0, abs=5e-6, published=0, close=5e-6),
        Row("X of L1", series["x"], 0.989986055, rel=5e-6, published=0.989986055),
    ]
    for name, (x, z, speed, tolerance) in TABLE_2.items():
        start = np.asarray(jaxsk.load(name).reference(0.0).state)
        found.append(
            Row(f"{name}: X0, Z0", start[[0, 2]], [x, z], abs=1e-10, published=[x, z], close=1e-7)
        )
        found.append(
            Row(f"{name}: Y0'", start[4], speed, abs=tolerance, published=speed, close=1e-7)
        )
    for (name, law), (printed, checked) in RESULTS.items():
        errors, fuel, settling, largest = measure(jaxsk.load(name, law))
        label = f"{name} {law}"
        tolerance = 0.005 if law == "lqr" else 0.03
        for part, which in ((slice(2), "x, y"), (slice(2, 4), "z, total")):
            found.append(
                Row(
                    f"{label}: error {which}, km",
                    errors[part],
                    checked[0][part],
                    tolerance,
                    0,
                    printed[0][part],
                    tolerance,
                )
            )
        found.append(Row(f"{label}: m/s per period", fuel, checked[1], 0.003, published=printed[1]))
        found.append(
            Row(
                f"{label}: settling, d",
                settling,
                checked[2],
                abs=1,
                published=printed[2],
                close=0.1,
            )
        )
        if law == "adrc":
            bound = 1 if name == "zhu-isee3" else 2
            found.append(claim(f"{label}: steady error under {bound} km", largest < bound))
    as_printed = jaxsk.load("zhu-isee3").with_gains(filter_factor=1e-4, filter_slope=5e-4)
    found.append(
        claim("The printed kh and h0 give a calm loop", measure(as_printed)[1][3] < 100, False)
    )
    return found
