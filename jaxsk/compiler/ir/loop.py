"""The description of a loop over steps, which JAX's transformations rewrite."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr
from jax.interpreters import partial_eval
from jaxtyping import Array

from jaxsk.compiler.programs import HasShape, dependent_outputs

Item = TypeVar("Item")
Other = TypeVar("Other")


class Loop(NamedTuple):
    """A loop that maps `(count, *fixed, *state, *sums)` to `(*state, *sums, *rows)`.

    It takes `count` steps, which read the `fixed` operands, update the `state`, add to the `sums`
    and write `rows` of output. An operand with one more axis than the step expects has a value for
    each lane, on its last axis.

    Attributes:
        step: maps `(turn, *fixed, *state)` to the next state, an addend for each sum, and the rows.
            A sum without lanes gets the addends of all lanes.
        length: the largest possible `count`.
        fixed: the number of fixed operands.
        every: for each array of rows, the number of turns between two stored rows.
        lanes: how many runs there are; zero for one that is not part of a batch.
        wide_rows: which arrays of rows have lanes.
        is_linear: whether the step is linear in its state.
        tapes: how many of the last arrays of rows serve only a single run's first derivative.
        card: the GPU for which jaxsk compiles kernels, if any.
    """

    step: ClosedJaxpr
    length: int
    fixed: int
    every: tuple[int, ...] = ()
    lanes: int = 0
    wide_rows: tuple[bool, ...] = ()
    is_linear: bool = False
    tapes: int = 0
    card: Any = None

    @classmethod
    def of(
        cls,
        function: Callable[[Array, list[Array], list[Array]], list[Array]],
        fixed: Sequence[HasShape],
        state: Sequence[HasShape],
        length: int,
        every: Sequence[int] = (),
        lanes: int = 0,
    ) -> "Loop":
        """Trace `function(turn, fixed, state)` as the step, for these shapes and types."""
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), [[*fixed], [*state]])
        step = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), int), *types)
        # Remove the unused derivatives of integers, which JAX leaves in the empty type `float0`.
        live, _ = partial_eval.dce_jaxpr(step.jaxpr, [True] * len(step.out_avals), instantiate=True)
        return cls(ClosedJaxpr(live, step.consts), length, len(fixed), tuple(every), lanes)

    @property
    def states(self) -> int:
        return len(self.step.in_avals) - 1 - self.fixed

    @property
    def kept(self) -> int:
        """How many results are operands too: the state and the sums."""
        return len(self.step.out_avals) - len(self.every)

    @property
    def operand_types(self) -> list[ShapedArray]:
        """The types of the operands in one lane."""
        return [*self.step.in_avals, *self.step.out_avals[self.states : self.kept]]

    def operands(self, items: Sequence[Item]) -> tuple[Item, list[Item], list[Item], list[Item]]:
        """Split one item per operand into the count, the fixed operands, the state and the sums."""
        start = 1 + self.fixed
        end = start + self.states
        return items[0], [*items[1:start]], [*items[start:end]], [*items[end:]]

    def results(self, items: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
        """Split one item per result into the state, the sums and the rows."""
        return [*items[: self.states]], [*items[self.states : self.kept]], [*items[self.kept :]]

    def row_types(self, lanes: int) -> list[jax.ShapeDtypeStruct]:
        """The types of the whole arrays of rows, with `lanes` lanes in the wide ones."""
        rows = zip(self.results(self.step.out_avals)[2], self.every, self.wide_rows, strict=True)
        types = []
        for aval, every, is_wide in rows:
            shape = (math.ceil(self.length / every), *aval.shape)
            types.append(jax.ShapeDtypeStruct((*shape, lanes) if is_wide else shape, aval.dtype))
        return types

    def have_lanes(self, operands: Sequence[HasShape]) -> list[bool]:
        return [x.ndim > aval.ndim for x, aval in zip(operands, self.operand_types, strict=True)]

    def advance(self, turn: Array, fixed: Sequence[Array], state: Sequence[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.step.jaxpr, self.step.consts, turn, *fixed, *state)

    def dependent_results(
        self, marked: Sequence[bool], in_a_step: Callable[..., list[bool]] = dependent_outputs
    ) -> list[bool]:
        """Mark the results that may depend on the marked operands after any number of steps."""
        _, fixed, state, sums = self.operands(marked)
        before = [*state, *sums, *[False] * len(self.every)]
        while True:
            outputs = in_a_step(self.step.jaxpr, [False, *fixed, *before[: self.states]])
            after = [a or b for a, b in zip(before, outputs, strict=True)]
            if after == before:
                return before
            before = after

    def prune(self, wanted: Sequence[bool]) -> tuple["Loop", list[bool], list[bool]]:
        """The smallest loop with the `wanted` results, and masks of its operands and results."""
        used = [*wanted]
        program = self.step.jaxpr
        while True:
            forced = [True, *[False] * self.fixed, *used[: self.states]]
            smaller, read = partial_eval.dce_jaxpr(program, used, instantiate=forced)
            _, fixed, state, _ = self.operands(read)
            if state == used[: self.states]:
                break
            used[: self.states] = state
        _, sums, rows = self.results(used)
        loop = self._replace(
            step=ClosedJaxpr(smaller, self.step.consts),
            fixed=sum(fixed),
            every=tuple(masked(self.every, rows)),
            wide_rows=tuple(masked(self.wide_rows, rows)),
            tapes=sum(rows[len(rows) - self.tapes :]),
        )
        return loop, [*read, *sums], used

    def with_checkpoints(self, every: int) -> "Loop":
        """Add arrays of rows that store the state at the start of every `every`-th step."""
        program = self.step.jaxpr
        longer = program.replace(outvars=[*program.outvars, *program.invars[1 + self.fixed :]])
        step = ClosedJaxpr(longer, self.step.consts)
        return self._replace(step=step, every=(*self.every, *[every] * self.states))

    def with_tapes(self) -> "Loop":
        """Add tapes, which are arrays of rows that store the state at the start of every step."""
        return self.with_checkpoints(1)._replace(tapes=self.states)

    def without_tapes(self) -> tuple["Loop", list[Array]]:
        """Drop the tapes, and return blank ones. These hold inf, as NaN trips `jax_debug_nans`."""
        program = self.step.jaxpr
        count = len(self.step.out_avals) - self.tapes
        step = ClosedJaxpr(program.replace(outvars=program.outvars[:count]), self.step.consts)
        rows = count - self.kept
        blanks = []
        for aval in self.step.out_avals[count:]:
            filling = jnp.inf if aval.dtype.kind == "f" else 0
            blanks.append(jnp.full((self.length, *aval.shape), filling, aval.dtype))
        fewer = self._replace(step=step, every=self.every[:rows], wide_rows=self.wide_rows[:rows])
        return fewer._replace(tapes=0), blanks


def masked(items: Sequence[Item], marks: Sequence[bool]) -> list[Item]:
    return [item for item, is_marked in zip(items, marks, strict=False) if is_marked]


def substitute(
    items: Sequence[Item], marks: Sequence[bool], new: Sequence[Other]
) -> list[Item | Other]:
    """Replace the marked items by the `new` ones, in order. This is the inverse of `masked`."""
    rest = iter(new)
    return [next(rest) if is_marked else x for x, is_marked in zip(items, marks, strict=True)]
