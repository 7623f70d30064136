import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from toys import PD, approx, noisy_toy, toy

import jaxsk
from jaxsk.analysis.goals import Goal
from jaxsk.models.dynamics.disturbances import ConstantBias
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.space import Space

FUEL, ERROR = "delta_v_m_s", "mean_error_km"
CALM = toy(stiffness=0.5, run=jaxsk.Run(10.0, sample_time=0.05, step=0.05))


@pytest.fixture(scope="module")
def optimum():
    """SciPy's SLSQP with finite differences, on the exact simulator."""

    def figure(logs, name):
        return float(
            jaxsk.simulate(CALM.with_gains(kp=np.exp(logs[0]), kd=np.exp(logs[1]))).metrics[name]
        )

    limit = {"type": "ineq", "fun": lambda logs: 1 - figure(logs, ERROR) / 0.1}
    return (
        1e3
        * minimize(
            lambda logs: figure(logs, FUEL) / 1e3,
            [1.5, 1.2],
            constraints=limit,
            method="SLSQP",
            tol=1e-9,
        ).fun
    )


@pytest.mark.parametrize(
    ("gains", "settings"),
    [
        ({}, {}),
        ({"kp": 0.01, "kd": 0.001}, {}),  # drifts away
        ({"kp": 3000.0, "kd": 300.0}, {}),  # rings at this sample time
        ({}, {"optimizer": "adam", "iterations": 150, "search": "local"}),
        ({}, {"optimizer": "lbfgs", "search": "local"}),
        ({}, {"mode": "reverse", "starts": 2}),
        ({}, {"mode": "forward", "search": "local"}),
    ],
)
def test_the_constrained_optimum_is_found(optimum, gains, settings):
    found = jaxsk.tune(CALM.with_gains(**gains), FUEL, {ERROR: 0.1}, **settings)
    assert found.feasible and found.after.metrics[ERROR][0] <= 0.1
    assert found.value == approx(optimum, rel=0.01)
    assert {check.condition for check in found.checks} == {
        "fresh draws",
        "longer horizon",
        "finer step",
    }
    assert not any("without gradients" in note for note in found.notes)


def test_an_impossible_limit_is_named_with_the_closest_gains():
    found = jaxsk.tune(CALM, FUEL, {ERROR: 0.01}, bounds={"kp": (0.6, 4.0)})
    assert not found.feasible and found.scenario.law.kp == approx(4)
    assert "NOT met: mean error" in repr(found)


def test_sensitivities_match_differences():
    # At a bound, since the free optimum lies on a kink of the fuel.
    found = jaxsk.tune(CALM, FUEL, {ERROR: 0.1}, bounds={"kp": (9, 10), "kd": (7, 8)})
    up, down = (
        jaxsk.simulate(found.scenario.with_gains(kp=f * found.scenario.law.kp)).metrics
        for f in (1.0001, 0.9999)
    )
    for name in (FUEL, ERROR):
        assert found.sensitivity["gains"]["kp"][name] == approx(
            np.log(up[name] / down[name]) / 2e-4, rel=0.01
        )


def test_a_margin_is_held_as_a_limit_and_any_function_can_be_the_objective():
    def squared_error(result):
        return jnp.mean(result.history.error_km**2)

    found = jaxsk.tune(CALM, squared_error, {"phase_margin_deg": 55}, history=True)
    assert found.feasible and 55 <= jaxsk.margins(found.scenario).phase_margin_deg.min() < 55.5


def test_a_percentile_limit_holds_on_new_draws_in_each_scenario():
    healthy = noisy_toy().replace(faults=[jaxsk.Fault(0.2, 0.0)])
    faulty = healthy.replace(faults=[jaxsk.Fault(0.2, 0.5)])
    found = jaxsk.tune(
        [healthy, faulty], FUEL, [jaxsk.Limit(ERROR, 0.4, over="p95")], over="cvar90"
    )
    errors = [
        jaxsk.evaluate(s.replace(law=found.scenario.law), 4000, 99).metrics[ERROR]
        for s in (healthy, faulty)
    ]
    assert found.feasible and found.value < Goal(FUEL, "cvar90").of(found.befores[1].metrics[FUEL])
    assert 0.3 < max(np.quantile(values, 0.95) for values in errors) <= 0.4
    assert found.sensitivity["uncertainties"]["injection.position"][FUEL] > 0.5


