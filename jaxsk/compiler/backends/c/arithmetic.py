"""Write elementwise operations, reductions, searches and matrix products as C."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax.core import ShapedArray

from jaxsk.compiler.backends.c.code import Code, Index, Value, c_type, linear_index, literal
from jaxsk.compiler.ir.operations import CUMULATIVE, REDUCTIONS, Unsupported, neutral
from jaxsk.compiler.programs import ProductAxes

#: C functions for what C lacks, or leaves undefined where XLA does not. Signed overflow is
#: undefined in C, so signed sums and products are computed on unsigned integers, which wrap.
HELPERS = {
    "larger": "double larger(double a, double b) {\n"
    "  return a > b || a != a || (a == b && signbit(b)) ? a : b;\n}",
    "smaller": "double smaller(double a, double b) {\n"
    "  return a < b || a != a || (a == b && signbit(a)) ? a : b;\n}",
    "signum": "double signum(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }",
    "within": "int64_t within(int64_t i, int64_t last) { return i < 0 ? 0 : i > last ? last : i; }",
    "as_index": "int64_t as_index(uint64_t i) { return i > INT64_MAX ? INT64_MAX : (int64_t)i; }",
    "whole": "int64_t whole(double a, int64_t most) {\n"
    "  if (a != a) return 0;\n"
    "  return a >= (double)most ? most : a <= -1.0 - (double)most ? -1 - most : (int64_t)a;\n}",
    "natural": "uint64_t natural(double a, uint64_t most) {\n"
    "  return a >= (double)most ? most : a > 0 ? (uint64_t)a : 0;\n}",
    "plus": "uint64_t plus(uint64_t a, uint64_t b) { return a + b; }",
    "minus": "uint64_t minus(uint64_t a, uint64_t b) { return a - b; }",
    "times": "uint64_t times(uint64_t a, uint64_t b) { return a * b; }",
    "quotient": "int64_t quotient(int64_t a, int64_t b) {\n"
    "  return b == 0 ? -1 : b == -1 ? (int64_t)(0 - (uint64_t)a) : a / b;\n}",
    "modulo": "int64_t modulo(int64_t a, int64_t b) { return b == 0 ? a : b == -1 ? 0 : a % b; }",
    "shift_up": "uint64_t shift_up(uint64_t a, uint64_t n) { return n < 64 ? a << n : 0; }",
    "shift_down": "uint64_t shift_down(uint64_t a, uint64_t n) { return n < 64 ? a >> n : 0; }",
    "halved": "int64_t halved(int64_t a, uint64_t n) { return a >> (n < 64 ? n : 63); }",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LIBM = (
    "acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor lgamma log "
    "log1p log2 sin sinh sqrt tan tanh"
)


def _infix(signs: dict[str, str]) -> dict[str, str]:
    return {name: f"({{0}} {sign} {{1}})" for name, sign in signs.items()}


_FLOAT = {
    **_infix(_COMPARISONS | {"add": "+", "sub": "-", "mul": "*", "div": "/"}),
    **{name: f"{name}({{0}})" for name in _LIBM.split()},
    "abs": "fabs({0})",
    "atan2": "atan2({0}, {1})",
    "clamp": "smaller(larger({1}, {0}), {2})",
    "is_finite": "(isfinite({0}) != 0)",
    "logistic": "(1 / (1 + exp(-{0})))",
    "max": "larger({0}, {1})",
    "min": "smaller({0}, {1})",
    "neg": "(-{0})",
    "pow": "pow({0}, {1})",
    "rem": "fmod({0}, {1})",
    "rsqrt": "(1 / sqrt({0}))",
    "sign": "signum({0})",
    "square": "({0} * {0})",
}
_ORDERED = {
    **_infix(_COMPARISONS | {"and": "&", "or": "|", "xor": "^"}),
    "clamp": "({0} > {2} || {1} > {2} ? {2} : {1} < {0} ? {0} : {1})",
    "max": "({0} > {1} ? {0} : {1})",
    "min": "({0} < {1} ? {0} : {1})",
}
_BOOLEAN = _ORDERED | {"not": "(!{0})", "add": _ORDERED["or"], "mul": _ORDERED["and"]}
#: `formula` replaces BITS with the width of the type.
_SIGNED = _ORDERED | {
    "abs": "({0} < 0 ? minus(0, {0}) : (uint64_t){0})",
    "add": "plus({0}, {1})",
    "div": "quotient({0}, {1})",
    "mul": "times({0}, {1})",
    "neg": "minus(0, {0})",
    "not": "(~{0})",
    "rem": "modulo({0}, {1})",
    "shift_left": "shift_up({0}, {1})",
    "shift_right_arithmetic": "halved((intBITS_t){0}, {1})",
    "shift_right_logical": "shift_down((uintBITS_t){0}, {1})",
    "sign": "(({0} > 0) - ({0} < 0))",
    "square": "times({0}, {0})",
    "sub": "minus({0}, {1})",
}
_UNSIGNED = _SIGNED | {
    "div": "({1} != 0 ? {0} / ({1} + ({1} == 0)) : UINT64_MAX)",
    "not": "(~(uint64_t){0})",
    "rem": "({1} != 0 ? {0} % ({1} + ({1} == 0)) : {0})",
    "sign": "({0} != 0)",
}
_FORMULAS = {"f": _FLOAT, "b": _BOOLEAN, "i": _SIGNED, "u": _UNSIGNED}

Rule = Callable[..., Value | list[Value]]


def formula(name: str, dtype: np.dtype) -> str:
    """Return the C template of an elementwise operation, with operands {0}, {1} and so on."""
    template = _FORMULAS[dtype.kind].get("add" if name == "add_any" else name)
    if template is None:
        raise Unsupported(f"the operation '{name}'")
    return template.replace("BITS", str(8 * dtype.itemsize))


def _cast(template: str, dtype: np.dtype) -> str:
    """Cast a result to `dtype`, since C computes in doubles or in integers of another type."""
    return template if dtype in (bool, float) else f"(({c_type(dtype)}){template})"


def elementwise(code: Code, template: str, result: ShapedArray, operands: Sequence[Value]) -> Value:
    """Apply a template to each element. An operand that is read repeatedly is stored first."""
    inputs = [
        code.stored(x) if x.shape != result.shape or template.count(f"{{{number}}}") > 1 else x
        for number, x in enumerate(operands)
    ]
    dtype = np.dtype(result.dtype)
    template = _cast(template, dtype)

    def element(x: Value, index: Sequence[Index]) -> str:
        return x.at([0 if size == 1 else i for size, i in zip(x.shape, index, strict=False)])

    value = Value(result.shape, dtype, lambda i: template.format(*(element(x, i) for x in inputs)))
    # Integers get a variable, as compilers warn of what they can prove within one expression.
    return code.copy(value) if dtype.kind in "iu" else value


def _bitcast(code: Code, result: ShapedArray, x: Value, **_: object) -> Value:
    """Reinterpret bits through a union, as C99 allows. JAX's searches order floats this way."""
    if result.shape != x.shape:
        raise Unsupported("a bitcast to a type of another size")
    members = f"{c_type(x.dtype)} from; {c_type(result.dtype)} to;"
    return elementwise(code, "((union {{ " + members + " }}){{ {0} }}).to", result, [x])


