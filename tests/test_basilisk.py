"""Basilisk as an independent simulator."""

import math

import numpy as np
import pytest
from toys import Push, approx

import jaxsk

pytest.importorskip("Basilisk", reason='install it with: pip install ".[basilisk]"')

from experiments.basilisk import pair
from experiments.basilisk.__main__ import DIFFERENCES, MASS, STEP, as_c, both


@pytest.mark.slow
@pytest.mark.parametrize(
    "elements",
    [(6928137.0, 0.0, 1.7, 0.3, 0.0, 0.5), (11e6, 0.4, 0.9, 1.0, 1.2, 2.0)],
    ids=["low", "eccentric"],
)
def test_ten_orbits_of_coasting_a_kilometre_apart_agree_to_a_centimetre(elements):
    a, e, i, *angles = elements
    leader = jaxsk.Leader(None, i, a, e, *angles)
    duration = 4 * math.ceil(10 * leader.period / 4)
    system = jaxsk.earth_orbit(leader, duration, zonal_degree=4)
    start = jaxsk.relative_elements(system, 900.0, (200.0, 100.0), (300.0, 200.0))(0.0).state
    run, injection = jaxsk.Run(duration, step=4.0), jaxsk.Injection(state=start)
    scenario = jaxsk.Scenario(system, jaxsk.FixedPoint(), Push(), run, injection=injection)
    ours = 1e3 * jaxsk.simulate(scenario, history=True).history.position_km[::50]

    states = pair.from_elements(*elements), np.array(system.frame(0.0).inertial(start))
    flight = pair.fly(states, duration, 2.0, degree=4)
    pairs = zip(flight.leader[::100], flight.follower[::100], strict=True)
    theirs = np.array([pair.relative(*each)[0] for each in pairs])
    assert np.linalg.norm(theirs, axis=1).mean() == approx(1000, rel=0.3)
    assert np.linalg.norm(ours - theirs, axis=1).max() < 0.01


@pytest.mark.slow
def test_the_example_costs_the_same_in_its_own_controller_and_as_our_c(tmp_path):
    scenario = jaxsk.load("j2-formation").with_gains(k=np.full(6, 1e6))
    start = np.concatenate(pair.relative(*pair.example_states()))
    assert scenario.injection.state == approx(start, rel=1e-6)
    history = jaxsk.simulate(scenario, history=True).history
    assert history.delta_v_m_s[-1] == approx(5.535, rel=0.02)

    def flown(controller, duration):
        return pair.fly(pair.example_states(), duration, STEP, controller, MASS).delta_v(MASS)

    theirs = pair.own_law(np.asarray(scenario.law.k), DIFFERENCES)
    assert flown(theirs, scenario.run.duration) == approx(5.535, rel=2e-3)
    four_orbits = len(history.time_s) // 10
    ours = flown(as_c(scenario, tmp_path), history.time_s[four_orbits])
    assert ours == approx(history.delta_v_m_s[four_orbits], rel=2e-3)


@pytest.mark.slow
def test_over_forty_orbits_our_c_costs_what_we_predict_and_ends_as_close_as_their_law(tmp_path):
    scenario = jaxsk.load("j2-formation").with_gains(k=np.full(6, 1e6))
    predicted, _, their_error = both(scenario)
    _, our_fuel, our_error = both(scenario, as_c(scenario, tmp_path))
    assert our_fuel == approx(predicted, rel=2e-3)
    assert our_error == approx(their_error, rel=0.2)
