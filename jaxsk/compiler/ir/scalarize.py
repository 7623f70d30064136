"""Scalarize a traced program: turn its arrays, calls, loops and branches into graph nodes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsk.compiler.ir import arithmetic, elementary, indexing
from jaxsk.compiler.ir.arrays import (
    MOST_ELEMENTS,
    BufferView,
    Nodes,
    Sparse,
    Value,
    as_nodes,
    check_size,
    constants,
    map_nodes,
    terms,
)
from jaxsk.compiler.ir.graph import BOOL, INDEX, Graph
from jaxsk.compiler.ir.operations import SCATTERS, Unsupported, is_plain, operation_of
from jaxsk.compiler.ir.rearrangements import REARRANGEMENTS

#: A counted loop with no more turns than this is unrolled, so that its constants fold.
_MOST_UNROLLED = 12
#: An array of this many zeros or more is likely to be the start of a table's derivative.
_LEAST_SPARSE = 32
#: A constant too large for a node per element is compiled in as a table, up to this size.
_LARGEST_TABLE = 200_000
_NO_CHANGE = ("copy", "name", "optimization_barrier", "reshard", "stop_gradient")


def scalarize(graph: Graph, traced: Any, arguments: Sequence[Value]) -> list[Value]:
    """Add the operations of a jaxpr, closed or not, to the graph, and return its results."""
    program = getattr(traced, "jaxpr", traced)
    known: dict[Var, Value] = dict(zip(program.invars, arguments, strict=True))
    for variable, value in zip(program.constvars, getattr(traced, "consts", ()), strict=True):
        known[variable] = _constant(graph, value, variable.aval)

    def read(atom: Var | Literal) -> Value:
        return _constant(graph, atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        results = _apply(graph, equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, program.outvars)]


def _constant(graph: Graph, value: object, like: Any) -> Value:
    if not is_plain(like) or isinstance(value, jax.core.Tracer):
        raise Unsupported(f"a constant {like.str_short()}")
    array = np.asarray(value, like.dtype)
    if MOST_ELEMENTS < array.size <= _LARGEST_TABLE:
        table = np.ascontiguousarray(array)
        return BufferView.of(graph.table(table), table)
    check_size(like.shape)
    return constants(graph, array)


def _apply(graph: Graph, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    name, params = operation_of(equation)
    if name in _CONTROL:
        return _CONTROL[name](graph, operands, params)
    if name in _NO_CHANGE:
        return operands
    results = _compute(graph, equation, name, params, operands)
    if graph.is_linear and any(_is_derivative(graph, operand) for operand in operands):
        return [_as_derivative(graph, result) for result in results]
    return results


def _is_derivative(graph: Graph, x: Value) -> bool:
    return isinstance(x, np.ndarray) and not graph.derivatives.isdisjoint(x.ravel().tolist())


def _as_derivative(graph: Graph, value: Value) -> Value:
    """Mark the zeros of a value, such as the padding of a slice's derivative, as derivatives."""

    def mark(node: int) -> int:
        return graph.no_derivative(graph.nodes[node].dtype) if graph.values.get(node) == 0 else node

    return map_nodes(mark, value) if isinstance(value, np.ndarray) else value


def _compute(
    graph: Graph, equation: JaxprEqn, name: str, params: dict[str, Any], operands: list[Value]
) -> Sequence[Value]:
    types: list[Any] = [variable.aval for variable in equation.outvars]
    if all(aval.size == 0 for aval in types):
        return [np.zeros(aval.shape, int) for aval in types]
    if name in indexing.RULES:
        return [indexing.RULES[name](graph, types[0], *operands, **params)]
    if name in SCATTERS:
        return [_scatter(graph, name, operands, params)]
    lazy = _lazy_result(graph, name, params, types[0], operands)
    if lazy is not None:
        return [lazy]
    check_size(types[0].shape)
    arrays = [as_nodes(graph, operand) for operand in operands]
    if name in REARRANGEMENTS:
        moved = REARRANGEMENTS[name](*arrays, **params)
        return moved if equation.primitive.multiple_results else [moved]
    if name == "iota":
        return [constants(graph, np.indices(types[0].shape, types[0].dtype)[params["dimension"]])]
    if name in elementary.FUNCTIONS:
        return scalarize(graph, _elementary(name, types[0].shape, types[0].dtype), arrays)
    if name in arithmetic.RULES:
        return [arithmetic.RULES[name](graph, types[0], *arrays, **params)]
    if function := arithmetic.on_scalars(graph, name):
        return [map_nodes(function, *arrays)]
    raise Unsupported(f"the operation '{name}'")


def _scatter(graph: Graph, name: str, operands: list[Value], params: dict[str, Any]) -> Value:
    def combine(*pair: int) -> int:
        (result,) = scalarize(graph, params["update_jaxpr"], [*map(np.array, pair)])
        return int(as_nodes(graph, result))

    update = None if params["update_jaxpr"] is None else combine
    return indexing.scatter(graph, operands, update, name == "scatter-add", **params)


