"""The global search, and gradients that cannot be trusted."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import PD, SMALL, FreeSpace, approx, noisy_toy, toy

import jaxsk

FUEL, ERROR = "delta_v_m_s", "mean_error_km"
CASES = Path(__file__).parent / "cases"
CALM = toy(stiffness=0.5, run=jaxsk.Run(10.0, sample_time=0.05, step=0.05))
#: One step a sample changes the pair's fuel by under a part in a million, at a quarter of the cost.
#: The known optima of the pair keep no margin.
BRISK = ["--set", "run.step=30 s", "--set", "tune.limits.floquet_multiplier=none"]


class TwoWells(jaxsk.AbstractLaw):
    """Thrusts by a function of one gain, least at 100 (1) and next least at 1 (2)."""

    knob: float = jaxsk.gain("", 1.5, size=None)

    def command(self, memory, seen):
        decades = jnp.log10(self.knob)
        return jnp.minimum(2 + decades**2, 1 + 4 * (decades - 2) ** 2) * jnp.array([1e-3, 0, 0])


def test_the_deeper_basin_is_found_and_the_other_is_reported():
    scenario = toy(TwoWells(), run=jaxsk.Run(1.0, step=0.1))
    found = jaxsk.tune(scenario, limits=[])
    assert found.value == approx(1, rel=1e-3) and found.scenario.law.knob == approx(100, rel=0.05)
    first, second = found.search["basins"]
    assert (first["objective"], second["objective"]) == approx((1, 2), rel=1e-2)
    assert second["gain"] == "knob" and second["factor"] == approx(100, rel=0.1)
    assert "found 2 basins" in repr(found)
    assert jaxsk.tune(scenario, limits=[], search="local").value == approx(2, rel=1e-3)


def test_gains_keep_clear_of_failures_too_rare_for_the_training_draws():
    """Less damping saves fuel, until a fast start coasts out: it goes v (1 - exp(-kd)) / kd."""
    run = jaxsk.Run(1.0, sample_time=0.02, step=0.02, diverge_at=1.0)
    start = jaxsk.Injection(velocity=jaxsk.Normal(0.0, [1.0, 0, 0]))
    scenario = toy(PD(kp=0.0, kd=9.0), run=run, injection=start, sensor=jaxsk.Sensor(0.0, 0.3))
    limits = {"mean_error": 1e3, "floquet_multiplier": "none"}  # so that only failures hold it back
    found = jaxsk.tune(scenario, limits=limits, seed=1, validation_draws=1000)
    kd = float(found.scenario.law.kd)
    assert found.feasible and 3.6 < kd / -np.expm1(-kd) < 5.5  # the sigmas at which a run is lost
    assert "a quarter wider" in repr(found)


def test_a_laws_alternative_design_is_searched_about():
    class FarWell(TwoWells):
        @classmethod
        def propose(cls, sizing):
            return {"knob": 1e-3}

        @classmethod
        def alternatives(cls, sizing):
            return [{"knob": 300.0}]

    assert jaxsk.tune(toy(FarWell(knob=1e-3), run=jaxsk.Run(1.0, step=0.1))).value == approx(
        1, rel=1e-3
    )


@pytest.mark.slow
def test_the_low_orbit_pair_leaves_its_poor_basin(cli):
    found = cli("tune", CASES / "pair.toml", "--controller", "pid", *BRISK, "--json")
    assert found.status == 0 and found.json["objective"]["value"] <= 1.05 * 0.107


@pytest.mark.slow
def test_sliding_mode_leaves_the_pairs_poor_basin(cli):
    found = cli("tune", CASES / "pair.toml", "--controller", "smc", *BRISK, "--json")
    assert found.status == 0 and found.json["objective"]["value"] <= 0.060


@pytest.mark.slow
def test_hes_problem_is_solved_as_well_as_another_search_solves_it(cli):
    """Gains that need 8.229 m/s within the limits are known."""
    study = Path(__file__).parent.parent / "tuning/scenarios/he.toml"
    found = cli("tune", study, "--json")
    assert found.status == 0 and found.json["objective"]["value"] <= 8.229


@pytest.mark.slow
def test_a_limit_on_a_metric_that_jumps_is_met_where_slopes_stall_outside_it(cli):
    """Settling time jumps when the error leaves its band again. Gains with 2.9 days are known."""
    study = Path(__file__).parent.parent / "tuning/scenarios/zhu-random.toml"
    found = cli("tune", study, "--controller", "plain", "--json")
    assert found.status == 0 and found.json["objective"]["value"] <= 30


@pytest.mark.slow
def test_sliding_mode_finds_the_pairs_best_basin(cli):
    law = "controllers={smc={kind='sliding-mode'}}"
    found = cli("tune", CASES / "pair.toml", "--set", law, *BRISK, "--json")
    assert found.status == 0 and found.json["objective"]["value"] <= 0.060


@pytest.mark.slow
def test_a_front_shares_its_basin_and_marks_limits_that_do_not_bind(cli):
    words = "pareto", CASES / "pair.toml", "--controller", "adrc", "--levels", "0.2 m,1 m,5 m"
    front = cli(*words, *BRISK, "--out", "out", "--json").json["fronts"]["adrc"]
    assert [point["binds"] for point in front] == [True, False, False]
    assert front[0]["objective"] > front[1]["objective"] >= front[2]["objective"]
    assert front[1]["objective"] <= 1.05 * 0.169
    cli("report", "out")
    assert "does not bind" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_gains_twelve_decades_off_are_no_obstacle():
    """Unit weights are far too stiff in metres and seconds; the file's own are about right."""
    settings = {"run.step": "30 s", "controllers.lqr.about": "start"}
    written = jaxsk.load(CASES / "pair.toml", "lqr", set=settings)
    found = jaxsk.tune(written.with_gains(q=[1.0] * 6), FUEL, {ERROR: 1e-3}, share_axes=True)
    local = jaxsk.tune(written, FUEL, {ERROR: 1e-3}, share_axes=True, search="local")
    assert found.feasible and found.value <= 1.01 * local.value


