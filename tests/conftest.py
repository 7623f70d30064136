import gc
import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import pytest

import jaxsk  # noqa: F401  (switches on float64 before any test builds an array)
from jaxsk.cli.app import main
from jaxsk.compiler.backends.cuda import toolkit
from jaxsk.compiler.ir.operations import Unsupported

jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 10, 100)  # tracing makes millions of objects, and few of them are cycles


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        mark = item.get_closest_marker("slow_except")
        if mark and not any(word in item.callspec.id for word in mark.args):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Compiled programs pile up: 30,000 memory maps hold some 4 GB, and Linux allows 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXSK_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip(
            "set JAXSK_TEST_DATA to a folder of JPL and CCSDS files (see docs/architecture.md)"
        )
    return Path(folder)


@pytest.fixture
def ptxas():
    try:
        toolkit.toolkit()
    except Unsupported:
        pytest.skip("NVIDIA's ptxas is not installed")


@pytest.fixture
def unoptimised():
    """For tests of short runs, where LLVM's optimiser takes far longer than it saves."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def _not_strict(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["jaxsk", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        parsed = json.loads(out, parse_constant=_not_strict) if "--json" in words and out else None
        return SimpleNamespace(status=stop.value.code, out=out, err=err, json=parsed)

    return run
