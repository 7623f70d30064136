"""A traced program spelled out on the nodes of a graph: its calls, loops and rearrangements."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsk.compiler.native import arithmetic, elementary, indexing
from jaxsk.compiler.native.arrays import (
    Nodes,
    Sparse,
    Table,
    Value,
    check_size,
    constants,
    each,
    spelled,
    terms,
)
from jaxsk.compiler.native.graph import INDEX, Graph, Unsupported
from jaxsk.compiler.programs import CALLS, operation_of
from jaxsk.compiler.scalars import REARRANGEMENTS

#: A counted loop with no more turns than this is written out, so that its constants fold.
_MOST_UNROLLED = 12
#: Zeros from this size on are likely to be the start of a table's derivative.
_LEAST_SPARSE = 32
_NO_CHANGE = ("copy", "name", "optimization_barrier", "reshard", "stop_gradient")


def is_plain(value: object) -> bool:
    """Whether an array or its type holds numbers that the processor knows."""
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")


def spell_out(f: Graph, traced: Any, arguments: Sequence[Value]) -> list[Value]:
    """The results of a jaxpr, closed or not."""
    program = getattr(traced, "jaxpr", traced)
    known: dict[Var, Value] = dict(zip(program.invars, arguments, strict=True))
    for variable, value in zip(program.constvars, getattr(traced, "consts", ()), strict=True):
        known[variable] = _given(f, value, variable.aval)

    def read(atom: Var | Literal) -> Value:
        return _given(f, atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        results = _apply(f, equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, program.outvars)]


def _given(f: Graph, value: object, like: Any) -> Value:
    if not is_plain(like) or isinstance(value, jax.core.Tracer):
        raise Unsupported(f"a constant of the type {like}")
    check_size(like.shape)
    return constants(f, np.asarray(value, like.dtype))


def _apply(f: Graph, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    name, params = operation_of(equation)
    types: list[Any] = [variable.aval for variable in equation.outvars]
    if equation.effects or not all(map(is_plain, types)):
        raise Unsupported(f"'{name}' with an effect or an unusual type")
    if name in CALLS:
        return spell_out(f, params[CALLS[name]], operands)
    if name in _CONTROL:
        return _CONTROL[name](f, operands, params)
    if name in _NO_CHANGE:
        return operands
    if all(each.size == 0 for each in types):
        return [np.zeros(each.shape, int) for each in types]
    if name in indexing.RULES:
        return [indexing.RULES[name](f, types[0], *operands, **params)]
    if (lazy := _left_unspelled(f, equation, operands)) is not None:
        return [lazy]
    check_size(types[0].shape)
    arrays = [spelled(f, operand) for operand in operands]
    if name in REARRANGEMENTS:
        found = REARRANGEMENTS[name](*arrays, **params)
        return found if equation.primitive.multiple_results else [found]
    if name == "iota":
        return [constants(f, np.indices(types[0].shape, types[0].dtype)[params["dimension"]])]
    if name in elementary.FUNCTIONS:
        return spell_out(f, _elementary(name, types[0].shape, types[0].dtype), arrays)
    if name in arithmetic.RULES:
        return [arithmetic.RULES[name](f, types[0], *arrays, **params)]
    if (function := arithmetic.on_scalars(f, name)) and params.get("out_dtype") is None:
        return [each(function, *arrays)]
    raise Unsupported(f"the operation '{name}'")


def _left_unspelled(f: Graph, equation: JaxprEqn, operands: list[Value]) -> Value | None:
    """A view of a table, or a sum of a few terms. None if the result is neither."""
    name, params = equation.primitive.name, equation.params
    result: Any = equation.outvars[0].aval
    x = operands[0] if operands else None
    if isinstance(x, Table) and name in ("reshape", "slice", "squeeze", "transpose"):
        places = REARRANGEMENTS[name](x.places, **params)
        is_view = np.may_share_memory(places, x.places)
        return dataclasses.replace(x, places=places) if is_view else None
    if name == "broadcast_in_dim" and result.size >= _LEAST_SPARSE:
        is_zero = isinstance(x, np.ndarray) and x.size == 1 and f.values.get(x.item()) == 0
        return Sparse(result.shape, result.dtype) if is_zero else None
    if name == "add_any" and any(isinstance(each, Sparse) for each in operands):
        return Sparse(result.shape, result.dtype, terms(f, operands[0]) + terms(f, operands[1]))
    if isinstance(x, Sparse) and name in ("reshape", "squeeze"):
        keeps_order = name == "squeeze" or params["dimensions"] is None
        return dataclasses.replace(x, shape=result.shape) if keeps_order else None
    return None


@functools.cache
def _elementary(name: str, shape: tuple[int, ...], dtype: np.dtype) -> ClosedJaxpr:
    function = elementary.FUNCTIONS[name]
    in_doubles = jax.make_jaxpr(lambda x: function(x.astype(float)).astype(dtype))
    return in_doubles(jax.ShapeDtypeStruct(shape, dtype))


def _repeated(
    f: Graph,
    goes_on: Callable[[list[Value]], Value],
    body: Callable[[list[Value]], list[Value]],
    firsts: Sequence[Value],
) -> list[Value]:
    def packed(values: list[Value]) -> list[int]:
        arrays = (spelled(f, value) for value in (goes_on(values), *values))
        return [node for array in arrays for node in array.ravel().tolist()]

    def unpacked(nodes: list[int]) -> list[Value]:
        rest = iter(nodes[1:])
        return [each(lambda _: next(rest), np.empty(first.shape)) for first in firsts]

    if goes_on([*firsts]).shape:
        raise Unsupported("a `while` loop under `vmap`")
    return unpacked(f.repeat(packed([*firsts]), lambda nodes: packed(body(unpacked(nodes)))))


def _while(f: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    given = [x.tobytes() if isinstance(x, np.ndarray) else object() for x in operands]
    if (key := (params["cond_jaxpr"], params["body_jaxpr"], *given)) not in f.repeated:
        f.repeated[key] = _repeated(
            f,
            lambda state: spell_out(f, params["cond_jaxpr"], operands[:tests] + state)[0],
            lambda state: spell_out(f, params["body_jaxpr"], operands[tests:fixed] + state),
            operands[fixed:],
        )
    return f.repeated[key]


def _scan(f: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    body, length, count = params["jaxpr"], params["length"], params["num_carry"]
    start, end = params["num_consts"], params["num_consts"] + count
    fixed, state, rows = operands[:start], operands[start:end], operands[end:]
    if length > _MOST_UNROLLED and not rows and len(body.out_avals) == count:

        def counted(state: Any) -> list[Value]:
            return [np.array(f("sub", int(state[0]), 1.0)), *spell_out(f, body, fixed + state[1:])]

        def remains(state: Any) -> Nodes:
            return np.array(f("gt", int(state[0]), 0.0))

        return _repeated(f, remains, counted, [np.array(f.constant(length, INDEX)), *state])[1:]
    check_size((length,))
    stacked = [np.zeros((length, *each.shape), int) for each in body.out_avals[count:]]
    inputs = [spelled(f, x) for x in rows]
    for turn in range(length)[:: -1 if params["reverse"] else 1]:
        found = spell_out(f, body, [*fixed, *state, *(x[turn, ...] for x in inputs)])
        state = found[:count]
        for whole, row in zip(stacked, found[count:], strict=True):
            whole[turn] = spelled(f, row)
    return [*state, *stacked]


def _linear_solve(f: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    counts = params["const_lengths"]
    start = counts.matvec + counts.vecmat
    own = operands[start : start + counts.solve]
    return spell_out(f, params["jaxprs"].solve, own + operands[sum(counts) :])


_CONTROL = {"custom_linear_solve": _linear_solve, "scan": _scan, "while": _while}
