import functools
import math
import tomllib

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import PD, SMALL, approx, toy

import jaxsk
from jaxsk.analysis.linear import estimate, fence
from jaxsk.analysis.linear.frames import Frames, thinned_rows
from jaxsk.analysis.linear.frozen import MANY, FrozenLoops
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.margins import is_stable, limited_margin, usual_margins
from jaxsk.control.safeguards import Fence
from jaxsk.control.schedules import MLP
from jaxsk.io.config.documents import built_in_names
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.optimize.default_margins import with_default_margins
from jaxsk.optimize.design import DesignFigures
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.tuner import Tuner

GAIN = "gain_margin_db"
PHASE = "phase_margin_deg"
NO_MARGINS = {"floquet_multiplier": "none"}


def sampled(stiffness=0.5, sample_time=0.05, **gains):
    """An unstable plant that starts at rest but for a push, so that slack gains are cheapest."""
    return toy(
        PD(**({"kp": 4.0, "kd": 3.0} | gains)),
        stiffness,
        jaxsk.Run(10.0, sample_time=sample_time, step=0.05),
        injection=jaxsk.Injection(position=[0.01, 0.0, 0.0]),
        sensor=jaxsk.Sensor(0.02, 0.02),
    )


def independent_margins(scenario):
    """Of one axis, by python-control. All three are alike."""
    plant = control.ss([[0, 1], [float(scenario.system.stiffness), 0]], [[0], [1]], np.eye(2), 0)
    h = scenario.sample_time
    loop = control.ss([], [], [], [[scenario.law.kp, scenario.law.kd]], dt=h) * plant.sample(h)
    phase = np.abs(control.stability_margins(loop, returnall=True, method="frd")[1]).min()
    gains = [-1 / control.evalfr(loop, point).real for point in (1, -1)]
    return np.abs(20 * np.log10(gains)).min(), phase


def figures_of(scenario, bounds):
    space = Space(gain_blocks(scenario))
    limits = list(map(jaxsk.Limit, (GAIN, PHASE, "disk_margin"), bounds))
    return DesignFigures(scenario, space, limits, None), space.start


@pytest.mark.slow_except("toy", "nrho")
@pytest.mark.parametrize(
    "name", ["toy", "nrho", "halo-l1-uncertain", "akiyama-halo", "electric-l2", "leo-formation"]
)
def test_the_estimate_and_its_slopes_follow_the_exact_margins(name):
    scenario = sampled(sample_time=0.2) if name == "toy" else jaxsk.load(name)
    design, x = figures_of(scenario, (6, 30, 0.5))
    x = x + 0.05  # away from the point at which the estimate is set up
    exact = design.exact(x).tolist()
    (estimated,) = design.estimates(x[None], exact)
    # Equal margins on several axes count as up to 5 % less.
    assert np.all((estimated / exact > 0.94) & (estimated / exact < 1.02))
    direction = np.random.default_rng(0).uniform(0.5, 1, len(x))
    ends = design.estimates(np.array([x + 0.01 * direction, x - 0.01 * direction]), exact)
    slopes = [design.gradient(x, exact, row) @ direction for row in np.eye(3)]
    assert np.divide(slopes, exact) == approx((ends[0] - ends[1]) / 0.02 / exact, rel=0.1, abs=0.02)


@pytest.mark.slow
def test_the_estimate_follows_a_slow_loop_round_an_eccentric_orbit():
    """Frames that skipped the perigee called this loop unstable, which cost 47 % more fuel."""
    gains = {"controllers.mean-elements.k": [3.13e5, 5.16e5, 3.05e6, 1.6e5, 1.42e5, 2.62e4]}
    design, x = figures_of(jaxsk.load("j2-formation", set=gains), (6, 30, 0.5))
    exact = design.exact(x).tolist()
    assert design.estimates(x[None], exact)[0, :2] == approx(exact[:2], rel=0.01)


