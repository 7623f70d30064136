"""Operations on each element, and sums and searches along axes."""

from collections.abc import Callable, Sequence

import numpy as np
from jax.core import ShapedArray

from jaxsk.compiler.backends.c.code import Code, Index, Value, c_type, combined, literal
from jaxsk.compiler.ir.operations import CUMULATIVE, REDUCTIONS, Unsupported, neutral
from jaxsk.compiler.programs import ProductAxes

#: What C lacks, or leaves undefined where XLA does not. Signed sums and products must not overflow
#: in C, so they are made of unsigned ones, which wrap.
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
#: BITS stands for the width of the type.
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
    """An elementwise operation on operands of this type, which stand as {0}, {1} and so on."""
    form = _FORMULAS[dtype.kind].get("add" if name == "add_any" else name)
    if form is None:
        raise Unsupported(f"the operation '{name}'")
    return form.replace("BITS", str(8 * dtype.itemsize))


def _cast(form: str, dtype: np.dtype) -> str:
    """C computes in doubles, or in whole numbers of another width or sign."""
    return form if dtype in (bool, float) else f"(({c_type(dtype)}){form})"


def elementwise(code: Code, form: str, result: ShapedArray, operands: Sequence[Value]) -> Value:
    """An operand with fewer elements than the result is read again for each."""
    kept = [
        code.stored(x) if x.shape != result.shape or form.count(f"{{{number}}}") > 1 else x
        for number, x in enumerate(operands)
    ]
    dtype = np.dtype(result.dtype)
    form = _cast(form, dtype)

    def at(index: Sequence[Index]) -> str:
        places = ([0 if n == 1 else i for n, i in zip(x.shape, index, strict=False)] for x in kept)
        return form.format(*(x.at(place) for x, place in zip(kept, places, strict=True)))

    value = Value(result.shape, dtype, at)
    # Compilers warn of much that they can prove about whole numbers within one expression.
    return code.copy(value) if dtype.kind in "iu" else value


def _same_bits(code: Code, result: ShapedArray, x: Value, **_: object) -> Value:
    """C99 allows a union to be read as another member. JAX's searches order numbers this way."""
    if result.shape != x.shape:
        raise Unsupported("a bitcast to a type of another size")
    members = f"{c_type(x.dtype)} from; {c_type(result.dtype)} to;"
    return elementwise(code, "((union {{ " + members + " }}){{ {0} }}).to", result, [x])


def _converted(code: Code, result: ShapedArray, x: Value, **_: object) -> Value:
    dtype = np.dtype(result.dtype)
    if dtype == x.dtype:
        return x
    form = {np.dtype(bool): "({0} != 0)", np.dtype(float): "((double){0})"}.get(dtype, "{0}")
    if x.dtype.kind == "f" and dtype.kind in "iu":  # it saturates, as XLA's does
        most = literal(np.asarray(np.iinfo(dtype).max, dtype))
        form = f"{'whole' if dtype.kind == 'i' else 'natural'}({{0}}, {most})"
    return elementwise(code, form, ShapedArray(x.shape, dtype), [x])


def _power(code: Code, result: ShapedArray, x: Value, y: int) -> Value:
    product = "{0}" if y else literal(np.ones((), x.dtype))
    for _ in range(1, abs(y)):
        product = formula("mul", x.dtype).format(product, "{0}")
    return elementwise(code, f"(1 / {product})" if y < 0 else product, result, [x])


def _selected(code: Code, result: ShapedArray, which: Value, *cases: Value) -> Value:
    form = "({0} ? {2} : {1})"
    if which.dtype.kind != "b":
        tests = "".join(f"{{0}} <= {n} ? {{{n + 1}}} : " for n in range(len(cases) - 1))
        form = f"({tests}{{{len(cases)}}})"
    return elementwise(code, form, result, [code.stored(which), *cases])


def _rounded(code: Code, result: ShapedArray, x: Value, rounding_method: int) -> Value:
    return elementwise(code, "nearbyint({0})" if rounding_method else "round({0})", result, [x])


