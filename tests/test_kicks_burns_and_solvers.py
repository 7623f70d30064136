"""Kicks, burns placed on the orbit, other solvers, and the orbit under solar pressure."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from test_loop import cr3bp
from toys import PD, Push, approx, quickly, toy

import jaxsk

flown = quickly(lambda scenario: jaxsk.simulate(scenario, history=True))


def test_kicks_land_at_their_own_times_and_are_no_fuel():
    kicks = [jaxsk.Kick(0.37, 1.13, delta_v=[0.1, 0, 0]), jaxsk.Kick(delta_v=[0, 0.2, 0])]
    result = flown(toy(Push(), run=jaxsk.Run(4.0, sample_time=1.0, step=1.0), disturbances=kicks))
    travel = 0.1 * np.sum(4 - np.arange(0.37, 4, 1.13))
    assert result.history.position_km[-1] == approx([1 + travel, 0.8, 0])
    assert result.metrics["delta_v_m_s"] == 0
    assert result.history.jump_m_s.sum(0) == approx([400, 200, 0])


def test_a_random_kick_is_drawn_anew_each_time():
    kick = jaxsk.Kick(every=0.01, delta_v=jaxsk.Normal(0.0, 1e-3))
    scenario = toy(Push(), run=jaxsk.Run(20.0, step=0.01), disturbances=[kick])
    jumps = np.diff(flown(scenario).history.velocity_m_s, axis=0)
    assert scenario.is_random and not scenario.dispersions
    np.testing.assert_allclose(np.cov(jumps.T), np.eye(3), atol=0.1)


class Dump(jaxsk.AbstractDisturbance):
    length: float = jaxsk.quantity("s")

    def __call__(self, at):
        return jnp.where((at.time > 3.11) & (at.time < 3.11 + self.length), 1.0, 0.0) * jnp.ones(3)


def test_a_disturbance_that_falls_between_the_stages_is_noticed():
    brief = toy(run=jaxsk.Run(10.0, sample_time=0.1, step=0.1), disturbances=[Dump(0.002)])
    found = jaxsk.check_step(brief)
    assert found.key == "run.step" and '"kick"' in found.message and found.longest < 0.002
    assert jaxsk.check_step(brief.replace(disturbances=[Dump(4.0)])) is None
    tuned = jaxsk.tune(brief, limits={"mean_error_km": 0.3}, search="local", iterations=1)
    assert not tuned.feasible and '"kick"' in repr(tuned)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "order"), [("tsit5", 5), (diffrax.Midpoint(), 2)])
def test_other_solvers_have_their_order_and_both_derivatives(solver, order):
    def end(step, kp=1.0):
        scenario = toy(PD(kp=kp), run=jaxsk.Run(1.0, step=step, solver=solver))
        return jaxsk.simulate(scenario).metrics["final_error_km"]

    misses = [abs(quickly(lambda s=step: end(s))() - 2 / np.e) for step in (0.1, 0.05)]
    assert np.log2(misses[0] / misses[1]) == approx(order, abs=0.5)
    for differentiate in (jax.grad, jax.jacfwd):  # of x(1) for x'' + 2 x' + kp x = 0
        slope = jax.jit(differentiate(lambda kp: end(0.05, kp)))(1.0)
        assert slope == approx(-2 / 3 / np.e, rel=5e-3)


def test_the_step_check_knows_the_solver_and_implicit_ones_are_refused():
    def longest(solver):
        return jaxsk.check_step(
            toy(PD(kp=0.0, kd=1.0), run=jaxsk.Run(99.0, step=9.0, solver=solver))
        ).longest

    assert (longest("rk4"), longest(diffrax.Euler())) == approx((2.7853, 2), rel=1e-4)
    with pytest.raises(jaxsk.InputError, match="explicit"):
        jaxsk.Run(1.0, solver=diffrax.Kvaerno5())


def burn_phases(place):
    scenario = jaxsk.load("nrho", set={"run.burn_at": place, "run.duration": "3 periods"})
    timeline = scenario.timeline
    return scenario, timeline.times[:-1][
        np.diff(timeline.samples[:-1], prepend=-1) > 0
    ] / scenario.reference.period


@pytest.mark.parametrize(
    ("place", "phases"),
    [("apoapsis", [0, 1, 2]), ("periapsis", [0.5, 1.5, 2.5]), ("xz-crossing", np.arange(6) / 2)],
)
def test_burns_are_placed_on_the_orbit(place, phases):
    assert burn_phases(place)[1] == approx(phases, abs=1e-7)


def test_a_burn_at_a_true_anomaly():
    scenario, phases = burn_phases("200 deg")
    state, mu = (
        np.array(scenario.reference(phases[1] * scenario.reference.period).state),
        0.012150585609624,
    )
    position = state[:3] - [1 - mu, 0, 0]
    velocity = state[3:] + np.cross([0, 0, 1], position)
    pointer = np.cross(velocity, np.cross(position, velocity)) / mu - position / np.linalg.norm(
        position
    )
    cosine = pointer @ position / np.linalg.norm(pointer) / np.linalg.norm(position)
    assert (
        len(phases) == 3 and position @ velocity < 0 and cosine == approx(np.cos(np.radians(200)))
    )


def test_a_threshold_skips_small_burns_and_has_a_gradient():
    scenario = jaxsk.load("jwst-like", set={"spacecraft.min_burn": None})
    size = 0.05 / scenario.units.velocity
    result = flown(scenario.with_gains(threshold=size))
    burns = np.linalg.norm(result.history.command, axis=1)
    assert 3 < result.metrics["firings"] == np.count_nonzero(burns) < 18
    assert (
        burns[burns > 0].min() >= 0.05 and jaxsk.margins(scenario.with_gains(threshold=size)).stable
    )

    def fuel(factor):
        smooth = jaxsk.simulate(scenario.with_gains(threshold=factor * size), smoothing=0.05)
        return smooth.metrics["delta_v_m_s"]

    both = jax.jit(jax.value_and_grad(fuel))
    assert abs(both(1.0)[1]) > 0.01
    # The unstable orbit amplifies rounding to 1e-9 m/s, which swamps a difference over 1e-5, and
    # the threshold's curvature spoils one over 1e-4. So extrapolate from two wider steps.
    near, far = ((both(1 + h)[0] - both(1 - h)[0]) / (2 * h) for h in (1.5e-4, 3e-4))
    assert both(1.0)[1] == approx((4 * near - far) / 3, rel=1e-4)


def test_the_sunlit_halo_is_natural_at_any_bias():
    scenario = jaxsk.load("electric-l2")
    units, mu = scenario.units, 3.040357143e-6
    reference = scenario.with_gains(**{"reference.bias": 3e-8 / units.acceleration}).reference

    def pressure(_, state):
        from_sun = state[:3] + np.array([mu, 0, 0])
        return 9e-8 / units.acceleration * from_sun / np.linalg.norm(from_sun) ** 3

    half = float(reference.period) / 2
    arc = solve_ivp(
        cr3bp, (0, half), reference(0.0).state, "DOP853", args=(pressure,), rtol=1e-13, atol=1e-15
    )
    assert np.linalg.norm(arc.y[:3, -1] - reference(half).position) * units.km < 0.1


@pytest.mark.slow
def test_a_sunlit_libration_point_costs_its_bias():
    settings = {
        "reference": {
            "kind": "point",
            "point": "L2",
            "solar_pressure": "6e-8 m/s^2",
            "bias": "1e-8 m/s^2",
        },
        "disturbances.0.acceleration": "6e-8 m/s^2",
        "run.duration": "60 d",
        "controllers": {"lqg": {"kind": "lqg"}},
    }
    calm = dict.fromkeys(["injection", "sensor", "navigation", "spacecraft"])
    scenario = jaxsk.load("electric-l2", set=settings | calm)

    def fuel(factor):
        bias = {"reference.bias": factor * scenario.reference.bias}
        return jaxsk.simulate(scenario.with_gains(**bias)).metrics["delta_v_m_s"]

    expected = 1e-8 * 60 * 86400 / 1.01**2
    assert jax.jit(jax.value_and_grad(fuel))(1.0) == approx((expected, expected), rel=1e-3)


@pytest.mark.slow
def test_the_electric_observatory_is_tuned_through_its_hardware(tmp_path):
    scenario = jaxsk.load("electric-l2", controller="lqr", set={"run.duration": "120 d"})
    brisk = {"search": "local", "iterations": 2, "validation_draws": 64, "validation_horizon": 1}
    found = jaxsk.tune(scenario, "propellant_kg", {"mean_error_km": 200}, **brisk)
    assert found.feasible and found.value < 0.9 * found.before.metrics["propellant_kg"].mean()
    jaxsk.save_gains(tmp_path / "gains.toml", found.scenario)
    again = jaxsk.load("electric-l2", controller="lqr", gains=tmp_path / "gains.toml").gains
    for name in ("q", "navigation.disturbance_drift", "reference.bias"):
        assert again[name].value == approx(found.scenario.gains[name].value, rel=1e-9, abs=0)
        assert not np.array_equal(again[name].value, scenario.gains[name].value)


@pytest.mark.slow
def test_the_electric_observatory_is_tuned_along_the_edge_of_failure(cli):
    summary = cli("tune", "electric-l2", "--json").json
    assert summary["feasible"]
    assert (
        summary["objective"]["value"] <= 1.4
    )  # as written it needs 1.56, and a descent stalls near 1.8
    tuned = jaxsk.load("electric-l2", gains=summary["gains_file"])
    for name, gain in summary["gains"].items():
        assert np.asarray(tuned.gains[name].value) == approx(gain["after"], rel=1e-9)
    sensitivities = summary["sensitivity"]["gains"]
    assert {"reference.bias", "navigation.disturbance_drift", "q"} <= sensitivities.keys()


def test_a_timetable_is_any_actuators_to_give():
    class Staffed(jaxsk.Thrusters):
        @staticmethod
        def timetable(system, reference, run):
            return np.array([1.0, 2.5, 7.0]), 4.5

    history = flown(toy(Push(ramp=1e-3), spacecraft=Staffed())).history
    held = np.array([0.0, 1.0, 2.5, 7.0])[np.searchsorted([1.0, 2.5, 7.0], history.time_s, "right")]
    assert history.thrust[:, 0] == approx(held)


def test_a_thinned_history_keeps_every_burn_and_kick():
    kick = {"kind": "kick", "delta_v": "1 cm/s", "first": "3 d", "every": "50 d"}
    scenario = jaxsk.load("jwst-like", set={"disturbances": [kick], "run.duration": "120 d"})
    whole, thin = (jaxsk.simulate(scenario, history=True, every=n).history for n in (1, 40))
    jumps = [history.jump_m_s[np.any(history.jump_m_s, axis=1)] for history in (whole, thin)]
    assert len(thin.time_s) < 20 and len(jumps[0]) > 6 and thin.time_s[-1] == whole.time_s[-1]
    np.testing.assert_allclose(*jumps, rtol=1e-9)
