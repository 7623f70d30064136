"""The reference loop as vectorised C, which is about the limit of the processor."""

import ctypes
import platform
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments.benchmark.reference_loop import STEP, STEPS, WIDTH, Constants

LANES = 64
_FLAGS = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
_FLAGS += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")


def losses_function(c: Constants) -> Callable[[np.ndarray], np.ndarray]:
    """From rows of six gains, `LANES` at a time, to their losses."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("vectorised.c")
        built = Path(folder) / "loop.so"
        subprocess.run(["cc", *_FLAGS, source, "-o", built, "-lm"], check=True)
        library = ctypes.CDLL(str(built))
    array = np.ctypeslib.ndpointer(float, flags="C_CONTIGUOUS")
    library.losses.argtypes = [*[array] * 4, ctypes.c_long, ctypes.c_long, array]
    given = np.array([*c[:6], STEP, WIDTH]), c.start, np.ascontiguousarray(c.spline)

    def losses(gains: np.ndarray) -> np.ndarray:
        found = np.zeros((len(gains) // LANES, LANES))
        for block, row in zip(gains.reshape(-1, LANES, 6), found, strict=True):
            library.losses(block, *given, len(c.spline), STEPS, row)
        return found.ravel()

    return losses