def test_the_frames_of_an_estimate_last_as_long_as_those_they_stand_for():
    """With 64 in place of 67, a resonance at 5.92 dB was missed, and the margin put at 6.6 dB."""
    for count in range(1, 140):
        rows, factors = thinned_rows(count, 4)
        assert np.all(np.abs(np.repeat(rows, factors) - np.arange(count)) <= 2)
        assert set(factors) <= {1, 2, 4}


def test_jax_differentiates_the_growth_at_a_crossing_as_the_closed_form_does():
    """Just past the lower gain margin, s^2 + k kd s + k kp - stiffness has a root above zero."""
    scenario = toy(PD(kp=1.0, kd=2.0), 0.5)
    frames = Frames.of(scenario)

    def vary(scenario, x):
        return scenario.with_gains(kp=x[0])

    estimator = estimate.MarginEstimator(scenario, vary, frames, LoopModel.of(scenario, frames), 1)
    k = 0.49
    _, _, (_, paths, _, (angles,)) = estimator.job()
    sizes, once = jnp.full(paths.size, -20 * math.log10(k)), jnp.ones(paths.size, int)

    def growth(kp):
        found = estimator.program.at(estimator.shared, kp[None], sizes, once, angles)
        return found.crossings.growth[4]

    def root(kp):
        return 10 * (-k + jnp.sqrt(k * k - k * kp + 0.5))

    found, expected = (jax.jvp(f, (jnp.ones(()),), (jnp.ones(()),)) for f in (growth, root))
    assert np.array(found) == approx(np.array(expected), rel=1e-3)


def test_an_unstable_loop_has_an_estimate_that_rises_towards_stability():
    design, x = figures_of(sampled(kp=0.3), (6, 30))
    weak, stronger = design.estimates(np.array([x, x + np.array([0.2, 0])]), (6, 30))
    assert np.all((weak < stronger) & (stronger < 0))


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ({}, {GAIN: 6, PHASE: 30}),
        ({"phase_margin": 45}, {PHASE: 45, GAIN: 6}),
        ({"gain_margin": "none"}, {PHASE: 30}),
        ({"gain_margin": None, "phase_margin": "none"}, {"floquet_multiplier": 1}),
        ({"floquet_multiplier": "none", "disk_margin": 0.3}, {"disk_margin": 0.3}),
    ],
)
def test_a_limit_replaces_its_own_default_and_none_lifts_it(given, kept):
    limits = with_default_margins([jaxsk.Limit(*pair) for pair in given.items()], sampled())
    assert {limit.goal.name: limit.value for limit in limits} == kept


def test_the_default_tune_keeps_its_margins_and_prices_them():
    kept = jaxsk.tune(sampled(), limits={"mean_error": 0.5})
    gain, phase = independent_margins(kept.scenario)
    assert kept.feasible and 6 <= gain < 6.2 and phase >= 30
    free = jaxsk.tune(sampled(), limits={"mean_error": 0.5} | NO_MARGINS)
    assert free.feasible and free.margin_cost is None
    assert free.value < 0.9 * kept.value
    assert kept.margin_cost == approx(kept.value - free.value, rel=0.25)
    assert "Keeping the margins costs" in str(kept)


def test_lifting_a_margin_keeps_the_default_limit_on_the_error():
    found = jaxsk.tune(sampled(), limits={"gain_margin": "none"})
    assert {check.metric for check in found.checks if check.over} == {"mean_error_km", PHASE}


def test_a_margin_out_of_reach_is_lowered_to_four_fifths_of_the_widest_and_the_verdict_says_so():
    found = jaxsk.tune(sampled(), limits={"mean_error": 0.5}, bounds={"kp": (0.1, 0.8)})
    (check,) = (check for check in found.checks if check.metric == GAIN)
    widest = 20 * math.log10(0.8 / 0.5)
    assert found.feasible and check.usual == 6 and check.limit == approx(0.8 * widest, rel=0.01)
    assert independent_margins(found.scenario)[0] == approx(check.limit, rel=0.02)
    assert "cannot reach the usual gain margin of 6 dB" in str(found)


