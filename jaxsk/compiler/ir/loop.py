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

from jaxsk.compiler.programs import HasShape, reached

Item = TypeVar("Item")
Other = TypeVar("Other")


class Loop(NamedTuple):
    """From `(count, *fixed, *state, *sums)` to `(*state, *sums, *rows)`.

    An operand with one more axis than the step knows of has a value for each lane, on its last.

    Attributes:
        step: from `(turn, *fixed, *state)` to the next state, an addend for each sum, and the rows.
            A sum without lanes gets the addends of all.
        length: the most that `count` can be.
        fixed: how many such operands there are.
        every: for each array of rows, the turns from one that is kept to the next.
        lanes: how many runs there are; zero for one that is not part of a batch.
        wide_rows: which arrays of rows have lanes.
        is_linear: whether the step is linear in its state.
        tapes: how many arrays of rows, the last, serve only a lone run's first derivative.
        card: the GPU for which it gets kernels of its own, if any.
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
        """With the step `function(turn, fixed, state)`, for arguments of these shapes and types."""
        types = [[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in each] for each in (fixed, state)]
        step = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), int), *types)
        # JAX leaves the derivatives of whole numbers lying about, in a type that holds nothing.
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
        """Without their lanes."""
        return [*self.step.in_avals, *self.step.out_avals[self.states : self.kept]]

    def operands(self, items: Sequence[Item]) -> tuple[Item, list[Item], list[Item], list[Item]]:
        """The count, the fixed, the state and the sums."""
        start = 1 + self.fixed
        end = 1 + self.fixed + self.states
        return items[0], [*items[1:start]], [*items[start:end]], [*items[end:]]

    def results(self, items: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
        """The state, the sums and the rows."""
        return [*items[: self.states]], [*items[self.states : self.kept]], [*items[self.kept :]]

    def row_types(self, lanes: int) -> list[jax.ShapeDtypeStruct]:
        """Of the whole arrays of rows, with so many `lanes` in those that have any."""
        rows = zip(self.results(self.step.out_avals)[2], self.every, self.wide_rows, strict=True)
        return [
            jax.ShapeDtypeStruct(
                (math.ceil(self.length / every), *own.shape, *[lanes] * is_wide), own.dtype
            )
            for own, every, is_wide in rows
        ]

    def have_lanes(self, operands: Sequence[HasShape]) -> list[bool]:
        return [x.ndim > own.ndim for x, own in zip(operands, self.operand_types, strict=True)]

    def advance(self, turn: Array, fixed: Sequence[Array], state: Sequence[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.step.jaxpr, self.step.consts, turn, *fixed, *state)

    def reached(
        self, marked: Sequence[bool], in_a_step: Callable[..., list[bool]] = reached
    ) -> list[bool]:
        """Which results may depend on the operands that are marked, or are such an operand."""
        _, fixed, state, sums = self.operands(marked)
        own = [*state, *sums, *[False] * len(self.every)]
        while True:
            found = in_a_step(self.step.jaxpr, [False, *fixed, *own[: self.states]])
            if (wider := [a or b for a, b in zip(own, found, strict=True)]) == own:
                return own
            own = wider

    def pruned(self, wanted: Sequence[bool]) -> tuple["Loop", list[bool], list[bool]]:
        """The least loop that gives these results, and which operands and results it has."""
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
            every=tuple(picked(self.every, rows)),
            wide_rows=tuple(picked(self.wide_rows, rows)),
            tapes=sum(rows[len(rows) - self.tapes :]),
        )
        return loop, [*read, *sums], used

    def with_checkpoints(self, every: int) -> "Loop":
        """With more rows: the state at the start of a step."""
        program = self.step.jaxpr
        longer = program.replace(outvars=[*program.outvars, *program.invars[1 + self.fixed :]])
        step = ClosedJaxpr(longer, self.step.consts)
        return self._replace(step=step, every=(*self.every, *[every] * self.states))

    def with_tapes(self) -> "Loop":
        """With more rows: the state at the start of every step."""
        return self.with_checkpoints(1)._replace(tapes=self.states)

    def without_tapes(self) -> tuple["Loop", list[Array]]:
        """And blanks in their place: infinities, since NaN would alarm `jax_debug_nans`."""
        program = self.step.jaxpr
        count = len(self.step.out_avals) - self.tapes
        step = ClosedJaxpr(program.replace(outvars=program.outvars[:count]), self.step.consts)
        rows = count - self.kept
        blanks = [
            jnp.full((self.length, *own.shape), jnp.inf if own.dtype.kind == "f" else 0, own.dtype)
            for own in self.step.out_avals[count:]
        ]
        fewer = self._replace(step=step, every=self.every[:rows], wide_rows=self.wide_rows[:rows])
        return fewer._replace(tapes=0), blanks


def picked(items: Sequence[Item], marks: Sequence[bool]) -> list[Item]:
    return [item for item, is_marked in zip(items, marks, strict=False) if is_marked]


def replaced(
    items: Sequence[Item], marks: Sequence[bool], new: Sequence[Other]
) -> list[Item | Other]:
    """The inverse of `picked`."""
    rest = iter(new)
    return [next(rest) if is_marked else x for x, is_marked in zip(items, marks, strict=True)]
