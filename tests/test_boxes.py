"""One satellite in its box: slots, repeat tracks, windows, and the fuel floor of each."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from toys import PD, FreeSpace, Push, approx, toy

import jaxsk
from jaxsk.core.units import EARTH_RADIUS
from jaxsk.models.dynamics.earth import about_pole
from jaxsk.models.orbits import elements
from jaxsk.report.traces import trace_of

DATE = "2027-01-01"
DAY = 86400.0
#: The craft of the check values: no error, and free to thrust at any time.
PLAIN = {"disturbances.0.reflectivity": 1.3, "spacecraft.windows": None}


def coast(system, duration, sample_time="1 h", law=None, **parts):
    run = jaxsk.Run(duration, sample_time=sample_time, diverge_at="1e6 km")
    scenario = jaxsk.Scenario(system, jaxsk.FixedPoint(), law or Push(), run, **parts)
    return scenario, jaxsk.simulate(scenario, history=True)


def over_ground(system, times, positions=0.0):
    """Earth-fixed positions of the origin, or of a spacecraft at these positions from it."""
    states = np.zeros((len(times), 6))
    states[:, :3] = positions
    inertial = jax.vmap(lambda time, state: system.frame(time).inertial(state))(times, states)
    return np.asarray(about_pole(inertial[:, :3], -system.coasting.earth_angle(times)))


def test_a_coast_from_a_slot_matches_an_independent_integration():
    """By SciPy's DOP853 with brahe's field, DE440, and ERFA's precession and nutation."""
    system = jaxsk.geostationary("19.2 deg", "365 d", epoch=DATE)
    scenario, result = coast(system, "365 d")
    trace = trace_of(scenario, result)
    for day, figures in {
        10: (0.2256, 0.0221, 0.0363),
        30: (1.1068, 0.0754, 0.0910),
        365: (92.56, 0.7015, 0.9306),
    }.items():
        row = np.abs(trace["time_s"] - day * DAY).argmin()
        inclination = np.linalg.norm(trace["inclination_vector_deg"][row])
        ours = trace["longitude_error_deg"][row], trace["latitude_error_deg"][row], inclination
        assert ours == approx(figures, rel=0.01)
    assert result.metrics["longitude_error_deg"] == approx(92.56, rel=0.01)
    assert result.metrics["latitude_error_deg"] == approx(0.93, rel=0.01)


def test_the_field_pulls_along_the_track_as_its_coefficients_say():
    system = jaxsk.geostationary("19.2 deg", "1 d", epoch=DATE, third_bodies=[])
    pull = system.replace(coasting=system.coasting.replace(tilt=None)).pull_at_origin(1e4)
    assert pull[1] == approx(-5.054e-8, rel=1e-3)


@pytest.mark.slow_except("0.05")
@pytest.mark.parametrize(("box", "north", "east"), [(0.05, 47.48, 1.59), (0.01, 50.39, 1.98)])
def test_the_floor_of_a_box_matches_a_linear_programme_on_hills_equations(box, north, east):
    scenario = jaxsk.load("geo-electric", set=PLAIN)
    limits = {"longitude_error": box, "latitude_error": box}
    ((radial, our_east, our_north),) = jaxsk.fuel_floor(scenario, limits, 1, per_axis=True)
    assert our_north == approx(north, rel=0.01)
    assert radial + our_east == approx(east, rel=0.02)
    (at_once,) = jaxsk.fuel_floor(scenario, limits, 1)
    assert math.hypot(our_east, our_north) < 1.001 * at_once < our_east + our_north


