"""Python takes what a file takes, and gives results in the forms of other libraries."""

import math

import astropy.time
import astropy.units as au
import control
import numpy as np
import pandas as pd
import pint
import pytest
from toys import approx

import jaxsk
from jaxsk.core import paths
from jaxsk.core.physical import as_written
from jaxsk.core.quantities import SI, to_model
from jaxsk.optimize.settings import LearnSettings, TuneSettings, read_settings

PINT = pint.UnitRegistry()
FORMS = {
    "text": lambda number, unit: f"{number} {unit}",
    "pint": PINT.Quantity,
    "astropy": lambda number, unit: number * au.Unit(unit),
}


@pytest.fixture(scope="module")
def halo():
    return jaxsk.load("halo-l1")


@pytest.fixture(scope="module")
def hold():
    return jaxsk.load("hill-hold")


@pytest.mark.parametrize("form", FORMS)
def test_parts_with_units_make_the_scenario_that_the_file_does(form, halo):
    q, system = FORMS[form], jaxsk.CR3BP.named("sun-earth")
    built = jaxsk.Scenario(
        system,
        halo.reference,
        jaxsk.LinearADRC(controller_bandwidth=30, observer_bandwidth="120 1/TU"),
        jaxsk.Run(q(365, "day"), sample_time=q(60, "min"), score_from=q(30, "day")),
        spacecraft=jaxsk.Thrusters(mass=q(500, "kg"), max_thrust=q(60, "mN")),
        sensor=jaxsk.Sensor(q(1, "km")),
        injection=jaxsk.Injection(jaxsk.Normal(0, q(100, "km")), jaxsk.Normal(0, q(10, "cm/s"))),
        disturbances=[jaxsk.SolarPressure(jaxsk.Normal(q(5e-8, "m/s**2"), q(10, "%")))],
    )
    ours, theirs = paths.arrays(built), paths.arrays(halo)
    assert ours.keys() == theirs.keys() and "spacecraft.assumed_mass" in ours
    for path in ours:
        np.testing.assert_allclose(ours[path], theirs[path], rtol=1e-12, err_msg=path)
    assert built.run.duration == approx(365 * 86400 / system.units.time, rel=1e-14)


@pytest.mark.parametrize(
    "given",
    [["1 rad/d", "2 rad/d", "3 rad/d"], PINT.Quantity([1, 2, 3], "rad/day"), [1, 2, 3] / au.day],
)
def test_a_gain_for_each_axis_takes_units(given, halo):
    found = halo.with_gains(observer_bandwidth=given).law.observer_bandwidth
    assert found == approx(np.array([1, 2, 3]) * halo.units.time / 86400, rel=1e-14)


def test_periods_count_in_the_reference_and_angles_in_degrees(halo):
    cone = jaxsk.KeepOut("sun", PINT.Quantity(60, "degree"))
    changed = halo.with_run(duration="2 periods").replace(spacecraft=jaxsk.Thrusters(keep_out=cone))
    assert changed.run.duration == approx(2 * halo.reference.period, rel=1e-14)
    assert changed.spacecraft.keep_out.half_angle == approx(math.pi / 3, rel=1e-14)
    assert jaxsk.Run(1.0, burn_at="200 deg").burn_at == approx(math.radians(200), rel=1e-14)


def test_models_in_si_need_no_scenario():
    leader = jaxsk.Leader("550 km", inclination="90 deg")
    assert (leader.altitude, leader.inclination) == approx((550e3, math.pi / 2), rel=1e-14)
    assert jaxsk.Hill("500 km").mean_motion == jaxsk.Hill(500e3).mean_motion
    assert jaxsk.Atmosphere(jaxsk.Uniform(0, "1 g/km^3")).density.high == approx(1e-12, rel=1e-12)


