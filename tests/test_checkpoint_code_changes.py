"""A checkpoint never hands back the figures of code that has changed."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest

import jaxsk
from jaxsk.core.identity import tie_store

HELPERS = """
import functools, types
STIFFNESS = 1.0
settings = types.SimpleNamespace(stiffness=1.0)
class Plain:
    def __init__(self): self.stiffness, self.itself = 1.0, self
    def push(self, x): return 1.0 * x
plain = Plain()
def pd(x): return 1.0 * x
def keyword(x, *, stiffness=1.0): return stiffness * x
def nested(x): return (lambda: STIFFNESS)() * x
def deep(x): return deeper(x)
def deeper(x): return deepest(x)
def deepest(x): return deep(x) if x is None else pd(x)
"""
LAW = """
import jaxsk, {imports}
class Law(jaxsk.AbstractLaw):
    def command(self, memory, seen):
        {statement}
        return -{push}
"""
WAYS = {
    "helpers.pd(seen.error)": "def pd(x): return ",
    "helpers.STIFFNESS * seen.error": "STIFFNESS = ",
    "helpers.settings.stiffness * seen.error": "SimpleNamespace(stiffness=",
    "helpers.plain.stiffness * seen.error": "self.itself = ",
    "helpers.plain.push(seen.error)": "push(self, x): return ",
    "helpers.keyword(seen.error)": "*, stiffness=",
    "helpers.nested(seen.error)": "STIFFNESS = ",
    "helpers.deep(seen.error)": "def pd(x): return ",
}


@pytest.fixture
def law(tmp_path, monkeypatch):
    """Makes one as a new process would, from these sources."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("helpers", "their_law"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    def made(helpers, push="helpers.pd(seen.error)", imports="helpers", statement="pass"):
        (tmp_path / "helpers.py").write_text(helpers)
        source = LAW.format(push=push, imports=imports, statement=statement)
        (tmp_path / "their_law.py").write_text(source)
        forget()
        return importlib.import_module("their_law").Law()

    yield made
    forget()


def edited(before):
    return HELPERS.replace(f"{before}1.0", f"{before}2.0")


@pytest.mark.parametrize("push", WAYS)
def test_an_edit_to_what_a_law_reaches_is_refused_and_any_other_is_not(push, law, tmp_path):
    store = jaxsk.Checkpoint(tmp_path / "store")
    tie_store(store, law=law(HELPERS, push))
    tie_store(store, law=law(f"# A note.\nUNUSED = 3\n{HELPERS}", push))
    with pytest.raises(jaxsk.InputError, match="another job"):
        tie_store(store, law=law(edited(WAYS[push]), push))


@pytest.mark.parametrize(
    "how",
    [
        {"statement": "import helpers"},
        {"statement": "from helpers import deep", "push": "deep(seen.error)"},
    ],
)
def test_so_is_an_edit_to_a_module_that_it_imports_when_it_runs(how, law, tmp_path):
    store = jaxsk.Checkpoint(tmp_path / "store")
    for _ in range(2):
        tie_store(store, law=law(HELPERS, imports="math", **how))
    with pytest.raises(jaxsk.InputError, match="another job"):
        tie_store(store, law=law(edited("def pd(x): return "), imports="math", **how))


def test_a_checkpoint_of_release_1_7_keeps_its_runs(law, tmp_path):
    stored = Path(__file__).parent / "stored/release-1.7/users-law"
    store = jaxsk.Checkpoint(shutil.copytree(stored, tmp_path / "store"))
    scenario = jaxsk.load("hill-hold").replace(law=law(HELPERS))
    if sys.version_info[:2] != (3, 11):
        pytest.skip("the sample knows its law by the bytecode of Python 3.11")
    with pytest.warns(UserWarning, match="cannot tell if your modules have changed"):
        assert jaxsk.evaluate(scenario, 4, store=store).compile_s == 0
    with pytest.raises(jaxsk.InputError, match=r"another job.*seed"):
        jaxsk.evaluate(scenario, 4, seed=1, store=store)
