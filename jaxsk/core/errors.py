"""Errors that a user can act on."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message names the file and the key, and gives a remedy."""

    def __init__(self, problem: str, key: str = "", file: str = "") -> None:
        super().__init__(problem)
        self.problem, self.key, self.file = problem, key, file
        self.others: list[InputError] = []  # the same file's further mistakes

    @property
    def line(self) -> str:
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
