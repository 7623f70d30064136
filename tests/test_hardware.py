"""Thrusters and burns, against closed forms and a loop written with SciPy alone."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from toys import PD, Push, approx, quickly, toy

import jaxsk
from jaxsk.core.noise import Noise
from jaxsk.models.hardware.actuator import Request

G0 = 9.80665e-3  # in the toy's km/s^2
START = jaxsk.Injection(position=[1.0, -0.4, 0.2], velocity=[0.0, 0.3, 0.1])
SAMPLED = jaxsk.Run(8.0, sample_time=0.2, step=0.1)
flown = quickly(lambda scenario: jaxsk.simulate(scenario, history=True))


def erred(vector, sample, magnitude, pointing):
    draws = np.array(Noise.of_run(0, 0).branch("actuator").branch(sample).normal(4))
    return (1 + magnitude * draws[3]) * Rotation.from_rotvec(pointing * draws[:3]).apply(vector)


def by_scipy(least=None, on_time=0.0, lag=None, isp=None, axis=None, per_axis=False, errors=None):
    """PD control of r'' = r / 2 with 2 kg and at most 3 of thrust, every pulse flown to its end."""
    y, owed, firings, lit = np.r_[START.position, START.velocity, 0, 0, 0, 2.0, 0], 0.0, 0, False

    def size(force):
        return np.abs(force) if per_axis else np.linalg.norm(force)

    def rate(_, y, demand):
        force = demand if lag is None else y[6:9]
        change, push = (demand - force) / (lag or 1), np.linalg.norm(force)
        return np.r_[
            y[3:6], y[:3] / 2 + force / y[9], change, -push / G0 / (isp or np.inf), push / y[9]
        ]

    for sample in range(40):
        force = 2 * (-2 * y[:3] - 2 * y[3:6])
        if axis is not None:
            force -= max(force @ axis, 0) * axis
        force += owed
        force /= np.maximum(size(force) / 3, 1)
        times = 0.2 * np.minimum(size(force) / (least or 1e-99), 1) + np.zeros(3)
        owed = np.where(times < on_time, force, 0.0)
        force, times = force - owed, np.where(times < on_time, 0.0, times)
        firings, lit = firings + np.any((times > 0) > lit), times == 0.2
        for span in itertools.pairwise(np.unique([0, *times, 0.2])):
            demand = np.where(times >= span[1], force * 0.2 / np.maximum(times, 1e-99), 0.0)
            demand = erred(demand, sample, *errors) if errors else demand
            y = solve_ivp(rate, span, y, "LSODA", args=(demand,), rtol=1e-10, atol=1e-12).y[:, -1]
    return y[:3], 1e3 * y[10], 2 - y[9], firings


PARTS = {
    "pulses": ({"min_thrust": 1.5}, {"least": 1.5}),
    "on-time": ({"min_thrust": 1.5, "min_on_time": 0.03}, {"least": 1.5, "on_time": 0.03}),
    "slow lag": ({"response_time": 0.15}, {"lag": 0.15}),
    "fast lag": ({"response_time": 0.004}, {"lag": 0.004}),
    "mass": ({"specific_impulse": 900.0}, {"isp": 900.0}),
    "errors": ({"magnitude_error": 0.1, "pointing_error": 0.05}, {"errors": (0.1, 0.05)}),
    "keep-out": (
        {"keep_out": jaxsk.KeepOut(direction=[0, 0, 2.0])},
        {"axis": np.array([0, 0, 1.0])},
    ),
    "all, by axis": (
        {
            "min_thrust": 1.5,
            "min_on_time": 0.03,
            "response_time": 0.02,
            "specific_impulse": 900.0,
            "limit_on": "axis",
        },
        {"least": 1.5, "on_time": 0.03, "lag": 0.02, "isp": 900.0, "per_axis": True},
    ),
}


def thrusted(**keys):
    craft = jaxsk.Thrusters(2.0, 3.0, **{"limit_on": "norm"} | keys)
    return toy(PD(kp=2.0), 0.5, SAMPLED, injection=START, spacecraft=craft)


@pytest.mark.parametrize("part", PARTS)
def test_thrusters_agree_with_scipy(part):
    keys, theirs = PARTS[part]
    result = flown(thrusted(**keys).with_run(step=0.025))
    end, delta_v, propellant, firings = by_scipy(**theirs)
    assert result.metrics["delta_v_m_s"] == approx(delta_v, rel=1e-3)
    assert np.linalg.norm(result.history.position_km[-1] - end) < 1e-3 * max(np.linalg.norm(end), 1)
    assert result.metrics.get("propellant_kg", 0) == approx(propellant, rel=1e-3)
    assert part in ("errors", "keep-out") or result.metrics["firings"] == firings
    assert result.metrics["peak_axis_thrust_n"] <= 3e3 * (1 + 1e-9)


@pytest.mark.parametrize("part", ["on-time", "errors", "keep-out", "all, by axis"])
def test_gradients_through_thrusters_match_differences(part):
    scenario = thrusted(**PARTS[part][0])

    def cost(kp):
        metrics = jaxsk.simulate(scenario.with_gains(kp=kp), smoothing=0.05).metrics
        return metrics["delta_v_m_s"] + 1e3 * metrics["mean_error_km"] + metrics.get("firings", 0)

    both = jax.jit(jax.value_and_grad(cost))
    assert both(2.0)[1] == approx((both(2 + 1e-6)[0] - both(2 - 1e-6)[0]) / 2e-6, rel=1e-5)


def test_a_pulse_a_millionth_of_the_step_delivers_its_whole_impulse():
    craft = jaxsk.Thrusters(1.0, min_thrust=1e3, limit_on="norm")
    run = jaxsk.Run(4.0, sample_time=1.0, step=1.0)
    result = flown(toy(Push(value=[1e-3, 0, 0]), run=run, spacecraft=craft))
    assert result.metrics["delta_v_m_s"] == approx(4) and result.metrics["firings"] == 4
    assert result.history.position_km[-1, 0] == approx(1 + 1e-3 * (4 + 3 + 2 + 1), rel=1e-8)
    assert result.metrics["peak_thrust_n"] == approx(1e6)


@pytest.mark.parametrize("sample_time", [None, 0.5])
def test_a_steady_force_follows_the_rocket_equation_behind_its_lag(sample_time):
    craft = jaxsk.Thrusters(2.0, specific_impulse=500.0, response_time=0.3)
    run = jaxsk.Run(5.0, sample_time=sample_time, step=0.05)
    metrics = flown(toy(Push(value=[0.5, 0, 0]), run=run, spacecraft=craft)).metrics
    propellant = (5 - 0.3 * (1 - np.exp(-5 / 0.3))) / (500 * G0)
    assert metrics["propellant_kg"] == approx(propellant, rel=1e-6)
    assert metrics["delta_v_m_s"] == approx(500e3 * G0 * np.log(2 / (2 - propellant)), rel=1e-6)
    assert metrics["peak_thrust_n"] == approx(1e3, rel=1e-6) and metrics["firings"] == 1


@pytest.mark.parametrize(("propellant", "lasts"), [(0.5, 0.5), (None, 1.98)])
def test_a_run_ends_when_its_propellant_does(propellant, lasts):
    craft = jaxsk.Thrusters(2.0, specific_impulse=1 / G0, propellant=propellant)
    run = jaxsk.Run(3.0, sample_time=0.01, step=0.01)
    summary = flown(toy(Push(value=[0.5, 0, 0]), run=run, spacecraft=craft)).summary()
    assert summary["status"] == "no-propellant"
    assert summary["end_time_s"] == approx(lasts, abs=0.011)


def test_thrust_errors_have_their_sigmas():
    craft = jaxsk.Thrusters(magnitude_error=0.02, pointing_error=0.05)
    run = jaxsk.Run(40.0, sample_time=0.01, step=0.01)
    scenario = toy(Push(value=[1e-3, 0, 0]), run=run, spacecraft=craft)
    thrust = flown(scenario).history.thrust
    assert scenario.is_random and np.linalg.norm(thrust, axis=1).std() == approx(0.02, rel=0.05)
    assert thrust[:, 1:].std(0) == approx([0.05, 0.05], rel=0.05)


@pytest.mark.parametrize("degrees", [30, 90, 140])
def test_a_command_moves_to_the_nearest_vector_outside_the_cone(degrees):
    cone, cosine = (
        jaxsk.KeepOut(None, np.radians(degrees), [0, 0, 1.0]),
        np.cos(np.radians(degrees)),
    )
    commands = np.r_[np.random.default_rng(0).normal(size=(12, 3)), np.eye(3), [[0, 0, 0]]]

    def moved(width):
        request = Request(0.0, None, None, None, width)
        return np.array(jax.vmap(lambda command: cone.nearest_allowed(command, request))(commands))

    for command, found in zip(commands, moved(0.0), strict=True):
        outside = {"type": "ineq", "fun": lambda x: cosine * np.linalg.norm(x) - x[2]}
        best = minimize(
            lambda x, c=command: np.sum((x - c) ** 2),
            command + np.array([0.1, 0.1, -0.5]),
            constraints=outside,
            tol=1e-12,
        )
        assert np.sum((found - command) ** 2) == approx(min(best.fun, command @ command), abs=1e-5)
    for found in (moved(0.0), moved(0.05)):
        assert np.all(found[:, 2] <= cosine * np.linalg.norm(found, axis=1) + 1e-6)


def test_clipping_an_axis_never_turns_thrust_into_the_cone():
    cone = jaxsk.KeepOut(direction=[1.0, 1.0, 0])
    craft = jaxsk.Thrusters(1.0, 1.0, keep_out=cone)
    thrust = flown(toy(Push(value=[0.9, -5.0, 0]), run=SAMPLED, spacecraft=craft)).history.thrust
    craft = craft.replace(max_thrust=[1.0, 0.2, 1.0])
    uneven = flown(toy(Push(value=[0.9, -5.0, 0]), run=SAMPLED, spacecraft=craft)).history.thrust
    assert thrust[0] == approx([900, -1000, 0])
    assert uneven[0] == approx([200, -200, 0], abs=1e-3)


class Nudge(jaxsk.AbstractLaw):
    value: float = jaxsk.gain("m/s", 0.0, scale="linear")
    timing = "impulsive"

    def command(self, memory, seen):
        return self.value * (seen.sample % 2)


def test_burns_take_mass_a_keep_out_and_a_fixed_error():
    craft = jaxsk.Burns(
        fixed_error=1e-5,
        mass=5.0,
        specific_impulse=200.0,
        keep_out=jaxsk.KeepOut(direction=[0, 1.0, 0]),
    )
    run = jaxsk.Run(40.0, sample_time=0.01, step=0.01)
    result = flown(toy(Nudge(value=[1e-3, 1e-3, 0]), run=run, spacecraft=craft))
    burns, metrics = result.history.thrust[:-1], result.metrics
    assert not burns[::2].any() and metrics["firings"] == 2000 and np.abs(burns[:, 1]).max() < 1e-9
    assert (burns[1::2, 0].mean(), burns[1::2, 0].std()) == approx((1, 0.01), rel=0.05)
    assert metrics["propellant_kg"] == approx(5 * (1 - np.exp(-burns[:, 0].sum() / 200 / 9.80665)))


class Corrections(jaxsk.AbstractLaw):
    kp: float = jaxsk.gain("1/s", 1.0)
    timing = "impulsive"

    def command(self, memory, seen):
        return -self.kp * seen.error - seen.error_rate


def burning():
    craft = jaxsk.Burns(
        0.05,
        0.8,
        magnitude_error=0.1,
        pointing_error=0.05,
        fixed_error=0.01,
        mass=5.0,
        specific_impulse=300.0,
        keep_out=jaxsk.KeepOut(direction=[0, 0, 1.0]),
    )
    kick = jaxsk.Kick(0.7, 1.5, delta_v=[0.1, -0.2, 0.1])
    run = jaxsk.Run(6.0, sample_time=0.5, step=0.05)
    return toy(Corrections(), 0.5, run, injection=START, spacecraft=craft, disturbances=[kick])


def test_burns_and_kicks_agree_with_scipy():
    y, sizes = np.r_[START.position, START.velocity], []
    for tick in range(60):
        if tick % 5 == 0:
            burn = np.minimum(-y[:3] - y[3:], [np.inf, np.inf, 0])
            if (size := np.linalg.norm(burn)) >= 0.05:
                burn = erred(burn * min(1, 0.8 / size), tick // 5, 0.1, 0.05)
                fixed = Noise.of_run(0, 0).branch("actuator").branch(tick // 5).branch("fixed")
                burn *= 1 + 0.01 * float(fixed.normal(1)[0]) / np.linalg.norm(burn)
                y[3:] += burn
                sizes.append(np.linalg.norm(burn))
        y[3:] += np.array([0.1, -0.2, 0.1]) * (tick % 15 == 7)
        y = solve_ivp(lambda _, y: np.r_[y[3:], y[:3] / 2], (0, 0.1), y, rtol=1e-10).y[:, -1]
    result = flown(burning())
    assert np.linalg.norm(result.history.position_km[-1] - y[:3]) < 1e-3 * np.linalg.norm(y[:3])
    assert result.metrics["delta_v_m_s"] == approx(1e3 * sum(sizes), rel=1e-3)
    assert result.metrics["propellant_kg"] == approx(
        -5 * np.expm1(-sum(sizes) / 300 / G0), rel=1e-3
    )
    assert result.metrics["firings"] == len(sizes)


def test_gradients_through_burns_and_kicks_match_differences():
    scenario = burning()

    def cost(kp):
        metrics = jaxsk.simulate(scenario.with_gains(kp=kp), smoothing=0.05).metrics
        return metrics["propellant_kg"] + metrics["mean_error_km"] + metrics["firings"]

    both = jax.jit(jax.value_and_grad(cost))
    assert both(1.0)[1] == approx((both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-5)


class Warming(jaxsk.AbstractActuator):
    """Thrust that grows to full strength, and that is counted down by each command."""

    def start(self):
        return 0.0, 1.0

    def update(self, memory, command, at):
        return memory[0], 0.9 * memory[1]

    def rate(self, memory, command, at):
        return 1 - memory[0], 0.0

    def acceleration(self, memory, command, at):
        return memory[0] * memory[1] * command


def test_a_users_actuator_has_state():
    run = jaxsk.Run(2.0, sample_time=1.0, step=0.02)
    result = flown(toy(Push(value=[1.0, 0, 0]), run=run, spacecraft=Warming()))
    expected = 0.9 * np.exp(-1) + 0.81 * (1 - np.exp(-1) + np.exp(-2))
    assert result.metrics["delta_v_m_s"] == approx(1e3 * expected, rel=1e-7)


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ({"spacecraft.min_thrust": "70 mN"}, "spacecraft.min_thrust", "more than max_thrust"),
        ({"spacecraft.min_on_time": "1 s"}, "spacecraft.min_thrust", "is missing"),
        (
            {"spacecraft.min_thrust": "1 mN", "spacecraft.min_on_time": "2 h"},
            "spacecraft.min_on_time",
            "longer than a sample",
        ),
        (
            {"spacecraft.min_thrust": "1 mN", "run.sample_time": None},
            "spacecraft.min_thrust",
            "run.sample_time",
        ),
        (
            {"spacecraft.propellant": "600 kg", "spacecraft.specific_impulse": "200 s"},
            "spacecraft.propellant",
            "more than the mass",
        ),
        ({"spacecraft.keep_out": {"towards": "mars"}}, "spacecraft.keep_out.towards", "mars"),
        ({"spacecraft.keep_out": {"half_angle": "30 deg"}}, "spacecraft.keep_out", "towards"),
        ({"spacecraft.keep_out": "sun"}, "spacecraft.keep_out", "table"),
        ({"sensor.delay": "400 d"}, "sensor.delay", "no fix arrives"),
        ({"run.solver": "kvaerno5"}, "run.solver", "kvaerno5"),
        ({"run.burn_at": "apoapsis"}, "run", "impulsive"),
    ],
)
def test_an_impossible_spacecraft_is_refused_by_its_key(settings, key, words):
    with pytest.raises(jaxsk.InputError, match=words) as refusal:
        eqx.filter_eval_shape(jaxsk.simulate, jaxsk.load("halo-l1", set=settings))
    assert refusal.value.key == key
