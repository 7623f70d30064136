"""The loop as machine code and as a GPU's threads, against JAX run operation by operation."""

import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import cho_solve
from numpy.testing import assert_allclose

from jaxsk.compiler import cache
from jaxsk.compiler.backends.cuda import lowering, stages
from jaxsk.compiler.backends.llvm import linking, planning
from jaxsk.compiler.backends.selection import backend_of, kernel_card
from jaxsk.compiler.ir import derivatives, elementary
from jaxsk.compiler.scan import blocked_scan
from tests.emulated_gpu import EmulatedCard

pytestmark = pytest.mark.skipif(not linking.is_available(), reason="XLA compiles the loop here")
RANDOM = np.random.default_rng(0)


def is_native(function, *arguments):
    return backend_of(jax.jit(function).lower(*arguments).as_text()) == "cpu"


def rowwise(function, rows):
    step = lambda nothing, index: (nothing, function(jnp.asarray(rows)[index]))  # noqa: E731
    return blocked_scan(step, (), blocks=1, block_length=len(rows))[1]


@pytest.mark.parametrize("name", elementary.FUNCTIONS)
def test_elementary_functions_are_within_three_units_in_the_last_place(name):
    function = getattr(lax, name)
    exact = getattr(mpmath, name, lambda x: 1 / (1 + mpmath.exp(-x)))
    sizes = np.r_[np.geomspace(1e-300, 700, 200), RANDOM.uniform(0, 3, 400)]
    x = {"log": np.r_[sizes, 1 / sizes], "log1p": np.r_[sizes, -sizes[sizes < 1]]}
    x = x.get(name, np.r_[sizes, -sizes])
    special = np.array([0, 1, -1, -2, 800, -800, 1.7e308, np.inf, -np.inf, np.nan])
    found = np.asarray(jax.jit(functools.partial(rowwise, function))(np.r_[x, special]))
    with mpmath.workdps(40):
        errors = [abs(exact(a) - b) / math.ulp(b) for a, b in zip(x, found, strict=False)]
    assert max(errors) <= 3
    assert_allclose(found[len(x) :], function(special), rtol=1e-15)


