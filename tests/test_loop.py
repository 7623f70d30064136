import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from toys import PD, Push, approx, noisy_toy, quickly, toy

import jaxsk


def cr3bp(time, s, push, mu=3.040357143e-6):
    r, v = s[:3], s[3:]
    sun, earth = r - [-mu, 0, 0], r - [1 - mu, 0, 0]
    gravity = -(1 - mu) * sun / np.linalg.norm(sun) ** 3 - mu * earth / np.linalg.norm(earth) ** 3
    return np.r_[v, gravity + np.array([2 * v[1] + r[0], r[1] - 2 * v[0], 0]) + push(time, s)]


def halo(**settings):
    calm = {
        "sensor": None,
        "disturbances": None,
        "injection": {"position": "1000 km", "velocity": "1 m/s"},
    }
    return jaxsk.load(
        "halo-l1", set=calm | {"run": {"duration": "1 TU", "sample_time": "1 h"}} | settings
    )


def test_metrics_match_the_critically_damped_closed_form():
    metrics = jaxsk.simulate(toy()).metrics  # x = (1 + t) exp(-t)
    assert metrics["delta_v_m_s"] == approx(1e3 * (2 / np.e - 10 * np.exp(-10)), rel=1e-6)
    assert metrics["mean_error_km"] == approx((2 - 12 * np.exp(-10)) / 10, rel=1e-6)
    assert metrics["settling_time_s"] == approx(6.638352, abs=1e-4)
    assert metrics["final_error_km"] == approx(11 * np.exp(-10), rel=1e-7)
    assert (metrics["max_error_km"], metrics["peak_acceleration_m_s2"]) == approx((1, 1e3))


def test_scoring_starts_and_ends_between_steps_and_counts_saturation():
    run = jaxsk.Run(2.05, sample_time=0.1, step=0.001, score_from=1.0004, settle_within=0.01)
    scenario = toy(Push(ramp=[1.0, 0, 0]), run=run, spacecraft=jaxsk.Thrusters(2.0, 3.1))
    metrics = jaxsk.simulate(scenario).metrics
    held = np.minimum(np.arange(21) / 10, 1.55)
    assert metrics["delta_v_m_s"] == approx(1e3 * (0.1 * held[:20].sum() + 0.05 * 1.55))
    assert metrics["scored_delta_v_m_s"] == approx(
        1e3 * (0.1 * held[10:20].sum() + 0.05 * 1.55 - 0.0004)
    )
    assert metrics["saturation_time_s"] == approx(0.45)
    assert metrics["peak_thrust_n"] == approx(3100)
    assert metrics["chatter_m_s2"] == approx(1e3 * np.sqrt(np.mean(np.diff(held)[9:] ** 2)))
    assert metrics["settling_time_s"] == np.inf


def test_faults_follow_one_another_per_axis():
    faults = (
        jaxsk.Fault(1.0, 1.0, loss=[1, 0, 0]),
        jaxsk.Fault(3.0, 2.0, stuck_at=0.5),
        jaxsk.Fault(6.0, 1.0, loss=[0.1, 0.2, 0.3]),
    )
    thrust = jaxsk.simulate(
        toy(Push(ramp=1.0), faults=faults), history=True, every=50
    ).history.thrust
    expected = {
        1: [0.5] * 3,
        3: [0, 1.5, 1.5],
        5: [2.5] * 3,
        9: [1.5] * 3,
        13: [5.85, 5.2, 4.55],
        14: [7] * 3,
    }
    np.testing.assert_allclose(thrust[np.array(list(expected))] / 1e3, list(expected.values()))


def test_a_drawn_mass_changes_what_a_commanded_force_does():
    result = jaxsk.simulate(
        toy(Push(value=[1.0, 0, 0]), spacecraft=jaxsk.Thrusters(jaxsk.Uniform(1.0, 3.0)))
    )
    assert result.metrics["delta_v_m_s"] == approx(1e4 * 2 / result.drawn["spacecraft.mass"])


def test_the_integrator_is_fourth_order_and_agrees_with_dop853():
    base, gains = halo().replace(law=PD(kp=30.0, kd=8.0)), np.array([30.0, 8.0])
    reference = jax.jit(lambda time: base.reference(time).state)
    start = reference(0.0) + np.repeat([base.injection.position, base.injection.velocity], 3)
    arguments = (lambda time, s: -gains @ (s - reference(time)).reshape(2, 3),)
    expected = solve_ivp(cr3bp, (0, 1), start, "DOP853", args=arguments, rtol=1e-13, atol=1e-15).y[
        :3, -1
    ]
    misses = []
    for step in (0.01, 0.005):
        scenario = base.replace(
            run=jaxsk.Run(1.0, step=step), reference=jaxsk.Fourier.fit(base.reference, 20)
        )
        end = quickly(lambda s: jaxsk.simulate(s, history=True).history.position_km[-1])(scenario)
        misses.append(np.linalg.norm(end - expected * base.units.km))
    assert np.log2(misses[0] / misses[1]) == approx(4, abs=0.3)
    assert misses[1] < 1e-3  # km, on an orbit of 1.3 million


