"""Limits on peaks and on a user's own metrics, and sensitivities to every random input."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from toys import PD, approx, noisy_toy, toy

import jaxsk
from jaxsk.analysis import confidence
from jaxsk.analysis.goals import Goal

CASES = Path(__file__).parent / "cases/defaults"
FUEL = "delta_v_m_s"
QUICK = {"search": "local", "iterations": 1}


@pytest.mark.slow
def test_a_limit_on_a_peak_holds_in_99_runs_of_100(cli):
    done = cli("tune", CASES / "max-error.toml", "--out", "out", "--json")
    batch = jaxsk.evaluate(jaxsk.load(CASES / "max-error.toml", gains="out/gains.toml"), 20_000, 5)
    assert done.json["feasible"] and np.mean(batch.metrics["max_error_km"] > 250) <= 0.01
    assert batch.metrics[FUEL].mean() <= 0.98  # what the given `targets` need


def test_only_a_peak_defaults_to_a_percentile():
    overs = {
        name: jaxsk.Limit(name, 1.0).over
        for name in ("max_error", "peak_thrust_n", "max_burn", "mean_error", "delta_v")
    }
    assert list(overs.values()) == ["p99"] * 3 + ["mean"] * 2
    assert jaxsk.Limit("max_error", 1.0, over="mean").over == "mean"


def test_with_no_limit_the_error_of_the_starting_gains_is_kept():
    found = jaxsk.tune(noisy_toy(), search="local")
    before, after = (side.metrics["mean_error_km"].mean() for side in (found.before, found.after))
    assert found.feasible and after <= before


@pytest.mark.slow
def test_the_spread_of_the_kicks_comes_first(cli):
    spreads = cli("tune", CASES / "kicks.toml", "--json").json["sensitivity"]["uncertainties"]
    of_fuel = {path: row[FUEL] for path, row in spreads.items()}
    assert max(of_fuel, key=of_fuel.get) == "disturbances.0.delta_v"
    assert of_fuel["disturbances.0.delta_v"] == approx(0.92, abs=0.05)


class Jitter(jaxsk.AbstractDisturbance):
    def __call__(self, at):
        return at.noise.branch("any").normal(3)


class Rough(jaxsk.AbstractSensor):
    width: float = jaxsk.quantity("m", 0.1)

    def measure(self, memory, at):
        return at.position + self.width * (at.noise.uniform(3) - 0.5), at.velocity


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "path"),
    [
        ({"disturbances": [Jitter()]}, "disturbances.0 (its noise)"),
        ({"sensor": Rough()}, "sensor (its noise)"),
        ({"sensor": jaxsk.Sensor(jaxsk.Uniform(0.1, 0.2), 0.0)}, "sensor (its noise)"),
        (
            {"disturbances": [jaxsk.Kick(every=1.0, delta_v=jaxsk.Uniform(-1, 1))]},
            "disturbances.0.delta_v",
        ),
    ],
)
def test_the_fuel_of_a_linear_loop_is_proportional_to_its_only_noise(parts, path):
    run = jaxsk.Run(5.0, sample_time=0.1, step=0.1)
    scenario = toy(run=run, injection=jaxsk.Injection(), **parts)
    found = jaxsk.tune(scenario, limits={"mean_error_km": 10}, **QUICK)
    assert found.sensitivity["uncertainties"][path][FUEL] == approx(1, abs=0.01)


def test_missed_burns_have_a_sensitivity():
    scenario = jaxsk.load("jwst-like", set={"spacecraft.miss_probability": 0.2})
    found = jaxsk.tune(scenario, limits={"mean_error_km": 1e4}, free=["burn_scale"], **QUICK)
    assert found.sensitivity["uncertainties"]["spacecraft.miss_probability"]["mean_error_km"] > 0.1


def lowest_x(result):
    return result.history.error_km[:, 0].min()


def test_a_users_metric_is_evaluated_like_any_other():
    metrics = {"lowest": lowest_x, "twice": lambda r: 2 * r.metrics[FUEL], FUEL: FUEL}
    batch = jaxsk.evaluate(noisy_toy(), 8, metrics=metrics, history=True)
    assert batch.metrics["twice"] == approx(2 * batch.metrics[FUEL])
    assert batch.metrics["lowest"][3] == approx(lowest_x(batch.replay(3)))
    assert "lowest" in str(batch) and "twice" in batch.to_pandas()
    assert batch.minus(batch)["metrics"]["lowest"]["mean"] == 0
    assert [*jaxsk.evaluate(noisy_toy(), 2, metrics=[lowest_x], history=True).metrics] == [
        "lowest_x"
    ]
    with pytest.raises(jaxsk.InputError, match="metrics: two have one name"):
        jaxsk.evaluate(noisy_toy(), metrics=[lambda r: 0.0, lambda r: 1.0])


@pytest.mark.parametrize(
    "limit",
    [
        jaxsk.Limit(lowest_x, -0.1, lower=True),
        jaxsk.Limit(lambda r: lowest_x(r) + 0.1, 0, lower=True),
        jaxsk.Limit(lambda r: lowest_x(r) + 1.1, 1.0, lower=True),
        jaxsk.Limit(lambda r: -lowest_x(r) - 1.1, -1.0),
    ],
)
def test_a_limit_of_any_sign_and_side_finds_the_damping_of_a_tenths_overshoot(limit):
    scenario = toy(PD(kp=1.0, kd=3.0), run=jaxsk.Run(8.0, step=0.02))
    found = jaxsk.tune(scenario, "mean_error_km", [limit], free=["kd"], history=True)
    least = 2 * np.log(10) / np.hypot(np.pi, np.log(10))
    free = jaxsk.tune(scenario, "mean_error_km", free=["kd"]).scenario.law.kd
    assert found.feasible and found.scenario.law.kd == approx(max(least, free), rel=0.02)


@pytest.mark.parametrize(("over", "share"), [("p95", 0.05), ("p99", 0.01)])
def test_the_percentile_of_a_lower_limit_is_that_of_the_low_tail(over, share):
    goal, values = Goal(lowest_x, over, True), np.random.default_rng(0).normal(size=100_000)
    truth = stats.norm.ppf(share)
    assert goal.of(values) == approx(truth, rel=0.01) and goal.weights(values) @ values < 0
    assert truth - 0.05 < confidence.worst_bound(goal, values, 0.01) < truth


def test_a_lower_limit_on_random_runs_holds_in_its_share_of_new_ones():
    def room(result):
        return 0.3 - result.metrics["final_error_km"]

    found = jaxsk.tune(noisy_toy(), limits=[jaxsk.Limit(room, 0.0, over="p95", lower=True)])
    fresh = jaxsk.evaluate(found.scenario, 4000, 9, metrics=[room]).metrics["room"]
    assert found.feasible and np.mean(fresh < 0) < 0.05
    assert "room, 5th percentile of runs" in str(found) and "at least 0" in str(found)


def test_a_users_limit_holds_over_the_longer_run_as_the_built_in_one_does():
    limits = [
        jaxsk.Limit(lambda r: r.metrics["final_error_km"], 5.0),
        jaxsk.Limit("final_error_km", 5.0),
        jaxsk.Limit(lambda r: jnp.abs(r.metrics[FUEL]), 1e5),
        jaxsk.Limit(FUEL, 1e5),
    ]
    checks = jaxsk.tune(noisy_toy(), limits=limits, **QUICK).checks
    longer = [c.value / c.limit for c in checks if c.condition == "longer horizon" and c.over]
    assert longer[::2] == approx(longer[1::2], rel=1e-9) and len(longer) == 4


def test_a_built_in_metric_takes_no_lower_limit():
    with pytest.raises(jaxsk.InputError, match="write it as a function"):
        jaxsk.Limit("mean_error", 1.0, lower=True)
