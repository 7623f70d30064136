"""A traced program spelled out on the nodes of a graph: its calls, loops and branches."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxsk.compiler.ir import arithmetic, elementary, indexing
from jaxsk.compiler.ir.arrays import (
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
from jaxsk.compiler.ir.graph import BOOL, INDEX, Graph
from jaxsk.compiler.ir.operations import SCATTERS, Unsupported, is_plain, operation_of
from jaxsk.compiler.ir.rearrangements import REARRANGEMENTS

#: A counted loop with no more turns than this is written out, so that its constants fold.
_MOST_UNROLLED = 12
#: Zeros from this size on are likely to be the start of a table's derivative.
_LEAST_SPARSE = 32
_NO_CHANGE = ("copy", "name", "optimization_barrier", "reshard", "stop_gradient")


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
        raise Unsupported(f"a constant {like.str_short()}")
    check_size(like.shape)
    return constants(f, np.asarray(value, like.dtype))


def _apply(f: Graph, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    name, params = operation_of(equation)
    if name in _CONTROL:
        return _CONTROL[name](f, operands, params)
    if name in _NO_CHANGE:
        return operands
    results = _computed(f, equation, name, params, operands)
    if f.is_linear and any(_is_derivative(f, operand) for operand in operands):
        return [_as_derivative(f, result) for result in results]
    return results


def _is_derivative(f: Graph, value: Value) -> bool:
    return isinstance(value, np.ndarray) and not f.derivatives.isdisjoint(value.ravel().tolist())


def _as_derivative(f: Graph, value: Value) -> Value:
    """Its zeros, such as the padding about a slice's derivative, are derivatives too."""

    def marked(node: int) -> int:
        return f.no_derivative(f.nodes[node].dtype) if f.values.get(node) == 0 else node

    return each(marked, value) if isinstance(value, np.ndarray) else value


def _computed(
    f: Graph, equation: JaxprEqn, name: str, params: dict[str, Any], operands: list[Value]
) -> Sequence[Value]:
    types: list[Any] = [variable.aval for variable in equation.outvars]
    if all(each.size == 0 for each in types):
        return [np.zeros(each.shape, int) for each in types]
    if name in indexing.RULES:
        return [indexing.RULES[name](f, types[0], *operands, **params)]
    if name in SCATTERS:
        return [_scatter(f, name, operands, params)]
    if (lazy := _left_unspelled(f, name, params, types[0], operands)) is not None:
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
    if function := arithmetic.on_scalars(f, name):
        return [each(function, *arrays)]
    raise Unsupported(f"the operation '{name}'")


def _scatter(f: Graph, name: str, operands: list[Value], params: dict[str, Any]) -> Value:
    def combine(*pair: int) -> int:
        (found,) = spell_out(f, params["update_jaxpr"], [*map(np.array, pair)])
        return int(spelled(f, found))

    x, indices, new = operands
    how = None if params["update_jaxpr"] is None else combine
    return indexing.scattered(f, x, indices, new, how, name == "scatter-add", **params)


def _left_unspelled(
    f: Graph, name: str, params: dict[str, Any], result: Any, operands: list[Value]
) -> Value | None:
    """A view of a table, or a sum of a few terms. None if the result is neither."""
    x = operands[0] if operands else None
    if isinstance(x, Table) and name in ("reshape", "slice", "squeeze", "transpose"):
        places = REARRANGEMENTS[name](x.places, **params)
        is_view = np.may_share_memory(places, x.places)
        return dataclasses.replace(x, places=places) if is_view else None
    if name == "broadcast_in_dim" and result.size >= _LEAST_SPARSE:
        is_zero = isinstance(x, np.ndarray) and x.size == 1 and _is_plus_zero(f, x.item())
        return Sparse(result.shape, result.dtype) if is_zero else None
    if name == "add_any" and any(isinstance(each, Sparse) for each in operands):
        return Sparse(result.shape, result.dtype, terms(f, operands[0]) + terms(f, operands[1]))
    if isinstance(x, Sparse) and name in ("reshape", "squeeze"):
        keeps_order = name == "squeeze" or params["dimensions"] is None
        return dataclasses.replace(x, shape=result.shape) if keeps_order else None
    return None


def _is_plus_zero(f: Graph, node: int) -> bool:
    return f.values.get(node) == 0 and not np.signbit(f.values[node])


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
    tests = params["cond_nconsts"]
    fixed = params["cond_nconsts"] + params["body_nconsts"]
    given = [x.tobytes() if isinstance(x, np.ndarray) else object() for x in operands]
    key = params["cond_jaxpr"], params["body_jaxpr"], f.is_reached, *given
    if key not in f.repeated:
        f.repeated[key] = _repeated(
            f,
            lambda state: spell_out(f, params["cond_jaxpr"], operands[:tests] + state)[0],
            lambda state: spell_out(f, params["body_jaxpr"], operands[tests:fixed] + state),
            operands[fixed:],
        )
    return f.repeated[key]


def _scan(f: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    body = params["jaxpr"]
    length = params["length"]
    count = params["num_carry"]
    start = params["num_consts"]
    end = params["num_consts"] + count
    fixed = operands[:start]
    state = operands[start:end]
    rows = operands[end:]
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


def _cond(f: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    """Every branch is computed, and its results chosen if it is taken. The last is the default."""
    index = int(spelled(f, operands[0]))
    branches = params["branches"]
    found: list[Value] | None = None
    remains = f.constant(True, BOOL)
    for number, branch in enumerate(branches):
        is_taken = remains if number == len(branches) - 1 else f("eq", index, float(number))
        remains = f("and", remains, f("xor", is_taken, 1.0))
        if f.values.get(is_taken, True):
            with f.only_if(is_taken):
                own = spell_out(f, branch, operands[1:])
            found = (
                own
                if found is None
                else [*map(functools.partial(_chosen, f, is_taken), own, found)]
            )
    assert found is not None
    return found


def _chosen(f: Graph, condition: int, chosen: Value, other: Value) -> Value:
    """A table and a table's derivative may be too large to spell out."""
    if chosen is other:
        return chosen
    if not (isinstance(chosen, Sparse) and isinstance(other, Sparse)):
        return each(
            functools.partial(f, "select", condition), spelled(f, chosen), spelled(f, other)
        )
    kept = [term._replace(value=f("select", condition, term.value, 0.0)) for term in chosen.terms]
    kept += [term._replace(value=f("select", condition, 0.0, term.value)) for term in other.terms]
    return dataclasses.replace(chosen, terms=tuple(kept))


def _call(f: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    return spell_out(f, params["jaxpr"], operands)


_CONTROL = {"call": _call, "cond": _cond, "scan": _scan, "while": _while}