def _lazy_result(
    graph: Graph, name: str, params: dict[str, Any], result: Any, operands: list[Value]
) -> Value | None:
    """The result as a `BufferView` or `Sparse`, which need no node per element, or else None."""
    x = operands[0] if operands else None
    if isinstance(x, BufferView) and name in ("reshape", "slice", "squeeze", "transpose"):
        places = REARRANGEMENTS[name](x.places, **params)
        is_view = np.may_share_memory(places, x.places)
        return dataclasses.replace(x, places=places) if is_view else None
    if name == "broadcast_in_dim" and result.size >= _LEAST_SPARSE:
        is_zero = isinstance(x, np.ndarray) and x.size == 1 and _is_plus_zero(graph, x.item())
        return Sparse(result.shape, result.dtype) if is_zero else None
    if name == "add_any" and any(isinstance(operand, Sparse) for operand in operands):
        both = terms(graph, operands[0]) + terms(graph, operands[1])
        return Sparse(result.shape, result.dtype, both)
    if isinstance(x, Sparse) and name in ("reshape", "squeeze"):
        keeps_order = name == "squeeze" or params["dimensions"] is None
        return dataclasses.replace(x, shape=result.shape) if keeps_order else None
    return None


def _is_plus_zero(graph: Graph, node: int) -> bool:
    return graph.values.get(node) == 0 and not np.signbit(graph.values[node])


@functools.cache
def _elementary(name: str, shape: tuple[int, ...], dtype: np.dtype) -> ClosedJaxpr:
    function = elementary.FUNCTIONS[name]
    in_doubles = jax.make_jaxpr(lambda x: function(x.astype(float)).astype(dtype))
    return in_doubles(jax.ShapeDtypeStruct(shape, dtype))


def _build_loop(
    graph: Graph,
    condition: Callable[[list[Value]], Value],
    body: Callable[[list[Value]], list[Value]],
    initial: Sequence[Value],
) -> list[Value]:
    """Build a `while` loop whose carried nodes are the condition and the flattened state."""

    def pack(values: list[Value]) -> list[int]:
        arrays = (as_nodes(graph, value) for value in (condition(values), *values))
        return [node for array in arrays for node in array.ravel().tolist()]

    def unpack(nodes: list[int]) -> list[Value]:
        rest = iter(nodes[1:])
        return [map_nodes(lambda _: next(rest), np.empty(first.shape)) for first in initial]

    if condition([*initial]).shape:
        raise Unsupported("a `while` loop under `vmap`")
    return unpack(graph.repeat(pack([*initial]), lambda nodes: pack(body(unpack(nodes)))))


def _while(graph: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    cond_end = params["cond_nconsts"]
    body_end = cond_end + params["body_nconsts"]
    operand_keys = [x.tobytes() if isinstance(x, np.ndarray) else object() for x in operands]
    key = params["cond_jaxpr"], params["body_jaxpr"], graph.is_reached, *operand_keys
    if key not in graph.while_results:
        graph.while_results[key] = _build_loop(
            graph,
            lambda xs: scalarize(graph, params["cond_jaxpr"], operands[:cond_end] + xs)[0],
            lambda xs: scalarize(graph, params["body_jaxpr"], operands[cond_end:body_end] + xs),
            operands[body_end:],
        )
    return graph.while_results[key]


def _scan(graph: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    body = params["jaxpr"]
    length = params["length"]
    count = params["num_carry"]
    start = params["num_consts"]
    end = start + count
    fixed = operands[:start]
    state = operands[start:end]
    rows = operands[end:]
    if length > _MOST_UNROLLED and not rows and len(body.out_avals) == count:

        def count_down(state: Any) -> list[Value]:
            left = np.array(graph("sub", int(state[0]), 1.0))
            return [left, *scalarize(graph, body, fixed + state[1:])]

        def remains(state: Any) -> Nodes:
            return np.array(graph("gt", int(state[0]), 0.0))

        counter = np.array(graph.constant(length, INDEX))
        return _build_loop(graph, remains, count_down, [counter, *state])[1:]
    check_size((length,))
    stacked = [np.zeros((length, *aval.shape), int) for aval in body.out_avals[count:]]
    inputs = [as_nodes(graph, x) for x in rows]
    for turn in range(length)[:: -1 if params["reverse"] else 1]:
        results = scalarize(graph, body, [*fixed, *state, *(x[turn, ...] for x in inputs)])
        state = results[:count]
        for whole, row in zip(stacked, results[count:], strict=True):
            whole[turn] = as_nodes(graph, row)
    return [*state, *stacked]


def _cond(graph: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    """Compute every branch, and select the results of the one taken. The last is the default."""
    index = int(as_nodes(graph, operands[0]))
    branches = params["branches"]
    results: list[Value] | None = None
    remains = graph.constant(True, BOOL)
    for number, branch in enumerate(branches):
        is_taken = remains if number == len(branches) - 1 else graph("eq", index, float(number))
        remains = graph("and", remains, graph("xor", is_taken, 1.0))
        if graph.values.get(is_taken, True):
            with graph.only_if(is_taken):
                outputs = scalarize(graph, branch, operands[1:])
            select = functools.partial(_select, graph, is_taken)
            results = outputs if results is None else [*map(select, outputs, results)]
    assert results is not None
    return results


def _select(graph: Graph, condition: int, chosen: Value, other: Value) -> Value:
    """Select between two values, without expanding a table or its derivative if possible."""
    if chosen is other:
        return chosen
    select = functools.partial(graph, "select", condition)
    if not (isinstance(chosen, Sparse) and isinstance(other, Sparse)):
        return map_nodes(select, as_nodes(graph, chosen), as_nodes(graph, other))
    both = [term._replace(value=select(term.value, 0.0)) for term in chosen.terms]
    both += [term._replace(value=select(0.0, term.value)) for term in other.terms]
    return dataclasses.replace(chosen, terms=tuple(both))


def _call(graph: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    return scalarize(graph, params["jaxpr"], operands)


_CONTROL = {"call": _call, "cond": _cond, "scan": _scan, "while": _while}
