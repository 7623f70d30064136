import jax
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from toys import approx

import jaxsk
from jaxsk.core.noise import Noise
from jaxsk.core.units import AU, EARTH_J2, EARTH_RADIUS, GM
from jaxsk.models.dynamics.base import AbstractDynamics, Instant
from jaxsk.models.dynamics.cr3bp import gravity_difference
from jaxsk.models.dynamics.disturbances import PeriodicBias, SolarPressure
from jaxsk.models.dynamics.er3bp import ER3BP, primary_motion
from jaxsk.models.dynamics.low_orbit import DifferentialDrag, DifferentialJ2
from jaxsk.models.dynamics.perturbations import Eccentricity, ThirdBody
from jaxsk.models.dynamics.relative import EARTH_GM, Hill, RelativeCR3BP
from jaxsk.models.hardware.burns import Burns
from jaxsk.models.hardware.dipoles import Dipoles, dipole_force
from jaxsk.models.orbits.reference import Target

MOON, SUN = jaxsk.CR3BP.named("earth-moon"), jaxsk.CR3BP.named("sun-earth")
STATE = np.array([1.13, 0.02, 0.1, 0.01, -0.2, 0.03])


def felt(disturbance, system, position, time=0.0, velocity=(0.0, 0.0, 0.0)):
    def call(time, position, velocity):
        return disturbance(Instant(time, position, velocity, system, Noise.of_run(0, 0)))

    return np.asarray(jax.jit(call)(time, np.asarray(position, float), np.asarray(velocity)))


def flown(rate, state, end=1.0):
    return solve_ivp(
        jax.jit(lambda t, y: rate(t, y)), (0, end), state, method="DOP853", rtol=1e-12, atol=1e-13
    ).y[:, -1]


@pytest.mark.parametrize("mu", [1e-9, 3e-6, 0.0121, 0.3, 0.5])
def test_libration_points_are_equilibria_in_their_order(mu):
    system = MOON.replace(mass_ratio=mu)
    points = [system.libration_point(f"L{n}") for n in range(1, 6)]
    for point in points:
        assert np.abs(system.acceleration(0.0, point, np.zeros(3))).max() < 1e-14
    assert points[2][0] < -mu < points[0][0] < 1 - mu < points[1][0]


def test_the_jacobi_constant_is_conserved():
    assert MOON.jacobi_constant(flown(MOON.rate, STATE)) == approx(
        MOON.jacobi_constant(STATE), abs=1e-11
    )


def test_kepler_is_solved_at_the_largest_eccentricity():
    anomaly = np.linspace(-7, 7, 101)
    found = primary_motion(0.5, anomaly - 0.5 * np.sin(anomaly)).separation
    np.testing.assert_allclose(found, 1 - 0.5 * np.cos(anomaly), atol=1e-14)


@pytest.mark.parametrize("pulsating", [False, True])
def test_the_eccentricity_disturbance_gives_elliptic_motion(pulsating):
    disturbance = Eccentricity(0.05, pulsating=pulsating)

    def rate(time, state):
        push = disturbance(Instant(time, state[:3], state[3:], MOON, None))
        return MOON.rate(time, state).at[3:].add(push)

    sizes = [primary_motion(0.05, time).separation if pulsating else 1.0 for time in (0.0, 1.0)]
    expected = flown(ER3BP(MOON, 0.05).rate, sizes[0] * STATE)
    np.testing.assert_allclose(sizes[1] * flown(rate, STATE)[:3], expected[:3], atol=1e-10)


@pytest.mark.parametrize("metres", [1e-3, 1.0, 1e4, 1e8])
def test_the_gravity_difference_keeps_its_digits(metres):
    mu, leader = 3.040694625e-6, np.array([1.010075500414, 1e-3, -2e-3])
    offset = metres / AU * np.array([0.6, -0.64, 0.48])

    def gravity(position):
        arms = [position - mpmath.matrix([x, 0, 0]) for x in (-mpmath.mpf(mu), mpmath.mpf(1 - mu))]
        return (
            -(1 - mpmath.mpf(mu)) * arms[0] / mpmath.norm(arms[0]) ** 3
            - mu * arms[1] / mpmath.norm(arms[1]) ** 3
        )

    with mpmath.workdps(60):
        base = mpmath.matrix(leader.tolist())
        expected = np.array(
            list(gravity(base + mpmath.matrix(offset.tolist())) - gravity(base)), float
        )
    found = gravity_difference(mu, leader, offset) @ offset
    assert np.linalg.norm(found - expected) < 1e-13 * np.linalg.norm(expected)


def test_factorisations_reproduce_the_nonlinear_difference():
    offset = np.array([3, -2, 1, 1, 2, -1]) * 1e-3
    expected = MOON.rate(0.0, STATE + offset) - MOON.rate(0.0, STATE)
    np.testing.assert_allclose(MOON.factorised(0.0, STATE, offset) @ offset, expected, atol=1e-15)
    general = jax.jit(AbstractDynamics.factorised)(MOON, 0.0, STATE, offset)
    np.testing.assert_allclose(general @ offset, expected, atol=1e-11)


def test_relative_motion_about_a_halo_is_the_difference_of_two_orbits():
    leader, units = jaxsk.load("halo-l1").reference, SUN.units
    scale, offset = (
        np.repeat([units.length, units.velocity], 3),
        np.array([2e7, -1e7, 3e7, 1, 2, -1]),
    )
    expected = flown(SUN.rate, leader(0.0).state + offset / scale) - leader(1.0).state
    found = flown(RelativeCR3BP(SUN, leader).rate, offset, units.time)
    np.testing.assert_allclose(found / scale, expected, atol=1e-9)


