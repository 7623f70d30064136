"""Build the body of a C function: its lines, its loops, its variables and its constant tables."""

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

#: An array index: a number, or a C expression that needs no further brackets.
Index = int | str
#: The name and the values of each constant array, keyed by its type and its bytes.
Tables = dict[tuple[np.dtype, bytes], tuple[str, np.ndarray]]

_TYPES = {"float64": "double", "float32": "float", "bool": "int"}
_TYPES |= {f"{u}int{bits}": f"{u}int{bits}_t" for u in ("", "u") for bits in (8, 16, 32, 64)}
_VARIABLE = re.compile(r"\bv\d+\b")
_TABLE = re.compile(r"\btable\d+\b")
#: This many doubles, written in full, fit on one line of a table.
_NUMBERS_PER_LINE = 4


class Value(NamedTuple):
    """An array, represented by the function `at`, which gives the C expression for an element.

    If `is_cheap`, reading an element takes no arithmetic. `name` is the row-major C array, if any.
    """

    shape: Shape
    dtype: np.dtype
    at: Callable[[Sequence[Index]], str]
    is_cheap: bool = False
    name: str | None = None

    @classmethod
    def named(cls, name: str, shape: Shape, dtype: DTypeLike) -> "Value":
        def at(index: Sequence[Index]) -> str:
            return f"{name}[{_flat_index(index, shape)}]"

        return cls(shape, np.dtype(dtype), at, True, name)

    def view(self, shape: Shape, source: Callable[[Sequence[Index]], Sequence[Index]]) -> "Value":
        """Return a view of this array. `source` maps an index of the view to an index here."""
        return Value(shape, self.dtype, lambda index: self.at(source(index)), self.is_cheap)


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
        suffix = "u" if number >= 2**63 else ""
        text = "INT64_MIN" if number == -(2**63) else f"{int(number)}{suffix}"
    return f"({text})" if text.startswith("-") else text


def linear_index(*terms: tuple[int, Index]) -> Index:
    """Return the sum of `factor * index` over the terms, with the numbers among them folded."""
    constant = sum(int(factor * index) for factor, index in terms if not isinstance(index, str))
    parts = [i if f == 1 else f"{f} * {i}" for f, i in terms if f and isinstance(i, str)]
    if not parts:
        return constant
    text = " + ".join([*parts, str(constant)] if constant else parts).replace("+ -", "- ")
    return text if text == parts[0] and text in (i for _, i in terms) else f"({text})"


def _flat_index(index: Sequence[Index], shape: Shape) -> str:
    strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    text = str(linear_index(*zip(strides, index, strict=True)))
    return text[1:-1] if re.fullmatch(r"\([^()]*\)", text) else text


class Code:
    """The body of one C function. The functions of one file may share their `tables`."""

    def __init__(self, tables: Tables) -> None:
        self.lines: list[str] = []
        self.tables = tables
        self._variables: dict[str, Variable] = {}
        self._loops: list[tuple[int, int]] = []  # each loop's range of lines, inner loops first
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
    def loop_over(self, shape: Shape) -> Iterator[list[Index]]:
        """Open a C loop for each axis whose size is not 1, and yield the index of an element."""
        with contextlib.ExitStack() as loops:
            index: list[Index] = []
            for size in shape:
                i = f"i{self._depth}"
                index.append(0 if size == 1 else i)
                if size != 1:
                    loops.enter_context(self.block(f"for (int {i} = 0; {i} < {size}; ++{i})"))
            yield index

    def constant(self, array: ArrayLike, dtype: DTypeLike) -> Value:
        c_type(dtype)  # This raises `Unsupported` for a type that C lacks.
        array = np.asarray(array, dtype)
        if array.tobytes() == array.flat[:1].tobytes() * array.size:  # All elements are equal.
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
            with self.loop_over(source.shape) as index:
                self.line(f"{target.at(index)} = {source.at(index)};")

    def copy(self, value: Value) -> Value:
        target = self.variable(value.shape, value.dtype)
        self.assign(target, value)
        return target

    def stored(self, value: Value) -> Value:
        """Return a value that is cheap to read repeatedly, copying it to a variable if need be."""
        return value if value.is_cheap else self.copy(value)

    def finish(self) -> tuple[str, int]:
        """Return the declarations and the lines as one text, and the bytes of stack they take."""
        names = self._shared_names()
        body = _VARIABLE.sub(lambda match: names[match[0]], "\n".join(self.lines))
        read = set(_VARIABLE.findall(re.sub(r"(?m)^ *v\d+", "", body)))
        declared = []
        used = {name: self._variables[name] for name in names.values()}
        for name, (kind, size) in used.items():
            declared.append(f"  {kind} {name}" + (f"[{size}] = {{0}};" if size > 1 else " = 0;"))
        declared += [f"  (void){name};" for name in used if name not in read]
        return "\n".join([*declared, body]), 8 * sum(size for _, size in used.values())

    def _shared_names(self) -> dict[str, str]:
        """Rename variables so that those with disjoint lifetimes share storage on the stack."""
        lifetimes: dict[str, list[int]] = {}
        for number, line in enumerate(self.lines):
            for name in _VARIABLE.findall(line):
                lifetimes.setdefault(name, [number, number])[1] = number
        first, last = np.array([*lifetimes.values()], int).reshape(-1, 2).T
        for start, end in self._loops:  # A value that enters or leaves a loop lives throughout it.
            crosses = (first < end) & (last >= start) & ((first < start) | (last >= end))
            first[crosses] = np.minimum(first[crosses], start)
            last[crosses] = np.maximum(last[crosses], end - 1)
        names = {}
        pools = defaultdict[Variable, dict[str, int]](dict)
        for first_line, last_line, name in sorted(zip(first, last, lifetimes, strict=True)):
            pool = pools[self._variables[name]]
            names[name] = next((old for old, end in pool.items() if end < first_line), name)
            pool[names[name]] = last_line
        return names


def table_definitions(tables: Tables, text: str) -> tuple[str, int]:
    """Return the C definitions of the tables that `text` reads, and their size in bytes."""
    names = set(_TABLE.findall(text))
    used = [(name, array) for name, array in tables.values() if name in names]
    lines = []
    for name, array in used:
        words = [literal(x).strip("()") for x in array.ravel().tolist()]
        rows = (words[n : n + _NUMBERS_PER_LINE] for n in range(0, len(words), _NUMBERS_PER_LINE))
        body = ",\n".join(f"  {', '.join(row)}" for row in rows)
        lines.append(f"static const {c_type(array.dtype)} {name}[{array.size}] = {{\n{body}\n}};")
    return "\n".join(lines), sum(array.nbytes for _, array in used)
