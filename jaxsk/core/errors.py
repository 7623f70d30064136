"""Errors that a user can act on."""

import difflib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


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
        self.problem, self.key, self.file = problem, key, file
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
        if not error.file:
            error.key = ".".join(part for part in (key, error.key) if part)
            error.file = file
        raise


def unknown(what: str, name: object, known: Iterable[str], key: str = "") -> InputError:
    """The error for a name that is not among the known ones, with the likeliest intent."""
    names = list(known)
    close = difflib.get_close_matches(str(name)[:80], names, n=1)
    remedy = f"did you mean '{close[0]}'?" if close else f"choose from: {', '.join(names)}"
    return InputError(f"unknown {what} {shortened(name)}; {remedy}", key)


def suggests_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For a function with many options: a misspelt one is bad input, with the likeliest intent."""
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in keywords.keys() - names:
            raise unknown("setting", name, names)
        return function(*positional, **keywords)

    return checked


def shortened(value: object) -> str:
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
