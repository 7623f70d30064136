"""A program written against any release keeps working."""

import json
from pathlib import Path

import pytest
import surface
from toys import approx

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in (Path(__file__).parent / "released").glob("*.json")
}
#: Those whose default has changed on purpose. The changelog gives the step to take.
NEW_DEFAULTS = {
    *("q", "position_weight", "observer_bandwidth", "boundary_layer", "filter_threshold"),
    *("error_scale", "revolutions"),
}


def breaks(old, new):
    """The old parameters that moved or changed, and the new ones that a call must give."""
    by_name = {parameter[0]: parameter for parameter in new}

    def is_kept(was, now):  # one that had to be given may gain a default
        return now is not None and was[:2] == now[:2] and was[2] in (False, now[2])

    placed = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    moved = [
        p[0]
        for p, q in zip(placed, [*new, *[None] * len(placed)], strict=False)
        if not is_kept(p, q)
    ]
    # What `**settings` took is recorded among the words, and test_reference finds it as keywords.
    named = [p for p in old if p[:2] != ["settings", "VAR_KEYWORD"] or "iterations" not in by_name]
    changed = [p[0] for p in named if not is_kept(p, by_name.get(p[0]))]
    known = {parameter[0] for parameter in old}
    needed = [n for n, kind, default in new if n not in known and not default and "VAR" not in kind]
    return sorted({*moved, *changed, *needed})


def test_a_break_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", False], ["b", "POSITIONAL_OR_KEYWORD", "0"]
    assert breaks([a], [a, b]) == []
    assert breaks([a, b], [b, a]) == ["a", "b"]
    assert breaks([a, b], [a, [*b[:2], "1"]]) == ["b"]
    assert breaks([], [a]) == ["a"]
    assert breaks([a], [[*a[:2], "0"]]) == []
    assert breaks([b], [[*b[:2], False]]) == ["b"]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_takes_the_parameters_it_took(release):
    old, new = RELEASES[release]["names"], surface.names()
    assert len(old) > 300 and not old.keys() - new.keys()
    old = old | {"Status": new["Status"]}  # the signature of an enumeration is Python's own
    broken = {name: set(breaks(old[name], new[name])) - NEW_DEFAULTS for name in old}
    assert {name: found for name, found in broken.items() if found} == {"Limit": {"over"}}


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_key_default_and_setting_remains(release):
    old, new = RELEASES[release]["words"], surface.words()
    assert "--gains" in old["jaxsk tune"] and not old.keys() - new.keys()
    kept = {
        name: {*new[name], *(word.removesuffix(" = None") for word in new[name])} for name in old
    }
    lost = {word.partition(" = ")[0] for name in old for word in set(old[name]) - kept[name]}
    assert lost <= NEW_DEFAULTS


@pytest.mark.parametrize("release", [name for name in RELEASES if "scenarios" in RELEASES[name]])
def test_a_built_in_is_unchanged_so_that_an_unfinished_job_on_it_resumes(release):
    old, new = RELEASES[release]["scenarios"], surface.scenarios()
    assert "halo-l1" in old and [name for name in old if old[name] != new.get(name)] == []


@pytest.mark.parametrize("run", surface.RUNS, ids=lambda run: f"{run[0]} {run[1]}")
def test_a_seed_replays_the_same_run(run):
    found = surface.seeded(*run)
    for release in RELEASES.values():  # processors differ in how they round
        assert found == approx(release["results"][f"{run[0]} {run[1]}"], rel=1e-7)
