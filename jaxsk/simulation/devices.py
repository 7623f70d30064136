"""Running blocks of runs on every core, GPU or machine."""

import collections
import functools
import math
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from jaxsk.compiler.backends.cuda.launcher import kernels_in
from jaxsk.compiler.backends.selection import backend_of
from jaxsk.compiler.cluster import gathered
from jaxsk.compiler.kept import kept
from jaxsk.compiler.placement import Processor, cpu, processor_for
from jaxsk.compiler.programs import compiled, text_of
from jaxsk.core.arrays import as_arrays
from jaxsk.core.errors import InputError
from jaxsk.simulation.agreement import disagreement, nudged

#: Runs that one device advances together. On a CPU their state should stay in the first cache.
_CPU_BLOCK = 64
#: A GPU starts from the second if it tells its memory, and halves that until it fits.
_SAFE_BLOCK = 2**12
_LARGEST_BLOCK = 2**17
#: Blocks that are queued at once, so that a device never waits for the host.
_IN_FLIGHT = 4
#: More would add memory, and seldom have work.
_MOST_COMPILERS = 4
#: How often a search is taken to call its program, which repays compiling it for a GPU.
MANY_CALLS = 100
#: What was wrong with each set of kernels that has been tried, if anything.
_TRIED: dict[frozenset[str], str] = {}
#: Python traces on one core. Taking turns lets the first program compile while the next is traced.
_TRACING = threading.RLock()
_SHARED = PartitionSpec()
_SPLIT = PartitionSpec("runs")

#: The leaves of a tree that are not arrays, and its structure.
Static: TypeAlias = tuple[tuple[Hashable, ...], jax.tree_util.PyTreeDef]
#: From the shared input and a block of the per-run inputs to their outputs.
BlockFunction: TypeAlias = Callable[[PyTree, PyTree], PyTree]


def memory_for_a_block(processor: Processor) -> float | None:
    """In bytes, on a GPU: half of its memory, shared by the blocks that are in flight."""
    limit = min(
        (each.memory_stats() or {}).get("bytes_limit", 0) for each in processor.local_devices
    )
    return limit / (2 * _IN_FLIGHT) or None


def block_for(runs: int, processor: Processor) -> int:
    """A power of two, so that batches of different sizes share compiled programs."""
    largest = _LARGEST_BLOCK if memory_for_a_block(processor) else _SAFE_BLOCK
    largest = _CPU_BLOCK if processor.name == "cpu" else largest
    return min(largest, 2 ** math.ceil(math.log2(math.ceil(runs / len(processor.devices)))))


