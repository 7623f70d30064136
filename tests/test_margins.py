import functools
import itertools

import control
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toys import PD, approx, quickly, toy

import jaxsk
from jaxsk.analysis.linear import crossings, loop_model
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel

PLANT = control.ss([[0, 1], [0.5, 0]], [[0], [1]], np.eye(2), 0)


def assert_matches(found, loop):
    gains, phases, _, _, crossovers, _ = control.stability_margins(
        loop, returnall=True, method="frd" if loop.dt else "best"
    )
    ends = [-1 / control.evalfr(loop, point).real for point in ((1, -1) if loop.dt else (0,))]
    gains = [gain for gain in (*gains, *ends) if 1e-6 < gain < 1e6]
    rates = np.geomspace(1e-3, np.pi / (loop.dt or 1e-3), 20_000)
    assert found.gain_margin_db[0] == approx(np.abs(20 * np.log10(gains)).min(), rel=2e-3)
    assert found.phase_margin_deg[0] == approx(np.abs(phases).min(), rel=2e-3)
    if not loop.dt:  # part of a sample's delay is no pure change of phase
        delay = (np.radians(phases) % (2 * np.pi) / crossovers).min()
        assert found.delay_margin_s[0] == approx(delay, rel=2e-3)
    assert found.disk_margin[0] == approx(control.disk_margins(loop, rates)[0], rel=2e-3)


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_state_feedback_matches_python_control(sample_time):
    found = jaxsk.margins(
        toy(PD(kp=4.0, kd=3.0), 0.5, jaxsk.Run(10.0, sample_time=sample_time, step=0.01))
    )
    loop = control.ss([], [], [], [[4, 3]], dt=sample_time or 0) * (
        PLANT.sample(sample_time) if sample_time else PLANT
    )
    assert_matches(found, loop)
    poles = control.feedback(loop).poles()
    largest = np.abs(poles**100 if sample_time else np.exp(10 * poles)).max()
    assert (found.floquet_multiplier, abs(found.multipliers[0])) == approx(
        (largest, largest), rel=1e-6
    )


def test_an_observer_loop_matches_python_control_and_an_unstable_one_has_no_margin():
    scenario = toy(jaxsk.LinearADRC(controller_bandwidth=2.0, observer_bandwidth=8.0), 0.5)
    gain, observer = np.array([[4, 4, 1]]), np.array([[24], [192], [512]])
    a = np.eye(3, k=1) - observer @ [[1, 0, 0]] - np.array([[0], [1], [0]]) @ gain
    assert_matches(jaxsk.margins(scenario), control.ss(a, observer, gain, 0) * PLANT[0, 0])
    weak = jaxsk.margins(scenario.with_gains(controller_bandwidth=0.05, observer_bandwidth=0.1))
    assert not weak.stable and not weak.phase_margin_deg.any()


