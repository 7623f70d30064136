"""Spread blocks of runs over every core, GPU or machine."""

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
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxsk.compiler.backends.cuda.launcher import kernels_in
from jaxsk.compiler.backends.selection import backend_of
from jaxsk.compiler.cluster import gather_everywhere
from jaxsk.compiler.placement import Processor, cpu, processor_for
from jaxsk.compiler.programs import compile_batch, text_of
from jaxsk.core.arrays import as_arrays
from jaxsk.core.errors import InputError
from jaxsk.simulation.agreement import disagreement, nudge_floats

#: Runs that one device advances together. On a CPU their state should stay in the first cache.
_CPU_BLOCK = 64
#: A GPU that reports its memory starts from `_LARGEST_BLOCK`, halved until the program fits.
_SAFE_BLOCK = 2**12
_LARGEST_BLOCK = 2**17
#: Blocks that are queued at once, so that a device never waits for the host.
_IN_FLIGHT = 4
#: More compiler threads than this would use more memory and seldom have work.
_MAX_COMPILER_THREADS = 4
#: A search is assumed to call its program this often, which repays compiling it for a GPU.
CALLS_PER_SEARCH = 100
#: The fault of each set of GPU kernels that has been checked; empty if there was none.
_KERNEL_FAULTS: dict[frozenset[str], str] = {}
#: Python traces on one core. Taking turns lets the first program compile while the next is traced.
_TRACING_LOCK = threading.RLock()
_SHARED = PartitionSpec()
_SPLIT = PartitionSpec("runs")

#: The leaves of a tree that are not arrays, and its structure.
Static: TypeAlias = tuple[tuple[Hashable, ...], jax.tree_util.PyTreeDef]
#: Maps the shared input and a block of per-run inputs to the outputs of that block.
BlockFunction: TypeAlias = Callable[[PyTree, PyTree], PyTree]


def memory_for_a_block(processor: Processor) -> float | None:
    """The bytes that a block may use: half of a GPU's memory, split among the queued blocks."""
    statistics = [device.memory_stats() or {} for device in processor.local_devices]
    limit = min(stats.get("bytes_limit", 0) for stats in statistics)
    return limit / (2 * _IN_FLIGHT) or None


def block_size_for(runs: int, processor: Processor) -> int:
    """The block size: a power of two, so that batches of different sizes share programs."""
    largest = _LARGEST_BLOCK if memory_for_a_block(processor) else _SAFE_BLOCK
    largest = _CPU_BLOCK if processor.name == "cpu" else largest
    return min(largest, 2 ** math.ceil(math.log2(math.ceil(runs / len(processor.devices)))))


