"""What random programs are made of. Each function takes a `Builder`, and applies one operation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

OPERATIONS = []


def operation(function):
    OPERATIONS.append(function)
    return function


def _operations(*names):
    """One operation for each name, which the function gets as its second argument."""

    def add(function):
        for name in names:
            operation(lambda g, name=name: function(g, name)).__name__ = name

    return add


@_operations("neg", "sign", "floor", "ceil", "abs", "is_finite", "stop_gradient")
def _exact(g, name):
    kinds = {"neg": "fiu", "sign": "fiu", "abs": "fi"}.get(name, "f")
    return getattr(lax, name)(g.take(kinds))


@operation
def rounding(g):
    return lax.round(g.take("f"), g.pick(*lax.RoundingMethod))


_DOMAINS = {
    "sqrt rsqrt log log1p cbrt": (0.1, 9),
    "asin acos atanh": (-0.9, 0.9),
    "acosh": (1.1, 9),
}
_DOMAINS = {name: ends for names, ends in _DOMAINS.items() for name in names.split()}
_SMOOTH = "exp exp2 expm1 tanh logistic sin cos tan atan sinh cosh asinh erf erfc square".split()


@_operations(*_DOMAINS, *_SMOOTH)
def _function(g, name):
    x = g.within(g.take("f"), *_DOMAINS.get(name, (-4, 4)))
    return g.rounded(getattr(lax, name)(g.nudged(x) if name in ("exp2", "sinh", "cosh") else x))


@_operations("add", "sub")
def _sum(g, name):
    x = g.take("fiu")
    return g.rounded(
        getattr(lax, name)(*map(g.nudged, g.pick((x, g.like(x)), (g.like(x), x)))), True
    )


@_operations("mul", "div")
def _product(g, name):
    x = g.take("fiu")
    x, y = g.pick((x, g.like(x)), (g.like(x), x))
    return g.rounded(getattr(lax, name)(x, g.within(y, 0.5, 9) if x.dtype.kind == "f" else y))


@operation
def remainder(g):
    x = g.take("fiu")
    return g.pick(lax.rem, lax.rem if x.dtype.kind == "f" else jnp.mod)(x, g.like(x))


@operation
def by_a_simple_constant(g):
    x = g.take("f")
    return g.pick(0.0 * x, x * -0.0, 1.0 * x, x / 1.0, x - 0.0, -1.0 * x)


@operation
def angle(g):
    x = g.take("f")
    return g.rounded(lax.atan2(x, g.like(x)))


@operation
def power(g):
    x = g.within(g.take("f"), 0.2, 4)
    exponent = g.pick(g.within(g.like(x), -3, 3), 2.0, -1.0, 0.0, 3.0, g.take("i", x.shape) % 5 - 2)
    return g.rounded(jnp.power(x, exponent))


@operation
def whole_power(g):
    x = g.take("fiu")
    if x.dtype.kind != "f":
        return lax.integer_pow(x, g.pick(0, 1, 2, 5))
    return g.rounded(lax.integer_pow(g.within(x, 0.2, 4), g.pick(-3, -1, 0, 1, 2, 5)))


@_operations("max", "min", "eq", "ne", "lt", "le", "gt", "ge")
def _ordering(g, name):
    x = g.take("fiub")
    return getattr(lax, name)(*g.pick((x, g.like(x)), (g.like(x), x)))


@operation
def clamp(g):
    x = g.take("fiu")
    if g.pick(True, False):
        return lax.clamp(g.like(x), x, g.like(x))
    return lax.clamp(*lax.stop_gradient((g.like(x, ()), x, g.like(x, ()))))  # JAX has no derivative


@_operations("bitwise_and", "bitwise_or", "bitwise_xor")
def _bitwise(g, name):
    x = g.take("iub")
    return getattr(lax, name)(g.pick(x, ~x), g.like(x))


@_operations("shift_left", "shift_right_logical", "shift_right_arithmetic")
def _shift(g, name):
    x = g.take("iu")
    return getattr(lax, name)(x, g.like(x))


@_operations("convert", "convert_again")
def _convert(g, _):
    return g.take("fiub").astype(g.dtype("fiub"))


@operation
def bitcast(g):
    x = g.take("fiu")
    x = jnp.where(jnp.isnan(x), 1, x).astype(x.dtype)  # the bits of a NaN are not defined
    return lax.bitcast_convert_type(x, f"{g.pick('int', 'uint')}{8 * x.dtype.itemsize}")


@_operations("where", "where_again")
def _where(g, _):
    x = g.take("fiub")
    return jnp.where(g.take(bool, g.pick((), x.shape)), *g.pick((x, g.like(x)), (g.like(x), x)))


@operation
def select_among_three(g):
    x = g.take("fiub")
    return lax.select_n((g.take("u", x.shape) % 3).astype(np.int32), x, g.like(x), g.like(x))


def _axes(g, x):
    return tuple(axis for axis in range(x.ndim) if g.random.random() < 0.7)


@_operations("reduce_sum", "reduce_prod")
def _total(g, name):
    x = g.nudged(g.take("fiu", g.pick(g.shape(1), g.shape(1), (2, 0))))
    x = g.finite(x, 1e3) if name == "reduce_prod" and x.dtype.kind == "f" else x
    return g.rounded(getattr(lax, name)(x, _axes(g, x)), name == "reduce_sum")


@_operations("reduce_max", "reduce_min", "reduce_and", "reduce_or", "reduce_xor")
def _reduction(g, name):
    x = g.take("fiub" if name in ("reduce_max", "reduce_min") else "iub", g.shape(1))
    return getattr(lax, name)(x, _axes(g, x))


@_operations("argmax", "argmin")
def _place(g, name):
    x = g.take("fiub", g.shape(1))
    return getattr(lax, name)(x, g.pick(*range(x.ndim)), g.dtype("iu"))


@_operations("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(g, name):
    x = g.take("fiu", g.shape(1))
    x = g.finite(x, 1e3) if name == "cumprod" and x.dtype.kind == "f" else x
    found = getattr(lax, name)(g.nudged(x), g.pick(*range(x.ndim)), g.pick(True, False))
    return g.rounded(found, is_sum=True)


@_operations("product", "product_again")
def _contraction(g, _):
    rule = g.pick("i,i->", "ij,j->i", "ij,jk->ik", "ij,kj->ki", "bi,bi->b", "i,j->ij", "bij,bj->ib")
    sizes = {letter: g.pick(1, 2, 3) for letter in "bijk"}
    left, right = (tuple(map(sizes.get, each)) for each in rule.split("->")[0].split(","))
    x = g.take("fiub", left)
    pair = g.nudged(x), g.nudged(g.like(x, right))
    wider = {"f": np.float64, "i": np.int64, "u": np.uint64, "b": bool}[x.dtype.kind]
    return g.rounded(jnp.einsum(rule, *pair, preferred_element_type=g.pick(None, wider)), True)


@_operations("rearrange", "rearrange_again")
def _rearrange(g, _):
    x = g.take("fiub", g.shape(1))
    axis, other = g.pick(*range(x.ndim)), g.like(x)
    padding = [(g.pick(0, 1, -1), g.pick(1, 2), g.pick(0, 1)) for _ in x.shape]
    return g.pick(
        lambda: jnp.flip(x, axis),
        lambda: jnp.moveaxis(x, axis, 0).ravel(),
        lambda: lax.reshape(x, (x.size,), tuple(range(x.ndim))[::-1]),
        lambda: jnp.concatenate([x, x[:0] if axis == 0 else x, other], axis),
        lambda: jnp.stack([other, x], axis),
        lambda: jnp.unstack(x, axis=axis),
        lambda: jnp.split(x, [1], axis),
        lambda: jnp.tile(x, g.pick(2, (2, 1), (1, 1, 1, 2))),
        lambda: lax.pad(x, g.like(x, ()), padding),
        lambda: lax.slice_in_dim(x, g.pick(0, 1), None, 2, axis),
        lambda: jnp.roll(x, g.take("i", ()) % 5, axis),
        lambda: jnp.broadcast_to(x[None], (2, *x.shape)),
        lambda: jnp.diag(jnp.tril(jnp.tile(x.ravel()[:3], (2, 1)))),
    )()


@operation
def dynamic_slice(g):
    x, dtype = g.take("fiub", g.shape(1)), g.dtype("iu")
    starts = [g.take(dtype, ()) for _ in x.shape]
    part = tuple(g.pick(1, size) for size in x.shape)
    wraps = {"allow_negative_indices": g.pick(True, False)}
    if g.pick(True, False):
        return lax.dynamic_slice(g.pick(x, g.like(x)), starts, part, **wraps)
    return lax.dynamic_update_slice(x, g.like(x, part), starts, **wraps)


@operation
def gather(g):
    x = g.take("fiub", g.shape(1))
    indices = [g.take(np.dtype(g.dtype("iu")), (2,)) for _ in range(g.pick(1, x.ndim))]
    return jnp.asarray(g.pick(x, g.like(x))).at[tuple(indices)].get(mode=g.pick("clip", "fill"))


@_operations("set", "add", "subtract", "multiply", "min", "max", "apply")
def _scatter(g, name):
    x = g.take("fiub" if name in ("set", "min", "max") else "fiu", g.shape(1))
    x = g.pick(x, x, jnp.zeros((12, 3), x.dtype))
    may_repeat = name in ("add", "subtract", "min", "max")
    index = g.take("iu", g.pick((), (3,)) if may_repeat else ())
    new, how = g.like(x, index.shape + x.shape[1:]), {"mode": g.pick("clip", "drop")}
    if name == "apply":
        return lax.stop_gradient(x).at[index].apply(g.pick(lax.neg, lax.sign), **how)
    if name in ("set", "min", "max"):
        return getattr(x.at[index], name)(new, **how)
    method = getattr(g.nudged(x).at[index], name)
    return g.rounded(method(g.nudged(new), unique_indices=not may_repeat, **how), is_sum=True)


@operation
def search(g):
    return jnp.searchsorted(np.array([-2, 0, 0, 1, 3.0]), g.take(float), g.pick("left", "right"))


@operation
def sort(g):
    keys = g.take("iub", g.shape(1))
    return lax.sort_key_val(keys, g.take("fi", keys.shape), g.pick(*range(keys.ndim)))


def _branches(g, x):
    y = g.like(x)
    every = [
        lambda x: lax.max(x, y),
        lambda x: y * jnp.ones_like(x),
        lambda x: x,
        lambda x: lax.cond((x > 0).all(), lax.neg, lambda x: lax.min(x, y), x),
        lambda x: g.rounded(x * y),
    ]
    return [g.pick(*every) for _ in range(3)]


@operation
def cond(g):
    x = g.take("fi")
    return lax.cond(g.take(bool, ()), *_branches(g, x)[:2], x)


@operation
def switch(g):
    x = g.take("fi")
    return lax.switch(g.take("i", ()), _branches(g, x), x)


@operation
def while_loop(g):
    x, turns = lax.stop_gradient(g.take("f")), g.take("u", ()) % 4

    def body(state):
        return state[0] + 1, g.rounded(0.75 * jnp.flip(state[1]))

    return lax.while_loop(lambda state: state[0] < turns, body, (jnp.zeros_like(turns), x))


@operation
def scan(g):
    rows = g.finite(g.take("f", (3, 2)))

    def body(total, row):
        return g.rounded(g.nudged(total * 0.5) + g.nudged(row), is_sum=True), total

    if g.pick(True, False):
        return lax.scan(body, rows[0], rows, reverse=g.pick(True, False))
    return lax.fori_loop(0, g.pick(0, 2, 14), lambda _, total: body(total, rows[1])[0], rows[0])


@operation
def calls(g):
    function = g.pick(jax.nn.relu, jax.checkpoint(jnp.abs), jax.jit(jnp.nan_to_num), jnp.trunc)
    return function(g.take("f"))


@_operations("solve", "inv", "det", "cholesky", "solve_triangular")
def _linear_algebra(g, name):
    """Libraries differ on matrices that are not finite or are singular, so these are neither."""
    size = g.pick(1, 2, 3, 4)
    shape = (*g.pick((), (), (2,)), size, size)
    small = g.nudged(g.finite(g.take(float, shape), 1.0))
    strong = small + 5 * np.eye(size).reshape((1,) * (len(shape) - 2) + (size, size))
    shuffled = strong[..., g.random.permutation(size), :]
    right = g.nudged(g.finite(g.take(float, (*shape[:-1], 2))))
    if name == "cholesky":
        found = jnp.linalg.cholesky(strong * g.pick(1, 1, -1 if g.program.is_awkward else 1))
    elif name == "solve_triangular":
        flags = ("left_side", "lower", "transpose_a", "unit_diagonal")
        how = {flag: g.pick(True, False) for flag in flags}
        found = lax.linalg.triangular_solve(strong, right if how["left_side"] else right.mT, **how)
    else:
        found = getattr(jnp.linalg, name)(shuffled, *[right] * (name == "solve"))
    # Each element's error is relative to the largest.
    scale = lax.stop_gradient(jnp.full_like(found, jnp.abs(found).max()))
    return found if g.shadow is None else g.rounded(found + (g.nudged(scale) - scale), is_sum=True)
