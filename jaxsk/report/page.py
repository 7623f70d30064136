"""One self-contained HTML page for a result folder. Its layout is in `page.html`."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jinja2
import msgspec
from matplotlib.figure import Figure

from jaxsk.core.errors import InputError
from jaxsk.io.config.documents import MOST_BYTES
from jaxsk.io.formats.text import read_text
from jaxsk.io.migrate import upgrade_history, upgrade_record
from jaxsk.io.store.arrays import read_arrays
from jaxsk.io.store.results import RESULT, Provenance, read_result
from jaxsk.report import figures, learned_figures, loop_figure, style, summaries
from jaxsk.report.assumptions import assumptions
from jaxsk.report.tables import headline, tables_of
from jaxsk.report.text.tuning import all_gains_table, changed_gains_table

_LOOP_NOTE = (
    "The Bode and Nyquist plots hold the loop at one point of the orbit. The margins are those of "
    "the whole loop as it varies, with its sampling, delays and lag."
)


class Picture(NamedTuple):
    heading: str
    figure: Figure
    note: str = ""

    @property
    def base64(self) -> str:
        return base64.b64encode(style.png(self.figure)).decode()


def pictures(
    folder: Path, record: summaries.ResultRecord, summary: summaries.CommandSummary
) -> Iterator[Picture]:
    """A result's figures, the main one first."""

    def arrays(name: str) -> dict:
        return read_arrays(folder / Path(name).name)

    traces = {label: upgrade_history(arrays(name)) for label, name in record.histories.items()}
    tuning = summary if isinstance(summary, summaries.TuningSummary) else None
    grid = summary.grid if isinstance(summary, summaries.BatchSummary) else None
    if isinstance(summary, summaries.FrontSummary):
        yield Picture("The front", figures.front(summary))
    if isinstance(summary, summaries.FamilySummary):
        yield Picture("The family", learned_figures.family(summary))
    if grid:
        yield Picture("The grid", figures.grid(grid))
    if traces:
        heading = "The run" if record.command == "simulate" else "The first of the runs"
        yield Picture(heading, figures.runs(traces, tuning))
    if tuning and tuning.ranking:
        yield Picture("The ranking", figures.ranking(tuning.ranking))
    if record.loop and tuning and tuning.margins:
        figure = loop_figure.loop(arrays(record.loop), tuning.margins)
        yield Picture("The linearised loop", figure, _LOOP_NOTE)
    for trace in traces.values():
        if "factors" in trace:
            yield Picture("The learned schedule", learned_figures.schedule(trace))
    batches = {label: arrays(name) for label, name in record.runs.items()}
    if any(len(columns["status"]) > 1 for columns in batches.values()) and not grid:
        yield Picture("All the runs", figures.distributions(batches))


def render(folder: Path) -> str:
    stored = read_result(folder)
    try:
        stored = upgrade_record(stored)
        record = msgspec.convert(stored, summaries.ResultRecord)
        summary = msgspec.convert(stored["summary"], summaries.SUMMARY_OF_COMMAND[record.command])
        return _page(folder, record, summary, msgspec.convert(stored, Provenance))
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError, StopIteration) as error:
        problem = f"is incomplete or was edited ({error!r}); run its command again"
        raise InputError(problem, file=str(folder / RESULT)) from None


def _page(
    folder: Path,
    record: summaries.ResultRecord,
    summary: summaries.CommandSummary,
    made: Provenance,
) -> str:
    opening = headline(summary)
    cautions = [f"Caution: {text}" for text in (summary.cautions or []) + (summary.warnings or [])]
    already_shown = [*opening.sentences, *cautions]
    gains = None
    if isinstance(summary, summaries.TuningSummary):
        gains = all_gains_table(summary.gains)
        already_shown.append(changed_gains_table(summary.gains).title)
    paths = [folder / name for name in sorted(made.files) if Path(name).name == name]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsk.report", ""),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("page.html").render(
        record=record,
        headline=opening,
        cautions=cautions,
        assumed=assumptions(read_text(folder / "scenario.toml", MOST_BYTES), record.controllers),
        gains=gains,
        pictures=pictures(folder, record, summary),
        tables=[table for table in tables_of(summary) if table.title not in already_shown],
        files={path.name: read_text(path, MOST_BYTES) for path in paths if path.suffix == ".toml"},
        made=made,
    )
