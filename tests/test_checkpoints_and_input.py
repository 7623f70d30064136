"""Results that are never lost or swapped, and input that is never misread."""

import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from toys import PD, SMALL, approx, noisy_toy

import jaxsk
from jaxsk.core.identity import tie_store
from jaxsk.core.quantities import Scales, to_model
from jaxsk.io.config import references
from jaxsk.io.config.case_tables import read_cases
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.store.results import JobKey, ResultFolder


@pytest.fixture
def small(tmp_path):
    (path := tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    return path


def test_jobs_that_start_together_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = [ResultFolder(None, "job", JobKey("same", ""), n == 2) for n in range(3)]
    assert [folder.path.name for folder in folders] == ["job", "job-2", "job-3"]
    with pytest.raises(jaxsk.InputError, match="in use"):
        ResultFolder(folders[0].path, "job", JobKey("other", ""), overwrite=True)
    folders[1].save("stage", {"x": 1.0})
    for folder in folders:
        folder.release()
    assert [path.name for path in Path("results").iterdir()] == ["job-2"]
    assert ResultFolder(folders[1].path, "job", JobKey("same", "")).load("stage")["x"] == 1


def test_three_commands_at_once_keep_three_results(small):
    command = [sys.executable, "-m", "jaxsk", "evaluate", small, "--runs", "4", "--seed"]
    jobs = [subprocess.Popen([*command, seed], cwd=small.parent) for seed in "112"]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert len(list(small.parent.glob("results/*/result.json"))) == 3


class Softer(PD):
    def command(self, memory, seen):
        return super().command(memory, seen) / 2


def test_a_checkpoint_refuses_another_job_and_resumes_its_own(tmp_path):
    scenario, store = noisy_toy(), jaxsk.Checkpoint(tmp_path)
    first = jaxsk.evaluate(scenario, 8, store=store)
    for other, seed, word in [
        (scenario.with_gains(kp=9.000001), 0, "law.kp"),
        (scenario.with_run(duration=9.0), 0, "run.duration"),
        (
            scenario.replace(law=Softer(kp=9.0, kd=6.0)),
            0,
            "law",
        ),
        (scenario, 1, "seed"),
    ]:
        for same_folder in (store, jaxsk.Checkpoint(tmp_path)):
            with pytest.raises(jaxsk.InputError, match=f"another job.*{word}"):
                jaxsk.evaluate(other, 8, seed, store=same_folder)
    with pytest.raises(jaxsk.InputError, match="another job"):
        jaxsk.tune(scenario, store=store)
    fewer = jaxsk.evaluate(noisy_toy(), 5, store=jaxsk.Checkpoint(tmp_path))
    assert fewer.compile_s == 0 and list(fewer.metrics["delta_v_m_s"]) == list(
        first.metrics["delta_v_m_s"][:5]
    )


def test_a_checkpoint_knows_the_constants_that_a_users_law_reads(tmp_path):
    def job(stiffness):
        class Spring(jaxsk.AbstractLaw):
            def command(self, memory, seen):
                return -stiffness * seen.error

        tie_store(jaxsk.Checkpoint(tmp_path), law=Spring())

    job(1.0)
    job(1.0)
    with pytest.raises(jaxsk.InputError, match=r"another job.*stiffness"):
        job(2.0)


def test_a_case_may_be_named_with_a_hash_and_a_comment_is_still_one(tmp_path):
    def read(*lines):
        (path := tmp_path / "cases.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_cases(path, jaxsk.load("hill-hold"))

    mass = "spacecraft.mass [kg]"
    found = read(f"name,{mass}", "#1,12", "# 2,13", "#tests", "# old,15", "#b,16", "c,14")
    assert found.names == ["#1", "# 2", "#b", "c"]
    assert list(found.columns["spacecraft.mass"]) == [12, 13, 16, 14]
    assert read(f"{mass},name", "#12,old", "13,#1").names == ["#1"]
    for error in ("#N/A", "#DIV/0!", "#NAME?", "#WERT!", "#NV", "#####"):  # a spreadsheet's
        with pytest.raises(jaxsk.InputError, match="line 3"):
            read(f"{mass},name", "13,first", f"{error},second")


def test_a_range_may_mix_units():
    fault = {"onset": {"uniform": ["10 Days", "1 period"]}, "duration": "9e6 Milliseconds"}
    assert jaxsk.load("halo-l1", set={"faults": [fault]}).faults[0].onset.low > 0


def test_the_fingerprint_covers_the_order_of_limits_and_every_file(small):
    def details(settings):
        return ScenarioFile.open(small, settings=settings).details()

    limits = {"mean_error": "1 m", "max_error": "9 m"}
    assert details({"tune.limits": limits}) != details(
        {"tune.limits": dict(reversed(limits.items()))}
    )
    for system in (
        {"model": "relative", "name": "sun-earth", "leader": {"file": str(small.with_name("x"))}},
        {"model": "ephemeris", "kernel": str(small.with_name("x"))},
    ):
        small.with_name("x").write_bytes(b"one")
        before = details({"system": system})
        small.with_name("x").write_bytes(b"two")
        assert details({"system": system}) != before


class Networked(jaxsk.AbstractLaw):
    network: eqx.nn.MLP
    root: float = jaxsk.gain("m^0.5/s^1.5", 1.0)
    voltage: float = jaxsk.quantity("V", 1.0)

    def command(self, memory, seen):
        return -self.root * self.voltage * self.network(seen.error)


def test_a_laws_network_and_odd_units_are_saved_whole(tmp_path):
    ours, blank = (Networked(eqx.nn.MLP(3, 3, 4, 1, key=jax.random.key(n))) for n in (0, 1))
    scenario = jaxsk.load("halo-l1").replace(law=ours.replace(root=2.0, voltage=28.0))
    jaxsk.save_gains(path := tmp_path / "gains.toml", scenario)
    again = jaxsk.load("halo-l1", gains=path, like=blank).law
    assert eqx.tree_equal(
        jax.tree.map(np.asarray, eqx.filter(again.network, eqx.is_array)),
        jax.tree.map(np.asarray, eqx.filter(ours.network, eqx.is_array)),
    )
    assert (again.root, again.voltage) == approx((2, 28), rel=1e-14)
    in_si = 2 * scenario.units.length**0.5 / scenario.units.time**1.5
    assert f'"{in_si:.12g}'[:12] in path.read_text(encoding="utf-8")
    with pytest.raises(jaxsk.InputError, match=r"weights.law.network.*shape"):
        jaxsk.load(
            "halo-l1", gains=path, like=Networked(eqx.nn.MLP(3, 3, 5, 1, key=jax.random.key(0)))
        )


def test_letter_case_never_changes_a_value_silently():
    lengths = [to_model(text, "m", Scales()) for text in ("110 Mm", "110 mm", "110 KM", "110 M")]
    assert lengths == approx([110e6, 0.11, 110e3, 110])
    with pytest.warns(match="'MM' was read as 'mm'"):
        assert to_model("5 MM/S", "m/s", Scales()) == approx(0.005)
    for text, unit in (("3 Ms", "s"), ("2 Mg", "kg"), ("9 NM", "m"), ("1 Pm", "m"), ("4 MN", "N")):
        with pytest.raises(jaxsk.InputError, match=r"unclear|unknown unit"):
            to_model(text, unit, Scales())


def test_a_quoted_version_and_a_row_of_units_are_accepted(small):
    small.write_text(SMALL.replace("version = 1", 'version = "1"'), encoding="utf-8")
    table = "name,injection.position.x,spacecraft.mass\n,[cm],kg\nlight,50,9\n"
    (path := small.with_name("cases.csv")).write_text(table, encoding="utf-8")
    cases = read_cases(path, jaxsk.load(small))
    assert cases.names == ["light"] and np.ravel([*cases.columns.values()]) == approx([0.5, 9])


def test_all_bad_keys_are_named_at_once_before_any_orbit_is_found(cli, monkeypatch):
    monkeypatch.setattr(references.FamilyMember, "make", None)
    wrong = {
        "spacecraft.mass=500 kgm": "'500 kgm'",
        "sensor.position_noise=-1 km": "'-1 km'",
        "run.durration=9 d": "did you mean 'duration'",
        "controllers.pid.kp=high": "'high'",
        "tune.limits.mean_error=5 s": "'5 s'",
        "reference.point=L7": "'L7'",
    }
    done = cli("tune", "halo-l1", *(f"--set={setting}" for setting in wrong))
    lines = done.err.splitlines()
    assert done.status == 2 and len(lines) == len(wrong)
    for setting, words in wrong.items():
        assert any(f": {setting.partition('=')[0]}: " in line and words in line for line in lines)


def test_mistakes_are_named_together_even_if_the_units_are_unknown(small):
    wrong = {
        "system.altitude": "5 kg",
        "run.duration": None,
        "run.durration": "2 periods",  # counts once, with the missing key
        "injection.velocity": ["1 m/s", "2 m/s"],
        "controllers.gentle.observer_bandwidth": "-1 1/period",
        "tune.over": "most",  # only a command that tunes reads it
    }
    with pytest.raises(jaxsk.InputError) as caught:
        ScenarioFile.open(small, settings=wrong)
    named = {error.key for error in (caught.value, *caught.value.others)}
    assert named == wrong.keys() - {"run.duration", "tune.over"}
    with pytest.raises(jaxsk.InputError) as caught:
        ScenarioFile.open(small, settings={f"sensor.key_{n}": 1 for n in range(30)})
    assert len(str(caught.value).splitlines()) == 20


def run_with(environment, *words):
    command = [sys.executable, *words]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_the_environment_cannot_crash_the_command(small):
    (flags := small.with_name("flags")).write_text("--xla_cpu_enable_fast_math=false\n")
    done = run_with({"T": "tmp", "XLA_FLAGS": str(flags)}, "-m", "jaxsk", "simulate", small)
    assert done.returncode == 0, done.stderr
    cluster = {
        "JAX_NUM_PROCESSES": "1",
        "JAX_PROCESS_ID": "0",
        "JAX_COORDINATOR_ADDRESS": "localhost",
    }
    done = run_with(cluster, "-m", "jaxsk", "evaluate", small, "--distributed")
    assert done.returncode == 2 and "HOST:PORT" in done.stderr and "Traceback" not in done.stderr


def test_the_command_computes_with_the_options_that_python_has(cli):
    before = os.environ.get("XLA_FLAGS")
    assert cli("list").status == 0 and os.environ.get("XLA_FLAGS") == before


IMPORT_AND_REPORT = """
import json, os, jax
from jax._src.xla_bridge import backends_are_initialized
jax.config.update("jax_persistent_cache_min_compile_time_secs", 7.0)
before = dict(os.environ)
import jaxsk
assert dict(os.environ) == before and not backends_are_initialized()
platforms = jax.config.jax_platforms
jax.config.update("jax_platforms", "cpu")
loop = jax.jit(lambda x: jax.lax.fori_loop(0, 9, lambda _, x: jax.numpy.sin(x), x))
loop.lower(jax.numpy.ones(3000)).compile()
options = jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
assert b"small_while_loop_byte_threshold" in options and b"disable_new_fusion_emitters" in options
assert jax.config.jax_enable_x64 and jax.config.jax_persistent_cache_min_compile_time_secs == 7
print(json.dumps([platforms, jax.device_count()]))
"""


@pytest.mark.parametrize(
    ("variables", "platforms"),
    [
        ({"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cuda", "JAX_ENABLE_X64": "0"}, "cuda,cpu"),
        ({"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}, None),
        ({"XLA_FLAGS": "no-such-file", "JAX_NUM_CPU_DEVICES": "3"}, None),
    ],
)
def test_importing_configures_jax_and_leaves_the_environment_alone(variables, platforms):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, "-c", IMPORT_AND_REPORT]
    done = subprocess.run(command, env=clean | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [platforms, 3]


def test_float32_is_refused_with_the_remedy():
    scenario = noisy_toy()
    for work in (lambda: jaxsk.simulate(scenario), lambda: jaxsk.load("halo-l1")):
        with jax.enable_x64(False), pytest.raises(jaxsk.InputError, match="switch it on"):
            work()
