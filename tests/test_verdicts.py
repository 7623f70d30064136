"""What "met" promises, and what a result says of itself."""

import json
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from toys import PD, SMALL, approx, noisy_toy, toy

import jaxsk
from jaxsk.analysis import confidence
from jaxsk.analysis.floor import floor_gap
from jaxsk.analysis.goals import Goal
from jaxsk.core import words

QUICK = {"search": "local", "iterations": 1}


@pytest.mark.parametrize("over", ["mean", "p95", "cvar90"])
@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.lognorm(0.7)])
def test_bounds_hold_as_often_as_they_claim(over, law):
    goal, tail = Goal("delta_v", over), law.expect(lb=law.ppf(0.9), conditional=True)
    truth = {"mean": law.mean(), "p95": law.ppf(0.95), "cvar90": tail}[over]
    samples = law.rvs((2000, max(confidence.draws_needed(goal), 256)), random_state=0)
    wrong = sum(confidence.worst_bound(goal, sample, 0.05) < truth for sample in samples)
    assert 30 < wrong <= stats.binom.ppf(0.995, 2000, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("over", ["p80", "mean", "p99", "cvar95"])
def test_a_limit_that_is_just_missed_is_seldom_called_met(over):
    """Each of the 200 trials is a whole tune, and at most 5 % of them may be wrong."""
    from experiments.confidence import verdicts

    counts = verdicts(over, 200)
    assert counts["met"] <= 10 and counts["not shown"] and counts["missed"]


def brief(**parts):
    run = jaxsk.Run(0.2, sample_time=0.1, step=0.1)
    start = jaxsk.Injection(position=jaxsk.Normal(0.0, [1.0, 0, 0]))
    return toy(run=run, **{"injection": start} | parts)


@pytest.mark.slow
def test_a_far_percentile_takes_the_draws_that_it_needs_or_is_not_shown():
    limits = [jaxsk.Limit("max_error_km", 4.5, "p99.9"), jaxsk.Limit("max_error_km", 9, "worst")]
    found = jaxsk.tune(brief(), "mean_error", limits, free=["kd"], **QUICK)
    assert found.feasible and found.after.runs == 20_000
    _, percentile, worst = found.checks[:3]
    assert percentile.value == approx(stats.norm.ppf(0.9995), abs=0.2)
    assert percentile.value < percentile.bound < 4.2 and "may exceed a limit on the worst" in repr(
        found
    )
    assert worst.share_beyond == approx(stats.beta.ppf(0.975, 1, 20_000))
    assert "None of 20,000 runs failed, so with 95 % confidence at most 0.019 %" in repr(found)

    short = jaxsk.tune(brief(), "mean_error", limits, free=["kd"], validation_budget=500, **QUICK)
    assert not short.feasible and short.checks[1].status == "not shown"
    assert "NOT SHOWN" in repr(short) and "validation_budget" in repr(short)


class Gusts(jaxsk.AbstractDisturbance):
    def __call__(self, at):
        return at.noise.normal(3)


class Breeze(jaxsk.AbstractDisturbance):
    def __call__(self, at):
        return jnp.ones(3)


class Jitter(jaxsk.Thrusters):
    def deliver(self, command, position, target, noise):
        return command * noise.uniform(1)


def test_randomness_is_detected_whatever_a_part_declares():
    assert toy(disturbances=[Gusts()]).is_random and toy(spacecraft=Jitter()).is_random
    assert not toy(disturbances=[Breeze()], sensor=jaxsk.Sensor(0.0, 0.0)).is_random
    scenario = brief(disturbances=[Gusts()], injection=jaxsk.Injection(position=1.0))
    found = jaxsk.tune(scenario, limits={"mean_error_km": 2}, free=["kd"], **QUICK)
    assert found.after.runs == 256 and np.ptp(found.after.metrics["final_error_km"]) > 0
    assert "random disturbances" in floor_gap(found.after, found.checks).doubt


def test_a_check_that_is_left_out_is_said_to_be():
    settings = {"run.sample_time": None, "run.burn_times": ["1 d", "8 d"], "run.duration": "14 d"}
    found = jaxsk.tune(jaxsk.load("nrho", set=settings), free=["burn_scale"], **QUICK)
    assert found.cautions == ["No longer run was checked, because its burn times end with the run."]
    assert f"Caution: {found.cautions[0]}" in repr(found)


def test_the_floor_is_compared_on_the_same_draws_and_errors():
    scenario = noisy_toy().replace(law=PD(kp=0.8, kd=0.3))
    found = jaxsk.tune(scenario, limits={"mean_error_km": 0.01}, bounds={"kd": [0.2, 0.4]}, **QUICK)
    floor = floor_gap(found.after, found.checks)
    assert not found.feasible and floor.tuned_m_s == approx(
        found.after.metrics["delta_v_m_s"][:8].mean()
    )
    assert floor.is_bound and 1 < floor.ratio == approx(floor.tuned_m_s / floor.floor_m_s)


@pytest.mark.slow
def test_the_page_opens_with_what_was_asked(cli, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    settings = ["tune.over=p99", "tune.search=local", "tune.iterations=2", "run.sample_time=2 s"]
    settings += ["spacecraft.specific_impulse=60 s", "tune.free=['observer_bandwidth']"]
    settings += ["controllers.adrc.controller_bandwidth=0.35 1/s"]
    settings += ["tune.bounds.observer_bandwidth=[1, 3]"]
    done = cli("tune", "small.toml", "--out", "o", *(f"--set={each}" for each in settings))
    summary = json.loads((tmp_path / "o/result.json").read_text(encoding="utf-8"))["summary"]
    value, (low, high) = summary["objective"]["value"], summary["objective"]["ci95"]
    assert low < value < high and value == approx(summary["after"]["metrics"]["delta_v_m_s"]["p99"])
    assert cli("report", "o").status == 0
    page = (tmp_path / "o/report.html").read_text(encoding="utf-8")
    opening = page[: page.index("What was assumed")]
    for text in (done.out, opening):
        assert f"99th percentile of runs: {words.measure(value, 'm/s')} (95 % interval" in text
        assert "Caution: The gain margin is only" in text and "95 % confidence" in text
    assert "Propellant: " in opening and "at most 30 cm" in opening
    assert "rad/s" in page and "The linearised loop</h2>" in page and "± 1 m (one sigma)" in page
    assert not re.search(
        r"_m_s\b|_km\b", done.out + page[: page.index("To reproduce")].split("base64")[0]
    )


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (5_953_976, "s", "68.9 days"),
        (7.5e-5, "km", "7.5 cm"),
        ([0.0123, 0.002], "N", "12.3, 2 mN"),
        (2e-8, "m/s^2", "20 nm/s²"),
        (0.0, "km", "0 km"),
        (None, "s", "none"),
    ],
)
def test_numbers_come_in_a_unit_that_suits_them(value, unit, text):
    assert words.measure(value, unit) == text
