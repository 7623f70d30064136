"""Training a self-tuning law: that it gains, and that the limits bind the law itself."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm
from toys import PD, approx, noisy_toy, toy

import jaxsk
from jaxsk.analysis.comparison import GoalValue, LawFigures
from jaxsk.analysis.statistics import MeanDifference, PairedDifference
from jaxsk.analysis.wiring import add_schedule
from jaxsk.core.hooks import silent
from jaxsk.io.config.goals import tune_arguments
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.optimize.batch import Draws
from jaxsk.optimize.parameters.schedule import schedule_space
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.settings import LearnSettings, TuneSettings
from jaxsk.optimize.solvers.base import Task
from jaxsk.optimize.solvers.steppers import UserOptimizer, deserialize, serialize
from jaxsk.optimize.solvers.training import Trainable, Trainer
from jaxsk.optimize.stress import DIVERGENCE, StressTest
from jaxsk.optimize.tuner import Tuner
from jaxsk.report.summaries import Objective
from jaxsk.report.text.learning import worse_than_base

FUEL, ERROR, PEAK = "delta_v_m_s", "mean_error_km", "peak_thrust_n"


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_users_own_schedule_learns_resumes_and_is_saved(tmp_path):
    class Line(jaxsk.AbstractSchedule):
        slopes: np.ndarray

        def __init__(self, inputs, outputs, key):
            self.slopes = np.zeros((outputs, inputs))

        def __call__(self, state, inputs):
            return state, self.slopes @ inputs

    def interrupt(stage, done, *_):
        if stage == "training" and done > 25:
            raise KeyboardInterrupt

    problem = noisy_toy(), FUEL, {ERROR: 0.2}
    settings = {"schedule": Line, "steps": 80, "truncate": 6.0, "compare": False, "test_draws": 256}
    with pytest.raises(KeyboardInterrupt):
        jaxsk.learn(*problem, progress=interrupt, store=jaxsk.Checkpoint(tmp_path), **settings)
    found = jaxsk.learn(*problem, store=jaxsk.Checkpoint(tmp_path), **settings)
    assert (
        found.feasible and 60 <= found.training.gradients <= 63 and len(found.training.trace) == 80
    )
    assert found.training.after.minus(found.training.before)["metrics"][FUEL]["mean_ci95"][1] < 0
    assert (
        np.abs(found.scenario.law.schedule.slopes).max() > 0.05 and len(jaxsk.plot(found).axes) == 3
    )

    jaxsk.save_gains(
        tmp_path / "own.toml", found.scenario.replace(system=jaxsk.load("cai-emff").system)
    )
    with pytest.raises(jaxsk.InputError, match="like=law"):
        jaxsk.load("cai-emff", gains=tmp_path / "own.toml")
    loaded = jaxsk.load("cai-emff", gains=tmp_path / "own.toml", like=found.scenario.law).law
    np.testing.assert_array_equal(loaded.schedule.slopes, found.scenario.law.schedule.slopes)
    assert loaded.law.kp == approx(found.scenario.law.law.kp, rel=1e-14)


@pytest.mark.slow
def test_training_gains_although_narrow_smoothing_makes_the_gradient_noise():
    class Rippled(PD):
        """The ripple is too small to change a run, and its slope hides the true one."""

        def command(self, memory, seen):
            is_narrow = (seen.smoothing > 0) & (seen.smoothing < 0.05)
            ripple = 1e-6 * is_narrow * jnp.sin(1e11 * (self.kp + self.kd))
            return super().command(memory, seen) * (1 + ripple)

    scenario = noisy_toy().replace(law=Rippled(kp=9.0, kd=6.0))
    settings = {"schedule": "rule", "steps": 40, "compare": False, "test_draws": 256}
    settings |= {"smoothing": 0.1, "search": "local", "same_peak": False}
    found = jaxsk.learn(scenario, FUEL, {ERROR: 0.2, "floquet_multiplier": "none"}, **settings)
    assert found.feasible
    assert found.training.value < 0.9 * found.training.before.metrics[FUEL].mean()


def disk_margin(kp, kd):
    """Of one axis of the sampled toy, from its sensitivity function."""
    step = expm(0.05 * np.array([[0, 1, 0], [0.5, 0, 1], [0, 0, 0]]))
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 2000))[:, None, None]
    loop = (np.linalg.inv(z * np.eye(2) - step[:2, :2]) @ step[:2, 2]) @ [kp, kd]
    assert np.abs(np.linalg.eigvals(step[:2, :2] - np.outer(step[:2, 2], [kp, kd]))).max() < 1
    return 1 / np.abs(1 / (1 + loop) - 0.5).max()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_limits_bind_the_learned_law_and_a_guard_watches_it():
    limits = [
        jaxsk.Limit(ERROR, 0.2),
        jaxsk.Limit(PEAK, 9e3, "p90"),
        jaxsk.Limit("disk_margin", 0.7),
    ]
    told = []
    found = jaxsk.learn(
        noisy_toy(),
        FUEL,
        limits,
        progress=lambda stage, done, *_: told.append((stage, done)),
        schedule=lambda inputs, outputs, key: eqx.nn.GRUCell(inputs, 2, key=key),
        optimizer=optax.adamw(0.05),
        inputs=["error", "time"],
        steps=40,
        guard=True,
        compare=False,
        test_draws=400,
        validation_horizon=1.0,
    )
    assert found.feasible and found.guarded_runs < 8
    assert (
        found.training.after.metrics[FUEL].mean() < 0.9 * found.training.before.metrics[FUEL].mean()
    )
    assert "visited gains" in {check.condition for check in found.training.checks}
    assert told.index(("checking margins", 2)) < told.index(("training", 1))

    scenario, base = found.scenario, found.scenario.law.law
    runs = jax.vmap(lambda index: jaxsk.simulate(scenario, 77, index=index, history=True))
    flown = runs(np.arange(100))
    assert np.quantile(flown.metrics[PEAK], 0.9) <= 9e3
    gains = np.array(flown.history.memory.factors).reshape(-1, 2) * np.array([[base.kp, base.kd]])
    corners = np.log(gains) @ [[1, 0, 1, 1], [0, 1, 1, -1]]
    visited = [*corners.argmin(0), *corners.argmax(0), *range(0, len(gains), 499)]
    assert min(disk_margin(*gains[row]) for row in visited) >= 0.7
    assert np.ptp(np.log(gains), axis=0).max() > 0.3

    far = scenario.replace(injection=jaxsk.Injection(position=jaxsk.Normal(30.0, 1.0)))
    assert np.all(jaxsk.simulate(far, history=True).history.memory.factors[:20] == 1)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_safeguards_cover_the_longer_runs_of_validation():
    class Drifting(PD):
        """Its error grows as the square of time, so a longer run leaves a shorter one's range."""

        def command(self, memory, seen):
            return super().command(memory, seen) + 0.01 * seen.time**2

    settings = {"free": ["kp"], "bounds": {"kp": [1, 4]}, "search": "local", "compare": False}
    scenario = toy(Drifting(), run=jaxsk.Run(10.0, sample_time=0.1))
    found = jaxsk.learn(scenario, ERROR, inputs=["error"], steps=3, guard=True, **settings)
    flown = jaxsk.simulate(found.scenario.lasting(100.0), history=True).history
    assert 50 < flown.time_s[np.argmax(flown.memory.guarded_until > 0)] < 75
    assert found.guarded_runs == 0
    assert max(point["time_s"] for point in found.frozen) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "steps"),
    [(optax.lbfgs(), 3), (optax.sgd(0.5, 0.1), 12), (optax.noisy_sgd(0.5, 1e-12, key=0), 12)],
)
def test_any_optimiser_steps_and_resumes_with_any_module(optimizer, steps):
    module = eqx.nn.MLP(1, 2, 3, 1, key=jax.random.key(0))
    law = add_schedule(noisy_toy(), module, LearnSettings(inputs=["error"]), 0)
    space = Space(schedule_space(noisy_toy().replace(law=law), TuneSettings(), None).blocks[:-1])
    x, target = space.start, space.start + 0.5

    def merit(x):
        return np.sum((x - target) ** 2) / 2, x - target

    stepper = UserOptimizer(space, optimizer)
    for step in range(steps):
        x, saved = stepper(step, x, *merit(x), merit), serialize(stepper.state)
        stepper = UserOptimizer(space, optimizer)
        stepper.state = deserialize(saved, stepper.state)
    np.testing.assert_allclose(x, target, atol=1e-3)
    with pytest.raises(jaxsk.InputError, match="another optimiser"):
        deserialize(saved, UserOptimizer(space, optax.adam(0.1)).state)


