from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from test_loop import cr3bp
from toys import approx

import jaxsk
from jaxsk.io.formats.catalogue import JPL_SYSTEMS, read_catalogue
from jaxsk.models.dynamics.cr3bp import SYSTEMS
from jaxsk.models.orbits.periodic import correct_orbit
from jaxsk.models.orbits.propagation import Propagator
from jaxsk.models.orbits.reference import sample
from jaxsk.models.orbits.richardson import lissajous, richardson_halo

ORBITS = Path(__file__).parent / "cases" / "orbits"
SUN, MOON = jaxsk.CR3BP.named("sun-earth"), jaxsk.CR3BP(*JPL_SYSTEMS["earth-moon"])


def coast(system, state, end, **options):
    arguments = (lambda *_: 0.0, float(system.mass_ratio))
    return solve_ivp(
        cr3bp, (0, end), state, "DOP853", args=arguments, rtol=1e-13, atol=1e-14, **options
    )


def defect(system, reference, times):
    """The thrust that flying a reference would take."""
    targets = sample(reference, times)
    natural = jax.jit(jax.vmap(lambda r, v: system.acceleration(0.0, r, v)))(
        targets.position, targets.velocity
    )
    return np.linalg.norm(targets.acceleration - natural, axis=1)


@pytest.mark.parametrize(
    ("height", "x", "speed", "period"),
    [
        (8.109335378305802e-4, 0.9888371572, 0.0089394222, 3.0596717),
        (0.006248517078177, 0.9894157549, 0.0127542688, 3.0207808),
    ],
)
def test_zhus_true_halos(height, x, speed, period):
    orbit = jaxsk.find_orbit(SUN, "halo", "L1", amplitude=height)
    np.testing.assert_allclose(orbit.state[[0, 4]], [x, speed], atol=1e-10)
    assert orbit.period == approx(period, abs=1e-7)


def test_the_numpy_equations_for_orbits_are_those_of_the_model():
    class Generic(jaxsk.CR3BP):
        pass

    state = np.array([1.13, 0.02, 0.1, 0.01, -0.2, 0.03])
    fast, generic = (Propagator(s).coast(state, 0, 0.5) for s in (MOON, Generic(**vars(MOON))))
    np.testing.assert_allclose(fast.end, generic.end, atol=1e-13)
    np.testing.assert_allclose(fast.transition, generic.transition, atol=1e-11)


def test_the_reference_is_a_natural_motion_that_does_not_drift():
    reference = jaxsk.load("halo-l1").reference
    times = np.linspace(0, reference.period, 1001)
    first, tenth = (sample(reference, times + laps * reference.period).position for laps in (0, 10))
    assert np.abs(tenth - first).max() * SUN.units.length < 1e-3
    flown = coast(SUN, reference(0.0).state, times[500], t_eval=times[:501]).y[:3].T
    assert np.abs(flown - first[:501]).max() * SUN.units.length < 1.0
    assert defect(SUN, reference, times).mean() * reference.period * SUN.units.velocity < 1e-3


@pytest.mark.parametrize("point", ["L1", "L2"])
@pytest.mark.parametrize("mu", [3e-6, 1e-3, 0.0121])
def test_richardsons_halo_is_near_the_true_one_for_any_mass_ratio(mu, point):
    system = SUN.replace(mass_ratio=mu)
    size = 0.05 * system.escape_distance
    guess, orbit = (
        richardson_halo(system, point, size, "south"),
        jaxsk.find_orbit(system, "halo", point, "south", amplitude_z=size),
    )
    assert orbit.closure < 1e-9 and orbit.period == approx(float(guess.period), rel=0.005)
    heights = coast(system, orbit.state, orbit.period).y[2]
    assert heights[0] == approx(heights.min()) and -heights.min() > heights.max()


