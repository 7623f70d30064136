"""Write the operations that only move elements as C. Most become a change of index, at no cost."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import ShapedArray

from jaxsk.compiler.backends.c.arithmetic import Rule
from jaxsk.compiler.backends.c.code import Code, Index, Value, c_type, linear_index, literal
from jaxsk.compiler.ir.rearrangements import Padding
from jaxsk.compiler.programs import IndexingAxes, Shape


def _broadcast(
    code: Code, result: ShapedArray, x: Value, broadcast_dimensions: Sequence[int], **_: object
) -> Value:
    x = x if np.prod(x.shape) == result.size else code.stored(x)
    pairs = list(zip(x.shape, broadcast_dimensions, strict=True))
    return x.view(result.shape, lambda i: [0 if size == 1 else i[axis] for size, axis in pairs])


def _transpose(code: Code, result: ShapedArray, x: Value, permutation: Sequence[int]) -> Value:
    shape = tuple(x.shape[axis] for axis in permutation)
    inverse = np.argsort(permutation)
    return x.view(shape, lambda index: [index[axis] for axis in inverse])


def _reshape(
    code: Code, result: ShapedArray, x: Value, dimensions: Sequence[int] | None = None, **_: object
) -> Value:
    x = x if dimensions is None else _transpose(code, result, x, dimensions)
    if [n for n in x.shape if n != 1] != [n for n in result.shape if n != 1]:
        return Value.named(str(x.name or code.copy(x).name), result.shape, x.dtype)

    def source(index: Sequence[Index]) -> list[Index]:
        indices = (i for i, size in zip(index, result.shape, strict=True) if size != 1)
        return [0 if size == 1 else next(indices) for size in x.shape]

    return x.view(result.shape, source)


def _window(
    x: Value, shape: Shape, starts: Sequence[Index], strides: Sequence[int] | None = None
) -> Value:
    def source(index: Sequence[Index]) -> list[Index]:
        axes = zip(starts, strides or [1] * len(starts), index, strict=True)
        return [linear_index((1, start), (stride, i)) for start, stride, i in axes]

    return x.view(shape, source)


def _slab(x: Value, shape: Shape, axis: int, start: Index) -> Value:
    return _window(x, shape, [start if other == axis else 0 for other in range(len(shape))])


def row(x: Value, number: Index, axis: int = 0) -> Value:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return x.view(shape, lambda index: [*index[:axis], number, *index[axis:]])


def _slice(code: Code, result: ShapedArray, x: Value, **params: Any) -> Value:
    return _window(x, result.shape, [*map(int, params["start_indices"])], params["strides"])


def _reverse(code: Code, result: ShapedArray, x: Value, dimensions: Sequence[int]) -> Value:
    signs = [-1 if axis in dimensions else 1 for axis in range(len(x.shape))]
    starts = [size - 1 if sign < 0 else 0 for size, sign in zip(x.shape, signs, strict=True)]
    return _window(x, x.shape, starts, signs)


def _split(
    code: Code, result: ShapedArray, x: Value, sizes: Sequence[int], axis: int
) -> list[Value]:
    x = code.stored(x)
    starts = itertools.accumulate(map(int, sizes), initial=0)
    shapes = ((*x.shape[:axis], int(size), *x.shape[axis + 1 :]) for size in sizes)
    return [_slab(x, shape, axis, start) for shape, start in zip(shapes, starts, strict=False)]


def _concatenate(code: Code, result: ShapedArray, *parts: Value, dimension: int) -> Value:
    whole = code.variable(result.shape, result.dtype)
    start = 0
    for part in parts:
        code.assign(_slab(whole, part.shape, dimension, start), part)
        start += part.shape[dimension]
    return whole


def _stack(code: Code, result: ShapedArray, *parts: Value, axis: int) -> Value:
    whole = code.variable(result.shape, result.dtype)
    for number, part in enumerate(parts):
        code.assign(row(whole, number, axis), part)
    return whole


def _tile(code: Code, result: ShapedArray, x: Value, **_: object) -> Value:
    wrap = "({} % {})".format
    return code.stored(x).view(result.shape, lambda index: list(map(wrap, index, x.shape)))


def _pad(code: Code, result: ShapedArray, x: Value, fill: Value, padding_config: Padding) -> Value:
    """Pad first and crop afterwards, since negative padding removes elements."""
    shape = tuple(
        int(size - min(low, 0) - min(high, 0))
        for size, (low, high, _) in zip(result.shape, padding_config, strict=True)
    )
    whole = code.copy(code.stored(fill).view(shape, lambda _: []))
    lows = [int(p[0]) for p in padding_config]
    strides = [int(p[2]) + 1 for p in padding_config]
    code.assign(_window(whole, x.shape, [max(low, 0) for low in lows], strides), x)
    return _window(whole, result.shape, [max(-low, 0) for low in lows])


def _iota(code: Code, result: ShapedArray, dimension: int, **_: object) -> Value:
    kind = c_type(result.dtype)
    dtype = np.dtype(result.dtype)
    return code.copy(Value(result.shape, dtype, lambda index: f"({kind}){index[dimension]}"))


def _as_index(starts: Value, index: Sequence[Index]) -> str:
    return f"as_index({starts.at(index)})" if starts.dtype == np.uint64 else starts.at(index)


def _clamped_starts(code: Code, whole: Shape, part: Shape, starts: Sequence[Value]) -> list[Index]:
    """Clamp the start indices, as XLA does, so that the part lies within the whole."""
    corner: list[Index] = []
    for size, length, start in zip(whole, part, starts, strict=True):
        corner.append(0 if size == length else code.variable((), "int64").at(()))
        if size != length:
            code.line(f"{corner[-1]} = within({_as_index(start, ())}, {size - length});")
    return corner


def _dynamic_slice(code: Code, result: ShapedArray, x: Value, *starts: Value, **_: object) -> Value:
    return _window(x, result.shape, _clamped_starts(code, x.shape, result.shape, starts))


def _dynamic_update_slice(
    code: Code, result: ShapedArray, x: Value, part: Value, *starts: Value
) -> Value:
    whole = code.copy(x)
    corner = _clamped_starts(code, x.shape, part.shape, starts)
    code.assign(_window(whole, part.shape, corner), part)
    return whole


def _indexed_element(
    x: Value, starts: Value, index: Sequence[Index], shape: Shape, axes: IndexingAxes
) -> tuple[str, str]:
    """Return C for the element of `x` that a gather or scatter uses, and for its bounds test."""
    window_axes, dropped, mapped, batched, batched_in_starts = axes
    batch = [i for axis, i in enumerate(index) if axis not in window_axes]
    sliced = [axis for axis in range(len(x.shape)) if axis not in (*dropped, *batched)]
    sources = dict(zip(sliced, window_axes, strict=True))
    place: list[Index] = [index[sources[a]] if a in sources else 0 for a in range(len(x.shape))]
    for axis, other in zip(batched, batched_in_starts, strict=True):
        place[axis] = batch[other]
    tests = []
    for number, axis in enumerate(mapped):
        start = _as_index(starts, [*batch, number])
        last = x.shape[axis] - (shape[sources[axis]] if axis in sources else 1)
        place[axis] = linear_index((1, f"within({start}, {last})"), (1, place[axis]))
        tests.append(f"within({start}, {last}) == (int64_t){start}")
    return x.at(place), " && ".join(tests) or "1"


def _gather(code: Code, result: ShapedArray, x: Value, starts: Value, **params: Any) -> Value:
    x = code.stored(x)
    starts = code.stored(starts)
    axes = params["dimension_numbers"]

    def at(index: Sequence[Index]) -> str:
        element, exists = _indexed_element(x, starts, index, result.shape, axes)
        if params["mode"].name != "FILL_OR_DROP":
            return element
        return f"({exists} ? {element} : {literal(np.array(params['fill_value'], x.dtype))})"

    return Value(result.shape, x.dtype, at)


def scatter(
    code: Code, operands: list[Value], combine: Callable[[Value, Value], Value], **params: Any
) -> Value:
    """Scatter `new` into a copy of `x`. `combine` merges an old element with a new one."""
    x, starts, new = operands
    whole = code.copy(x)
    starts = code.stored(starts)
    axes = params["dimension_numbers"]
    with code.loop_over(new.shape) as index:
        element, exists = _indexed_element(whole, starts, index, new.shape, axes)
        old = Value((), x.dtype, lambda _: element, True)
        value = combine(old, code.stored(new.view((), lambda _: index)))
        guard = "" if params["mode"].name == "CLIP" else f"if ({exists}) "
        code.line(f"{guard}{element} = {value.at(())};")
    return whole


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda code, result, x, **_: _reshape(code, result, x),
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": lambda code, result, x, axis: [row(x, n, axis) for n in range(x.shape[axis])],
    **dict.fromkeys(
        ("copy", "name", "optimization_barrier", "stop_gradient"),
        lambda code, result, *same, **_: list(same),
    ),
}
