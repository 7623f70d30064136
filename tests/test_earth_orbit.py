"""Formations in Earth orbit, against SciPy, mpmath and closed forms."""

import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toys import Push, approx, quickly

import jaxsk
from jaxsk.core.units import AU
from jaxsk.io.config.kinds import BANDWIDTH_FORMS, LAWS
from jaxsk.models.dynamics.earth import sun_position, sunlit_share
from jaxsk.models.orbits import elements
from jaxsk.models.orbits.reference import sample
from jaxsk.simulation.scenario import scales_of

GM, RADIUS, ZONALS = 3.986004418e14, 6378137.0, (1.08262668e-3, -2.53265649e-6, -1.61962159e-6)
LOW = jaxsk.Leader(550e3, math.radians(97.6))
OVAL = jaxsk.Leader(None, 0.9, 9e6, 0.25, 0.4, 1.2, 2.0)
HOLD = """\
version = 1
system = { model = "earth-orbit", leader = { altitude = "550 km", inclination = "97.6 deg" } }
reference = { kind = "point", position = ["0 m", "500 m", "0 m"] }
run = { duration = "8 h", sample_time = "1 s" }

[controllers.hold]
kind = "output-regulation"
about = "start"
q = [1e-4, 1e-4, 1e-4, 2e-2, 2e-2, 2e-2]
"""


@pytest.fixture
def hold(tmp_path):
    (path := tmp_path / "hold.toml").write_text(HOLD, encoding="utf-8")
    return path


@functools.cache
def about(leader, orbits=3):
    return jaxsk.earth_orbit(leader, orbits * leader.period)


def gravity(position):
    """By the complex step, from the potential."""

    def potential(p):
        r = np.sqrt(p @ p)
        series = [0, 0, *(j * (RADIUS / r) ** n for n, j in enumerate(ZONALS, 2))]
        return GM / r * (1 - np.polynomial.legendre.legval(p[2] / r, series))

    return np.array([potential(position + 1e-20j * axis).imag / 1e-20 for axis in np.eye(3)])


@pytest.mark.slow
def test_drag_and_eclipses_agree_with_two_inertial_orbits_in_scipy():
    leader = jaxsk.Leader(None, 0.9, 6850e3, 0.01, 0.4, 1.2, 2.0, ballistic=0.01)
    system = jaxsk.earth_orbit(leader, 12e3, 4, jaxsk.Atmosphere(3e-12, 55e3, 400e3))
    start, pressure = np.array([100.0, 900, -300, 0.1, -0.2, 0.3]), 1e-7

    def free(state, ballistic):
        wind = np.cross([0, 0, 7.292115e-5], state[:3]) - state[3:]
        density = 3e-12 * np.exp((RADIUS + 400e3 - np.linalg.norm(state[:3])) / 55e3)
        return gravity(state[:3]) + ballistic * density / 2 * np.linalg.norm(wind) * wind

    def rate(time, y):  # the follower is in the shadow of a cylinder
        sun = np.array(sun_at(system.epoch + time))
        away = -sun / np.linalg.norm(sun)
        is_dark = y[6:9] @ away > 0 and np.linalg.norm(np.cross(y[6:9], away)) < RADIUS
        light = pressure * AU**2 / (sun @ sun) * away * (not is_dark)
        return np.r_[y[3:6], free(y[:6], 0.01), y[9:], free(y[6:], 0.014) + light]

    sun_at, first = jax.jit(sun_position), np.r_[leader.state, system.frame(0.0).inertial(start)]
    end = solve_ivp(rate, (0, 12e3), first, "DOP853", rtol=1e-13, atol=1e-9, max_step=4).y[:, -1]
    up, normal = end[:3], np.cross(end[:3], end[3:6])
    axes = np.array([v / np.linalg.norm(v) for v in (up, np.cross(normal, up), normal)])

    def flown(ballistic, pressure):
        forces = [jaxsk.Drag(ballistic), jaxsk.SolarPressure(pressure)]
        parts = {"injection": jaxsk.Injection(state=start), "disturbances": forces}
        run = jaxsk.Run(12e3, step=4.0)
        scenario = jaxsk.Scenario(system, jaxsk.FixedPoint(), Push(), run, **parts)
        return 1e3 * jaxsk.simulate(scenario, history=True).history.position_km[-1]

    assert flown(0.014, pressure) == approx(axes @ (end[6:9] - end[:3]), abs=3e-3)
    for without in (flown(0.01, pressure), flown(0.014, 0.0)):
        assert np.linalg.norm(without - flown(0.014, pressure)) > 0.5


