import control
import numpy as np
import pytest
from toys import PD, approx, toy

import jaxsk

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
    assert found.delay_margin_s[0] == approx(
        (np.radians(phases) % (2 * np.pi) / crossovers).min(), rel=2e-3
    )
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


def test_the_longest_sample_time_is_the_closed_form():
    scenario = toy(PD(kp=100.0, kd=50.0), run=jaxsk.Run(10.0, sample_time=0.05))
    assert jaxsk.check_step(scenario).longest == approx(2 / 50, rel=1e-3)
    assert jaxsk.check_step(scenario.with_gains(kd=30.0)) is None


def test_a_default_step_is_shortened_for_a_stiff_law():
    scenario = jaxsk.load("zhu-800k", "lqr", set={"run.sample_time": None})
    assert scenario.run.step == approx(1 / 1732, rel=0.01)


def test_a_vanishing_integrator_does_not_hide_the_gain_margin():
    """Tuning drives a useless ki to zero. PD on r'' = r / 2 is lost when kp falls to a half."""
    law = jaxsk.PID(kp=1.0, ki=1e-9, kd=2.0, filter_bandwidth=200.0)
    found = jaxsk.margins(toy(law, 0.5, jaxsk.Run(10.0, sample_time=0.01)))
    assert found.gain_margin_db == approx([20 * np.log10(2)] * 3, rel=1e-3)
