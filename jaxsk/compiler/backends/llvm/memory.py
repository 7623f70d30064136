"""Loads and stores as LLVM's text. An array with lanes has them on its last axis."""

from typing import NamedTuple

import numpy as np

from jaxsk.compiler.backends.llvm.instructions import Function, Type


class Place(NamedTuple):
    """One element for each lane of a vector, or one for all.

    Attributes:
        buffer: a pointer, which is to the vector's first lane if the buffer has lanes.
        lanes: of the buffer; zero if it has none.
        offset: a type and a value, which with `displacement` count elements of one run.
    """

    buffer: str
    lanes: int
    dtype: np.dtype
    offset: tuple[Type, str]
    displacement: int


def _pointer(code: Function, place: Place, lane: int | None = None) -> str:
    """To the first lane's element, or to that of `lane`, which has an offset of its own."""
    element = Type(place.dtype).stored
    offset = place.offset[1] if lane is None else code.lane(*place.offset, lane)
    row = f"[{place.lanes or 1} x {element}]"
    start = place.buffer
    if offset != "0":
        start = code.put(f"getelementptr {row}, ptr {start}, i64 {offset}")
    within = (lane or 0) if place.lanes else 0
    return code.put(f"getelementptr {row}, ptr {start}, i64 {place.displacement}, i64 {within}")


def _fetched(code: Function, kind: Type, pointer: str) -> str:
    value = code.put(f"load {kind.stored}, ptr {pointer}, align {kind.dtype.itemsize}")
    return code.convert(value, kind.stored, kind)


def load(code: Function, place: Place, width: int) -> str:
    kind = Type(place.dtype, width)
    if not place.offset[0].width:
        return _fetched(code, kind, _pointer(code, place))
    pointers = (_pointer(code, place, lane) for lane in range(width))
    return code.vector(kind, [_fetched(code, Type(place.dtype), each) for each in pointers])


def _put(code: Function, kind: Type, value: str, pointer: str, adds: bool) -> None:
    if adds:
        value = code.put(f"fadd contract {kind} {_fetched(code, kind, pointer)}, {value}")
    value = code.convert(value, kind, kind.stored)
    code.lines.append(f"store {kind.stored} {value}, ptr {pointer}, align {kind.dtype.itemsize}")


def store(code: Function, place: Place, width: int, value: str, adds: bool) -> None:
    """A buffer without lanes takes the sum of a vector's."""
    kind = Type(place.dtype, width)
    scalar = Type(place.dtype)
    if place.offset[0].width:
        for lane in range(width):
            _put(code, scalar, code.lane(kind, value, lane), _pointer(code, place, lane), adds)
        return
    while not place.lanes and kind.width > 1:
        half = kind._replace(width=kind.width // 2)
        low, high = (
            code.put(f"shufflevector {kind} {value}, {kind} poison, {_counting(start, half.width)}")
            for start in (0, half.width)
        )
        kind = half
        value = code.put(f"fadd {half} {low}, {high}")
    _put(code, kind, value, _pointer(code, place), adds)


def _counting(start: int, count: int) -> str:
    return f"<{count} x i32> <{', '.join(f'i32 {start + k}' for k in range(count))}>"


def definition(name: str, table: np.ndarray) -> str:
    text = "".join(f"\\{byte:02X}" for byte in table.tobytes())
    return f'{name} = private constant [{table.nbytes} x i8] c"{text}", align 8'