@pytest.mark.parametrize(
    ("family", "point", "size"),
    [
        ("lyapunov", "L2", {"amplitude": 0.1}),
        ("vertical", "L1", {"amplitude": 0.1}),
        ("dro", "L2", {"jacobi": 2.95}),
    ],
)
def test_family_members_close_and_have_the_size_asked_for(family, point, size):
    orbit = jaxsk.find_orbit(MOON, family, point, **size)
    path = coast(MOON, orbit.state, orbit.period, t_eval=np.linspace(0, orbit.period, 4001)).y
    np.testing.assert_allclose(path[:, -1], orbit.state, atol=1e-8)
    found = (
        orbit.jacobi if family == "dro" else np.abs(path[1 if family == "lyapunov" else 2]).max()
    )
    assert found == approx(*size.values(), abs=1e-6)
    assert np.linalg.det(orbit.monodromy) == approx(1, abs=1e-4)


def test_a_size_outside_a_family_gets_the_range():
    with pytest.raises(jaxsk.InputError, match="members found run from"):
        jaxsk.find_orbit(MOON, "dro", period=1e-3)


def test_a_rounded_state_is_corrected_from_any_phase_and_nonsense_is_refused():
    orbit = jaxsk.find_orbit(MOON, "halo", "L2", amplitude_z=0.02)
    later = coast(MOON, orbit.state, 0.7).y[:, -1]
    corrected = correct_orbit(MOON, later.round(7), round(orbit.period, 6))
    assert corrected.closure < 1e-9 and np.abs(corrected.state - later).max() < 1e-5
    with pytest.raises(jaxsk.InputError):
        correct_orbit(MOON, [1.0, 0.3, 0.1, 0.2, 0, 0.1], 2.0)


def test_a_lissajous_orbit_solves_the_linear_motion_with_a_frequency_per_axis():
    times = np.linspace(0, 20, 400)
    small, smaller = (lissajous(SUN, "L2", size, 2 * size, 0.3) for size in (1e-5, 1e-6))
    assert small.period is None and small.frequency[0] != small.frequency[2]
    assert defect(SUN, small, times).max() / defect(SUN, smaller, times).max() == approx(
        100, rel=0.02
    )


def test_the_nrho_and_its_steps_stay_accurate_through_perilune():
    exact = {
        "sensor": None,
        "injection": None,
        "spacecraft": {"kind": "impulsive"},
        "run.duration": "2 periods",
    }
    scenario = jaxsk.load("nrho", set=exact).with_gains(burn_scale=0.0)
    result = jaxsk.simulate(scenario, history=True)
    perilune = np.linalg.norm(
        result.history.position_km - np.array([[1 - 0.012150585609624, 0, 0]]) * 384400, axis=1
    ).min()
    assert 3200 < perilune < 3300 and result.metrics["max_error_km"] < 0.1  # navigation: 0.33
    finer = jaxsk.simulate(scenario.with_run(refinement=2))
    assert finer.metrics["max_error_km"] < result.metrics["max_error_km"] / 10
    assert np.diff(result.history.time_s).max() > 30 * np.diff(result.history.time_s).min()


def test_burns_happen_only_at_their_times():
    settings = {
        "run.sample_time": None,
        "run.burn_times": ["3 d", "20 d", "45 d"],
        "run.duration": "100 d",
        "spacecraft.min_burn": None,
    }
    result = jaxsk.simulate(jaxsk.load("jwst-like", set=settings), history=True)
    sizes = np.linalg.norm(result.history.thrust, axis=1)
    np.testing.assert_allclose(result.history.time_s[sizes > 0] / 86400, [3, 20, 45])
    assert result.metrics["delta_v_m_s"] == approx(sizes.sum())


@pytest.mark.slow
def test_every_catalogue_row_closes_with_its_listed_properties(data, cli):
    inside = 0
    for path in sorted((data / "periodic_orbits").iterdir()):
        listed = read_catalogue(path)
        options = (
            []
            if listed.mass_ratio
            else ["--mass-ratio", (SYSTEMS | JPL_SYSTEMS)[listed.system_name][0]]
        )
        orbits = cli("orbit", path, *options, "--json").json["orbits"]
        for row, orbit in zip(listed.rows, orbits, strict=True):
            assert orbit["closure"] < 1e-7, path.name
            assert orbit["jacobi"] == approx(row.jacobi, abs=1e-10), path.name
            assert orbit["stability_index"] == approx(row.stability_index, rel=1e-3), path.name
        inside += sum(orbit["impact"] == "Moon" for orbit in orbits)
    assert inside == 20