def test_a_margin_that_was_asked_for_is_never_lowered():
    limits = {"mean_error": 0.5, "gain_margin": 6}
    assert not jaxsk.tune(sampled(), limits=limits, bounds={"kp": (0.1, 0.8)}).feasible


def test_a_loop_that_is_unstable_is_not_met_though_no_run_shows_it(tmp_path):
    problem = {"limits": {"mean_error": 5.0}, "bounds": {"kp": (0.1, 0.49)}}
    found = jaxsk.tune(sampled(kp=0.45), **problem)
    assert not found.after.failed and not found.feasible
    assert "NOT met: the linearised loop is UNSTABLE" in str(found)
    with pytest.raises(jaxsk.InputError, match=r"unstable.*--allow-unstable"):
        jaxsk.export_law(found.scenario, tmp_path / "law", "jax")
    assert not (tmp_path / "law").exists()
    assert jaxsk.export_law(found.scenario, tmp_path / "law", "jax", allow_unstable=True).files


@functools.cache
def cancelling():
    return jaxsk.load("nrho", set={"controllers": {"law": {"kind": "unstable-mode"}}})


def test_the_margins_of_cancelling_one_mode_are_those_of_a_scalar_loop():
    """That mode is multiplied by m (1 - k) in each revolution, where k is the actuator's gain."""
    multiplier = np.abs(np.linalg.eigvals(cancelling().model.transitions[0])).max()
    found = jaxsk.margins(cancelling())
    assert found.left_alone == "every mode but the unstable one" and found.stable
    assert found.all_axes[GAIN] == approx(20 * math.log10(1 + 1 / multiplier), rel=2e-3)
    assert found.all_axes[PHASE] == approx(math.degrees(2 * math.asin(0.5 / multiplier)), rel=2e-3)


@pytest.mark.slow
def test_modes_that_are_left_alone_are_named_and_flown_for_ten_times_the_run():
    scenario = cancelling().with_run(duration="60 d")
    found = jaxsk.tune(scenario, limits={"mean_error": "30 km"}, search="local")
    means = {check.condition: check for check in found.checks if check.metric == "mean_error_km"}
    assert means["fresh draws"].met and not means["longer horizon"].met and not found.feasible
    assert "leaves every mode but the unstable one alone" in str(found)
    longer = jaxsk.evaluate(found.scenario.with_run(duration="600 d"), 256, found.after.seed)
    assert means["longer horizon"].value == approx(longer.metrics["mean_error_km"].mean())


def test_an_axis_with_no_feedback_on_position_is_named_as_a_drift():
    found = jaxsk.margins(toy(PD(kp=[4.0, 0.0, 4.0], kd=3.0)))
    assert found.left_alone == "a drift along y" and "UNSTABLE" not in str(found)


def test_the_front_of_fuel_against_gain_margin_follows_the_closed_form():
    front = jaxsk.pareto(sampled(), ["9 dB", "3 dB"], "gain_margin", limits={"mean_error": 0.5})
    narrow, wide = front.tunings["PD"]
    assert front.levels == [3, 9] and narrow.value < wide.value
    assert [narrow.scenario.law.kp, wide.scenario.law.kp] == approx(
        0.5 * 10 ** (np.array([3, 9]) / 20), rel=0.02
    )
    assert jaxsk.plot(front).axes[0].get_xlabel() == "gain margin, dB"


def test_a_ranking_by_a_percentile_has_intervals_and_a_figure():
    laws = {"fine": sampled(), "coarse": sampled().replace(sensor=jaxsk.Sensor(0.04, 0.04))}
    ranking = jaxsk.tune_all(laws, limits={"mean_error": 0.5}, over="p90", search="local")
    fine, coarse = ranking.summary()["laws"]
    low, high = coarse["over_best_ci95"]
    assert 0 < low < coarse["objective"] - fine["objective"] < high
    assert fine["ci95"][0] < fine["objective"] < fine["ci95"][1]
    labels = jaxsk.plot(ranking).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["fine", "coarse"]