def test_functions_limits_settings_and_load_take_units(halo):
    system, km = halo.system, halo.units.km
    assert jaxsk.lissajous(system, "L1", "100 km", 200 / km).cosines[1] == approx(
        [-100 / km, 0, 200 / km], rel=1e-12
    )
    assert jaxsk.Limit("mean_error", PINT.Quantity(300, "m")).value == approx(0.3, rel=1e-14)
    assert jaxsk.Limit("peak_thrust", "50 %") == jaxsk.Limit("peak_thrust", 0.5, relative=True)
    given = {"bounds": {"observer_bandwidth": ["1 rad/d", 200]}, "reference_within": "50 km"}
    settings = read_settings(TuneSettings, given, halo)
    assert settings.bounds["observer_bandwidth"] == approx([halo.units.time / 86400, 200])
    assert settings.reference_within == approx(50 / km)
    assert read_settings(LearnSettings, {"truncate": "2 TU"}, halo).truncate == approx(2)
    noise = PINT.Quantity(np.array([1.0, 2.0, 3.0]), "km")
    loaded = jaxsk.load("halo-l1", set={"sensor.position_noise": noise})
    assert loaded.sensor.position_noise * km == approx([1, 2, 3], rel=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: jaxsk.Thrusters(mass="5 km"), "mass: 'km' is the wrong kind of unit"),
        (lambda s: jaxsk.Thrusters(mass="-5 kg"), "mass: must be above zero"),
        (lambda s: jaxsk.Hill("5 kg"), "altitude: 'kg' is the wrong kind"),
        (lambda s: jaxsk.Sensor(["1 km", 5, 0]), "position_noise: 5 has no unit"),
        (lambda s: jaxsk.Sensor(["1 km", "1 km"]), "position_noise: has 2 values"),
        (lambda s: jaxsk.Sensor(PINT.Quantity(5.0)), "position_noise: '%' is the wrong kind"),
        (lambda s: s.replace(sensor=jaxsk.Sensor(jaxsk.Uniform("2 km", "1 km"))), "swap them"),
        (lambda s: jaxsk.Sensor(jaxsk.Uniform("1 km", "2 s")), "position_noise: 's' is the wrong"),
        (lambda s: s.with_gains(observer_bandwidth=PINT.Quantity(1, "mHz")), "counts cycles"),
        (lambda s: s.with_run(score_from="400 d"), "run.score_from: is not before the end"),
        (lambda s: s.replace(faults=[jaxsk.Fault(0, "1 d", "120 %")]), "loss: must be from 0 to 1"),
        (
            lambda s: s.replace(spacecraft=jaxsk.Thrusters(9, "1 mN", min_thrust="2 mN")),
            "spacecraft.min_thrust: is more than max_thrust",
        ),
        (
            lambda s: np.asarray(jaxsk.FixedPoint("1 km").position),
            "until its part is in a Scenario",
        ),
        (lambda s: jaxsk.Limit("mean_error", "5 LU"), "mean_error_km: LU and TU"),
        (lambda s: s.replace(law=jaxsk.PID), "law: is .*PID.*give an instance"),
        (lambda s: jaxsk.tune(s, iteratons=3), "did you mean 'iterations'"),
    ],
)
def test_a_wrong_value_is_refused_by_name(make, message, halo):
    with pytest.raises(jaxsk.InputError, match=message):
        make(halo)


def test_lists_stand_for_vectors(hold):
    state = [0.8, 0, 0, 0, 0.1, 0]
    system, law = jaxsk.CR3BP.named("earth-moon"), jaxsk.FlightLaw(hold)
    assert system.jacobi_constant(state) == system.jacobi_constant(np.array(state))
    assert jaxsk.smooth.sat([-3, 0.5]).tolist() == [-1, 0.5]
    memory = law.start(0, [1, 50, 0], [0, 0, 0])
    assert law.step(memory, 0, [1, 50, 0], [0, 0, 0])[1] == approx([-(0.05**2), 0, 0], abs=1e-12)


def test_a_batch_takes_a_pandas_table_and_gives_one(hold, unoptimised):
    cases = pd.DataFrame(
        {"spacecraft.mass [g]": [9e3, 15e3], "injection.position.x": ["1 m", "2 m"]}
    )
    batch = jaxsk.evaluate(hold, cases=cases)
    table = batch.to_pandas()
    assert table["spacecraft.mass [kg]"].tolist() == approx([9, 15])
    assert table["injection.position.x [m]"].tolist() == approx([1, 2])
    assert table["delta_v_m_s"].tolist() == batch.metrics["delta_v_m_s"].tolist()
    assert table["status"].tolist() == ["ok", "ok"]
    run = batch.replay(1)
    history = run.history.to_pandas()
    assert history.index[[0, -1]].tolist() == approx([0, 600])
    assert history["error_km.x"].iloc[0] == approx(2e-3)
    assert run.to_pandas()["delta_v_m_s"].tolist() == approx([table["delta_v_m_s"][1]])