def test_windows_raise_the_floor_as_a_linear_programme_says():
    """A mass under a steady push must stay within 1 m, and may thrust for a quarter of each day."""

    class Slow(FreeSpace):
        units = jaxsk.Units()
        time_scale = DAY

    craft = jaxsk.Thrusters(windows=jaxsk.Windows(daily=["06:00", "12:00"]))
    run = jaxsk.Run("3 d", sample_time="1 h")
    parts = {"spacecraft": craft, "disturbances": [jaxsk.ConstantBias([0, 1.4e-9, 0])]}
    scenario = jaxsk.Scenario(Slow(), jaxsk.FixedPoint(), Push(), run, **parts)
    times = np.linspace(0, 3 * DAY, 289)
    may = times[(times % DAY >= DAY / 4) & (times % DAY <= DAY / 2)]
    effect = 1e-6 * np.maximum(times[:, None] - may, 0) @ np.c_[np.eye(len(may)), -np.eye(len(may))]
    drift = 1.4e-9 * times**2 / 2
    rows = np.r_[effect, -effect]
    theirs = (
        1e-6 * scipy.optimize.linprog(np.ones(2 * len(may)), rows, 1 - np.r_[drift, -drift]).fun
    )
    limits = {"max_error_axes": ["none", "1 m", "none"]}
    assert jaxsk.fuel_floor(scenario, limits, 1)[0] == approx(theirs, rel=0.02)
    assert jaxsk.fuel_floor(scenario, {"max_error_axes": "20 cm"}, 1)[0] == math.inf
    free = scenario.replace(spacecraft=jaxsk.Thrusters())
    assert jaxsk.fuel_floor(free, {"max_error_axes": "20 cm"}, 1)[0] < math.inf


def test_the_largest_error_on_each_axis_is_measured_and_can_be_limited():
    start = jaxsk.Injection(velocity=[1.0, -2.0, 0.0])
    scenario = toy(PD(kp=1.0, kd=2.0), injection=start)
    peaks = jaxsk.simulate(scenario).metrics["max_error_axes_km"]
    assert peaks == approx(np.array([1, 2, 0]) / math.e, abs=1e-6)  # v t exp(-t)
    found = jaxsk.tune(
        scenario, limits={"max_error_axes": ["none", "500 m", "1 km"]}, search="local"
    )
    limited = {check.metric for check in found.checks}
    assert {"max_error_axes_km.y", "max_error_axes_km.z"} <= limited
    assert found.feasible and "max_error_axes_km.x" not in limited
    assert found.after.metrics["max_error_axes_km"][0, 1] <= 0.5


@pytest.mark.parametrize(
    ("keys", "altitude_km", "inclination"),
    [
        # Sentinel-2 and Jason: the mean semi-major axis less the equatorial radius.
        ({"revolutions": 143, "days": 10, "local_time": "22:30"}, 786.1, 98.55),
        (
            {"revolutions": 127, "days": 10, "inclination": "66.04 deg", "longitude": 1.0},
            1336.3,
            66.04,
        ),
    ],
    ids=["sun-synchronous", "inclined"],
)
def test_a_repeat_track_is_the_published_orbit_and_repeats(keys, altitude_km, inclination):
    system = jaxsk.repeat_track(duration="25 d", epoch=DATE, **keys)
    times = np.linspace(0, 10 * DAY, 4001)
    mean = jax.vmap(
        lambda t: elements.classical(elements.mean_state(system.path(t).state, system.j2))
    )
    axis, eccentricity, tilt, node, perigee, _ = np.asarray(mean(times)).T
    assert (axis.mean() - EARTH_RADIUS) / 1e3 == approx(altitude_km, abs=0.2)
    assert np.degrees(tilt.mean()) == approx(inclination, abs=0.02)
    assert np.ptp(eccentricity) < 2e-4 and np.mean(np.sin(perigee)) > 0.98
    if "local_time" in keys:
        assert np.ptp(np.unwrap(node)) == approx(2 * math.pi * 10 / 365.2422, rel=1e-3)
    x, y, z = over_ground(system, np.zeros(1))[0]
    assert math.atan2(y, x) == approx(keys.get("longitude", math.radians(-22.5)), abs=1e-3)
    assert abs(z) < 2e3
    # The orbit is natural: in the field alone, under a pole that stands still, it is never left.
    field = system.coasting.replace(tilt=None, third_bodies=())
    _, result = coast(system.replace(coasting=field), "25 d", "1 min")
    assert result.metrics["ground_track_error_km"] < 0.05


def test_by_default_the_sun_tilts_a_sun_synchronous_orbit_as_its_mean_torque_says():
    """di/dt = (3/4) (n_sun^2 / n) sin i cos^4(obliquity / 2) sin 2(node - Sun), over a year."""
    system = jaxsk.repeat_track(143, 10, "366 d", local_time="15:00", epoch=DATE)
    history = coast(system, "366 d", "20 min")[1].history
    states = np.c_[history.position_km, history.velocity_m_s / 1e3] * 1e3

    def tilt(time, state):
        momentum = jnp.cross(*system.frame(time).inertial(state).reshape(2, 3))
        return jnp.arccos(momentum[2] / jnp.linalg.norm(momentum))

    tilts = np.asarray(jax.vmap(tilt)(history.time_s, states))
    days = np.asarray(history.time_s) / DAY
    change = tilts[days > 365].mean() - tilts[days < 1].mean()
    rates = (2 * math.pi) ** 2 / (365.25 * DAY) / (2 * math.pi / system.leader.period)
    expected = 0.75 * rates * math.sin(tilts[0]) * math.cos(math.radians(23.44 / 2)) ** 4
    assert abs(change) == approx(expected, rel=0.15)


