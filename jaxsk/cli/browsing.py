"""The commands `list` and `init`, which simulate nothing."""

import re

from jaxsk.cli.console import Outcome
from jaxsk.core.errors import unknown
from jaxsk.core.text import Table
from jaxsk.io.config.documents import BUILT_IN, Document, built_in_names


def list_scenarios() -> Outcome:
    entries = []
    rows = []
    for name in built_in_names():
        tables = Document.read(name).tables
        laws = list(tables["controllers"])
        entries.append({"name": name, "controllers": laws, "description": tables["description"]})
        rows.append([name, ", ".join(laws), tables["description"]])
    table = Table("Built-in scenarios", ["name", "controllers", ""], rows)
    return Outcome({"scenarios": entries}, table.text())


def init(name: str) -> Outcome:
    if name not in built_in_names():
        raise unknown("built-in scenario", name, built_in_names())
    text = (BUILT_IN / f"{name}.toml").read_text(encoding="utf-8")
    note = r"# Everything else comes from the scenario below; 'jaxsk init \1' prints it.\n\g<0>"
    text = re.sub(r'(?m)^extends = "(.*)"', note, text)
    heading = f"# From the built-in '{name}'. Save it, edit it, and run: jaxsk simulate FILE"
    return Outcome({}, f"{heading}\n{text.rstrip()}")
