"""Delimited tables, as spreadsheets and people save them."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping

import msgspec
import numpy as np

from jaxsk.core.errors import InputError, located
from jaxsk.core.quantities import is_unit, parse_number

_DELIMITERS = ",;\t|"
#: A label or a spreadsheet's error code may begin with `#` and yet not be a comment.
_LABEL = r"#(\S|\s+\d).*"
_SPREADSHEET_ERROR = r"#[A-Z][A-Z/0]*[!?]?|#{3,}"
#: Matches a number whose comma cannot be a thousands separator.
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|[\d.]*,(\d{1,2}|\d{4,})|\d*,\d+[eE][-+]?\d+)")
#: The heading row is looked for in this many lines.
_MOST_TITLE_LINES = 50
#: Python's floats are bulky, so a table is written in slices.
_ROWS_AT_ONCE = 2000


def split_heading(heading: str) -> tuple[str, str]:
    """Return the name, in lower case with underscores, and the unit in brackets after it."""
    match = re.fullmatch(r"(.*?)[\s_]*(?:[\[(](.*)[\])])?", heading.strip(), re.DOTALL)
    assert match
    name = re.sub(r"[\s-]+", "_", re.sub(r"\s*\.\s*", ".", match[1].lower()))
    return name, (match[2] or "").strip()


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The heading row, and the rows under it with their line numbers."""

    headings: list[str]
    rows: list[tuple[int, list[str]]]
    decimal: str | None

    def number(self, line: int, heading: str, text: str) -> float:
        with located(f"line {line}, column '{heading.strip()}'"):
            if not text:
                raise InputError("is empty; fill it in or remove the row")
            return parse_number(text, self.decimal)


def read_sheet(
    text: str,
    score: Callable[[list[str]], int],
    expected: str,
    labels: Collection[str] = (),
    remedy: str = "",
) -> Sheet:
    """Find the delimiter and heading row for which `score`, given the names, is highest.

    The columns named in `labels` hold the user's own text. `remedy` adds to the advice that is
    given if there is no heading row.
    """
    lines = text.split("\n")
    candidates = []  # a tie goes to the earlier line, and then to the earlier delimiter
    for rank, delimiter in enumerate(_DELIMITERS):
        for index, title in enumerate(lines[:_MOST_TITLE_LINES]):
            for _, cells in split_rows(title[:20_000], delimiter):
                names = [split_heading(cell)[0] for cell in cells]
                candidates.append((-score(names), index, rank))
    negated_score, first, rank = min(candidates, default=(0, 0, 0))
    delimiter = _DELIMITERS[rank]
    if negated_score >= 0:
        raise InputError(f"has no heading row with {expected}; add one{remedy}")
    (_, headings), *body = split_rows("\n".join(lines[first:]), delimiter)
    used = [i for i, heading in enumerate(headings) if heading]
    starts_with_label = split_heading(headings[0])[0] in labels
    rows = []
    for number, cells in body:
        line = number + first
        if not any(cells) or cells == headings:
            continue
        if _is_comment(cells, used[-1] + 1, starts_with_label):
            continue
        if len(headings) == 1 and len(cells) == 2 and delimiter == ",":
            cells = [",".join(cells)]  # one column has no delimiter, so this is a decimal comma
        if len(cells) <= used[-1] or any(cells[len(headings) :]):
            problem = f"has {len(cells)} fields under {len(headings)} headings"
            raise InputError(f"{problem}; complete or remove it", f"line {line}")
        rows.append((line, [cells[i] for i in used]))
    headings = [headings[i] for i in used]
    units = _units_in(rows[0][1], headings) if rows else []
    if units:
        pairs = zip(headings, units, strict=True)
        rows = rows[1:]
        headings = [f"{h} [{u}]" if u and not split_heading(h)[1] else h for h, u in pairs]
    if not rows:
        raise InputError("has a heading but no rows; add some")
    every_cell = (cell for _, cells in rows for cell in cells)
    commas = any(map(_DECIMAL_COMMA.fullmatch, every_cell))
    return Sheet(headings, rows, "," if commas else None)


def _is_comment(cells: list[str], fields: int, starts_with_label: bool) -> bool:
    """True if a row starts with `#`, unless that is a label (`#2`) or an error code (`#N/A`)."""
    if not cells[0].startswith("#"):
        return False
    if len(cells) < fields or (fields > 1 and not any(cells[1:])):
        return True
    return not re.fullmatch(_LABEL if starts_with_label else _SPREADSHEET_ERROR, cells[0])


def _units_in(cells: list[str], headings: list[str]) -> list[str]:
    """Return each column's unit (or "") if the row holds units and no number, and otherwise []."""
    texts = [cell.strip("[]() ") for cell in cells]
    if any(re.match(r"[-+]?[.,]?\d", text) and not text.startswith("1/") for text in texts):
        return []
    blank = ("", "-", "unit", "units")
    units = ["" if text.lower().rstrip(":") in blank else text for text in texts]
    if not any(map(is_unit, units)):
        return []
    for heading, unit in zip(headings, units, strict=True):
        if unit and split_heading(heading)[1] not in ("", unit):
            problem = f"has another unit, '{unit}', in the row under it; remove one"
            raise InputError(problem, f"column '{heading}'")
    return units


def split_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return each row's line number and its trimmed cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"is not a table ({error}); check its quotes") from None


def to_csv(columns: Mapping[str, np.ndarray]) -> Iterator[bytes]:
    """Yield a CSV file in pieces. A number that is not finite is left empty."""
    groups = itertools.groupby(columns.values(), key=lambda column: column.dtype.kind in "iuf")
    writers = [
        (_format_numbers if are_numbers else _format_texts, [*group])
        for are_numbers, group in groups
    ]
    yield b",".join(map(_text_cell, columns)) + b"\n"
    for start in range(0, len(writers[0][1][0]), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        parts = (write([column[rows].tolist() for column in group]) for write, group in writers)
        yield b"\n".join([*map(b",".join, zip(*parts, strict=True)), b""])


def _format_numbers(columns: list[list[float]]) -> list[bytes]:
    """Format rows of numbers through JSON, which is ten times as fast as Python's `repr`."""
    text = msgspec.json.encode([*zip(*columns, strict=True)])
    return text[2:-2].replace(b"null", b"").split(b"],[")


def _format_texts(columns: list[list[str]]) -> list[bytes]:
    rows = [*zip(*columns, strict=True)]
    written = {row: b",".join(map(_text_cell, row)) for row in set(rows)}
    return [written[row] for row in rows]


def _text_cell(text: str) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe, so it stays text."""
    output = io.StringIO()
    csv.writer(output).writerow([f"'{text}" if re.match(r"\s*[-=+@]|[\t\r]", text) else text])
    return output.getvalue().removesuffix("\r\n").encode()
