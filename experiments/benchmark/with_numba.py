"""The reference loop as scalar code for numba: no allocation or Python object in the loop."""

from math import expm1, sqrt
from typing import Any

import numba
import numpy as np

from experiments.benchmark.reference_loop import STEP, STEPS, WIDTH

compiled = numba.njit(error_model="numpy", fastmath={"contract"})


@compiled
def _rate(s: Any, u: Any, mu: float, pressure: float) -> Any:
    x, y, z, vx, vy, vz = s
    to_sun = x + mu
    to_earth = x - 1 + mu
    across = y * y + z * z
    a = to_sun * to_sun + across
    b = to_earth * to_earth + across
    sun = (1 - mu - pressure) / (a * sqrt(a))
    earth = mu / (b * sqrt(b))
    ax = 2 * vy + x - sun * to_sun - earth * to_earth + u[0]
    return vx, vy, vz, ax, y - 2 * vx - (sun + earth) * y + u[1], u[2] - (sun + earth) * z


@compiled
def _along(s: Any, k: Any, h: float) -> Any:
    return (
        s[0] + h * k[0],
        s[1] + h * k[1],
        s[2] + h * k[2],
        s[3] + h * k[3],
        s[4] + h * k[4],
        s[5] + h * k[5],
    )


@compiled
def loss(gains: np.ndarray, c: Any) -> float:
    h = STEP
    pieces = len(c.spline)
    s = (c.start[0], c.start[1], c.start[2], c.start[3], c.start[4], c.start[5])
    z = np.zeros((3, 3))
    observer = np.zeros((3, 3))
    u = np.zeros(3)
    for i in range(3):
        gap = -expm1(-gains[3 + i] * h)
        observer[i] = 1 - (1 - gap) ** 3, 1.5 * gap**2 * (2 - gap) / h, gap**3 / h**2
        z[i, 0] = s[i] - c.spline[0, 0, i]
        z[i, 1] = s[3 + i] - c.spline[0, 1, i] * pieces / c.period
    fuel = total_error = 0.0
    per_limit = 1 / c.limit
    per_time = pieces / c.period
    for step in range(STEPS + 1):
        place = step * h * per_time
        t = place - int(place)
        p = c.spline[int(place) % pieces]
        square = 0.0
        for i in range(3):
            wanted = p[0, i] + t * (
                p[1, i] + t * (p[2, i] + t * (p[3, i] + t * (p[4, i] + t * p[5, i])))
            )
            error = s[i] - wanted
            square += error * error
            innovation = error - z[i, 0]
            position = z[i, 0] + observer[i, 0] * innovation
            velocity = z[i, 1] + observer[i, 1] * innovation
            z[i, 2] += observer[i, 2] * innovation
            raw = -(gains[i] * (gains[i] * position + 2 * velocity) + z[i, 2])
            x = raw * per_limit
            u[i] = 2 * raw / (sqrt((x + 1) ** 2 + WIDTH**2) + sqrt((x - 1) ** 2 + WIDTH**2))
            z[i, 0] = position + h * velocity + h * h / 2 * (z[i, 2] + u[i])
            z[i, 1] = velocity + h * (z[i, 2] + u[i])
        total_error += sqrt(square) * (0.5 if step == 0 or step == STEPS else 1.0)
        if step == STEPS:
            break
        thrust = (u[0], u[1], u[2])
        fuel += h * sqrt(u[0] ** 2 + u[1] ** 2 + u[2] ** 2)
        k1 = _rate(s, thrust, c.mass_ratio, c.pressure)
        k2 = _rate(_along(s, k1, h / 2), thrust, c.mass_ratio, c.pressure)
        k3 = _rate(_along(s, k2, h / 2), thrust, c.mass_ratio, c.pressure)
        k4 = _rate(_along(s, k3, h), thrust, c.mass_ratio, c.pressure)
        s = _along(s, _along(_along(k1, k4, 1.0), _along(k2, k3, 1.0), 2.0), h / 6)
    return fuel * c.m_s + total_error / STEPS * c.km
