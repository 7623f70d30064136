"""A random loop, which is the same each time that it is traced from its seed.

Back ends may round differently, so the truth comes with shadows: the same loop with each rounded
result nudged in its last digits. A number is compared only where the shadows agree on it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.random_programs.operations import OPERATIONS

RUNS, STEPS, TABLE_ROWS = 5, 6, 400
#: The truth, and four pairs of opposite nudges.
SHADOWS = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4])
INTEGERS = [np.dtype(f"{u}int{bits}") for u in ("", "u") for bits in (8, 16, 32, 64)]
SHAPES = [(), (), (1,), (2,), (3,), (3,), (4,), (2, 3), (3, 3), (2, 1, 2)]
_PLAIN_FLOATS = [0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 3.0, 1.5]
_AWKWARD_FLOATS = [0.0, -0.0, np.inf, -np.inf, np.nan, 1e30, -1e30, 1e-20, 255.5, -129.0, 2.0**63]


def values(random, shape, dtype, is_awkward):
    """Ordinary numbers, mixed with round ones, and if `is_awkward` with those at the edges."""
    if dtype.kind == "b":
        return random.random(shape) < np.full(shape, 0.5)
    if dtype.kind == "f":
        plain = random.normal(size=shape) * 2
        special = _PLAIN_FLOATS + _AWKWARD_FLOATS * is_awkward
    else:
        ends = np.iinfo(dtype)
        plain = random.integers(max(ends.min, -4), 9, shape)
        special = [ends.min, ends.min + 1, ends.max, ends.max - 1, ends.max // 2 + 1, ends.bits, 0]
    chosen = np.array(special, dtype)[random.integers(len(special), size=shape)]
    return np.where(random.random(shape) < 0.4, chosen, np.asarray(plain).astype(dtype))


class Builder:
    """Hands an operation its operands, from the values so far, and takes its results."""

    def __init__(self, program, shadow):
        self.random = np.random.default_rng([program.seed, 1])
        self.nudges = np.random.default_rng([program.seed, 2])
        self.program, self.shadow = program, shadow
        self.pool, self.results = [], []

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def dtype(self, kinds):
        return self.pick(*(each for each in self.program.dtypes if each.kind in kinds))

    def shape(self, least_axes=0):
        return self.pick(*(shape for shape in SHAPES if len(shape) >= least_axes))

    def constant(self, dtype, shape):
        return values(self.random, shape, np.dtype(dtype), self.program.is_awkward)

    def take(self, dtype, shape=None):
        """A value of this type, or of one of these kinds. The newer are likelier."""
        dtype = self.dtype(dtype) if isinstance(dtype, str) else np.dtype(dtype)
        fitting = [x for x in self.pool if x.dtype == dtype]
        x = self.pick(*fitting, *fitting[-3:])
        shape = self.pick(x.shape, self.shape()) if shape is None else shape
        places = (self.random.integers(x.size) + np.arange(math.prod(shape))) % x.size
        return x if x.shape == shape else x.ravel()[places].reshape(shape)

    def like(self, x, shape=None):
        """Another operand, which may be a constant."""
        shape = x.shape if shape is None else shape
        is_constant = self.random.random() < 0.3
        return self.constant(x.dtype, shape) if is_constant else self.take(x.dtype, shape)

    def finite(self, x, most=3.0):
        return jnp.clip(jnp.where(jnp.isnan(x), 0.5, x), -most, most)

    def within(self, x, low, high):
        """An operand in a function's domain, unless the program is to be awkward."""
        return x if self.program.is_awkward else jnp.clip(x, low, high)

    def nudged(self, x):
        """For an operand whose rounding the operation may magnify."""
        if self.shadow is None or x.dtype.kind != "f":
            return x
        return x * (1 + self._sizes(x) * np.finfo(x.dtype).eps)

    def rounded(self, x, is_sum=False):
        """For a result. A zero may have underflowed, and that of a sum may have either sign.

        An infinite product may stay finite where it is fused with a sum.
        """
        if self.shadow is None or x.dtype.kind != "f":
            return x
        ends, sizes = np.finfo(x.dtype), self._sizes(x)
        sign = jnp.sign(sizes) if is_sum else jnp.copysign(1, lax.stop_gradient(x)) * (sizes > 0)
        x = jnp.where((x == 0) & (sign != 0), x + sign * 4 * ends.tiny, x)
        x = jnp.where(jnp.isinf(x) & (sizes > 0), jnp.sign(x) * ends.max / 2, x)
        return x * (1 + sizes * ends.eps)

    def _sizes(self, x):
        shape = (SHADOWS.max() + 1, *x.shape)
        sizes = self.nudges.uniform(2, 8, shape) * self.nudges.choice([-1, 1], shape)
        return (jnp.sign(self.shadow) * jnp.asarray(sizes)[abs(self.shadow)]).astype(x.dtype)

    def grow(self, count):
        for _ in range(count):
            operation = self.pick(*self.program.operations)
            for x in jax.tree.leaves(operation(self)):
                x = lax.convert_element_type(x, x.dtype)
                self.pool += [x] * (0 < x.size <= 24 and x.dtype in self.program.dtypes)
                self.results.append((operation.__name__, x))

    def feedback(self, old):
        return self.rounded(0.5 * old + self.finite(self.take(float, old.shape)), is_sum=True)


