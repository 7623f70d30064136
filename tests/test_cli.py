import csv
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from toys import SMALL, approx

import jaxsk

FUEL = "delta_v_m_s"
STORED = Path(__file__).parent / "stored" / "version-1"


@pytest.fixture(autouse=True)
def small(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def keys_of(node, path=""):
    """Every key of some JSON, by its path."""
    if isinstance(node, list):
        return {key for item in node for key in keys_of(item, path)}
    children = node.items() if isinstance(node, dict) else ()
    return {path, *(key for name, child in children for key in keys_of(child, f"{path}.{name}"))}


def page(cli, folder):
    assert cli("report", folder).status == 0
    text = Path(folder, "report.html").read_text(encoding="utf-8")
    assert "<b>" not in text and "&lt;b&gt;µ" in text and "<script" not in text
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', text))
    return text


def test_help_version_and_list_do_not_import_the_simulator():
    script = "import sys; from jaxsk.cli.app import app\n"
    script += (
        "for w in ('--help', '--version', 'list'):\n try: app([w])\n except SystemExit: pass\n"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script + "assert 'equinox' not in sys.modules"], text=True
    )
    assert f"jaxsk {jaxsk.__version__}" in output and "akiyama-srp" in output


def test_the_headline_tune_meets_its_target_on_new_draws(cli):
    tuned = cli("tune", "halo-l1", "--json")
    assert tuned.status == 0 and tuned.json["feasible"] and "refining" in tuned.err
    assert (
        tuned.json["before"]["metrics"][FUEL]["mean"] > 10
        and 1 < tuned.json["fuel_floor"]["ratio"] < 1.3
    )
    fresh = cli(
        "evaluate",
        "halo-l1",
        "--runs",
        256,
        "--seed",
        12345,
        "--gains",
        tuned.json["gains_file"],
        "--json",
    ).json
    assert (
        fresh["failed"] == 0
        and fresh["metrics"][FUEL]["mean"] <= 1.90
        and fresh["metrics"]["mean_error_km"]["mean"] <= 5
    )
    assert Path("results/halo-l1-tune/picture.png").read_bytes().startswith(b"\x89PNG")


def test_a_limit_cycle_and_a_drift_end_truthfully(cli):
    printed = [
        "--set",
        "controllers.adrc.filter_factor=1e-4",
        "--set",
        "controllers.adrc.filter_slope=5e-4",
    ]
    cycling = cli("simulate", "zhu-isee3", *printed, "--json")
    assert cycling.json["metrics"]["mean_error_axes_km"][0] == approx(790, rel=0.05)
    assert cycling.json["metrics"]["settling_time_s"] is None and "too coarse" in cycling.err
    drifting = cli(
        "simulate",
        "halo-l1",
        "--set",
        "controllers.adrc={kind='pid', kp=0, ki=0, kd=1e-9, filter_bandwidth=1}",
        "--json",
    )
    assert (
        drifting.status == 1
        and drifting.json["status"] == "diverged"
        and drifting.json["end_time_s"] < 365 * 86400
    )