def _convert(code: Code, result: ShapedArray, x: Value, **_: object) -> Value:
    dtype = np.dtype(result.dtype)
    if dtype == x.dtype:
        return x
    template = {np.dtype(bool): "({0} != 0)", np.dtype(float): "((double){0})"}.get(dtype, "{0}")
    if x.dtype.kind == "f" and dtype.kind in "iu":  # The conversion saturates, as in XLA.
        most = literal(np.asarray(np.iinfo(dtype).max, dtype))
        template = f"{'whole' if dtype.kind == 'i' else 'natural'}({{0}}, {most})"
    return elementwise(code, template, ShapedArray(x.shape, dtype), [x])


def _power(code: Code, result: ShapedArray, x: Value, y: int) -> Value:
    product = "{0}" if y else literal(np.ones((), x.dtype))
    for _ in range(1, abs(y)):
        product = formula("mul", x.dtype).format(product, "{0}")
    return elementwise(code, f"(1 / {product})" if y < 0 else product, result, [x])


def _select(code: Code, result: ShapedArray, which: Value, *cases: Value) -> Value:
    template = "({0} ? {2} : {1})"
    if which.dtype.kind != "b":
        tests = "".join(f"{{0}} <= {n} ? {{{n + 1}}} : " for n in range(len(cases) - 1))
        template = f"({tests}{{{len(cases)}}})"
    return elementwise(code, template, result, [code.stored(which), *cases])


