"""Gains from a scenario alone, and the laws that are written in bandwidths."""

import functools
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toys import PD, approx, quickly, toy

import jaxsk
from jaxsk.analysis.linear.frozen_loop import FrozenLoop
from jaxsk.analysis.proposal import estimate_sizing, proposed_gains
from jaxsk.control.observer import Estimate
from jaxsk.io.config.kinds import BANDWIDTH_FORMS, LAWS
from jaxsk.models.dynamics.disturbances import ConstantBias

pytestmark = pytest.mark.usefixtures("unoptimised")

CASES = Path(__file__).parent / "cases"
MEASURED = {"sensor.velocity_noise": "1 cm/s"}
EPHEMERIS = {"system": {"model": "ephemeris", "epoch": "2026-01-01", "planets": []}}
PLANTS = {
    "cr3bp": ("halo-l1", MEASURED),
    "cr3bp daily": (CASES / "daily.toml", MEASURED),
    "er3bp": ("narula", {}),
    "relative": ("he-formation", {}),
    "hill": (CASES / "pair.toml", {}),
    "dipoles": ("cai-emff", {}),
    "ephemeris": ("halo-l1", MEASURED | EPHEMERIS | {"run.duration": "120 d"}),
}
#: Those that command an acceleration on any model.
KINDS = [
    kind for kind, law in LAWS.items() if law.timing != "impulsive" and kind != "mean-elements"
]
STEERING = [(LAWS | BANDWIDTH_FORMS)[kind] for kind in KINDS]


def alone(source, kind, **keys):
    return jaxsk.load(source, set={"controllers": {"law": {"kind": kind, **keys}}})


@functools.cache
def sized(plant):
    scenario = jaxsk.load(PLANTS[plant][0], set=PLANTS[plant][1])
    return scenario, estimate_sizing(scenario)


@pytest.mark.slow_except("cr3bp-")
@pytest.mark.parametrize("law", [*STEERING, jaxsk.SlidingMode], ids=lambda law: law.__name__)
@pytest.mark.parametrize("plant", PLANTS)
def test_every_proposal_is_stable_on_every_model(plant, law):
    scenario, sizing = sized(plant)
    given = {"about": "start"} if hasattr(law, "about") else {}  # the cheaper to compile
    scenario = scenario.replace(law=law(**proposed_gains(law, sizing, given), **given))
    poles = np.linalg.eigvals(quickly(lambda s: FrozenLoop.of(s).at(0.0))(scenario))
    rates = poles if scenario.sample_time is None else np.log(poles + 1e-300j) / sizing.interval
    assert rates.real.max() < -0.02 * sizing.bandwidth
    assert scenario.sample_time or np.abs(rates).max() * sizing.interval < 2.7  # RK4's limit


@pytest.mark.slow
@pytest.mark.parametrize("law", [jaxsk.TargetPoint, jaxsk.DiscreteLQR, jaxsk.XCrossing])
@pytest.mark.parametrize("source", ["nrho", "jwst-like"])
def test_proposed_burns_are_stable(source, law):
    scenario = jaxsk.load(source)
    assert jaxsk.margins(scenario.replace(law=jaxsk.propose(law, scenario))).stable


def test_the_sizes_are_those_of_the_scenario():
    scenario = toy(
        stiffness=4.0,  # free motion grows at 2 a second
        run=jaxsk.Run(100.0, sample_time=0.01),
        injection=jaxsk.Injection([0.0, 3.0, 1.0], 0.5),
        sensor=jaxsk.Sensor(0.02),
        disturbances=[ConstantBias([0.1, 0.0, -0.7])],
    )
    sizing = estimate_sizing(scenario, 0.4)
    assert (sizing.bandwidth, sizing.interval, sizing.error) == approx((6, 0.01, 0.4))
    assert (sizing.initial_error, sizing.initial_velocity) == approx((3, 0.5))
    assert (sizing.position_noise, sizing.disturbance) == approx((0.02, 0.7))
    assert estimate_sizing(scenario.with_run(sample_time=0.1)).bandwidth == approx(2.5)


