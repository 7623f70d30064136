"""Exported software under bad measurements, and under a host's own choice of step."""

import ctypes
import itertools
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from toys import approx

import jaxsk
from experiments.basilisk.c_law import CLaw

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
    pytest.mark.usefixtures("unoptimised"),
]
BAD = np.nan, np.inf, -np.inf, 1e308
QUIET = {"sensor": None, "disturbances": [], "injection": {"position": "1 m"}, "spacecraft": None}


def rows_of(folder):
    return np.loadtxt(folder / "flight_law_vectors.csv", delimiter=",", skiprows=1)


class Compiled(CLaw):
    """With the calls of a `FlightLaw`."""

    def begin(self, row):
        self.start(row[0], row[1:4], row[4:7])

    def call(self, row):
        command = np.zeros(3)
        self._library.flight_law_step(self._state, row[0], row[1:4], row[4:7], command)
        return command, np.array(self._state[1:])


class Traced:
    def __init__(self, scenario):
        law = jaxsk.FlightLaw(scenario)
        self._start, self._step = jax.jit(law.start), jax.jit(law.step)

    def begin(self, row):
        self.memory = self._start(row[0], row[1:4], row[4:7])

    def call(self, row):
        self.memory, command = self._step(self.memory, row[0], row[1:4], row[4:7])
        return command, self.memory


def commands(law, rows):
    law.begin(rows[0])
    found, memories = zip(*map(law.call, rows[1:]), strict=True)
    assert np.isfinite(memories).all() and np.isfinite(found).all()
    return np.array(found)


def spoiled(rows, row, column, value):
    rows = rows.copy()
    rows[row, column] = value
    return rows


@pytest.mark.slow
def test_a_bad_timed_fix_counts_as_none_and_the_law_goes_on(tmp_path):
    scenario = jaxsk.load("electric-l2", set={"run.duration": "12 d"})
    jaxsk.export_law(scenario, tmp_path)
    rows = rows_of(tmp_path)
    third = np.flatnonzero(np.isfinite(rows[:, 1]))[3]
    for law in (Compiled(tmp_path), Traced(scenario)):
        without = commands(law, spoiled(rows, third, slice(1, 7), np.nan))
        assert without[-8:].any()
        for value, column in itertools.product(BAD, (1, 2, 3)):
            assert np.array_equal(commands(law, spoiled(rows, third, column, value)), without)
            assert np.array_equal(
                commands(law, spoiled(rows, 0, column, value)), commands(law, rows)
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [
        lambda: jaxsk.load("hill-hold", set={"sensor.velocity_noise": 0}),
        lambda: jaxsk.load("jwst-like"),
    ],
    ids=["observer", "burns"],
)
def test_any_other_bad_measurement_is_as_if_that_call_were_left_out(load, tmp_path):
    jaxsk.export_law(scenario := load(), tmp_path)
    rows = rows_of(tmp_path)[:12]
    for law in (Compiled(tmp_path), Traced(scenario)):
        whole, skipped = commands(law, rows), commands(law, np.delete(rows, 4, 0))
        for value, column in itertools.product(BAD, range(7)):
            found = commands(law, spoiled(rows, 4, column, value))
            assert not found[3].any() and np.array_equal(np.delete(found, 3, 0), skipped)
            np.testing.assert_allclose(commands(law, spoiled(rows, 0, column, value)), whole, 1e-12)
        if scenario.timeline.has_timetable:  # each burn keeps its own gain
            assert np.array_equal(skipped[3:], whole[4:])


