"""Replacing a result atomically, without touching any file that is not part of a result.

The new files are written to a hidden folder, with `result.json` last. Once that exists they are
the result, and whichever command opens the folder next finishes moving them into place.
"""

import contextlib
import json
import re
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxsk.core.errors import InputError
from jaxsk.io.formats.text import MEGABYTE, read_text

RESULT = "result.json"
CHECKPOINT = "checkpoint"
JOB = "job.json"
PAGE = "report.html"
NEW = ".jaxsk-new"
MOST_RECORD_BYTES = 100 * MEGABYTE
#: Every name that a command gives to a file. Windows and macOS ignore case.
_RESULT_NAME = re.compile(
    r"result\.json|scenario\.toml|picture\.png|loop\.npz|gains(-\d+)*\.toml"
    r"|runs(-\d+)?\.csv|(runs|history)(-\d+|-before|-after)?\.npz",
    re.IGNORECASE,
)
#: The last line of a report page that jaxsk wrote.
_PAGE_MARK = re.compile(rb"Made \S+ with seed \d+; jaxsk ")


def is_own_page(path: Path) -> bool:
    return path.is_file() and _PAGE_MARK.search(path.read_bytes()) is not None


def read_record_in(folder: Path) -> dict[str, Any]:
    """The folder's `result.json`, with its `files` as a set. It is empty if there is none."""
    with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
        record = json.loads(read_text(folder / RESULT, MOST_RECORD_BYTES))
        return record | {"files": set(record["files"])}
    return {}


def _result_files(folder: Path) -> set[str]:
    return read_record_in(folder).get("files", set())


def check_replaceable(folder: Path, inputs: Collection[Path]) -> None:
    """Refuse a folder in which a new result could replace a user's file, or one of its `inputs`."""
    earlier = _result_files(folder)
    for path in sorted(folder.iterdir()):
        is_foreign = _RESULT_NAME.fullmatch(path.name) and path.name not in earlier
        if path.name == CHECKPOINT and not (path / JOB).is_file():
            is_foreign = not path.is_dir() or any(x.suffix != ".partial" for x in path.iterdir())
        if is_foreign:
            problem = "belongs to no earlier result, and a new one could replace it"
            raise InputError(f"{problem}; move it, or choose another --out", file=str(path))
        if path.name in earlier and is_one_of(path, inputs):
            problem = "is an input of this command, so it cannot be replaced"
            remedy = "copy it elsewhere, or choose another --out"
            raise InputError(f"{problem}; {remedy}", file=str(path))


def is_one_of(path: Path, others: Collection[Path]) -> bool:
    """Whether `path` is one of these files, under any name or link."""
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def move_into_place(folder: Path) -> None:
    """Install a complete new result, if any. The earlier record stays until its files are gone."""
    names = _result_files(folder / NEW)
    if not names:
        return
    outdated = _result_files(folder) - names
    if is_own_page(folder / PAGE):
        outdated.add(PAGE)
    try:
        for path in folder.iterdir():
            if path.name in outdated:
                path.unlink(missing_ok=True)
        for path in sorted((folder / NEW).glob("*"), key=lambda path: path.name == RESULT):
            with contextlib.suppress(FileNotFoundError):  # a reader has just moved it
                path.replace(folder / path.name)
    except OSError as error:
        problem = f"holds a new result that cannot be moved into place ({error.strerror})"
        remedy = "close its files, or make it writable"
        raise InputError(f"{problem}; {remedy}", file=str(folder)) from None
    discard_unfinished(folder)


def discard_unfinished(folder: Path) -> None:
    if not (folder / NEW / RESULT).exists():
        shutil.rmtree(folder / NEW, ignore_errors=True)