def test_the_ground_track_error_is_the_distance_between_the_tracks_on_the_ground():
    system = jaxsk.repeat_track(143, 10, "1 d", inclination="52 deg", epoch=DATE)
    offset = np.array([-50.0, 15e3, 400.0])
    for time in (1000.0, 3000.0, 4400.0):
        (point,) = over_ground(system, np.array([time]), offset[None])
        track = over_ground(system, time + np.linspace(-5, 5, 20001))
        directions = track / np.linalg.norm(track, axis=1)[:, None]
        gap = (
            EARTH_RADIUS * np.linalg.norm(directions - point / np.linalg.norm(point), axis=1).min()
        )
        assert 1e3 * abs(system.box_errors(time, offset)["ground_track_error_km"]) == approx(
            gap, abs=3
        )


def test_a_law_sees_no_error_in_height_further_along_the_orbit():
    system = jaxsk.geostationary(0.0, "1 d")
    scenario = jaxsk.Scenario(system, jaxsk.FixedPoint(), Push(), jaxsk.Run("1 d", "1 h"))
    radius = float(system.frame(0.0).position[0])
    ahead = radius * np.array([math.cos(0.01) - 1, math.sin(0.01), 0])
    drifting = np.array([-math.sin(0.01), math.cos(0.01), 0])
    seen = jaxsk.Observation(scenario.model, 0.0, 0, scenario.reference(0.0), ahead, drifting)
    assert seen.error_state == approx([0, 0.01 * radius, 0, 0, 1, 0], rel=1e-4, abs=1e-8)
    assert seen.feedforward == approx(np.zeros(3), abs=1e-15)