def test_gains_that_lose_the_run_are_not_exported(tmp_path):
    scenario = jaxsk.load("jwst-like").with_gains(burn_scale=0.01).with_run(duration="3 yr")
    with pytest.raises(jaxsk.InputError, match=r"law: these gains lose the run .*\(diverged after"):
        jaxsk.export_law(scenario, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_failed_export_leaves_the_earlier_one_whole(tmp_path, monkeypatch):
    scenario, written = jaxsk.load("hill-hold"), itertools.count()
    jaxsk.export_law(scenario, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fill_up(_):
        if next(written) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fill_up)
    with pytest.raises(jaxsk.InputError, match="No space"):
        jaxsk.export_law(scenario.with_gains(observer_bandwidth=0.3), tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def unit_of(scenario, folder):
    fmpy = pytest.importorskip("fmpy")
    path = str(jaxsk.export_law(scenario, folder, "fmu").files[0])
    description = fmpy.read_model_description(path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, folder / "unit"), description)
    unit.setupExperiment(startTime=0.0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit, float(description.defaultExperiment.stepSize)


def test_the_fmu_keeps_its_schedule_or_reports_an_error(tmp_path):
    unit = unit_of(jaxsk.load("hill-hold"), tmp_path)[0]
    for step in (2.0, 0.1, 2 / 3):
        time = 0.0
        for _ in range(round(200 / step)):
            unit.doStep(time, step)
            time += step
        assert unit.getInteger([0]) == [100]
        unit.reset()
    for step in (1.5, 100.0):
        with pytest.raises(Exception, match="fmi2DoStep failed"):
            for time in np.arange(0, 4, step):
                unit.doStep(time, step)
        unit.reset()
    unit.setReal([1], [np.nan])
    unit.doStep(0.0, 2.0)
    assert unit.getReal([6, 7, 8, 9]) == [0, 0, 0, 2]
    unit.setReal([1], [51.0])
    unit.doStep(2.0, 2.0)
    assert unit.getReal([7]) == approx([-(0.05**2)])
    unit.freeInstance()


def test_the_fmu_at_its_own_step_gives_what_simulate_does(tmp_path):
    """The host applies each command from the end of the step that made it."""
    scenario = jaxsk.load("hill-hold", set=QUIET | {"run.duration": "120 s", "run.score_from": 0})
    scenario = scenario.with_gains(controller_bandwidth=0.3, observer_bandwidth=1.2)
    unit, step = unit_of(scenario, tmp_path)
    plant = np.asarray(scenario.system.jacobian(0.0, np.zeros(6)))
    ahead = expm(step * np.block([[plant, np.eye(6, 3, -3)], [np.zeros((3, 9))]]))[:6]
    state, fuel = np.array([1.0, 51, 1, 0, 0, 0]), 0.0
    for time in step * np.arange(round(120 / step)):
        command = unit.getReal([6, 7, 8])
        unit.setReal(range(6), state)
        unit.doStep(time, step)
        state, fuel = ahead @ np.r_[state, command], fuel + step * np.linalg.norm(command)
    unit.freeInstance()
    assert fuel == approx(jaxsk.simulate(scenario).metrics["delta_v_m_s"], rel=0.02)
    assert state[:3] == approx([0, 50, 0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "load",
    [
        lambda: jaxsk.load("electric-l2"),
        lambda: jaxsk.load("nrho", set={"run.duration": "40 d", "sensor.delay": "5 h"}),
        lambda: jaxsk.load(
            "nrho", set={"run.duration": "40 d", "run.burn_times": ["1 d", "7.3 d"]}
        ),
    ],
    ids=["timed fixes", "uneven steps", "listed burns"],
)
def test_fmpys_default_run_keeps_the_schedule(load, tmp_path):
    fmpy, scenario = pytest.importorskip("fmpy"), load()
    is_unstable = scenario.run.burn_times is not None  # two burns in six revolutions are too few
    path = str(jaxsk.export_law(scenario, tmp_path, "fmu", allow_unstable=is_unstable).files[0])
    found, times = fmpy.simulate_fmu(path), jaxsk.FlightLaw(scenario).times_s
    assert found["calls"][-1] == np.sum(times <= found["time"][-2] * (1 + 1e-9)) > 0


def test_a_call_that_comes_late_sees_the_error_of_its_own_moment():
    scenario = jaxsk.load("halo-l1", set={"sensor.interval": "1 h"})
    law, units = jaxsk.FlightLaw(scenario), scenario.units
    position = scenario.reference(30 / units.time).position * units.length
    memory = law.start(0.0, position, np.zeros(3))
    # Without the correction, 30 s of the orbit's motion would be 9 km of error and 3e-7 m/s^2.
    assert np.abs(law.step(memory, 30.0, position, np.zeros(3))[1]).max() < 1e-12


def test_the_fmus_sources_take_a_prefix(tmp_path):
    unit_of(jaxsk.load("hill-hold"), tmp_path)[0].freeInstance()
    sources, library = sorted(Path(tmp_path / "unit/sources").glob("*.c")), tmp_path / "own.so"
    options = "-std=c99 -Wall -Wextra -Werror -shared -fPIC -DFMI2_FUNCTION_PREFIX=hold_".split()
    subprocess.run(["cc", *options, *sources, "-lm", "-o", library], check=True)
    loaded = ctypes.CDLL(str(library))
    for name in ("DoStep", "Instantiate", "GetVersion", "Terminate", "SetString", "GetStatus"):
        assert hasattr(loaded, f"hold_fmi2{name}") and not hasattr(loaded, f"fmi2{name}")