def test_the_gravity_difference_keeps_its_digits_at_a_millimetre():
    system, offset = about(OVAL), np.array([0.6e-3, -0.7e-3, 0.4e-3])
    frame = jax.device_get(system.frame(500.0))
    with mpmath.workdps(50):

        def potential(*shift):
            p = [mpmath.mpf(float(a)) + b for a, b in zip(frame.position, shift, strict=True)]
            r = mpmath.norm(p)
            sine = mpmath.fdot(p, frame.pole.tolist()) / r
            return GM / r * (1 - ZONALS[0] * (RADIUS / r) ** 2 * mpmath.legendre(2, sine))

        pull = [
            float(mpmath.diff(potential, offset.tolist(), n) - mpmath.diff(potential, [0] * 3, n))
            for n in np.eye(3, dtype=int).tolist()
        ]
    turning = np.cross(frame.spin, np.cross(frame.spin, offset)) + np.cross(frame.spin_rate, offset)
    found = system.acceleration(500.0, offset, np.zeros(3))
    assert np.linalg.norm(found - (pull - turning)) < 2e-8 * np.linalg.norm(found)


def test_a_hold_along_the_track_costs_less_than_hill_says(hold):
    def fuel(settings):
        return jaxsk.simulate(jaxsk.load(hold, set=settings)).metrics["delta_v_m_s"]

    j2 = [{"kind": "differential-j2", "inclination": "97.6 deg"}]
    assert fuel({}) == approx(0.075, rel=0.01)
    linear = {"system": None, "system.model": "hill", "system.altitude": "550 km"}
    assert fuel(linear | {"disturbances": j2}) == approx(0.088, rel=0.02)


def test_the_sun_is_where_erfa_has_it_and_sets_as_a_disc_does():
    erfa = pytest.importorskip("erfa")
    for days in (-3000.0, 78.817, 9862.0, 12345.6):
        true = erfa.pmat06(2451545.0, days) @ -erfa.epv00(2451545.0, days)[0]["p"]
        assert sun_position(days * 86400) / AU == approx(true, abs=4e-4)
    limb, disc = math.asin(RADIUS / 7e6), 6.957e8 / AU
    for height, share in ((-2, 0), (0, 0.5), (0.5, 2 / 3 + 3**0.5 / (4 * math.pi)), (2, 1)):
        angle = limb + height * disc
        to_sun, to_earth = AU * np.array([math.cos(angle), math.sin(angle), 0]), np.r_[7e6, 0, 0]
        assert sunlit_share(to_sun, to_earth) == approx(share, abs=1e-9)
        assert np.isfinite(jax.grad(sunlit_share, 1)(to_sun, to_earth)).all()


def test_elements_come_back_from_their_state():
    rng, classical = np.random.default_rng(0), jax.jit(elements.classical)
    for e, i, node, perigee, anomaly in rng.uniform(
        [0.01, 0.1, -3, -3, -3], [0.7, 3, 3, 3, 3], (20, 5)
    ):
        found = classical(jaxsk.Leader(None, i, 3e7, e, node, perigee, anomaly).state)
        eccentric = 2 * math.atan(math.sqrt((1 - e) / (1 + e)) * math.tan(anomaly / 2))
        assert found[:3] == approx([3e7, e, i], rel=1e-11)
        angles = found[3:] - np.array([node, perigee, eccentric - e * math.sin(eccentric)])
        assert np.sin(angles / 2) == approx(np.zeros(3), abs=1e-11)


