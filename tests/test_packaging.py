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
    "core compiler models control models.navigation simulation analysis optimize io export report "
    "gym cli"
).split()
#: A result describes itself through these, which it imports only when it is asked to.
ON_DEMAND = ("jaxsk.report", "jaxsk.analysis.statistics")


def test_the_wheel_holds_everything_and_runs_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
        assert {
            "jaxsk/py.typed",
            "jaxsk/report/page.html",
            f"jaxsk-{jaxsk.__version__}.dist-info/licenses/LICENSE",
        } <= set(wheel.namelist())
    script = "import jaxsk.io.config.documents as d; print(d.__file__, *d.built_in_names())"
    place, *names = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    ).split()
    assert Path(place).is_relative_to(tmp_path) and names == built_in_names()
    assert f"version: {jaxsk.__version__}" in (ROOT / "CITATION.cff").read_text()


def layer(module):
    return LAYERS.index(max((x for x in LAYERS if module.startswith(f"jaxsk.{x}.")), key=len))


def test_imports_point_one_way_and_form_no_cycle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in ROOT.glob("jaxsk/*/**/*.py")
    }
    graph = {}
    for name, path in modules.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                is_in_method = node.col_offset == 8
                if not (is_in_method and node.module.startswith(ON_DEMAND)):
                    names = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
                    graph[name] |= names & modules.keys()
        assert all(layer(other) <= layer(name) for other in graph[name]), name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)
