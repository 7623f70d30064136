"""Cai, Yang, Zhu and Zhang (2013): formation keeping by electromagnetic force."""

from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

import jaxsk
from experiments.papers.rows import Row, claim
from jaxsk.analysis.linear.frozen_loop import FrozenLoop
from jaxsk.models.hardware.dipoles import dipole_force

FIGURES = {"cai-emff": ("adrc-smc",)}
MASS = 25.0  # reduced


class Restarted(jaxsk.SlidingMode):
    """The paper does not say how its observer starts. These switches try the other readings."""

    knows_position: Any = jaxsk.quantity("", 1.0)
    knows_velocity: Any = jaxsk.quantity("", 1.0)

    def start(self, seen: jaxsk.Observation) -> Any:
        memory = super().start(seen)
        first = dict.fromkeys(
            ("filtered", "filtered_estimate", "error"), self.knows_position * seen.error
        )
        return memory._replace(**first, error_rate=self.knows_velocity * memory.error_rate)


class OpenLoop(jaxsk.AbstractLaw):
    def command(self, memory: Any, seen: jaxsk.Observation) -> Any:
        return seen.feedforward


@jax.jit
def along(scenario: jaxsk.Scenario, times: np.ndarray, commands: np.ndarray) -> Any:
    """The feed-forward, B's dipole for each command, and the formation axes as rows."""

    def one(time: Any, command: Any) -> Any:
        position, velocity, acceleration = scenario.reference(time)
        first, second = (-v / jax.numpy.linalg.norm(v) for v in (position, velocity))
        feedforward = acceleration - scenario.system.acceleration(time, position, velocity)
        axes = jax.numpy.stack([first, second, jax.numpy.cross(first, second)])
        return feedforward, scenario.spacecraft.allocate(command, position), axes

    return jax.vmap(one)(times, commands)


def fly(
    bias: str = "0 m/s^2", noise: str = "0 m", step: str = "5 ms", **switches: float
) -> SimpleNamespace:
    """The first 600 s of a run of 1000 s. All cases at 5 ms share one compilation."""
    settings = {
        "run.duration": "1000 s",
        "run.step": step,
        "run.refine": False,
        "disturbances": [{"kind": "constant", "acceleration": bias}],
        "sensor": {"position_noise": noise, "velocity_noise": "0 m/s"},
    }
    scenario = jaxsk.load("cai-emff", set=settings)
    result = jaxsk.simulate(
        scenario.replace(law=Restarted(**vars(scenario.law) | switches)), history=True, every=2
    )
    history = jax.tree.map(lambda column: column[:60_001], result.history.flown())
    feedforward, dipole, _ = along(scenario, history.time_s, history.command)
    return SimpleNamespace(
        history=history,
        error=1e3 * history.error_km,
        force=MASS * np.asarray(history.command - feedforward),
        dipole=np.linalg.norm(dipole, axis=1).max(),
        settling=result.metrics["settling_time_s"],
        last_error=1e3 * result.metrics["final_error_km"],
    )


def _feedforward_rows(scenario: jaxsk.Scenario) -> list[Row]:
    force = dipole_force(np.array([30.0, 0, 0]), np.array([3e6, 0, 0]), np.array([1e3, 2e3, 3e3]))
    times = np.linspace(0, 7200, 60_001)
    feedforward = along(scenario, times, np.zeros((len(times), 3)))[0]
    _, dipole, axes = along(scenario, times, feedforward)
    dipole, pull = (
        np.einsum("tij,tj->ti", axes, vector) for vector in (dipole, 1e3 * MASS * feedforward)
    )
    coasting = scenario.replace(
        law=OpenLoop(),
        spacecraft=jaxsk.Thrusters(),
        injection=jaxsk.Injection(),
        run=jaxsk.Run(7200.0, step=1.0),
    )
    return [
        Row("Eq. 3: force, mN", 1e3 * force, [2.222222, -2.222222, -3.333333], 1e-6),
        Row(
            "Eq. 13 at 0, m",
            scenario.reference(0.0).position,
            [-25.586056, -11.897570, 10.188305],
            abs=1e-5,
            published=[-26.888, -4.512, 12.516],
        ),
        Row(
            "Eq. 16 at 0, mN",
            1e3 * MASS * feedforward[0],
            [4.010504, 0.444385, 0.118038],
            abs=1e-5,
            published=[4.836, -0.053, -0.145],
        ),
        claim(
            "The corrected feed-forward holds a spin to 1e-5 m",
            jaxsk.simulate(coasting).metrics["max_error_km"] < 1e-8,
        ),
        Row("Dipole at 0, A m^2", dipole[0], [1600.46, 158.77, -1711.22], 1e-4),
        Row("Peak dipoles, A m^2", np.abs(dipole).max(0), [1607.0, 972.7, 2136.1], 1e-4),
        Row("Peak forces, mN", np.abs(pull).max(0), [3.5711, 1.0807, 2.3735], 1e-4),
    ]


