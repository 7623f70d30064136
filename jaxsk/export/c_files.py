"""A law's C files, and building them with the machine's compiler."""

import os
import re
import shlex
import shutil
import string
import subprocess
import tempfile
import textwrap
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxsk.compiler.backends.c.code import literal
from jaxsk.compiler.backends.c.functions import Function, as_c
from jaxsk.core.errors import InputError, shortened
from jaxsk.export.flight_law import FlightLaw
from jaxsk.export.interface import VERSION, Interface
from jaxsk.export.vectors import Vectors

#: Of wrapped text in the C, which with its indent then stays within 100 columns.
_WIDTH = 96
#: As a share of the interval, so that rounding does not lose a call at the very last time.
_SLACK = 1e-6
#: Characters of a compiler's complaint. Its first error is the one that matters.
_MOST_QUOTED = 300


class NoCompilerError(InputError):
    pass


class Replay(NamedTuple):
    """How the compiled C did on its test vectors. The figures are in the command's unit."""

    calls: int
    largest_command: float
    largest_difference: float
    tolerance: float


def filled(template: str, name: str, **values: object) -> str:
    text = (resources.files(__package__) / "templates" / template).read_text("utf-8")
    return string.Template(text).substitute(values, name=name, NAME=name.upper())


def c_files(law: FlightLaw, interface: Interface, name: str) -> dict[str, str]:
    measured: dict[str, tuple[int, ...]] = {"time": (), "position": (3,), "velocity": (3,)}
    memory = jax.eval_shape(law.start, 0.0, np.zeros(3), np.zeros(3)).shape
    source = as_c(
        Function("traced_start", lambda *inputs: [law.start(*inputs)], measured, ("memory",)),
        Function(
            "traced_step", law._attempt, {"old": memory} | measured, ("memory", "command", "taken")
        ),
    )
    wrapped = (textwrap.fill(paragraph, _WIDTH) for paragraph in interface.paragraphs)
    about = textwrap.indent("\n\n".join(wrapped), " * ", lambda _: True).replace(" \n", "\n")
    sizes = {"stack": source.stack + 8 * memory[0], "tables": source.tables, "memory": memory[0]}
    unit = interface.command_unit
    return {
        f"{name}.h": filled("law.h", name, about=about, version=VERSION, unit=unit, **sizes),
        f"{name}.c": filled("law.c", name, traced=source.text, times=_times(interface)),
    }


def _times(interface: Interface) -> str:
    """The body of the function that gives the time of a call."""
    if interface.interval_s:
        last = literal(interface.last_time_s + _SLACK * interface.interval_s)
        time = f"  const double time_s = {literal(interface.interval_s)} * (double)call;"
        return f"{time}\n  return call >= 0 && time_s <= {last} ? time_s : INFINITY;"
    times = textwrap.indent(
        textwrap.fill(", ".join(map(literal, interface.times_s)), _WIDTH), "    "
    )
    found = f"call >= 0 && call < {len(interface.times_s)} ? times_s[call] : INFINITY"
    return f"  static const double times_s[] = {{\n{times}\n  }};\n  return {found};"


def checking_files(vectors: Vectors, interface: Interface, name: str) -> dict[str, str]:
    figures = {"calls": len(vectors.rows) - 1, "tolerance": literal(vectors.tolerance)}
    program = filled("law_test.c", name, unit=interface.command_unit, **figures)
    return {f"{name}_test.c": program, f"{name}_vectors.csv": vectors.csv()}


def find_compiler() -> list[str]:
    """The command in the variable CC, or else a usual one. It must take gcc's options."""
    given = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    for command in [given] if given else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    tried = f"{shortened(given[0])}, which CC names," if given else "cc, gcc or clang"
    remedy = "install gcc or clang, or set the variable CC to one"
    raise NoCompilerError(f"no C compiler was found: {tried} is not on the path; {remedy}")


def built(files: dict[str, str], folder: Path, *options: str) -> Path:
    """The C files among these as one program or library, in an empty folder."""
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    sources = [name for name in files if name.endswith(".c")]
    made = folder / "built.exe"
    command = [*find_compiler(), "-std=c99", *options, *sources, "-lm", "-o", made.name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode or not made.exists():
        said = " ".join(done.stderr.split())[:_MOST_QUOTED] or "it said nothing"
        remedy = "set the variable CC to gcc or clang"
        raise NoCompilerError(f"the compiler {command[0]} failed ({said}); {remedy}")
    return made


def replay(files: dict[str, str], vectors: Vectors) -> Replay:
    """Raises `InputError` if the C does not command what the simulator did."""
    with tempfile.TemporaryDirectory() as folder:
        program = built(files, Path(folder))
        try:
            done = subprocess.run(
                [program], cwd=folder, capture_output=True, text=True, check=False
            )
        except OSError:
            raise NoCompilerError("what the compiler makes does not run on this machine") from None
    if done.returncode:
        said = done.stdout.strip() or f"it stopped with the status {done.returncode}"
        cause = "check that the law is a pure function of its arguments"
        raise InputError(f"the C does not repeat the simulated run: {said}; {cause}")
    difference = float(re.findall(r"at most (\S+)", done.stdout)[0])
    return Replay(len(vectors.rows) - 1, vectors.largest, difference, float(vectors.tolerance))
