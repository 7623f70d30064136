"""Speed and memory beside compiled peers: `python -m experiments.benchmark [PART ...]`.

Run it alone on an idle Linux machine, in a clone of the repository. Rivals take turns and the best
of several rounds counts, which cancels most noise. Only the part `gpu` uses a GPU.
"""

import os
import subprocess
import sys

from experiments.benchmark.commands import time_commands

#: How many cores each part gets, or None for all, in a process of its own with the cache off.
_ALONE = {"peers": 1, "horizon": 1, "scale": 2, "laws": 1, "batches": None, "gpu": None}


def _start(part: str, cores: list[int], *words: str, **options: object) -> subprocess.Popen:
    return subprocess.Popen(  # type: ignore[call-overload]
        [sys.executable, "-m", "experiments.benchmark.parts", part, *words],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
        **options,
    )


def cores(available: list[int]) -> None:
    """The device count is fixed when a process starts, so two of them take turns."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    workers = [_start("worker", available[:count], **pipes) for count in (1, 2)]
    best = [float("inf")] * 2
    for _ in range(8):
        for index, worker in enumerate(workers):
            print(file=worker.stdin)
            best[index] = min(best[index], float(worker.stdout.readline()))
    for worker in workers:
        worker.communicate()
    one, two = best
    print(f"1,024 runs: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} times")


def main() -> None:
    available = sorted(os.sched_getaffinity(0))
    others = {"commands": time_commands, "cores": lambda: cores(available)}
    if set(sys.argv[1:]) - {*_ALONE, *others}:
        sys.exit(f"The parts are {', '.join([*_ALONE, *others])}.")
    for part in sys.argv[1:] or [*_ALONE, *others]:
        print(f"\n== {part}", flush=True)
        os.environ["JAX_PLATFORMS"] = "" if part == "gpu" else "cpu"
        if part in others:
            others[part]()
        elif _start(part, available[: _ALONE[part]]).wait():
            sys.exit(1)


if __name__ == "__main__":
    main()
