"""Read a table from a text file or from Excel's workbook, as delimited text either way."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxsk.core.errors import InputError, located
from jaxsk.io.formats.text import MEGABYTE, plain_text, read_bytes, read_text

_WORKBOOKS = (".xlsx", ".xlsm")
_OTHER_WORKBOOKS = {".xls": "Excel 97", ".xlsb": "binary Excel", ".ods": "OpenDocument"}
#: A workbook takes about a second for each megabyte that it unpacks to.
_MOST_UNPACKED = 50 * MEGABYTE
_MOST_COLUMNS = 1000
#: A cell that begins with a number, in CSV. A sheet of notes has none.
_NUMBER = re.compile(r'(^|,)"?[-+.]?\d', re.MULTILINE)


def read_table(path: str | Path, most_bytes: int) -> str:
    """The file's text. That of a workbook is its first visible sheet with any numbers, as CSV."""
    suffix = Path(path).suffix.lower()
    with located(file=str(path)):
        if suffix in _OTHER_WORKBOOKS:
            problem = f"is a workbook in the {_OTHER_WORKBOOKS[suffix]} format, which is not read"
            raise InputError(f"{problem}; save it as .xlsx or CSV")
        if suffix not in _WORKBOOKS:
            return read_text(path, most_bytes)
        data = io.BytesIO(read_bytes(path, most_bytes))
        try:
            sheets = _sheets(data)
        except InputError:
            raise
        except Exception:  # openpyxl passes on whatever its parsers raise
            remedy = "save it again as .xlsx, with no password"
            raise InputError(f"is not a readable workbook; {remedy}") from None
        if not sheets:
            raise InputError("is empty; save it again")
    chosen = max(sheets, key=lambda title: bool(_NUMBER.search(sheets[title])))
    if len(sheets) > 1:
        warnings.warn(f"{path}: only its sheet '{chosen}' is read", stacklevel=2)
    return sheets[chosen]


def _sheets(data: io.BytesIO) -> dict[str, str]:
    import openpyxl  # it is slow to import

    if sum(member.file_size for member in zipfile.ZipFile(data).infolist()) > _MOST_UNPACKED:
        raise InputError(f"unpacks to over {_MOST_UNPACKED // MEGABYTE} MB; save it as CSV")
    sheets = {}
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        for sheet in openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size
            rows = [[*map(_text, itertools.islice(row, _MOST_COLUMNS))] for row in sheet.rows]
            width = max(map(len, rows), default=0)
            if sheet.sheet_state == "visible" and any(map(any, rows)):
                text = io.StringIO()
                padded = (row + [""] * (width - len(row)) for row in rows)
                csv.writer(text, lineterminator="\n").writerows(padded)
                sheets[sheet.title] = plain_text(text.getvalue())
    return sheets


def _text(cell: Any) -> str:
    """A cell as its user sees it: one that shows 5 % holds 0.05."""
    if cell.data_type == "n" and cell.value is not None and "%" in cell.number_format:
        return f"{100 * cell.value!r} %"
    return "" if cell.value is None else str(cell.value)
