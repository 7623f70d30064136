"""TOML documents: reading them, layering them with `extends`, and changing them with `--set`."""

import copy
import dataclasses
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from jaxsk.core.errors import InputError, located, shortened, unknown
from jaxsk.io.formats.keys import check_version, spelled
from jaxsk.io.formats.text import MEGABYTE, read_text

VERSION = 1
BUILT_IN = Path(__file__).parents[2] / "scenarios"
#: A table of a TOML file, not yet checked.
TomlTable: TypeAlias = dict[str, Any]

#: Far beyond any real file. They turn a loop of `extends`, or a wrong file, into a clear error.
MOST_LAYERS = 16
MOST_DEPTH = 12
MOST_BYTES = 4 * MEGABYTE
DISTRIBUTION_KEYS = ("mean", "sigma", "uniform", "log_uniform", "choice")
_PATH_KEYS = ("file", "kernel")


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def _normalised(node: object, depth: int = 0, names: bool = False) -> Any:
    """Keys in lower case with underscores, except those that name a controller."""
    if depth > MOST_DEPTH:
        raise InputError(f"is nested more than {MOST_DEPTH} deep; flatten it")
    if isinstance(node, list):
        return [_normalised(item, depth + 1) for item in node]
    if not isinstance(node, dict):
        return node
    table = {}
    for key, value in node.items():
        name = key if names else spelled(key)
        if name in table:
            raise InputError("is given twice; remove one", name)
        table[name] = _normalised(
            value, depth + 1, not names and name in ("controllers", "weights")
        )
    return table


def read_toml(path: str | Path, what: str) -> TomlTable:
    """A versioned document, without its `version` key."""
    text = read_text(path, MOST_BYTES)
    with located(file=str(path)):
        # The parser's time grows with the square of a dotted key's length.
        if any(
            line.partition("=")[0].count(".") > 99 for line in text.splitlines() if _is_key(line)
        ):
            raise InputError(f"is nested more than {MOST_DEPTH} deep; flatten it")
        try:
            table = _normalised(tomllib.loads(text))
        except RecursionError:
            raise InputError(f"is nested more than {MOST_DEPTH} deep; flatten it") from None
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            remedy = 'quantities go in straight quotes, as in duration = "90 d"'
            raise InputError(f"is not valid TOML: {error}; {remedy}") from None
        if "version" not in table:
            raise InputError(f"is missing; start a {what} with: version = {VERSION}", "version")
        check_version(table.pop("version"), VERSION)
    return table


def _is_key(line: str) -> bool:
    return not line.lstrip().startswith("#") and "," not in line.partition("=")[0]


def find(source: str | Path, beside: Path | None = None) -> Path:
    """A scenario's file, from its path or its built-in name."""
    path = Path(source) if beside is None else beside.parent / source
    is_name = str(source) in built_in_names()
    if is_name and not (path.is_file() and beside is None):
        return BUILT_IN / f"{source}.toml"
    if path.suffix or len(Path(source).parts) > 1 or path.exists():
        return path
    raise unknown("scenario", str(source), built_in_names())


