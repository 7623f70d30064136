"""Result folders: what a command writes, and the checkpoint from which it resumes."""

import contextlib
import datetime
import hashlib
import importlib.metadata
import itertools
import json
import platform
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from jaxsk.core.errors import InputError, located
from jaxsk.core.version import __version__
from jaxsk.formats.keys import check_version
from jaxsk.formats.text import MEGABYTE, read_text, write_atomically
from jaxsk.store.arrays import read_arrays, write_arrays

VERSION = 1
#: The array of a stored history that says whether its thrust is in m/s.
BURNS = "is_impulsive"
RESULT, CHECKPOINT = "result.json", "checkpoint"
_JOB = "job.json"


def fingerprint(description: Any) -> str:
    """Of what the user asked for, and of nothing internal, so that a later release resumes too."""
    text = json.dumps(
        description,
        sort_keys=True,
        default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x),
    )
    return hashlib.sha256(text.encode()).hexdigest()


class Checkpoint:
    """A folder in which `evaluate`, `tune`, `pareto` and `learn` keep their finished stages.

    Pass it as `store`. Use a new folder for each job: it cannot tell that the arguments changed.
    Under `jax.distributed` all processes must see the same folder; the first one writes it.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._known = {file.stem for file in self.path.glob("*.npz")}

    def load(self, name: str) -> dict[str, Any] | None:
        # Only what was there at the start, so that all processes take the same path.
        return read_arrays(self.path / f"{name}.npz") if name in self._known else None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if jax.process_index() == 0:
            _make(self.path)
            write_arrays(self.path / f"{name}.npz", arrays)


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot be made ({error.strerror}); choose another --out", file=str(folder)
        ) from None


def _is_free(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def _holds_job(path: Path, job: str) -> bool:
    marker = path / CHECKPOINT / _JOB
    return marker.is_file() and _read_json(marker).get("job") == job


class ResultFolder:
    """A folder that is empty, or holds this same job unfinished, or may be overwritten."""

    def __init__(self, out: Path | None, name: str, job: str, overwrite: bool = False) -> None:
        if out is None:
            numbered = (
                Path("results", f"{name}-{n}" if n > 1 else name) for n in itertools.count(1)
            )
            out = next(
                path for path in numbered if overwrite or _is_free(path) or _holds_job(path, job)
            )
        self.path, self._job, self.resumed = out, job, _holds_job(out, job)
        if out.exists() and not out.is_dir():
            raise InputError("is a file; give a folder for --out", file=str(out))
        if not (self.resumed or overwrite or _is_free(out)):
            raise InputError(
                "already holds files; choose another --out, or add --overwrite", file=str(out)
            )
        self._checkpoint, self._written = Checkpoint(out / CHECKPOINT), {RESULT}
        self.is_writer = jax.process_index() == 0
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import sync_global_devices

            sync_global_devices("every process has looked at the folder")
        self._is_marked = self.resumed

    def load(self, name: str) -> dict[str, Any] | None:
        return self._checkpoint.load(name) if self.resumed else None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.is_writer and not self._is_marked:
            self._remove_checkpoint()
            _make(self._checkpoint.path)
            write_atomically(
                self._checkpoint.path / _JOB, json.dumps({"version": VERSION, "job": self._job})
            )
            self._is_marked = True
        self._checkpoint.save(name, arrays)

    def _remove_checkpoint(self) -> None:
        if (self._checkpoint.path / _JOB).is_file():
            shutil.rmtree(self._checkpoint.path)

    def file(self, name: str) -> Path:
        """The path of a file that is about to be written."""
        _make(self.path)
        self._written.add(name)
        return self.path / name

    def finish(self, record: Mapping[str, Any]) -> None:
        """Write the record. Only then go the checkpoint and what an earlier result left."""
        packages = ("jax", "diffrax", "equinox", "optax", "numpy")
        versions = {"jaxsk": __version__, "python": platform.python_version()}
        versions |= {package: importlib.metadata.version(package) for package in packages}
        created = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        whole: dict[str, Any] = {
            "version": VERSION,
            **record,
            "versions": versions,
            "created": created,
        }
        earlier = set()
        with contextlib.suppress(InputError, TypeError):
            earlier = set(read_result(self.path).get("files", ()))
        whole["files"] = sorted(self._written)
        write_atomically(self.file(RESULT), json.dumps(whole, indent=1, allow_nan=False))
        self._remove_checkpoint()
        for path in self.path.iterdir():
            if path.name in earlier - self._written:
                path.unlink()


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path, 100 * MEGABYTE)
    with located(file=str(path)):
        try:
            record = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"is damaged ({error}); run the command again into a new folder"
            ) from None
        check_version(record.get("version") if isinstance(record, dict) else None, VERSION)
    return record


def read_result(folder: str | Path) -> dict[str, Any]:
    path = Path(folder, RESULT)
    if not path.is_file():
        unfinished = Path(folder, CHECKPOINT).is_dir()
        problem = (
            "is unfinished; run its command again to resume"
            if unfinished
            else "is not a result folder; give one that --out made"
        )
        raise InputError(problem, file=str(folder))
    return _read_json(path)
