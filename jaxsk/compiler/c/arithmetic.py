"""Operations on each element, and sums and searches along axes."""

from collections.abc import Callable, Sequence

import numpy as np
from jax.core import ShapedArray

from jaxsk.compiler.c.code import Code, Index, Value, c_type, combined, literal, unsupported
from jaxsk.compiler.programs import REDUCTIONS, ProductAxes

#: What C lacks, or leaves undefined where XLA does not.
HELPERS = {
    "larger": "double larger(double a, double b) { return a > b || a != a ? a : b; }",
    "smaller": "double smaller(double a, double b) { return a < b || a != a ? a : b; }",
    "signum": "double signum(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }",
    "within": "int64_t within(int64_t i, int64_t last) { return i < 0 ? 0 : i > last ? last : i; }",
    "whole": "int64_t whole(double a, double most) {\n"
    "  return a != a ? 0 : (int64_t)(a > most ? most : a < -most ? -most : a);\n}",
    "quotient": "int64_t quotient(int64_t a, int64_t b) { return b ? a / b : -1; }",
    "modulo": "int64_t modulo(int64_t a, int64_t b) { return b ? a % b : a; }",
}
_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LIBM = (
    "acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor lgamma log "
    "log1p sin sinh sqrt tan tanh"
)
_ANY = {name: f"({{0}} {sign} {{1}})" for name, sign in (_OPERATORS | _COMPARISONS).items()} | {
    "neg": "(-{0})",
    "square": "({0} * {0})",
}
_FLOAT = (
    _ANY
    | {name: f"{name}({{0}})" for name in _LIBM.split()}
    | {
        "abs": "fabs({0})",
        "atan2": "atan2({0}, {1})",
        "clamp": "smaller(larger({1}, {0}), {2})",
        "div": "({0} / {1})",
        "is_finite": "(isfinite({0}) != 0)",
        # The order of searches, in which NaN comes last.
        "le_to": "({0} <= {1} || {1} != {1})",
        "lt_to": "({0} < {1} || ({1} != {1} && {0} == {0}))",
        "logistic": "(1 / (1 + exp(-{0})))",
        "max": "larger({0}, {1})",
        "min": "smaller({0}, {1})",
        "nextafter": "nextafter({0}, {1})",
        "pow": "pow({0}, {1})",
        "rem": "fmod({0}, {1})",
        "rsqrt": "(1 / sqrt({0}))",
        "sign": "signum({0})",
    }
)
_WHOLE = _ANY | {
    "abs": "({0} < 0 ? -{0} : {0})",
    "clamp": "({1} < {0} ? {0} : {1} > {2} ? {2} : {1})",
    "div": "quotient({0}, {1})",
    "le_to": _ANY["le"],
    "lt_to": _ANY["lt"],
    "max": "({0} > {1} ? {0} : {1})",
    "min": "({0} < {1} ? {0} : {1})",
    "not": "(~{0})",
    "rem": "modulo({0}, {1})",
    "sign": "(({0} > 0) - ({0} < 0))",
}
_BOOLEAN = _WHOLE | {"not": "(!{0})", "add": _ANY["or"], "mul": _ANY["and"]}
#: A round number below 2**63, which is where C leaves the cast to `int64_t` undefined.
_LARGEST_WHOLE = 9e18

Rule = Callable[..., Value | list[Value]]


def formula(name: str, dtype: np.dtype) -> str | None:
    return {"f": _FLOAT, "b": _BOOLEAN}.get(dtype.kind, _WHOLE).get(name)


