"""Running blocks of runs on every core, GPU or machine."""

import collections
import functools
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from jaxsk.compiler.kept import kept
from jaxsk.compiler.programs import compiled
from jaxsk.core.arrays import as_arrays
from jaxsk.core.errors import InputError

#: Runs that one device advances together. On a CPU their state should stay in the first cache.
_CPU_BLOCK = 64
#: An accelerator starts from the second if it tells its memory, and halves that until it fits.
_SAFE_BLOCK, _LARGEST_BLOCK = 2**12, 2**16
#: Blocks that are queued at once, so that a device never waits for the host.
_IN_FLIGHT = 4
#: More would add memory, and seldom have work.
_MOST_COMPILERS = 4
#: Python traces on one core. Taking turns lets the first program compile while the next is traced.
_TRACING = threading.RLock()
_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("runs")

#: The leaves of a tree that are not arrays, and its structure.
Static: TypeAlias = tuple[tuple[Hashable, ...], jax.tree_util.PyTreeDef]
#: From the shared input and a block of the per-run inputs to their outputs.
BlockFunction: TypeAlias = Callable[[PyTree, PyTree], PyTree]


def memory_for_a_block() -> float | None:
    """In bytes, on an accelerator: half of its memory, shared by the blocks that are in flight."""
    if jax.default_backend() == "cpu":
        return None
    limit = min((each.memory_stats() or {}).get("bytes_limit", 0) for each in jax.local_devices())
    return limit / (2 * _IN_FLIGHT) or None


def block_for(runs: int) -> int:
    """A power of two, so that batches of different sizes share compiled programs."""
    largest = _LARGEST_BLOCK if memory_for_a_block() else _SAFE_BLOCK
    largest = _CPU_BLOCK if jax.default_backend() == "cpu" else largest
    return min(largest, 2 ** math.ceil(math.log2(math.ceil(runs / jax.device_count()))))


def over_runs(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`jax.vmap`, except that a lone run is not batched, which is faster."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(inputs)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], inputs)))


class Placed(NamedTuple):
    static: Static
    arrays: PyTree


class Farm:
    """Applies `function(shared, block)` to blocks of per-run inputs, one block on each device.

    The function must be hashable, and its outputs must have a leading axis. Under
    `jax.distributed`, every process makes the same calls and gets all the outputs.
    """

    def __init__(self, function: Any, runs: int, block: int | None = None) -> None:
        if block is not None and block < 1:
            raise InputError("must be at least 1", "block")
        self.function, self.block = function, block or block_for(runs)
        count = jax.device_count()
        if jax.process_count() == 1:
            count = min(count, math.ceil(runs / self.block))
        self.mesh = Mesh(np.array(jax.devices()[:count]), ("runs",))
        self._memory = None if block else memory_for_a_block()
        self.compile_seconds = 0.0
        self._programs: dict[Hashable, Compiled] = {}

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
        """And shrink the block until the program fits in the memory of an accelerator."""
        program = self._compiled(*self.place(shared), self._inputs(per_run, 0))
        if self._memory and self.block > 1 and (used := program.memory_analysis()):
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
        pending: collections.deque[tuple[int, PyTree]] = collections.deque()
        for start in range(first, runs, self.width):
            inputs = self._inputs(per_run, start)
            if start == first:
                program = self._compiled(static, arrays, inputs)
            pending.append((min(start + self.width, runs), program(arrays, inputs)))
            if len(pending) == _IN_FLIGHT:
                yield _fetched(*pending.popleft())
        while pending:
            yield _fetched(*pending.popleft())

    def _compiled(self, static: Static, arrays: PyTree, inputs: PyTree) -> Compiled:
        if (signature := _signature(static, arrays, inputs)) not in self._programs:
            began = time.perf_counter()
            self._programs[signature] = compiled(
                _lowered(self.function, self.mesh, static, arrays, inputs)
            )
            self.compile_seconds += time.perf_counter() - began
        return self._programs[signature]

    def __call__(self, shared: PyTree, per_run: PyTree) -> PyTree:
        """All the outputs, joined along their leading axis and including the repeated runs."""
        return joined([outputs for _, outputs in self.stream(shared, per_run)])


#: A farm, with its shared and its per-run inputs.
Job: TypeAlias = tuple[Farm, PyTree, PyTree]


def _signature(static: Static, arrays: PyTree, inputs: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten((arrays, inputs))
    return static, structure, tuple((x.shape, x.dtype) for x in leaves)


def compile_together(jobs: Iterable[Job]) -> None:
    """Each farm for its shared and per-run inputs, since XLA works on one core for a program."""
    distinct: dict[Hashable, list[Job]] = {}
    for farm, shared, per_run in jobs:
        placed = farm.place(shared)
        key = farm.function, farm.block, farm.mesh, _signature(*placed, per_run)
        distinct.setdefault(key, []).append((farm, placed, per_run))

    def compile_alike(alike: list[Job]) -> None:
        for farm, placed, per_run in alike:
            farm.compile(placed, per_run)

    with ThreadPoolExecutor(min(jax.local_device_count(), _MOST_COMPILERS)) as pool:
        list(pool.map(compile_alike, distinct.values()))


def joined(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _fetched(done: int, outputs: PyTree) -> tuple[int, PyTree]:
    if jax.process_count() == 1:
        return done, jax.tree.map(np.array, outputs)
    from jax.experimental.multihost_utils import process_allgather

    return done, process_allgather(outputs, tiled=True)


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