def map_over_runs(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`jax.vmap`, except that a lone run is not batched, which is faster."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(inputs)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], inputs)))


class PlacedInput(NamedTuple):
    """A shared input whose arrays are already on the devices."""

    static: Static
    arrays: PyTree


class _CompiledBlock(NamedTuple):
    call: Compiled
    backend: str
    kernels: frozenset[str]


class DeviceBatcher:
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
        self.block = block or block_size_for(runs, processor)
        self.processor = processor
        self.backend = processor.backend  # the back end of the last program run
        count = len(processor.devices)
        if jax.process_count() == 1:
            count = min(count, math.ceil(runs / self.block))
        self.mesh = Mesh(np.array(processor.devices[:count]), ("runs",))
        self._memory = None if block else memory_for_a_block(processor)
        self.compile_seconds = 0.0
        self._programs: dict[Hashable, _CompiledBlock] = {}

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

    def place(self, shared: PyTree) -> PlacedInput:
        """Put the shared input on the devices, so that it can be reused without copying."""
        if isinstance(shared, PlacedInput):
            return shared
        arrays, others = eqx.partition(as_arrays(shared), eqx.is_array)
        others, structure = jax.tree.flatten(others)
        return PlacedInput((tuple(others), structure), self._place(arrays, _SHARED))

    def _inputs(self, per_run: PyTree, start: int) -> PyTree:
        rows = np.arange(start, start + self.width)
        return self._place(jax.tree.map(lambda x: x.take(rows, 0, mode="clip"), per_run), _SPLIT)

    def compile(self, shared: PyTree, per_run: PyTree) -> None:
        """Compile the program, shrinking the block until it fits in the memory of a GPU."""
        program = self._program_for(*self.place(shared), self._inputs(per_run, 0))
        used = program.call.memory_analysis() if self._memory and self.block > 1 else None
        if self._memory and used:
            excess = (used.temp_size_in_bytes + used.output_size_in_bytes) / self._memory
            if excess > 1:
                self.block = max(self.block >> math.ceil(math.log2(excess)), 1)
                self.compile(shared, per_run)

    def stream(
        self, shared: PyTree, per_run: PyTree, first: int = 0
    ) -> Iterator[tuple[int, PyTree]]:
        """Yield the count of runs done and their new outputs. The last run pads the last block."""
        placed = self.place(shared)
        if self._memory:
            self.compile(placed, per_run)
        runs = len(jax.tree.leaves(per_run)[0])
        if self.processor.card is not None and first < runs:
            self._verify_kernels(placed, per_run, first)
        pending: collections.deque[tuple[int, PyTree]] = collections.deque()
        for start in range(first, runs, self.width):
            inputs = self._inputs(per_run, start)
            if start == first:
                program = self._program_for(*placed, inputs)
                self.backend = program.backend
            pending.append((min(start + self.width, runs), program.call(placed.arrays, inputs)))
            while len(pending) == _IN_FLIGHT or (pending and start + self.width >= runs):
                done, outputs = pending.popleft()
                yield done, gather_everywhere(outputs)

    def _program_for(self, static: Static, arrays: PyTree, inputs: PyTree) -> _CompiledBlock:
        signature = _signature(static, arrays, inputs)
        if signature not in self._programs:
            began = time.perf_counter()
            try:
                with self.processor.active():
                    lowered = _on_mesh.lower(self.function, self.mesh, static, arrays, inputs)
                    text = text_of(lowered)
                    call = compile_batch(lowered, text, self.processor.devices[0].platform)
            except jax.errors.JaxRuntimeError as error:
                if self.processor.card is None:
                    raise
                self._fall_back(_launch_failure(error))
                return self._program_for(static, arrays, inputs)
            kernels = kernels_in(text.encode())
            self._programs[signature] = _CompiledBlock(call, backend_of(text), kernels)
            self.compile_seconds += time.perf_counter() - began
        return self._programs[signature]

    def _verify_kernels(self, placed: PlacedInput, per_run: PyTree, first: int) -> None:
        """Kernels that are new to this process must give the CPU's results before they are used."""
        program = self._program_for(*placed, self._inputs(per_run, first))
        if program.kernels and program.kernels not in _KERNEL_FAULTS:
            began = time.perf_counter()
            _KERNEL_FAULTS[program.kernels] = self._kernel_fault(program, placed, per_run, first)
            self.compile_seconds += time.perf_counter() - began
        fault = _KERNEL_FAULTS.get(program.kernels)
        if fault:
            self._fall_back(fault)
            self.compile(placed, per_run)

    def _fall_back(self, fault: str) -> None:
        instead = "so XLA's loop runs there instead. The CPU may be quicker than that"
        warnings.warn(f"jaxsk's kernel for the GPU {fault}, {instead}.", stacklevel=1)
        self.processor = self.processor._replace(card=None)
        self._programs.clear()

    def _kernel_fault(
        self, program: _CompiledBlock, placed: PlacedInput, per_run: PyTree, first: int
    ) -> str:
        """Say how the program fails or differs from the CPU; an empty string if it does not."""
        count = min(self.block, _CPU_BLOCK)
        # A few runs are repeated to fill every card's block, rotated by one lane in each repeat.
        lanes = np.arange(self.width)
        order = (lanes + lanes // count) % count
        few_runs = jax.tree.map(lambda x: x.take(first + np.arange(count), 0, mode="clip"), per_run)
        inputs = self._inputs(jax.tree.map(lambda x: x[order], few_runs), 0)
        try:
            on_gpu = gather_everywhere(program.call(placed.arrays, inputs))
        except jax.errors.JaxRuntimeError as error:
            return _launch_failure(error)
        on_cpu = DeviceBatcher(self.function, count, cpu(), count)

        def tile(x: np.ndarray, gpu_output: np.ndarray) -> np.ndarray:
            if len(gpu_output) == self.width:  # a row for each run, not the sum of a block
                return x[order]
            return np.repeat(x[:1] * (self.block / count), len(gpu_output), axis=0)

        def expected(arrays: PyTree) -> PyTree:
            outputs = on_cpu(PlacedInput(placed.static, on_cpu._place(arrays, _SHARED)), few_runs)
            return jax.tree.map(tile, outputs, on_gpu)

        shared = jax.tree.map(np.asarray, placed.arrays)
        gap = disagreement(on_gpu, expected(shared), expected(nudge_floats(shared)))
        return f"differs from the CPU by a share of {gap:.2g}" if gap else ""

    def __call__(self, shared: PyTree, per_run: PyTree) -> PyTree:
        """All the outputs, joined along their leading axis and including the repeated runs."""
        return concatenate_blocks([outputs for _, outputs in self.stream(shared, per_run)])


class DeviceBatchers:
    """A `DeviceBatcher` on the CPU and one on the GPU, for a function that a search calls often.

    `runs` gives the number of runs to compile for on each processor. Most calls have `usual` runs.
    """

    def __init__(
        self, function: Any, steps: int, usual: int, runs: Callable[[Processor], int]
    ) -> None:
        self._function = function
        self._steps = steps
        self._runs = runs
        self._batchers: dict[str, DeviceBatcher] = {}
        self.usual = self._batcher_on(processor_for(usual, steps, CALLS_PER_SEARCH))

    def _batcher_on(self, processor: Processor) -> DeviceBatcher:
        if processor.name not in self._batchers:
            runs = self._runs(processor)
            self._batchers[processor.name] = DeviceBatcher(self._function, runs, processor)
        return self._batchers[processor.name]

    def batcher_for(self, runs: int) -> DeviceBatcher:
        """The batcher for this many runs. If the CPU is usual, one call must repay the GPU."""
        calls = CALLS_PER_SEARCH if self.usual.processor.name == "gpu" else 1
        return self._batcher_on(processor_for(runs, self._steps, calls))


#: A batcher, with its shared and its per-run inputs.
BatchJob: TypeAlias = tuple[DeviceBatcher, PyTree, PyTree]


def _launch_failure(error: Exception) -> str:
    return f"could not be launched ({str(error).splitlines()[0]})"


def _signature(static: Static, arrays: PyTree, inputs: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten((arrays, inputs))
    return static, structure, tuple((x.shape, x.dtype) for x in leaves)


def compile_together(jobs: Iterable[BatchJob]) -> None:
    """Compile the jobs in parallel threads, since XLA uses one core for each program."""
    distinct: dict[Hashable, list[BatchJob]] = {}
    for batcher, shared, per_run in jobs:
        placed = batcher.place(shared)
        layout = batcher.block, batcher.processor, batcher.mesh
        key = batcher.function, layout, _signature(*placed, per_run)
        distinct.setdefault(key, []).append((batcher, placed, per_run))

    def compile_alike(alike: list[BatchJob]) -> None:
        for batcher, placed, per_run in alike:
            batcher.compile(placed, per_run)

    with ThreadPoolExecutor(min(len(cpu().local_devices), _MAX_COMPILER_THREADS)) as pool:
        list(pool.map(compile_alike, distinct.values()))


def concatenate_blocks(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _on_mesh(
    function: BlockFunction, mesh: Mesh, static: Static, arrays: PyTree, per_run: PyTree
) -> PyTree:
    def local(arrays: PyTree, block: PyTree) -> PyTree:
        return function(eqx.combine(arrays, jax.tree.unflatten(static[1], static[0])), block)

    layout: Any = {"mesh": mesh, "in_specs": (_SHARED, _SPLIT), "out_specs": _SPLIT}
    with _TRACING_LOCK:
        return jax.shard_map(local, **layout, check_vma=False)(arrays, per_run)