class PD(jaxsk.AbstractLaw):
    def command(self, memory, seen):
        return -(4 * seen.error + 3 * seen.error_rate)


class Free(jaxsk.AbstractDynamics):
    """In units that are not SI, so that a system in the wrong ones would show."""

    units = jaxsk.Units(length=1e3, time=10.0)
    escape_distance = 100.0

    def acceleration(self, time, position, velocity):
        return 0 * position


@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_the_loop_of_a_double_integrator_is_the_textbook_one(sample_time):
    run = jaxsk.Run(2.0, sample_time)
    loop = jaxsk.linearize(jaxsk.Scenario(Free(), jaxsk.FixedPoint(), PD(), run))
    expected = control.tf([0.3, 0.04], [1, 0, 0])
    if sample_time:
        expected = control.c2d(expected, 10 * sample_time)
    assert loop.dt == approx(expected.dt)
    rates = np.array([0.03, 0.3, 3.0])
    found = loop["y_y", "u_y"].frequency_response(rates).complex
    assert found == approx(expected.frequency_response(rates).complex, rel=1e-6)


def test_python_control_finds_the_margins_of_a_loop_that_does_not_vary(hold):
    loop, ours = jaxsk.linearize(hold), jaxsk.margins(hold).to_pandas()
    rates = np.geomspace(1e-2, 1.5, 2000)
    phase = control.margin(control.frd(loop["y_z", "u_z"], rates))[1]  # z is coupled to no axis
    assert phase == approx(ours.loc["z", "phase_margin_deg"], rel=1e-3)


def test_sparse_fixes_give_a_lifted_loop_with_the_same_multipliers(hold):
    sparse = hold.replace(sensor=hold.sensor.replace(interval="6 s"))
    loop = jaxsk.linearize(sparse)
    largest = np.abs(control.feedback(loop, np.eye(9)).poles()).max()
    assert loop.dt == approx(6) and loop.input_labels[3] == "u_x1"
    assert largest ** (600 / 6) == approx(jaxsk.margins(sparse).floquet_multiplier, rel=1e-6)


def test_the_loop_is_frozen_at_the_phase_that_is_asked_for(halo):
    for time in (0.3, 0.3 + halo.reference.period / 2):
        gravity = halo.system.jacobian(time, halo.reference(time).state)[3:, :3]
        found = jaxsk.linearize(halo, time).A[3:6, :3] / halo.sample_time
        assert np.abs(found - gravity).max() < 0.03 * np.abs(gravity).max()  # 32 phases an orbit


def test_the_ends_of_a_range_are_compared_in_the_units_of_the_scenario():
    fault = jaxsk.Fault(jaxsk.Uniform("30 d", "2 periods"), "1 d")
    scenario = jaxsk.load("halo-l1").replace(faults=[fault])
    onset = scenario.faults[0].onset
    assert onset.low * scenario.units.time == approx(30 * 86400)
    assert onset.high == approx(2 * scenario.reference.period)


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        (0.05 * au.km.si, "m", 50),
        (2 * au.Unit("100 m") / au.s, "m/s", 200),
        (2 * au.lyr, "m", 2 * 299_792_458 * 365.25 * 86400),
        (30 * au.arcmin, "rad", math.pi / 360),
        (86400 * au.m / (au.d * au.s), "m/s^2", 1),
        (astropy.time.TimeDelta(1.5, format="jd"), "s", 129_600),
        (5 * au.percent, "", 0.05),
        (6 * au.dB, "dB", 6),
    ],
)
def test_astropy_reduces_its_own_units(value, unit, expected):
    assert to_model(as_written(value), unit, SI) == approx(expected, rel=1e-14)


@pytest.mark.parametrize("text", ["0.05 1000 m", "2 1000 m", "0.05 100 m"])
def test_two_numbers_are_not_read_as_one(text):
    with pytest.raises(jaxsk.InputError, match="unknown unit"):
        to_model(text, "m", SI)
    assert to_model("1 000.123 456 m", "m", SI) == 1000.123456


def test_astropy_may_not_turn_cycles_into_radians():
    with pytest.raises(jaxsk.InputError, match="counts cycles"):
        to_model(as_written(2 * au.mHz), "1/s", SI)