def test_the_result_says_where_the_learned_law_is_worse():
    def law(fuel, error, failed=0, gap=None):
        figures = {FUEL: fuel, ERROR: error}
        gaps = PairedDifference(9, dict.fromkeys(figures, MeanDifference(gap, [gap, gap])))
        statistics = [GoalValue(metric, "mean", value) for metric, value in figures.items()]
        return LawFigures(9, failed, figures, statistics, gaps)

    comparison = {
        "as trained": {"learned": law(1.0, 4.9), "best fixed": law(2.0, 3.0, gap=1.0)},
        "a fault": {"learned": law(1.0, 6.0, 3), "best fixed": law(2.0, 5.5, gap=1.0)},
        "a longer run": {"learned": law(2.1, 1.0), "best fixed": law(2.0, 1.0, gap=0.1)},
    }
    limit = jaxsk.Check(0, "fresh draws", ERROR, "mean", 4.9, 0.0, 5.0)
    assert worse_than_base(comparison, Objective(FUEL, "mean"), [limit]) == [
        "With a fault, it is worse than the best fixed gains: 3 runs fail against 0; mean error is "
        "6 km against 5.5 km.",
        "With a longer run, it is worse than the best fixed gains: fuel (ΔV) is 2.1 m/s against "
        "2 m/s.",
    ]