@pytest.mark.parametrize("sample_time", [0.3, 0.1, 0.01])
def test_the_delay_margin_of_a_sampled_loop_is_that_of_its_exact_discretisation(sample_time):
    run = jaxsk.Run(9.0, sample_time=sample_time, step=0.01)
    delay = jaxsk.margins(toy(PD(kp=4.0, kd=3.0), 0.5, run)).delay_margin_s[0]
    whole, part = int(delay // sample_time), delay % sample_time
    early, late = PLANT.sample(part), PLANT.sample(sample_time - part)
    step = np.eye(whole + 3, k=-1)  # the state, then the commands of earlier samples
    step[:3] = 0
    commands = np.vstack([np.r_[-4, -3, np.zeros(whole + 1)], np.eye(whole + 3)[2:]])
    step[:2, :2], step[2] = late.A @ early.A, commands[0]
    step[:2] += late.B * commands[whole] + late.A @ early.B * commands[whole + 1]
    assert np.abs(np.linalg.eigvals(step)).max() ** (1 / sample_time) == approx(1, abs=1e-3)


def test_the_longest_sample_time_is_the_closed_form():
    scenario = toy(PD(kp=100.0, kd=50.0), run=jaxsk.Run(10.0, sample_time=0.05))
    assert jaxsk.check_step(scenario).longest == approx(2 / 50, rel=1e-3)
    assert jaxsk.check_step(scenario.with_gains(kd=30.0)) is None
    far_too_fast = jaxsk.check_step(scenario.with_gains(kd=5e4))
    assert far_too_fast.longest == approx(2 / 5e4, rel=1e-3)
    unstable_in_itself = toy(PD(kp=1.0, kd=1.0), 9.0, scenario.run)
    assert jaxsk.check_step(unstable_in_itself) is None


def test_a_default_step_is_shortened_for_a_stiff_law():
    scenario = jaxsk.load("zhu-800k", "lqr", set={"run.sample_time": None})
    assert scenario.run.step == approx(1 / 1732, rel=0.01)


def test_a_vanishing_integrator_does_not_hide_the_gain_margin():
    """Tuning drives a useless ki to zero. PD on r'' = r / 2 is lost when kp falls to a half."""
    law = jaxsk.PID(kp=1.0, ki=1e-9, kd=2.0, filter_bandwidth=200.0)
    found = jaxsk.margins(toy(law, 0.5, jaxsk.Run(10.0, sample_time=0.01)))
    assert found.gain_margin_db == approx([20 * np.log10(2)] * 3, rel=1e-3)


def test_a_lightly_damped_loop_has_its_margins():
    """The cross-track loop's gain is above one only within 0.1 % of the orbital rate."""
    scenario = jaxsk.Scenario(
        jaxsk.Hill(500e3),
        jaxsk.FixedPoint(),
        jaxsk.LQR(q=[1, 1, 1, 0, 0, 0], r=1e18, about="start"),
        jaxsk.Run(10_800.0, sample_time=10.0),
    )
    found = jaxsk.margins(scenario)
    assert found.phase_margin_deg[2] == approx(89.66, abs=0.01)
    assert found.delay_margin_s[1:] == approx([1545, 1413], abs=1)


@functools.cache
def nrho():
    """The margins of one burn an orbit, its gain, and the transition matrix by SciPy."""
    law = {"kind": "target-point", "targets": [1, 2], "position_weight": [0.3033, 0.1044]}
    scenario = jaxsk.load("nrho", set={"controllers": {"law": law}, "run.duration": "8 periods"})
    period, system = float(scenario.reference.period), scenario.system
    rate, jacobian = (
        quickly(lambda *at: system.rate(*at)),
        quickly(lambda *at: system.jacobian(*at)),
    )

    def both(time, y):
        return np.r_[
            rate(time, y[:6]), np.ravel(np.array(jacobian(time, y[:6])) @ y[6:].reshape(6, 6))
        ]

    start = np.r_[scenario.reference(0.0).state, np.eye(6).ravel()]
    path = solve_ivp(
        both, (0, period), start, "DOP853", dense_output=True, rtol=1e-9, atol=1e-11
    ).sol
    gain = np.array(scenario.law.prepare(scenario.model).table[0])
    return (
        jaxsk.margins(scenario),
        gain,
        lambda time: path(time)[6:].reshape(6, 6),
        period,
        scenario,
    )


def grows_on_the_nrho(factors=1.0, delays=(0.0, 0.0, 0.0)):
    _, gain, transition, period, _ = nrho()
    effects = [transition(period) @ np.linalg.inv(transition(delay)) for delay in delays]
    effect = np.column_stack([each[:, 3 + axis] for axis, each in enumerate(effects)])
    thousand_orbits = np.linalg.matrix_power(transition(period) - effect * factors @ gain, 1000)
    return not np.abs(thousand_orbits).max() < 1e3


@pytest.mark.parametrize("axes", [[0], [1], [0, 1, 2]])
@pytest.mark.parametrize(("share", "grows"), [(0.9, False), (1.1, True)])
def test_each_margin_of_burns_on_an_nrho_is_where_the_loop_is_lost(axes, share, grows):
    found, *_, period, scenario = nrho()
    chosen, second = np.isin(range(3), axes), scenario.units.time
    gain, phase, delay, disk = (
        share * (getattr(found, name)[axes[0]] if len(axes) == 1 else found.all_axes[name])
        for name in ("gain_margin_db", "phase_margin_deg", "delay_margin_s", "disk_margin")
    )
    rim = disk / 2 * np.exp(2j * np.pi * np.arange(12) / 12)
    on_disk = itertools.product(*((1 + rim) / (1 - rim) if each else [1] for each in chosen))
    with np.errstate(all="ignore"):
        assert any(grows_on_the_nrho(10 ** (s * gain / 20 * chosen)) for s in (1, -1)) == grows
        assert grows_on_the_nrho(np.exp(-1j * np.radians(phase) * chosen)) == grows
        assert (
            grows_on_the_nrho(delays=delay / second * chosen) == grows and delay < period * second
        )
        assert any(grows_on_the_nrho(np.array(factors)) for factors in on_disk) == grows
    assert "Caution: The gain margin is only" in repr(found)


def test_uneven_burns_are_late_by_a_time_and_not_by_a_count():
    class Damper(jaxsk.AbstractLaw):
        timing = "impulsive"

        def command(self, memory, seen):
            return -0.2 * seen.error - 0.5 * seen.error_rate

    times = np.sort(np.r_[0:8, 0.01, 4.01])
    run = jaxsk.Run(8.0, burn_times=times, step=0.05)
    delay = jaxsk.margins(toy(Damper(), run=run, spacecraft=jaxsk.Burns())).delay_margin_s[0]

    def growth(late):
        burns = (times + 8 * np.arange(60)[:, None]).ravel()
        events = sorted((t + late * k, k, n) for n, t in enumerate(burns) for k in (0, 1))
        state, ordered, now = np.array([1.0, 0.0]), {}, 0.0
        for time, is_arrival, number in events:
            state[0], now = state[0] + (time - now) * state[1], time
            state[1] += ordered.setdefault(number, -state @ [0.2, 0.5]) * is_arrival
        return np.abs(state).max()

    assert growth(0.95 * delay) < 1 < growth(1.05 * delay)


class Meddling(jaxsk.AbstractActuator):
    """A lag behind a complex gain, which turns the command about z, and a delay in steps."""

    factor: np.ndarray = jaxsk.quantity("", (1.0, 0.0), size=2)
    late: float = jaxsk.quantity("", 0.0)
    line: int = eqx.field(static=True, default=1)

    def start(self):
        return jnp.zeros(3), jnp.zeros((self.line, 3))

    def begin_step(self, memory, command, at):
        line = jnp.vstack([command, memory[1][:-1]])
        return super().begin_step((memory[0], line), command, at)

    def rate(self, memory, command, at):
        (x, y, _), (real, imaginary) = memory[1][jnp.int32(self.late)], self.factor
        turned = jnp.stack(
            [real * x - imaginary * y, real * y + imaginary * x, real * memory[1][0, 2]]
        )
        return (turned - memory[0]) / 0.05, 0 * memory[1]

    def acceleration(self, memory, command, at):
        return memory[0]


@pytest.mark.slow
def test_each_margin_behind_a_filter_a_delay_and_a_lag_is_where_the_simulator_diverges():
    sigmas = dict.fromkeys(("initial_error", "initial_velocity", "initial_disturbance"), 1.0)
    scenario = toy(
        PD(kp=3.0),
        0.5,
        jaxsk.Run(300.0, sample_time=0.1, step=0.01),
        sensor=jaxsk.Sensor(interval=0.2, delay=0.13),
        navigation=jaxsk.KalmanFilter(
            position_noise=0.01, acceleration_noise=1.0, disturbance_drift=0.1, **sigmas
        ),
        spacecraft=Meddling(),
    )
    found = jaxsk.margins(scenario.with_run(duration=20.0)).all_axes
    final_error = quickly(lambda s: jaxsk.simulate(s).metrics["final_error_km"])

    def grows(factor=1.0, delay=0.0):
        craft = Meddling(np.array([np.real(factor), np.imag(factor)]), round(delay / 0.01), 64)
        return not final_error(scenario.replace(spacecraft=craft)) < 1

    for share in (0.9, 1.1):
        gain, phase, delay, disk = (share * value for value in found.values())
        rim = disk / 2 * np.exp(1j * np.linspace(0, np.pi, 7))
        assert (grows(10 ** (gain / 20)) or grows(10 ** (-gain / 20))) == (share > 1)
        assert grows(np.exp(-1j * np.radians(phase))) == grows(delay=delay) == (share > 1)
        assert any(map(grows, (1 + rim) / (1 - rim))) == (share > 1)


def test_a_filter_is_linearised_alike_when_only_some_states_of_its_run_are_kept(monkeypatch):
    scenario = toy(
        PD(kp=3.0),
        0.5,
        jaxsk.Run(4.0, sample_time=0.1, step=0.05),
        sensor=jaxsk.Sensor(interval=0.2, delay=0.1),
        navigation=jaxsk.KalmanFilter(position_noise=0.5, acceleration_noise=0.01),
    )
    whole = LoopModel.of(scenario, Frames.of(scenario))
    assert np.ptp(whole.a, axis=0).max() > 1e-3  # its gain is still settling
    monkeypatch.setattr(loop_model, "_MOST_KEPT", 12)
    monkeypatch.setattr(loop_model, "_simulated_derivatives", loop_model.step_derivatives)
    np.testing.assert_allclose(LoopModel.of(scenario, Frames.of(scenario)).a, whole.a, atol=1e-12)


def test_a_cycle_of_fixes_never_stands_for_others_across_a_close_pass():
    settings = {"spacecraft": None, "run.sample_time": "1 min", "run.duration": "10 d"}
    settings |= {"sensor.interval": "12 h", "controllers": {"a": {"kind": "lqr"}}}
    frames = Frames.of(scenario := jaxsk.load("nrho", set=settings))
    assert frames.repeats == 1
    assert frames.lengths.sum() == approx(scenario.reference.period, rel=0.02)


def test_the_worst_angles_of_a_disk_are_found_as_well_on_fewer_frames(monkeypatch):
    scenario = jaxsk.load("halo-l1").with_gains(controller_bandwidth=4.0, observer_bandwidth=31.0)
    model = LoopModel.of(scenario, Frames.of(scenario))
    assert len(crossings._subsample_frames(model).a) < len(model.a)
    found = [
        crossings.find_crossing("disk_margin", model, axes).size for axes in crossings.AXIS_GROUPS
    ]
    monkeypatch.setattr(crossings, "_subsample_frames", lambda model: model)
    exact = [
        crossings.find_crossing("disk_margin", model, axes).size for axes in crossings.AXIS_GROUPS
    ]
    assert found == approx(exact, rel=1e-3)


class Steps(jaxsk.AbstractSchedule):
    """The first of two factors while the error is large, and then the second."""

    logarithms: np.ndarray

    def start(self):
        return jnp.zeros(1)

    def __call__(self, state, inputs):
        return state, jnp.where(inputs[0] > 0, self.logarithms[0], self.logarithms[1]) * jnp.ones(2)


@pytest.mark.slow
@pytest.mark.parametrize("factors", [(10.0, 10.0), (4.0, 0.5)])
def test_a_scheduled_law_has_the_least_margins_of_the_gains_that_it_visits(factors):
    base = jaxsk.load("halo-l1", set={"run.duration": "90 d"})
    names = ["controller_bandwidth", "observer_bandwidth"]
    law = jaxsk.Scheduled(base.law, Steps(np.log(factors)), names, ["error"], [1e-7])
    fixed = [base.with_gains(**{n: f * getattr(base.law, n) for n in names}) for f in factors]
    found, each = jaxsk.margins(base.replace(law=law)), [*map(jaxsk.margins, fixed)]
    for name in ("delay_margin_s", "gain_margin_db", "phase_margin_deg"):
        assert getattr(found, name) == approx(np.min([getattr(x, name) for x in each], 0), rel=1e-6)
    assert found.floquet_multiplier == approx(max(x.floquet_multiplier for x in each), rel=1e-6)
    if factors[0] == factors[1]:
        assert found.delay_margin_s == approx([4300] * 3, rel=1e-3)
        ours, theirs = (jaxsk.linearize(x, "9 d").C for x in (base.replace(law=law), fixed[0]))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_tune_judges_a_scheduled_law_at_the_gains_that_it_visits():
    base = toy(PD(kp=1.0, kd=2.0), run=jaxsk.Run(10.0, sample_time=0.01, step=0.01))
    law = jaxsk.Scheduled(base.law, Steps(np.log([8.0, 8.0])), ["kp", "kd"], ["error"], [0.1])
    found = jaxsk.tune(
        base.replace(law=law), "mean_error_km", {"delay_margin_s": 0.1}, search="local"
    )
    held = base.with_gains(kp=8 * found.scenario.law.law.kp, kd=8 * found.scenario.law.law.kd)
    assert found.feasible and jaxsk.margins(held).delay_margin_s.min() == approx(0.1, rel=0.03)
