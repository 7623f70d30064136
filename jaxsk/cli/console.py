"""What a command takes and gives: its options, standard output and error, and exit statuses."""

import contextlib
import importlib
import json
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress

DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # as shells report it: 128 plus the number of SIGINT
#: In a log, where a bar cannot be redrawn.
_SECONDS_BETWEEN_LINES = 5.0
#: What must be done when a command ends, however it does.
at_the_end = contextlib.ExitStack()


class CommandLine(NamedTuple):
    """The options that the commands which simulate a scenario have in common."""

    command: str
    source: str
    controllers: list[str]
    gains: list[Path]
    settings: list[str]
    seed: int
    out: Path | None
    overwrite: bool
    distributed: bool
    device: str
    words: list[str]


class Outcome(NamedTuple):
    data: dict[str, Any]
    text: str
    status: int = DONE


def say(message: str) -> None:
    print(" ".join(message.splitlines()), file=sys.stderr, flush=True)


@contextlib.contextmanager
def _stdout_kept_clean() -> Iterator[None]:
    """Native libraries print there too, as Gloo does on connecting, which would spoil the JSON."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)


def run(action: str, as_json: bool, *arguments: object, **options: object) -> None:
    """Call `module.function` of this package, print its outcome, and exit with its status."""
    module, name = action.split(".")
    for stream in (sys.stdout, sys.stderr):  # a narrow code page must not cost a finished result
        getattr(stream, "reconfigure", dict)(errors="replace")
    try:
        with warnings.catch_warnings(), _stdout_kept_clean(), at_the_end:
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            command = getattr(importlib.import_module(f"jaxsk.cli.{module}"), name)
            outcome = command(*arguments, **options)
    except InputError as error:
        for mistake in (error, *error.others):
            say(f"error: {mistake.line}")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        say("Interrupted. Finished work is kept: run the same command again to resume.")
        sys.exit(INTERRUPTED)
    try:
        if outcome.text:  # only the first process of a cluster job speaks
            output = json.dumps(outcome.data, allow_nan=False) if as_json else outcome.text
            print(output, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(outcome.status)


@contextlib.contextmanager
def meter() -> Iterator[Progress]:
    """A live bar on a terminal; in a log, a line for each stage and every few seconds."""
    if not sys.stderr.isatty():
        yield _LogMeter()
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=None, note="")

        def update(stage: str, done: int, total: int | None, note: str = "") -> None:
            bar.tasks[0].total = total
            bar.update(task, description=stage, completed=done, note=_count(done, total, note))

        yield update


def _count(done: int, total: int | None, note: str) -> str:
    return f"{f'{done:,}/{total:,}' if total else done or ''}  {note}".strip()


class _LogMeter:
    stage = ""
    last = 0.0

    def __call__(self, stage: str, done: int, total: int | None, note: str = "") -> None:
        if stage != self.stage or time.monotonic() - self.last > _SECONDS_BETWEEN_LINES:
            self.stage = stage
            self.last = time.monotonic()
            say(f"{stage} {_count(done, total, note)}".strip())
