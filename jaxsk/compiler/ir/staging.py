"""Sort the operations of a loop body by how often they must run.

Whatever depends on neither the step number nor the state (a gain's powers) runs once. Whatever
depends on the step number alone (the reference, an ephemeris, noise) runs vectorised over a block
of steps. Only the rest is truly sequential.
"""

import enum
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike
from jaxtyping import Array

#: The length of a block of steps, which do their timed work together and share one checkpoint.
BLOCK = 128
#: A constant with up to this many elements may be compiled in. Larger ones would swell the code.
_LARGEST_LITERAL = 1024


class Stage(enum.IntEnum):
    FIXED = 0
    TIMED = 1
    SEQUENTIAL = 2


class Operation(NamedTuple):
    """An equation and the numbered slots that it reads and writes."""

    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class StagedBody:
    """The traced function `body(index, *state)`, with its fixed part already evaluated."""

    def __init__(self, traced: ClosedJaxpr) -> None:
        self.stages: list[Stage] = []
        self.types: list[ShapedArray] = []
        self.fixed: dict[int, Array] = {}
        self.timed: list[Operation] = []
        self.sequential: list[Operation] = []
        self._literal: list[Operation] = []
        self._literal_slots: set[int] = set()
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        index, *state = traced.in_avals
        self.index = self._slot(index, Stage.TIMED)
        self.state = [self._slot(leaf, Stage.SEQUENTIAL) for leaf in state]
        self.outputs = self._inline(traced, [self.index, *self.state])

    def inputs_from(self, stage: Stage) -> list[int]:
        """The slots of an earlier stage that the sequential part reads."""
        read = {slot for operation in self.sequential for slot in operation.inputs}
        return sorted(slot for slot in read.union(self.outputs) if self.stages[slot] == stage)

    def run_timed(self, index: Array) -> list[Array]:
        """The values of `inputs_from(Stage.TIMED)` at one step."""
        values = {**self.fixed, self.index: index}
        _evaluate(self.timed, values)
        return [values[slot] for slot in self.inputs_from(Stage.TIMED)]

    def as_function(
        self,
    ) -> tuple[list[Array], Callable[[Array, list[Array], list[Array]], list[Array]]]:
        """Return the fixed values, and the rest of the body as `function(index, fixed, state)`.

        A value made only of literals stays in the function, where a compiler can see its zeros.
        """
        operations = self._literal + self.timed + self.sequential
        read = {slot for operation in operations for slot in operation.inputs}.union(self.outputs)
        given = sorted(read.intersection(self.fixed) - self._literal_slots)

        def function(index: Array, fixed: list[Array], state: list[Array]) -> list[Array]:
            values = self.fixed | {self.index: index}
            values.update(zip(given + self.state, fixed + state, strict=True))
            _evaluate(operations, values)
            return [values[slot] for slot in self.outputs]

        return [self.fixed[slot] for slot in given], function

    def _slot(self, abstract_value: Any, stage: Stage) -> int:
        self.stages.append(stage)
        self.types.append(abstract_value)
        return len(self.stages) - 1

    def _once(self, key: Hashable, make: Callable[[], tuple[int, ...]]) -> tuple[int, ...]:
        """Share repeated work, such as the reference at both of RK4's midpoint stages."""
        try:
            hash(key)
        except TypeError:
            return make()
        if key not in self._seen:
            self._seen[key] = make()
        return self._seen[key]

    def _constant(self, value: Array, abstract_value: Any, key: Hashable) -> int:
        def make() -> tuple[int, ...]:
            slot = self._slot(abstract_value, Stage.FIXED)
            self.fixed[slot] = value
            if not isinstance(value, jax.core.Tracer) and abstract_value.size <= _LARGEST_LITERAL:
                self._literal_slots.add(slot)
            return (slot,)

        return self._once((key, abstract_value), make)[0]

    def _inline(self, traced: ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        program = traced.jaxpr
        slots = dict(zip(program.invars, arguments, strict=True))
        for variable, value in zip(program.constvars, traced.consts, strict=True):
            slots[variable] = self._constant(value, variable.aval, id(value))

        def read(atom: Var | Literal) -> int:
            if isinstance(atom, Literal):
                return self._constant(atom.val, atom.aval, np.asarray(atom.val).tobytes())
            return slots[atom]

        for equation in program.eqns:
            outputs = self._place(equation, tuple(map(read, equation.invars)))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in program.outvars]

    def _place(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        """Assign an equation to the latest stage of its inputs, and return its output slots."""
        if equation.effects:  # a debug print must happen at every step, and in order
            return self._record(equation, inputs, Stage.SEQUENTIAL)
        stage = max((self.stages[slot] for slot in inputs), default=Stage.FIXED)
        if equation.primitive.name == "jit" and stage == Stage.SEQUENTIAL:
            return self._inline(equation.params["jaxpr"], inputs)
        key = (equation.primitive, inputs, tuple(equation.params.items()))
        return self._once(key, lambda: self._record(equation, inputs, stage))

    def _record(self, equation: JaxprEqn, inputs: tuple[int, ...], stage: Stage) -> tuple[int, ...]:
        outputs = tuple(self._slot(variable.aval, stage) for variable in equation.outvars)
        if stage == Stage.FIXED:
            _evaluate([Operation(equation, inputs, outputs)], self.fixed)
            is_small = all(self.types[slot].size <= _LARGEST_LITERAL for slot in outputs)
            if is_small and self._literal_slots.issuperset(inputs):
                self._literal.append(Operation(equation, inputs, outputs))
                self._literal_slots.update(outputs)
        else:
            operations = self.timed if stage == Stage.TIMED else self.sequential
            operations.append(Operation(equation, inputs, outputs))
        return outputs


def bind(equation: JaxprEqn, arguments: Sequence[ArrayLike]) -> list[Array]:
    """Apply one equation of a traced program to new arguments."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _evaluate(operations: Sequence[Operation], values: dict[int, Array]) -> None:
    for equation, inputs, outputs in operations:
        results = bind(equation, [values[slot] for slot in inputs])
        values.update(zip(outputs, results, strict=True))
