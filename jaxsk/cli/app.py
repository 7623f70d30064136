"""The commands and their options. The work is in the modules that they import when run."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxsk.cli.console import CommandLine, run
from jaxsk.core.version import __version__

app = typer.Typer(
    help="Simulate, evaluate and tune spacecraft station-keeping laws. Try: jaxsk tune halo-l1",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

Texts = list[str] | None
Source = Annotated[str, Argument(metavar="SCENARIO", help="A TOML file or a built-in name.")]
Controller = Annotated[str | None, Option(metavar="NAME", help="By default the scenario's first.")]
Controllers = Annotated[
    Texts, Option("--controller", metavar="NAME", help="Repeat it, or say 'all', to compare laws.")
]
Gains = Annotated[Path | None, Option(metavar="FILE", help="Gains that tune or learn wrote.")]
ManyGains = Annotated[
    list[Path] | None, Option("--gains", metavar="FILE", help="From tune or learn. Repeatable.")
]
Settings = Annotated[Texts, Option("--set", metavar="KEY=VALUE", help='Such as run.step="1 h".')]
Seed = Annotated[int, Option(metavar="S", help="Fixes every random draw.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="By default a new folder in results/.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the result in that folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Distributed = Annotated[bool, Option("--distributed", help="Join the processes of a cluster job.")]
Device = Annotated[str, Option(metavar="auto|cpu|gpu", help="By default whichever is quicker.")]
Index = Annotated[int, Option(min=0, max=2**62, metavar="I", help="Replay this run of a batch.")]
Every = Annotated[int | None, Option(metavar="N", help="Save one step in N of the history.")]
Runs = Annotated[int | None, Option(metavar="N", help="By default 1000, or 1 for each case.")]
Block = Annotated[int | None, Option(min=1, max=2**20, metavar="N", help="Runs advanced at once.")]
Points = Annotated[int, Option(min=2, max=100, metavar="N", help="How many, with no --levels.")]
Traded = Annotated[str | None, Option(metavar="METRIC", help="By default the limited error.")]
Insist = Annotated[bool, Option("--allow-unstable", help="Export a loop that is unstable.")]
Form = Annotated[str, Option(metavar="c|fmu|jax", help="C99, an FMI unit, or JAX's export.")]
Prefix = Annotated[str, Option(metavar="WORD", help="Begins the names of files and C functions.")]
HistoryOut = Annotated[Path | None, Option(metavar="DIR", help="Save history and picture here.")]
ExportOut = Annotated[Path | None, Option(metavar="DIR", help="By default SCENARIO-FORM.")]
PageOut = Annotated[Path | None, Option(metavar="FILE", help="By default DIR/report.html.")]
Grid = Annotated[Texts, Option(metavar="NAME=LOW:HIGH:COUNT", help="Sweep one value, or two.")]
Cases = Annotated[Path | None, Option(metavar="CSV", help="A table with one case in each row.")]
Oem = Annotated[Path | None, Option(metavar="FILE", help="Write the trajectory as a CCSDS OEM.")]
Sampling = Annotated[str, Option(metavar="random|sobol", help="How distributions are drawn.")]
MassRatio = Annotated[float | None, Option(metavar="MU", help="For a file that gives none.")]
Centre = Annotated[str | None, Option(metavar="BODY", help="Of a plain table, such as sun.")]
Frame = Annotated[str | None, Option(metavar="AXES", help="Of such a table, such as icrf.")]


def _listed(value: object) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _start(module: str, command: str, given: dict[str, Any]) -> None:
    """Split a command's arguments into those that all share and its own, and run it."""
    request = CommandLine(
        command,
        source=given.pop("scenario"),
        controllers=_listed(given.pop("controller")),
        gains=_listed(given.pop("gains")),
        settings=_listed(given.pop("settings")),
        seed=given.pop("seed"),
        out=given.pop("out"),
        overwrite=given.pop("overwrite"),
        distributed=given.pop("distributed", False),
        device=given.pop("device", "cpu"),
        words=sys.argv[1:],
    )
    run(f"{module}.{command}", given.pop("as_json"), request, **given)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsk {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command("list")
def list_scenarios(as_json: Json = False) -> None:
    """List the built-in scenarios."""
    run("browsing.list_scenarios", as_json)


@app.command()
def init(name: Annotated[str, Argument(help="A built-in scenario.")]) -> None:
    """Print a built-in scenario as a commented file to edit."""
    run("browsing.init", False, name)


@app.command()
def simulate(
    scenario: Source,
    controller: Controller = None,
    gains: Gains = None,
    settings: Settings = None,
    seed: Seed = 0,
    index: Index = 0,
    cases: Cases = None,
    every: Every = None,
    oem: Oem = None,
    out: HistoryOut = None,
    overwrite: Overwrite = False,
    device: Device = "auto",
    as_json: Json = False,
) -> None:
    """Simulate one run."""
    _start("simulating", "simulate", dict(locals()))


@app.command()
def evaluate(
    scenario: Source,
    runs: Runs = None,
    controller: Controllers = None,
    gains: ManyGains = None,
    settings: Settings = None,
    seed: Seed = 0,
    sampling: Sampling = "random",
    cases: Cases = None,
    grid: Grid = None,
    block: Block = None,
    out: Out = None,
    overwrite: Overwrite = False,
    device: Device = "auto",
    distributed: Distributed = False,
    as_json: Json = False,
) -> None:
    """Simulate many runs and give statistics. The same command resumes after an interruption."""
    _start("simulating", "evaluate", dict(locals()))


@app.command()
def tune(
    scenario: Source,
    controller: Controllers = None,
    gains: Gains = None,
    settings: Settings = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    device: Device = "auto",
    distributed: Distributed = False,
    as_json: Json = False,
) -> None:
    """Search for the best gains as [tune] says, and validate them. Several laws are ranked."""
    _start("tuning", "tune", dict(locals()))


@app.command()
def pareto(
    scenario: Source,
    controller: Controllers = None,
    gains: ManyGains = None,
    levels: Annotated[
        str | None, Option(metavar="A,B,...", help='As "1 km,5 km". By default around the limit.')
    ] = None,
    points: Points = 5,
    over: Traded = None,
    settings: Settings = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    device: Device = "auto",
    distributed: Distributed = False,
    as_json: Json = False,
) -> None:
    """Trace the front between fuel and accuracy or a margin, for one law or several."""
    _start("tuning", "pareto", dict(locals()))


@app.command("family", help="Learn gains for a family of missions, so each gets its own at once.")
@app.command("learn", help="Train a self-tuning law, and compare it with tuned fixed ones.")
def _train(
    context: typer.Context,
    scenario: Source,
    controller: Controller = None,
    gains: Gains = None,
    settings: Settings = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    device: Device = "auto",
    distributed: Distributed = False,
    as_json: Json = False,
) -> None:
    """Serve both commands, which take the same options. The help lists the lower one first."""
    given = dict(locals())
    _start("tuning", given.pop("context").command.name, given)


@app.command()
def export(
    scenario: Source,
    controller: Controller = None,
    gains: Gains = None,
    to: Form = "c",
    name: Prefix = "flight_law",
    settings: Settings = None,
    seed: Annotated[int, Option(metavar="S", help="Of the run that gives the test vectors.")] = 0,
    out: ExportOut = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier export.")] = False,
    allow_unstable: Insist = False,
    as_json: Json = False,
) -> None:
    """Write the flight software, to run it in another simulator or on board."""
    _start("exporting", "export", dict(locals()))


@app.command()
def orbit(
    file: Annotated[Path, Argument(help="A TLE, an OEM, a JPL catalogue or the like.")],
    mass_ratio: MassRatio = None,
    centre: Centre = None,
    frame: Frame = None,
    as_json: Json = False,
) -> None:
    """Read orbits, and check them by propagation."""
    run("inspecting.orbit", as_json, file, mass_ratio, centre, frame)


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A result folder.")],
    out: PageOut = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a file in the way.")] = False,
    as_json: Json = False,
) -> None:
    """Make one self-contained HTML page of a result."""
    run("inspecting.report", as_json, folder, out, overwrite)


def main() -> None:
    gc.set_threshold(200_000)  # importing and tracing make many objects and little garbage
    atexit.register(gc.freeze)  # nor is there any point in collecting it on the way out
    # SciPy's matrices are tiny here, and its idle threads would spin on the cores that JAX needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="jaxsk")