def test_gains_that_only_outlast_the_horizon_are_not_accepted():
    short = toy(stiffness=0.5, run=jaxsk.Run(2.0, sample_time=0.05, step=0.05))
    found = jaxsk.tune(
        short, FUEL, {"max_error_km": 2.5}, validation_horizon=4.0
    )  # coasting reaches 2.2
    assert (
        found.feasible
        and jaxsk.simulate(found.scenario.with_run(duration=8.0)).metrics["max_error_km"] <= 2.5
    )


def test_an_interrupted_tune_resumes_to_the_same_gains(tmp_path):
    def interrupt(stage, *_):
        if "stage 2" in stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxsk.tune(CALM, FUEL, {ERROR: 0.1}, progress=interrupt, store=jaxsk.Checkpoint(tmp_path))
    resumed, whole = (
        jaxsk.tune(CALM, FUEL, {ERROR: 0.1}, store=store)
        for store in (jaxsk.Checkpoint(tmp_path), None)
    )
    assert resumed.scenario.law.kp == whole.scenario.law.kp and resumed.gradients < whole.gradients


def test_the_front_trades_fuel_for_error(optimum):
    front = jaxsk.pareto(CALM, [0.1, 0.05, 0.2])
    fuel = [point["objective"] for point in front.summary()["fronts"]["PD"]]
    assert fuel[0] > fuel[1] > fuel[2] and fuel[1] == approx(optimum, rel=0.01)
    assert len(jaxsk.plot(front).axes[0].lines[0].get_xdata()) == 3


def test_statistics_over_draws():
    values = np.random.default_rng(0).permutation(np.arange(1.0, 101))
    assert [Goal(FUEL, over).of(values) for over in ("mean", "worst", "p50", "cvar90")] == approx(
        [50.5, 100, 50.5, 95.5]
    )


def test_axes_share_gains_or_not_and_zeros_stay_zero():
    scenario = toy(PD(kp=[1.0, 4.0, 0.0], kd=2.0))
    spaces = [
        Space(tuple(gain_blocks(scenario, share_axes=share))) for share in (None, True, False)
    ]
    assert [len(space.start) for space in spaces] == [3, 2, 5]
    np.testing.assert_allclose(spaces[1].apply(scenario, spaces[1].start).law.kp, [2, 2, 0])


def test_the_fuel_floor_matches_closed_forms():
    # Stop, or fall no further than allowed: a thrown ball needs (g T - speed gained from the drop).
    pushed = toy(injection=jaxsk.Injection(), disturbances=[ConstantBias([1.0, 0, 0])])
    assert jaxsk.fuel_floor(pushed, {"max_error_km": 1e-4})[0] == approx(1e4, rel=0.005)
    assert jaxsk.fuel_floor(pushed, {"max_error_km": 1.0})[0] == approx(1e3 * (10 - 2.0), rel=0.005)
    moving = toy(
        injection=jaxsk.Injection(velocity=[0.6, 0.8, 0])
    )  # slow down to a mean of 2 over 10 s
    assert jaxsk.fuel_floor(moving, {ERROR: 2.0})[0] == approx(600, rel=1e-3)
    weak = pushed.replace(spacecraft=jaxsk.Thrusters(1.0, 0.5))
    assert jaxsk.fuel_floor(weak, {"max_error_km": 1.0})[0] == np.inf


def test_a_freed_reference_finds_where_solar_pressure_is_free():
    settings = {
        "sensor": None,
        "injection": None,
        "disturbances.0.acceleration": "5e-8 m/s^2",
        "run.sample_time": "6 h",
    }
    scenario = jaxsk.load("halo-l1", set=settings).with_gains(
        controller_bandwidth=5.0, observer_bandwidth=30.0
    )
    found = jaxsk.tune(
        scenario,
        FUEL,
        {ERROR: 5},
        reference_within=500 / scenario.units.km,
        free=[],
        iterations=3,
        validation_horizon=1.0,
    )
    shift = next(check.value for check in found.checks if check.metric == "reference_shift_km")
    assert found.feasible and 50 < shift <= 500
    assert found.value < 0.05 * found.before.metrics[FUEL][0]