def _observer_rows(scenario: jaxsk.Scenario) -> list[Row]:
    poles = np.linalg.eigvals(jax.jit(lambda s: FrozenLoop.of(s).at(0.0))(scenario))
    fast, slow = (
        poles[(low < poles.imag) & (poles.imag < high)].mean()
        for low, high in ((100, 1e3), (2, 100))
    )
    limits = [
        -2 * fast.real / abs(fast) ** 2,
        jaxsk.check_step(scenario.with_run(step=0.0125)).longest,
    ]
    ringing = np.abs(fly(step="12.5 ms").history.memory.disturbance[-1000:]).max()
    return [
        Row(
            "Observer poles, 1/s",
            [fast.real, fast.imag, slow.real, slow.imag],
            [-97.883, 238.024, -2.1172, 3.4826],
            1e-4,
        ),
        Row("Longest step (Euler, RK4), ms", 1e3 * np.array(limits), [2.956, 10.587], 0.01),
        Row("z3 rings above 1 m/s^2 at 12.5 ms", bool(ringing > 1), True),
    ]


def rows() -> list[Row]:
    scenario = jaxsk.load("cai-emff")
    calm = fly()
    distance = np.linalg.norm(calm.error, axis=1)
    force = np.linalg.norm(calm.force, axis=1)
    times = calm.history.time_s
    arrivals = [
        times[np.flatnonzero(np.abs(axis) > 1e-3)[-1] + 1] for axis in calm.history.memory.profile.T
    ]
    expected = [
        [0.774890, 0.201601, -0.243452],
        [0.797831, 0.061218, -0.318433],
        [0.168985, 0.007587, -0.067878],
    ]
    at_rest = fly(knows_velocity=0)
    from_zero = fly(knows_position=0, knows_velocity=0)
    peaks = [np.linalg.norm(run.force, axis=1).max() for run in (at_rest, from_zero)]
    noisy = fly(noise="1 mm")
    return [
        *_feedforward_rows(scenario),
        *_observer_rows(scenario),
        Row("Settling, s", calm.settling, 326.95, abs=0.5),
        Row("Largest error, m", distance.max(), 0.91770, 1e-3),
        claim("The error converges (under 2e-5 m at 600 s)", distance[-1] < 2e-5),
        Row(
            "Error at 50, 100 and 200 s, m", calm.error[[5000, 10_000, 20_000]], expected, abs=1e-4
        ),
        Row("The profile arrives, s", arrivals, [138.5, 86.3, 152.0], abs=0.5),
        claim(
            "The error does not overshoot",
            np.all(calm.error * np.sign(calm.error[0]) > -0.01),
            False,
        ),
        Row(
            "Peak force in N, impulse in N s, peak dipole",
            [force.max(), np.trapezoid(force, times), calm.dipole],
            [0.074225, 2.2415, 35659],
            0.005,
        ),
        Row(
            "Started at rest: peak in N, settling in s; from zero: peak",
            [peaks[0], at_rest.settling, peaks[1]],
            [4.104, 141.95, 347],
            0.02,
        ),
        claim("A bias is rejected to 1e-7 m", fly("1e-5 m/s^2").last_error < 1e-7),
        Row("The same without z3, m", fly("1e-5 m/s^2", rejection=0).last_error, 0.02238, 0.01),
        Row(
            "1 mm of noise: force on each axis, N rms",
            np.sqrt(np.mean(noisy.force[-10_000:] ** 2)),
            0.366,
            0.05,
        ),
        claim(
            "The error stays under 5e-4 m rms with that noise",
            np.sqrt(np.mean(noisy.error[-10_000:] ** 2)) < 5e-4,
        ),
    ]