def test_no_thrust_falls_in_an_eclipse_or_outside_the_hours_and_little_time_is_lost():
    system = jaxsk.geostationary("19.2 deg", "70 d", epoch="2027-02-15")
    windows = jaxsk.Windows(["eclipse"], ["21:00", "03:00", "12:00", "13:00"])
    craft = jaxsk.Thrusters(windows=windows)
    law = Push(value=np.array([0, 0, 1e-9]))
    history = coast(system, "70 d", "20 min", law, spacecraft=craft)[1].history
    starts = np.asarray(history.time_s[:-1])
    is_on = np.diff(history.delta_v_m_s) > 0
    probes = starts[:, None] + np.linspace(0, starts[1], 61)
    light = jax.jit(jax.vmap(jax.vmap(lambda time: system.sunlit(time, np.zeros(3)))))(probes)
    hours = starts % DAY / 3600
    is_allowed = ((hours >= 21) | (hours < 3) | (hours // 1 == 12))[:, None] & (light > 1 - 1e-12)
    in_samples = np.asarray(is_allowed).reshape(-1, 122).all(1)
    assert 150 < np.sum(np.asarray(light).reshape(-1, 122).min(1) < 1) < 220
    assert not np.any(is_on[::2] & ~in_samples)
    assert np.sum(in_samples & ~is_on[::2]) <= 2


def test_a_burn_outside_its_window_is_skipped():
    windows = {"daily": ["00:00", "01:00"]}
    settings = {
        "spacecraft.windows": windows,
        "run.sample_time": "10.5 d",
        "spacecraft.min_burn": None,
    }
    history = jaxsk.simulate(jaxsk.load("jwst-like", set=settings), history=True).history
    days = np.asarray(history.time_s)[np.any(history.jump_m_s, axis=1)] / DAY
    assert days == approx(21.0 * np.arange(18))


def test_the_margins_are_those_of_the_loop_with_its_windows():
    """An oscillator that is damped for half of the time decays more slowly."""

    class Damper(jaxsk.AbstractLaw):
        def command(self, memory, seen):
            in_plane = 1e-3 * (seen.error_rate + 2e-4 * seen.error)
            return -in_plane.at[2].set(1e-6 * seen.error_rate[2])

    system = jaxsk.geostationary(0.0, "4 d")
    scenario = jaxsk.Scenario(system, jaxsk.FixedPoint(), Damper(), jaxsk.Run("4 d", "10 min"))
    craft = jaxsk.Thrusters(windows=jaxsk.Windows(daily=["00:00", "06:00", "12:00", "18:00"]))
    always = jaxsk.margins(scenario).floquet_multiplier
    assert always == approx(math.exp(-0.5e-6 * DAY), rel=1e-3)
    assert jaxsk.margins(scenario.replace(spacecraft=craft)).floquet_multiplier > always + 0.015


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("geo-electric", {"reference.longitude": "19.2"}, "reference.longitude: 19.2 has no unit"),
        ("geo-electric", {"system.model": "hill"}, "system.model: .*needs the model 'earth-orbit'"),
        ("geo-electric", {"system.leader.altitude": "500 km"}, "system.leader: is not needed"),
        ("geo-electric", {"reference": {"kind": "point"}}, "system.leader: is missing"),
        ("geo-electric", {"system.epoch": "1/2/2027"}, "system.epoch: .*is not a date"),
        ("geo-electric", {"spacecraft.windows.daily": ["02:00"]}, "daily: give a start and"),
        ("geo-electric", {"spacecraft.windows.daily": ["2 am", "6"]}, "not a time of day"),
        ("geo-electric", {"spacecraft.windows.daily": ["02:10", "03:10"]}, "no command .* fits"),
        ("geo-electric", {"run.sample_time": "1 d"}, "eclipses would block it"),
        ("geo-electric", {"spacecraft.windows.not_in": ["umbra"]}, "choose from: eclipse"),
        ("leo-ground-track", {"reference.inclination": "50 deg"}, "give an inclination, or"),
        ("leo-ground-track", {"reference.longitude": "50 deg"}, "longitude: follows from"),
        ("leo-ground-track", {"reference.revolutions": 24}, "local_time: .*cannot be sun-sync"),
        ("leo-ground-track", {"reference.revolutions": 203}, "revolutions: puts the orbit at"),
        ("leo-ground-track", {"reference.days": 400}, "days: give a whole number from 1 to 100"),
    ],
)
def test_a_bad_key_is_named(name, settings, message):
    with pytest.raises(jaxsk.InputError, match=message):
        jaxsk.load(name, set=settings | {"run.duration": "8 d"})


def test_eclipses_are_refused_in_a_model_that_has_none():
    scenario = jaxsk.load("hill-hold", set={"spacecraft.windows.not_in": ["eclipse"]})
    with pytest.raises(jaxsk.InputError, match="not_in: only the model 'earth-orbit'"):
        jaxsk.simulate(scenario)


@pytest.mark.parametrize("written", ["135 deg W", "135° west", "135W", "-135 deg", "225 deg E"])
def test_a_longitude_may_be_west(written):
    settings = {"reference.longitude": written, "run.duration": "2 d"}
    x, y, _ = over_ground(jaxsk.load("geo-electric", set=settings).system, np.array([5e4]))[0]
    assert math.degrees(math.atan2(y, x)) == approx(-135)


def test_a_point_at_a_geostationary_leader_is_pointed_to_the_slot():
    leader = {"semi_major_axis": "42164 km", "true_anomaly": "120 deg"}
    settings = {"system": None, "system.model": "earth-orbit", "system.leader": leader}
    settings |= {"system.epoch": DATE, "reference.position": [0, 0, 0], "disturbances": None}
    with pytest.warns(UserWarning, match='kind = "geostationary", longitude = "19.58 deg"'):
        jaxsk.load("hill-hold", set=settings)


@pytest.mark.slow_except("geo-electric")
@pytest.mark.parametrize("name", ["geo-electric", "leo-ground-track"])
def test_a_built_in_keeps_its_box_and_draws_it(name, cli):
    done = cli("evaluate", name, "--runs", 32, "--out", "out", "--json")
    assert done.status == 0 and not done.json["failed"] and not done.json["cautions"]
    assert done.json["timing"]["backend"] == "cpu"
    trace = dict(np.load("out/history.npz"))
    for side in (key.removeprefix("limit_") for key in trace if key.startswith("limit_")):
        assert 0.1 < np.abs(trace[side]).max() / trace[f"limit_{side}"] < 1
    assert cli("report", "out").status == 0
