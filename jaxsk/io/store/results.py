"""Result folders: what a command writes, and the checkpoint from which it resumes."""

import contextlib
import datetime
import functools
import hashlib
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import msgspec
import numpy as np
import numpy.typing as npt

from jaxsk.compiler.cluster import broadcast_from_first
from jaxsk.core.errors import InputError, located
from jaxsk.core.files import write_atomically
from jaxsk.core.hooks import EARLIER_POINTS
from jaxsk.core.text import Summary, to_plain
from jaxsk.core.version import __version__
from jaxsk.io.formats.text import check_version, read_text
from jaxsk.io.migrate import earlier_points
from jaxsk.io.store import replacing
from jaxsk.io.store.arrays import read_arrays, write_arrays
from jaxsk.io.store.replacing import CHECKPOINT, JOB, NEW, RESULT

#: A result of version 1 leaves to the defaults of its release what version 2 writes down.
VERSION = 2
_LOCK = ".lock"


class Provenance(msgspec.Struct):
    """How a result was made, and the files that belong to it."""

    versions: dict[str, str]
    created: str
    files: list[str]


def fingerprint(description: object) -> str:
    """A hash of what the user asked for. It holds nothing internal, so later releases resume."""

    def to_json(value: Any) -> object:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    text = json.dumps(description, sort_keys=True, default=to_json)
    return hashlib.sha256(text.encode()).hexdigest()


