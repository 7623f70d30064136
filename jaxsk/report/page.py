"""One self-contained HTML page for a result folder."""

import base64
import html
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from jaxsk.core.errors import InputError
from jaxsk.core.text import Summary, Table
from jaxsk.io.config.documents import MOST_BYTES
from jaxsk.io.formats.text import read_text
from jaxsk.io.store.arrays import read_arrays
from jaxsk.io.store.results import RESULT, read_history, read_result
from jaxsk.report import figures, learned_figures, loop_figure, style
from jaxsk.report.assumptions import assumptions
from jaxsk.report.tables import tables
from jaxsk.report.verdicts import verdict
from jaxsk.summaries.tuning import gains_table

_LOOP = "The linearised loop"
_LOOP_NOTE = (
    "The Bode and Nyquist plots hold the loop at one point of the orbit. The margins are those of "
    "the whole loop as it varies, with its sampling, delays and lag."
)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { margin-bottom: 0; overflow-wrap: anywhere; } h2 { margin-top: 2.2rem; }
.note { color: #595959; margin-top: 0; }
.verdict { border-left: 6px solid #009e73; background: #eef8f4; padding: .4rem 1.2rem; }
.verdict.bad { border-color: #d55e00; background: #fdf1e8; }
.caution { border-left: 6px solid #e69f00; background: #fff7e3; padding: .4rem 1.2rem;
  margin-top: .6rem; }
.caution p { margin: .4rem 0; }
.verdict p { margin: .4rem 0; } .verdict p:first-child { font-weight: 600; font-size: 1.15rem; }
img { max-width: 100%; } .wide { overflow-x: auto; }
table { border-collapse: collapse; margin: 1.2rem 0; font-variant-numeric: tabular-nums;
  min-width: 50%; }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.4rem .15rem 0;
  border-bottom: 1px solid #e2e2e2; }
td:first-child { white-space: nowrap; }
th { color: #595959; font-weight: 500; }
pre { background: #f5f5f5; padding: .8rem 1rem; white-space: pre-wrap; overflow-wrap: anywhere; }
"""


def pictures(folder: Path, record: Summary) -> Iterator[tuple[str, Figure]]:
    """A result's figures under their headings, the main one first."""
    command = record["command"]
    summary = record["summary"]
    traces, batches = (
        {label: read(folder / Path(name).name) for label, name in record[kind].items()}
        for kind, read in (("histories", read_history), ("runs", read_arrays))
    )
    if command == "pareto":
        yield "The front", figures.front(summary)
    if command == "family":
        yield "The family", learned_figures.family(summary)
    if "grid" in summary:
        yield "The grid", figures.grid(summary["grid"])
    if traces:
        yield (
            "The run" if command == "simulate" else "The first of the runs",
            figures.runs(traces, summary if "trace" in summary else None),
        )
    if record.get("loop"):
        response = read_arrays(folder / Path(record["loop"]).name)
        yield _LOOP, loop_figure.loop(response, summary["margins"])
    for trace in traces.values():
        if "factors" in trace:
            yield "The learned schedule", learned_figures.schedule(trace)
    if any(len(columns["status"]) > 1 for columns in batches.values()) and "grid" not in summary:
        yield "All the runs", figures.distributions(batches)


def render(folder: Path) -> str:
    record = read_result(folder)
    try:
        return _page(folder, record)
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError, StopIteration) as error:
        problem = f"is incomplete or was edited ({error!r}); run its command again"
        raise InputError(problem, file=str(folder / RESULT)) from None


def _section(kind: str, sentences: list[str]) -> str:
    paragraphs = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in sentences)
    return paragraphs and f'<section class="{kind}">{paragraphs}</section>'


def _page(folder: Path, record: Summary) -> str:
    command = record["command"]
    summary = record["summary"]
    text = html.escape
    is_good, sentences, cautions = verdict(command, summary)
    title = text(f"{record['scenario']}: {command}")
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        f'<p class="note">{text(record["description"])}</p>',
        _section("verdict" if is_good else "verdict bad", sentences),
        _section("caution", [f"Caution: {caution}" for caution in cautions]),
    ]
    assumed = assumptions(read_text(folder / "scenario.toml", MOST_BYTES), record["controllers"])
    parts += ["<h2>What was assumed</h2>", assumed.html()]
    shown = [*sentences, *(f"Caution: {caution}" for caution in cautions)]
    if "gains" in summary:
        gains = gains_table(summary["gains"], in_full=True)
        parts += ["<h2>The gains</h2>", f'<div class="wide">{gains.html()}</div>']
        shown.append(gains_table(summary["gains"]).title)
    for heading, figure in pictures(folder, record):
        data = base64.b64encode(style.png(figure)).decode()
        parts.append(f'<h2>{heading}</h2><img alt="{heading}" src="data:image/png;base64,{data}">')
        parts += [f'<p class="note">{_LOOP_NOTE}</p>'] * (heading == _LOOP)
    parts.append("<h2>The numbers</h2>")
    parts += [
        f'<div class="wide">{table.html()}</div>'
        for table in tables(command, summary)
        if table.title not in shown
    ]
    parts.append(f"<h2>To reproduce it</h2><pre>{text(record['command_line'])}</pre>")
    for path in sorted(
        folder / name
        for name in record["files"]
        if name.endswith(".toml") and Path(name).name == name
    ):
        name = text(path.name)
        content = text(read_text(path, MOST_BYTES))
        parts.append(f"<details><summary>{name}</summary><pre>{content}</pre></details>")
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    parts.append(Table(f"Made {record['created']} with seed {record['seed']}; {versions}.").html())
    return "\n".join([*parts, "</html>\n"])
