"""Write a law's C files, and build and check them with this machine's C compiler."""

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
from jaxsk.compiler.backends.c.functions import CFunction, generate_c
from jaxsk.core.errors import InputError, short_repr
from jaxsk.export.flight_law import FlightLaw
from jaxsk.export.interface import VERSION, Interface
from jaxsk.export.vectors import Vectors

#: The width of wrapped text in the C, which with its indent then stays within 100 columns.
_WIDTH = 96
#: A fraction of the interval, added to the last time so that rounding does not lose the last call.
_SLACK = 1e-6
#: How many characters of a compiler's errors are quoted. The first error is the one that matters.
_MOST_QUOTED = 300


class NoCompilerError(InputError):
    """There is no C compiler that can build a program for this machine."""


class Replay(NamedTuple):
    """How closely the compiled C matched its test vectors, in the command's unit."""

    calls: int
    largest_command: float
    largest_difference: float
    tolerance: float


def fill_template(template: str, name: str, **values: object) -> str:
    text = (resources.files(__package__) / "templates" / template).read_text("utf-8")
    return string.Template(text).substitute(values, name=name, NAME=name.upper())


def c_files(law: FlightLaw, interface: Interface, name: str) -> dict[str, str]:
    measured: dict[str, tuple[int, ...]] = {"time": (), "position": (3,), "velocity": (3,)}
    memory = jax.eval_shape(law.start, 0.0, np.zeros(3), np.zeros(3)).shape
    start = CFunction("traced_start", lambda *inputs: [law.start(*inputs)], measured, ("memory",))
    outputs = ("memory", "command", "taken")
    step = CFunction("traced_step", law._try_step, {"old": memory} | measured, outputs)
    source = generate_c(start, step)
    wrapped = (textwrap.fill(paragraph, _WIDTH) for paragraph in interface.paragraphs)
    about = textwrap.indent("\n\n".join(wrapped), " * ", lambda _: True).replace(" \n", "\n")
    sizes = {"stack": source.stack + 8 * memory[0], "tables": source.tables, "memory": memory[0]}
    unit = interface.command_unit
    header = fill_template("law.h", name, about=about, version=VERSION, unit=unit, **sizes)
    code = fill_template("law.c", name, traced=source.text, times=_call_time_body(interface))
    return {f"{name}.h": header, f"{name}.c": code}


def _call_time_body(interface: Interface) -> str:
    """Return the body of the C function that gives the time of a call."""
    if interface.interval_s:
        last = literal(interface.last_time_s + _SLACK * interface.interval_s)
        time = f"  const double time_s = {literal(interface.interval_s)} * (double)call;"
        return f"{time}\n  return call >= 0 && time_s <= {last} ? time_s : INFINITY;"
    numbers = ", ".join(map(literal, interface.times_s))
    times = textwrap.indent(textwrap.fill(numbers, _WIDTH), "    ")
    lookup = f"call >= 0 && call < {len(interface.times_s)} ? times_s[call] : INFINITY"
    return f"  static const double times_s[] = {{\n{times}\n  }};\n  return {lookup};"


def replay_files(vectors: Vectors, interface: Interface, name: str) -> dict[str, str]:
    figures = {"calls": len(vectors.rows) - 1, "tolerance": literal(vectors.tolerance)}
    program = fill_template("law_test.c", name, unit=interface.command_unit, **figures)
    return {f"{name}_test.c": program, f"{name}_vectors.csv": vectors.csv()}


def find_compiler() -> list[str]:
    """Return the command in the variable CC, or a usual compiler. It must take gcc's options."""
    given = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    for command in [given] if given else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    tried = f"{short_repr(given[0])}, which CC names," if given else "cc, gcc or clang"
    remedy = "install gcc or clang, or set the variable CC to one"
    raise NoCompilerError(f"no C compiler was found: {tried} is not on the path; {remedy}")


def build(files: dict[str, str], folder: Path, *options: str) -> Path:
    """Write the files to an empty folder, and compile their C into one program or library."""
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    sources = [name for name in files if name.endswith(".c")]
    binary = folder / "built.exe"
    command = [*find_compiler(), "-std=c99", *options, *sources, "-lm", "-o", binary.name]
    process = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if process.returncode or not binary.exists():
        message = " ".join(process.stderr.split())[:_MOST_QUOTED] or "it said nothing"
        remedy = "set the variable CC to gcc or clang"
        raise NoCompilerError(f"the compiler {command[0]} failed ({message}); {remedy}")
    return binary


def replay(files: dict[str, str], vectors: Vectors) -> Replay:
    """Run the C on its test vectors. Raise `InputError` if it differs from the simulator."""
    with tempfile.TemporaryDirectory() as folder:
        program = build(files, Path(folder))
        try:
            process = subprocess.run([program], cwd=folder, capture_output=True, text=True)
        except OSError:
            raise NoCompilerError("what the compiler makes does not run on this machine") from None
    if process.returncode:
        message = process.stdout.strip() or f"it stopped with the status {process.returncode}"
        cause = "check that the law is a pure function of its arguments"
        raise InputError(f"the C does not repeat the simulated run: {message}; {cause}")
    difference = float(re.findall(r"at most (\S+)", process.stdout)[0])
    calls = len(vectors.rows) - 1
    return Replay(calls, vectors.largest_command, difference, float(vectors.tolerance))
