"""Write traced functions as one C file, with calls inlined and unused results dropped."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array

from jaxsk.compiler.backends.c import arithmetic, indexing
from jaxsk.compiler.backends.c.code import Code, Tables, Value, linear_index, table_definitions
from jaxsk.compiler.ir.operations import SCATTERS, Unsupported, operation_of
from jaxsk.compiler.ir.staging import StagedBody
from jaxsk.core.errors import InputError

#: An expression of more characters than this is given a variable, so that the C can be read.
_LONGEST_EXPRESSION = 100


class CFunction(NamedTuple):
    """A pure function of arrays of doubles, with its inputs' shapes and its outputs' names."""

    name: str
    function: Callable[..., Sequence[Array]]
    inputs: dict[str, tuple[int, ...]]
    outputs: tuple[str, ...]


class Source(NamedTuple):
    """Static C definitions that need math.h and stdint.h, and their bytes of stack and tables."""

    text: str
    stack: int
    tables: int


def generate_c(*functions: CFunction) -> Source:
    """Write C functions that take pointers to their inputs, then outputs. None may overlap."""
    tables: Tables = {}
    try:
        bodies, stacks = zip(*(_definition(f, Code(tables)) for f in functions), strict=True)
    except Unsupported as what:
        remedy = "write it with other operations, do it once in `prepare`, or export to jax"
        raise InputError(f"{what} cannot be exported as C; {remedy}", "law") from None
    text = "\n\n".join(bodies)
    helpers = [f"static {c}" for name, c in arithmetic.HELPERS.items() if f"{name}(" in text]
    constants, size = table_definitions(tables, text)
    parts = filter(None, [constants, "\n".join(helpers), text])
    return Source("\n\n".join(parts), max(stacks), size)


def _definition(function: CFunction, code: Code) -> tuple[str, int]:
    """Return a function's C and its bytes of stack. Work that needs no input is done now."""
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in function.inputs.values()]
    traced = jax.make_jaxpr(lambda _, *inputs: function.function(*inputs))
    body = StagedBody(traced(jnp.zeros((), int), *shapes))
    known = {
        slot: Value.named(name, shape, float)
        for slot, (name, shape) in zip(body.state, function.inputs.items(), strict=True)
    }

    def fixed(slot: int) -> Value:
        return code.constant(body.fixed[slot], body.types[slot].dtype)

    results = _emit_operations(code, body.sequential, known, body.outputs, fixed)
    for name, value in zip(function.outputs, results, strict=True):
        code.assign(Value.named(name, value.shape, float), value)
    lines, stack = code.finish()
    names = [*function.inputs, *function.outputs]
    pointers = [f"const double *{n}" if n in function.inputs else f"double *{n}" for n in names]
    unread = "".join(f"  (void){n};\n" for n in names if not re.search(rf"\b{n}\[", lines))
    return f"static void {function.name}({', '.join(pointers)}) {{\n{unread}{lines}\n}}", stack


def _emit_operations(
    code: Code,
    operations: Sequence[tuple[JaxprEqn, Sequence[int], Sequence[int]]],
    known: dict[int, Value],
    wanted: Sequence[int],
    fixed: Callable[[int], Value],
) -> list[Value]:
    """Write the operations that the `wanted` keys need, and return the values of those keys.

    An operation is an equation with its input and output keys. `fixed` gives the constant keys.
    """
    readers = Counter(wanted)
    needed = []
    for equation, inputs, outputs in reversed(operations):
        if any(readers[key] for key in outputs):
            needed.append((equation, inputs, outputs))
            readers.update(inputs)

    def read(key: int) -> Value:
        return known[key] if key in known else fixed(key)

    def keep(key: int, value: Value) -> None:
        is_long = len(value.at(["i"] * len(value.shape))) > _LONGEST_EXPRESSION
        known[key] = code.stored(value) if readers[key] > 1 or (readers[key] and is_long) else value

    for key, value in list(known.items()):
        keep(key, value)
    for equation, inputs, outputs in reversed(needed):
        for key, value in zip(outputs, _apply(code, equation, [*map(read, inputs)]), strict=True):
            keep(key, value)
    return [*map(read, wanted)]


