"""The algebraic Riccati equation at its edges: the stabilising solution, or NaN."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_are
from toys import SMALL, approx

import jaxsk
from jaxsk.control.laws.lqg import transition
from jaxsk.core.matrices import definite_inverse, product

DOUBLE = np.eye(2, k=1), np.array([[0.0], [1.0]])
solve = jax.jit(jaxsk.solve_care)


def test_a_weight_that_misses_an_unstable_mode_or_is_indefinite():
    assert solve(1.0, 1.0, 0.0, 1.0)[0, 0] == approx(2, rel=1e-9)
    np.testing.assert_allclose(solve(*DOUBLE, np.diag([1.0, -1.0]), 1.0), np.ones((2, 2)), 1e-9)
    # p = (a + sqrt(a^2 + q)) for b = r = 1
    assert jax.grad(lambda q: jaxsk.solve_care(1.0, 1.0, q, 1.0)[0, 0])(0.0) == approx(0.5)


def test_there_is_no_figure_where_there_is_no_solution():
    hill = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3, 0, 0, 2], [0, 0, -2, 0.0]])
    assert np.isnan(solve(*DOUBLE, np.diag([1.0, -3.0]), 1.0)).all()
    assert np.isnan(solve(hill, np.eye(4)[:, 2:3], np.eye(4), 1.0)).all()
    for weights in ([0, 0, 0, 0], [1, 0, 1, 1], [0, 0, 1, 1]):  # an offset along track is free
        assert np.isnan(solve(hill, np.eye(4)[:, 2:], np.diag(weights), np.ones(2))).all()
    for weights in ([0, 0], [0, 1]):
        assert np.isnan(solve(*DOUBLE, np.diag(weights) * 1.0, 1.0)).all()
    assert np.isfinite(solve(hill, np.eye(4)[:, 3:], np.eye(4), 1.0)).all()


def test_random_problems_with_weights_of_any_sign_agree_with_scipy():
    random, solved = np.random.default_rng(0), 0
    for _ in range(200):
        a, b = random.normal(size=(4, 4)), random.normal(size=(4, 2))
        q = np.diag(random.choice([-0.3, 0.0, 0.0, 1.0, 100.0], 4))
        poles = np.linalg.eigvals(np.block([[a, -b @ b.T], [-q, -a.T]]))
        ours = solve(a, b, q, np.ones(2))
        if np.abs(poles.real).min() < 1e-8:
            assert np.isnan(ours).all()
        else:
            theirs, solved = solve_continuous_are(a, b, q, np.eye(2)), solved + 1
            np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max() + 1e-12)
    assert 100 < solved < 200


def test_a_periodic_gain_that_leaves_a_motion_unseen_is_refused():
    planar = {"kind": "lyapunov", "point": "L1", "amplitude": "300000 km"}
    law = {"kind": "lqr", "q": [1, 1, 0, 1, 1, 0]}
    settings = {"controllers": {"mine": law}, "sensor": None}
    assert jaxsk.load("halo-l1", set=settings).law  # a halo couples z to the other axes
    with pytest.raises(jaxsk.InputError, match="no stabilising solution"):
        jaxsk.load("halo-l1", set=settings | {"reference": planar})


@pytest.mark.parametrize("kind", ["lqr", "sdre"])
def test_a_law_with_no_solution_is_refused_by_its_weight(kind, tmp_path):
    (path := tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")

    def load(q):
        law = {"kind": kind, "q": q, "r": 1e10}
        return jaxsk.load(path, set={"controllers": {"mine": law}, "sensor": None})

    with pytest.raises(jaxsk.InputError, match="no stabilising solution") as refusal:
        load([1, 1, 0, 0, 0, 0])
    assert refusal.value.key == "controllers.mine.q" and load([1, 1, 1, 0, 0, 0]).law


def test_a_covariance_in_mixed_units_is_inverted_without_pivoting():
    factor, sigmas = np.random.default_rng(0).normal(size=(6, 9)), np.logspace(-12, 3, 6)
    correlated, scales = factor @ factor.T, np.outer(sigmas, sigmas)
    np.testing.assert_allclose(product(factor, factor.T), correlated, rtol=1e-12)
    found = jax.jit(definite_inverse)(correlated * scales)
    np.testing.assert_allclose(found * scales, np.linalg.inv(correlated), rtol=1e-10)


def test_the_filters_transition_is_the_exponential_with_a_held_disturbance():
    model = jaxsk.load("halo-l1").model
    h, rates = model.sample_time, np.zeros((9, 9))
    rates[:6, :6] = jax.jit(lambda: model.system.jacobian(h / 2, model.reference(h / 2).state))()
    rates[3:6, 6:] = np.eye(3)
    np.testing.assert_allclose(
        jax.jit(lambda: transition(model, 0.0))(), expm(h * rates)[:6], atol=1e-11
    )
