"""Write a law to a folder as C, as an FMU or as serialised JAX functions."""

import dataclasses
import json
import re
import warnings
from pathlib import Path

from jaxsk.analysis.linear.margins import is_unstable, largest_multiplier
from jaxsk.core.errors import InputError, short_repr, unknown
from jaxsk.core.files import write_together
from jaxsk.core.limits import check_seed
from jaxsk.core.text import Printable, Summary, Table, duration
from jaxsk.export import c_files
from jaxsk.export.flight_law import FlightLaw
from jaxsk.export.fmu import fmu
from jaxsk.export.interface import Interface
from jaxsk.export.vectors import Vectors
from jaxsk.simulation.metrics import Status
from jaxsk.simulation.refinement import with_refined_step
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import simulate

#: The endings of the file names of each form. Every form also gets the test vectors.
_SUFFIXES = {
    "c": (".h", ".c", "_test.c"),
    "fmu": (".fmu",),
    "jax": ("_start.jax", "_step.jax", ".json"),
}
#: With these names, headers or functions would collide with the C library or the generated code.
_RESERVED_NAMES = ("math", "stdint", "stdio", "stdlib", "string", "traced")


@dataclasses.dataclass(frozen=True, repr=False)
class Exported(Printable):
    """What `export_law` returns.

    Attributes:
        files: the paths that were written.
        command_unit: `m/s^2`, or `m/s` for burns.
        replay: how closely the compiled C repeated a simulated run; None if it was not compiled.

    Example:
        >>> jaxsk.export_law(jaxsk.load("hill-hold"), "flight", to="jax").command_unit
        'm/s^2'
    """

    files: list[Path]
    command_unit: str
    replay: c_files.Replay | None

    def summary(self) -> Summary:
        """Plain data, as `jaxsk export --json` prints it."""
        return {
            "files": [str(path.absolute()) for path in self.files],
            "command_unit": self.command_unit,
            "replay": None if self.replay is None else self.replay._asdict(),
        }

    def tables(self) -> list[Table]:
        rows = [[str(path), f"{path.stat().st_size / 1e3:,.1f} kB"] for path in self.files]
        tables = [Table("The flight software is written", ["file", "size"], rows)]
        if self.replay is not None:
            calls, largest, difference, _ = self.replay
            match = f"to {difference:.1e} {self.command_unit}, where the largest is {largest:.3g}"
            tables.append(Table(f"Compiled here, it repeats {calls:,} commands of a run {match}."))
        return tables


def export_law(
    scenario: Scenario,
    folder: str | Path,
    to: str = "c",
    *,
    name: str = "flight_law",
    seed: int = 0,
    overwrite: bool = False,
    allow_unstable: bool = False,
) -> Exported:
    """Write the flight software: the navigator, the law, the reference and the actuator's limits.

    The code is generated from the function that the simulator calls, and works in SI. If a C
    compiler is found, the C must repeat a simulated run before anything is written.

    Args:
        scenario: with the gains to export, and a sample time.
        folder: where the files go. It is made if need be.
        to: `c` for C99, `fmu` for an FMI 2.0 co-simulation unit, or `jax` for `jax.export`.
        name: begins the name of each file and of each C function.
        seed: of the run from which the test vectors are taken. Gains that lose it are refused.
        overwrite: whether files of these names may be replaced.
        allow_unstable: whether to export gains with which the linearised loop is unstable.

    Returns:
        An `Exported`, which lists the files.

    Example:
        >>> exported = jaxsk.export_law(jaxsk.load("hill-hold"), "flight", to="c")
        >>> print(exported)  # doctest: +ELLIPSIS
        The flight software is written
        ...flight_law.h...
    """
    folder = Path(folder)
    to = str(to).lower()
    _check_request(folder, to, name, overwrite)
    check_seed(seed)
    if to == "fmu":
        c_files.find_compiler()  # An FMU needs a compiler, so fail before the slow work.
    scenario = with_refined_step(scenario)
    law = FlightLaw(scenario)
    replay = None
    interface = Interface.of(scenario, law)
    if to == "jax":
        contents: list[str | bytes] = [*law.export(), json.dumps(interface.summary(), indent=1)]
        vectors = _test_vectors(scenario, law, seed)
    else:
        files = c_files.c_files(law, interface, name)
        vectors = _test_vectors(scenario, law, seed)
        with_test = files | c_files.replay_files(vectors, interface, name)
        if to == "fmu":
            contents = [fmu(files, interface, name)]
        else:
            contents = [with_test[name + suffix] for suffix in _SUFFIXES[to]]
        try:
            replay = c_files.replay(with_test, vectors)
        except c_files.NoCompilerError as error:
            warnings.warn(f"the C was not checked against its vectors: {error}", stacklevel=2)
    if not allow_unstable:
        _require_stable(scenario)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        problem = f"cannot be made ({error.strerror}); choose another place"
        raise InputError(problem, file=str(folder)) from None
    paths = _paths(folder, to, name)
    write_together(dict(zip(paths, [*contents, vectors.csv()], strict=True)))
    return Exported(paths, interface.command_unit, replay)


def _require_stable(scenario: Scenario) -> None:
    multiplier = largest_multiplier(scenario)
    if is_unstable(multiplier):
        raise InputError(
            f"the linearised loop is unstable, with a Floquet multiplier of {multiplier:.3g}; tune "
            "the gains, or insist with --allow-unstable (in Python, allow_unstable=True)",
            "law",
        )


def _test_vectors(scenario: Scenario, law: FlightLaw, seed: int) -> Vectors:
    result = simulate(scenario, seed)
    if not result.ok:
        ending = f"{Status(int(result.status))} after {duration(float(result.end_time_s))}"
        raise InputError(
            f"these gains lose the run that the test vectors would come from ({ending}); tune "
            "them, or see with `jaxsk evaluate` how many runs they lose",
            "law",
        )
    return Vectors.of(scenario, law, seed)


def _paths(folder: Path, to: str, name: str) -> list[Path]:
    return [folder / f"{name}{suffix}" for suffix in (*_SUFFIXES[to], "_vectors.csv")]


def _check_request(folder: Path, to: str, name: str, overwrite: bool) -> None:
    if to not in _SUFFIXES:
        raise unknown("form", to, _SUFFIXES, "to")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name) or name.lower() in _RESERVED_NAMES:
        problem = f"{short_repr(name)} cannot name a C file and its functions"
        remedy = "give up to 40 letters, digits and underscores, such as halo_law"
        raise InputError(f"{problem}; {remedy}", "name")
    if folder.exists() and not folder.is_dir():
        raise InputError("is a file; give a folder", file=str(folder))
    for path in _paths(folder, to, name):
        if not overwrite and path.exists():
            problem = "already exists; choose another folder, or overwrite it with --overwrite"
            raise InputError(problem, file=str(path))
