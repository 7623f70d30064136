"""Timed, late and missing fixes, and the filter behind them."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from toys import PD, SMALL, approx, quickly, toy

import jaxsk
from jaxsk.core.noise import Noise

H, STEPS, STIFFNESS = 0.1, 60, 0.5
RUN = jaxsk.Run(H * STEPS, sample_time=H, step=H / 2)
#: One axis with its push, as (error, rate, acceleration).
A = np.array([[0, 1, 0], [STIFFNESS, 0, 1], [0, 0, 0]])
FILTER = jaxsk.KalmanFilter(
    position_noise=0.05,
    acceleration_noise=0.2,
    disturbance_drift=0.1,
    initial_error=2.0,
    initial_velocity=1.0,
    initial_disturbance=0.5,
)
flown = quickly(lambda scenario: jaxsk.simulate(scenario, history=True))


def held_by_scipy(every, late, dark=()):
    """The x axis under PD control on the newest fix, with times in samples."""
    states, seen = [np.array([1.0, 0.0])], np.zeros(2)
    for k in range(STEPS):
        if k >= late and (k - late) % every == 0 and k - late not in dark:
            seen = states[k - late]
        states.append((expm(H * A) @ np.r_[states[-1], -seen @ [1.5, 1.0]])[:2])
    return np.array(states)[:, 0]


@pytest.mark.parametrize(
    ("interval", "delay", "dark"),
    [(3, 0, ()), (None, 2, ()), (2, 4.5, ()), (2, 1, range(10, 20))],
)
def test_the_law_sees_the_newest_delivered_fix(interval, delay, dark):
    sensor = jaxsk.Sensor(0.0, 0.0, interval=interval and interval * H, delay=delay * H)
    faults = [jaxsk.SensorOutage(dark[0] * H, len(dark) * H)] if dark else []
    history = flown(toy(PD(kp=1.5, kd=1.0), STIFFNESS, RUN, sensor=sensor, faults=faults)).history
    expected = held_by_scipy(interval or 1, int(np.ceil(delay)), dark)
    np.testing.assert_allclose(history.position_km[::2, 0], expected, atol=1e-6)


def test_a_fix_between_even_steps_is_taken_at_its_own_time():
    class Echo(jaxsk.AbstractLaw):
        def command(self, memory, seen):
            return 1e-12 * seen.error

    sensor = jaxsk.Sensor(interval=0.2371, delay=0.0513)
    drifting = jaxsk.Injection(velocity=[1.0, 0, 0])
    history = flown(toy(Echo(), run=RUN, sensor=sensor, injection=drifting)).history
    sampled = np.floor(history.time_s[:-1] / H + 1e-6) * H
    taken = np.maximum(np.floor((sampled - 0.0513) / 0.2371), 0) * 0.2371
    np.testing.assert_allclose(history.command[:-1, 0] / 1e-9, taken, atol=1e-8)


def filtered_by_scipy(every, late, dark):
    """A textbook filter that runs behind by the delay, and a prediction from there to now."""
    step, interval = expm(H * A), every * H
    density = np.diag([0, 0.2**2 * interval, 0.1**2 / interval])
    van_loan = expm(H * np.block([[-A, density], [np.zeros((3, 3)), A.T]]))
    process, push = step @ van_loan[:3, 3:], np.r_[step[:2, 2], 0]
    truth, commands = [np.array([1.0, 0, 0.3])], []
    mean, covariance, reached, has_fix = np.zeros(3), np.diag([4.0, 1.0, 0.25]), 0, False
    for k in range(STEPS):
        if k >= late and (k - late) % every == 0 and k - late not in dark:
            for command in commands[reached : k - late]:
                mean, covariance = (
                    step @ mean + push * command,
                    step @ covariance @ step.T + process,
                )
            reached, has_fix = k - late, True
            noise = Noise.of_run(0, 0).branch("sensor").branch(reached // every).normal(3)[0]
            gain = covariance[0] / (covariance[0, 0] + 0.05**2)
            mean = mean + gain * (truth[reached][0] + 0.05 * float(noise) - mean[0])
            covariance = covariance - np.outer(gain, covariance[0])
        now = mean
        for command in commands[reached:]:
            now = step @ now + push * command
        commands.append(-(3 * now[0] + 2 * now[1]) * has_fix)
        truth.append(step @ truth[-1] + push * commands[-1])
    return np.array(truth)[:, 0]


def filtered(every=2, late=5, dark=()):
    return toy(
        PD(kp=3.0),
        STIFFNESS,
        RUN,
        sensor=jaxsk.Sensor(0.05, interval=every * H, delay=late * H),
        navigation=FILTER,
        disturbances=[jaxsk.ConstantBias([0.3, 0, 0])],
        faults=[jaxsk.SensorOutage(dark[0] * H, len(dark) * H)] if dark else [],
    )


@pytest.mark.parametrize("case", [(1, 0, ()), (2, 5, range(20, 30))])
def test_the_kalman_filter_uses_late_fixes_as_a_textbook_filter_would(case):
    history = flown(filtered(*case)).history
    np.testing.assert_allclose(history.position_km[::2, 0], filtered_by_scipy(*case), atol=1e-4)


@pytest.mark.slow
def test_gradients_through_the_filter_a_delay_and_an_outage_match_differences():
    scenario = filtered(dark=range(20, 30))

    def fuel(factor):
        gains = {"kp": 3 * factor, "navigation.acceleration_noise": 0.2 * factor**2}
        return jaxsk.simulate(scenario.with_gains(**gains)).metrics["delta_v_m_s"]

    both = jax.jit(jax.value_and_grad(fuel))
    assert both(1.0)[1] == approx((both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_the_exported_software_and_the_environment_filter_as_the_loop_does():
    from jaxsk.gym import StationKeepingEnv

    scenario = filtered().replace(sensor=jaxsk.Sensor(interval=2 * H, delay=5 * H))
    history, law = flown(scenario).history, jaxsk.FlightLaw(scenario)
    memory, step = law.start(0.0, np.zeros(3), np.zeros(3)), quickly(law.step)
    np.testing.assert_allclose(law.times_s, history.time_s[:-1])
    for k, time in enumerate(law.times_s):
        fix = 1e3 * history.position_km[k - 10] if k >= 10 and k % 4 == 2 else np.full(3, np.nan)
        memory, command = step(memory, time, fix, np.zeros(3))
        np.testing.assert_allclose(command, history.command[k], atol=1e-7)

    environment = StationKeepingEnv(scenario, action_scale=1e5)
    seen = environment.reset(seed=0)[0]
    for _ in range(STEPS):
        seen, *_, info = environment.step(-(3 * seen[:3] + 2e-3 * seen[3:6]) / 100)
    assert info["delta_v_m_s"] == approx(history.delta_v_m_s[-1], rel=1e-9)


@pytest.mark.parametrize("late", [1, 6])
def test_the_floquet_multiplier_covers_the_delay(late):
    scenario = toy(PD(kp=3.0), STIFFNESS, RUN, sensor=jaxsk.Sensor(0.0, 0.0, delay=late * H))
    step = expm(H * A)
    one_sample = np.eye(2 * late + 2, k=-2)
    one_sample[:2, :2], one_sample[:2, -2:] = step[:2, :2], -np.outer(step[:2, 2], [3, 2])
    growth = np.abs(np.linalg.eigvals(one_sample)).max() ** STEPS
    found = jaxsk.margins(scenario)
    assert found.floquet_multiplier == approx(growth, rel=1e-4) and found.stable == (late == 1)


class Drifting(jaxsk.AbstractSensor):
    is_random = False

    def start(self):
        return 0.0

    def rate(self, memory, at):
        return 0.5

    def measure(self, memory, at):
        return at.position + memory, None


class Differencing(jaxsk.AbstractNavigator):
    share: float = jaxsk.gain("", 1.0)

    def start(self, at):
        return jnp.zeros(3), jnp.zeros(3)

    def update(self, memory, at, fix):
        return fix.error, self.share * (fix.error - memory[0]) / at.interval

    def estimate(self, memory, at):
        return memory


def test_a_users_sensor_and_navigator_have_state_and_gains(tmp_path):
    scenario = toy(
        PD(kp=0.0, kd=1e-9), run=RUN, sensor=Drifting(interval=0.5), navigation=Differencing()
    )
    assert flown(scenario).history.command[-5] == approx([-0.5e-6] * 3, rel=1e-6)
    assert list(scenario.gains) == ["kp", "kd", "navigation.share"]

    (source := tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    jaxsk.save_gains(tmp_path / "g.toml", jaxsk.load(source, navigation=Differencing(share=0.25)))
    again = jaxsk.load(source, gains=tmp_path / "g.toml", navigation=Differencing())
    assert again.navigation.share == 0.25
    with pytest.raises(jaxsk.InputError, match="your own class"):
        jaxsk.load(source, gains=tmp_path / "g.toml")


def burns_of(sensor, **parts):
    """On a linear plant with exact fixes, the fix that is carried to a burn is the truth."""
    run = jaxsk.Run(9.0, sample_time=1.0, first_burn=3.0, step=0.02)
    law, craft = jaxsk.DiscreteLQR(q=1.0), jaxsk.Burns()
    result = flown(toy(law, STIFFNESS, run, spacecraft=craft, sensor=sensor, **parts))
    jumps = np.asarray(result.history.jump_m_s)
    return jumps[np.abs(jumps).sum(1) > 0]


@pytest.mark.parametrize(
    ("timing", "faults"),
    [
        ({"delay": 0.3}, []),
        ({"delay": 2.5}, []),
        ({"interval": 0.7, "delay": 1.2}, []),
        ({}, [jaxsk.SensorOutage(4.5, 2.0)]),
    ],
)
def test_a_late_fix_is_carried_to_the_burn_past_those_in_between(timing, faults):
    prompt = burns_of(jaxsk.Sensor(0.0, 0.0))
    late = burns_of(jaxsk.Sensor(0.0, 0.0, **timing), faults=faults)
    assert len(prompt) == 6
    np.testing.assert_allclose(late, prompt, atol=1e-6 * np.abs(prompt).max())


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"navigation.kind": "kalman"}])
def test_a_cut_off_of_an_hour_costs_next_to_nothing(more):
    file = Path(__file__).parent / "cases/defaults/cut-off.toml"
    late, prompt = (
        jaxsk.evaluate(jaxsk.load(source, set=more), 256).metrics["delta_v_m_s"].mean()
        for source in (file, "jwst-like")
    )
    assert late == approx(prompt, rel=0.1) and late < 1.1


def test_a_cut_off_before_the_start_is_refused():
    with pytest.raises(jaxsk.InputError, match=r"sensor.delay: is so long that no fix arrives"):
        burns_of(jaxsk.Sensor(0.0, 0.0, delay=8.5))
