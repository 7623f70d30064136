"""The measurements that need a process of their own."""

import functools
import resource
import shutil
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsk
from experiments.benchmark import reference_loop as loop
from experiments.every_law import FLIGHTS, flight
from jaxsk.compiler import placement
from jaxsk.core.text import Table
from jaxsk.simulation.devices import block_size_for

#: The runs of the reference loop's batch, and of one block.
RUNS = 1024
BLOCK = 64
MANY = 1_000_000
_BATCH = "jaxsk, batch"
_C = "C, batch"
_BY_HAND = "CUDA by hand"
#: Of a GPU's memory for each run: about four times its checkpoints and its tape.
_BYTES_A_GRADIENT = 3e5
#: The scenario, the law and the number of runs of each batch that `batches` times.
_BATCHES = [("halo-l1", "adrc", 2048), ("halo-l1", "lqg", 512), ("he-formation", "sdre", 128)]


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - began, value


def best_times(functions: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    times = [[timed(function)[0] for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, np.min(times, axis=0), strict=True))


def peak_memory() -> str:
    return f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def peers() -> None:
    from experiments.benchmark import with_arrays, with_c, with_numba

    constants = loop.constants()
    gains = loop.GAINS
    loss = loop.loss_function()
    value = jax.jit(loss)
    gradient = jax.jit(jax.value_and_grad(loss))
    built, (casadi_value, casadi_gradient) = timed(lambda: with_arrays.casadi_functions(constants))
    built_c, c_losses = timed(lambda: with_c.losses_function(constants))
    lone = {
        "jaxsk": lambda: value(gains),
        "numba": lambda: with_numba.loss(gains, constants),
        "CasADi": lambda: casadi_value(gains),
        "jaxsk, gradient": lambda: gradient(gains)[0],
        "CasADi, gradient": lambda: casadi_gradient(gains)[0],
    }
    many = {_BATCH: loop.batch_function(RUNS), _C: lambda: c_losses(loop.many_gains(1024))[0]}
    slow = {"python-control": lambda: with_arrays.python_control_loss(gains, constants)}
    first = {name: timed(function) for name, function in (lone | many | slow).items()}
    np.testing.assert_allclose([found for _, found in first.values()], first["jaxsk"][1], rtol=1e-8)
    np.testing.assert_allclose(gradient(gains)[1], casadi_gradient(gains)[1], rtol=1e-6)
    best = best_times(lone, 200) | best_times(many, 12) | best_times(slow, 2)
    compiling = {name: max(first[name][0] - best[name], 0) for name in best}
    compiling |= {"CasADi": built, "CasADi, gradient": built, _C: built_c, "python-control": 0}
    best[_BATCH], best[_C] = best[_BATCH] / RUNS, best[_C] / 1024
    rows = [
        [name, f"{1e9 * best[name] / loop.STEPS:,.0f}", f"{compiling[name]:.1f}"] for name in best
    ]
    print(
        Table(
            f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; "
            f"all give the loss {first['jaxsk'][1]:.7f}",
            ["", "ns per step", "compile, s"],
            rows,
        ).text()
    )
    for slower, faster in (
        ("jaxsk", "numba"),
        ("python-control", "jaxsk"),
        ("CasADi, gradient", "jaxsk, gradient"),
        (_BATCH, _C),
        ("numba", _BATCH),
    ):
        print(f"time of [{slower}] over [{faster}]: {best[slower] / best[faster]:.2f}")
    print(peak_memory())


def worker() -> None:
    batch = loop.batch_function(1024)
    for _ in sys.stdin:
        print(timed(batch)[0], flush=True)


def horizon() -> None:
    gradients = [jax.jit(jax.value_and_grad(loop.loss_function(n * loop.STEPS))) for n in (1, 10)]
    short, long = best_times(
        {str(i): lambda g=g: g(loop.GAINS) for i, g in enumerate(gradients)}, 15
    ).values()
    print(f"gradient time, ten times the horizon over one: {long / short:.1f}; {peak_memory()}")


def scale() -> None:
    scenario = jaxsk.load("halo-l1")
    each = []
    for runs in (10_000, 10_000, MANY, 10_000, 10_000):
        each.append(jaxsk.evaluate(scenario, runs).run_s / runs)
        print(f"{runs:,} runs of halo-l1: {each[-1] * runs:.1f} s", flush=True)
    ratio = each.pop(2) / np.mean(each)
    print(f"time per run at a million over that at 10,000: {ratio:.2f}; {peak_memory()}")


def step_and_compile_seconds(scenario: jaxsk.Scenario, runs: int) -> tuple[float, float]:
    """The time per step and run in the best of three batches, and the time to compile the first."""
    # Identical runs would be computed only once, so each starts a hair further along x.
    starts = {"injection.position.x": np.linspace(0, 1e-9, runs)}
    rounds = [jaxsk.evaluate(scenario, cases=starts) for _ in range(3)]
    best = min(batch.run_s for batch in rounds)
    return best / runs / scenario.timeline.steps, rounds[0].compile_s


def batches() -> None:
    rows = []
    for name, law, runs in _BATCHES:
        step_s, _ = step_and_compile_seconds(jaxsk.load(name, law), runs)
        rows.append([name, law, f"{runs:,}", f"{1e9 * step_s:,.0f}"])
    headings = ["scenario", "law", "runs", "ns per step and run"]
    print(Table("Batches on all cores, with every metric", headings, rows).text())


def laws() -> None:
    rows = []
    for law, (name, _) in FLIGHTS.items():
        scenario = flight(law)
        step_s, compile_s = step_and_compile_seconds(scenario, BLOCK)
        kind = "sampled" if scenario.sample_time else "continuous"
        rows.append([law, name, kind, f"{1e9 * step_s:,.0f}", f"{compile_s:.1f}"])
    headings = ["law", "scenario", "", "ns per step and run", "compile, s"]
    print(Table(f"A block of {BLOCK:,} runs, with every metric", headings, rows).text())


def gpu() -> None:
    """The reference loop in a full batch, beside the limit and the loops of XLA and diffrax."""
    from experiments.benchmark import with_arrays, with_cuda

    if (processor := placement.gpu()) is None:
        print("JAX finds no GPU.")
        return
    memory = (processor.devices[0].memory_stats() or {}).get("bytes_limit", np.inf)
    runs = block_size_for(
        int(min(memory / _BYTES_A_GRADIENT, 2**30)),
        processor._replace(devices=processor.devices[:1]),
    )
    constants = loop.constants()
    ours = loop.loss_function(device="gpu")
    functions = {
        "jaxsk": jax.vmap(ours),
        "jaxsk, gradients": lambda gains: jax.vmap(jax.value_and_grad(ours))(gains),
        "jaxsk through XLA": jax.vmap(loop.loss_function()),
        "diffrax under vmap": jax.vmap(with_arrays.diffrax_loss(constants)),
    }
    if shutil.which("nvcc") and processor.card:
        functions[_BY_HAND] = with_cuda.losses_function(constants, processor.card, runs)
    gains = jax.device_put(loop.many_gains(runs), processor.devices[0])
    calls = {name: functools.partial(jax.jit(f), gains) for name, f in functions.items()}
    first = {name: timed(call) for name, call in calls.items()}
    for _, found in first.values():
        np.testing.assert_allclose(jax.tree.leaves(found)[0], first["jaxsk"][1], rtol=1e-7)
    best = best_times(calls, 2)
    rows = [
        [
            name,
            f"{1e9 * seconds / runs / loop.STEPS:.3f}",
            f"{max(first[name][0] - seconds, 0):.1f}",
            f"{seconds / best['jaxsk']:.2f}",
        ]
        for name, seconds in best.items()
    ]
    title = f"{runs:,} runs on one {processor.devices[0].device_kind}, with JAX {jax.__version__}"
    print(Table(title, ["", "ns per step and run", "compile, s", "time over jaxsk's"], rows).text())
    if _BY_HAND not in best:
        print("The kernel written by hand is left out, since it needs nvcc.")
    batch = [jaxsk.evaluate(jaxsk.load("halo-l1"), MANY, device="gpu") for _ in range(2)][-1]
    print(f"{MANY:,} runs of halo-l1 on all cards, by {batch.backend}: {batch.run_s:.2f} s")
    print(f"their statistics: {timed(batch.summary)[0]:.2f} s")


if __name__ == "__main__":
    parts = (peers, worker, horizon, scale, batches, laws, gpu)
    {part.__name__: part for part in parts}[sys.argv[1]]()
