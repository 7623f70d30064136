"""An exported law, compiled and called from Python."""

import ctypes
import re
import subprocess
from pathlib import Path

import numpy as np

_VECTOR = np.ctypeslib.ndpointer(np.float64, shape=(3,), flags="C")


class CLaw:
    """From the folder that `jaxsk export --to c` wrote."""

    def __init__(self, folder: Path) -> None:
        path = folder.absolute() / "flight_law.so"
        options = "-std=c99 -O2 -shared -fPIC".split()
        subprocess.run(["cc", *options, folder / "flight_law.c", "-lm", "-o", path], check=True)
        header = (folder / "flight_law.h").read_text(encoding="utf-8")
        size = int(re.findall(r"#define FLIGHT_LAW_MEMORY (\d+)", header)[0])
        self._state = (ctypes.c_double * (size + 1))()
        self._library = ctypes.CDLL(str(path))
        measured = [ctypes.c_void_p, ctypes.c_double, _VECTOR, _VECTOR]
        self._library.flight_law_start.argtypes = measured
        self._library.flight_law_step.argtypes = [*measured, _VECTOR]

    def start(self, time: float, position: np.ndarray, velocity: np.ndarray) -> None:
        self._library.flight_law_start(self._state, time, position, velocity)

    def step(self, time: float, position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        command = np.zeros(3)
        if status := self._library.flight_law_step(self._state, time, position, velocity, command):
            raise RuntimeError(f"flight_law_step returned {status} at {time} s")
        return command