def test_solar_pressure_points_away_from_the_sun_and_falls_as_its_square():
    push = felt(SolarPressure(1.0), SUN, [-3.040357143e-6, 2 * AU / SUN.units.length, 0])
    np.testing.assert_allclose(push, [0, 0.25, 0], atol=1e-12)
    half_a_synodic_month = 29.5306 / 2 * 86400 / MOON.units.time
    np.testing.assert_allclose(
        felt(SolarPressure(1.0), MOON, [0, 0, 0], half_a_synodic_month), [1, 0, 0], atol=5e-3
    )


def test_third_bodies_give_the_tide_and_the_quadrupole():
    tide = felt(ThirdBody(), MOON, [1.15, 0, 0]) * MOON.units.acceleration
    assert tide[0] == approx(2 * GM["sun"] / AU**3 * 1.15 * 3.844e8, rel=0.01)
    both, distance = GM["earth"] + GM["moon"], 0.1 * AU
    quadrupole = 3 * GM["earth"] * GM["moon"] / both * 3.844e8**2 / distance**4
    assert felt(ThirdBody(), SUN, [0.9, 0, 0])[0] * SUN.units.acceleration == approx(
        quadrupole, rel=0.05
    )


def test_differential_j2_is_the_difference_of_the_oblate_field():
    hill, tilt, angle, offset = Hill(5e5), 0.9, 0.4, np.array([20.0, -10, 15])
    node, ahead = np.array([1.0, 0, 0]), np.array([0, np.cos(tilt), np.sin(tilt)])
    radial, along = (
        np.cos(angle) * node + np.sin(angle) * ahead,
        np.cos(angle) * ahead - np.sin(angle) * node,
    )
    axes = np.array([radial, along, np.cross(radial, along)])

    def oblate(r):
        size = np.linalg.norm(r)
        return (
            1.5
            * EARTH_J2
            * EARTH_GM
            * EARTH_RADIUS**2
            / size**5
            * r
            * (5 * (r[2] / size) ** 2 - [1, 1, 3])
        )

    expected = axes @ (oblate(hill.radius * radial + offset @ axes) - oblate(hill.radius * radial))
    np.testing.assert_allclose(felt(DifferentialJ2(tilt, angle), hill, offset), expected, rtol=1e-4)


def test_drag_and_periodic_bias():
    np.testing.assert_allclose(
        felt(DifferentialDrag(1e-12, 0.01), Hill(5e5), [0, 0, 0]),
        [0, -0.5e-14 * 7612.6**2, 0],
        rtol=1e-4,
    )
    np.testing.assert_allclose(
        felt(PeriodicBias([1, 2, 3], 8.0, [0, 0, np.pi]), MOON, [0, 0, 0], 2.0), [1, 2, -3]
    )


def test_the_dipole_force_is_the_gradient_of_the_energy():
    r, a, b = np.random.default_rng(0).normal(size=(3, 3))

    def energy(r):
        return 1e-7 * (a @ b - 3 * (a @ r) * (b @ r) / (r @ r)) / (r @ r) ** 1.5

    np.testing.assert_allclose(dipole_force(r, a, b), jax.grad(energy)(r), rtol=1e-12)


def test_the_coil_limit_clips_the_dipole_and_distance_weakens_the_force():
    coils, position, wanted = (
        Dipoles(50.0, 3e6, 2000.0),
        np.array([20.0, -20, 10]),
        np.array([4e-4, 1e-5, 0]),
    )
    target, free = Target(position, 0, 0), coils.allocate(wanted, position)
    limited = coils.limit(wanted, target, 0.0)
    assert limited.load == approx(abs(free).max() / 2000) and limited.load > 1
    np.testing.assert_allclose(
        coils.allocate(limited.command, position), np.clip(free, -2000, 2000)
    )
    np.testing.assert_allclose(
        coils.deliver(wanted, 2 * position, target, None), wanted / 16, atol=1e-18
    )


def test_thrust_limits_per_axis_and_on_the_norm():
    command = np.array([3.0, -4.0, 0.0])
    np.testing.assert_allclose(
        jaxsk.Thrusters(2.0, 7.0).limit(command, None, 0.0).command, [3, -3.5, 0]
    )
    np.testing.assert_allclose(
        jaxsk.Thrusters(2.0, 5.0, "norm").limit(command, None, 0.0).command, command / 2
    )


def test_burn_errors_have_their_stated_statistics():
    burns, wanted = Burns(0.5, 2.0, 0.02, 0.01, 0.1), np.array([1.0, 0, 0])
    done = np.asarray(
        jax.jit(jax.vmap(lambda i: burns.deliver(wanted, None, None, Noise.of_run(0, i))))(
            np.arange(20_000)
        )
    )
    happened = done[done.any(1)]
    assert 1 - len(happened) / len(done) == approx(0.1, abs=0.01)
    np.testing.assert_allclose(happened.std(0), [0.02, 0.01, 0.01], rtol=0.03)
    sizes = [burns.limit(size * wanted, None, 0.0).command[0] for size in (0.49, 0.51, 3.0)]
    np.testing.assert_allclose(sizes, [0, 0.51, 2])
    assert 0.2 < burns.limit(0.49 * wanted, None, 0.05).command[0] < 0.25
