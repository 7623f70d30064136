"""The command `export`."""

from pathlib import Path
from typing import Any

from jaxsk.cli.console import CommandLine, Outcome
from jaxsk.cli.job import Job
from jaxsk.core.errors import InputError
from jaxsk.core.text import as_text
from jaxsk.export.writing import export_law


def export(request: CommandLine, to: str, name: str, allow_unstable: bool) -> Outcome:
    job = Job(request)
    if len(job.files) > 1:
        raise InputError("one law is exported at a time; name it", file="--controller")
    folder = request.out or Path(f"{job.file.document.name}-{to}")
    options: dict[str, Any] = {"name": name, "seed": request.seed, "overwrite": request.overwrite}
    try:
        exported = export_law(
            job.file.scenario, folder, to, allow_unstable=allow_unstable, **options
        )
    except InputError as error:
        if error.key in ("to", "name") and not error.file:
            raise InputError(error.problem, file=f"--{error.key}") from None
        if not error.key:  # the machine's fault, not the scenario's
            raise
        with job.file.document.locating_errors():
            raise
    return Outcome(exported.summary() | {"warnings": job.warnings}, as_text(exported.tables()))
