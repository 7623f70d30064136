"""Lines of C, the arrays that they read and write, and the variables that hold those."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxsk.compiler.ir.operations import Unsupported
from jaxsk.compiler.programs import Shape

#: A number, or an expression that needs no further brackets.
Index = int | str
#: The name and the values of each constant array, by its type and its bytes.
Tables = dict[tuple[np.dtype, bytes], tuple[str, np.ndarray]]

_TYPES = {"float64": "double", "float32": "float", "bool": "int"}
_TYPES |= {f"{u}int{bits}": f"{u}int{bits}_t" for u in ("", "u") for bits in (8, 16, 32, 64)}
_VARIABLE = re.compile(r"\bv\d+\b")
_TABLE = re.compile(r"\btable\d+\b")
#: So many doubles, written in full, fit a line of a table.
_IN_A_LINE = 4


class Value(NamedTuple):
    """An array, as the expression for its element at an index.

    One that `is_free` takes no arithmetic to read. One with a `name` is that C array, by rows.
    """

    shape: Shape
    dtype: np.dtype
    at: Callable[[Sequence[Index]], str]
    is_free: bool = False
    name: str | None = None

    @classmethod
    def named(cls, name: str, shape: Shape, dtype: DTypeLike) -> "Value":
        def at(index: Sequence[Index]) -> str:
            return f"{name}[{flat(index, shape)}]"

        return cls(shape, np.dtype(dtype), at, True, name)

    def view(self, shape: Shape, source: Callable[[Sequence[Index]], Sequence[Index]]) -> "Value":
        """`source` gives the index here for each of the view's."""
        return Value(shape, self.dtype, lambda index: self.at(source(index)), self.is_free)


class Variable(NamedTuple):
    c_type: str
    size: int


def c_type(dtype: DTypeLike) -> str:
    if str(dtype) not in _TYPES:
        raise Unsupported(f"an array of the type '{dtype}'")
    return _TYPES[str(dtype)]


def literal(scalar: ArrayLike) -> str:
    number = np.asarray(scalar).item()
    if isinstance(number, float):
        text = repr(number).replace("inf", "INFINITY").replace("nan", "NAN")
    else:
        text = "INT64_MIN" if number == -(2**63) else str(int(number)) + "u" * (number >= 2**63)
    return f"({text})" if text.startswith("-") else text


def combined(*terms: tuple[int, Index]) -> Index:
    """The sum of factors times indices."""
    fixed = sum(int(factor * index) for factor, index in terms if not isinstance(index, str))
    parts = [i if f == 1 else f"{f} * {i}" for f, i in terms if f and isinstance(i, str)]
    if not parts:
        return fixed
    text = " + ".join(parts + [str(fixed)] * bool(fixed)).replace("+ -", "- ")
    return text if text == parts[0] and text in (i for _, i in terms) else f"({text})"


def flat(index: Sequence[Index], shape: Shape) -> str:
    strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    text = str(combined(*zip(strides, index, strict=True)))
    return text[1:-1] if re.fullmatch(r"\([^()]*\)", text) else text


