"""Write loads and stores as LLVM IR. An array with lanes has them on its last axis."""

from typing import NamedTuple

import numpy as np

from jaxsk.compiler.backends.llvm.instructions import FunctionBuilder, Type


class Place(NamedTuple):
    """The address of one element for each lane of a vector, or of one element for all lanes.

    Attributes:
        buffer: a pointer. If the buffer has lanes, it points to the vector's first lane.
        lanes: the buffer's lane count, or zero if it has no lanes.
        offset: an IR type and value. Added to `displacement`, it indexes the elements of one run.
    """

    buffer: str
    lanes: int
    dtype: np.dtype
    offset: tuple[Type, str]
    displacement: int


def _pointer(code: FunctionBuilder, place: Place, lane: int | None = None) -> str:
    """Point to the first lane's element, or to that of `lane` if each lane has its own offset."""
    element = Type(place.dtype).stored
    offset = place.offset[1] if lane is None else code.lane(*place.offset, lane)
    row = f"[{place.lanes or 1} x {element}]"
    start = place.buffer
    if offset != "0":
        start = code.put(f"getelementptr {row}, ptr {start}, i64 {offset}")
    column = (lane or 0) if place.lanes else 0
    return code.put(f"getelementptr {row}, ptr {start}, i64 {place.displacement}, i64 {column}")


def _load_at(code: FunctionBuilder, kind: Type, pointer: str) -> str:
    value = code.put(f"load {kind.stored}, ptr {pointer}, align {kind.dtype.itemsize}")
    return code.convert(value, kind.stored, kind)


def load(code: FunctionBuilder, place: Place, width: int) -> str:
    kind = Type(place.dtype, width)
    if not place.offset[0].width:
        return _load_at(code, kind, _pointer(code, place))
    pointers = (_pointer(code, place, lane) for lane in range(width))
    return code.vector(kind, [_load_at(code, Type(place.dtype), pointer) for pointer in pointers])


def _store_at(code: FunctionBuilder, kind: Type, value: str, pointer: str, adds: bool) -> None:
    if adds:
        value = code.put(f"fadd contract {kind} {_load_at(code, kind, pointer)}, {value}")
    value = code.convert(value, kind, kind.stored)
    code.lines.append(f"store {kind.stored} {value}, ptr {pointer}, align {kind.dtype.itemsize}")


def store(code: FunctionBuilder, place: Place, width: int, value: str, adds: bool) -> None:
    """Store or add a value. A vector is summed first if the buffer has no lanes."""
    kind = Type(place.dtype, width)
    scalar = Type(place.dtype)
    if place.offset[0].width:
        for lane in range(width):
            _store_at(code, scalar, code.lane(kind, value, lane), _pointer(code, place, lane), adds)
        return
    while not place.lanes and kind.width > 1:
        half = kind._replace(width=kind.width // 2)
        shuffle = f"shufflevector {kind} {value}, {kind} poison"
        low = code.put(f"{shuffle}, {_shuffle_mask(0, half.width)}")
        high = code.put(f"{shuffle}, {_shuffle_mask(half.width, half.width)}")
        kind = half
        value = code.put(f"fadd {half} {low}, {high}")
    _store_at(code, kind, value, _pointer(code, place), adds)


def _shuffle_mask(start: int, count: int) -> str:
    return f"<{count} x i32> <{', '.join(f'i32 {start + k}' for k in range(count))}>"


def table_definition(name: str, table: np.ndarray) -> str:
    text = "".join(f"\\{byte:02X}" for byte in table.tobytes())
    return f'{name} = private constant [{table.nbytes} x i8] c"{text}", align 8'
