"""What the commands that simulate a scenario share: loading it, and leaving a result folder."""

import contextlib
import dataclasses
import functools
import itertools
import os
import re
import shlex
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsk.analysis.linear.step_check import check_ringing, check_step, require_stable_step
from jaxsk.cli.console import DONE, FAILED, CommandLine, Outcome, at_the_end, meter, say
from jaxsk.compiler import placement
from jaxsk.core.errors import InputError, located, short_repr
from jaxsk.core.files import write_atomically
from jaxsk.core.limits import check_seed
from jaxsk.core.text import as_text, to_plain
from jaxsk.io.config.documents import built_ins_of_version_1, parse_settings
from jaxsk.io.config.goals import other_scenarios
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.store.arrays import write_arrays
from jaxsk.io.store.results import VERSION, JobKey, ResultFolder, fingerprint
from jaxsk.report.summaries import CommandSummary, ResultRecord
from jaxsk.report.tables import tables_of
from jaxsk.simulation.batches import refine_for_cases
from jaxsk.simulation.scenario import Scenario


def _join_cluster() -> None:
    """SLURM, Open MPI and Kubernetes are detected. Elsewhere three variables say who is who."""
    numbers = [os.environ.get(name) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID")]
    try:
        count, index = (None if number is None else int(number) for number in numbers)
        address = os.environ.get("JAX_COORDINATOR_ADDRESS")
        if address and not re.fullmatch(r".+:\d{1,5}", address):
            remedy = "write it as HOST:PORT, such as node1:12345"
            problem = f"{short_repr(address)} has no port; {remedy}"
            raise InputError(problem, "JAX_COORDINATOR_ADDRESS", "--distributed")
        local = address if address and address.startswith(("127.", "localhost")) else None
        jax.distributed.initialize(address, count, index, coordinator_bind_address=local)
    except InputError:
        raise
    except ValueError as error:
        remedy = "use srun, or set JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID"
        problem = f"no cluster was found ({error}); {remedy}"
        raise InputError(problem, file="--distributed") from None


def _keep_to_the_cpu(only: bool) -> None:
    """Make the CPU the default in every thread. If it is the `only` device, no GPU is started."""
    settings = {"jax_default_device": "cpu"} | ({"jax_platforms": "cpu"} if only else {})
    for name, value in settings.items():
        at_the_end.callback(jax.config.update, name, jax.config.values[name])
        jax.config.update(name, value)


class Job:
    """`files` has the scenario for each controller or gains file that was asked for, by label."""

    def __init__(self, request: CommandLine) -> None:
        _keep_to_the_cpu(only=request.device == "cpu")
        if request.distributed:
            _join_cluster()
        with located(file="--seed"):
            check_seed(request.seed)
        self.request = request
        self.warnings: list[str] = []
        self.warned_of: set[type[Warning]] = set()
        self._keep_warnings()
        with located(file="--device"):
            at_the_end.enter_context(placement.use_device(request.device))
        self.files = _open(request)
        self.folder: ResultFolder | None = None
        self.loop: str | None = None  # the file of the loop's frequency response
        self.histories: dict[str, str] = {}
        self.runs: dict[str, str] = {}

    @property
    def is_writer(self) -> bool:
        """False in all but the first process of a cluster job."""
        return self.folder is None or self.folder.is_writer

    @property
    def file(self) -> ScenarioFile:
        return self.files[self.first]

    @property
    def first(self) -> str:
        return next(iter(self.files))

    def refine(self, columns: Mapping[str, Mapping[str, np.ndarray]] | None = None) -> None:
        """Give all laws the steps that the most demanding needs, with its `columns` of cases."""
        with self.file.document.locating_errors():
            refinement = max(
                refine_for_cases(file.scenario, (columns or {}).get(label, {})).run.refinement
                for label, file in self.files.items()
            )
        if refinement > self.file.scenario.run.refinement:
            say(f"Each step is cut into {refinement} parts, since longer ones change the result")
        self.files = {label: file.with_refinement(refinement) for label, file in self.files.items()}

    def check_step(self, scenario: Scenario) -> None:
        """Warn of a sampled loop that rings, or a fixed step that is too coarse. Both still run."""
        with self.file.document.locating_errors():
            require_stable_step(scenario)
        if scenario.run.refine:
            coarse = check_ringing(scenario) if scenario.sample_time else None
        else:
            coarse = check_step(scenario)
        if coarse:
            self.warn(f"{coarse.key}: {coarse.message}")

    def _keep_warnings(self) -> None:
        """Record each warning as it is shown, since it belongs in the result too."""
        show = warnings.showwarning

        def keep(
            message: Warning | str, category: type[Warning], *where: Any, **options: Any
        ) -> None:
            self.warned_of.add(category)
            if issubclass(category, UserWarning) and str(message) not in self.warnings:
                self.warnings.append(str(message))
            show(message, category, *where, **options)

        warnings.showwarning = keep

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        warnings.warn(message, stacklevel=1)

    def claim_folder(
        self, *identity: object, with_others: bool = False, cases: Path | None = None
    ) -> ResultFolder:
        """If `with_others`, the job includes the other scenarios that `[tune]` names."""
        request = self.request

        def key_and_files(files: Collection[ScenarioFile]) -> tuple[JobKey, list[ScenarioFile]]:
            others = [other_scenarios(file) for file in files if with_others]
            of_others = [[other.identity() for other in each] for each in others]
            inputs = [file.identity() for file in files]
            every_file = [*files, *itertools.chain(*others)]
            rest = [of_others, *identity] if with_others else [*identity]
            job = fingerprint([request.command, request.seed, inputs, rest])
            return JobKey(job, fingerprint([file.details() for file in every_file])), every_file

        @functools.cache
        def former_key() -> JobKey | None:
            with built_ins_of_version_1(), contextlib.suppress(InputError):
                return key_and_files(_open(request).values())[0]
            return None

        key, every_file = key_and_files(self.files.values())
        name = f"{self.file.document.name}-{request.command}"
        sources = [path for file in every_file for path in file.sources]
        sources += [cases] if cases else []
        version = 1 if self.file.document.is_of_version_1 else VERSION
        folder = request.out, name, key, request.overwrite, sources, version
        self.folder = ResultFolder(*folder, former_key)
        at_the_end.callback(self.folder.release)
        if self.folder.resumed:
            say(f"Resuming the unfinished job in {self.folder.path}")
        if 0 < self.folder.begun_in < version:
            self.warn(
                "An earlier release began this job, so it ends with that release's defaults. "
                "For today's, run it again into a new folder."
            )
            at_the_end.enter_context(built_ins_of_version_1())
            self.files = {label: file.of_version_1() for label, file in _open(request).items()}
        return self.folder

    def keep(self, kind: str, arrays: Mapping[str, Mapping[str, np.ndarray]]) -> list[str]:
        """Save histories or per-run columns. Files are numbered: labels are the user's."""
        assert self.folder is not None
        index = self.histories if kind == "history" else self.runs
        for position, (label, group) in enumerate(arrays.items()):
            suffix = label if label in ("before", "after") else position + 1
            index[label] = f"{kind}.npz" if suffix == 1 else f"{kind}-{suffix}.npz"
            write_arrays(self.folder.file(index[label]), group)
        return list(index.values())

    def keep_response(self, response: Mapping[str, np.ndarray]) -> None:
        if response and self.folder is not None:
            self.loop = "loop.npz"
            write_arrays(self.folder.file(self.loop), response)

    def finish(
        self, summary: CommandSummary, succeeded: bool = True, picture: bool = True
    ) -> Outcome:
        """Complete the result folder, if there is one, and give what the command prints."""
        summary.warnings = self.warnings
        text = as_text(tables_of(summary))
        data = to_plain(summary)
        if self.folder is not None:
            record = ResultRecord(
                command=self.request.command,
                command_line=_command_line(self.request.words),
                scenario=self.file.document.name,
                description=str(self.file.document.tables.get("description", "")),
                controllers=list(self.files),
                seed=self.request.seed,
                histories=self.histories,
                runs=self.runs,
                loop=self.loop,
            )
            write_atomically(self.folder.file("scenario.toml"), self.file.toml(self.files.values()))
            if picture:
                _save_picture(self.folder, record, summary)
            self.folder.finish(to_plain(record) | {"summary": data})
            path = self.folder.path
            data = _with_full_paths(data, path.absolute()) | {"folder": str(path.absolute())}
            place = shlex.quote(str(path))
            text += f"\n\nSaved in {place}. For a page: jaxsk report {place}"
        return Outcome(data, text, DONE if succeeded else FAILED)


def _save_picture(folder: ResultFolder, record: ResultRecord, summary: CommandSummary) -> None:
    from jaxsk.report import page, style  # Matplotlib is slow to import

    if main := next(page.pictures(folder.new_files, record, summary), None):
        write_atomically(folder.file("picture.png"), style.png(main.figure))


def _with_full_paths(node: object, folder: Path) -> Any:
    """A stored summary names its gains files relative to its folder, so the folder can move."""
    if isinstance(node, list):
        return [_with_full_paths(item, folder) for item in node]
    if not isinstance(node, dict):
        return node
    found = {key: _with_full_paths(value, folder) for key, value in node.items()}
    if isinstance(found.get("gains_file"), str):
        found["gains_file"] = str(folder / found["gains_file"])
    return found


def _command_line(words: list[str]) -> str:
    """The command without its output folder, so that running it again disturbs nothing."""
    command = ["jaxsk"]
    for before, word in itertools.pairwise(["", *words]):
        if before != "--out" and word.partition("=")[0] not in ("--out", "--overwrite"):
            command.append(word)
    return shlex.join(command)


def _open(request: CommandLine) -> dict[str, ScenarioFile]:
    """The laws to simulate, by label. One controller with one gains file counts as one law."""
    settings = parse_settings(request.settings)
    names = request.controllers
    gains = request.gains
    is_tuned = request.command not in ("simulate", "evaluate", "export")

    def read(controller: str | None, gains: Path | None = None) -> ScenarioFile:
        file = ScenarioFile.open(request.source, controller, gains, settings, is_tuned=is_tuned)
        return dataclasses.replace(file, meter=meter)

    if names == ["all"]:
        names = list(read(None).document.tables["controllers"])
    if len(names) <= 1 and len(gains) <= 1:
        file = read(next(iter(names), None), next(iter(gains), None))
        return {file.controller: file}
    tuned = {f"{x.controller} ({x.gains_path})": x for x in (read(None, path) for path in gains)}
    return {name: read(name) for name in names} | tuned
