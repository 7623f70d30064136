"""The seconds that commands take from a shell, with an empty cache and with a filled one."""

import compileall
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import numpy as np

from jaxsk.core.text import Table

_ROOT = Path(__file__).parents[2]
#: The rounds of each command. A round runs it with an empty cache, and then again.
_ROUNDS = {"simulate halo-l1": 3, "tune halo-l1": 3, "tune nrho": 2}


def _cold_and_warm_seconds(command: str) -> list[float]:
    words = [sys.executable, "-m", "jaxsk", *command.split()]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(_ROOT), "JAXSK_CACHE": f"{folder}/cache"}
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
    return times


def time_commands() -> None:
    # pip writes bytecode by default. Without it, imports add seconds to every command.
    for folder in (_ROOT / "jaxsk", sysconfig.get_path("purelib")):
        compileall.compile_dir(folder, quiet=2, workers=0)
    rows = []
    for command, rounds in _ROUNDS.items():
        cold, warm = np.min([_cold_and_warm_seconds(command) for _ in range(rounds)], axis=0)
        rows.append([command, f"{cold:.1f}", f"{warm:.1f}"])
    print(Table("Seconds from a shell", ["command", "cold", "warm"], rows).text(), flush=True)