def over_runs(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`jax.vmap`, except that a lone run is not batched, which is faster."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(inputs)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], inputs)))


class Placed(NamedTuple):
    static: Static
    arrays: PyTree


class _Program(NamedTuple):
    call: Compiled
    backend: str
    kernels: frozenset[str]


class Farm:
    """Applies `function(shared, block)` to blocks of per-run inputs, one block on each device.

    The function must be hashable. Each output has a row for each run, or one with the block's sum.
    Under `jax.distributed`, every process makes the same calls and gets all the outputs.
    """

    def __init__(
        self, function: Any, runs: int, processor: Processor, block: int | None = None
    ) -> None:
        if block is not None and block < 1:
            raise InputError("must be at least 1", "block")
        self.function = function
        self.block = block or block_for(runs, processor)
        self.processor = processor
        self.backend = processor.backend  # of the last program that it ran
        count = len(processor.devices)
        if jax.process_count() == 1:
            count = min(count, math.ceil(runs / self.block))
        self.mesh = Mesh(np.array(processor.devices[:count]), ("runs",))
        self._memory = None if block else memory_for_a_block(processor)
        self.compile_seconds = 0.0
        self._programs: dict[Hashable, _Program] = {}

    @property
    def width(self) -> int:
        return self.mesh.size * self.block

    def _place(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        sharding = NamedSharding(self.mesh, spec)
        if jax.process_count() == 1:
            return jax.device_put(tree, sharding)
        arrays = jax.tree.map(np.asarray, tree)
        make = jax.make_array_from_callback
        return jax.tree.map(lambda x: make(x.shape, sharding, x.__getitem__), arrays)

    def place(self, shared: PyTree) -> Placed:
        """The shared input on the devices, for a caller who will pass it again and again."""
        if isinstance(shared, Placed):
            return shared
        arrays, others = eqx.partition(as_arrays(shared), eqx.is_array)
        others, structure = jax.tree.flatten(others)
        return Placed((tuple(others), structure), self._place(arrays, _SHARED))

    def _inputs(self, per_run: PyTree, start: int) -> PyTree:
        rows = np.arange(start, start + self.width)
        return self._place(jax.tree.map(lambda x: x.take(rows, 0, mode="clip"), per_run), _SPLIT)

    def compile(self, shared: PyTree, per_run: PyTree) -> None:
        """And shrink the block until the program fits in the memory of a GPU."""
        program = self._compiled(*self.place(shared), self._inputs(per_run, 0))
        if self._memory and self.block > 1 and (used := program.call.memory_analysis()):
            excess = (used.temp_size_in_bytes + used.output_size_in_bytes) / self._memory
            if excess > 1:
                self.block = max(self.block >> math.ceil(math.log2(excess)), 1)
                self.compile(shared, per_run)

    def stream(
        self, shared: PyTree, per_run: PyTree, first: int = 0
    ) -> Iterator[tuple[int, PyTree]]:
        """How many runs are done, and the newest outputs. The last block repeats its last run."""
        static, arrays = placed = self.place(shared)
        if self._memory:
            self.compile(placed, per_run)
        runs = len(jax.tree.leaves(per_run)[0])
        if self.processor.card is not None and first < runs:
            self._trust_or_fall_back(placed, per_run, first)
        pending: collections.deque[tuple[int, PyTree]] = collections.deque()
        for start in range(first, runs, self.width):
            inputs = self._inputs(per_run, start)
            if start == first:
                program = self._compiled(static, arrays, inputs)
                self.backend = program.backend
            pending.append((min(start + self.width, runs), program.call(arrays, inputs)))
            while len(pending) == _IN_FLIGHT or (pending and start + self.width >= runs):
                done, outputs = pending.popleft()
                yield done, gathered(outputs)

    def _compiled(self, static: Static, arrays: PyTree, inputs: PyTree) -> _Program:
        if (signature := _signature(static, arrays, inputs)) not in self._programs:
            began = time.perf_counter()
            try:
                with self.processor.active():
                    lowered = _lowered(self.function, self.mesh, static, arrays, inputs)
                    text = text_of(lowered)
                    call = compiled(lowered, text, self.processor.devices[0].platform)
            except jax.errors.JaxRuntimeError as error:
                if self.processor.card is None:
                    raise
                self._fall_back(_not_launched(error))
                return self._compiled(static, arrays, inputs)
            self._programs[signature] = _Program(call, backend_of(text), kernels_in(text.encode()))
            self.compile_seconds += time.perf_counter() - began
        return self._programs[signature]

    def _trust_or_fall_back(self, placed: Placed, per_run: PyTree, first: int) -> None:
        """Kernels that are new to this process must give the CPU's results before they are used."""
        program = self._compiled(*placed, self._inputs(per_run, first))
        if program.kernels and program.kernels not in _TRIED:
            began = time.perf_counter()
            _TRIED[program.kernels] = self._fault_of(program, placed, per_run, first)
            self.compile_seconds += time.perf_counter() - began
        if fault := _TRIED.get(program.kernels):
            self._fall_back(fault)
            self.compile(placed, per_run)

    def _fall_back(self, fault: str) -> None:
        instead = "so XLA's loop runs there instead. The CPU may be quicker than that"
        warnings.warn(f"jaxsk's kernel for the GPU {fault}, {instead}.", stacklevel=1)
        self.processor = self.processor._replace(card=None)
        self._programs.clear()

    def _fault_of(self, program: _Program, placed: Placed, per_run: PyTree, first: int) -> str:
        """The first few runs fill a block on every card, in an order that keeps turning."""
        count = min(self.block, _CPU_BLOCK)
        lanes = np.arange(self.width)
        order = (lanes + lanes // count) % count
        few = jax.tree.map(lambda x: x.take(first + np.arange(count), 0, mode="clip"), per_run)
        inputs = self._inputs(jax.tree.map(lambda x: x[order], few), 0)
        try:
            found = gathered(program.call(placed.arrays, inputs))
        except jax.errors.JaxRuntimeError as error:
            return _not_launched(error)
        on_cpu = Farm(self.function, count, cpu(), count)

        def repeated(x: np.ndarray, like: np.ndarray) -> np.ndarray:
            if len(like) == self.width:
                return x[order]
            return np.repeat(x[:1] * (self.block / count), len(like), axis=0)

        def expected(arrays: PyTree) -> PyTree:
            outputs = on_cpu(Placed(placed.static, on_cpu._place(arrays, _SHARED)), few)
            return jax.tree.map(repeated, outputs, found)

        shared = jax.tree.map(np.asarray, placed.arrays)
        gap = disagreement(found, expected(shared), expected(nudged(shared)))
        return f"differs from the CPU by a share of {gap:.2g}" if gap else ""

    def __call__(self, shared: PyTree, per_run: PyTree) -> PyTree:
        """All the outputs, joined along their leading axis and including the repeated runs."""
        return joined([outputs for _, outputs in self.stream(shared, per_run)])


class Farms:
    """One function that a search calls again and again, on the CPU or the GPU as suits each call.

    `runs` gives the number for which it is compiled on each of them.
    """

    def __init__(
        self, function: Any, steps: int, usual: int, runs: Callable[[Processor], int]
    ) -> None:
        self._function = function
        self._steps = steps
        self._runs = runs
        self._farms: dict[str, Farm] = {}
        self.usual = self._on(processor_for(usual, steps, MANY_CALLS))

    def _on(self, processor: Processor) -> Farm:
        if processor.name not in self._farms:
            self._farms[processor.name] = Farm(self._function, self._runs(processor), processor)
        return self._farms[processor.name]

    def suited_to(self, runs: int) -> Farm:
        """For so many runs at once. Unless a GPU is the usual choice, one call must repay it."""
        calls = MANY_CALLS if self.usual.processor.name == "gpu" else 1
        return self._on(processor_for(runs, self._steps, calls))


#: A farm, with its shared and its per-run inputs.
Job: TypeAlias = tuple[Farm, PyTree, PyTree]


def _not_launched(error: Exception) -> str:
    return f"could not be launched ({str(error).splitlines()[0]})"


def _signature(static: Static, arrays: PyTree, inputs: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten((arrays, inputs))
    return static, structure, tuple((x.shape, x.dtype) for x in leaves)


def compile_together(jobs: Iterable[Job]) -> None:
    """Each farm for its shared and per-run inputs, since XLA works on one core for a program."""
    distinct: dict[Hashable, list[Job]] = {}
    for farm, shared, per_run in jobs:
        placed = farm.place(shared)
        key = farm.function, farm.block, farm.processor, farm.mesh, _signature(*placed, per_run)
        distinct.setdefault(key, []).append((farm, placed, per_run))

    def compile_alike(alike: list[Job]) -> None:
        for farm, placed, per_run in alike:
            farm.compile(placed, per_run)

    with ThreadPoolExecutor(min(len(cpu().local_devices), _MOST_COMPILERS)) as pool:
        list(pool.map(compile_alike, distinct.values()))


def joined(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _lowered(
    function: BlockFunction, mesh: Mesh, static: Static, arrays: PyTree, inputs: PyTree
) -> Lowered:
    source = function, mesh, jax.tree.unflatten(static[1], static[0])
    if found := kept(functools.partial(_spread, function, mesh, static), source, arrays, inputs):
        return jax.jit(found).lower(arrays, inputs)
    return _spread_jit.lower(function, mesh, static, arrays, inputs)


def _spread(
    function: BlockFunction, mesh: Mesh, static: Static, arrays: PyTree, per_run: PyTree
) -> PyTree:
    def local(arrays: PyTree, block: PyTree) -> PyTree:
        return function(eqx.combine(arrays, jax.tree.unflatten(static[1], static[0])), block)

    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(_SHARED, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    with _TRACING:
        return spread(arrays, per_run)


_spread_jit = jax.jit(_spread, static_argnums=(0, 1, 2))
