"""Every law on every plant, and every gain's gradient."""

import functools

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from toys import approx, quickly, toy

import jaxsk
from jaxsk.control.schedules import MLP, Recurrent, Rule
from jaxsk.core.distributions import nominal
from jaxsk.core.fields import gains_of
from jaxsk.core.noise import Noise
from jaxsk.io.config.kinds import BANDWIDTH_FORMS, LAWS
from jaxsk.models.dynamics.disturbances import ConstantBias
from jaxsk.models.hardware.burns import Burns
from jaxsk.simulation.loop import ClosedLoop

#: These need an orbit that suits them, and are flown in test_nrho.py and test_earth_orbit.py.
PARTICULAR = ("x-crossing", "unstable-mode", "mean-elements")
FORMS = {kind: law for kind, law in LAWS.items() if kind not in PARTICULAR}
FORMS |= {f"{kind} in bandwidths": law for kind, law in BANDWIDTH_FORMS.items()}
EPHEMERIS = {
    "system": {"model": "ephemeris", "epoch": "2026-01-01", "planets": []},
    "run.duration": "120 d",
}
#: A scenario, the rate of a sensible loop on it, and the size of an error, in model units.
PLANTS = {
    "cr3bp": ("halo-l1", {}, 30.0, 1e-6),
    "er3bp": ("narula", {}, 30.0, 1e-4),
    "relative": ("he-formation", {}, 0.3, 1.0),
    "dipoles": ("cai-emff", {}, 0.3, 0.1),
    "ephemeris": ("halo-l1", EPHEMERIS, 30.0, 1e-6),
}


def make_law(kind, w, size):
    """A law with bandwidth near w, and with every gain in use."""
    h, q = 0.02 / w, {"q": np.repeat([w**4, 2 * w**2], 3), "about": "start"}
    zone, push = 0.3 * size, size * w * w
    return FORMS[kind](
        **{
            "linear-adrc": {"controller_bandwidth": w, "observer_bandwidth": 4 * w},
            "nonlinear-adrc": {
                "beta1": 15 * w,
                "beta2": 75 * w**2 * h**0.5,
                "beta3": 125 * w**3 * h**0.75,
                "filter_factor": 1 / w,
                "filter_slope": 0.1 / w,
                "filter_threshold": zone,
                "damping": 1.0,
                "control_bound": 300 * push,
                "reference_bound": 1e5 * push,
                "measurement_bound": 1e5 * push,
            },
            "pid": {"kp": 3 * w**2, "ki": w**3, "kd": 3 * w, "filter_bandwidth": 20 * w},
            "lqr": q,
            "lqg": q
            | {
                "position_noise": 0.01 * size,
                "acceleration_noise": 0.1 * push,
                "disturbance_drift": 0.01 * push,
                "initial_velocity": size * w,
                "initial_disturbance": push,
            },
            "observer-lqr": q
            | {
                "observer_bandwidth": 3 * w,
                "sliding_gain": 0.1 * push,
                "boundary_layer": zone,
                "adaptation_rate": 0.3 * w * size,
                "sigma_floor": 0.5,
            },
            "sdre": {
                "q": q["q"],
                "q_slope": q["q"],
                "q_cross": w**4,
                "r_slope": 0.5,
                "error_scale": size,
            },
            "sliding-mode": {
                "filter_time": 0.1 / w,
                "beta0": 10 * w,
                "beta1": 15 * w * zone**0.5,
                "beta2": 30 * w**2 * zone**0.75,
                "beta3": 20 * w**3 * zone**0.875,
                "linear_zone": zone,
                "surface_slope": w,
                "switching_gain": 0.1 * push,
                "reaching_gain": w,
                "boundary_layer": zone * w,
                "profile_acceleration": push,
                "profile_time": 0.5 / w,
            },
            "nonlinear-adrc in bandwidths": {
                "controller_bandwidth": w,
                "observer_bandwidth": 4 * w,
                "observer_zone": 0.1 * zone,
                "feedback_zone": zone,
            },
            "sliding-mode in bandwidths": {
                "observer_bandwidth": 4 * w,
                "surface_slope": w,
                "switching_gain": 0.1 * push,
                "reaching_gain": w,
                "boundary_layer": zone * w,
                "profile_acceleration": push,
                "profile_time": 0.5 / w,
            },
            "super-twisting": {
                "observer_bandwidth": 4 * w,
                "surface_slope": w,
                "twisting_gain": push * w,
                "boundary_layer": zone * w,
            },
            "output-regulation": q,
            "target-point": {"position_weight": [w**2, 2 * w**2], "velocity_weight": 0.1},
            "discrete-lqr": {"q": np.repeat([w**2, 1], 3)},
        }[kind]
    )


@functools.cache
def plant(name):
    return nominal(jaxsk.load(PLANTS[name][0], set=PLANTS[name][1]))


