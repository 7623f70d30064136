"""Speed and memory beside compiled peers: `python -m experiments.benchmark [PART ...]`.

Run it alone on an idle Linux machine. Each part runs in a process of its own, with the compilation
cache off. Rivals take turns and the best of several rounds counts, which cancels most noise.
"""

import os
import subprocess
import sys
import tempfile
import time

#: How many cores each part gets.
PARTS = {"peers": 1, "cores": 2, "horizon": 1, "scale": 2, "laws": 1, "startup": 2}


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


def startup() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for words in (["--help"], ["simulate", "halo-l1"]):
            times = []
            for _ in range(6):
                began = time.perf_counter()
                command = [sys.executable, "-m", "jaxsk", *words]
                subprocess.run(
                    command,
                    env=os.environ | {"JAXSK_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""},
                    check=True,
                    capture_output=True,
                )
                times.append(time.perf_counter() - began)
            print(
                f"jaxsk {' '.join(words)}: {times[0]:.2f} s at first, then {min(times[1:]):.2f} s"
            )


def main() -> None:
    available = sorted(os.sched_getaffinity(0))
    for part in sys.argv[1:] or PARTS:
        print(f"\n== {part}", flush=True)
        if part == "cores":
            cores(available)
        elif part == "startup":
            startup()
        elif _start(part, available[: PARTS[part]]).wait():
            sys.exit(1)


if __name__ == "__main__":
    main()
