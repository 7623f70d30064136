"""The reference loop for CasADi, python-control and diffrax, which share one step on vectors.

All get the reference positions as a precomputed input, which favours them a little.
"""

import contextlib
import tempfile
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.reference_loop import STEP, STEPS, WIDTH, Constants
from jaxsk.core.rk4 import RK4


def targets_and_start(c: Constants) -> tuple[np.ndarray, np.ndarray]:
    """The reference position at each step, and the first state."""
    pieces = len(c.spline)
    piece, part = np.divmod(np.arange(STEPS + 1) * STEP * pieces / c.period, 1)
    powers = part[:, None] ** np.arange(6)
    targets = np.einsum("tk,tka->at", powers, c.spline[piece.astype(int) % pieces])
    error = c.start - np.r_[c.spline[0, 0], c.spline[0, 1] * pieces / c.period]
    return targets, np.r_[c.start, error, np.zeros(5)]


def _rk4(rate: Callable[[Any], Any], state: Any) -> Any:
    k1 = rate(state)
    k2 = rate(state + STEP / 2 * k1)
    k3 = rate(state + STEP / 2 * k2)
    k4 = rate(state + STEP * k3)
    return state + STEP / 6 * (k1 + 2 * (k2 + k3) + k4)


def _step(
    x: Any, target: Any, gains: Any, c: Constants, join: Any, total: Any, solve: Any = _rk4
) -> Any:
    """State: position, velocity, three estimates, fuel and summed error."""
    h = STEP
    mu = c.mass_ratio
    speed = gains[:3]
    gap = gains[3:]
    error = x[:3] - target
    innovation = error - x[6:9]
    position = x[6:9] + (1 - (1 - gap) ** 3) * innovation
    velocity = x[9:12] + 1.5 / h * gap**2 * (2 - gap) * innovation
    disturbance = x[12:15] + gap**3 / h**2 * innovation
    raw = -(speed * (speed * position + 2 * velocity) + disturbance)
    share = raw / c.limit
    u = 2 * raw / (((share + 1) ** 2 + WIDTH**2) ** 0.5 + ((share - 1) ** 2 + WIDTH**2) ** 0.5)

    def rate(s: Any) -> Any:
        across = s[1] ** 2 + s[2] ** 2
        a = (s[0] + mu) ** 2 + across
        b = (s[0] - 1 + mu) ** 2 + across
        sun = (1 - mu - c.pressure) / (a * a**0.5)
        earth = mu / (b * b**0.5)
        ax = 2 * s[4] + s[0] - sun * (s[0] + mu) - earth * (s[0] - 1 + mu)
        ay = s[1] - 2 * s[3] - (sun + earth) * s[1]
        az = -(sun + earth) * s[2]
        return join(s[3:6], ax + u[0], ay + u[1], az + u[2])

    return join(
        solve(rate, x[:6]),
        position + h * velocity + h * h / 2 * (disturbance + u),
        velocity + h * (disturbance + u),
        disturbance,
        x[15] + h * total(u * u) ** 0.5,
        x[16] + total(error * error) ** 0.5,
    )


def _loss(end: Any, first: np.ndarray, last_target: np.ndarray, c: Constants, total: Any) -> Any:
    ends = total((end[:3] - last_target) ** 2) ** 0.5 - np.linalg.norm(first[6:9])
    return end[15] * c.m_s + (end[16] + ends / 2) / STEPS * c.km


def casadi_functions(c: Constants) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """The loss, and the loss with its gradient, as C compiled with -O3 -march=native."""
    import casadi

    targets, first = targets_and_start(c)
    x = casadi.SX.sym("x", 17)
    target = casadi.SX.sym("r", 3)
    packed = casadi.SX.sym("p", 6)
    after = _step(x, target, packed, c, casadi.vertcat, casadi.sum1)
    step = casadi.Function("step", [x, target, packed], [after], {"cse": True})
    gains = casadi.MX.sym("gains", 6)
    path = casadi.MX.sym("path", 3, STEPS)
    prepared = casadi.vertcat(gains[:3], -casadi.expm1(-gains[3:] * STEP))
    end = step.fold(STEPS)(first, path, casadi.repmat(prepared, 1, STEPS))
    loss = _loss(end, first, targets[:, -1], c, casadi.sum1)
    options = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O3", "-march=native"]}}
    outputs = {"value": [loss], "gradient": [loss, casadi.gradient(loss, gains)]}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        built = [
            casadi.Function(n, [gains, path], o, options | {"jit_cleanup": False})
            for n, o in outputs.items()
        ]
    given = casadi.DM(targets[:, :-1])
    return (lambda g: float(built[0](g, given))), (
        lambda g: [np.array(v).squeeze() for v in built[1](g, given)]
    )


def python_control_loss(gains: np.ndarray, c: Constants) -> float:
    import control

    targets, first = targets_and_start(c)
    packed = np.r_[gains[:3], -np.expm1(-gains[3:] * STEP)]

    def update(time: float, x: np.ndarray, target: np.ndarray, _: Any) -> np.ndarray:
        return _step(x, target, packed, c, lambda *parts: np.hstack(parts), np.sum)

    system = control.nlsys(update, None, inputs=3, states=17, dt=STEP)
    response = control.input_output_response(system, np.arange(STEPS + 1) * STEP, targets, first)
    return _loss(response.states[:, -1], first, targets[:, -1], c, np.sum)


def diffrax_loss(c: Constants) -> Callable[[Any], Any]:
    """As one would write it without jaxsk: a scan over the samples, with a solve between them."""
    targets, first = targets_and_start(c)

    def solve(rate: Callable[[Any], Any], state: Any) -> Any:
        term = diffrax.ODETerm(lambda time, state, _: rate(state))
        return diffrax.diffeqsolve(term, RK4(), 0, STEP, STEP, state, max_steps=1, throw=False).ys[
            0
        ]

    def loss(gains: Any) -> Any:
        packed = jnp.concatenate([gains[:3], -jnp.expm1(-gains[3:] * STEP)])

        def step(x: Any, target: Any) -> tuple[Any, None]:
            return _step(x, target, packed, c, lambda *xs: jnp.hstack(xs), jnp.sum, solve), None

        end = jax.lax.scan(step, first, targets[:, :-1].T)[0]
        return _loss(end, first, targets[:, -1], c, jnp.sum)

    return loss