def pairing(kind, name, sampled=True):
    w, size = PLANTS[name][2:]
    law, base = make_law(kind, w, size), plant(name)
    parts = {
        "sensor": None,
        "disturbances": (),
        "injection": jaxsk.Injection(size * np.array([1, -0.7, 0.5]), 0.2 * size * w),
    }
    if law.timing == "impulsive":
        return base.replace(
            law=law, spacecraft=Burns(), run=jaxsk.Run(25 / w, sample_time=1 / w), **parts
        )
    craft = base.spacecraft if name == "dipoles" else jaxsk.Thrusters()
    run = jaxsk.Run(25 / w, sample_time=0.02 / w if sampled else None, step=0.02 / w)
    return base.replace(law=law, spacecraft=craft, run=run, **parts)


def last_error_by_plain_scan(scenario):
    """This compiles in a third of the time that `simulate` takes."""
    loop = ClosedLoop.of(scenario, {}, Noise.of_run(0, 0), 0.0)
    start = jax.tree.map(lambda x: jnp.asarray(x, float), loop.start())
    steps = jnp.arange(scenario.timeline.steps)
    end = jax.lax.scan(lambda flight, k: (loop.step(flight, k)[0], None), start, steps)[0]
    return end.position - scenario.reference(scenario.run.duration).position


def last_error_by_simulate(scenario):
    result = jaxsk.simulate(scenario, history=True)
    return jnp.where(result.ok, result.history.error_km[-1] / scenario.units.km, jnp.nan)


@pytest.mark.slow_except("cr3bp-scan")
@pytest.mark.parametrize(
    "last_error",
    [last_error_by_plain_scan, last_error_by_simulate],
    ids=["scan", "simulate"],
)
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("kind", FORMS)
def test_every_law_holds_every_plant(kind, name, last_error):
    w, size = PLANTS[name][2:]
    scenario = pairing(kind, name)
    fly = quickly(last_error)
    error = fly(scenario)
    if kind == "nonlinear-adrc":  # with no feed-forward, it trails by h1^2 times this acceleration
        turning = scenario.reference(scenario.run.duration).acceleration
        trail = fly(scenario.replace(injection=jaxsk.Injection(np.zeros(3))))
        assert np.linalg.norm(trail) < 0.1 * size + np.linalg.norm(turning) * (1.3 / w) ** 2
        error -= trail  # a craft that coasts keeps all of the injection error here
    assert np.linalg.norm(error) < 0.1 * size


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["linear-adrc", "pid", "super-twisting", "sliding-mode in bandwidths"]
)
def test_the_continuous_form_is_the_limit_of_the_sampled_one(kind):
    error = quickly(lambda s: jaxsk.simulate(s).metrics["mean_error_km"])
    assert error(pairing(kind, "relative", False)) == approx(
        error(pairing(kind, "relative")), rel=0.03
    )


def assert_gradients_match(scenario, gains):
    """Each component of each gain, against central differences in its logarithm."""
    start, unravel = ravel_pytree(gains)

    def figure(logs, weights):
        metrics = jaxsk.simulate(
            scenario.with_gains(**unravel(start * jnp.exp(logs))), smoothing=0.05
        ).metrics
        return weights @ jnp.log(jnp.stack([metrics["delta_v_m_s"], metrics["mean_error_km"]]))

    both, steps = jax.jit(jax.value_and_grad(figure)), 3e-5 * np.eye(len(start))
    effects = 0.0
    for weights in np.eye(2):
        differences = [(both(step, weights)[0] - both(-step, weights)[0]) / 6e-5 for step in steps]
        np.testing.assert_allclose(both(0 * start, weights)[1], differences, rtol=2e-3, atol=1e-5)
        effects += np.abs(differences)
    idle = [name for name, effect in unravel(effects).items() if np.max(effect) < 2e-5]
    assert not [name for name in idle if np.any(gains[name])]


@pytest.mark.slow_except("linear-adrc", "pid", "target-point")
@pytest.mark.parametrize("kind", FORMS)
def test_gradients_match_central_differences_for_every_gain(kind):
    scenario, (w, size) = pairing(kind, "cr3bp"), PLANTS["cr3bp"][2:]
    scenario = scenario.replace(disturbances=[ConstantBias(0.05 * size * w * w)])
    scenario = scenario.with_run(duration=7 / w)
    if kind == "output-regulation":
        scenario = scenario.with_gains(solar_pressure=0.01 * size * w * w, about="orbit")
    if kind == "nonlinear-adrc in bandwidths":  # so that the observer leaves its linear zone
        scenario = scenario.with_gains(observer_zone=1e-3 * scenario.law.observer_zone)
    if kind == "nonlinear-adrc":  # so that each bound is in play
        bounds = dict.fromkeys(("control_bound", "reference_bound", "measurement_bound"), 0.1)
        scenario = scenario.with_gains(**bounds)
    elif scenario.law.timing != "impulsive":
        scenario = scenario.replace(spacecraft=jaxsk.Thrusters(1.0, 2 * size * w * w))
    assert_gradients_match(
        scenario, {name: getattr(scenario.law, name) for name in gains_of(scenario.law)}
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda s: s.replace(law=jaxsk.LQR()), "needs a velocity measurement"),
        (lambda s: s.replace(law=jaxsk.TargetPoint()), "commands burns"),
        (lambda s: s.replace(spacecraft=Burns()), "commands an acceleration"),
        (lambda s: s.replace(spacecraft=plant("dipoles").spacecraft), "relative model"),
        (lambda s: plant("dipoles").replace(law=jaxsk.LQR(about="L2")), "no point L2"),
        (
            lambda s: s.replace(system=jaxsk.CR3BP(2.5e-5, jaxsk.Units(6.7e8, 4.9e4))),
            "where the Sun is",
        ),
    ],
)
def test_a_senseless_pairing_is_refused_with_the_reason(change, reason):
    with pytest.raises(jaxsk.InputError, match=reason):
        jaxsk.simulate(change(jaxsk.load("halo-l1")))