@pytest.mark.slow
def test_a_proposal_suits_a_fixed_step_on_which_unit_weights_are_refused():
    scenario = toy(jaxsk.LQR(about="start"), run=jaxsk.Run(3000.0, step=5.0))
    found = jaxsk.tune(scenario, FUEL, {ERROR: 0.1}, share_axes=True)
    assert found.feasible
    with pytest.raises(jaxsk.InputError, match="too coarse"):
        jaxsk.tune(scenario.with_gains(q=2.0), FUEL, {ERROR: 0.1})


@pytest.mark.slow
def test_hans_law_from_its_kind_beats_linear_adrc_at_daily_sampling(cli):
    law = "controllers={han={kind='nonlinear-adrc'}}"
    found = cli("tune", CASES / "daily.toml", "--set", law, "--json").json
    assert found["feasible"] and found["objective"]["value"] <= 2.04


def test_an_unstable_loop_has_the_same_margins_in_both_tables():
    unstable = CALM.with_gains(kp=0.2)
    found = jaxsk.tune(unstable, FUEL, {"phase_margin_deg": 45}, bounds={"kp": (0.1, 0.3)})
    check = next(check for check in found.checks if check.metric == "phase_margin_deg")
    assert (
        not found.feasible
        and check.value == 0 == jaxsk.margins(found.scenario).phase_margin_deg.min()
    )


@pytest.mark.slow
def test_all_laws_are_ranked_on_the_same_draws(cli):
    Path("small.toml").write_text(SMALL + '[controllers.pid]\nkind = "pid"\n', encoding="utf-8")
    words = "small.toml", "--set", "controllers.gentle=none"
    found = cli("tune", *words, "--controller", "all", "--out", "out", "--json").json
    ranking = found["ranking"]
    first, second = ranking["laws"]
    assert (
        {first["controller"], second["controller"]}
        == found["controllers"].keys()
        == {"adrc", "pid"}
    )
    assert first["objective"] < second["objective"]
    low, high = second["over_best_ci95"]
    assert (low + high) / 2 == approx(second["objective"] - first["objective"])
    for law, gains in ((first, found), (second, found["controllers"][second["controller"]])):
        scenario = jaxsk.load("small.toml", gains=gains["gains_file"])
        again = jaxsk.evaluate(scenario, ranking["runs"], ranking["seed"])
        assert again.metrics[FUEL].mean() == approx(law["objective"], rel=1e-9)
    cli("report", "out")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "ranks first" in page and "adrc in gains-1.toml, pid in gains-2.toml" in page


def test_a_law_that_misses_the_limits_ranks_last_and_shares_of_the_start_are_the_first_laws():
    class Weak(jaxsk.AbstractLaw):
        kd: float = jaxsk.gain("1/s", 1.0)

        def command(self, memory, seen):
            return -0.01 * jnp.tanh(seen.error + self.kd * seen.error_rate)

    adrift = CALM.replace(system=FreeSpace())
    scenarios = {"pd": adrift, "weak": adrift.replace(law=Weak())}
    ranking = jaxsk.tune_all(scenarios, FUEL, [jaxsk.Limit(ERROR, 1.0, relative=True)])
    assert list(ranking.tunings) == ["pd", "weak"] and "NOT MET" in repr(ranking)
    other_way = jaxsk.tune_all(
        dict(reversed(scenarios.items())), FUEL, {ERROR: 0.2}, search="local"
    )
    assert list(other_way.tunings) == ["pd", "weak"]
    assert ranking.values["weak"] < ranking.values["pd"]
    limits = [[check.limit for check in found.checks] for found in ranking.tunings.values()]
    assert limits[0] == limits[1]