def test_a_weak_thruster_slows_the_proposal_to_where_it_does_not_saturate():
    scenario = toy(spacecraft=jaxsk.Thrusters(2.0, 0.5))  # from 1 away, w^2 = 0.25
    assert jaxsk.propose(jaxsk.LinearADRC, scenario).controller_bandwidth == approx(0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_is_enough_and_its_gains_are_saved_whole(kind, tmp_path):
    scenario = alone(CASES / "pair.toml", kind)
    moved = {name: 0.9 * gain.value for name, gain in scenario.gains.items()}
    jaxsk.save_gains(tmp_path / "gains.toml", scenario := scenario.with_gains(**moved))
    again = jaxsk.load(CASES / "pair.toml", gains=tmp_path / "gains.toml").law
    assert type(again) is type(scenario.law) is (LAWS | BANDWIDTH_FORMS)[kind]
    ours, theirs = (np.hstack(jax.tree.leaves(law)) for law in (again, scenario.law))
    assert ours == approx(theirs, rel=1e-14, abs=0)


def test_a_file_with_no_gains_keeps_its_meaning():
    """On the pair, three times the orbit's rate is faster than settling needs."""
    rate = 3 * (3.986004418e14 / (6378137 + 550e3) ** 3) ** 0.5
    law = alone(CASES / "pair.toml", "linear-adrc").law
    assert (law.controller_bandwidth, law.observer_bandwidth) == approx((rate, 4 * rate))
    law, w = alone(CASES / "pair.toml", "pid").law, 0.7 * rate
    assert (law.kp, law.ki, law.kd, law.filter_bandwidth) == approx((3 * w**2, w**3, 3 * w, 10 * w))


def test_given_keys_and_defaults_overrule_the_proposal():
    pair = CASES / "pair.toml"
    assert alone(pair, "pid", kp=1e-5).law.kp == 1e-5
    assert alone(pair, "nonlinear-adrc").law.position_exponent == 0.75
    assert alone(pair, "lqg").law.position_noise == approx(0.05)


def test_the_limit_on_the_error_sizes_a_proposal():
    settings = {"controllers": {"law": {"kind": "sliding-mode"}}}
    layers = [
        jaxsk.load(CASES / "pair.toml", set=settings | {"tune.limits": limit}).law.boundary_layer
        for limit in ({"mean_error": "1 m"}, {"max_error": {"limit": "3 m", "over": "p95"}})
    ]
    assert layers[1] == approx(3 * layers[0])


def test_beta_gains_select_the_papers_form():
    assert type(jaxsk.load(CASES / "han.toml", "han").law) is jaxsk.NonlinearADRC
    assert type(alone("halo-l1", "nonlinear-adrc", beta1=600).law) is jaxsk.NonlinearADRC
    assert type(alone("halo-l1", "nonlinear-adrc", damping=2).law) is jaxsk.HanADRC
    assert type(jaxsk.load(CASES / "pair.toml", "smc").law) is jaxsk.SlidingMode


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("nonlinear-adrc", {"beta1": 1, "observer_zone": "1 km"}, "law.observer_zone: .*'beta1'"),
        ("nonlinear-adrc", {"betta1": 1}, "did you mean 'beta1'"),
        ("super-twisting", {"boundary_layer": -1}, "law.boundary_layer: must be above zero"),
        ("sliding-mode", {"filter_time": 0}, "law.filter_time: must be above zero"),
        ("pid", {"kpp": 1}, "did you mean 'kp'"),
    ],
)
def test_a_partial_table_is_checked_before_it_is_filled(kind, keys, message):
    with pytest.raises(jaxsk.InputError, match=f"halo-l1.*{message}"):
        alone("halo-l1", kind, **keys)


def test_a_users_law_proposes_or_keeps_its_defaults():
    class Sized(PD):
        @classmethod
        def propose(cls, sizing):
            return {"kp": sizing.bandwidth**2}

    class Mistaken(PD):
        @classmethod
        def propose(cls, sizing):
            return {"kpp": 1.0}

    assert jaxsk.propose(PD, toy()).kp == 1 and jaxsk.propose(Sized, toy(), kd=5.0).kp == 1.5**2
    with pytest.raises(jaxsk.InputError, match=r"Mistaken\.propose: .*did you mean 'kp'"):
        jaxsk.propose(Mistaken, toy())


def han(**gains):
    sizes = {"observer_zone": 0.01, "feedback_zone": 0.1}
    return jaxsk.HanADRC(**{"controller_bandwidth": 2.0, "observer_bandwidth": 8.0} | sizes | gains)


@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_hans_law_with_unit_exponents_is_linear_adrc(sample_time):
    names = ("observer_velocity", "observer_disturbance", "position", "velocity")
    laws = (
        han(**{f"{name}_exponent": 1.0 for name in names}),
        jaxsk.LinearADRC(controller_bandwidth=2.0, observer_bandwidth=8.0),
    )
    run = jaxsk.Run(5.0, sample_time=sample_time, step=0.01)
    fuel = quickly(lambda s: jaxsk.simulate(s).metrics["delta_v_m_s"])
    ours, linear = (fuel(toy(law, 0.5, run)) for law in laws)
    assert ours == approx(linear, rel=1e-12)


