"""A graph of operations on scalars. Nodes are numbered, and each reads only earlier nodes."""

import contextlib
import copy
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxsk.compiler.ir.operations import Unsupported

BOOL = np.dtype(bool)
INDEX = np.dtype("int64")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
#: These operations are evaluated at once when every operand is a constant.
_FOLDED: dict[str, Callable[..., np.generic]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}


class Node(NamedTuple):
    """`tag` is a constant's bytes, a load's buffer and displacement, or a loop's bit or index."""

    name: str
    dtype: np.dtype
    operands: tuple[int, ...] = ()
    tag: Any = None


class Graph:
    """A graph that simplifies as it is built: no node repeats, adds 0 or multiplies by 1.

    A float times 0 stays, since it may be NaN or -0. Only a derivative that is known to be zero
    drops its products.

    Attributes:
        scopes: for each node, a bit for each loop whose turn it depends on. The run's own steps are
            the lowest bit, and a loop within another has a higher one.
        stateful: the nodes that depend on the run's state.
        is_linear: whether the state enters linearly, as in a reverse pass. A rounding error in it
            then decides nothing, so its arithmetic may be reordered.
        derivatives: in such a graph, the stateful nodes and the zeros that stand for derivatives.
        values: the value of each node that is a constant.
        tables: the constant arrays that are loaded from, which are the buffers -1, -2 and so on.
        while_results: the results of each `while` loop, by its program and operands.
        is_reached: the node that is true if the program reaches the code being scalarized.
        origin: the node for the index zero, which is the offset of the start of a buffer.
    """

    def __init__(self, most_nodes: float, is_linear: bool = False) -> None:
        self.is_linear = is_linear
        self.nodes: list[Node] = []
        self.scopes: list[int] = []
        self.stateful: set[int] = set()
        self.derivatives: set[int] = set()
        self.values: dict[int, Any] = {}
        self.tables: list[np.ndarray] = []
        self.while_results: dict[Hashable, Any] = {}
        self.most_nodes = most_nodes
        self._loops = 1
        self._numbers: dict[Node, int] = {}
        self.turn = self._add(Node("turn", INDEX), 1)
        self.is_reached = self.constant(True, BOOL)
        self.origin = self.constant(0, INDEX)

    def copy(self) -> "Graph":
        """A copy whose nodes may be changed without changing this graph's."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def sources(self, numbers: Collection[int], given: Collection[int] = ()) -> list[int]:
        """The nodes `numbers` and their ancestors, in order. The search stops at `given` nodes."""
        needed = set(numbers)
        for number in range(max(needed, default=-1), -1, -1):
            if number in needed and number not in given:
                needed.update(self.nodes[number].operands)
        return sorted(needed)

    def constant(self, value: object, dtype: DTypeLike) -> int:
        exact = np.asarray(value, dtype)
        number = self._add(Node("constant", exact.dtype, (), exact.tobytes()), 0)
        self.values[number] = exact[()]
        return number

    def no_derivative(self, dtype: np.dtype) -> int:
        """The node for a derivative that is known to be zero. Its product with anything is zero."""
        number = self._add(Node("constant", dtype, (), "derivative"), 0)
        self.values[number] = dtype.type(0)
        self.derivatives.add(number)
        return number

    def table(self, array: np.ndarray) -> int:
        """The (negative) number of the buffer that holds this constant array."""
        for number, known in enumerate(self.tables):
            if known.dtype == array.dtype and known.tobytes() == array.tobytes():
                return ~number
        self.tables.append(array)
        return -len(self.tables)

    def load(
        self, buffer: int, offset: int, displacement: int, dtype: np.dtype, changes: bool = False
    ) -> int:
        """Load from the node `offset` plus `displacement`. `changes` marks a load of the state."""
        node = Node("load", dtype, (offset,), (buffer, displacement))
        number = self._add(node, self.scopes[offset] | changes)
        if changes:
            self._mark_stateful(number)
        return number

    @contextlib.contextmanager
    def only_if(self, condition: int) -> Iterator[None]:
        """Build a branch, whose loops run only under `condition`, since they might never end."""
        outside = self.is_reached
        self.is_reached = self("and", outside, condition)
        yield
        self.is_reached = outside

    def repeat(self, initial: Sequence[int], body: Callable[[list[int]], list[int]]) -> list[int]:
        """A `while` loop: apply `body` to the values for as long as the first value is true."""
        bit = 1 << self._loops
        self._loops += 1
        types = [self.nodes[first].dtype for first in initial]
        outer = 0
        carried = [self._add(Node("carried", t, (), (bit, k)), bit) for k, t in enumerate(types)]
        starts = self("and", self.is_reached, initial[0]), *initial[1:]
        with self.only_if(carried[0]):
            operands = (*carried, *starts, *body(carried))
        for operand in operands:
            outer |= self.scopes[operand] & ~bit
        loop = self._add(Node("loop", BOOL, operands, bit), outer)
        return [self._add(Node("result", t, (loop,), k), outer) for k, t in enumerate(types)]

    def __call__(self, name: str, *operands: int | float, dtype: DTypeLike | None = None) -> int:
        """Add an operation on nodes. A `float` stands for a constant of the last node's type."""
        like = next(self.nodes[x].dtype for x in operands[::-1] if isinstance(x, int))
        like = like if dtype is None else np.dtype(dtype)
        numbers = tuple(x if isinstance(x, int) else self.constant(x, like) for x in operands)
        result = BOOL if name in COMPARISONS else like
        if result == BOOL:
            name = {"add": "or", "mul": "and"}.get(name, name)
        simpler = self._simplify(name, numbers, result)
        if simpler is not None:
            return simpler
        if self.is_linear and result.kind == "f" and (same := self._reorder(name, *numbers)):
            return same
        scope = 0
        for number in numbers:
            scope |= self.scopes[number]
        if name in ("add", "mul"):
            numbers = tuple(sorted(numbers))
        return self._add(Node(name, result, numbers), scope)

    def _is_choice(self, number: int) -> bool:
        """Whether a node selects among constants, as a status does."""
        name, _, operands, _ = self.nodes[number]
        choices = operands[1:]
        return name == "select" and all(x in self.values or self._is_choice(x) for x in choices)

    def _reorder(self, name: str, *numbers: int) -> int | None:
        """Rewrite s / c as s (1 / c), and a + w s + w s as a + (2 w) s, where s is stateful."""
        last = self.nodes[numbers[-1]]
        if name == "div" and numbers[0] in self.stateful and numbers[1] not in self.stateful:
            return self("mul", numbers[0], self("div", 1.0, numbers[1]))
        if name != "add" or last.name != "mul" or numbers[1] not in self.stateful:
            return None
        before = self.nodes[numbers[0]]
        if before.name != "add" or numbers[1] not in before.operands:
            return None
        factor, weight = sorted(last.operands, key=self.stateful.__contains__)
        twice = self("mul", self("add", weight, weight), factor)
        return self("add", sum(before.operands) - numbers[1], twice)

    def _simplify(self, name: str, numbers: tuple[int, ...], dtype: np.dtype) -> int | None:
        values = [*map(self.values.get, numbers)]
        if name in ("convert", "bitcast") and self.nodes[numbers[0]].dtype == dtype:
            return numbers[0]
        if name == "select" and (values[0] is not None or numbers[1] == numbers[2]):
            return numbers[1 if values[0] else 2]
        if name in ("eq", "ne") and values[1] is not None and self._is_choice(numbers[0]):
            # Comparing each constant instead leaves only the conditions that lead to this one.
            which, *cases = self.nodes[numbers[0]].operands
            return self("select", which, *(self(name, case, numbers[1]) for case in cases))
        if self._is_zero_derivative(name, numbers) and dtype.kind == "f":
            return self.no_derivative(dtype)
        unknown = [value is None for value in values]
        if all(unknown):
            return None
        if not any(unknown):
            if name == "convert" and (dtype.kind == "f" or np.asarray(values[0]).dtype.kind != "f"):
                return self.constant(np.asarray(values[0]).astype(dtype), dtype)
            if name in _FOLDED:
                with np.errstate(all="ignore"):
                    return self.constant(_FOLDED[name](*values), dtype)
        if name in ("add", "mul") or (name in ("and", "or") and dtype == BOOL):
            constant = 1 if unknown[0] else 0  # the position of the constant operand
            identity = 1 if name in ("mul", "and") else 0
            absorbing = 1 if name == "or" else 0
            if values[constant] == identity:
                return numbers[1 - constant]
            if name != "add" and values[constant] == absorbing and dtype.kind != "f":
                return numbers[constant]
        if (name == "sub" and values[1] == 0) or (name == "div" and values[1] == 1):
            return numbers[0]
        return None

    def _is_zero_derivative(self, name: str, numbers: tuple[int, ...]) -> bool:
        if name not in ("mul", "div") or self.derivatives.isdisjoint(numbers):
            return False
        return any(self.values.get(x) == 0 for x in (numbers if name == "mul" else numbers[:1]))

    def _mark_stateful(self, number: int) -> None:
        self.stateful.add(number)
        if self.is_linear:
            self.derivatives.add(number)

    def _add(self, node: Node, scope: int) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            if number > self.most_nodes:
                raise Unsupported(f"a step of more than {self.most_nodes:,} operations")
            self.nodes.append(node)
            self.scopes.append(scope)
            if not self.stateful.isdisjoint(node.operands):
                self._mark_stateful(number)
        return number