class Code:
    """The body of one function. `tables` may be shared with those of the same file."""

    def __init__(self, tables: Tables) -> None:
        self.lines: list[str] = []
        self.tables = tables
        self._variables: dict[str, Variable] = {}
        self._loops: list[tuple[int, int]] = []  # their first and last lines, the inner ones first
        self._depth = 1

    def line(self, text: str) -> None:
        self.lines.append("  " * self._depth + text)

    @contextlib.contextmanager
    def block(self, head: str) -> Iterator[None]:
        first = len(self.lines)
        self.line(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")
        if head.startswith("for"):
            self._loops.append((first, len(self.lines)))

    @contextlib.contextmanager
    def each(self, shape: Shape) -> Iterator[list[Index]]:
        """Loops over every index."""
        with contextlib.ExitStack() as loops:
            index: list[Index] = []
            for size in shape:
                index.append(0 if size == 1 else (i := f"i{self._depth}"))
                if size != 1:
                    loops.enter_context(self.block(f"for (int {i} = 0; {i} < {size}; ++{i})"))
            yield index

    def constant(self, array: ArrayLike, dtype: DTypeLike) -> Value:
        c_type(dtype)
        array = np.asarray(array, dtype)
        if array.tobytes() == array.flat[:1].tobytes() * array.size:
            text = literal(array.flat[0] if array.size else np.zeros((), dtype))
            return Value(array.shape, array.dtype, lambda _: text, True)
        key = array.dtype, array.tobytes()
        name = self.tables.setdefault(key, (f"table{len(self.tables)}", array))[0]
        return Value.named(name, array.shape, dtype)

    def variable(self, shape: Shape, dtype: DTypeLike) -> Value:
        name = f"v{len(self._variables)}"
        size = max(math.prod(shape), 1)
        self._variables[name] = Variable(c_type(dtype), size)
        if size == 1:
            return Value(shape, np.dtype(dtype), lambda _: name, True)
        return Value.named(name, shape, dtype)

    def assign(self, target: Value, source: Value) -> None:
        if 0 not in source.shape:
            with self.each(source.shape) as index:
                self.line(f"{target.at(index)} = {source.at(index)};")

    def copy(self, value: Value) -> Value:
        self.assign(target := self.variable(value.shape, value.dtype), value)
        return target

    def stored(self, value: Value) -> Value:
        """Fit to be read more than once."""
        return value if value.is_free else self.copy(value)

    def finished(self) -> tuple[str, int]:
        """The declarations and the lines, and the bytes of stack that they take."""
        names = self._shared_names()
        body = _VARIABLE.sub(lambda found: names[found[0]], "\n".join(self.lines))
        read = set(_VARIABLE.findall(re.sub(r"(?m)^ *v\d+", "", body)))
        declared = []
        kept = {name: self._variables[name] for name in names.values()}
        for name, (kind, size) in kept.items():
            declared.append(f"  {kind} {name}" + (f"[{size}] = {{0}};" if size > 1 else " = 0;"))
        declared += [f"  (void){name};" for name in kept if name not in read]
        return "\n".join([*declared, body]), 8 * sum(size for _, size in kept.values())

    def _shared_names(self) -> dict[str, str]:
        """Variables whose lives do not overlap share one, which keeps the stack small."""
        lives: dict[str, list[int]] = {}
        for number, line in enumerate(self.lines):
            for name in _VARIABLE.findall(line):
                lives.setdefault(name, [number, number])[1] = number
        first, last = np.array([*lives.values()], int).reshape(-1, 2).T
        for start, end in self._loops:  # what enters or leaves a loop lives through all its turns
            crosses = (first < end) & (last >= start) & ((first < start) | (last >= end))
            first[crosses], last[crosses] = (
                np.minimum(first, start)[crosses],
                np.maximum(last, end - 1)[crosses],
            )
        names = {}
        pools = defaultdict[Variable, dict[str, int]](dict)
        for born, dies, name in sorted(zip(first, last, lives, strict=True)):
            pool = pools[self._variables[name]]
            names[name] = next((old for old, end in pool.items() if end < born), name)
            pool[names[name]] = dies
        return names


def table_definitions(tables: Tables, text: str) -> tuple[str, int]:
    """Of the tables that `text` reads, and their bytes."""
    used = set(_TABLE.findall(text))
    kept = [(name, array) for name, array in tables.values() if name in used]
    lines = []
    for name, array in kept:
        words = [literal(x).strip("()") for x in array.ravel().tolist()]
        rows = (words[n : n + _IN_A_LINE] for n in range(0, len(words), _IN_A_LINE))
        numbers = ",\n".join(f"  {', '.join(row)}" for row in rows)
        lines.append(
            f"static const {c_type(array.dtype)} {name}[{array.size}] = {{\n{numbers}\n}};"
        )
    return "\n".join(lines), sum(array.nbytes for _, array in kept)