def _round(code: Code, result: ShapedArray, x: Value, rounding_method: int) -> Value:
    return elementwise(code, "nearbyint({0})" if rounding_method else "round({0})", result, [x])


def _insert_axes(index: Sequence[Index], axes: Sequence[int], at: Sequence[Index]) -> list[Index]:
    """Return a longer index that has `at` on the given `axes`, and `index` on the others."""
    inserted = dict(zip(axes, at, strict=True))
    rest = iter(index)
    return [inserted[a] if a in inserted else next(rest) for a in range(len(index) + len(axes))]


def _reducer(name: str, dtype: np.dtype) -> tuple[str, str]:
    """Return a reduction's template for combining two values, and its identity element."""
    template = formula(REDUCTIONS[name], dtype)
    return _cast(template, dtype), literal(neutral(REDUCTIONS[name], dtype))


def _reduction(
    name: str, code: Code, result: ShapedArray, x: Value, axes: Sequence[int], **_: object
) -> Value:
    template, identity = _reducer(name, x.dtype)
    total = code.variable(result.shape, result.dtype)
    with code.loop_over(result.shape) as index:
        code.line(f"{total.at(index)} = {identity};")
        with code.loop_over(tuple(x.shape[axis] for axis in axes)) as along:
            term = x.at(_insert_axes(index, axes, along))
            code.line(f"{total.at(index)} = {template.format(total.at(index), term)};")
    return total


def _cumulative(
    name: str, code: Code, result: ShapedArray, x: Value, axis: int, reverse: bool
) -> Value:
    template = _reducer(name, x.dtype)[0]
    total = code.copy(x)
    last = x.shape[axis] - 1
    start = last if reverse else 0
    step = -1 if reverse else 1
    with code.loop_over((*x.shape[:axis], last, *x.shape[axis + 1 :])) as index:
        places = (linear_index((step, index[axis]), (1, start + k)) for k in (0, step))
        before, here = (total.at([*index[:axis], i, *index[axis + 1 :]]) for i in places)
        code.line(f"{here} = {template.format(before, here)};")
    return total


def _arg_extreme(
    better: str, code: Code, result: ShapedArray, x: Value, axes: Sequence[int], **_: object
) -> Value:
    x = code.stored(x)
    position = code.variable(result.shape, result.dtype)
    with code.loop_over(result.shape) as index:
        code.line(f"{position.at(index)} = 0;")
        with code.loop_over((x.shape[axes[0]],)) as along:
            new = x.at(_insert_axes(index, axes, along))
            best = x.at(_insert_axes(index, axes, [position.at(index)]))
            is_better = f"{new} {better} {best}"
            if x.dtype.kind == "f":  # The first NaN wins.
                is_better += f" || ({new} != {new} && {best} == {best})"
            code.line(f"if ({is_better}) {position.at(index)} = {along[0]};")
    return position


def _dot_general(
    code: Code, result: ShapedArray, *pair: Value, dimension_numbers: ProductAxes, **_: object
) -> Value:
    summed, batched = dimension_numbers
    left, right = (code.stored(_convert(code, result, x)) for x in pair)
    add, multiply = (_reducer(name, np.dtype(result.dtype))[0] for name in ("sum", "prod"))
    total = code.variable(result.shape, result.dtype)
    # The result's axes are the batch axes, then the left factor's free axes, then the right's.
    batch_end = len(batched[0])
    left_end = len(left.shape) - len(summed[0])
    with code.loop_over(result.shape) as index:
        code.line(f"{total.at(index)} = 0;")
        with code.loop_over(tuple(left.shape[axis] for axis in summed[0])) as along:
            common = [*along, *index[:batch_end]]
            a = left.at(_insert_axes(index[batch_end:left_end], [*summed[0], *batched[0]], common))
            b = right.at(_insert_axes(index[left_end:], [*summed[1], *batched[1]], common))
            added = add.format(total.at(index), multiply.format(a, b))
            code.line(f"{total.at(index)} = {added};")
    return total


RULES: dict[str, Rule] = {
    "argmax": functools.partial(_arg_extreme, ">"),
    "argmin": functools.partial(_arg_extreme, "<"),
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "dot_general": _dot_general,
    "integer_pow": _power,
    "round": _round,
    "select_n": _select,
    **{f"reduce_{name}": functools.partial(_reduction, name) for name in REDUCTIONS},
    **{f"cum{name}": functools.partial(_cumulative, name) for name in CUMULATIVE},
}
