"""Write one operation of a graph as LLVM IR, on a scalar or on a vector of lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsk.compiler.ir.arithmetic import LIBRARY
from jaxsk.compiler.ir.graph import BOOL, COMPARISONS, INDEX, Node

#: The instruction of each operation for floats, for signed integers, and for all other types.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{name: (f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}") for name in COMPARISONS[2:]},
    **{name: (name,) * 3 for name in ("and", "or", "xor")},
    "shift_left": ("shl",) * 3,
    "shift_right_logical": ("lshr",) * 3,
    "shift_right_arithmetic": ("ashr",) * 3,
}


class Type(NamedTuple):
    """An LLVM type: a vector of `width` elements, or a scalar if `width` is zero."""

    dtype: np.dtype
    width: int = 0

    def __str__(self) -> str:
        element = {"f32": "float", "f64": "double"}.get(self._code, self._code)
        return f"<{self.width} x {element}>" if self.width else element

    @property
    def _code(self) -> str:
        bits = 1 if self.dtype == BOOL else 8 * self.dtype.itemsize
        return f"{'f' if self.dtype.kind == 'f' else 'i'}{bits}"

    @property
    def suffix(self) -> str:
        """The type as it is written in the name of an intrinsic function, such as `v8f64`."""
        return f"v{self.width}{self._code}" if self.width else self._code

    @property
    def stored(self) -> "Type":
        return self._replace(dtype=np.dtype("uint8")) if self.dtype == BOOL else self

    def literal(self, value: float) -> str:
        if self.width:
            return f"splat ({Type(self.dtype)} {Type(self.dtype).literal(value)})"
        if self.dtype.kind == "f":
            return f"0x{np.float64(value).view(np.uint64):016X}"
        return str(int(value))


class FunctionBuilder:
    """Collects the IR lines of one function, and the declarations of the functions it calls."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self.block = "entry"
        self._name_count = 0

    def name(self) -> str:
        self._name_count += 1
        return f"v{self._name_count}"

    def put(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%{self.name()}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def call(self, name: str, result: Type, *arguments: tuple[Type, str]) -> str:
        types = ", ".join(str(kind) for kind, _ in arguments)
        attributes = "" if name.startswith("llvm.") else " nounwind memory(none)"
        self.declarations[name] = f"declare {result} @{name}({types}){attributes}"
        return self.put(f"call {result} @{name}({', '.join(f'{t} {x}' for t, x in arguments)})")

    def minimum(self, a: str, b: str) -> str:
        return self.call("llvm.smin.i64", Type(INDEX), (Type(INDEX), a), (Type(INDEX), b))

    def splat(self, kind: Type, scalar: str) -> str:
        first = self.put(f"insertelement {kind} poison, {Type(kind.dtype)} {scalar}, i64 0")
        zeros = f"<{kind.width} x i32> zeroinitializer"
        return self.put(f"shufflevector {kind} {first}, {kind} poison, {zeros}")

    def lane(self, kind: Type, vector: str, number: int) -> str:
        return self.put(f"extractelement {kind} {vector}, i64 {number}")

    def vector(self, kind: Type, scalars: Sequence[str]) -> str:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            element = f"{Type(kind.dtype)} {scalar}"
            vector = self.put(f"insertelement {kind} {vector}, {element}, i64 {lane}")
        return vector

    def convert(self, x: str, old: Type, new: Type) -> str:
        was_float = old.dtype.kind == "f"
        is_float = new.dtype.kind == "f"
        if str(old) == str(new):
            return x
        if was_float and not is_float:  # The conversion saturates, as in XLA.
            sign = "s" if new.dtype.kind == "i" else "u"
            return self.call(f"llvm.fpto{sign}i.sat.{new.suffix}.{old.suffix}", new, (old, x))
        is_signed = old.dtype.kind == "i"
        shrinks = new.dtype == BOOL or new.dtype.itemsize < old.dtype.itemsize
        if was_float:
            opcode = "fptrunc" if shrinks else "fpext"
        elif is_float:
            opcode = "sitofp" if is_signed else "uitofp"
        else:
            opcode = "trunc" if shrinks else "sext" if is_signed else "zext"
        return self.put(f"{opcode} {old} {x} to {new}")

    def operation(self, node: Node, operands: Sequence[tuple[Type, str]], may_fuse: bool) -> str:
        """Append a node's operation. If `may_fuse`, LLVM may add a product without rounding it."""
        kind, x = operands[0]
        name = node.name
        result = Type(node.dtype, operands[-1][0].width)
        if name in _INSTRUCTIONS:
            instruction = _INSTRUCTIONS[name][{"f": 0, "i": 1}.get(kind.dtype.kind, 2)]
            flag = " contract" if may_fuse and node.dtype.kind == "f" else ""
            return self.put(f"{instruction}{flag} {kind} {x}, {operands[1][1]}")
        if name == "fmuladd":
            operands = [
                (kind, self.put(f"fneg {kind} {value}") if is_negated else value)
                for (_, value), is_negated in zip(operands, (False, *node.tag), strict=True)
            ]
        if name == "select":
            return self.put(f"select {', '.join(f'{t} {each}' for t, each in operands)}")
        if name == "neg" and kind.dtype.kind == "f":
            return self.put(f"fneg {kind} {x}")
        if name == "neg":
            return self.put(f"sub {kind} {kind.literal(0)}, {x}")
        if name == "convert":
            return self.convert(x, kind, result)
        if name == "bitcast":
            return self.put(f"bitcast {kind} {x} to {result}")
        if name in LIBRARY and kind.width:  # The C library takes scalars, so call it for each lane.
            scalar = Type(node.dtype)
            lanes = ([(scalar, self.lane(*x, k)) for x in operands] for k in range(kind.width))
            return self.vector(result, [self.call(name, scalar, *lane) for lane in lanes])
        if name in LIBRARY:
            return self.call(name, result, *operands)
        return self.call(f"llvm.{'fabs' if name == 'abs' else name}.{kind.suffix}", kind, *operands)