class Program:
    """Each run has `own` inputs, and all have the `shared` ones. Both differ from step to step."""

    def __init__(self, seed, operations=OPERATIONS, size=24):
        random = np.random.default_rng([seed, 0])
        self.seed, self.operations, self.size = seed, operations, size
        self.is_awkward, self.every = seed % 2 == 1, int(random.choice([1, 1, 2, 3]))
        floats = [np.dtype(float), *[np.dtype("float32")] * (random.random() < 0.3)]
        integers = random.choice(4), 4 + random.choice(4), random.choice(8)
        self.dtypes = [*floats, *floats, np.dtype(bool), *(INTEGERS[k] for k in integers)]

        def inputs(*runs):
            shape = (*runs, STEPS, 4)
            return {str(t): values(random, shape, t, self.is_awkward) for t in self.dtypes}

        self.own = inputs(RUNS) | {"gain": random.normal(size=(RUNS, 3))}
        self.shared = inputs() | {"table": random.normal(size=(TABLE_ROWS, 3))}
        self.names = []  # of the operation behind each row of outputs

    def outputs(self, scan, own, shared, shadow=None):
        """Of one run: its last state, and then the rows."""

        def step(state, turn):
            x, common, count = state
            g = Builder(self, shadow)
            g.pool = [jnp.asarray(shared[str(t)])[turn] for t in self.dtypes]
            g.pool += [jnp.asarray(shared["table"])[7 * turn], common, turn % 2 == 0]
            g.grow(self.size // 4)
            common = g.feedback(common)
            g.pool += [jnp.asarray(own[str(t)])[g.pick(turn, count % STEPS)] for t in self.dtypes]
            g.pool += [jnp.asarray(shared["table"])[g.pick(turn, count)] * own["gain"], x]
            g.pool[-2] = g.rounded(g.pool[-2])
            g.grow(self.size - self.size // 4)
            kept = [pair for pair in g.results if g.random.random() < 0.7]
            self.names = ["state"] * 3 + [name for name, _ in kept]
            count = count + 1 + (jnp.asarray(own["bool"])[turn, 0])
            return (g.feedback(x), common, count), [x for _, x in kept]

        first = own["gain"], jnp.asarray(shared["table"])[0, :2], jnp.zeros((), int)
        return jax.tree.leaves(scan(step, first, self.every))

    def loss(self, outputs):
        """Bounded, so that no output hides the others."""
        floats = [x.astype(float) for x in outputs if x.dtype.kind == "f"]
        weights = (np.cos(k + np.arange(x.size)).reshape(x.shape) for k, x in enumerate(floats))
        return sum(jnp.sum(w * jnp.arctan(x)) for w, x in zip(weights, floats, strict=True))
