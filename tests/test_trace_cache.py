"""Traced programs that outlast a command, and the processes that work beside one."""

import functools
import json
import os
import shutil
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from toys import approx, noisy_toy

import jaxsk
from jaxsk.compiler import trace_cache as kept
from jaxsk.compiler.descriptions import Indescribable, describe_value, rebuild_value
from jaxsk.core.arrays import as_arrays
from jaxsk.core.clock import Step
from jaxsk.simulation.batches import _simulate_one


def test_values_that_trace_differently_are_described_differently():
    values = [
        *(None, 0, False, 0.0, -0.0, "0", (0,), [0], {"a": 0}, {"b": 0}),
        *(np.zeros(2), np.zeros((2, 1)), np.zeros(2, int), np.r_[0, 1e-300]),
        *(jaxsk.PID, jaxsk.LQR, jaxsk.Units(1.0, 2.0), jaxsk.Units(2.0, 1.0)),
        *(jaxsk.simulate, jaxsk.load, functools.partial(jaxsk.simulate, seed=1)),
    ]
    assert len({json.dumps(describe_value(value)) for value in values}) == len(values)


@pytest.mark.parametrize("value", [lambda: 0, noisy_toy(), object(), approx])
def test_a_users_code_is_never_taken_to_be_unchanged(value):
    with pytest.raises(Indescribable):
        describe_value(value)


def test_only_jaxsks_own_records_are_rebuilt():
    layout = {
        "a": (0, [None]),
        "b": Step._make([0] * len(Step._fields)),
        "c": jaxsk.Units(1.0, 2.0),
    }
    assert rebuild_value(json.loads(json.dumps(describe_value(layout)))) == layout
    for name in ("subprocess:Popen", "jaxsk.cli.app:main", "jaxsk.cli.job:Job"):
        for kind in ("record", "dataclass", "function"):
            with pytest.raises(Indescribable):
                rebuild_value([kind, name, ["list", []]])


def test_a_kept_program_serves_other_values_but_no_other_structure(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSK_CACHE", str(tmp_path))
    monkeypatch.setattr(kept, "is_wanted", True)

    def is_traced_anew(**settings):
        scenario = jaxsk.load("halo-l1", set={"run.duration": "40 d"} | settings)
        monkeypatch.setattr(kept, "missed", [])
        found = kept.cached_jit(_simulate_one)(as_arrays(scenario), jnp.array(3), jnp.array(0), {})
        was_missed = bool(kept.missed)
        for name, value in jaxsk.simulate(scenario, seed=3).metrics.items():
            assert found.metrics[name].tolist() == approx(value, rel=1e-6)
        return was_missed

    assert is_traced_anew()
    assert not is_traced_anew(**{"spacecraft.max_thrust": "1 mN"})
    assert is_traced_anew(**{"spacecraft.limit_on": "norm"})
    for path in (tmp_path / "traced").iterdir():
        path.write_bytes(path.read_bytes()[:-20])
    assert is_traced_anew()
    monkeypatch.setattr(kept, "_source", lambda: "another release")
    assert is_traced_anew()


@pytest.mark.skipif(not shutil.which("taskset"), reason="only Linux forks")
def test_a_tune_gives_the_same_with_its_helpers_as_alone(tmp_path):
    def tuned(name, *before):
        words = ["tune", "halo-l1", "--set", 'run.duration="40 d"', "--out", name, "--json"]
        done = subprocess.run(
            [*before, sys.executable, "-m", "jaxsk", *words],
            cwd=tmp_path,
            env=os.environ | {"JAXSK_CACHE": str(tmp_path / "cache"), "JAX_NUM_CPU_DEVICES": "2"},
            capture_output=True,
        )
        summary = json.loads(done.stdout)
        assert summary["warnings"] == []
        return [summary[key] for key in ("margins", "fuel_floor")], (
            tmp_path / name / "picture.png"
        ).read_bytes()

    assert tuned("helped") == tuned("alone", "taskset", "-c", str(min(os.sched_getaffinity(0))))