def test_the_kalman_gain_settles_to_python_controls():
    h, law = 0.1, make_law("lqg", 1.0, 1.0)
    scenario = toy(law, stiffness=0.5, run=jaxsk.Run(100.0, sample_time=h))
    a = control.c2d(
        control.ss([[0, 1, 0], [0.5, 0, 1], [0, 0, 0]], np.zeros((3, 1)), np.eye(3), 0), h
    ).A
    noise = np.array([[h * h / 2, 0], [h, 0], [0, 1]])
    predictor = control.dlqe(a, noise, [[1, 0, 0]], np.diag([0.1, 0.01]) ** 2, 0.01**2)[0]
    found = quickly(lambda law: law.prepare(scenario.model).kalman_gains[-1, ::3, 0])(law)
    np.testing.assert_allclose(a @ found, predictor[:, 0], rtol=1e-4)


def test_burn_gains_match_a_discrete_riccati_solution_and_a_least_squares_one():
    step, push = np.kron([[1, 0.5], [0, 1]], np.eye(3)), np.eye(6, 3, -3)
    transitions = np.tile(step, (60, 1, 1))
    expected = control.dlqr(step, step @ push, 2 * np.eye(6), np.eye(3))[0]
    np.testing.assert_allclose(jaxsk.DiscreteLQR(q=2.0).design(transitions)[0], expected, atol=1e-9)
    misses = np.vstack([2 * step[:3], 3 * np.linalg.matrix_power(step, 3)[:3]])
    expected = np.linalg.lstsq(
        np.vstack([misses @ push, np.eye(3)]), np.vstack([misses, np.zeros((3, 6))])
    )[0]
    found = jaxsk.TargetPoint(targets=[1, 3], position_weight=[4, 9]).design(transitions)[0]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def scheduled(scenario, schedule, gains, inputs=("error", "saturation")):
    return scenario.replace(
        law=jaxsk.Scheduled(scenario.law, schedule, gains, inputs, np.ones(len(inputs)), (0.5, 3.0))
    )


@pytest.mark.parametrize("schedule", [Rule, MLP, Recurrent])
def test_a_schedule_starts_at_the_base_gains_and_keeps_to_its_bounds(schedule):
    base = toy()
    scenario = scheduled(base, schedule(2, 2, jax.random.key(0)), ("kp", "kd"))
    fly = quickly(lambda s: jaxsk.simulate(s, history=True).history)
    np.testing.assert_allclose(
        fly(scenario).delta_v_m_s[-1], jaxsk.simulate(base).metrics["delta_v_m_s"], rtol=1e-13
    )
    random = np.random.default_rng(1)
    wild = jax.tree.map(lambda w: w - 3 + 2 * random.normal(size=w.shape), scenario.law.schedule)
    factors = fly(scenario.with_gains(schedule=wild)).memory.factors
    assert factors.min() >= 0.5 - 1e-12 and factors.max() <= 3 + 1e-12
    assert np.isclose(factors, 0.5).any() or np.isclose(factors, 3).any()


def test_the_rule_contains_zhus():
    published = jaxsk.load("zhu-isee3", set={"run.duration": "20 d", "run.score_from": 0})
    rule = jax.tree.unflatten(jax.tree.structure(Rule(1, 1)), [np.array([[5.0]]), np.zeros(1)])
    law = jaxsk.Scheduled(
        published.law.replace(filter_slope=0.0),
        rule,
        ["filter_factor"],
        ["error"],
        [published.law.filter_threshold],
        (1, 100),
    )
    ours, theirs = (
        jaxsk.simulate(s).metrics["delta_v_m_s"] for s in (published.replace(law=law), published)
    )
    assert ours == approx(theirs, rel=1e-5)  # the input's floor shifts the threshold a little


def test_a_scheduled_weight_redesigns_the_gain_unless_that_spans_the_orbit():
    class Doubling(jaxsk.AbstractSchedule):
        def __call__(self, state, inputs):
            return state, jnp.log(jnp.array([2.0]))

    base = toy(jaxsk.LQR(q=1.0, about="start"), run=jaxsk.Run(5.0, sample_time=0.05, step=0.05))
    fuel = quickly(lambda s: jaxsk.simulate(s).metrics["delta_v_m_s"])
    assert fuel(scheduled(base, Doubling(), ["q"])) == approx(
        fuel(base.with_gains(q=2.0)), rel=1e-9
    )
    with pytest.raises(jaxsk.InputError, match="position_scale"):
        fuel(scheduled(base.with_gains(about="orbit"), Doubling(), ["q"]))
