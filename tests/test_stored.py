"""What release 1.7 stored replays, though it rests on defaults that have changed since."""

import json
import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest
from toys import approx

import jaxsk
from jaxsk.core.identity import tie_store
from jaxsk.core.text import to_plain
from jaxsk.io.migrate import upgrade_record
from jaxsk.io.store.results import read_result
from jaxsk.optimize.parameters.blocks import LinearBlock
from jaxsk.optimize.parameters.network import first_weights
from jaxsk.report.summaries import SUMMARY_OF_COMMAND
from jaxsk.report.tables import headline, tables_of

STORED = Path(__file__).parent / "stored/release-1.7"
CASES = Path(__file__).parent / "cases/defaults"
FIGURES = ("delta_v_m_s", "final_error_km", "end_time_s")


#: That law saturates in a limit cycle, which amplifies rounding: release 1.7 itself gave runs alone
#: that differ by 0.9 % from those of its batch.
CHAOTIC = 0.02


def assert_replayed(batch, file):
    stored, ours = np.load(file), batch.to_pandas()
    for name in FIGURES:
        assert ours[name].tolist() == approx(stored[name][: batch.runs], rel=1e-6), name


@pytest.mark.parametrize(
    "name", ["observer", "cut-off", "aliased", "mean-elements", "low-0.5", "low-3", "high"]
)
def test_a_batch_replays_its_runs(name):
    record = json.loads((STORED / name / "result.json").read_text("utf-8"))
    for controller, file in record["runs"].items():
        scenario = jaxsk.load(STORED / name / "scenario.toml", controller)
        assert_replayed(jaxsk.evaluate(scenario, 2, record["seed"]), STORED / name / file)


def test_so_does_one_of_a_regulator_with_no_weights():
    batch = jaxsk.evaluate(jaxsk.load(STORED / "bare-lqr/scenario.toml", "lqr"), 8)
    stored = np.load(STORED / "bare-lqr/runs.npz")["delta_v_m_s"]
    assert batch.metrics["delta_v_m_s"] == approx(stored, rel=CHAOTIC)


def test_a_tune_replays_its_runs_before_and_after_and_keeps_its_limit_on_the_mean(cli):
    folder = STORED / "peak"
    seed = json.loads((folder / "result.json").read_text("utf-8"))["summary"]["seeds"]["validation"]
    for side, gains in (("before", None), ("after", folder / "gains.toml")):
        scenario = jaxsk.load(folder / "scenario.toml", "bare", gains=gains)
        assert_replayed(jaxsk.evaluate(scenario, 8, seed), folder / f"runs-{side}.npz")
    done = cli("evaluate", folder / "scenario.toml", "--gains", folder / "gains.toml", "--json")
    assert done.json["metrics"]["max_error_km"]["p99"] > 250 and not done.json["cautions"]


def test_a_copy_of_its_scenario_gets_the_defaults_of_today(tmp_path):
    copied = shutil.copy(STORED / "bare-lqr/scenario.toml", tmp_path)
    assert jaxsk.load(copied, "lqr").law.q.max() < 0.1


def test_a_result_of_today_writes_down_what_was_proposed(cli):
    cli("evaluate", CASES / "bare-lqr.toml", "--controller", "all", "--runs", 2, "--out", "out")
    record = json.loads(Path("out/result.json").read_text("utf-8"))
    for controller, file in record["runs"].items():
        # A longer run would have other proposals.
        gains, written = (
            jaxsk.load(source, controller, set=settings).gains
            for source, settings in (
                (CASES / "bare-lqr.toml", {}),
                ("out/scenario.toml", {"run.duration": "9 h"}),
            )
        )
        for name, gain in gains.items():
            assert written[name].value == approx(gain.value, rel=1e-14)
        assert_replayed(
            jaxsk.evaluate(jaxsk.load("out/scenario.toml", controller), 2), f"out/{file}"
        )


def test_an_unfinished_batch_ends_as_it_began(cli):
    shutil.copytree(STORED / "interrupted-bare-lqr", "out")
    words = "--controller", "lqr", "--runs", 8, "--block", 2, "--out", "out", "--json"
    done = cli("evaluate", CASES / "bare-lqr.toml", *words)
    assert "Resuming" in done.err and "that release's defaults" in done.json["warnings"][0]
    whole = np.load(STORED / "bare-lqr/runs.npz")["delta_v_m_s"]
    ours = np.load("out/runs.npz")["delta_v_m_s"]
    assert ours[:4].tolist() == whole[:4].tolist() and ours == approx(whole, rel=CHAOTIC)
    assert jaxsk.load("out/scenario.toml", "lqr").law.q.tolist() == [1] * 6


def test_an_unfinished_tune_ends_as_it_began(cli):
    shutil.copytree(STORED / "interrupted-peak", "out")
    done = cli("tune", STORED / "peak.toml", "--controller", "bare", "--out", "out", "--json")
    whole = json.loads((STORED / "peak/result.json").read_text("utf-8"))["summary"]
    assert "Resuming" in done.err and done.json["feasible"]
    assert done.json["objective"]["value"] == approx(whole["objective"]["value"], rel=0.01)


