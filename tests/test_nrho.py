"""Orbits carried into the ephemeris, and the laws that keep an NRHO."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from test_orbits import coast
from toys import approx

import jaxsk
from experiments.nrho_epochs import flown_again
from jaxsk.control.feedback import design_feedback
from jaxsk.io.config import systems

ORBITS = Path(__file__).parent / "cases" / "orbits"
EXACT = {"sensor": None, "injection": None, "spacecraft": {"kind": "impulsive"}}
ERROR = np.array([2e-8, -1e-8, 3e-8, 1e-7, -2e-7, 1e-7])  # some 10 m and 0.2 mm/s


@pytest.mark.slow
def test_a_long_nrho_is_natural_in_sunlight_cached_and_has_gains_at_its_perilunes(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("JAXSK_CACHE", str(tmp_path))
    settings = {"system.planets": [], "reference.solar_pressure": "1e-7 m/s^2"}
    notes = []
    scenario = jaxsk.load(
        ORBITS / "nrho-de440.toml", set=settings, progress=lambda *told: notes.append(told[-1])
    )
    misses, perilunes = flown_again(scenario, 1e-7)
    assert len(perilunes) == 28 and 3100 < perilunes.min() < perilunes.max() < 3700
    assert misses.max() < 0.1 and flown_again(scenario, 0.0)[0].min() > 1
    assert "arcs meet" in notes[-1]

    monkeypatch.setattr(systems, "into_ephemeris", None)
    again = jaxsk.load(ORBITS / "nrho-de440.toml", set=settings).reference
    assert jax.tree.all(jax.tree.map(np.array_equal, again, scenario.reference))
    with pytest.raises(TypeError):  # another pressure is another orbit
        jaxsk.load(ORBITS / "nrho-de440.toml", set={"system.planets": []})

    feedback = jax.jit(lambda: design_feedback(scenario.model, "orbit", 100.0, 1.0))()
    assert np.diff(feedback.times).min() < again.shortest_time_scale
    assert np.isfinite(feedback.table).all()


@pytest.mark.slow
def test_a_short_run_in_the_ephemeris_has_the_reference_of_the_first_release():
    system = {"model": "ephemeris", "name": "earth-moon", "epoch": "2027-01-01"}
    start = jaxsk.load("nrho", set={"system": system, "run.duration": "20 d"}).reference(0.0)
    assert start.position == approx([-0.940992358475, -0.280948966816, -0.411118120279], abs=1e-8)


@functools.cache
def nrho():
    return jaxsk.load("nrho", set=EXACT | {"run.duration": "3 periods"})


def first_burn(law):
    scenario = nrho().replace(law=law)
    prepared, target = law.prepare(scenario.model), scenario.reference(0.0)
    state = target.state + ERROR
    seen = jaxsk.Observation(scenario.model, 0.0, 0, target, state[:3], state[3:])
    return np.asarray(prepared.command((), seen))


def crossing_misses(burn, revolutions):
    """By SciPy: the change of the x velocity at that crossing, and of its time."""
    start, time = np.asarray(nrho().reference(0.0).state), revolutions * nrho().reference.period

    def crossing(state):
        path = coast(nrho().system, state, time + 0.01, dense_output=True).sol
        when = brentq(lambda t: path(t)[1], time - 0.01, time + 0.01, xtol=1e-14)
        return np.array([path(when)[3], when])

    return crossing(start + ERROR + np.r_[0, 0, 0, burn]) - crossing(start)


@pytest.mark.slow
@pytest.mark.parametrize("revolutions", [1.5, 6.5])
def test_crossing_control_makes_the_least_burn_that_matches_the_crossing(revolutions):
    def burn(weight, tolerance=0.0):
        law = jaxsk.XCrossing(revolutions, time_weight=weight, tolerance=tolerance)
        return first_burn(law)

    drift = crossing_misses(np.zeros(3), revolutions)
    free, half, whole = (crossing_misses(burn(weight), revolutions) for weight in (0.0, 0.5, 1.0))
    assert max(abs(each[0]) for each in (free, half, whole)) < 2e-3 * abs(drift[0])
    assert (half[1] / free[1], whole[1] / free[1]) == approx((0.5, 0), abs=0.01)
    slope = [crossing_misses(1e-7 * axis, revolutions)[0] - drift[0] for axis in np.eye(3)]
    assert burn(0.0) == approx(-1e-7 * drift[0] * np.array(slope) / np.dot(slope, slope), rel=0.01)
    assert burn(0.3, 0.98 * abs(drift[0])).any() and not burn(0.3, 1.02 * abs(drift[0])).any()


def test_the_baseline_cancels_the_floquet_mode_with_the_least_burn():
    orbit = jaxsk.correct_orbit(nrho().system, nrho().reference(0.0).state, nrho().reference.period)
    values, vectors = np.linalg.eig(orbit.monodromy.T)
    mode = vectors[:, np.abs(values).argmax()].real
    expected = -(mode @ ERROR) * mode[3:] / (mode[3:] @ mode[3:])
    assert first_burn(jaxsk.UnstableMode()) == approx(expected, rel=2e-3)


@pytest.mark.parametrize("source", ["nrho", "jwst-like"])
def test_crossing_control_from_its_kind_alone_holds_the_orbit_and_is_saved(source, tmp_path):
    settings = {"controllers": {"law": {"kind": "x-crossing"}}}
    scenario = jaxsk.load(source, set=settings)
    result = jaxsk.simulate(scenario)
    assert result.ok and 0.1 < result.metrics["delta_v_m_s"] < 5
    jaxsk.save_gains(tmp_path / "gains.toml", scenario.with_gains(time_weight=0.125))
    assert jaxsk.load(source, gains=tmp_path / "gains.toml").law.time_weight == 0.125


def test_gradients_through_crossing_control_match_differences():
    scenario = nrho().replace(
        law=jaxsk.XCrossing(time_weight=0.3, tolerance=1e-5),
        injection=jaxsk.Injection(100 * ERROR[:3], 100 * ERROR[3:]),
    )

    def fuel(factors):
        tuned = scenario.with_gains(time_weight=0.3 * factors[0], tolerance=1e-3 * factors[1])
        return jaxsk.simulate(tuned, smoothing=0.05).metrics["delta_v_m_s"]

    both = jax.jit(jax.value_and_grad(fuel))
    # The differences are wide, since the crossing magnifies rounding.
    slopes = [(both(1 + 3e-3 * a)[0] - both(1 - 3e-3 * a)[0]) / 6e-3 for a in np.eye(2)]
    assert np.abs(slopes).min() > 1e-5 and both(np.ones(2))[1] == approx(slopes, rel=1e-3)


def test_crossing_control_is_refused_where_nothing_crosses():
    settings = {"controllers": {"law": {"kind": "x-crossing"}}}
    with pytest.raises(jaxsk.InputError, match=r"controllers.law.kind: .*crosses the xz plane"):
        jaxsk.load("jwst-like", set=settings | {"reference": {"kind": "point", "point": "L2"}})


def test_the_picture_of_an_nrho_has_the_moon_and_is_not_shrunk_by_the_earth():
    scenario = nrho().replace(law=jaxsk.UnstableMode())
    orbit = jaxsk.plot(jaxsk.simulate(scenario, history=True), scenario).axes[0]
    assert [text.get_text().strip() for text in orbit.texts] == ["Moon"]
