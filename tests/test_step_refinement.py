"""Steps are cut finer until halving them changes nothing, in Python as in the commands."""

import pickle
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from toys import PD, Push, approx, toy

import jaxsk
from jaxsk.simulation.refinement import may_be_coarse, with_refined_step

ALIASED = Path(__file__).parent / "cases/defaults/aliased.toml"
FUEL = "delta_v_m_s"


def fast_loop(kp=400.0, kd=40.0, **parts):
    """A double pole at -20, on steps of a quarter of a second, where RK4 is unstable."""
    return toy(PD(kp=kp, kd=kd), run=jaxsk.Run(1.0, step=0.25), refine=True, **parts)


def mean_error(scenario):
    return jaxsk.simulate(scenario).metrics["mean_error_km"]


def exact_mean_error(w):
    """The integral of (1 + w t) exp(-w t) over a second."""
    return (2 - (2 + w) * np.exp(-w)) / w


@pytest.mark.slow
def test_a_sine_that_the_steps_alias_costs_what_it_does_on_fine_ones(cli):
    scenario = jaxsk.load(ALIASED)
    as_given, finest = (scenario.with_run(refinement=n, refine=False) for n in (1, 64))
    assert jaxsk.simulate(as_given).metrics[FUEL] == approx(14.19, rel=1e-3)
    result = jaxsk.simulate(scenario, history=True)
    assert result.metrics[FUEL] == approx(jaxsk.simulate(finest).metrics[FUEL], rel=1e-3)
    assert result.metrics[FUEL] == approx(2.95, rel=2e-3)
    assert len(result.history.time_s) == scenario.timeline.steps + 1
    assert jaxsk.evaluate(scenario, 4).metrics[FUEL][0] == approx(result.metrics[FUEL], rel=1e-9)

    done = cli("simulate", ALIASED, "--json", "--out", "out")
    assert done.json["metrics"][FUEL] == approx(result.metrics[FUEL], rel=1e-9)
    assert "cut into 4 parts" in done.err and not done.json["warnings"]
    stored = jaxsk.load("out/scenario.toml").run
    assert (stored.refinement, stored.refine) == (4, False)


def test_continuous_control_on_a_long_step_settles():
    settings = {"run.sample_time": None, "run.step": "20 s", "sensor": None}
    scenario = jaxsk.load("hill-hold", set=settings)
    assert mean_error(scenario.with_run(refine=False)) > 1e-3
    assert mean_error(scenario) < 2e-9


class Brief(jaxsk.AbstractDisturbance):
    """A change of the x velocity, spread over a short time."""

    start: float = jaxsk.quantity("s")
    length: float = jaxsk.quantity("s")
    delta_v: float = jaxsk.quantity("m/s")

    def __call__(self, at):
        is_on = (at.time >= self.start) & (at.time < self.start + self.length)
        return jnp.where(is_on, self.delta_v / self.length, 0.0) * jnp.array([1.0, 0, 0])


def test_a_push_between_the_stages_acts_as_the_kick_does():
    halo = jaxsk.load("halo-l1")
    pushed = halo.replace(disturbances=[Brief("960.1 h", "10 min", "0.6 m/s")])
    kick = jaxsk.Kick(first="57611 min", delta_v=["0.6 m/s", 0, 0])
    ours, theirs = (
        jaxsk.simulate(each).metrics["max_error_km"]
        for each in (pushed, halo.replace(disturbances=[kick]))
    )
    assert ours == approx(theirs, rel=0.02) and ours == approx(38, rel=0.02)


def test_a_push_that_no_step_could_resolve_is_refused():
    run = jaxsk.Run(10.0, step=5.0)
    scenario = toy(Push(), run=run, refine=True, disturbances=[Brief(1.2345, 1e-4, 1.0)])
    with pytest.raises(jaxsk.InputError, match=r'run.step: disturbances.0 .* kind "kick"'):
        jaxsk.simulate(scenario)


def test_a_loop_that_no_step_could_resolve_is_refused():
    with pytest.raises(jaxsk.InputError, match=r"run.step: cannot be made fine enough"):
        jaxsk.simulate(fast_loop(1e10, 2e5, spacecraft=jaxsk.Thrusters(1.0, 1e9)))


def test_a_fast_loop_matches_its_closed_form_under_every_transformation():
    scenario = fast_loop()

    def of_bandwidth(w):
        return mean_error(scenario.with_gains(kp=w * w, kd=2 * w))

    exact, slope = exact_mean_error(20.0), -2 / 20.0**2
    assert not jaxsk.simulate(scenario.with_run(refine=False)).ok
    scenario = pickle.loads(pickle.dumps(scenario))  # as on its way to a worker
    with warnings.catch_warnings(action="error"):
        assert mean_error(scenario) == approx(exact, rel=0.01)
        assert jax.jit(mean_error)(scenario) == approx(exact, rel=0.01)
        assert jax.jit(jax.vmap(of_bandwidth))(jnp.array([20.0])) == approx([exact], rel=0.01)
        assert jax.grad(of_bandwidth)(20.0) == approx(slope, rel=0.02)
        # Under `grad` alone the values are at hand, so even far faster gains get their steps.
        assert jax.value_and_grad(of_bandwidth)(200.0)[0] == approx(2 / 200, rel=0.01)


def test_a_scenario_that_was_never_concrete_says_that_it_is_unchecked():
    with pytest.warns(UserWarning, match="the step cannot be checked"):
        jax.eval_shape(lambda kp: mean_error(fast_loop(kp)), 400.0)


def test_the_fastest_case_of_a_batch_decides_its_step():
    w = np.array([2.0, 100.0, 20.0])
    batch = jaxsk.evaluate(fast_loop(4.0, 4.0), cases={"kp": w * w, "kd": 2 * w})
    assert batch.metrics["mean_error_km"] == approx(exact_mean_error(w), rel=0.01)
    assert batch.replay(1).metrics[FUEL] == approx(batch.metrics[FUEL][1], rel=1e-9)


def test_a_users_own_dynamics_are_resolved_between_samples():
    run = jaxsk.Run(3.0, sample_time=1.0, step=1.0)
    result = jaxsk.simulate(toy(Push(), -25.0, run, refine=True))
    assert result.metrics["final_error_km"] == approx(
        abs(expm(3.0 * np.array([[0, 1], [-25.0, 0]]))[0, 0]), rel=0.01
    )


def test_a_run_that_really_diverges_still_does():
    scenario = toy(Push(), 1.0, jaxsk.Run(20.0, step=0.1), refine=True)
    assert with_refined_step(scenario) is scenario
    assert jaxsk.simulate(scenario).status == jaxsk.Status.DIVERGED


@pytest.mark.slow
@pytest.mark.parametrize("name", ["halo-l1", "nrho", "jwst-like", "hill-hold"])
def test_the_steps_that_go_unchecked_need_no_halving(name):
    scenario = jaxsk.load(name)
    ours, finer = (jaxsk.simulate(scenario.with_run(refinement=n)).metrics for n in (1, 2))
    assert not may_be_coarse(scenario)
    for metric in (FUEL, "mean_error_km", "max_error_km"):
        assert ours[metric] == approx(finer[metric], rel=0.01)
