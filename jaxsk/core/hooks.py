"""What a long computation may be handed by its caller: a progress meter and a place to save."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np
import numpy.typing as npt


class Progress(Protocol):
    """Called as work advances, with a stage name, a count, its total if known, and a note."""

    def __call__(self, stage: str, done: int, total: int | None, note: str = "") -> None: ...


def silent(stage: str, done: int, total: int | None, note: str = "") -> None:
    """The default progress meter."""


#: Opens a progress meter, for work that is slow only now and then.
Meter = Callable[[], AbstractContextManager[Progress]]


def no_meter() -> AbstractContextManager[Progress]:
    return nullcontext(silent)


def with_label(progress: Progress, label: str) -> Progress:
    """A meter for one part of a larger job, whose stages start with this label."""
    return lambda stage, done, total, note="": progress(f"{label}: {stage}", done, total, note)


#: The name under which a store offers the best points of a checkpoint in an older format.
EARLIER_POINTS = "earlier"


class Store(Protocol):
    """Named groups of arrays that outlive an interruption."""

    def load(self, name: str) -> dict[str, np.ndarray] | None: ...

    def save(self, name: str, arrays: Mapping[str, npt.ArrayLike]) -> None: ...


class NoStore:
    """A store that keeps nothing."""

    is_tied = True  # to no job, so `tie_store` has nothing to check

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        return None

    def save(self, name: str, arrays: Mapping[str, npt.ArrayLike]) -> None:
        pass


class PrefixedStore:
    """A store for one part of a larger job, whose names start with a prefix."""

    def __init__(self, store: Store | None, prefix: str) -> None:
        self.store = store or NoStore()
        self.prefix = prefix
        self.is_tied = getattr(self.store, "is_tied", False)

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        return self.store.load(f"{self.prefix}-{name}")

    def save(self, name: str, arrays: Mapping[str, npt.ArrayLike]) -> None:
        self.store.save(f"{self.prefix}-{name}", arrays)