def _merged(rank: int, *parts: tuple[Sequence[int], Sequence[Index]]) -> list[Index]:
    """An index from parts at the axes given, and from a last part at the axes that are left."""
    placed = {axis: i for axes, index in parts[:-1] for axis, i in zip(axes, index, strict=True)}
    rest = iter(parts[-1][1])
    return [placed[axis] if axis in placed else next(rest) for axis in range(rank)]


def _folded(name: str, dtype: np.dtype) -> tuple[str, str]:
    """How two values combine, and the value that changes nothing."""
    form = formula(REDUCTIONS[name], dtype)
    return _cast(form, dtype), literal(neutral(REDUCTIONS[name], dtype))


def _reduction(name: str) -> Rule:
    def rule(code: Code, result: ShapedArray, x: Value, axes: Sequence[int], **_: object) -> Value:
        form, first = _folded(name, x.dtype)
        total = code.variable(result.shape, result.dtype)
        with code.each(result.shape) as index:
            code.line(f"{total.at(index)} = {first};")
            with code.each(tuple(x.shape[axis] for axis in axes)) as along:
                term = x.at(_merged(len(x.shape), (axes, along), ((), index)))
                code.line(f"{total.at(index)} = {form.format(total.at(index), term)};")
        return total

    return rule


def _cumulative(name: str) -> Rule:
    def rule(code: Code, result: ShapedArray, x: Value, axis: int, reverse: bool) -> Value:
        form = _folded(name, x.dtype)[0]
        total = code.copy(x)
        last = x.shape[axis] - 1
        sense = -1 if reverse else 1
        with code.each((*x.shape[:axis], last, *x.shape[axis + 1 :])) as index:
            places = (combined((sense, index[axis]), (1, last * reverse + k)) for k in (0, sense))
            before, here = (total.at([*index[:axis], i, *index[axis + 1 :]]) for i in places)
            code.line(f"{here} = {form.format(before, here)};")
        return total

    return rule


def _search(better: str) -> Rule:
    def rule(code: Code, result: ShapedArray, x: Value, axes: Sequence[int], **_: object) -> Value:
        x = code.stored(x)
        found = code.variable(result.shape, result.dtype)
        with code.each(result.shape) as index:
            code.line(f"{found.at(index)} = 0;")
            with code.each((x.shape[axes[0]],)) as along:
                new, best = (
                    x.at(_merged(len(x.shape), (axes, i), ((), index)))
                    for i in (along, [found.at(index)])
                )
                is_nan = f" || ({new} != {new} && {best} == {best})" * (x.dtype.kind == "f")
                code.line(f"if ({new} {better} {best}{is_nan}) {found.at(index)} = {along[0]};")
        return found

    return rule


def _product(
    code: Code, result: ShapedArray, *pair: Value, dimension_numbers: ProductAxes, **_: object
) -> Value:
    summed, batched = dimension_numbers
    left, right = (code.stored(_converted(code, result, x)) for x in pair)
    add, multiply = (_folded(name, np.dtype(result.dtype))[0] for name in ("sum", "prod"))
    total = code.variable(result.shape, result.dtype)
    shared = len(batched[0])
    split = len(left.shape) - len(summed[0])
    with code.each(result.shape) as index:
        code.line(f"{total.at(index)} = 0;")
        with code.each(tuple(left.shape[axis] for axis in summed[0])) as along:
            factors = (
                x.at(_merged(len(x.shape), (axes, along), (batch, index[:shared]), ((), own)))
                for x, axes, batch, own in zip(
                    (left, right),
                    summed,
                    batched,
                    (index[shared:split], index[split:]),
                    strict=True,
                )
            )
            added = add.format(total.at(index), multiply.format(*factors))
            code.line(f"{total.at(index)} = {added};")
    return total


RULES: dict[str, Rule] = {
    "argmax": _search(">"),
    "argmin": _search("<"),
    "bitcast_convert_type": _same_bits,
    "convert_element_type": _converted,
    "dot_general": _product,
    "integer_pow": _power,
    "round": _rounded,
    "select_n": _selected,
    **{f"reduce_{name}": _reduction(name) for name in REDUCTIONS},
    **{f"cum{name}": _cumulative(name) for name in CUMULATIVE},
}
