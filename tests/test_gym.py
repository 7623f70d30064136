"""The Gymnasium environments, against the simulator and Gymnasium's own vector form."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from toys import SMALL, approx, noisy_toy

import jaxsk
from jaxsk.gym import StationKeepingEnv, StationKeepingVectorEnv

NAME = "jaxsk/StationKeeping-v0"
pytestmark = pytest.mark.usefixtures("unoptimised")


def pd_action(seen):
    """The action that the toy scenario's PD law would command."""
    return -(9 * seen[..., :3] + 6 * seen[..., 3:6] / 1e3) / 20


def test_the_environment_passes_the_checker_and_repeats_the_simulator():
    scenario = noisy_toy()
    environment = gymnasium.make(NAME, scenario=scenario, error_weight=2.0, render_mode="ansi")
    check_env(environment.unwrapped)
    seen = environment.reset(seed=5)[0]
    rewards = []
    over = False
    while not over:
        seen, reward, failed, over, _ = environment.step(pd_action(seen))
        rewards.append(reward)
        assert not failed
    metrics = jaxsk.simulate(scenario, 5).metrics
    assert len(rewards) == 200
    assert -sum(rewards) == approx(metrics["delta_v_m_s"] + 2 * metrics["mean_error_km"], rel=1e-10)
    for name, value in environment.unwrapped.metrics().items():
        np.testing.assert_allclose(value, metrics[name], rtol=1e-9)
    assert environment.render().startswith("10 s: error ")


def test_an_action_that_is_held_is_the_same_action_repeated():
    repeated = StationKeepingEnv(noisy_toy())
    held = StationKeepingEnv(noisy_toy(), hold=7)
    repeated.reset(seed=1)
    held.reset(seed=1)
    steps = [repeated.step([0.1, 0, -0.2]) for _ in range(7)]
    observation, reward, *_ = held.step([0.1, 0, -0.2])
    np.testing.assert_allclose(observation, steps[-1][0], rtol=1e-12)
    assert reward == approx(sum(step[1] for step in steps))


def test_the_vector_form_gives_what_gymnasiums_own_does_through_failures_and_restarts():
    options = {"scenario": noisy_toy(), "hold": 7, "render_mode": "ansi"}
    batched = gymnasium.make_vec(NAME, 4, **options)
    synced = gymnasium.make_vec(NAME, 4, "sync", **options)
    assert isinstance(batched, StationKeepingVectorEnv)
    seen = batched.reset(seed=3)[0]
    endings = np.zeros(2)
    np.testing.assert_allclose(seen, synced.reset(seed=3)[0], rtol=1e-9)
    for step in range(70):
        actions = np.vstack([0.1 * pd_action(seen[:3]), np.ones(3)])
        seen, *outcome, info = batched.step(actions)
        expected, *expected_outcome, expected_info = synced.step(actions)
        np.testing.assert_allclose(seen, expected, rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(np.array(outcome), np.array(expected_outcome), rtol=1e-8)
        if expected_info:
            known = expected_info["_status"]
            assert info["_status"].tolist() == known.tolist()
            assert info["status"][known].tolist() == expected_info["status"][known].tolist()
        endings += np.sum(outcome[1:], axis=1)
        if step == 40:
            mask = np.array([True, False, False, True])
            seen = batched.reset(options={"reset_mask": mask})[0]
            expected = synced.reset(options={"reset_mask": mask})[0]
            np.testing.assert_allclose(seen, expected, rtol=1e-8, atol=1e-8)
    assert endings.all() and batched.render() == synced.render()


def test_a_picture_is_drawn_of_the_episode_since_its_reset():
    environment = StationKeepingEnv(noisy_toy(), render_mode="rgb_array")
    frames = []
    for _ in range(2):
        seen = environment.reset(seed=0)[0]
        for _ in range(5):
            seen = environment.step(pd_action(seen))[0]
        frames.append(environment.render())
    assert frames[0].shape == (480, 640, 3) and frames[0].dtype == np.uint8
    assert np.array_equal(*frames) and frames[0].std() > 0


def run_script(script, folder):
    """Run a script in a new interpreter, which is safe to fork, and return its printed lines."""
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, cwd=folder, text=True, timeout=300).splitlines()


def test_spawned_workers_give_what_one_process_does():
    observations = []
    for mode, options in (("sync", {}), ("async", {"context": "spawn"})):
        environments = gymnasium.make_vec(NAME, 1, mode, options, scenario=noisy_toy())
        environments.reset(seed=2)
        observations.append(environments.step(np.ones((1, 3)))[0])
        environments.close()
    np.testing.assert_allclose(*observations, rtol=1e-9)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_forked_workers_raise_the_remedy_in_the_parent(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    script = f"""
import gymnasium, jaxsk.gym
from gymnasium.wrappers import ClipAction, NormalizeObservation
for wrappers in [], [ClipAction, NormalizeObservation]:
    try:
        gymnasium.make_vec(
            "{NAME}", 2, "async", dict(context="fork"), wrappers, scenario="small.toml"
        )
    except jaxsk.InputError as error:
        print(error)
"""
    errors = run_script(script, tmp_path)
    assert len(errors) == 2
    assert all('vector_kwargs={"context": "spawn"}' in error for error in errors)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.parametrize(
    ("parent_work", "refusals"),
    [
        ("scenario = jaxsk.load('small.toml'); jaxsk.evaluate(scenario, 2)", 4),
        ("jax.numpy.ones(3)", 2),
        ("", 0),
    ],
)
def test_a_fork_is_refused_only_if_its_parent_has_used_jax(tmp_path, parent_work, refusals):
    (tmp_path / "small.toml").write_text(SMALL)
    script = f"""
import multiprocessing, gymnasium, jaxsk, jax
scenario = None
{parent_work}
def child():
    jax.devices()
    make = lambda file: gymnasium.make("jaxsk.gym:{NAME}", scenario=file)
    calls = [(make, "small.toml"), (jaxsk.load, "small.toml")]
    if scenario is not None:
        calls += [(jaxsk.simulate, scenario), (jaxsk.evaluate, scenario)]
    for function, argument in calls:
        try:
            function(argument)
        except jaxsk.InputError as error:
            print(error)
process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
process.start()
process.join(120)
assert process.exitcode == 0
"""
    errors = run_script(script, tmp_path)
    assert len(errors) == refusals
    assert all('get_context("spawn")' in error for error in errors)


@pytest.mark.parametrize(
    ("key", "value"), [("hold", 0), ("action_scale", -1.0), ("render_mode", "human")]
)
def test_a_bad_option_is_named(key, value):
    with pytest.raises(jaxsk.InputError, match=key):
        StationKeepingEnv(noisy_toy(), **{key: value})
