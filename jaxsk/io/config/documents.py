"""TOML documents: reading them, layering them with `extends`, and changing them with `--set`."""

import contextvars
import copy
import dataclasses
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from jaxsk.core.errors import InputError, located, short_repr, unknown
from jaxsk.core.metric_table import DEFAULT_MARGINS, MARGINS
from jaxsk.io.formats.text import MEGABYTE, check_version, normalize_key, read_text

VERSION = 1
BUILT_IN = Path(__file__).parents[2] / "scenarios"
#: The built-ins that have changed since format version 1, as they were then.
_FORMER = BUILT_IN / "version-1"
_WANTS_FORMER = contextvars.ContextVar("former built-ins", default=False)
#: A table of a TOML file, not yet checked.
TomlTable: TypeAlias = dict[str, Any]

#: No real file nears these limits. They turn a runaway or wrong file into a clear error.
MOST_LAYERS = 16
MOST_DEPTH = 12
MOST_BYTES = 4 * MEGABYTE
DISTRIBUTION_KEYS = ("mean", "sigma", "uniform", "log_uniform", "choice")
_TOO_DEEP = f"is nested more than {MOST_DEPTH} deep; flatten it"
_PATH_KEYS = ("file", "kernel")
_LIMITED_BY_DEFAULT = (*DEFAULT_MARGINS, *(MARGINS[name].short_name for name in DEFAULT_MARGINS))


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


@contextmanager
def built_ins_of_version_1() -> Iterator[None]:
    """An unfinished job is known by the scenario that it began with, and needs that to end."""
    token = _WANTS_FORMER.set(True)
    try:
        yield
    finally:
        _WANTS_FORMER.reset(token)


def _normalise_keys(node: object, depth: int = 0, verbatim: bool = False) -> Any:
    """Spell keys in lower case with underscores, except the names of controllers and weights."""
    if depth > MOST_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(node, list):
        return [_normalise_keys(item, depth + 1) for item in node]
    if not isinstance(node, dict):
        return node
    table = {}
    for key, value in node.items():
        name = key if verbatim else normalize_key(key)
        if name in table:
            raise InputError("is given twice; remove one", name)
        holds_names = not verbatim and name in ("controllers", "weights")
        table[name] = _normalise_keys(value, depth + 1, holds_names)
    return table


def read_toml(path: str | Path, what: str) -> TomlTable:
    """Read a file, and check and remove its `version`. `what` names the kind of file."""
    text = read_text(path, MOST_BYTES)
    with located(file=str(path)):
        # The parser's time grows with the square of a dotted key's length.
        if any(map(_is_overlong_key, text.splitlines())):
            raise InputError(_TOO_DEEP)
        try:
            table = _normalise_keys(tomllib.loads(text))
        except RecursionError:
            raise InputError(_TOO_DEEP) from None
        except InputError:
            raise
        except ValueError as error:
            remedy = 'quantities go in straight quotes, as in duration = "90 d"'
            raise InputError(f"is not valid TOML: {error}; {remedy}") from None
        if "version" not in table:
            raise InputError(f"is missing; start a {what} with: version = {VERSION}", "version")
        check_version(table.pop("version"), VERSION)
    return table


def _is_overlong_key(line: str) -> bool:
    key = line.partition("=")[0]
    return key.count(".") > 99 and "," not in key and not key.lstrip().startswith("#")


