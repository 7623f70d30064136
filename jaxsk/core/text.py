"""Tables that print alike in a terminal, a notebook and a page, and results that have them."""

import dataclasses
import html
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec
import numpy as np

#: A result as plain data, as JSON holds it.
Summary: TypeAlias = dict[str, Any]


def to_plain(value: object) -> Any:
    """Typed data as dictionaries, lists and numbers, with None for infinity and NaN."""
    text = msgspec.json.encode(value, enc_hook=lambda x: np.asarray(x).tolist())
    return msgspec.json.decode(text)


def number(value: Any, missing: str = "none") -> str:
    """Four significant digits, and a word where there is no figure."""
    if np.ndim(value):
        return ", ".join(number(item, missing) for item in value)
    if value is None or not math.isfinite(value):
        return missing
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def duration(seconds: float) -> str:
    """A time as a scenario file would write it."""
    for unit, size in (("d", 86400.0), ("h", 3600.0)):
        if seconds >= 2 * size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds / 1e-3:.4g} ms" if 0 < seconds < 1 else f"{seconds:.4g} s"


@dataclasses.dataclass(frozen=True)
class Table:
    """A title and, optionally, rows of text."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()

    def text(self) -> str:
        lines = [self.header, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.title, *body])

    def html(self) -> str:
        def cell(text: str, tag: str) -> str:
            is_figure = text.count(" ") == 1 and text.lstrip("-")[0].isdigit()
            style = ' style="white-space: nowrap"' if is_figure else ""
            return f"<{tag}{style}>{html.escape(text)}</{tag}>"

        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(cell(text, tag) for text in cells)}</tr>"

        if not self.rows:
            return f"<p>{html.escape(self.title)}</p>"
        rows = row(self.header, "th") + "".join(row(cells, "td") for cells in self.rows)
        return f"<table><caption>{html.escape(self.title)}</caption>{rows}</table>"


def as_text(tables: Sequence[Table]) -> str:
    return "\n\n".join(table.text() for table in tables)


class Printable:
    """A result that describes itself in tables."""

    def tables(self) -> list[Table]:
        """What it prints: each with a `title`, a `header` and `rows` of text."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self.tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self.tables())


class Reported(Printable):
    """A result that `report/` describes. That is a later layer, so it is imported on demand."""

    def summary(self) -> Summary:
        """Plain data, as `--json` prints it, with None for a figure that does not exist."""
        from jaxsk.report.summarize import summarize

        return to_plain(summarize(self))

    def tables(self) -> list[Table]:
        from jaxsk.report import summarize, tables

        return tables.tables_of(summarize.summarize(self))