def test_a_step_that_rings_is_halved_or_if_fixed_refused_with_the_one_that_would_do(cli):
    words = "simulate", "cai-emff", "--set", "run.step=12.5 ms"
    assert "cut into 2 parts" in cli(*words).err
    done = cli(*words, "--set", "run.refine=false")
    assert (
        done.status == 2 and "rings above 10.59 ms" in done.err and 'run.step = "5.29' in done.err
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["simulate", "absent.toml"], "absent.toml: no such file"),
        (["simulate", "halo-l2"], "did you mean 'halo-l1'"),
        (["simulate", "small.toml", "--controller", "gentel"], "did you mean 'gentle'"),
        (
            ["simulate", "small.toml", "--gains", "small.toml"],
            "give a file that tune or learn wrote",
        ),
        (["simulate", "small.toml", "--set", "run.duraton=5 s"], "with --set: run.duraton"),
        (["simulate", "small.toml", "--seed", "-1"], "--seed"),
        (["simulate", "small.toml", "--oem", "x.oem"], "an OEM needs dates and inertial axes"),
        (["evaluate", "small.toml", "--runs", "0"], "at least 1"),
        (["tune", "small.toml", "--set", "tune.limits.mean_eror=1 m"], "did you mean 'mean_error'"),
        (
            ["tune", "small.toml", "--set", "tune.minimize=max_burn"],
            "unknown metric for this scenario",
        ),
        (["report", "."], "is not a result folder"),
        (["simulate", "small.toml", "--gains", "."], "is a folder; give a gains file"),
        (["tune", "small.toml", "--set", "tune.limits.max_error_p95=1 m"], 'over = "p95"'),
        (["simulate", "small.toml", "--set", "spacecraft.max_thrust=12 mn"], "mean 'mN'?"),
        (
            ["simulate", "halo-l1", "--set", "system.name=sun-mars"],
            "choices are sun-earth, earth-moon",
        ),
        (["simulate", "halo-l1", "--set", "reference.amplitude_x=9 km"], "or 'amplitude'?"),
    ],
)
def test_bad_commands_say_why_and_leave_nothing(words, message, cli, tmp_path):
    done = cli(*words)
    assert done.status == 2 and message in done.err.splitlines()[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["small.toml"]


def test_evaluate_compares_laws_and_any_run_replays(cli):
    found = cli(
        "evaluate",
        "small.toml",
        "--runs",
        100,
        "--controller",
        "all",
        "--sampling",
        "sobol",
        "--out",
        "out",
        "--json",
    ).json
    assert found["runs"] == 100 and found["timing"].keys() == {
        "compile_s",
        "run_s",
        "device",
        "backend",
    }
    assert found["metrics"][FUEL].keys() >= {"mean", "std", "p50", "p95", "p99", "max"}
    first, second = (
        np.array([float(row[FUEL]) for row in rows(f"out/{name}.csv")])
        for name in ("runs", "runs-2")
    )
    np.testing.assert_array_equal(first, np.load("out/runs.npz")[FUEL])
    assert found["differences"]["gentle"]["metrics"][FUEL]["mean"] == approx(
        (second - first).mean()
    )
    replayed = cli(
        "simulate", "small.toml", "--cases", "out/runs.csv", "--index", 41, "--out", "one", "--json"
    ).json
    assert replayed["metrics"][FUEL] == approx(first[41], rel=1e-12)
    assert np.load("one/history.npz")["error_km"].shape == (201, 3)
    assert page(cli, "out").count("<img") == 2 and "The run finished" in page(cli, "one")


@pytest.mark.parametrize(("share", "is_beyond"), [(0.99, True), (1.01, False)])
def test_evaluate_cautions_of_a_limit_that_its_runs_exceed(share, is_beyond, cli):
    errors = jaxsk.evaluate(jaxsk.load("small.toml"), 100).metrics["max_error_km"]
    limit = f"{{limit='{share * np.quantile(errors, 0.95)} km', over='p95'}}"
    words = "--runs", 100, "--out", "out", "--set", f"tune.limits={{max_error={limit}}}"
    done = cli("evaluate", "small.toml", *words)
    assert done.status == 0
    assert ("beyond the limit" in done.out, "beyond the limit" in page(cli, "out")) == (
        is_beyond,
    ) * 2


def test_cases_keep_their_names_as_text_and_grids_are_drawn(cli):
    Path("cases.csv").write_text("name,injection.position.x [m]\n=1+1,2\nnear,0.1\n")
    cli("evaluate", "small.toml", "--cases", "cases.csv", "--out", "out")
    assert [(row["name"], row["injection.position.x [m]"]) for row in rows("out/runs.csv")] == [
        ("'=1+1", "2.0"),
        ("near", "0.1"),
    ]
    sweep = ["--grid", "controller_bandwidth=0.05:0.2:3", "--grid", "observer_bandwidth=0.5,1"]
    assert cli("evaluate", "small.toml", *sweep, "--out", "grid", "--json").json["grid"]["axes"][
        "controller_bandwidth"
    ] == approx([0.05, 0.1, 0.2])
    assert "The grid" in page(cli, "grid")


def test_a_result_is_replaced_only_when_asked_and_other_files_stay(cli):
    cli("evaluate", "small.toml", "--runs", 100, "--out", "out")
    Path("out/notes.txt").write_text("mine")
    before = Path("out/result.json").read_text()
    assert (
        cli("simulate", "small.toml", "--out", "out").status == 2
        and Path("out/result.json").read_text() == before
    )
    assert cli("simulate", "small.toml", "--out", "out", "--overwrite").status == 0
    assert Path("out/notes.txt").read_text() == "mine" and not Path("out/runs.csv").exists()
    folders = [
        cli("evaluate", "small.toml", "--runs", 100, "--json").json["folder"] for _ in range(2)
    ]
    assert [Path(folder).name for folder in folders] == ["small-evaluate", "small-evaluate-2"]


def mark(folder):
    """Change a saved run, which tells one that is kept from one that is flown again."""
    saved = dict(np.load(path := f"{folder}/checkpoint/0-runs-0.npz"))
    saved[f"metric:{FUEL}"][0] = 123
    np.savez(path, **saved)


@pytest.mark.slow
def test_a_killed_evaluation_resumes(cli):
    words = [
        "evaluate",
        "small.toml",
        "--runs",
        "20000",
        "--block",
        "4",
        "--set",
        "run.step=0.05 s",
        "--out",
        "out",
    ]
    process = subprocess.Popen([sys.executable, "-m", "jaxsk", *words])
    while process.poll() is None and not Path("out/checkpoint/0-runs-0.npz").exists():
        time.sleep(0.05)
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL and "unfinished" in cli("report", "out").err
    assert cli(*words, "--seed", 1).status == 2
    mark("out")
    assert "Resuming" in cli(*words, "--block", 32).err
    whole = jaxsk.evaluate(jaxsk.load("small.toml", set={"run.step": "0.05 s"}), 20_000)
    np.testing.assert_allclose(
        np.load("out/runs.npz")[FUEL], [123, *whole.metrics[FUEL][1:]], rtol=1e-11
    )


def test_a_missed_limit_exits_1_and_the_page_opens_with_it(cli):
    done = cli(
        "tune",
        "small.toml",
        "--set",
        "tune.limits.mean_error=1 mm",
        "--set",
        "tune.iterations=5",
        "--out",
        "out",
    )
    assert done.status == 1 and "NOT met: mean error" in done.out and "mean before" in done.out
    assert re.search(r'verdict bad">\s*<p>The limits are NOT met', page(cli, "out"))


def test_pareto_writes_gains_for_each_point(cli):
    front = cli("pareto", "small.toml", "--levels", "0.1 m,0.4 m", "--out", "out", "--json").json[
        "fronts"
    ]["adrc"]
    assert front[0]["objective"] > front[1]["objective"] and front[1]["reached"] <= 4e-4
    assert jaxsk.load("small.toml", gains=front[0]["gains_file"]).law.controller_bandwidth != 0.2
    assert "The front" in page(cli, "out")


@pytest.mark.usefixtures("unoptimised")
def test_a_learned_law_is_compared_and_works_as_gains(cli):
    settings = ["--set", "learn={schedule='rule', steps=30, baselines=['gentle']}"]
    found = cli("learn", "small.toml", *settings, "--out", "out", "--json").json
    assert found["feasible"] and len(found["comparison"]) == 4 and found["frozen"]
    assert found["comparison"]["as trained"].keys() == {
        "learned",
        "as given",
        "best fixed",
        "tuned gentle",
    }
    again = cli(
        "evaluate",
        "small.toml",
        "--gains",
        found["gains_file"],
        "--runs",
        1000,
        "--seed",
        found["seeds"]["test"],
        "--json",
    ).json
    assert again["metrics"][FUEL]["mean"] == approx(
        found["after"]["metrics"][FUEL]["mean"], rel=1e-9
    )
    assert "The learned schedule" in page(cli, "out")


@pytest.mark.usefixtures("unoptimised")
def test_everything_stored_in_version_1_still_opens(cli, tmp_path):
    import json

    import jax

    shutil.copytree(STORED, tmp_path / "old")
    for folder in ("simulate", "evaluate", "tune", "pareto", "learn"):
        assert "To reproduce it" in page(cli, f"old/{folder}")
    for folder in ("tune", "learn"):
        summary = json.loads(Path(f"old/{folder}/result.json").read_text())["summary"]
        scenario = jaxsk.load(f"old/{folder}/scenario.toml", gains=f"old/{folder}/gains.toml")
        seed = summary["seeds"].get("validation") or summary["seeds"]["test"]
        assert jaxsk.simulate(scenario, seed).metrics[FUEL] == approx(
            np.load(f"old/{folder}/runs-after.npz")[FUEL][0], rel=1e-9
        )
    mark("old/interrupted")
    resumed = cli(
        "evaluate",
        "old/evaluate/scenario.toml",
        "--runs",
        128,
        "--out",
        "old/interrupted",
        "--json",
    )
    assert "Resuming" in resumed.err and resumed.json["runs"] == 128
    assert np.load("old/interrupted/runs.npz")[FUEL][0] == 123
    resumed = cli("tune", "old/tune/scenario.toml", "--out", "old/interrupted-tune", "--json")
    assert "Resuming" in resumed.err and resumed.json["feasible"]
    old = json.loads(Path("old/tune/result.json").read_text())["summary"]
    assert not keys_of(old) - keys_of(resumed.json)
    assert jaxsk.load("halo-l1", gains="old/reference-gains.toml").reference.order == 2
    for kind in ("mlp", "recurrent"):
        assert jaxsk.load("small.toml", gains=f"old/{kind}-gains.toml").law.schedule.readout.any()
    step = jax.export.deserialize(bytearray(Path("old/step.bin").read_bytes()))
    assert step.call(np.zeros(11), np.float64(0), np.ones(3), np.zeros(3))[1][0] == -0.05


def test_the_page_renders_in_a_browser(cli, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    shutil.copytree(STORED / "tune", tmp_path / "old")
    page(cli, "old")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --enable-logging=stderr"
    flags = flags.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "old/report.html").as_uri(),
    ]
    shown = subprocess.run(command, text=True, timeout=120, capture_output=True, check=True)
    assert "<p>All limits are met.</p>" in shown.stdout
    assert "Content Security Policy" not in shown.stderr  # which would block pictures or styles