def test_the_commands_give_the_margins_and_lift_them_from_a_file_or_a_flag(cli, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    kept = cli("tune", "small.toml", "--out", "kept", "--json").json
    assert [c["limit"] for c in kept["checks"] if c["over"] == "nominal"] == [6, 30]
    noted = tomllib.loads((tmp_path / "kept/gains.toml").read_text(encoding="utf-8"))["margins"]
    tuned = jaxsk.load(tmp_path / "small.toml", gains=tmp_path / "kept/gains.toml")
    assert noted[PHASE] == approx(jaxsk.margins(tuned).least(PHASE), rel=1e-3)
    assert cli("report", "kept").status == 0
    assert "Keeping the margins costs" in (tmp_path / "kept/report.html").read_text("utf-8")

    lifted = SMALL.replace('"0.3 m" }', '"0.3 m", Gain-Margin = "none" }')
    (tmp_path / "lifted.toml").write_text(lifted, encoding="utf-8")
    flag = "--set", "tune.limits.phase_margin=none"
    checks = cli("tune", "lifted.toml", *flag, "--out", "lifted", "--json").json["checks"]
    assert [c["metric"] for c in checks if c["over"] == "nominal"] == ["floquet_multiplier"]


CIRCULAR = {
    "system": {"model": "cr3bp", "name": "earth-moon"},
    "reference.solar_pressure": None,
    "disturbances": [
        {"kind": "kick", "delta_v": {"sigma": "0.3333 cm/s"}, "first": "0.25 period"}
        | {"every": "0.5 period"}
    ],
    "run.burn_at": "apoapsis",
    "controllers.x-crossing.revolutions": 6.5,
}


@pytest.mark.slow
def test_crossing_control_is_moved_to_a_stable_target_and_then_holds_for_ten_years():
    scenario = jaxsk.load("gateway-like", set=CIRCULAR)
    assert not jaxsk.margins(scenario).stable
    found = jaxsk.tune(scenario, limits={"mean_error": "50 km"}, over="p99")
    assert found.feasible and jaxsk.margins(found.scenario).stable
    assert found.before.scenario.law.revolutions == 6.5 != found.scenario.law.revolutions
    assert not jaxsk.evaluate(found.scenario.with_run(duration="3650 d"), 1000).failed


@pytest.mark.slow
def test_a_ranking_flies_the_settings_that_the_search_chose():
    scenario = jaxsk.load("jwst-like", set={"controllers.target-point.targets": [1, 2]})
    ranking = jaxsk.tune_all({"law": scenario}, limits={"mean_error": "300 km"})
    assert ranking.best.scenario.law.targets != (1, 2)
    assert ranking.summary()["laws"][0]["objective"] == approx(ranking.best.value, rel=0.1)


@pytest.mark.slow
def test_the_tuned_nrho_law_meets_its_limit_with_a_fifth_less_thrust():
    found = jaxsk.tune(jaxsk.load("nrho"), limits={"mean_error": "10 km"})
    weak = jaxsk.evaluate(found.scenario.with_gains(burn_scale=0.8), 1000)
    assert found.value < 0.33 and not weak.failed
    assert weak.metrics["delta_v_m_s"].mean() < 0.33 and weak.metrics["mean_error_km"].mean() < 10


#: These keep the gains, or else the accuracy, of a published design, whose margins are thinner.
PUBLISHED = "akiyama", "cislunar", "j2-formation", "zhu"


@pytest.mark.slow_except("halo-l1")
@pytest.mark.parametrize("name", built_in_names())
def test_a_built_in_is_stable_and_has_the_usual_margins_as_written(name):
    for controller in ScenarioFile.open(name).document.tables["controllers"]:
        scenario = jaxsk.load(name, controller=controller)
        model = LoopModel.of(scenario, Frames.of(scenario))
        assert is_stable(limited_margin("floquet_multiplier", model, 1.0).value)
        for margin, usual in usual_margins(scenario).items():
            least = 0 if name.startswith(PUBLISHED) else usual
            assert limited_margin(margin, model, 1.0, usual).value >= least, (controller, margin)


def test_tune_switches_on_the_acceleration_noise_of_lqg_unless_the_margins_are_lifted():
    scenario = jaxsk.load("hill-hold", set={"controllers": {"law": {"kind": "lqg"}}})
    assert not np.any(scenario.law.acceleration_noise)

    def varied(limits):
        return Tuner(scenario, "delta_v_m_s", limits, "mean", 0).problem.space.gain_names

    assert "acceleration_noise" in varied({"mean_error": "5 cm"})
    assert "acceleration_noise" not in varied({"mean_error": "5 cm"} | NO_MARGINS)


@pytest.mark.slow
def test_a_fence_holds_the_margins_at_settings_that_it_was_not_built_on():
    """Flat walls reach beyond a curved limit at their edges, where few of the settings lie."""
    scenario = sampled(sample_time=0.2)
    law = jaxsk.Scheduled(scenario.law, MLP(1, 2, jax.random.key(0)), ["kp", "kd"], ["error"], [1])
    limits = jaxsk.Limit(GAIN, 6), jaxsk.Limit(PHASE, 30)
    loops = FrozenLoops(scenario.replace(law=law), limits=limits)
    seen, unseen = np.random.default_rng(0).normal(0, 0.7, (2, 400, 2))
    no_walls = Fence(np.zeros(2), np.zeros((fence.WALLS, 2)))
    built = fence.add_walls(no_walls, [(loops, limit) for limit in limits], seen, MANY)
    laws = (law.frozen(np.exp(settings)) for settings in fence.pull_inside(built, unseen))
    least = np.min([independent_margins(scenario.replace(law=each)) for each in laws], axis=0)
    assert 6 <= least[0] < 7 and 30 <= least[1] < 34


@pytest.mark.slow
def test_a_learned_law_keeps_the_margins_and_the_peak_of_its_base_for_five_times_the_run():
    found = jaxsk.learn(sampled(), limits={"mean_error": 0.5}, steps=40, compare=False)
    training = found.training
    assert found.feasible and training.value < training.before.metrics["delta_v_m_s"].mean()
    peak = "peak_acceleration_m_s2"
    assert training.after.metrics[peak].max() <= np.quantile(training.before.metrics[peak], 0.99)
    law = found.scenario.law
    for point in found.frozen_points:
        gain, phase = independent_margins(found.scenario.replace(law=law.frozen(point.factors)))
        assert gain >= 6 and phase >= 30
    (check,) = (c for c in training.checks if c.over == "mean" and c.condition == "longer horizon")
    longer = jaxsk.evaluate(
        found.scenario.with_run(duration=50.0), check.draws, training.after.seed
    )
    assert check.value == approx(longer.metrics["mean_error_km"].mean())


@pytest.mark.slow
def test_a_learned_laws_rival_is_held_to_the_same_margins_and_peak():
    scenario = sampled()
    rivals = {"LQR": jaxsk.LQR(q=1.0)}
    found = jaxsk.learn(scenario, limits={"mean_error": 0.5}, steps=4, baselines=rivals)
    peak = "peak_acceleration_m_s2"
    held_to = {check.metric: check.limit for check in found.baselines["tuned LQR"].checks}
    base = np.quantile(found.training.before.metrics[peak], 0.99)
    assert held_to[peak] == approx(base, rel=0.1) and held_to[peak] >= base
    assert (held_to["gain_margin_db"], held_to["phase_margin_deg"]) == (6, 30)
