"""Choose where a program runs: on the CPU, unless a GPU is asked for or would finish sooner.

The choice rests on counts and not on timings, so that it is the same every time and in every
process of a cluster. The times below are for one operation of a step.
"""

import contextlib
import contextvars
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from jaxsk.compiler.backends.cuda.launcher import Card
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.backends.selection import kernel_card
from jaxsk.compiler.ir.operations import Unsupported
from jaxsk.core.errors import Arguments, InputError, Returned, unknown

DEVICES = ("auto", "cpu", "gpu")
#: Seconds on a core for each run of a full block, as measured for `halo-l1` with AVX-512.
_ON_A_CORE = 2e-11
#: Seconds in a thread that has the card to itself: about eight cycles, by estimate.
_IN_A_THREAD = 4e-9
#: The share of a card's rate that a kernel is taken to reach.
_EFFICIENCY = 0.5
#: Seconds to compile a program for a GPU and to try it against the CPU, by estimate.
_TO_PREPARE = 2e-3

_CHOICE = contextvars.ContextVar("device", default="auto")


class Processor(NamedTuple):
    """The `cpu` or the `gpu`, with all its devices. A GPU with no `card` runs XLA's loop."""

    name: str
    devices: tuple[Any, ...]
    card: Card | None = None

    @property
    def local_devices(self) -> list[Any]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def backend(self) -> str:
        """The back end that runs a loop on this processor, unless it declines the loop."""
        if self.card is not None:
            return "cuda"
        return "cpu" if self.name == "cpu" and linking.is_available() else "xla"

    @property
    def free_width(self) -> int:
        """How many runs take a card no longer than one run: a power of two, or 0 with no card."""
        if self.card is None:
            return 0
        return 2 ** math.floor(math.log2(_IN_A_THREAD * _EFFICIENCY * self.card.rate))

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Trace programs for this processor, and run them on it, within the context."""
        with contextlib.ExitStack() as settings:
            if self.name != "cpu" or default_platform() != "cpu":
                settings.enter_context(jax.default_device(self.local_devices[0]))
            settings.enter_context(kernel_card(self.card))
            yield


def default_platform() -> str:
    """The platform on which JAX runs whatever is not placed elsewhere."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def cpu() -> Processor:
    return Processor("cpu", tuple(jax.devices("cpu")))


def gpu_devices() -> list[Any]:
    """The GPUs of the same kind as the first, since a program is compiled for one kind."""
    try:
        gpus = jax.devices("gpu")
    except RuntimeError:
        return []
    return [device for device in gpus if device.device_kind == gpus[0].device_kind]


@functools.cache
def gpu() -> Processor | None:
    if not (devices := gpu_devices()):
        return None
    without_kernels = Processor("gpu", tuple(devices))
    if not linking.is_available():
        return without_kernels
    try:
        card = Card.of(without_kernels.local_devices[0].local_hardware_id)
    except Unsupported as what:
        problem = f"jaxsk cannot make kernels for {what}, so only XLA's loop can run there"
        warnings.warn(problem, stacklevel=1)
        return without_kernels
    return without_kernels._replace(card=card)


def processor_named(device: str) -> Processor:
    """The processor with this name, where `auto` means the CPU."""
    if device not in DEVICES:
        raise unknown("device", device, DEVICES)
    processor = gpu() if device == "gpu" else cpu()
    if processor is None:
        remedy = 'install NVIDIA\'s driver and pip install ".[cuda]", or choose auto or cpu'
        raise InputError(f"the device 'gpu' is asked for, and JAX finds none; {remedy}")
    return processor


def processor_for(runs: int, steps: int, calls: int = 1) -> Processor:
    """The processor for `calls` calls of a program that simulates `runs` runs at once."""
    if (choice := _CHOICE.get()) != "auto":
        return processor_named(choice)
    cores = cpu()
    cards = gpu()
    if cards is None or cards.card is None:
        return cores
    on_cpu = _ON_A_CORE * math.ceil(runs / len(cores.devices))
    on_gpu = max(_IN_A_THREAD, runs / (len(cards.devices) * _EFFICIENCY * cards.card.rate))
    return cards if calls * steps * (on_cpu - on_gpu) > _TO_PREPARE else cores


@contextlib.contextmanager
def use_device(device: str) -> Iterator[None]:
    """Send batches to this device within the context. `auto` keeps an outer context's choice."""
    if device not in ("auto", "cpu"):
        processor_named(device)
    token = _CHOICE.set(_CHOICE.get() if device == "auto" else device)
    try:
        yield
    finally:
        _CHOICE.reset(token)


def takes_device(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Send the function's batches to its keyword `device`, and its small programs to the CPU."""

    @functools.wraps(function)
    def placed(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with use_device(str(keywords.get("device", "auto"))), cpu().active():
            return function(*positional, **keywords)

    return placed
