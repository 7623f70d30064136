"""Errors that a user can act on."""

import difflib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
#: Two similarity ratios that are closer than this differ by less than one letter of a name.
_SIMILARITY_TIE = 0.02
#: How many errors are reported together: about a screenful.
_MOST_ERRORS = 20


class InputError(ValueError):
    """Input that cannot be used. The message names the file and the key, and gives a remedy.

    Args:
        problem: what is wrong, and what to do about it.
        key: the dotted key or the argument at fault.
        file: where that key is, if it is in a file.

    Example:
        >>> try:
        ...     jaxsk.Thrusters(mass="-5 kg")
        ... except jaxsk.InputError as error:
        ...     print(error)
        mass: must be above zero
    """

    def __init__(self, problem: str, key: str = "", file: str = "") -> None:
        super().__init__(problem)
        self.problem = str(problem)  # Gymnasium rebuilds a worker's error from the error itself
        self.key = key
        self.file = file
        self.others: list[InputError] = []  # the same file's further mistakes

    @property
    def line(self) -> str:
        """The file, the key and the problem as one line."""
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)

    def __str__(self) -> str:
        return "\n".join(error.line for error in (self, *self.others))


@contextmanager
def located(key: str = "", file: str = "") -> Iterator[None]:
    """Say where any `InputError` raised inside belongs, unless it already names its file."""
    try:
        yield
    except InputError as error:
        for mistake in (error, *error.others):
            if not mistake.file:
                mistake.key = ".".join(part for part in (key, mistake.key) if part)
                mistake.file = file
        raise


@contextmanager
def collecting_errors() -> Iterator[Callable[..., AbstractContextManager[None]]]:
    """Let independent steps all run, and raise their errors together when the block ends.

    Each step is a `with attempt(key):` block. An `InputError` ends that step only, and is located
    under `key`. The first error is raised, with the rest as its `others`. These blocks may nest.
    """
    errors: list[InputError] = []

    @contextmanager
    def attempt(key: str = "") -> Iterator[None]:
        try:
            with located(key):
                yield
        except InputError as error:
            errors.extend((error, *error.others))
            error.others = []

    with attempt():
        yield attempt
    if errors:
        errors[0].others = errors[1:_MOST_ERRORS]
        raise errors[0]


def unknown(what: str, name: object, known: Iterable[str], key: str = "") -> InputError:
    """The error for a name that is not among the known ones, with a suggestion."""
    names = list(known)
    close = " or ".join(f"'{match}'" for match in _closest_names(str(name)[:80], names))
    remedy = f"did you mean {close}?" if close else f"choose from: {', '.join(names)}"
    if close and what == "value":  # a word that is spelled right may simply not be on offer
        remedy += f" The choices are {', '.join(names)}"
    return InputError(f"unknown {what} {short_repr(name)}; {remedy}", key)


def _closest_names(name: str, names: list[str]) -> list[str]:
    """The name that differs only in case, or else the most similar one and any that ties it."""
    if recased := [known for known in names if known != name and known.lower() == name.lower()]:
        return recased[:1]
    close = difflib.get_close_matches(name, names, n=2)
    similarity = {known: difflib.SequenceMatcher(None, known, name).ratio() for known in close}
    return [known for known in close if similarity[known] > similarity[close[0]] - _SIMILARITY_TIE]


def suggests_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For a function with many options: a misspelt one is bad input, with the likeliest intent."""
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in keywords.keys() - names:
            raise unknown("setting", name, names)
        return function(*positional, **keywords)

    return checked


def short_repr(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs the package '{module}'; install it from jaxsk's folder with: "
            f'pip install ".[{extra}]"'
        ) from None
