"""Gains that are left out are proposed and stable, and senseless bare numbers are refused."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from toys import PD, approx, toy

import jaxsk
from jaxsk.analysis.linear import floquet
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.core.fields import declarations, defaults_of
from jaxsk.io.config.kinds import BANDWIDTH_FORMS, LAWS

pytestmark = pytest.mark.usefixtures("unoptimised")

CASES = Path(__file__).parent / "cases"
EVERY_LAW = [*LAWS.values(), *BANDWIDTH_FORMS.values()]
THRUST = [law for law in EVERY_LAW if law.timing != "impulsive"]
#: The fourth has no gain to propose, and leaves the neutral modes alone by design.
BURN = [jaxsk.TargetPoint, jaxsk.DiscreteLQR, jaxsk.XCrossing]
MEASURED = {"sensor.velocity_noise": "1 cm/s"}
EPHEMERIS = {"system": {"model": "ephemeris", "epoch": "2026-01-01", "planets": []}}
BURNS = {"spacecraft": {"kind": "impulsive"}, "controllers": {"c": {"kind": "unstable-mode"}}}
THRUSTERS = {"spacecraft": {"mass": "500 kg"}, "controllers": {"c": {"kind": "pid"}}}
FOR_THRUST = {
    "cr3bp": ("halo-l1", MEASURED),
    "nrho": ("nrho", THRUSTERS | {"run.sample_time": "1 h"}),
    "er3bp": ("narula", {}),
    "relative": ("he-formation", {}),
    "hill with lag": ("hill-hold", MEASURED | {"spacecraft.response_time": "20 s"}),
    "dipoles": ("cai-emff", {}),
    "ephemeris": ("halo-l1", MEASURED | EPHEMERIS | {"run.duration": "120 d"}),
}
FOR_BURNS = {
    "cr3bp": ("jwst-like", {}),
    "nrho": ("nrho", {}),
    "er3bp": ("narula", BURNS | {"run": {"duration": "8 periods", "sample_time": "0.125 periods"}}),
    "relative": ("he-formation", BURNS | {"run": {"duration": "200 s", "sample_time": "10 s"}}),
    "hill": ("hill-hold", MEASURED | BURNS | {"run.sample_time": "60 s"}),
    "ephemeris": ("gateway-like", {}),
}
#: Ranges of the eccentricity, and of the inclination in degrees.
ORBITS = {
    "near-equatorial": ((0.0, 0.03), (0.0, 1.5)),
    "inclined": ((0.02, 0.2), (20, 110)),
    "eccentric": ((0.5, 0.75), (1, 120)),
    "retrograde": ((0.0, 0.3), (120, 170)),
    "backwards": ((0.0, 0.04), (175, 179)),
}


def name_of(law):
    return law.__name__


def growth(scenario):
    model = LoopModel.of(scenario, Frames.of(scenario))
    return floquet.growth(model, model.a)


@functools.cache
def plant(kind, name):
    source, settings = (FOR_THRUST if kind == "thrust" else FOR_BURNS)[name]
    return jaxsk.load(source, set=settings)


def in_earth_orbit(law, orbit, seed):
    random = np.random.default_rng([seed, EVERY_LAW.index(law), list(ORBITS).index(orbit)])
    e, inclination = (random.uniform(*ends) for ends in ORBITS[orbit])
    axis = random.uniform(7e6, 12e6) / (1 - e)
    leader = jaxsk.Leader(None, np.radians(inclination), axis, e, *random.uniform(0, 6.28, 3))
    is_burn = law.timing == "impulsive"
    sample_time = leader.period / 5 if is_burn else random.uniform(0.005, 0.04) * leader.time_scale
    return jaxsk.Scenario(
        jaxsk.earth_orbit(leader, 6 * leader.period),
        jaxsk.FixedPoint([0, 100.0, 0]),
        law(),
        jaxsk.Run(6 * leader.period, sample_time=sample_time),
        jaxsk.Burns() if is_burn else jaxsk.Thrusters(),
        injection=jaxsk.Injection(10.0),
    )


@pytest.mark.slow_except("PID")
@pytest.mark.parametrize("law", [*THRUST, *BURN[:2]], ids=name_of)
def test_a_proposal_is_stable_on_a_random_earth_orbit(law):
    assert growth(in_earth_orbit(law, list(ORBITS)[EVERY_LAW.index(law) % len(ORBITS)], 0)) < 0


@pytest.mark.slow
@pytest.mark.parametrize("law", [*THRUST, *BURN[:2]], ids=name_of)
@pytest.mark.parametrize("orbit", ORBITS)
def test_every_proposal_is_stable_on_every_kind_of_earth_orbit(orbit, law):
    assert growth(in_earth_orbit(law, orbit, 1)) < 0


@pytest.mark.slow
@pytest.mark.parametrize("law", [x for x in THRUST if x is not jaxsk.MeanElements], ids=name_of)
@pytest.mark.parametrize("name", FOR_THRUST)
def test_every_proposal_is_stable_on_every_other_model(name, law):
    scenario = plant("thrust", name)
    if law.timing == "sampled" and scenario.sample_time is None:
        scenario = scenario.with_run(sample_time=scenario.timeline.interval)
    assert growth(scenario.replace(law=law())) < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "law"),
    [
        pytest.param(name, law, id=f"{name}-{law.__name__}")
        for name in FOR_BURNS
        for law in BURN
        if law is not jaxsk.XCrossing or name not in ("relative", "hill")
    ],
)
def test_proposed_burns_are_stable_on_every_other_model(name, law):
    assert growth(plant("burns", name).replace(law=law())) < 0


def test_no_gain_with_a_unit_has_a_default_in_model_units():
    """Zero is the same in any units, and Zhu's three bounds are out of reach in all."""
    found = {
        name
        for law in EVERY_LAW
        for name, default in defaults_of(law).items()
        if default and getattr(declarations(law)[name], "unit", None) not in (None, "", "kg")
    }
    assert found == {"control_bound", "reference_bound", "measurement_bound"}


