import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from toys import SMALL, approx, noisy_toy

import jaxsk
from jaxsk.analysis import statistics
from jaxsk.core.noise import Noise
from jaxsk.simulation import batches as evaluation

FUEL = "delta_v_m_s"


def test_a_run_depends_only_on_its_seed_and_index():
    scenario = noisy_toy()
    many, few = jaxsk.evaluate(scenario, 100, 3), jaxsk.evaluate(scenario, 5, 3, block=1)
    np.testing.assert_allclose(many.metrics[FUEL][:5], few.metrics[FUEL], rtol=1e-12)
    replayed = many.replay(77)
    assert replayed.history.delta_v_m_s[-1] == approx(many.metrics[FUEL][77], rel=1e-12)
    assert jaxsk.simulate(scenario, 3, index=77).metrics[FUEL] == approx(
        many.metrics[FUEL][77], rel=1e-12
    )
    assert (
        len(np.unique(np.r_[many.metrics[FUEL], jaxsk.evaluate(scenario, 100, 4).metrics[FUEL]]))
        == 200
    )


@pytest.mark.parametrize(
    ("distribution", "truth"),
    [
        (jaxsk.Normal(9.0, 0.5), scipy.stats.norm(9, 0.5)),
        (
            jaxsk.Normal(1.0, 2.0),
            scipy.stats.truncnorm(-0.5, np.inf, 1, 2),
        ),  # a gain is never negative
        (jaxsk.Uniform(2.0, 5.0), scipy.stats.uniform(2, 3)),
        (jaxsk.LogUniform(0.1, 10.0), scipy.stats.loguniform(0.1, 10)),
    ],
)
def test_distributions_match_scipy_and_leave_other_draws_alone(distribution, truth):
    import jax

    def draws(scenario):
        return jax.jit(jax.vmap(lambda index: scenario.draw(Noise.of_run(0, index))))(
            np.arange(4000)
        )

    found = draws(noisy_toy().with_gains(kp=distribution))
    assert scipy.stats.kstest(found["law.kp"], truth.cdf).pvalue > 0.01
    np.testing.assert_array_equal(
        found["injection.position"], draws(noisy_toy())["injection.position"]
    )


def test_failures_are_counted_by_cause_and_said_aloud():
    batch = jaxsk.evaluate(
        noisy_toy().with_gains(kp=jaxsk.Choice([9.0, 0.0]), kd=0.1).with_run(diverge_at=10.0), 200
    )
    summary, lost = batch.summary(), batch.results.drawn["law.kp"] == 0
    assert 70 < lost.sum() < 130 and not batch.results.ok[lost].any()
    assert batch.results.ok[~lost].mean() > 0.5
    others = dict.fromkeys(("impact", "non-finite", "no-propellant"), 0)
    assert summary["failures"] == {"diverged": batch.failed} | others
    assert summary["metrics"][FUEL]["count"] == 200 - batch.failed
    assert f"{batch.failed} of 200 runs FAILED" in repr(batch) and "<table>" in batch._repr_html_()


def test_sobol_points_are_stratified_and_a_prefix_of_more():
    scenario = noisy_toy()
    few, many = (
        jaxsk.evaluate(scenario, runs, sampling="sobol").results.drawn["injection.position"]
        for runs in (64, 100)
    )
    np.testing.assert_array_equal(few, many[:64])
    for column in scipy.stats.norm.cdf(few).T:
        np.testing.assert_array_equal(np.sort((64 * column).astype(int)), np.arange(64))


def test_a_grid_flies_every_pair_on_the_same_draws():
    scenario = noisy_toy()
    batch = jaxsk.evaluate(scenario, 16, grid={"kp": [4.0, 9.0], "kd": [3.0, 5.0, 6.0]})
    alone = jaxsk.evaluate(scenario.with_gains(kp=4.0, kd=6.0), 100).metrics[FUEL][:16]
    assert batch.summary()["grid"]["means"][FUEL][0][2] == approx(alone.mean(), rel=1e-12)
    assert len(jaxsk.plot(batch).axes) == 4


def test_confidence_intervals_cover_the_truth():
    samples = np.sort(np.random.default_rng(0).exponential(size=(600, 400)))
    for truth, intervals in (
        (1.0, map(statistics.mean_interval, samples)),
        (np.log(20), (statistics.percentile_interval(sample, 95) for sample in samples)),
    ):
        assert 0.925 < np.mean([low <= truth <= high for low, high in intervals]) < 0.99
    assert statistics.share_interval(3, 50) == approx(scipy.stats.binomtest(3, 50).proportion_ci())
    never = statistics.describe(np.array([1.0, 2.0, 3.0, 4.0, np.inf]))
    assert (never.p50, never.mean, never.max, never.never) == (3, None, None, 1)


def test_an_interrupted_batch_resumes_where_it_stopped(tmp_path):
    scenario, seen = noisy_toy(), []

    def interrupt(stage, done, total, note=""):
        if done >= 128:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxsk.evaluate(scenario, 1000, progress=interrupt, store=jaxsk.Checkpoint(tmp_path))
    resumed = jaxsk.evaluate(
        scenario,
        1000,
        progress=lambda *state: seen.append(state[1]),
        store=jaxsk.Checkpoint(tmp_path),
    )
    assert 128 <= seen[0] < 1000
    np.testing.assert_array_equal(
        resumed.metrics[FUEL], evaluation.evaluate(scenario, 1000).metrics[FUEL]
    )


def test_oversized_requests_are_refused_with_an_estimate():
    with pytest.raises(jaxsk.InputError, match=r"1e\+09 runs of 200 steps \(about 5.56 h"):
        jaxsk.evaluate(noisy_toy(), 10**9)
    with pytest.raises(jaxsk.InputError, match=r"needs 1e\+10 steps"):
        noisy_toy().with_run(sample_time=1e-9)
    with pytest.raises(jaxsk.InputError, match="keep one point in 6"):
        jaxsk.simulate(noisy_toy().with_run(sample_time=1e-6), history=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["evaluate", "--runs", "100"], ["tune", "--set", "tune.iterations=3"]]
)
def test_two_processes_with_one_core_and_two_give_what_one_does(words, cli, tmp_path):
    import json

    (tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = os.environ | {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_NUM_PROCESSES": "2",
    }
    command = [
        sys.executable,
        "-m",
        "jaxsk",
        *words,
        "small.toml",
        "--json",
        "--distributed",
        "--out",
        "both",
    ]
    processes = [
        subprocess.Popen(
            command,
            env=shared | {"JAX_PROCESS_ID": rank, "JAX_NUM_CPU_DEVICES": cores},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank, cores in ("01", "12")
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0] and outputs[1] == ""
    both, one = json.loads(outputs[0]), cli(*words, "small.toml", "--json").json
    assert both.get("after", both)["metrics"][FUEL]["mean"] == approx(
        one.get("after", one)["metrics"][FUEL]["mean"], rel=1e-6
    )