@pytest.mark.parametrize("leader", [LOW, OVAL], ids=["low", "oval"])
def test_mean_elements_drift_evenly_where_osculating_ones_swing(leader):
    system, times = about(leader), np.linspace(0, leader.period, 60)
    states = jax.vmap(lambda time: system.path(time).state)(times)

    @jax.jit
    def of(j2):
        return jax.vmap(lambda x: elements.equinoctial(elements.mean_state(x, j2)))(states)

    def swing(j2):
        found = np.c_[np.log(of(j2)[:, 0]), of(j2)[:, 1:5], np.unwrap(of(j2)[:, 5])]
        return np.ptp(found - np.vander(times, 3) @ np.polyfit(times, found, 2), axis=0)

    assert np.all(swing(system.j2) < 0.01 * swing(0.0))


def cost(system, reference):
    """In m/s a day, to fly it exactly."""
    times = np.linspace(0, system.last_time, 1001)
    position, velocity, needed = sample(reference, times)
    free = jax.jit(jax.vmap(system.acceleration))(times, position, velocity)
    return 86400 * np.linalg.norm(needed - free, axis=1).mean()


@pytest.mark.slow
def test_a_projected_circle_is_one_and_is_cheap_and_its_natural_form_is_free():
    system, times = about(LOW), np.linspace(0, 6 * LOW.period, 200)
    held, natural = (jaxsk.projected_circle(system, 300.0, 0.7, 1e3, n) for n in (False, True))
    x, y, z = sample(held, times).position.T
    assert np.hypot(y - 1e3, z) == approx(np.full(200, 300), rel=0.02)
    assert x == approx(z / 2, abs=3) and z[0] == approx(300 * math.sin(0.7), abs=2)
    assert cost(system, natural) < 1e-3 * cost(system, held)
    assert cost(system, held) < 0.5 * cost(system, jaxsk.FixedPoint([0, 1e3, 0]))
    first, last = (sample(natural, times[:34] + n * LOW.period).position for n in (0, 6))
    assert last[:, 1].mean() == approx(first[:, 1].mean(), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("inclination", [0.0, 1.0])
def test_relative_elements_give_the_linear_motion_of_a_circular_orbit(inclination):
    leader = jaxsk.Leader(20e6, inclination)
    system, times = jaxsk.earth_orbit(leader, leader.period, 0), np.linspace(0, leader.period, 9)
    found = sample(jaxsk.relative_elements(system, 50.0, (10.0, 20.0), (30.0, 40.0)), times)
    cos, sin = np.cos(2 * np.pi * times / leader.period), np.sin(2 * np.pi * times / leader.period)
    linear = np.c_[-10 * cos - 20 * sin, 50 + 20 * sin - 40 * cos, 30 * sin - 40 * cos]
    np.testing.assert_allclose(found.position, linear, atol=2e-3)


def test_the_mean_element_law_is_gausss_matrix_transposed():
    system, k = jaxsk.earth_orbit(OVAL, 1e3, 0), np.array([1.0, 2, 3, 4, 5, 6]) * 1e6
    follower = jaxsk.Leader(None, 0.9 + 3e-6, 9e6 + 9, 0.25 - 2e-6, 0.4 + 1e-6, 1.2 + 2e-6, 2.0)
    errors = elements.classical_difference(follower.state, OVAL.state)
    frame, apart = system.frame(0.0), follower.state - OVAL.state
    position = frame.axes @ apart[:3]
    start = np.r_[position, frame.axes @ apart[3:] - np.cross(frame.spin, position)]
    parts = jaxsk.FixedPoint(), jaxsk.MeanElements(k=k, mass=50.0), jaxsk.Run(1e3, sample_time=10.0)
    law = jaxsk.FlightLaw(jaxsk.Scenario(system, *parts))
    a, e, i, f, u = 9e6, 0.25, 0.9, 2.0, 3.2
    p, eta = a * (1 - e * e), math.sqrt(1 - e * e)
    r, sin, cos = p / (1 + e * math.cos(f)), math.sin(f), math.cos(f)
    gauss = np.array(
        [
            [2 * a * e * sin, 2 * a * p / r, 0],
            [p * sin, (p + r) * cos + r * e, 0],
            [0, 0, r * math.cos(u)],
            [0, 0, r * math.sin(u) / math.sin(i)],
            [-p * cos / e, (p + r) * sin / e, -r * math.sin(u) / math.tan(i)],
            [eta * (p * cos - 2 * r * e) / e, -eta * (p + r) * sin / e, 0],
        ]
    ) / math.sqrt(GM * p)
    measured = 0.0, start[:3], start[3:]
    command = quickly(law.step)(law.start(*measured), *measured)[1]
    assert command == approx(-gauss.T @ (k * errors) / 50, rel=1e-3)


@functools.cache
def offset_pair():
    system = about(OVAL, 8)
    parts = {"injection": jaxsk.Injection([10.0, -20, 5])}
    run = jaxsk.Run(8 * OVAL.period, sample_time=40.0, step=40.0)
    reference = jaxsk.relative_elements(system, 200.0, (0.0, 100.0), (0.0, 100.0), natural=True)
    return jaxsk.Scenario(system, reference, Push(), run, **parts)


def proposed(kind):
    cls, scenario = (LAWS | BANDWIDTH_FORMS)[kind], offset_pair()
    if cls.timing == "impulsive":
        run = scenario.run.replace(sample_time=OVAL.period / 5.3)
        scenario = scenario.replace(law=jaxsk.DiscreteLQR(), spacecraft=jaxsk.Burns(), run=run)
    return scenario.replace(law=jaxsk.propose(cls, scenario))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "gain"), [("mean-elements", "k"), ("unstable-mode", "burn_scale")]
)
def test_the_fuels_gradient_matches_central_differences(kind, gain):
    scenario = proposed(kind)
    # Burns that cancel the mode exactly leave later ones of zero, where the fuel has a corner.
    value = 0.8 * scenario.gains[gain].value

    def fuel(power):
        moved = value * jnp.exp(power * np.cos(np.arange(value.size)).reshape(value.shape))
        return jaxsk.simulate(scenario.with_gains(**{gain: moved})).metrics["delta_v_m_s"]

    both = jax.jit(lambda power: jax.jvp(fuel, (power,), (jnp.ones(()),)))
    assert both(0.0)[1] == approx((both(1e-3)[0] - both(-1e-3)[0]) / 2e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LAWS | BANDWIDTH_FORMS)
