"""Today's code beside release 1.0.0, which is taken from git and run on the same libraries."""

import compileall
import contextlib
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxsk.core.text import Table

_FIRST_RELEASE = "1dde387"
_ROOT = Path(__file__).parents[2]
_WORKER = Path(__file__).with_name("either_release.py")
#: Each with its rounds. A round is a command with an empty cache, and the same again.
_COMMANDS = {"simulate halo-l1": 3, "tune halo-l1": 3, "tune nrho": 2}
#: A scenario, a law and the runs of a batch.
_BATCHES = [("halo-l1", "adrc", 2048), ("halo-l1", "lqg", 512), ("he-formation", "sdre", 128)]


@contextlib.contextmanager
def _both() -> Iterator[tuple[Path, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", _FIRST_RELEASE, "jaxsk"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        # As pip leaves them by default. Without bytecode, imports add seconds to every command.
        for each in (f"{folder}/jaxsk", _ROOT / "jaxsk", sysconfig.get_path("purelib")):
            compileall.compile_dir(each, quiet=2, workers=0)
        yield Path(folder), _ROOT


def _print(title: str, times: dict[str, np.ndarray], digits: int) -> None:
    rows = [
        [name, f"{old:,.{digits}f}", f"{new:,.{digits}f}", f"{new / old:.2f}"]
        for name, (old, new) in times.items()
    ]
    print(Table(title, ["", "1.0.0", "today", "ratio"], rows).text(), flush=True)


def _cold_and_warm(code: Path, command: str) -> list[float]:
    times = []
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONPATH": str(code), "JAXSK_CACHE": f"{folder}/cache"}
        for _ in range(2):
            began = time.perf_counter()
            words = [sys.executable, "-m", "jaxsk", *command.split()]
            subprocess.run(words, cwd=folder, env=settings, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
    return times


def commands() -> None:
    best = {}
    with _both() as releases:
        for command, rounds in _COMMANDS.items():
            times = [[_cold_and_warm(code, command) for code in releases] for _ in range(rounds)]
            best[f"{command}, cold"], best[f"{command}, warm"] = np.min(times, axis=0).T
    _print("Seconds from a shell", best, 1)


@contextlib.contextmanager
def _workers() -> Iterator[list[subprocess.Popen]]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with _both() as releases, contextlib.ExitStack() as stack:
        settings = [os.environ | {"PYTHONPATH": str(code), "JAXSK_CACHE": ""} for code in releases]
        yield [
            stack.enter_context(subprocess.Popen([sys.executable, _WORKER], env=each, **pipes))
            for each in settings
        ]


def _ask(workers: list[subprocess.Popen], *question: object, at_once: bool = False) -> list:
    def asked(worker: subprocess.Popen) -> subprocess.Popen:
        print(json.dumps(question), file=worker.stdin)
        return worker

    turns = [*map(asked, workers)] if at_once else map(asked, workers)
    return [json.loads(worker.stdout.readline()) for worker in turns]


def batches() -> None:
    best = {}
    with _workers() as workers:
        for name, law, runs in _BATCHES:
            times = [_ask(workers, "step_time", name, law, runs) for _ in range(3)]
            best[f"{name} {law}, {runs:,} runs"] = 1e9 * np.min(times, axis=0)
    _print("Nanoseconds per step and run, on all devices", best, 0)


def agreement() -> None:
    """The fuel and the errors of a seeded run, for the laws of every scenario that 1.0.0 has."""
    with _workers() as workers:
        gaps = {}
        for name, law in _ask(workers[:1], "built_ins")[0]:
            old, new = np.array(_ask(workers, "seeded", name, law, at_once=True))
            gaps[f"{name} {law or ''}"] = np.max(
                np.abs(new - old) / np.maximum(np.abs(old), 1e-300)
            )
    rows = [[name, f"{gap:.1e}"] for name, gap in gaps.items()]
    print(Table("Largest relative difference from 1.0.0", ["", ""], rows).text())