def test_a_halo_asked_for_by_period_is_the_catalogues(data):
    rows = read_catalogue(data / "periodic_orbits/earth_moon_halo_L2_south_api.json").rows
    for period in (1.47998, 3.0):
        row = min(rows, key=lambda row: abs(row.period - period))
        np.testing.assert_allclose(
            jaxsk.find_orbit(MOON, "halo", "L2", "south", period=row.period).state,
            row.state,
            atol=1e-8,
        )


def test_a_catalogue_row_brings_its_own_units_and_a_buried_one_is_refused(data):
    def load(name):
        return jaxsk.load(
            "halo-l1",
            set={
                "system": None,
                "reference": {"file": str(data / "periodic_orbits" / name), "row": 2},
            },
        )

    assert load("earth_moon_halo_L1_north.csv").units.km == approx(389703.264829278)
    with pytest.raises(jaxsk.InputError, match="hits the Moon"):
        load("earth_moon_halo_L2_south.csv")


def case(name, **settings):
    return jaxsk.load(ORBITS / f"{name}.toml", set={"run.sample_time": "0.01 TU"} | settings)


def test_orbits_that_cross_their_plane_early_are_found_from_a_state_and_a_period():
    assert case("butterfly").reference.period == approx(2.786769, abs=1e-6)
    eight = jaxsk.find_orbit(MOON, "vertical", "L1", amplitude=0.2)
    top = coast(MOON, eight.state, eight.period / 4).y[:, -1]
    for start in (eight.state, top):
        with pytest.warns(UserWarning, match="moved"):
            found = correct_orbit(MOON, start.round(4), round(eight.period, 3))
        assert found.closure < 1e-8 and found.period == approx(eight.period, rel=2e-3)


def test_a_family_may_start_inside_a_small_moon():
    assert case("europa-dro").reference.period == approx(1.829913, abs=1e-6)


@pytest.mark.parametrize("family", ["halo", "lyapunov", "vertical"])
def test_the_families_about_l3(family):
    orbit = jaxsk.find_orbit(MOON, family, "L3", "south", amplitude=0.3)
    path = coast(MOON, orbit.state, orbit.period, t_eval=np.linspace(0, orbit.period, 4001)).y
    np.testing.assert_allclose(path[:, -1], orbit.state, atol=1e-8)
    assert path[0].max() < 0 and path[1 if family == "lyapunov" else 2].min() == approx(
        -0.3, abs=1e-6
    )


def test_an_nrho_by_its_perilune_or_its_resonance():
    moon = jaxsk.CR3BP.named("earth-moon")
    orbit = jaxsk.find_orbit(moon, "halo", "L2", "south", perilune_radius=4000 / 384400)
    perilune = coast(moon, orbit.state, orbit.period / 2).y[:3, -1] - moon.bodies(0.0)[1].position
    assert np.linalg.norm(perilune) * 384400 == approx(4000, abs=1e-3)
    reference = jaxsk.load(
        "nrho", set={"reference.period": None, "reference.resonance": "9:2"}
    ).reference
    assert reference.period * moon.units.time / 86400 == approx(6.562353, abs=1e-6)
    with pytest.raises(jaxsk.InputError, match=r"resonance: .*not earth-moon"):
        jaxsk.find_orbit(SUN, "halo", resonance="9:2")


def test_a_size_outside_a_family_is_refused_by_its_own_key_and_in_its_own_unit():
    with pytest.raises(jaxsk.InputError, match=r"reference.amplitude_z: .* to 58,\d{3} km"):
        case("too-large")
    with pytest.raises(jaxsk.InputError, match=r"reference.period: .* to 14\.8\d days"):
        case("too-large", **{"reference.amplitude_z": None, "reference.period": "20 days"})


def test_the_catalogues_units_obey_keplers_law():
    gm = {"earth": 403503.2, "sun": 1.327124e11, "saturn": 3.79406e7, "jupiter": 1.266897e8}
    for name, (_, units) in JPL_SYSTEMS.items():
        expected = (gm | {"mars": 42828.4})[name.partition("-")[0]]
        assert units.gm / 1e9 == approx(expected, rel=5e-4), name
    assert JPL_SYSTEMS["jupiter-europa"][1].km == 668519