def test_every_law_holds_an_eccentric_formation_from_its_proposal(kind):
    result = quickly(jaxsk.simulate)(proposed(kind))
    # These two cancel one or two modes, and so only stop the drift of 5 km in a coast.
    most = 0.3 if kind in ("x-crossing", "unstable-mode") else 5e-3
    assert result.ok and result.metrics["final_error_km"] < most


def test_dipoles_hold_a_pair_and_the_fuel_has_a_gradient():
    system = jaxsk.earth_orbit(
        LOW, 3e3, atmosphere=jaxsk.Atmosphere(jaxsk.LogUniform(1e-12, 4e-12))
    )
    law = jaxsk.LinearADRC(controller_bandwidth=0.01, observer_bandwidth=0.04)
    parts = {"spacecraft": jaxsk.Dipoles(100.0, 1e4), "disturbances": [jaxsk.Drag(0.02)]}
    run = jaxsk.Run(3e3, sample_time=5.0, step=5.0)
    scenario = jaxsk.Scenario(system, jaxsk.FixedPoint([0, 10.0, 0]), law, run, **parts)
    assert list(scenario.dispersions) == ["system.atmosphere.density"]

    def fuel(scale):
        result = jaxsk.simulate(scenario.replace(disturbances=[jaxsk.Drag(0.02 * scale)]))
        return result.metrics["delta_v_m_s"], result

    both = jax.jit(lambda scale: jax.jvp(fuel, (scale,), (jnp.ones(()),), has_aux=True))
    spent, slope, result = both(1.0)
    drag = 0.02 * result.drawn["system.atmosphere.density"] / 2 * 7650**2
    assert spent == approx(3e3 * drag, rel=0.1) and result.metrics["final_error_km"] < 1e-5
    assert slope == approx((both(1.0001)[0] - both(0.9999)[0]) / 2e-4, rel=1e-5)