def test_the_uncertain_halo_is_the_unbiased_one_with_doubtful_noise_and_a_failing_thruster():
    doubts = {
        "sensor.position_noise": {"log_uniform": ["0.3 km", "30 km"]},
        "faults": [
            {
                "kind": "loss-of-effectiveness",
                "onset": {"uniform": ["30 d", "200 d"]},
                "duration": "365 d",
                "loss": {"uniform": [0, 0.6]},
            }
        ],
    }
    built_in = tune_arguments(ScenarioFile.open("halo-l1-uncertain", "adrc", None, {}))
    assert eqx.tree_equal(built_in["scenario"], [jaxsk.load("halo-l1-unbiased", set=doubts)])
    limits = [(limit.metric, limit.value, limit.over) for limit in built_in["limits"]]
    assert limits == [(ERROR, 8.0, "mean"), (PEAK, approx(6e-4), "p95")]


def damper(kd):
    """With a damper alone, a run is lost if its start is fast enough to coast out."""
    run = jaxsk.Run(1.0, sample_time=0.02, step=0.02, diverge_at=1.0)
    start = jaxsk.Injection(velocity=jaxsk.Normal(0.0, [1.0, 0, 0]))
    return toy(PD(kp=0.0, kd=kd), run=run, injection=start)


def lost(draws, kd, widening):
    """By the closed form of how far the sampled damper coasts over the longer run."""
    batch = jaxsk.evaluate(damper(3.0), len(draws.indices), draws.seed)
    reach = (1 - 0.01 * kd) * (1 - (1 - 0.02 * kd) ** 100) / kd
    return widening * np.abs(batch.results.drawn["injection.velocity"][:, 0]) * reach > 1


def test_a_law_must_survive_over_the_longer_horizon_the_widened_draws_that_its_base_does():
    lifted = {"floquet_multiplier": "none"}  # or its drift would be flown for ten times the run
    tuner, draws = Tuner(damper(3.0), FUEL, lifted, "mean", 0, free=["kd"]), Draws(3, range(500))
    weaker = tuner.problem.space.locate({"kd": 1.0}, tuner.first)
    test, ignored = StressTest(tuner.problem, tuner.first), lost(draws, 3.0, 1.4)
    assert (ignored & ~lost(draws, 3.0, 1.25)).any()
    expected = np.flatnonzero(lost(draws, 1.0, 1.25) & ~ignored).tolist()
    assert sorted(test.failures(weaker, draws, 1.25)) == expected
    stress = test.extend(None, weaker, draws, 1.4)
    assert len(stress.indices) == 16 and (lost(draws, 1.0, 1.4) & ~ignored)[[*stress.indices]].all()
    both = tuner.problem.batch.simulate_many(weaker[None], 0.0, Draws(4, range(9)), stress)
    apart = [tuner.problem.batch.simulate(weaker, 0.0, x) for x in (Draws(4, range(9)), stress)]
    np.testing.assert_array_equal(both.values[0], np.vstack([runs.values for runs in apart]))


@pytest.mark.slow
@pytest.mark.parametrize("steps", [25, 30, 35])
def test_training_ends_just_short_of_the_edge_of_failure(steps):
    """Under a noisy sensor less damping is cheaper. Training here moves the gain itself."""
    scenario = damper(9.0).replace(sensor=jaxsk.Sensor(0.0, 0.3))
    posed = Tuner(scenario, FUEL, [], "mean", 0, free=["kd"], mode="reverse").problem
    problem = dataclasses.replace(posed, other_metrics=(DIVERGENCE,))
    options = LearnSettings(steps=steps, learning_rate=0.12, validate_every=5)
    trainable = Trainable(problem.space, problem.space.start)
    trainer = Trainer(problem, trainable, options, Task(0, silent, None))
    best = trainer.run()
    kd = float(np.exp(best.x[0]))
    assert best.miss == 0 and trainer.state.has_failed
    assert not lost(trainer.calibration_draws, kd, 1.15).any()  # the noise moves the edge a little
    assert lost(trainer.calibration_draws, kd, 1.7).any()
