import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from toys import approx

import jaxsk
from jaxsk import smooth
from jaxsk.compiler.runtime import with_fast_loops
from jaxsk.compiler.scan import blocked_scan
from jaxsk.control.riccati import sweep_riccati
from jaxsk.core.arrays import norm
from jaxsk.core.noise import Noise

X, Y = np.random.default_rng(0).normal(size=(2, 500)) * 10.0 ** np.linspace(-4, 1, 500)


def textbook_fhan(x1, x2, r, h):
    d, a0 = r * h * h, h * x2
    y = x1 + a0
    a = np.where(abs(y) <= d, a0 + y, a0 + np.sign(y) * (np.sqrt(d * (d + 8 * abs(y))) - d) / 2)
    return np.where(abs(a) <= d, -r * a / d, -r * np.sign(a))


FUNCTIONS = {
    "abs": (smooth.abs, abs(X)),
    "sign": (smooth.sign, np.sign(X)),
    "sat": (smooth.sat, np.clip(X, -1, 1)),
    "fal": (
        lambda x, w: smooth.fal(x, 0.25, 0.05, w),
        np.where(abs(X) <= 0.05, X / 0.05**0.75, np.sign(X) * abs(X) ** 0.25),
    ),
    "fhan": (lambda x, w: smooth.fhan(x, Y, 2.0, 0.1, w), textbook_fhan(X, Y, 2.0, 0.1)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_width_zero_is_the_textbook_function_and_the_limit_of_the_smooth_one(name):
    function, textbook = FUNCTIONS[name]
    traced = jax.jit(function)
    np.testing.assert_allclose(jax.jit(lambda x: function(x, 0.0))(X), textbook, rtol=1e-12)
    np.testing.assert_allclose(traced(X, 0.0), textbook, rtol=1e-12)
    gaps = [np.abs(traced(X, width) - textbook).mean() for width in (1e-1, 1e-3, 1e-5)]
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 2e-3 * gaps[0] * 10


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_are_finite_at_zero_and_at_the_corners(name):
    function, corners = FUNCTIONS[name][0], np.resize([0.0, 1.0, -1.0, 0.05, 0.02], 500)
    slope = jax.jit(jax.grad(lambda x, width: function(x, width).sum() + function(x, 0.0).sum()))
    assert np.all(np.isfinite([slope(corners, 0.0), slope(corners, 0.1)]))


def test_the_norm_is_zero_and_flat_at_zero():
    value, slope = jax.jit(jax.value_and_grad(norm))(np.zeros(3))
    assert abs(value) < 1e-80 and not np.any(slope)


def riccati_problem(seed):
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(6, 6)), random.normal(size=(6, 3)), random.normal(size=(6, 6))
    return a, b, 10.0 ** random.uniform(-3, 6) * c @ c.T, np.diag(10.0 ** random.uniform(-1, 1, 3))


def test_riccati_matches_scipy_over_nine_decades_of_weight():
    solve = jax.jit(jaxsk.solve_care)
    for problem in map(riccati_problem, range(40)):
        expected = scipy.linalg.solve_continuous_are(*problem)
        np.testing.assert_allclose(solve(*problem), expected, atol=1e-8 * abs(expected).max())


def test_riccati_derivative_matches_differences_of_scipy_in_both_modes():
    problem, (da, db, dq, dr) = riccati_problem(1), riccati_problem(2)
    direction = (da, db, dq / abs(dq).max(), dr)

    def moved(solve, t):
        return solve(*(m + t * d for m, d in zip(problem, direction, strict=True)))[0].sum()

    scipy_solve = scipy.linalg.solve_continuous_are
    expected = (moved(scipy_solve, 1e-6) - moved(scipy_solve, -1e-6)) / 2e-6
    for differentiate in (jax.grad, jax.jacfwd):
        found = jax.jit(differentiate(lambda t: moved(jaxsk.solve_care, t)))(0.0)
        assert found == approx(expected, rel=1e-6)


def test_an_unstabilisable_plant_gives_nan():
    assert np.all(np.isnan(jaxsk.solve_care(np.eye(2), [[1.0], [0.0]], np.eye(2), np.eye(1))))


def test_periodic_riccati_matches_a_backward_integration():
    from scipy.integrate import solve_ivp

    g, q = np.diag([0.0, 4.0]), np.diag([3.0, 1.0])

    def a(time, xp=jnp):
        return xp.array([[0.0, 1.0], [2 + 3 * xp.cos(time), 0.1]])

    def rate(time, s):
        s = s.reshape(2, 2)
        return -(s @ a(time, np) + a(time, np).T @ s - s @ g @ s + q).ravel()

    expected = solve_ivp(rate, (20 * np.pi, 0), np.zeros(4), rtol=1e-11, atol=1e-12).y[:, -1]
    found = jax.jit(lambda: sweep_riccati(a, g, q, np.linspace(0, 2 * np.pi, 129), True))()
    np.testing.assert_allclose([found[0].ravel(), found[-1].ravel()], [expected] * 2, rtol=1e-6)


def test_noise_is_gaussian_and_independent_between_runs_and_samples():
    draw = jax.vmap(
        lambda i: jax.vmap(lambda k: Noise.of_run(3, i).branch(k).normal(3))(np.arange(300))
    )
    z = np.asarray(jax.jit(draw)(np.arange(300)))
    assert scipy.stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert scipy.stats.kurtosis(z.ravel()) == approx(0, abs=0.04)
    for axis in range(3):
        assert abs(np.mean(z * np.roll(z, 1, axis))) < 4 / z.size**0.5


def test_the_stream_is_splitmix64_so_stored_seeds_replay():
    first = np.asarray(Noise(jnp.uint64(1234567)).uniform(2))  # the generator's published vector
    np.testing.assert_allclose(first, np.array([6457827717110365317, 3203168211198807973]) / 2**64)


@pytest.mark.slow
def test_blocked_scan_equals_lax_scan_in_value_and_gradient():
    big = np.random.default_rng(0).normal(size=(12, 12)) / 10

    def run(scan, weights):
        def step(carry, index):
            x, wide, count = carry
            m = jnp.outer(x, jnp.tile(x[:1], 3)).T + jnp.sin(weights * index)
            x = jnp.tanh(
                m @ x + jnp.cross(x, weights[0]) + jnp.concatenate(jnp.split(x, [1])[::-1])
            )
            x = x.at[index % 3].add(0.1 * jnp.max(m, axis=0).sum()) + jax.nn.softplus(wide[:3])
            return (x, big @ wide + jnp.repeat(x, 4) / 9, count + jnp.any(x > 1)), x[::2]

        (x, wide, count), outputs = scan(
            step, (jnp.arange(1.0, 4), jnp.ones(12), jnp.zeros((), int))
        )
        return x.sum() + wide.sum() + count + (outputs**2).sum()

    def plain(step, carry):
        carry, outputs = jax.lax.scan(step, carry, jnp.arange(12))
        return carry, outputs[::2]

    def blocked(step, carry):
        return blocked_scan(step, carry, blocks=3, block_length=4, keep_every=2)

    weights = np.random.default_rng(1).normal(size=(3, 3))
    found = jax.jit(jax.value_and_grad(lambda w: run(blocked, w)))(weights)
    with jax.disable_jit():  # operation by operation, so that no compiler option is in the truth
        expected = jax.value_and_grad(lambda w: run(plain, w))(weights)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-10)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-8)


def test_the_users_xla_flags_are_kept():
    flags = with_fast_loops("--xla_dump_to=x --xla_backend_extra_options=mine=1")
    assert flags.startswith("--xla_dump_to=x ") and flags.endswith(",mine=1")
    assert flags.count("extra_options") == 1 and with_fast_loops(flags) == flags


def test_importing_leaves_loop_unrolling_alone():
    assert "unrolling" not in with_fast_loops("")
