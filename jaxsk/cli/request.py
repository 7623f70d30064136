"""The options that the commands which simulate a scenario have in common."""

import dataclasses
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class CommandLine:
    command: str
    source: str
    controllers: list[str]
    gains: list[Path]
    settings: list[str]
    seed: int
    out: Path | None
    overwrite: bool
    distributed: bool
    device: str
    words: list[str]
