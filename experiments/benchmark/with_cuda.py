"""The reference loop in CUDA, by hand. It gets the reference precomputed, which favours it."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.benchmark.reference_loop import STEP, STEPS, WIDTH, Constants
from experiments.benchmark.with_arrays import targets_and_start
from jaxsk.compiler.backends.cuda import launcher

SOURCE = Path(__file__).with_name("by_hand.cu")


def definitions(c: Constants, runs: int) -> list[str]:
    names = ("mass_ratio", "pressure", "limit", "m_s", "km")
    values = {name.upper(): float(getattr(c, name)) for name in names}
    values |= {"STEP": STEP, "STEPS": STEPS, "WIDTH": WIDTH, "RUNS": runs}
    return [f"-D{name}={value!r}" for name, value in values.items()]


def inputs(c: Constants) -> tuple[np.ndarray, np.ndarray]:
    """Those that follow the gains."""
    targets, first = targets_and_start(c)
    return first, np.ascontiguousarray(targets.T)


def losses_function(c: Constants, card: launcher.Card, runs: int) -> Callable[[Any], Any]:
    """From so many rows of six gains to their losses."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "loop.cubin")
        words = ["nvcc", "--cubin", f"-arch={card.architecture}", *definitions(c, runs)]
        subprocess.run([*words, SOURCE, "-o", built], check=True)
        launcher.link("by_hand", built.read_bytes(), arguments=3, results=1, threads=runs)
    call = jax.ffi.ffi_call("by_hand", jax.ShapeDtypeStruct((runs,), float))
    given = inputs(c)
    return lambda gains: call(gains, *given)