@dataclasses.dataclass
class Document:
    """A scenario's tables with all layers applied, and where each key came from."""

    name: str
    path: Path
    tables: TomlTable = dataclasses.field(default_factory=dict)
    origins: dict[str, str] = dataclasses.field(default_factory=dict)
    layers: list[Path] = dataclasses.field(default_factory=list)
    is_of_version_1: bool = False  # whether it belongs to a result or a job in that format

    @classmethod
    def read(cls, source: str | Path) -> "Document":
        path = find(source)
        document = cls(path.stem, path)
        for layer, tables in reversed(list(_layers(path))):
            document.layers.append(layer)
            _anchor_paths(tables, layer.parent)
            document._merge(document.tables, tables, "", _label(layer))
        return document

    def _merge(self, old: TomlTable, new: TomlTable, prefix: str, origin: str) -> None:
        for key, value in new.items():
            if _extends(old.get(key), value):
                self._merge(old[key], value, f"{prefix}{key}.", origin)
                continue
            self._note(prefix + key, origin)
            if value in ("none", None):
                old.pop(key, None)
            elif isinstance(value, dict):
                old[key] = {}
                self._merge(old[key], value, f"{prefix}{key}.", origin)
            else:
                old[key] = value

    def _note(self, key: str, origin: str) -> None:
        self.origins.pop(key, None)  # so that the newest entry is the last
        self.origins[key] = origin

    def with_settings(self, settings: Mapping[str, object], origin: str = "--set") -> "Document":
        """A copy with values replaced by dotted key. None or "none" removes one."""
        document = copy.deepcopy(self)
        for key, value in settings.items():
            parts = key.split(".")
            parts = [
                p if parts[:i][-1:] == ["controllers"] else spelled(p) for i, p in enumerate(parts)
            ]
            with located(key, origin):
                value = _normalised(value, len(parts))
                _put(document.tables, parts, value)
            document._note(".".join(parts), origin)
        return document

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name, in any `InputError` raised inside, the layer that holds its key."""
        try:
            yield
        except InputError as error:
            for mistake in (error, *error.others):
                if not mistake.file:
                    mistake.file = self._origin_of(mistake.key)
                    mistake.problem += self._as_given(mistake)
            raise

    def _origin_of(self, key: str) -> str:
        """The file or flag that last set this key, or a table that holds it."""
        holders = [holder for holder in self.origins if f"{key}.".startswith(f"{holder}.")]
        top = _label(self.path)
        origin = self.origins[holders[-1]] if holders else top
        return f"{top} with --set" if origin == "--set" else origin

    def _as_given(self, error: InputError) -> str:
        """The value that arrived, which a shell or a spreadsheet may have changed."""
        node: Any = self.tables
        try:
            for part in error.key.split("."):
                node = node[int(part) if isinstance(node, list) else part]
        except (LookupError, TypeError, ValueError):
            return ""
        is_said = isinstance(node, dict) or error.problem.startswith("unknown key")
        return "" if is_said or shortened(node) in error.problem else f" (given: {shortened(node)})"


def parse_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """`KEY=VALUE` pairs. A value is TOML, or text whose quotes the shell has removed."""
    settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f'{shortened(assignment)} is not KEY=VALUE, as in run.duration="90 d"', file="--set"
            )
        try:
            settings[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            settings[key.strip()] = text.strip()
    return settings


def _label(path: Path) -> str:
    return path.stem if path.parent == BUILT_IN else str(path)


def _layers(path: Path) -> Iterator[tuple[Path, TomlTable]]:
    seen: list[Path] = []
    while True:
        seen.append(path.resolve())
        tables = read_toml(path, "scenario")
        parent = tables.pop("extends", None)
        yield path, tables
        if parent is None:
            return
        with located("extends", str(path)):
            if not isinstance(parent, str):
                raise InputError("give one scenario's name or path, in quotes")
            path = find(parent.replace("\\", "/"), beside=path)
            if not path.is_file():
                raise InputError(f"there is no file {path}; check the path")
            if path.resolve() in seen:
                raise InputError(f"is circular: {path} already extends this file; remove one link")
            if len(seen) == MOST_LAYERS:
                raise InputError(f"is more than {MOST_LAYERS} layers deep; merge some")


def _extends(old: object, new: object) -> bool:
    """Whether a table adds to an earlier one. A distribution or another kind replaces it."""
    if not (isinstance(old, dict) and isinstance(new, dict)) or new.keys() & DISTRIBUTION_KEYS:
        return False
    return new.get("kind", old.get("kind")) == old.get("kind")


def _anchor_paths(node: object, folder: Path) -> None:
    """A path in a file is relative to that file."""
    if not isinstance(node, dict):
        return
    for key, value in node.items():
        if key in _PATH_KEYS and isinstance(value, str) and value != "none":
            node[key] = str((folder / value.replace("\\", "/")).absolute())
        elif key == "scenarios" and isinstance(value, list):
            own = [isinstance(item, str) and item not in built_in_names() for item in value]
            node[key] = [
                str((folder / v).absolute()) if o else v for v, o in zip(value, own, strict=True)
            ]
        _anchor_paths(value, folder)


def named_files(node: object) -> list[str]:
    """The files that these tables name, at any depth."""
    if not isinstance(node, dict):
        return []
    own = [node[key] for key in _PATH_KEYS if isinstance(node.get(key), str)]
    return own + [path for value in node.values() for path in named_files(value)]


def _put(node: object, parts: list[str], value: object) -> None:
    head: Any = parts[0]
    if isinstance(node, list):
        if not head.isdecimal() or int(head) >= len(node):
            raise InputError(
                f"'{head}' must be a position in a list of {len(node)}, counted from 0"
            )
        head = int(head)
    elif not isinstance(node, dict):
        raise InputError(f"there is a plain value above '{head}'; set that as a whole")
    if len(parts) > 1:
        _put(node[head] if isinstance(node, list) else node.setdefault(head, {}), parts[1:], value)
    elif value not in ("none", None):
        node[head] = value
    elif isinstance(node, list) or head in node:
        del node[head]