def test_hans_feedback_is_fal():
    law, estimate = (
        han(),
        Estimate(jnp.array([1.6, 0.05, 0]), jnp.array([0, 0, -3.2]), jnp.zeros(3)),
    )
    seen = jaxsk.Observation(toy().model, 0.0, 0, None, None, None)
    # Sixteen zones out, the powers 3/4 and 5/4 halve and double the linear gains.
    assert law.command(estimate, seen).tolist() == approx([-4 * 1.6 / 2, -4 * 0.05, 4 * 3.2 * 2])


def test_hans_feedback_recovers_from_far_outside_its_zone_when_sampled():
    """A hundred zones out, a sixth power would raise the stiffness 1e10 times."""
    law = han(position_exponent=6.0, velocity_exponent=1.0, feedback_zone=0.01)
    flown = quickly(jaxsk.simulate)(toy(law, run=jaxsk.Run(20.0, sample_time=0.05, step=0.05)))
    assert flown.ok and flown.metrics["final_error_km"] < 1e-6


def test_hans_observer_is_stable_at_any_sample_time_and_innovation():
    random = np.random.default_rng(0)
    for _ in range(100):
        h, innovation = 10 ** random.uniform(-3, 1), 10 ** random.uniform(-3, 3, 3)
        exponents = 10 ** random.uniform(-1, np.log10(6), 2)
        law = han(
            observer_velocity_exponent=exponents[0], observer_disturbance_exponent=exponents[1]
        )
        seen = SimpleNamespace(error=innovation, smoothing=0.0)
        observer_gains = law._observer_gains(SimpleNamespace(error=0.0), seen, h)
        gains = np.array([np.broadcast_to(g, 3) for g in observer_gains])
        ahead = np.array([[1, h, h * h / 2], [0, 1, h], [0, 0, 1]])
        for gain in gains.T:
            assert np.abs(np.linalg.eigvals(ahead - np.outer(gain, ahead[0]))).max() < 1


@pytest.mark.parametrize("h", [None, 1e-3, 0.3, 50.0])
def test_the_sliding_laws_observer_has_the_poles_it_is_given(h):
    def poles(**keys):
        law = jaxsk.propose(jaxsk.SuperTwisting, toy(), observer_bandwidth=4.0, **keys)
        gains = np.array(law._observer_gains(h))
        if h is None:
            return np.linalg.eigvals(np.eye(3, k=1) - np.outer(gains, [1, 0, 0]))
        ahead = np.array([[1, h, h * h / 2], [0, 1, h], [0, 0, 1]])
        return np.linalg.eigvals(ahead - np.outer(gains, ahead[0]))

    def wanted(*rates):
        return np.poly(rates if h is None else np.exp(h * np.array(rates)))

    assert np.poly(poles()) == approx(wanted(-4, -4, -4), abs=1e-9)
    assert np.poly(poles(observer_ratio=0.25)) == approx(wanted(-4, -1, -1), abs=1e-9)
    ringing = poles(observer_ratio=0.25, observer_damping=0.6)
    assert np.all(ringing.real < 0 if h is None else np.abs(ringing) < 1)
    if h in (None, 1e-3):
        rates = np.sort_complex(ringing if h is None else np.log(ringing) / h)
        np.testing.assert_allclose(rates, [-4, -0.6 - 0.8j, -0.6 + 0.8j], rtol=2e-3)


def test_super_twisting_matches_scipy_on_the_textbook_equations():
    """With no disturbance the observer is exact, so the law sees the true surface."""
    slope, k2, layer = 2.0, 3.0, 1e-2
    law = jaxsk.SuperTwisting(
        observer_bandwidth=5.0, surface_slope=slope, twisting_gain=k2, boundary_layer=layer
    )

    def rate(_, state):
        error, s, v = state
        root = s / max(abs(s), layer) ** 0.5
        return [s - slope * error, v - 1.5 * k2**0.5 * root, -k2 * np.clip(s / layer, -1, 1)]

    expected = solve_ivp(rate, (0, 2), [1, slope, 0], rtol=1e-10, atol=1e-12).y[0, -1]
    flown = quickly(jaxsk.simulate)(toy(law, 0.5, jaxsk.Run(2.0, step=0.002)))
    assert flown.metrics["final_error_km"] == approx(expected, rel=1e-4)


@pytest.mark.parametrize("law", [jaxsk.HanADRC, jaxsk.BandwidthSlidingMode, jaxsk.SuperTwisting])
def test_a_bias_is_rejected_from_positions_alone(law):
    scenario = toy(
        stiffness=0.5,
        run=jaxsk.Run(30.0, sample_time=0.1, step=0.1),
        sensor=jaxsk.Sensor(),
        disturbances=[ConstantBias([0.3, 0.0, -0.2])],
    )
    flown = quickly(jaxsk.simulate)(scenario.replace(law=jaxsk.propose(law, scenario)))
    assert flown.metrics["final_error_km"] < 1e-6
