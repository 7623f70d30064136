"""A result is replaced whole or not at all, and no other file ever is."""

import os
import resource
import shutil
from pathlib import Path

import pytest
from toys import SMALL

from jaxsk.io.store.results import JobKey, ResultFolder, read_result

STORED = Path(__file__).parent / "stored/version-1"
AGAIN = "--out", "out", "--overwrite"


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path): path.read_bytes() for path in files}


@pytest.fixture
def earlier(cli):
    Path("small.toml").write_text(SMALL, encoding="utf-8")
    shutil.copytree(STORED / "evaluate", "out")
    return contents("out")


@pytest.mark.parametrize(
    "name", ["scenario.toml", "gains.toml", "runs-2.csv", "result.json", "checkpoint/model.pt"]
)
def test_a_users_file_with_a_results_name_is_never_replaced(name, cli):
    Path("small.toml").write_text(SMALL, encoding="utf-8")
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text("{}")
    done = cli("tune", "small.toml", *AGAIN)
    assert done.status == 2 and Path(name).parts[0] in done.err and "no earlier result" in done.err
    assert contents("out") == {f"out/{name}": b"{}"}


@pytest.mark.parametrize(
    "words",
    [
        ["simulate", "out/scenario.toml"],
        ["simulate", "layered.toml"],
        ["simulate", "out/../out/scenario.toml"],
        ["simulate", "small.toml", "--cases", "out/runs.csv"],
        ["evaluate", "small.toml", "--cases", "out/runs.csv"],
    ],
)
def test_an_input_is_never_replaced(words, earlier, cli):
    Path("layered.toml").write_text('version = 1\nextends = "out/scenario.toml"')
    done = cli(*words, *AGAIN)
    assert done.status == 2 and "is an input" in done.err and contents("out") == earlier


def test_the_gains_that_a_tune_starts_from_are_never_replaced(cli):
    shutil.copytree(STORED / "tune", "out")
    shutil.copy("out/scenario.toml", "mine.toml")
    done = cli("tune", "mine.toml", "--gains", "out/gains.toml", *AGAIN)
    assert done.status == 2 and "gains.toml" in done.err and "is an input" in done.err


def test_a_full_disk_leaves_the_earlier_result_and_the_same_command_finishes(earlier, cli):
    words, usual = (
        ("evaluate", "small.toml", "--runs", 2000, *AGAIN),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    assert cli(*words[:4], "--out", "whole").status == 0
    sizes = [os.path.getsize(f"whole/runs.{kind}") for kind in ("npz", "csv")]
    resource.setrlimit(resource.RLIMIT_FSIZE, (sum(sizes) // 2, usual[1]))
    try:
        done = cli(*words)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert done.status == 2 and "runs.csv" in done.err
    assert {k: v for k, v in contents("out").items() if "checkpoint" not in k} == earlier
    assert cli(*words).status == 0
    assert Path("out/runs.csv").read_bytes() == Path("whole/runs.csv").read_bytes()


@pytest.mark.parametrize("moves", range(3))
def test_a_replacement_that_is_killed_is_finished_by_the_next_reader(moves, earlier, monkeypatch):
    folder, replace = ResultFolder(Path("out"), "", JobKey("", ""), overwrite=True), Path.replace
    for name in ("scenario.toml", "gains.toml"):
        folder.file(name).write_text("new")
    left = iter(range(moves))

    def until_killed(path, target):
        if Path(target).parent == folder.path and next(left, None) is None:
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", until_killed)
        folder.finish({"command": "new"})
    folder.release()
    assert read_result("out")["command"] == "new"
    assert sorted(os.listdir("out")) == ["gains.toml", "result.json", "scenario.toml"]
    assert Path("out/scenario.toml").read_text() == "new"


def test_a_file_that_appears_during_the_job_is_kept(earlier):
    folder = ResultFolder(Path("out"), "", JobKey("", ""), overwrite=True)
    folder.file("gains.toml").write_text("new")
    Path("out/gains.toml").write_text("mine")
    with pytest.raises(ValueError, match=r"gains\.toml.*no earlier result"):
        folder.finish({})
    folder.release()
    assert contents("out") == earlier | {"out/gains.toml": b"mine"}


def test_the_page_of_an_earlier_result_goes_with_it_and_a_users_page_stays(earlier, cli):
    assert [cli("report", "out").status for _ in range(2)] == [0, 0]
    assert cli("simulate", "small.toml", *AGAIN).status == 0
    assert not Path("out/report.html").exists()
    Path("out/report.html").write_text("mine")
    assert cli("simulate", "small.toml", *AGAIN).status == 0
    assert cli("report", "out").status == 2 and Path("out/report.html").read_text() == "mine"


def test_a_locked_folder_names_its_lock_file(earlier):
    """Where there is no `flock`, a job that was killed on another host leaves it behind."""
    folder = ResultFolder(Path("out"), "", JobKey("", ""), overwrite=True)
    with pytest.raises(ValueError, match=r"if none is, delete out/\.lock"):
        ResultFolder(folder.path, "", JobKey("", ""), overwrite=True)