class Checkpoint:
    """A folder in which a long job keeps its finished stages, so that the same call resumes.

    Pass it as `store`. A job with other arguments is refused, so use a new folder for each. Under
    `jax.distributed` all processes must see the same folder; the first one writes it.

    Args:
        path: the folder. It is made when the first stage is saved.

    Example:
        >>> scenario, store = jaxsk.load("hill-hold"), jaxsk.Checkpoint("unfinished")
        >>> first = jaxsk.evaluate(scenario, 256, store=store)
        >>> jaxsk.evaluate(scenario, 512, store=store).runs  # simulates only the new half
        512
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._known = {file.stem for file in self.path.glob("*.npz")}

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        """The arrays that were saved under `name`, or None."""
        if name.rpartition("-")[2] == EARLIER_POINTS:
            return earlier_points(self.load, name.removesuffix(EARLIER_POINTS))
        # Only what was there at the start or saved since, so that all processes take one path.
        return read_arrays(self.path / f"{name}.npz") if name in self._known else None

    def save(self, name: str, arrays: Mapping[str, npt.ArrayLike]) -> None:
        """Write `arrays` under `name`, atomically."""
        if jax.process_index() == 0:
            _make(self.path)
            write_arrays(self.path / f"{name}.npz", arrays)
        self._known.add(name)


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        problem = f"cannot be made ({error.strerror}); choose another --out"
        raise InputError(problem, file=str(folder)) from None


class JobKey(NamedTuple):
    """Two fingerprints. Release 1.0.0 noted only the first, which misses some inputs."""

    job: str
    details: str


def _is_free(path: Path) -> bool:
    if not path.is_dir():
        return not path.exists()
    return {p.name for p in path.iterdir()} <= {_LOCK, NEW} and not (path / NEW / RESULT).exists()


class ResultFolder:
    """A folder that is empty, or holds this same job unfinished, or may be overwritten.

    It is locked until `release`, or until the process ends, so no two jobs ever share one. The
    job's `inputs` are never replaced. `version` is the format by whose defaults they were read.
    `key_in_version_1` gives the key that the job had then, if that may differ.
    """

    is_tied = True  # to one job by its key, so `tie` has nothing to check

    def __init__(
        self,
        out: Path | None,
        name: str,
        key: JobKey,
        overwrite: bool = False,
        inputs: Collection[Path] = (),
        version: int = VERSION,
        key_in_version_1: Callable[[], JobKey | None] = lambda: None,
    ) -> None:
        def place(number: int) -> Path:
            return out or Path("results", f"{name}-{number}" if number > 1 else name)

        self._key = key
        self._key_in_version_1 = key_in_version_1
        self.is_writer = jax.process_index() == 0
        self._inputs = inputs
        self._version = version
        self._lock: filelock.BaseFileLock | None = None
        number = 1
        refusal = None
        while self.is_writer and (refusal := self._claim(place(number), overwrite)) and not out:
            number += 1
        found = [number, bool(refusal), self.is_writer and self._version_of_job(place(number))]
        #: `begun_in` is the format's version in which the job that is resumed was begun, or zero.
        number, is_refused, self.begun_in = broadcast_from_first(list(map(int, found)))
        self.path = place(number)
        self.resumed = bool(self.begun_in)
        if is_refused:
            raise refusal or InputError("was refused by the first process", file=str(self.path))
        self._checkpoint = Checkpoint(self.path / CHECKPOINT)
        self._written = {RESULT}
        broadcast_from_first([0])  # so that none writes before all have looked at the folder
        self._is_marked = self.resumed

    def _version_of_job(self, path: Path) -> int:
        """The format's version in which this job was begun in the folder, or zero if it was not."""
        marker = path / CHECKPOINT / JOB
        noted = _read_json(marker) if marker.is_file() else {}
        key = (noted.get("version") == 1 and self._key_in_version_1()) or self._key
        is_same = (noted.get("job"), noted.get("details", key.details)) == key
        return int(noted["version"]) if is_same and int(noted["version"]) <= self._version else 0

    def _claim(self, path: Path, overwrite: bool) -> InputError | None:
        """Take the folder, or say why not."""

        def is_usable() -> bool:
            return overwrite or _is_free(path) or self._version_of_job(path) > 0

        refused = functools.partial(InputError, file=str(path))
        taken = refused("already holds files; choose another --out, or add --overwrite")
        if path.exists() and not path.is_dir():
            return refused("is a file; give a folder for --out")
        if not is_usable():
            return taken
        self._made = [each for each in (path, *path.parents) if not each.exists()]
        _make(path)
        lock = filelock.FileLock(path / _LOCK, blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            # Without `flock`, the lock of a job that was killed on another host stays.
            remedy = f"choose another --out, or if none is, delete {path / _LOCK}"
            return refused(f"is in use by a job that is running; {remedy}")
        except OSError as error:
            problem = f"cannot be written ({error.strerror}); choose another --out"
            raise InputError(problem, file=str(path)) from None
        self.path = path
        self._lock = lock
        try:
            if not is_usable():  # another job began and ended since the first look
                raise taken
            replacing.move_into_place(path)
            replacing.discard_unfinished(path)
            replacing.check_replaceable(path, self._inputs)
        except InputError as refusal:
            self.release()
            return refusal
        return None

    def release(self) -> None:
        """Unlock the folder, and remove it if it is new and stayed empty."""
        if self._lock is None:
            return
        replacing.discard_unfinished(self.path)
        with contextlib.suppress(OSError):
            (self.path / _LOCK).unlink()
        self._lock.release()
        self._lock = None
        with contextlib.suppress(OSError):
            for folder in self._made:
                folder.rmdir()

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        return self._checkpoint.load(name) if self.resumed else None

    def save(self, name: str, arrays: Mapping[str, npt.ArrayLike]) -> None:
        if self.is_writer and not self._is_marked:
            self._remove_checkpoint()
            _make(self._checkpoint.path)
            marker = json.dumps({"version": self._version} | self._key._asdict())
            write_atomically(self._checkpoint.path / JOB, marker)
            self._is_marked = True
        self._checkpoint.save(name, arrays)

    def _remove_checkpoint(self) -> None:
        if (self._checkpoint.path / JOB).is_file():
            shutil.rmtree(self._checkpoint.path)

    @property
    def new_files(self) -> Path:
        """The folder in which the result's files gather until `finish`."""
        return self.path / NEW

    def file(self, name: str) -> Path:
        """The path of a file that is about to be written."""
        _make(self.new_files)
        self._written.add(name)
        return self.new_files / name

    def finish(self, record: Summary) -> None:
        """Write the record. Only then are the checkpoint and any earlier result removed."""
        packages = ("jax", "diffrax", "equinox", "optax", "numpy")
        versions = {"jaxsk": __version__, "python": platform.python_version()}
        versions |= {package: importlib.metadata.version(package) for package in packages}
        created = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        made = Provenance(versions, created, sorted(self._written))
        whole = {"version": VERSION} | record | to_plain(made)
        replacing.check_replaceable(self.path, self._inputs)
        write_atomically(self.file(RESULT), json.dumps(whole, indent=1, allow_nan=False))
        replacing.move_into_place(self.path)
        self._remove_checkpoint()


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path, replacing.MOST_RECORD_BYTES)
    with located(file=str(path)):
        try:
            record = json.loads(text)
        except (ValueError, RecursionError) as error:
            problem = f"is damaged ({error}); run the command again into a new folder"
            raise InputError(problem) from None
        check_version(record.get("version") if isinstance(record, dict) else None, VERSION)
    return record


def read_result(folder: str | Path) -> Summary:
    replacing.move_into_place(Path(folder))
    path = Path(folder, RESULT)
    if not path.is_file():
        if Path(folder, CHECKPOINT).is_dir():
            raise InputError("is unfinished; run its command again to resume", file=str(folder))
        raise InputError("is not a result folder; give one that --out made", file=str(folder))
    return _read_json(path)
