import ast
import graphlib
import subprocess
import sys
import zipfile
from pathlib import Path

import jaxsk
from jaxsk.io.config.documents import built_in_names

ROOT = Path(__file__).parent.parent
LAYERS = (
    "core compiler models control simulation analysis optimize io export report gym cli"
).split()


def test_the_wheel_holds_everything_and_runs_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
        assert {"jaxsk/py.typed", f"jaxsk-{jaxsk.__version__}.dist-info/licenses/LICENSE"} <= set(
            wheel.namelist()
        )
    script = "import jaxsk.io.config.documents as d; print(d.__file__, *d.built_in_names())"
    place, *names = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    ).split()
    assert Path(place).is_relative_to(tmp_path) and names == built_in_names()
    assert f"version: {jaxsk.__version__}" in (ROOT / "CITATION.cff").read_text()


def test_imports_point_one_way_and_form_no_cycle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in ROOT.glob("jaxsk/*/**/*.py")
    }
    graph = {}
    for name, path in modules.items():
        imports = [
            node
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        graph[name] = {
            m
            for node in imports
            for m in (node.module, *(f"{node.module}.{a.name}" for a in node.names))
            if m in modules
        }
        assert all(
            LAYERS.index(m.split(".")[1]) <= LAYERS.index(name.split(".")[1]) for m in graph[name]
        ), name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)
