"""One line of a reproduction: the published value, ours, and the stored one that tests expect."""

import dataclasses
from typing import Any

import numpy as np

from jaxsk.core.text import Table


@dataclasses.dataclass(frozen=True)
class Row:
    """Tests hold `ours` to the stored value `check`, within `rel` or `abs`.

    The verdict compares it with `published`, within `close`. tests/test_papers.py lists the rows
    that must match the paper.
    """

    label: str
    ours: Any
    check: Any
    rel: float = 0.0
    abs: float = 0.0
    published: Any = None
    close: float = 0.01

    @property
    def agrees(self) -> bool:
        ours = np.asarray(self.ours, float)
        check = np.asarray(self.check, float)
        return bool(np.all(np.isclose(ours, check, rtol=self.rel, atol=self.abs)))

    @property
    def verdict(self) -> str:
        if self.published is None:
            return "not published"
        if isinstance(self.published, bool):
            return "holds" if bool(self.ours) == self.published else "DOES NOT HOLD"
        ours = np.asarray(self.ours, float)
        published = np.asarray(self.published, float)
        gap = np.max(np.abs(ours - published) / np.where(published == 0, 1.0, np.abs(published)))
        if gap <= self.close:
            return "reproduces"
        return f"DIFFERS by {100 * gap:.2g} %" if gap < 0.995 else "DIFFERS"


def claim(label: str, holds: Any, check: bool = True) -> Row:
    """A statement of the paper, and whether it is expected to hold."""
    return Row(label, bool(holds), check, published=True)


def _text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "no"}[value]
    return " ".join(f"{item:.6g}" if np.isfinite(item) else "never" for item in np.ravel(value))


def table(title: str, rows: list[Row]) -> Table:
    lines = [
        [
            row.label,
            _text(row.published),
            _text(row.ours),
            row.verdict,
            "ok" if row.agrees else f"MISSES {_text(row.check)}",
        ]
        for row in rows
    ]
    return Table(title, ["quantity", "published", "ours", "verdict", "stored value"], lines)