def test_a_law_that_cannot_fly_is_named_before_any_is_tuned(cli):
    Path("small.toml").write_text(SMALL + '[controllers.z]\nkind = "lqr"\n', encoding="utf-8")
    done = cli("tune", "small.toml", "--controller", "all")
    assert done.status == 2 and "velocity measurement" in done.err and "'z'" in done.err
    assert "screening" not in done.err and not Path("results").exists()


def test_the_gains_of_a_1_0_0_checkpoint_become_a_start(tmp_path):
    stored = Path(__file__).parent / "stored/version-1"
    shutil.copytree(stored / "interrupted-tune/checkpoint", tmp_path / "old")
    scenario, x = (
        jaxsk.load(stored / "tune/scenario.toml"),
        np.load(tmp_path / "old/start-0-0.npz")["x"],
    )
    old = scenario.with_gains(controller_bandwidth=np.exp(x[0]), observer_bandwidth=np.exp(x[1]))
    arguments = {"limits": {ERROR: 3e-4}, "search": "local", "iterations": 1}
    resumed = jaxsk.tune(scenario, **arguments, store=jaxsk.Checkpoint(tmp_path / "old"))
    assert resumed.trace[0] == approx(jaxsk.tune(old, **arguments).trace[0], rel=1e-6)


class NormAtZero(PD):
    """The same law, but the derivative of a norm at zero is NaN."""

    def command(self, memory, seen):
        zero = self.kp * (seen.error - seen.error)  # the compiler would fold a product with 0
        return super().command(memory, seen) * (1 + jnp.linalg.norm(zero))


def test_a_gradient_that_is_not_finite_is_named_and_done_without():
    found = jaxsk.tune(CALM.replace(law=NormAtZero()), FUEL, {ERROR: 0.1}, mode="reverse")
    assert found.feasible and any("not finite" in note for note in found.notes)
    assert found.value == approx(jaxsk.tune(CALM, FUEL, {ERROR: 0.1}).value, rel=0.02)
    margins = jaxsk.margins(found.scenario)
    assert not margins.is_linear and "no margins" in repr(margins)


def test_a_capture_time_is_minimised_without_its_zero_gradient():
    scenario = CALM.with_run(capture_within=0.05, step=0.01)
    limits = {"peak_acceleration_m_s2": 4e3, "floquet_multiplier": "none"}
    found = jaxsk.tune(scenario, "capture_time_s", limits)
    # With at most 4 of thrust against a push of 0.5, covering 0.95 takes at least 0.71.
    assert found.feasible and 0.71 < found.value < 0.95 < found.before.metrics["capture_time_s"][0]
    assert any("capture time is zero" in note for note in found.notes)
    assert {row["capture_time_s"] for row in found.sensitivity["gains"].values()} == {None}
    assert "No sensitivity is given for capture time" in repr(found)


def test_a_chaotic_loop_prints_no_sensitivity():
    class Chaos(jaxsk.AbstractLaw):
        growth: float = jaxsk.gain("", 3.85, size=None)

        def start(self, seen):
            return jnp.array(0.3)

        def advance(self, memory, seen, applied):
            return self.growth * memory * (1 - memory)

        def command(self, memory, seen):
            return 1e-3 * memory * jnp.ones(3)

    scenario = toy(Chaos(), run=jaxsk.Run(10.0, sample_time=0.05, step=0.05))
    found = jaxsk.tune(scenario, limits=[], bounds={"growth": (3.87, 3.9)}, validation_horizon=1.0)
    assert any("disagrees" in note for note in found.notes)
    assert found.sensitivity["withheld"] == [FUEL] and "% change" not in repr(found)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


class OwnDerivative(PD):
    def command(self, memory, seen):
        return doubled(super().command(memory, seen) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "sample_time"), [("auto", None), ("forward", 0.05)])
def test_a_law_with_a_custom_vjp_tunes_and_has_margins(mode, sample_time):
    plain = CALM.with_run(sample_time=sample_time)
    problem = FUEL, {ERROR: 0.1, "phase_margin_deg": 30}
    found = jaxsk.tune(plain.replace(law=OwnDerivative()), *problem, mode=mode)
    assert found.feasible and found.value == approx(jaxsk.tune(plain, *problem).value, rel=0.01)
    same = plain.with_gains(kp=found.scenario.law.kp, kd=found.scenario.law.kd)
    ours, theirs = (jaxsk.margins(s).phase_margin_deg for s in (found.scenario, same))
    assert ours == approx(theirs, rel=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_learning_says_when_its_gradients_were_of_no_use():
    scenario = noisy_toy().replace(law=NormAtZero(kp=9.0, kd=6.0))
    settings = {"schedule": "rule", "steps": 3, "compare": False, "test_draws": 64}
    found = jaxsk.learn(scenario, FUEL, {ERROR: 0.2}, **settings)
    assert "3 of 3 training steps" in repr(found)
