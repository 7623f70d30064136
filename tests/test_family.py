"""A network for a family of missions, against tuning each alone."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from toys import approx

import jaxsk
from jaxsk.optimize.solvers.projection import solve_step

MISSION = {"sensor.position_noise": "3 mm", "tune.limits.mean_error": "0.25 m"}
STORED = Path(__file__).parent / "stored" / "release-1.3"


def test_a_new_mission_gets_gains_that_are_as_good_as_its_own_tune(cli):
    shutil.copy(STORED / "family.toml", ".")
    found = cli("family", "family.toml", "--out", "out", "--json").json
    assert found["feasible"] and len(found["missions"]) == 2
    for mission in found["missions"]:
        assert mission["alone"]["feasible"]
        assert mission["value"] == approx(mission["alone"]["value"], rel=0.05)
    noise, limit = mission["inputs"]
    own = {"sensor.position_noise": f"{noise} m", "tune.limits.mean_error": f"{limit} km"}
    law = jaxsk.load("family.toml", gains=found["gains_file"], set=own).law
    assert {name: float(getattr(law, name)) for name in mission["gains"]} == pytest.approx(
        mission["gains"]
    )
    assert "The family" in Path(cli("report", "out", "--json").json["report"]).read_text("utf-8")


def test_a_stored_network_keeps_its_meaning_and_a_result_records_the_missions_gains(cli):
    words = [word for key, value in MISSION.items() for word in ("--set", f"{key}={value!r}")]
    gains = STORED / "family-gains.toml"
    done = cli("simulate", STORED / "family.toml", "--gains", gains, *words, "--out", "out")
    assert done.status == 0, done.err
    tables = tomllib.loads(gains.read_text())
    weights = {name: np.array(x) for name, x in tables["family"]["weights"].items()}
    mission = 2 * np.log([3 / 2, 0.25 / 0.2]) / np.log([10 / 2, 0.5 / 0.2]) - 1
    drive = mission @ weights["hidden"] + weights["biases"]
    units = drive / np.sqrt((1 + drive**2) * len(drive))
    factors = np.exp(units @ weights["readout"] + mission @ weights["linear"] + weights["offsets"])
    law = jaxsk.load("out/scenario.toml").law
    for name, factor in zip(tables["family"]["gains"], factors, strict=True):
        assert getattr(law, name) == approx(float(tables["law"][name].split()[0]) * factor)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"sensor.position_noise": "20 mm"},
            "sensor.position_noise.*outside the family's 2 mm to 1 cm",
        ),
        ({"sensor.position_noise": ["3 mm", "3 mm", "4 mm"]}, "differs by axis"),
        ({"sensor.position_noise": {"uniform": ["3 mm", "4 mm"]}}, "give this mission's value"),
        ({"tune.limits.mean_error": "0.1 m"}, "tune.limits.mean_error.*outside"),
        ({"tune.limits.mean_error": "90 %"}, "give this mission's value"),
        ({"sensor": None}, "family-gains.toml.*this scenario has no 'sensor.position_noise'"),
    ],
)
def test_a_mission_outside_the_family_is_refused(change, message):
    with pytest.raises(jaxsk.InputError, match=message):
        jaxsk.load(STORED / "family.toml", gains=STORED / "family-gains.toml", set=MISSION | change)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (
            "family.parameters=['spacecraft.mass']",
            "family.parameters: 'spacecraft.mass' has no range",
        ),
        ("family.limits.mean_error=['1 m']", "family.limits.mean_error: give [low, high]"),
        ("family.limits.max_error=['1 m', '2 m']", "family.limits.max_error"),
        ("tune.limits.mean_error='50 %'", "a relative limit"),
    ],
)
def test_a_family_that_cannot_be_learned_is_refused_at_once(cli, setting, message):
    done = cli("family", STORED / "family.toml", "--set", setting)
    assert done.status == 2 and message in done.err


def test_a_step_onto_the_limits_mends_one_corner_and_leaves_the_rest_of_the_family_alone():
    missions = np.linspace(-1, 1, 41)
    bumps = np.exp(-(((missions[:, None] - np.linspace(-1, 1, 9)[None]) / 0.3) ** 2))
    excesses = np.where(missions > 0.9, 0.1, -0.05)
    change = bumps @ solve_step(np.zeros(9), -bumps, excesses, bumps)
    assert (excesses - change).max() == approx(0.0, abs=1e-5)
    assert np.abs(change[missions < 0]).max() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_such_a_step_solves_its_quadratic_program(seed):
    downhill, *slopes = np.random.default_rng(seed).normal(size=(4, 5))
    slopes, excesses = np.array(slopes), np.array([0.1, -0.05, 0.02])
    limits = {"type": "ineq", "fun": lambda step: -excesses - slopes @ step}
    best = minimize(lambda x: 2 * x @ x - downhill @ x, np.zeros(5), constraints=limits, tol=1e-12)
    assert solve_step(downhill, slopes, excesses, None) == approx(best.x, abs=1e-4)


def test_a_family_in_which_nothing_varies_is_refused(cli):
    done = cli("family", STORED / "small.toml")
    assert done.status == 2 and "nothing varies" in done.err