def _inline(code: Code, traced: Any, arguments: Sequence[Value]) -> list[Value]:
    program = getattr(traced, "jaxpr", traced)
    constants = getattr(traced, "consts", ())
    values = {id(v): (value, v.aval) for v, value in zip(program.constvars, constants, strict=True)}

    def keys(atoms: Sequence[Var | Literal]) -> list[int]:
        values.update({id(x): (x.val, x.aval) for x in atoms if isinstance(x, Literal)})
        return [*map(id, atoms)]

    def fixed(key: int) -> Value:
        return code.constant(values[key][0], values[key][1].dtype)

    operations = [(eqn, keys(eqn.invars), keys(eqn.outvars)) for eqn in program.eqns]
    known = dict(zip(keys(program.invars), arguments, strict=True))
    return _emit_operations(code, operations, known, keys(program.outvars), fixed)


def _apply(code: Code, equation: Any, operands: list[Value]) -> list[Value]:
    name, params = operation_of(equation)
    results = [variable.aval for variable in equation.outvars]
    if name == "call":
        return _inline(code, params["jaxpr"], operands)
    if all(0 in result.shape for result in results):
        return [code.variable(result.shape, result.dtype) for result in results]
    if name in _CONTROL:
        return _CONTROL[name](code, results, [*map(code.stored, operands)], params)
    if name in SCATTERS:
        return [_scatter(code, operands, params)]
    if rule := arithmetic.RULES.get(name) or indexing.RULES.get(name):
        values = rule(code, results[0], *operands, **params)
        return values if isinstance(values, list) else [values]
    template = arithmetic.formula(name, (operands[0] if operands else results[0]).dtype)
    return [arithmetic.elementwise(code, template, results[0], operands)]


def _scatter(code: Code, operands: list[Value], params: dict[str, Any]) -> Value:
    def combine(old: Value, new: Value) -> Value:
        program = params["update_jaxpr"]
        return new if program is None else _inline(code, program, [old, new])[0]

    return indexing.scatter(code, operands, combine, **params)


def _carry_over(code: Code, carried: Sequence[Value], new: Sequence[Value]) -> None:
    """Update a loop's carried values through copies, since a new value may read any old one."""
    changed = [(old, code.copy(x)) for old, x in zip(carried, new, strict=True) if x is not old]
    for old, value in changed:
        code.assign(old, value)


def _while(
    code: Code, results: Sequence[ShapedArray], operands: list[Value], params: dict[str, Any]
) -> list[Value]:
    cond_constants = params["cond_nconsts"]
    constants = cond_constants + params["body_nconsts"]
    carried = [*map(code.copy, operands[constants:])]
    with code.block("for (;;)"):
        (condition,) = _inline(code, params["cond_jaxpr"], operands[:cond_constants] + carried)
        if condition.shape:
            raise Unsupported("a `while` loop under `vmap`")
        code.line(f"if (!{condition.at(())}) break;")
        new = _inline(code, params["body_jaxpr"], operands[cond_constants:constants] + carried)
        _carry_over(code, carried, new)
    return carried


def _scan(
    code: Code, results: Sequence[ShapedArray], operands: list[Value], params: dict[str, Any]
) -> list[Value]:
    constants = params["num_consts"]
    carries = params["num_carry"]
    length = params["length"]
    carried = [*map(code.copy, operands[constants : constants + carries])]
    stacked = [code.variable(x.shape, x.dtype) for x in results[carries:]]
    with code.loop_over((length,)) as (turn,):
        place = linear_index((-1, turn), (1, length - 1)) if params["reverse"] else turn
        rows = [indexing.row(x, place) for x in operands[constants + carries :]]
        new = _inline(code, params["jaxpr"], operands[:constants] + carried + rows)
        for whole, value in zip(stacked, new[carries:], strict=True):
            code.assign(indexing.row(whole, place), value)
        _carry_over(code, carried, new[:carries])
    return carried + stacked


def _cond(
    code: Code, results: Sequence[ShapedArray], operands: list[Value], params: dict[str, Any]
) -> list[Value]:
    outputs = [code.variable(x.shape, x.dtype) for x in results]
    branches = params["branches"]
    for number, branch in enumerate(branches):
        with code.block(f"if (within({operands[0].at(())}, {len(branches) - 1}) == {number})"):
            for target, value in zip(outputs, _inline(code, branch, operands[1:]), strict=True):
                code.assign(target, value)
    return outputs


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
