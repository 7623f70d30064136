"""A `lax.scan` over step numbers, arranged for speed and for gradients in little memory."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxsk.compiler.backends.selection import run_in_xla, run_natively
from jaxsk.compiler.backends.xla.blocks import scan_in_blocks
from jaxsk.compiler.ir.staging import BLOCK, StagedBody

Carry = TypeVar("Carry")
Output = TypeVar("Output")


def padded_scan(
    step: Callable[[Carry, Int[Array, ""]], tuple[Carry, Output]],
    carry: Carry,
    least: int,
    keep_every: int = 1,
) -> tuple[Carry, Output]:
    """`blocked_scan` over `least` steps, rounded up to a whole number of blocks."""
    length = keep_every * math.ceil(min(BLOCK, least) / keep_every)
    blocks = math.ceil(least / length)
    return blocked_scan(step, carry, blocks=blocks, block_length=length, keep_every=keep_every)


def blocked_scan(
    step: Callable[[Carry, Int[Array, ""]], tuple[Carry, Output]],
    carry: Carry,
    *,
    blocks: int,
    block_length: int,
    keep_every: int = 1,
) -> tuple[Carry, Output]:
    """`lax.scan(step, carry, jnp.arange(blocks * block_length))`, keeping some outputs.

    The step is traced once and staged. jaxsk's own back ends compile it if they can, and XLA does
    otherwise. Reverse-mode differentiation stores one carry per block. The outputs are those of
    every `keep_every`-th step, and `keep_every` must divide `block_length`.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(_strongly_typed, carry))
    traced, shapes = jax.make_jaxpr(
        lambda index, *state: step(jax.tree.unflatten(structure, state), index), return_shape=True
    )(jnp.zeros((), int), *leaves)
    _check_carry(jax.tree.unflatten(structure, leaves), shapes[0])
    body = StagedBody(traced)
    results = run_natively(body, leaves, blocks * block_length, keep_every)
    if results is None:
        in_blocks = functools.partial(scan_in_blocks, body, blocks, block_length, keep_every)
        results = run_in_xla(in_blocks, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _strongly_typed(leaf: object) -> Array:
    return jnp.asarray(leaf, dtype=jnp.asarray(leaf).dtype)


def _check_carry(before: PyTree, after: PyTree) -> None:
    old, new = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", (before, after))
    if jax.tree.flatten(old) != jax.tree.flatten(new):
        raise TypeError(f"a step must keep the shapes of its state, but {old} became {new}")