AIR = 'system.atmosphere={ density = "1e-9 kg/m^3", scale_height = "20 km" }'


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["system.leader.altitude=80 km"], "leader.altitude: puts the leader's perigee inside the"),
        (["system.leader.eccentricity=0.2"], "under the ground"),
        (["system.leader.eccentricity=1.2"], "eccentricity: puts the leader on an escape path"),
        (["system.leader.altitude=2e6 km"], "escapes the Earth"),
        (["system.leader.semi_major_axis=7000 km"], "give altitude or semi_major_axis"),
        (["system.zonal_degree=5"], "system.zonal_degree: must be from 0 to 4"),
        (["system.leader.ballistic=0.01 m^2/kg"], "system.atmosphere: is missing"),
        (
            ["system.leader.altitude=140 km", "system.leader.ballistic=0.1 m^2/kg", AIR],
            "system.leader: falls inside the atmosphere",
        ),
        (['disturbances=[{ kind = "drag", ballistic = "1 m^2/kg" }]'], "needs an atmosphere"),
        (['disturbances=[{ kind = "differential-j2", inclination = 0 }]'], "system.zonal_degree"),
        (['controllers.hold={ kind = "mean-elements", elements = "classical" }'], "equinoctial"),
        (["run.duration=5 year"], "shorten run.duration"),
    ],
)
def test_what_cannot_be_flown_is_refused_by_name(cli, hold, settings, words):
    done = cli("simulate", hold, *(word for each in settings for word in ("--set", each)))
    assert done.status == 2 and words in done.err and "Traceback" not in done.err


def test_mean_elements_need_an_earth_orbit(cli):
    done = cli("simulate", "halo-l1", "--set", 'controllers.adrc={ kind = "mean-elements" }')
    assert done.status == 2 and "controllers.adrc.kind: this law needs the model" in done.err


def test_a_period_is_the_leaders_in_a_file_and_in_a_table_of_cases(hold):
    pair = {"kind": "spinning-pair", "separation": "10 m", "period": "100 s"}
    scenario = jaxsk.load(hold, set={"reference": pair, "run.duration": "2 periods"})
    assert scenario.run.duration / 2 == approx(LOW.period) == scales_of(scenario).period


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "eccentricity", "degrees"),
    [(42164e3, 2e-4, 0.0), (42164e3, 2e-4, 0.05), (42164e3, 2e-4, 0.99), (42164e3, 2e-4, 1.01),
     (7e6, 2e-4, 0.5), (7.5e6, 0.005, 1.5)],
)  # fmt: skip
def test_a_projected_circle_counts_from_the_node_at_any_inclination(axis, eccentricity, degrees):
    angles = np.radians([80, 30, 10])
    leader = jaxsk.Leader(None, math.radians(degrees), axis, eccentricity, *angles)
    system = jaxsk.earth_orbit(leader, 2 * 86400.0)
    circle = jaxsk.projected_circle(system, 1000.0)
    tolerance = 1000 * (3 * eccentricity + 6 * ZONALS[0] * (RADIUS / axis) ** 2) + 0.5
    assert circle(0.0).position[1:] == approx([766.0, 642.8], abs=tolerance)
    if degrees:
        position, velocity = np.split(np.asarray(system.path(1.5e5).state), 2)
        normal = np.cross(position, velocity) / np.linalg.norm(np.cross(position, velocity))
        node = np.cross([0, 0, 1], normal)
        latitude = math.atan2(np.cross(node, position) @ normal, node @ position)
        expected = 1000 * np.array([math.cos(latitude), math.sin(latitude)])
        assert circle(1.5e5).position[1:] == approx(expected, abs=tolerance)


@pytest.mark.slow
def test_relative_elements_may_count_from_the_equinox():
    system = jaxsk.earth_orbit(jaxsk.Leader(None, 1e-3, 42164e3, raan=math.pi / 2), 86400.0)
    from_node = jaxsk.relative_elements(system, 0, [500, 0], [300, 0])
    from_equinox = jaxsk.relative_elements(system, 0, [0, 500], [0, 300], counted_from="equinox")
    assert from_equinox(2e4).position == approx(from_node(2e4).position, abs=0.5)