def every_operation(row):
    x, whole = row[:12].reshape(3, 4), (5 * row[12:]).astype(int)
    unsigned = whole.astype(jnp.uint32)
    halved = lax.while_loop(lambda s: s[0] > 0.01, lambda s: (s[0] / 2, s[1] + 1), (row[0], 0))
    results = [
        *(f(x) for f in (jnp.sin, jnp.tan, jnp.arcsinh, jnp.cbrt, jax.scipy.special.erf, jnp.sign)),
        *(f(3 * x) for f in (jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.abs, jnp.square)),
        jnp.arctan2(x[0], x[1]) + jnp.abs(x[2]) ** x[0] + x[1] ** -3 + lax.rsqrt(x[0] ** 2.0),
        jnp.mod(x, 0.3) + lax.clamp(-0.5, x, 0.5) + jnp.tanh(x.astype(jnp.float32)),
        *(f(jnp.log(x), 0.1) for f in (jnp.maximum, jnp.minimum)),
        *(f(jnp.log(x), axis=1) for f in (jnp.argmax, jnp.argmin, jnp.max)),
        jnp.isfinite(jnp.log(x)) | ~(x > 1) & (x != 0) ^ jnp.any(x < -2),
        *(whole // 3, whole % 4, whole >> 1, unsigned >> 3, unsigned << 2, -whole, abs(whole)),
        *((1e30 * x[0]).astype(jnp.int32), jnp.log(x[0]).astype(int), whole.astype(bool)),
        *(jnp.cumsum(x, 1), lax.cumsum(x, 0, reverse=True), x.prod(0), x[::-1, 1::2].T),
        *(jnp.einsum("ij,ik->ijk", x, x), x @ x.T, jnp.tile(x[0], 2), jnp.tril(x)),
        lax.pad(x, 7.0, ((-1, 2, 1), (1, -1, 0))),
        *(x[whole[0]], x[:, whole], x.at[whole].get(mode="fill", fill_value=9.0)),
        jnp.take_along_axis(x, abs(whole[:3, None]) % 4, 1),
        *(x.at[whole[0]].set(2.0), x.at[whole, 1].add(x[0]), x.at[whole].add(1.0, mode="clip")),
        jnp.zeros((9, 8)).at[whole, whole[::-1]].add(x[1]),
        lax.dynamic_update_slice(x, x[:2, :2] + 1, whole[:2]),
        *(jnp.arange(20.0)[whole] ** 2, jnp.interp(x[0], jnp.linspace(-2, 2, 9), row[:9])),
        *(lax.select_n(abs(whole[0]) % 3, *x), *halved),
        *lax.scan(lambda total, each: (total * each + 1, total), x[0], x, reverse=True),
        lax.fori_loop(0, 30, lambda k, y: jnp.cos(y) + k, x[0]),
    ]
    return [jnp.asarray(each, float) for each in results]


def test_every_operation_means_what_it_does_in_jax(unoptimised):
    rows = RANDOM.normal(size=(5, 6, 16))
    function = functools.partial(rowwise, every_operation)
    assert is_native(function, rows[0])
    expected = jax.jit(jax.vmap(jax.vmap(every_operation)))(rows)
    alone, together = jax.jit(function)(rows[0]), jax.jit(jax.vmap(function))(rows)
    for number, (truth, one, many) in enumerate(zip(expected, alone, together, strict=True)):
        tolerance = 1e-6 if number == 13 else 1e-13  # that one is partly in float32
        assert_allclose(one, truth[0], tolerance, tolerance, err_msg=number)
        assert_allclose(many, truth, tolerance, tolerance, err_msg=number)


STEPS = 1100  # more than the blocks that a lone run flies at once, and no multiple of a block
SHARED = {"table": RANDOM.normal(size=(STEPS, 2)), "rate": np.array(0.9)}


def flown(scan, own, shared):
    """With a state that all runs share, one that counts, and a table read in several ways."""

    def step(state, index):
        x, common, count = state
        common = shared["rate"] * common + jnp.sin(shared["table"][index, 0])
        push = shared["table"][(index + 7 * count) % STEPS] * own + common
        x = 0.95 * x + 0.1 * jnp.sin(x[::-1] + push)
        return (x, common, count + (x[0] > 0)), (x, common)

    (x, common, _), (path, commons) = scan(step, (own**2, jnp.ones(()), jnp.zeros((), int)))
    return x.sum() * common + (path**2).mean() + commons.mean() * x[0]


def plain(step, state):
    state, rows = lax.scan(step, state, jnp.arange(STEPS))
    return state, jax.tree.map(lambda each: each[::5], rows)


def native(step, state):
    return blocked_scan(step, state, blocks=STEPS // 20, block_length=20, keep_every=5)


def threaded(step, state):
    with kernel_card(EmulatedCard()):
        return native(step, state)


def over(function):
    return jax.vmap(function, (0, None))


def gradient(function):
    return jax.grad(lambda *arguments: jnp.sum(function(*arguments) ** 2), (0, 1))


def tangent(function):
    return lambda *arguments: jax.jvp(function, arguments, arguments)[1]


TRANSFORMS = {
    "a batch": (over, (3,)),
    "more runs than a block": (lambda f: gradient(over(f)), (70,)),
    "a batch of batches": (lambda f: over(over(f)), (2, 5)),
    "gradient": (gradient, ()),
    "gradient of a batch": (lambda f: gradient(over(f)), (5,)),
    "batch of gradients": (lambda f: over(gradient(f)), (3,)),
    "tangent of a batch": (lambda f: tangent(over(f)), (3,)),
    "forward Jacobian": (jax.jacfwd, ()),
    "Hessian": (jax.hessian, ()),
    "gradient of a gradient": (lambda f: gradient(jax.grad(f)), ()),
    "gradient of a batch of tangents": (lambda f: gradient(over(tangent(f))), (3,)),
    "gradient of a Jacobian": (lambda f: gradient(jax.jacfwd(f)), ()),
    "gradient of a checkpoint": (lambda f: gradient(jax.checkpoint(f)), ()),
    "batch of compiled gradients": (lambda f: over(jax.jit(gradient(f))), (3,)),
    "batch of weights on one run": (lambda f: jax.jacrev(lambda x, y: x * f(x, y)), ()),
    "gradient of runs in turn": (
        lambda f: gradient(lambda x, y: lax.map(lambda z: f(z, y), x)),
        (2,),
    ),
}


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-11)


@pytest.mark.slow_except("a batch")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transformation_agrees_with_lax_scan(name):
    transform, shape = TRANSFORMS[name]
    own = np.random.default_rng(1).normal(size=(*shape, 2))
    expected = jax.jit(transform(functools.partial(flown, plain)))(own, SHARED)
    for backend, scan in (("cpu", native), ("cuda", threaded)):
        lowered = jax.jit(transform(functools.partial(flown, scan))).lower(own, SHARED)
        assert backend_of(lowered.as_text()) == backend
        assert_same(lowered.compile()(own, SHARED), expected)


@pytest.mark.parametrize("most_bytes", [2**28, 700])
def test_threads_sum_a_shared_tables_gradient_in_one_launch_or_in_stretches(
    most_bytes, monkeypatch
):
    def read_in_order(scan, own, shared):
        step = lambda x, index: (jnp.sin(x + shared["table"][index]), shared["rate"] * x)  # noqa: E731
        return sum(jnp.sum(each) for each in scan(step, own))

    monkeypatch.setattr(lowering, "_MOST_TABLE_BYTES", most_bytes)
    used, program = set(), lowering.thread_program
    monkeypatch.setattr(lowering, "thread_program", lambda *a: used.add(a[0]) or program(*a))
    own = np.random.default_rng(1).normal(size=(5, 2))
    for function in (read_in_order, flown):
        ours, theirs = (gradient(over(functools.partial(function, s))) for s in (threaded, plain))
        assert_same(jax.jit(ours)(own, SHARED), jax.jit(theirs)(own, SHARED))
    assert used == set(stages.KernelStage)


def test_a_run_that_is_too_long_to_keep_has_the_same_gradient(monkeypatch):
    monkeypatch.setattr(derivatives, "_MOST_TAPED", 0)
    monkeypatch.setattr(derivatives, "_BLOCKS_AT_ONCE", 2)
    own = np.array([0.3, -0.8])
    assert_same(
        *(jax.jit(gradient(functools.partial(flown, s)))(own, SHARED) for s in (native, plain))
    )


def long_run(rate, unread, steps=200_000):
    def step(state, _):
        return (jnp.sin(rate * state[0]), state[1] + unread), None

    return blocked_scan(step, (jnp.ones(4), 0.0), blocks=steps // 100, block_length=100)[0][0].sum()


def test_only_a_lone_run_within_the_budget_keeps_every_state():
    def memory(function, *arguments):
        return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes

    slope, every_state = jax.grad(long_run), 200_000 * 4 * 8
    assert every_state <= memory(slope, 1.1, 0.0) < 1.2 * every_state
    assert memory(over(slope), np.full(64, 1.1), 0.0) < 0.05 * 64 * every_state
    assert memory(lambda rate: slope(rate, 0.0, 2_000_000), 1.1) < 0.05 * 10 * every_state


def test_a_batch_over_what_the_result_does_not_read_has_the_gradient_of_one_run():
    slopes = jax.vmap(jax.grad(long_run), (None, 0))(1.1, np.arange(2.0))
    assert_allclose(
        slopes, (long_run(1.1 + 1e-6, 0.0) - long_run(1.1 - 1e-6, 0.0)) / 2e-6, rtol=1e-7
    )


def test_one_runs_pull_back_works_when_it_is_taken_out_of_a_batch():
    run = functools.partial(long_run, unread=0.0, steps=300)
    pulls = jax.vmap(lambda rate: jax.vjp(run, rate)[1])(np.array([1.1, 1.2]))
    (slope,) = jax.tree.map(lambda x: x[1], pulls)(1.0)
    assert_allclose(slope, (run(1.2 + 1e-6) - run(1.2 - 1e-6)) / 2e-6, rtol=1e-7)


def sampled(scan, own, shared):
    """With much work at only some steps, and much that depends on time alone."""

    def costly(x):
        for _ in range(6):
            x = jnp.tanh(shared["rate"] - 0.7 * x)
        return x

    def step(state, index):
        x, held, slow = state
        held = jnp.where(index % 3 == 0, costly(x), held)
        slow = jnp.where((index % 3 == 0) & (index % 7 != 2), slow, 0.5 * costly(held) + slow / 3)
        x = 0.9 * x + 0.1 * (own * held + slow + costly(shared["table"][index]))
        return (x, held, slow), (x, jnp.where(index % 2 == 0, costly(slow), 0.0))

    state, rows = scan(step, (own, own**2, jnp.zeros(2)))
    return sum(jnp.mean(each**2) for each in (*state, *rows))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gradient", "gradient of a batch", "tangent of a batch"])
def test_work_that_is_skipped_or_done_ahead_changes_nothing(name, monkeypatch):
    plans, plan = [], planning.KernelPlan.__init__
    monkeypatch.setattr(
        planning.KernelPlan, "__init__", lambda *own: plans.append(own[0]) or plan(*own)
    )
    transform, shape = TRANSFORMS[name]
    own = np.random.default_rng(1).normal(size=(*shape, 2))
    expected, *found = (
        jax.jit(transform(functools.partial(sampled, scan)))(own, SHARED)
        for scan in (plain, native, threaded)
    )
    assert_same(found, [expected] * 2)
    assert planning.Branch in {type(x) for p in plans for work in p.work.values() for x in work}
    assert shape or any(each.ahead for each in plans)


def test_an_exported_program_holds_no_machine_code_and_gives_the_same(unoptimised):
    own = RANDOM.normal(size=(3, 2))
    function = jax.jit(gradient(over(functools.partial(flown, native))))
    exported = jax.export.export(function, platforms=("cpu", "cuda"))(own, SHARED)
    assert "jaxsk_loop" not in exported.mlir_module()
    assert_same(exported.call(own, SHARED), function(own, SHARED))


def test_a_batch_that_is_split_between_devices_gives_the_same(unoptimised):
    own = RANDOM.normal(size=(2 * jax.device_count(), 2))
    mesh, spec = jax.sharding.Mesh(jax.devices(), ("runs",)), jax.P("runs")
    function = jax.jit(over(functools.partial(flown, native)))
    split = jax.device_put(own, jax.NamedSharding(mesh, spec))
    assert_same(function(split, SHARED), function(own, SHARED))


SINGLE = lax.DotAlgorithmPreset.F32_F32_F32
DECLINED = {
    "the operation 'sort'": jnp.sort,
    "the shape": lambda x: jnp.outer(x, jnp.arange(5000.0)).sum(1),
    "'random_seed' on key": lambda x: jax.random.normal(
        jax.random.key((x[0] > 0).astype(int)), (3,)
    ),
    "'convert_element_type' on float16": lambda x: x.astype(jnp.float16).astype(float),
    "'dot_general' with precision": lambda x: jnp.dot(x, x, precision=SINGLE),
    "the side effect of 'debug_callback'": lambda x: jax.debug.callback(id, x) or x,
}


@pytest.mark.parametrize("cause", DECLINED)
def test_what_is_left_to_xla_is_named(cause, unoptimised):
    def looped(rows):
        step = lambda x, index: (x, DECLINED[cause](x[index]))  # noqa: E731
        return blocked_scan(step, rows, blocks=1, block_length=len(rows))[1]

    rows = RANDOM.normal(size=(4, 3))
    with pytest.warns(UserWarning, match=f"{cause}.*XLA runs this loop"):
        assert not is_native(looped, rows)
    assert_same(jax.jit(looped)(rows), lax.map(DECLINED[cause], rows))


def spread(x):
    return jnp.diag(1 + x**2)[::-1] + 0.1 * jnp.outer(x, x)


COMPILED = {
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sqrt, jnp.cos, x**2),
    "switch": lambda x: lax.switch((2 * x[0]).astype(int), [jnp.sin, jnp.exp, jnp.square], x),
    "solve": lambda x: jnp.linalg.solve(spread(x), x),
    "Cholesky": lambda x: cho_solve((jnp.linalg.cholesky(spread(x) @ spread(x).T), True), x),
}


@pytest.mark.parametrize("name", COMPILED)
def test_branches_and_small_solves_are_compiled_with_their_derivatives(name, unoptimised):
    def slopes(through):
        return jax.value_and_grad(lambda rows: jnp.sin(through(COMPILED[name], rows)).sum())

    rows = RANDOM.normal(size=(6, 3))
    assert is_native(slopes(rowwise), rows)
    assert_same(jax.jit(slopes(rowwise))(rows), jax.jit(slopes(lax.map))(rows))


def test_a_loop_that_would_never_end_is_not_entered_in_a_branch_that_is_not_taken():
    def doubled_past_one(x):
        return lax.cond(
            x > 0, lambda: lax.while_loop(lambda y: y < 1, lambda y: 2 * y, x), lambda: x
        )

    found = jax.jit(jax.vmap(functools.partial(rowwise, doubled_past_one)))(np.diag([0.3, -1.0]))
    assert found.tolist() == [[1.2, 0], [0, -1]]


def test_it_can_be_switched_off(monkeypatch):
    assert is_native(lambda x: rowwise(jnp.sin, x), np.ones(3))
    monkeypatch.setenv("JAXSK_NATIVE", "0")
    assert not is_native(lambda x: rowwise(jnp.sin, x), np.ones(3))


def test_a_damaged_file_in_the_cache_is_never_run(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSK_CACHE", str(tmp_path))
    assert_allclose(jax.jit(lambda x: rowwise(lambda y: 1.2345 * y, x))(np.ones(2)), 1.2345)
    (path,) = (tmp_path / "loops").iterdir()
    name, whole = f"loops/{path.name}", path.read_bytes()
    assert cache.read(name).startswith(b"\x7fELF")
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        path.write_bytes(damaged)
        assert cache.read(name) is None


@pytest.mark.parametrize(
    "cut",
    [
        lambda x: (x > 9).astype(float),
        lambda x: jnp.floor(x / 9),
        lambda x: 0 * lax.stop_gradient(x),
        lambda x: lax.switch(x.astype(int), [jnp.abs, jnp.square], 0.0),
        lambda x: jax.jit(lambda x, y: (x, y))(x, 0.0)[1],
    ],
)
def test_a_result_that_has_no_derivative_in_jax_has_none_here(cut):
    """A derivative that is merely zero would become NaN in the root."""

    def loss(gain):
        def step(state, _):
            return (gain * state[0], state[1] + cut(state[0])), []

        first = jnp.ones(()), jnp.zeros(())
        (grown, total), _ = blocked_scan(step, first, blocks=1, block_length=3, keep_every=1)
        return grown + jnp.sqrt(total)

    assert jax.jit(jax.jacfwd(loss))(1.5) == jax.jit(jax.grad(loss))(1.5) == 3 * 1.5**2