def _find_scenario(source: str | Path, beside: Path | None = None) -> Path:
    """A scenario's file, from its built-in name or its path, relative to the file `beside`."""
    path = Path(source) if beside is None else beside.parent / source
    is_name = str(source) in built_in_names()
    if is_name and not (path.is_file() and beside is None):
        former = _FORMER / f"{source}.toml"
        return former if _WANTS_FORMER.get() and former.exists() else BUILT_IN / former.name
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
        path = _find_scenario(source)
        document = cls(path.stem, path)
        for layer, tables in reversed(list(_layers(path))):
            document.layers.append(layer)
            _anchor_paths(tables, layer.parent)
            document._merge(document.tables, tables, "", _label(layer))
        return document

    def _merge(self, old: TomlTable, new: TomlTable, prefix: str, origin: str) -> None:
        for key, value in new.items():
            if _merges_into(old.get(key), value):
                self._merge(old[key], value, f"{prefix}{key}.", origin)
                continue
            self._set_origin(prefix + key, origin)
            if _is_removal(key, value):
                old.pop(key, None)
            elif isinstance(value, dict):
                old[key] = {}
                self._merge(old[key], value, f"{prefix}{key}.", origin)
            else:
                old[key] = value

    def _set_origin(self, key: str, origin: str) -> None:
        self.origins.pop(key, None)  # so that the newest entry is the last
        self.origins[key] = origin

    def with_settings(self, settings: Mapping[str, object], origin: str = "--set") -> "Document":
        """A copy with values replaced by dotted key. None or "none" removes one."""
        document = copy.deepcopy(self)
        for key, value in settings.items():
            parts = key.split(".")
            parents = ["", *parts[:-1]]  # a controller's name keeps its spelling
            parts = [
                part if parent == "controllers" else normalize_key(part)
                for parent, part in zip(parents, parts, strict=True)
            ]
            with located(key, origin):
                _put(document.tables, parts, _normalise_keys(value, len(parts)))
            document._set_origin(".".join(parts), origin)
        return document

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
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
        """A suffix that shows the value, since a shell or a spreadsheet may have changed it."""
        node: Any = self.tables
        try:
            for part in error.key.split("."):
                node = node[int(part) if isinstance(node, list) else part]
        except (LookupError, TypeError, ValueError):
            return ""
        is_redundant = isinstance(node, dict) or error.problem.startswith("unknown key")
        given = short_repr(node)
        return "" if is_redundant or given in error.problem else f" (given: {given})"


def parse_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """Parse `KEY=VALUE` pairs. A value is TOML, or text whose quotes the shell has removed."""
    settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            problem = f'{short_repr(assignment)} is not KEY=VALUE, as in run.duration="90 d"'
            raise InputError(problem, file="--set")
        try:
            settings[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            settings[key.strip()] = text.strip()
    return settings


def _label(path: Path) -> str:
    return path.stem if path.parent == BUILT_IN else str(path)


def _layers(path: Path) -> Iterator[tuple[Path, TomlTable]]:
    """The file and its tables, and then each file that it `extends` in turn."""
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
            path = _find_scenario(parent.replace("\\", "/"), beside=path)
            if not path.is_file():
                raise InputError(f"there is no file {path}; check the path")
            if path.resolve() in seen:
                raise InputError(f"is circular: {path} already extends this file; remove one link")
            if len(seen) == MOST_LAYERS:
                raise InputError(f"is more than {MOST_LAYERS} layers deep; merge some")


def _is_removal(key: object, value: object) -> bool:
    """A value of "none" removes a key, unless that would leave a default limit in force."""
    return value is None or (value == "none" and key not in _LIMITED_BY_DEFAULT)


def _merges_into(old: object, new: object) -> bool:
    """Whether `new` adds to `old`. A distribution, or a table of another kind, replaces it."""
    if not (isinstance(old, dict) and isinstance(new, dict)) or new.keys() & DISTRIBUTION_KEYS:
        return False
    return new.get("kind", old.get("kind")) == old.get("kind")


def _anchor_paths(node: object, folder: Path) -> None:
    """Make the paths in these tables absolute. They are relative to their file's `folder`."""
    if not isinstance(node, dict):
        return
    for key, value in node.items():
        if key in _PATH_KEYS and isinstance(value, str) and value != "none":
            node[key] = str((folder / value.replace("\\", "/")).absolute())
        elif key == "scenarios" and isinstance(value, list):
            for index, item in enumerate(value):
                if isinstance(item, str) and item not in built_in_names():
                    value[index] = str((folder / item).absolute())
        _anchor_paths(value, folder)


def named_files(node: object) -> list[str]:
    """The files that these tables name, at any depth."""
    if not isinstance(node, dict):
        return []
    paths = [node[key] for key in _PATH_KEYS if isinstance(node.get(key), str)]
    return paths + [path for value in node.values() for path in named_files(value)]


def _put(node: object, parts: list[str], value: object) -> None:
    """Set or remove the value at the dotted key whose pieces are `parts`."""
    head: Any = parts[0]
    if isinstance(node, list):
        if not head.isdecimal() or int(head) >= len(node):
            problem = f"'{head}' must be a position in a list of {len(node)}, counted from 0"
            raise InputError(problem)
        head = int(head)
    elif not isinstance(node, dict):
        raise InputError(f"there is a plain value above '{head}'; set that as a whole")
    if len(parts) > 1:
        _put(node[head] if isinstance(node, list) else node.setdefault(head, {}), parts[1:], value)
    elif not _is_removal(head, value):
        node[head] = value
    elif isinstance(node, list) or head in node:
        del node[head]