def test_a_bare_regulator_is_the_proposed_one_in_a_file_and_in_python():
    scenario = jaxsk.load(CASES / "defaults/bare-lqr.toml", "lqr")
    proposed = jaxsk.propose(jaxsk.LQR, scenario).q
    assert scenario.law.q == approx(proposed)
    assert scenario.replace(law=jaxsk.LQR()).law.q == approx(proposed)
    inside = jax.jit(lambda whole, r: whole.replace(law=jaxsk.LQR(position_scale=r)).law.q)
    assert inside(scenario, 2.0) == approx(proposed)
    metrics = jaxsk.simulate(scenario).metrics
    assert metrics["delta_v_m_s"] == approx(0.04, rel=0.1) and not metrics["saturation_time_s"]


def test_a_gain_that_nothing_proposes_is_asked_for():
    class Needy(PD):
        ki: float = jaxsk.gain("1/s^3")

    with pytest.raises(jaxsk.InputError, match=r"law.ki: is missing"):
        toy(Needy())


@pytest.mark.slow
def test_mean_elements_cost_the_same_on_either_side_of_the_classical_ones_limit():
    file = CASES / "defaults/mean-elements.toml"
    fuels = [
        jaxsk.simulate(jaxsk.load(file, set={"system.leader.eccentricity": e})).metrics[
            "delta_v_m_s"
        ]
        for e in (0.0199, 0.02)
    ]
    assert fuels[1] == approx(fuels[0], rel=1e-3) and fuels[1] == approx(0.024, rel=0.03)
    assert jaxsk.simulate(jaxsk.load(file, set={"controllers.c.elements": "classical"})).ok


def test_a_proposal_that_a_slow_thruster_would_unsettle_is_slowed():
    scenario = plant("thrust", "hill with lag").replace(law=jaxsk.LinearADRC())
    metrics = jaxsk.simulate(scenario.with_run(duration="1 h")).metrics
    assert metrics["final_error_km"] < 1e-4


def test_where_no_gains_are_stable_none_are_proposed():
    settings = {"run.sample_time": "120 d", "controllers.own.kind": "linear-adrc"}
    with pytest.raises(
        jaxsk.InputError, match=r"controllers.own: has no stable gains.*sample_time"
    ):
        jaxsk.load("halo-l1", "own", set=settings)


PER_SECOND = {"controller_bandwidth": 1e-5, "observer_bandwidth": 4e-5}


@pytest.mark.parametrize(
    "use",
    [
        lambda _: jaxsk.load(
            "halo-l1", set={"controllers.adrc": {"kind": "linear-adrc"} | PER_SECOND}
        ),
        lambda halo: halo.with_gains(**PER_SECOND),
        lambda halo: halo.replace(law=jaxsk.LinearADRC(**PER_SECOND)),
        lambda halo: halo.replace(law=jaxsk.propose(jaxsk.PID, halo, kp=1e-10)),
        lambda halo: jaxsk.evaluate(halo, grid={"observer_bandwidth": [1e-5, 1e-4]}),
    ],
)
def test_a_bare_rate_that_is_meant_per_second_is_refused(use):
    with pytest.raises(jaxsk.InputError, match=r"no unit, so it is in 1/TU.*58.13 d.* 1/s"):
        use(jaxsk.load("halo-l1"))


def test_so_is_a_bare_length_and_so_are_those_of_a_grid_or_a_table(cli):
    with pytest.raises(jaxsk.InputError, match=r'navigation.position_noise: .* LU .*"1000 m"'):
        jaxsk.load("electric-l2", set={"navigation.position_noise": 1000})
    Path("cases.csv").write_text("observer_bandwidth\n1e-5\n4e-5\n", encoding="utf-8")
    for words in (["--grid", "observer_bandwidth=1e-5:1e-4:3"], ["--cases", "cases.csv"]):
        done = cli("evaluate", "halo-l1", *words)
        assert done.status == 2 and "observer_bandwidth" in done.err and "1/TU" in done.err


def test_a_tiny_gain_passes_with_its_unit_or_beside_others_in_model_units():
    halo = jaxsk.load("halo-l1")
    slow = halo.with_gains(controller_bandwidth="1e-5 1/TU", observer_bandwidth="4e-5 1/TU")
    assert slow.with_run(duration="90 d").law.controller_bandwidth == approx(1e-5)
    assert (
        halo.replace(law=jaxsk.PID(kp=300, ki=1e-14, kd=30, filter_bandwidth=100)).law.ki == 1e-14
    )
    assert type(halo.law.controller_bandwidth) is np.ndarray
