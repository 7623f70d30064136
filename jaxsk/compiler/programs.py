"""Inspect, prune and compile traced programs."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from jaxsk.compiler.runtime import users_xla_flags

#: XLA's options for a CPU program that runs in far less time than LLVM would take to optimise it.
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
#: The assumed number of iterations of a `while` loop: about the doublings of a Riccati solve.
_WHILE_ITERATIONS = 10
#: Arithmetic inside a law's own loops is not scalarized, and is this much slower.
_LOOP_PENALTY = 15

Shape = tuple[int, ...]
#: The contracted axes of each operand of a `dot_general`, and then the batch axes of each.
ProductAxes = tuple[tuple[Sequence[int], Sequence[int]], tuple[Sequence[int], Sequence[int]]]
#: The dimension numbers of a gather or a scatter, whose fields match in order but not in name.
IndexingAxes = jax.lax.GatherDimensionNumbers | jax.lax.ScatterDimensionNumbers
#: An array, or only its type.
HasShape = Array | np.ndarray | jax.core.ShapedArray | jax.ShapeDtypeStruct


def equations(program: Jaxpr, times: int = 1) -> Iterator[tuple[int, JaxprEqn]]:
    """Every equation, nested ones too, with how often it runs (0 if it only holds others)."""
    for equation in program.eqns:
        inner = [
            value.jaxpr if isinstance(value, ClosedJaxpr) else value
            for parameter in equation.params.values()
            for value in (parameter if isinstance(parameter, tuple) else (parameter,))
            if isinstance(value, Jaxpr | ClosedJaxpr)
        ]
        yield 0 if inner else times, equation
        iterations = _WHILE_ITERATIONS if equation.primitive.name == "while" else 1
        for subprogram in inner:
            yield from equations(subprogram, times * equation.params.get("length", iterations))


def operation_count(program: Jaxpr) -> float:
    """Estimate the cost by counting operations, which unlike a timing is the same everywhere."""
    return sum(
        times * (_LOOP_PENALTY if times > 1 else 1) * math.prod(getattr(result.aval, "shape", ()))
        for times, equation in equations(program)
        for result in equation.outvars
    )


def jaxpr_of(function: Callable[..., PyTree], *arguments: PyTree) -> Jaxpr:
    return eqx.filter_make_jaxpr(function)(*arguments)[0].jaxpr


def dependent_outputs(
    program: Jaxpr,
    sources: Sequence[bool],
    rule: Callable[[JaxprEqn, list[bool]], list[bool]] | None = None,
) -> list[bool]:
    """Mark the outputs that may depend on the inputs marked in `sources`.

    `rule` marks an equation's outputs, given its marked inputs. By default it marks them all.
    """
    marked = {id(v) for v, is_source in zip(program.invars, sources, strict=True) if is_source}
    for equation in program.eqns:
        inputs = [id(variable) in marked for variable in equation.invars]
        if any(inputs):
            outputs = rule(equation, inputs) if rule else [True] * len(equation.outvars)
            marked.update(map(id, itertools.compress(equation.outvars, outputs)))
    return [id(variable) in marked for variable in program.outvars]


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    program = jax.make_jaxpr(function)(argument).jaxpr
    return any(dependent_outputs(program, [True] * len(program.invars)))


def is_reverse_only(program: Jaxpr) -> bool:
    """Whether the program holds a `jax.custom_vjp`, which has no forward mode."""
    return any(e.primitive.name.startswith("custom_vjp") for _, e in equations(program))


def jacobian(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """The Jacobian, in forward mode if possible, since a `while` loop has no reverse mode."""
    function = jax.jit(function, inline=True)  # so that it is traced once
    return (jax.jacrev if is_reverse_only(jaxpr_of(function, x)) else jax.jacfwd)(function)(x)


def without_dead_code(function: Callable[..., PyTree], *arguments: Array) -> Callable[..., Array]:
    """`function` without its unused work, which reverse mode would otherwise carry along."""
    closed = jax.make_jaxpr(function)(*arguments)
    program, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True], instantiate=True)
    return lambda *arguments: jax.core.eval_jaxpr(program, closed.consts, *arguments)[0]


def text_of(lowered: Any) -> str:
    """The StableHLO text of a lowered program, without its constants."""
    return lowered.compiler_ir().operation.get_asm(large_elements_limit=1)


def compile_batch(lowered: Any, text: str, platform: str) -> Any:
    """Compile a batch of runs, with sums in a fixed order on a GPU and little optimising on a CPU.

    Above level 1, LLVM unrolls each of its hundreds of loops over the runs. That doubles the time
    to compile, and the longer code runs slower. If the steps are machine code already and there is
    no other loop, what is left runs only once.
    """
    if platform != "cpu":
        return lowered.compile({"xla_gpu_deterministic_ops": True})
    is_optimised = not jax.config.values["jax_disable_most_optimizations"]
    user_set_level = "xla_backend_optimization_level" in users_xla_flags()
    if user_set_level or not is_optimised:
        return lowered.compile()
    has_loop = "stablehlo.while" in text
    return lowered.compile({"xla_backend_optimization_level": 1} if has_loop else UNOPTIMISED)
