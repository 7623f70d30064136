"""What a scheduled law reads, and what bounds it, against closed forms and the fixed laws."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import PD, SMALL, approx, loaded_law, quickly, toy

import jaxsk
from jaxsk.control.safeguards import Fence, Guard
from jaxsk.control.scheduled import Trim

RUN = jaxsk.Run(20.0, sample_time=0.05, step=0.05)


class Fixed(jaxsk.AbstractSchedule):
    outputs: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))

    def __call__(self, state, inputs):
        return state, jnp.asarray(self.outputs)


def scheduled(base, gains, outputs, inputs=("error",), scale=1.0, **more):
    schedule, scales = Fixed(np.array(outputs, float)), np.full(len(inputs), scale)
    return base.replace(law=jaxsk.Scheduled(base.law, schedule, gains, inputs, scales, **more))


history = quickly(lambda scenario: jaxsk.simulate(scenario, history=True).history)


@pytest.mark.parametrize("velocity_noise", [None, 0.05])
def test_lqg_with_its_noise_scheduled_is_lqg_designed_for_that_noise(velocity_noise):
    assumed = {"disturbance_drift": 0.01, "initial_velocity": 1.0, "initial_disturbance": 0.3}
    law = jaxsk.LQG(about="start", position_noise=0.02, velocity_noise=velocity_noise, **assumed)
    base = toy(law, 0.5, RUN, sensor=jaxsk.Sensor(0.02, velocity_noise))
    ours = history(scheduled(base, ["position_noise", "disturbance_drift"], np.log([3, 0.5])))
    theirs = history(base.with_gains(position_noise=0.06, disturbance_drift=0.005))
    np.testing.assert_allclose(
        ours.command, theirs.command, atol=1e-5 * np.abs(theirs.command).max()
    )


def test_a_navigator_is_steered_and_its_signals_reveal_an_outage():
    base = toy(PD(), 0.5, RUN, sensor=jaxsk.Sensor(0.02, interval=0.2, delay=0.1))
    base = base.replace(faults=[jaxsk.SensorOutage(10.0, 2.0)])
    base = base.replace(navigation=jaxsk.propose(jaxsk.KalmanFilter, base))
    name, inputs = "navigation.acceleration_noise", ("since_fix", "uncertainty")
    ours = history(scheduled(base, [name], [np.log(4)], inputs, scale=0.1))
    theirs = history(base.with_gains(**{name: 4 * base.gains[name].value}))
    # The factor is one until the law has had its first fix.
    np.testing.assert_allclose(
        ours.command[200:], theirs.command[200:], atol=2e-3 * np.abs(theirs.command).max()
    )
    since_fix, uncertainty = 0.1 * 10 ** np.asarray(ours.memory.inputs).T
    assert since_fix[[190, 241]] == approx([0.1, 2.25], abs=1e-3)
    assert uncertainty[241] > 5 * uncertainty[190]


@pytest.mark.slow
def test_the_noise_and_the_thrusters_health_are_measured_from_the_fixes():
    base = toy(
        PD(kp=4.0, kd=4.0),
        run=jaxsk.Run(40.0, sample_time=0.05, step=0.05),
        sensor=jaxsk.Sensor([1e-4, 3e-4, 9e-4], 1e-4),
        faults=[jaxsk.Fault(20.0, 100.0, loss=0.5)],
    ).replace(injection=jaxsk.Injection())
    law = jaxsk.Scheduled(base.law, Fixed(), ["kp"], ["noise", "effectiveness"], [1e-3, 0.1])
    memory = history(base.replace(law=law)).memory
    np.testing.assert_allclose(memory.statistics.variance[390] ** 0.5, [1e-4, 3e-4, 9e-4], rtol=0.3)
    moving = base.replace(law=law, reference=jaxsk.spinning_pair(0.3, 6.0, 0.3, 0.2, 0.1))
    assert history(moving).memory.inputs[np.array([390, 790]), 1] == approx([1.0, 0.5], abs=0.1)


def test_a_residual_can_coast_and_never_exceeds_its_bound():
    base, weights = toy(run=RUN), [-1, 0, 0, 0, 0]
    assert not np.any(history(scheduled(base, [], weights, residual_limit=10.0)).command)
    flown = history(scheduled(base, [], [1, 0, 9, -9, 9], residual_limit=0.1))
    own = -(1e3 * flown.error_km + 2 * flown.velocity_m_s)
    added = np.linalg.norm(flown.command - own, axis=1)
    assert added.max() == approx(100.0, rel=1e-9)
    capped = history(scheduled(base, ["kp"], [0], command_limit=0.2)).command
    assert np.linalg.norm(capped, axis=1).max() == approx(200.0, rel=1e-9)


def test_axes_can_have_factors_of_their_own_without_the_noise_signal():
    base, factors = toy(jaxsk.LQR(about="start"), run=RUN), np.array([0.5, 1.0, 4.0])
    base = base.replace(injection=jaxsk.Injection([1.0, 2.0, 3.0]))
    apart = {"per_axis": ["velocity_scale"], "trim": Trim(np.log(factors), np.zeros(1))}
    flown = history(scheduled(base, ["velocity_scale"], [np.log(2)], **apart))
    expected = history(base.with_gains(velocity_scale=2 * factors))
    np.testing.assert_allclose(flown.command, expected.command, atol=1e-8)


def test_a_fence_keeps_any_settings_inside_and_leaves_those_inside_alone():
    random = np.random.default_rng(0)
    fence = Fence(random.normal(size=4), random.normal(size=(6, 4)))
    settings = fence.centre + random.normal(size=(500, 4)) * random.lognormal(size=(500, 1))
    moved = np.asarray(jax.vmap(fence)(settings))
    before, after = (((x - fence.centre) @ fence.walls.T).max(1) for x in (settings, moved))
    np.testing.assert_allclose(after, np.minimum(before, 1), atol=1e-12)
    np.testing.assert_allclose(moved[before < 1], settings[before < 1], atol=1e-12)
    assert 50 < np.sum(before < 1) < 450


def test_the_guard_flies_the_base_gains_until_the_inputs_have_been_back_for_a_while():
    guard = Guard(np.zeros(1), np.full((1, 1), -9.0), np.full((1, 1), -1.0), np.array(2.0))
    flown = history(scheduled(toy(run=RUN), ["kp"], [np.log(2)], guard=guard))
    back = flown.time_s[np.linalg.norm(flown.error_km, axis=1) > 0.1].max()
    is_base = flown.time_s < back + 2 - 0.06
    assert np.all(flown.memory.factors[is_base] == 1)
    np.testing.assert_allclose(flown.memory.factors[flown.time_s > back + 2.06], 2)
    np.testing.assert_allclose(flown.command[is_base], history(toy(run=RUN)).command[is_base])


@pytest.fixture
def small(tmp_path):
    """A scenario, and a gains file for it with all that a learned law can have."""
    (path := tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    scenario = loaded_law(jaxsk.load(path))
    jaxsk.save_gains(tmp_path / "gains.toml", scenario, controller="adrc")
    return scenario, path, tmp_path / "gains.toml"


def test_every_part_of_a_learned_law_survives_its_file(small):
    scenario, path, gains = small
    ours, theirs = (
        jax.tree.flatten(jaxsk.load(path, gains=gains).law),
        jax.tree.flatten(scenario.law),
    )
    assert ours[1] == theirs[1]
    for new, old in zip(ours[0], theirs[0], strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-14)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("centre = [", "centre = [1, ", "schedule.fence.centre"),
        ('hold = "', 'hold = "-', "schedule.guard.hold"),
        ('"noise", ', "", "schedule.scales"),
        ('residual_limit = "', 'residual_limit = "-', "schedule.residual_limit"),
    ],
)
def test_a_damaged_part_is_named(small, old, new, key):
    _, path, gains = small
    gains.write_text(gains.read_text().replace(old, new, 1))
    with pytest.raises(jaxsk.InputError, match=f"gains.toml.*{key}"):
        jaxsk.load(path, gains=gains)


def test_a_stored_law_with_every_part_flies_as_it_did_when_it_was_saved():
    stored = Path(__file__).parent / "stored" / "release-1.3"
    flown = history(jaxsk.load(stored / "small.toml", gains=stored / "learned-gains.toml"))
    commands = np.loadtxt(stored / "learned-commands.txt")
    np.testing.assert_allclose(flown.command[::10], commands, rtol=1e-7, atol=1e-14)
