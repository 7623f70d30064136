"""Reading a user's table of cases. A table of per-run results can be read as one too."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Quantity
from jaxsk.core.metric_table import METRICS
from jaxsk.core.quantities import factor, split_quantity, to_model
from jaxsk.io.config.earth import east_of_greenwich
from jaxsk.io.formats.tables import Sheet, read_sheet, split_heading
from jaxsk.io.formats.text import MEGABYTE
from jaxsk.io.formats.workbooks import read_table
from jaxsk.simulation.cases import check_bare, locate_column, variables
from jaxsk.simulation.scenario import Scenario, scales_of

_LABELS = ("name", "case", "label", "id", "comment", "comments", "note", "notes", "remarks")
_RESULTS = ("row", "draw", "status", "end_time_s", *METRICS)
#: About a million rows of results. The file is read whole.
_MOST_BYTES = 200 * MEGABYTE


class CaseTable(NamedTuple):
    """Columns in model units. `draws` is the table's `draw` column, or else the row numbers."""

    columns: dict[str, np.ndarray]
    names: list[str] | None
    draws: list[int]


def read_cases(path: str | Path, scenario: Scenario) -> CaseTable:
    text = read_table(path, _MOST_BYTES)
    declared = variables(scenario)
    words = {word for path in declared for word in path.split(".") if not word.isdecimal()}
    words |= {*_LABELS, *_RESULTS}

    def count_known(names: list[str]) -> int:
        return sum(name.split(".")[0] in words for name in names if re.fullmatch(r"[\w.]+", name))

    columns = {}
    labels = None
    with located(file=str(path)):
        example = "names such as 'injection.position.x [km]'"
        sheet = read_sheet(text, count_known, example, _LABELS)
        draws = list(range(len(sheet.rows)))
        for index, heading in enumerate(sheet.headings):
            name, unit = split_heading(heading)
            if name in _LABELS:
                labels = labels or [cells[index] for _, cells in sheet.rows]
            elif name == "draw":
                draws = [int(sheet.number(line, heading, row[index])) for line, row in sheet.rows]
            elif name.split(".")[0] not in _RESULTS:
                if name in columns:
                    raise InputError("appears twice; remove one", f"column '{heading}'")
                quantity = declared[locate_column(scenario, name)[0]]
                columns[name] = _read_column(sheet, index, unit, quantity, scenario)
                if not (unit or any(split_quantity(cells[index])[1] for _, cells in sheet.rows)):
                    with located(f"column '{heading}'"):
                        check_bare(scenario, name, columns[name])
        for (line, _), label in zip(sheet.rows, labels or (), strict=False):
            if label.lower().rstrip(":") in ("total", "totals", "sum"):
                problem = "is a row of totals; remove it, or rename the case"
                raise InputError(problem, f"line {line}")
        if not columns:
            raise InputError("has no column of values; add one, such as 'spacecraft.mass [kg]'")
    return CaseTable(columns, labels, draws)


def _read_column(
    sheet: Sheet, index: int, unit: str, declared: Quantity, scenario: Scenario
) -> np.ndarray:
    heading = sheet.headings[index]
    scales = scales_of(scenario)
    values = []
    for line, cells in sheet.rows:
        place = f"line {line}, column '{heading}'"
        with located(place):
            number, cell_unit = (
                split_quantity(east_of_greenwich(cells[index])) if cells[index] else ("", "")
            )
        value = sheet.number(line, heading, number)
        with located(place):
            if cell_unit or unit:
                value *= factor(cell_unit or unit, declared.unit, scales)
            elif not declared.bare:
                example = f"{heading} [{declared.unit}]"
                raise InputError(f"has no unit; add one to the heading, as '{example}'")
            declared.check_range(value)
        values.append(value)
    return np.array(values)


def parse_grid(assignments: Sequence[str], scenario: Scenario) -> dict[str, np.ndarray]:
    """Parse `NAME=A,B,C`, or `NAME=LOW:HIGH:COUNT`, which is spaced on the gain's own scale."""
    axes = {}
    scales = scales_of(scenario)
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        with located(name, "--grid"):
            declared = variables(scenario)[locate_column(scenario, name)[0]]
            *ends, count = text.split(":")
            is_count = count.strip().isdecimal()
            if ends and not (len(ends) == 2 and is_count and 1 < int(count) <= 1000):
                raise InputError("give LOW:HIGH:COUNT with a count from 2 to 1000, or A,B,C")
            items = [*map(east_of_greenwich, ends or text.split(","))]
            values = [to_model(item, declared.unit, scales, bare=declared.bare) for item in items]
            declared.check_range(values)
            if not any(split_quantity(item)[1] for item in items):
                check_bare(scenario, name, values)
            is_log = declared.scale == "log" and min(values) > 0
            spacing: Callable[..., np.ndarray] = np.geomspace if is_log else np.linspace
            axes[name] = spacing(*values, int(count)) if ends else np.array(values)
    return axes
