"""Questions about a traced program, and changes to it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from jaxsk.compiler.runtime import users_xla_flags

#: XLA's options for a CPU program that runs in far less time than LLVM would take to optimise it.
BRIEFLY = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
#: What a `while` loop is taken to run for: about the doublings of a Riccati solve.
_USUAL_TURNS = 10
#: Arithmetic inside a law's own loops is not spelled out on scalars, and is this much slower.
_IN_A_LOOP = 15

Shape = tuple[int, ...]
#: Of a `dot_general`: the axes that are summed in each operand, and then those that are batched.
ProductAxes = tuple[tuple[Sequence[int], Sequence[int]], tuple[Sequence[int], Sequence[int]]]
#: Of a gather or a scatter. Their fields correspond in order, though not in name.
IndexingAxes = jax.lax.GatherDimensionNumbers | jax.lax.ScatterDimensionNumbers


class HasShape(Protocol):
    """An array, or only its type."""

    @property
    def shape(self) -> Shape: ...
    @property
    def ndim(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def dtype(self) -> np.dtype: ...


def equations(program: Jaxpr, times: int = 1) -> Iterator[tuple[int, JaxprEqn]]:
    """Every equation, nested ones too, with how often it runs: never, if it only holds others."""
    for equation in program.eqns:
        inner = [
            value.jaxpr if isinstance(value, ClosedJaxpr) else value
            for parameter in equation.params.values()
            for value in (parameter if isinstance(parameter, tuple) else (parameter,))
            if isinstance(value, Jaxpr | ClosedJaxpr)
        ]
        yield 0 if inner else times, equation
        turns = _USUAL_TURNS if equation.primitive.name == "while" else 1
        for each in inner:
            yield from equations(each, times * equation.params.get("length", turns))


def operations(program: Jaxpr) -> float:
    """Counted rather than timed, so that every machine agrees."""
    return sum(
        times * (_IN_A_LOOP if times > 1 else 1) * math.prod(getattr(result.aval, "shape", ()))
        for times, equation in equations(program)
        for result in equation.outvars
    )


def traced(function: Callable[..., PyTree], *arguments: PyTree) -> Jaxpr:
    return eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr


def reached(program: Jaxpr, sources: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the inputs that are marked."""
    marked = {id(v) for v, is_source in zip(program.invars, sources, strict=True) if is_source}
    for equation in program.eqns:
        if any(id(variable) in marked for variable in equation.invars):
            marked.update(map(id, equation.outvars))
    return [id(variable) in marked for variable in program.outvars]


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    program = jax.make_jaxpr(function)(argument).jaxpr
    return any(reached(program, [True] * len(program.invars)))


def is_reverse_only(program: Jaxpr) -> bool:
    """Whether it holds a `jax.custom_vjp`, which has no forward mode."""
    return any(e.primitive.name.startswith("custom_vjp") for _, e in equations(program))


def jacobian(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Forward where it can be, since a `while` loop has no reverse mode."""
    function = jax.jit(function, inline=True)  # so that it is traced once
    return (jax.jacrev if is_reverse_only(traced(function, x)) else jax.jacfwd)(function)(x)


def pruned(function: Callable[..., PyTree], *arguments: Array) -> Callable[..., Array]:
    """`function` without its unused work, which reverse mode would otherwise carry along."""
    traced = jax.make_jaxpr(function)(*arguments)
    program, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True], instantiate=True)
    return lambda *arguments: jax.core.eval_jaxpr(program, traced.consts, *arguments)[0]


def text_of(lowered: Any) -> str:
    """Of a lowered program, without its constants."""
    return lowered.compiler_ir().operation.get_asm(large_elements_limit=1)


def compiled(lowered: Any, text: str, platform: str) -> Any:
    """A batch of runs: on a GPU with its sums in a fixed order, on a CPU optimised as far as pays.

    Above level 1, LLVM unrolls each of its hundreds of loops over the runs. That doubles the time
    to compile, and the longer code runs slower. If the steps are machine code already and there is
    no other loop, what is left runs only once.
    """
    if platform != "cpu":
        return lowered.compile({"xla_gpu_deterministic_ops": True})
    is_optimised = not jax.config.values["jax_disable_most_optimizations"]
    is_chosen = "xla_backend_optimization_level" in users_xla_flags()
    if is_chosen or not is_optimised:
        return lowered.compile()
    has_loop = "stablehlo.while" in text
    return lowered.compile({"xla_backend_optimization_level": 1} if has_loop else BRIEFLY)