@pytest.mark.parametrize(
    ("name", "controller", "key", "value"),
    [("bare-lqr", "lqr", "controllers.lqr.q", 1), ("cut-off", None, "sensor.cut_off", False)],
)
def test_a_checkpoint_never_mixes_old_defaults_with_new(name, controller, key, value, tmp_path):
    store = jaxsk.Checkpoint(shutil.copytree(STORED / f"python-{name}", tmp_path / "store"))
    with pytest.raises(jaxsk.InputError, match=f"differs in scenario.*{key.split('.')[-1]}"):
        jaxsk.evaluate(jaxsk.load(CASES / f"{name}.toml", controller), 8, store=store)
    as_then = jaxsk.load(CASES / f"{name}.toml", controller, set={key: value})
    batch = jaxsk.evaluate(as_then, 8, store=store)
    kept = store.load("runs-0")["metric:delta_v_m_s"]
    assert batch.metrics["delta_v_m_s"][:4].tolist() == kept.tolist()


def test_a_checkpoint_of_a_formation_with_drag_keeps_its_runs(tmp_path):
    store = jaxsk.Checkpoint(shutil.copytree(STORED / "python-dragged", tmp_path / "store"))
    scenario = jaxsk.load(STORED / "dragged.toml")
    kept = store.load("runs-0")["metric:delta_v_m_s"]
    assert jaxsk.evaluate(scenario, 8, store=store).metrics["delta_v_m_s"][:4].tolist() == [*kept]
    assert jaxsk.evaluate(scenario, 4).metrics["delta_v_m_s"] == approx(kept, rel=1e-6)


def test_a_checkpoint_notes_how_far_ahead_the_crossing_is_unless_that_is_the_old_default(tmp_path):
    for revolutions, is_noted in ((6.5, False), (2.5, True)):
        store = jaxsk.Checkpoint(tmp_path / str(revolutions))
        tie_store(store, law=jaxsk.XCrossing(revolutions=revolutions))
        assert ("revolutions" in str(store.load("arguments")["facts"])) == is_noted


def test_a_checkpoint_of_a_tune_resumes_with_its_limit_on_the_mean(tmp_path):
    store = jaxsk.Checkpoint(shutil.copytree(STORED / "python-tune", tmp_path / "store"))
    scenario = jaxsk.load("jwst-like", set={"run.duration": "180 d"})
    options = {"draws": 16, "validation_draws": 64, "store": store}
    limits = [jaxsk.Limit("max_error", "250 km", over="mean")]
    assert jaxsk.tune(scenario, limits=limits, **options).feasible
    with pytest.raises(jaxsk.InputError, match=r"differs in limits.0.over"):
        jaxsk.tune(scenario, limits={"max_error": "250 km"}, **options)


RESULTS = sorted(path.parent for path in STORED.parent.glob("**/result.json"))


@pytest.mark.parametrize("folder", RESULTS, ids=lambda x: f"{x.parent.name}/{x.name}")
def test_every_stored_summary_is_read_whole_into_its_types(folder):
    def lost(old, new, path=""):
        if isinstance(old, dict) and isinstance(new, dict):
            return [x for key in old for x in lost(old[key], new.get(key, ...), f"{path}.{key}")]
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
            return [x for pair in zip(old, new, strict=True) for x in lost(*pair, path)]
        return [] if old == new else [path]

    stored = read_result(folder)
    kind = SUMMARY_OF_COMMAND[stored["command"]]
    summary = msgspec.convert(upgrade_record(read_result(folder))["summary"], kind)
    assert lost(stored["summary"], to_plain(summary)) == []
    assert headline(summary).sentences and tables_of(summary)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("ranking", "ranks first"),
        ("learn", "On the same unseen draws"),
        ("family", "Against tuning each mission alone"),
        ("pareto", "The front"),
        ("grid", "The grid"),
    ],
)
def test_a_page_is_made_of_each_kind_of_result(name, text, cli):
    assert cli("report", STORED / name, "--out", "page.html").status == 0
    assert text in Path("page.html").read_text("utf-8")


TRAINING = {"limits": {"mean_error": "0.3 m"}, "validation_draws": 64, "test_draws": 64}


def test_an_unfinished_training_goes_on_from_its_best_law(tmp_path):
    store = jaxsk.Checkpoint(shutil.copytree(STORED / "python-learn", tmp_path / "store"))
    old, steps = store.load("learn-training"), []
    learning = jaxsk.learn(
        jaxsk.load(STORED / "two-laws.toml"),
        **TRAINING,
        steps=30,
        compare=False,
        store=store,
        progress=lambda stage, done, *_: steps.append(done) if stage == "training" else None,
    )
    assert learning.feasible and steps[:10] == list(range(21, 31))
    assert store.load("learn-trainer")["rank"][1] <= old["rank"][1] * (1 + 1e-6)


def test_an_unfinished_family_goes_on_from_its_network(tmp_path):
    store = jaxsk.Checkpoint(shutil.copytree(STORED / "python-family", tmp_path / "store"))
    hidden, biases, readout, linear, offsets = (store.load("network-family-0")[n] for n in "01234")
    weights = {"hidden": hidden, "biases": biases, "readout": readout, "linear": linear}
    (x,) = store.load("network-earlier")["points"]
    arrays = LinearBlock.of({k: 0 * v for k, v in first_weights(2, 2, 0).items()}).values(x)
    np.testing.assert_equal(arrays, weights | {"offsets": offsets})
    ranges = {"mean_error": ["0.2 m", "0.5 m"]}
    options = {"steps": 60, "test_missions": 2, "compare": False, "store": store}
    scenario = jaxsk.load(STORED / "two-laws.toml")
    family = jaxsk.learn_family(scenario, **TRAINING, limit_ranges=ranges, **options)
    assert family.feasible and np.isfinite(family.trace[:, 0]).sum() == 36