def test_the_smooth_law_tends_to_the_exact_one():
    scenario = jaxsk.load("zhu-isee3", set={"run.duration": "20 d", "run.score_from": 0})
    figures = [
        jaxsk.simulate(scenario, smoothing=width).metrics for width in (0.0, 0.3, 0.03, 0.003)
    ]
    for name in ("delta_v_m_s", "mean_error_km"):
        gaps = [abs(found[name] / figures[0][name] - 1) for found in figures[1:]]
        assert gaps[0] > 10 * gaps[1] > 100 * gaps[2] and gaps[2] < 1e-4


def test_transformations_agree_and_nothing_recompiles():
    traces = []

    class Counting(PD):
        def prepare(self, model):
            traces.append(1)
            return self

    scenario = noisy_toy().replace(law=Counting(kp=9.0, kd=6.0))

    def fuel(kp, seed=0):
        return jaxsk.simulate(scenario.with_gains(kp=kp), seed).metrics["delta_v_m_s"]

    singles = [fuel(kp, seed) for kp, seed in ((4.0, 0), (5, 1), (6.0, 2))]
    jaxsk.simulate(eqx.tree_at(lambda s: s.law.kd, scenario, 3.0), 7, index=2)
    assert len(traces) == 1 and singles[0].dtype == jnp.float64
    np.testing.assert_allclose(
        quickly(jax.vmap(fuel))(np.array([4.0, 5, 6]), np.arange(3)), singles, rtol=1e-12
    )
    difference = (fuel(4.0 + 1e-6) - fuel(4.0 - 1e-6)) / 2e-6
    for differentiate in (jax.grad, jax.jacfwd):
        assert jax.jit(differentiate(fuel))(4.0) == approx(difference, rel=1e-6)


def test_gradients_are_finite_with_no_error_and_no_thrust():
    scenario = toy(injection=jaxsk.Injection(), spacecraft=jaxsk.Thrusters(1.0, 1.0, "norm"))
    slopes = jax.jit(jax.grad(lambda s: sum(v.sum() for v in jaxsk.simulate(s).metrics.values())))(
        scenario
    )
    assert np.all(np.isfinite(np.hstack(jax.tree.leaves(slopes))))


def test_failures_are_named_and_timed():
    drifting = jaxsk.simulate(toy(PD(kp=0.0, kd=0.0), stiffness=1.0), history=True)
    assert drifting.summary()["status"] == "diverged"
    assert drifting.end_time_s == approx(np.arccosh(1e3), abs=0.011)
    assert drifting.history.flown().time_s[-1] == drifting.end_time_s
    broken = jaxsk.simulate(toy(PD(kp=1e300, kd=0.0), stiffness=1.0), history=True).summary()
    assert broken["status"] == "non-finite" and broken["metrics"]["mean_error_km"] is None


def test_an_impact_is_found_between_steps():
    system = jaxsk.CR3BP.named("earth-moon")
    start = jaxsk.Injection(state=[1 - 0.01215 + 0.06, 0, 0, -10.0, 0, 0])  # a step jumps the Moon
    run = jaxsk.Run(0.1, step=0.004, diverge_at=10.0)
    result = jaxsk.simulate(
        jaxsk.Scenario(system, jaxsk.FixedPoint([1.1, 0, 0]), Push(), run, injection=start)
    )
    assert int(result.status) == jaxsk.Status.IMPACT


def test_linear_adrc_observer_keeps_its_triple_pole_at_coarse_sampling():
    from jaxsk.control.observer import Estimate, sampled_gains

    for bandwidth in (0.1, 3.0, 50.0):
        columns = [
            Estimate(*unit).corrected(0.0, sampled_gains(bandwidth, 1.0)).predicted(0.0, 1.0)
            for unit in np.eye(3)
        ]
        np.testing.assert_allclose(
            np.poly(np.array(columns)), np.poly([np.exp(-bandwidth)] * 3), atol=1e-12
        )


def test_the_exported_law_drives_a_scipy_plant_along_the_same_path():
    scenario = halo(**{"run.duration": "3 d", "spacecraft.max_thrust": "5 mN"})
    history, units = jaxsk.simulate(scenario, history=True).history, scenario.units
    law = jaxsk.FlightLaw(scenario)
    start, step = (jax.export.deserialize(bytearray(blob)).call for blob in law.export())
    scale, step = np.repeat([units.length, units.velocity], 3), jax.jit(step)
    state = np.r_[1e3 * history.position_km[0], history.velocity_m_s[0]]
    memory = start(np.float64(0), state[:3], state[3:])
    for time in law.sample_time_s * np.arange(72.0):
        memory, command = step(memory, time, state[:3], state[3:])
        arguments = (lambda *_, u=command: np.asarray(u) / units.acceleration,)
        span = (0, law.sample_time_s / units.time)
        state = (
            scale
            * solve_ivp(
                cr3bp, span, state / scale, "DOP853", args=arguments, rtol=1e-13, atol=1e-16
            ).y[:, -1]
        )
    assert np.abs(history.command).max() == approx(1e-5)  # the limit was in play
    np.testing.assert_allclose(state[:3], 1e3 * history.position_km[-1], rtol=0, atol=0.01)