def elementwise(code: Code, form: str, result: ShapedArray, operands: Sequence[Value]) -> Value:
    """An operand with fewer elements than the result is read again for each."""
    kept = [
        code.stored(x) if x.shape != result.shape or form.count(f"{{{number}}}") > 1 else x
        for number, x in enumerate(operands)
    ]
    kind, dtype = c_type(result.dtype), np.dtype(result.dtype)
    form = f"(({kind}){form})" if dtype.itemsize < 8 and dtype.kind != "b" else form

    def at(index: Sequence[Index]) -> str:
        places = ([0 if n == 1 else i for n, i in zip(x.shape, index, strict=False)] for x in kept)
        return form.format(*(x.at(place) for x, place in zip(kept, places, strict=True)))

    value = Value(result.shape, dtype, at)
    # Compilers warn of much that they can prove about whole numbers within one expression.
    return code.copy(value) if dtype.kind in "iu" else value


def _same_bits(code: Code, result: ShapedArray, x: Value, **_: object) -> Value:
    """C99 allows a union to be read as another member. JAX's searches order numbers this way."""
    if result.shape != x.shape:
        raise unsupported("a bitcast to a type of another size")
    members = f"{c_type(x.dtype)} from; {c_type(result.dtype)} to;"
    return elementwise(code, "((union {{ " + members + " }}){{ {0} }}).to", result, [x])


def _converted(code: Code, result: ShapedArray, x: Value, **_: object) -> Value:
    dtype = np.dtype(result.dtype)
    if dtype == x.dtype:
        return x
    form = "({0} != 0)" if dtype.kind == "b" else f"(({c_type(dtype)}){{0}})"
    if x.dtype.kind == "f" and dtype.kind in "iu":
        form = f"whole({{0}}, {min(float(np.iinfo(dtype).max), _LARGEST_WHOLE)})"
    return elementwise(code, form, result, [x])


def _power(code: Code, result: ShapedArray, x: Value, y: int) -> Value:
    product = f"({' * '.join(['{0}'] * abs(y))})" if y else literal(np.ones((), x.dtype))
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
    if (form := formula(REDUCTIONS[name], dtype)) is None:
        raise unsupported(f"the reduction '{name}'")
    ends: tuple[float, float] = (-np.inf, np.inf) if dtype.kind == "f" else (0, 1)
    ends = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else ends
    first = {"prod": 1, "and": 1, "max": ends[0], "min": ends[1]}.get(name, 0)
    return form, literal(np.array(first).astype(dtype))


def _reduction(name: str) -> Rule:
    def rule(code: Code, result: ShapedArray, x: Value, axes: Sequence[int], **_: object) -> Value:
        (form, first), total = _folded(name, x.dtype), code.variable(result.shape, result.dtype)
        with code.each(result.shape) as index:
            code.line(f"{total.at(index)} = {first};")
            with code.each(tuple(x.shape[axis] for axis in axes)) as along:
                term = x.at(_merged(len(x.shape), (axes, along), ((), index)))
                code.line(f"{total.at(index)} = {form.format(total.at(index), term)};")
        return total

    return rule


def _cumulative(name: str) -> Rule:
    def rule(code: Code, result: ShapedArray, x: Value, axis: int, reverse: bool) -> Value:
        form, total = _folded(name, x.dtype)[0], code.copy(x)
        last, sense = x.shape[axis] - 1, -1 if reverse else 1
        with code.each((*x.shape[:axis], last, *x.shape[axis + 1 :])) as index:
            places = (combined((sense, index[axis]), (1, last * reverse + k)) for k in (0, sense))
            before, here = (total.at([*index[:axis], i, *index[axis + 1 :]]) for i in places)
            code.line(f"{here} = {form.format(before, here)};")
        return total

    return rule


def _search(better: str) -> Rule:
    def rule(code: Code, result: ShapedArray, x: Value, axes: Sequence[int], **_: object) -> Value:
        x, found = code.stored(x), code.variable(result.shape, result.dtype)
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
    (summed, batched), (left, right) = dimension_numbers, map(code.stored, pair)
    total, shared = code.variable(result.shape, result.dtype), len(batched[0])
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
            code.line(f"{total.at(index)} += {' * '.join(factors)};")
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
    **{f"cum{name}": _cumulative(name) for name in ("sum", "prod", "max", "min")},
}
