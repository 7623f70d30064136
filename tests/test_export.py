"""Laws as C and as FMUs: they compile cleanly, and command what the simulator did."""

import ctypes
import functools
import json
import shutil
import subprocess

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from toys import PD, SMALL, approx, loaded_law, toy

import jaxsk
from experiments.basilisk.c_law import CLaw
from jaxsk.compiler.backends.c.functions import CFunction, generate_c
from jaxsk.control.schedules import SCHEDULES
from jaxsk.io.config.kinds import BANDWIDTH_FORMS, LAWS

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
    pytest.mark.usefixtures("unoptimised"),
]
STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]


def rows_of(folder):
    return np.loadtxt(folder / "flight_law_vectors.csv", delimiter=",", skiprows=1)


def check(scenario, folder):
    """Compile strictly, and replay a run. Returns the vectors."""
    exported, rows = jaxsk.export_law(scenario, folder), rows_of(folder)
    subprocess.run([*STRICT, "flight_law.c", "flight_law_test.c", "-lm"], cwd=folder, check=True)
    subprocess.run(["./a.out"], cwd=folder, check=True)
    calls, largest, difference, _ = exported.replay
    assert calls == len(jaxsk.FlightLaw(scenario).times_s) and difference < 1e-9 * largest
    return rows


@functools.cache
def plant(kind):
    """One that suits the law, with noise, and with a limit that binds."""
    if LAWS[kind].timing == "impulsive":
        return jaxsk.load("nrho", set={"run.duration": "40 d", "spacecraft.max_burn": "3 cm/s"})
    leader = jaxsk.Leader(550e3, 1.7)
    system = jaxsk.earth_orbit(leader, 900.0) if kind == "mean-elements" else jaxsk.Hill(550e3)
    return jaxsk.Scenario(
        system,
        jaxsk.spinning_pair(10.0, 3000.0, 0.3, 0.2, 0.1),
        PD(),
        jaxsk.Run(900.0, sample_time=3.0, step=3.0),
        jaxsk.Thrusters(10.0, 0.02),
        jaxsk.Sensor(0.05, 1e-3),
        jaxsk.Injection([8.0, -5.0, 3.0]),
    )


@pytest.mark.slow_except("-PID", "-LQG", "-TargetPoint")
@pytest.mark.parametrize(
    ("kind", "law"),
    [*LAWS.items(), *BANDWIDTH_FORMS.items()],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_every_law_compiles_without_a_warning_and_replays_a_run(kind, law, tmp_path):
    scenario = plant(kind)
    check(scenario.replace(law=jaxsk.propose(law, scenario)), tmp_path)


@pytest.mark.slow
def test_the_law_of_a_slot_keeps_its_windows(tmp_path):
    settings = {"run.duration": "3 d", "spacecraft.windows.daily": ["06:00", "18:00"]}
    settings |= {"navigation": None, "sensor.velocity_noise": "1 mm/s"}
    rows = check(jaxsk.load("geo-electric", set=settings), tmp_path)[1:]
    hours = rows[rows[:, 7:].any(1), 0] / 3600 % 24
    assert len(hours) > 5 and hours.min() >= 6 and hours.max() <= 17


def filtered():
    """With late fixes, an outage, a filter, pulses and a keep-out."""
    scenario = plant("pid").replace(
        sensor=jaxsk.Sensor(0.05, interval=9.0, delay=12.0),
        spacecraft=jaxsk.Thrusters(
            10.0,
            0.02,
            min_thrust=0.02,
            min_on_time=0.05,
            keep_out=jaxsk.KeepOut(direction=[1.0, 0, 0], half_angle=0.3),
        ),
        faults=[jaxsk.SensorOutage(200.0, 50.0)],
    )
    scenario = scenario.replace(navigation=jaxsk.propose(jaxsk.KalmanFilter, scenario))
    return scenario.replace(law=jaxsk.propose(jaxsk.LQR, scenario, about="start"))


@pytest.mark.slow
def test_the_navigator_and_the_limits_go_too_and_the_vectors_are_those_of_simulate(tmp_path):
    rows = check(scenario := filtered(), tmp_path)[1:]
    history = jaxsk.simulate(scenario, history=True).history
    np.testing.assert_allclose(rows[:, 7:], history.command[:-1], rtol=0, atol=1e-13)
    assert 80 < np.isfinite(rows[:, 1]).sum() < 98

    law = CLaw(tmp_path)
    law.start(0.0, np.zeros(3), np.zeros(3))
    for row in rows:
        law.step(row[0], row[1:4], row[4:7])
    with pytest.raises(RuntimeError, match="returned 1"):
        law.step(900.0, np.zeros(3), np.zeros(3))


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCHEDULES)
def test_a_learned_schedule_goes_too(kind, tmp_path):
    scenario, rng = plant("pid"), np.random.default_rng(0)
    schedule = SCHEDULES[kind](4, 2, jax.random.key(0))
    schedule = jax.tree.map(lambda x: x + 0.2 * rng.normal(size=x.shape), schedule)
    gains, inputs = ("controller_bandwidth", "observer_bandwidth"), ("error", "saturation", "phase")
    law = jaxsk.Scheduled(
        jaxsk.propose(jaxsk.LinearADRC, scenario), schedule, gains, inputs, [1.0] * 3
    )
    check(scenario.replace(law=law), tmp_path)


@pytest.mark.slow
def test_a_residual_the_safeguards_and_a_filter_that_is_steered_go_too(tmp_path):
    scenario = plant("pid")
    check(
        loaded_law(scenario.replace(law=jaxsk.propose(jaxsk.LinearADRC, scenario))), tmp_path / "a"
    )
    schedule = jax.tree.map(lambda x: x + 0.3, SCHEDULES["mlp"](1, 1, jax.random.key(0)))
    law = jaxsk.Scheduled(
        jaxsk.propose(jaxsk.LQG, scenario), schedule, ["position_noise"], ["uncertainty"], [0.1]
    )
    check(scenario.replace(law=law), tmp_path / "b")


class Network(jaxsk.AbstractLaw):
    layers: eqx.nn.MLP

    def start(self, seen):
        return jnp.zeros((4, 3))

    def estimate(self, memory, seen):
        return jnp.roll(memory, 1, axis=0).at[0].set(seen.error)

    def command(self, memory, seen):
        nudge = self.layers(memory.ravel())
        braking = lax.cond(seen.time > 1, lambda: seen.error_rate, lambda: 2 * seen.error_rate)
        return 0.1 * nudge - memory.mean(0) - braking


def sampled(law):
    return toy(
        law, run=jaxsk.Run(5.0, sample_time=0.05, step=0.05), sensor=jaxsk.Sensor(0.01, 0.01)
    )


def test_a_users_own_law_is_exported(tmp_path):
    check(sampled(Network(eqx.nn.MLP(12, 3, 16, 2, jax.nn.gelu, key=jax.random.key(0)))), tmp_path)


def test_an_operation_that_c_lacks_is_refused_by_name_and_nothing_is_written(tmp_path):
    class Spectral(jaxsk.AbstractLaw):
        def command(self, memory, seen):
            return -jnp.linalg.eigvalsh(jnp.outer(seen.error, seen.error))

    with pytest.raises(jaxsk.InputError, match="law: the operation 'eigh' cannot be exported"):
        jaxsk.export_law(sampled(Spectral()), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_each_operation_gives_what_jax_gives(tmp_path):
    def everything(x):
        whole, table = jnp.floor(3 * x[0]).astype(int), jnp.arange(12.0).reshape(4, 3) ** 2
        swapped = lax.while_loop(
            lambda c: c[2] < 3, lambda c: (c[1], c[0] + c[1], c[2] + 1), (x[0], x[1], 0)
        )
        unary = "sin cos tan tanh arctan sinh exp expm1 ceil round sign abs cbrt square".split()
        results = [
            *(getattr(jnp, name)(3 * x) for name in unary),
            *(
                f(x, axis=1)
                for f in (jnp.argmax, jnp.argmin, jnp.cumsum, jnp.cumprod, jnp.prod, jnp.min)
            ),
            *swapped,
            *lax.scan(lambda c, row: (c * row + 1, c), x[0], x, reverse=True),
            *jnp.split(x, [1, 3], axis=1),
            lax.cummax(x, 0, reverse=True),
            lax.pad(x, 7.0, [(1, -1, 1), (-1, 2, 0)]),
            lax.switch(whole[0], [jnp.sin, jnp.cos, jnp.exp], x),
            lax.dynamic_slice(x, (whole[0], whole[1]), (2, 2)),
            lax.dynamic_update_slice(x, table[:2, :2], (whole[2], whole[3])),
            x[::-1, ::2].T.reshape(3, 2),
            x[whole, whole[::-1]],
            jnp.take(table, whole, axis=0),
            jnp.take_along_axis(x, jnp.abs(whole[:3, None]) % 4, axis=1),
            table.at[whole].add(x.T),
            table.at[whole[0], 1].set(x[0, 0]),
            jnp.einsum("bi,bj,kj->kbi", x, x, x),
            jnp.tile(x, (2, 3)),
            jnp.searchsorted(jnp.linspace(-2, 2, 9), x),
            jnp.interp(x, jnp.linspace(-2, 2, 12), table.ravel()),
            jnp.where((x > 0) ^ ~(x < 1), x % 0.3, x**-3),
            jnp.maximum(jnp.log(x), 0.0),
            jnp.abs(x) ** x + jnp.arctan2(x, x[0][None]) + jax.nn.softplus(x) + jax.nn.softmax(x),
            jnp.clip(whole // 2 + whole % 3, -1, 2) + jnp.any(x > 1, axis=0),
            jax.grad(lambda x: jax.checkpoint(jax.scipy.special.erf)(x).var())(x),
        ]
        return [jnp.concatenate([jnp.ravel(each).astype(float) for each in results])]

    text = generate_c(CFunction("traced", everything, {"x": (3, 4)}, ("y",))).text
    head, tail = (
        "#include <math.h>\n#include <stdint.h>\n",
        "void f(double *x, double *y) { traced(x, y); }",
    )
    (tmp_path / "all.c").write_text(f"{head}{text}\n{tail}\n", encoding="utf-8")
    subprocess.run(
        [*STRICT, "-shared", "-fPIC", "all.c", "-lm", "-o", "all.so"], cwd=tmp_path, check=True
    )
    compiled, expected = ctypes.CDLL(str(tmp_path / "all.so")).f, jax.jit(everything)
    for x in np.random.default_rng(0).normal(size=(200, 3, 4)):
        y = np.zeros(expected(x)[0].shape)
        compiled(x.ctypes, y.ctypes)
        np.testing.assert_allclose(y, expected(x)[0], rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("make", [filtered, lambda: plant("target-point")], ids=["filter", "burns"])
def test_the_fmu_validates_and_gives_the_same_commands_in_fmpy(make, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    from fmpy.validation import validate_fmu

    path, rows = str(jaxsk.export_law(make(), tmp_path, "fmu").files[0]), rows_of(tmp_path)[1:]
    assert validate_fmu(path) == []
    description = fmpy.read_model_description(path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "unit"), description)
    unit.setupExperiment(startTime=0.0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    inputs, outputs, largest = range(6), range(6, 10), np.abs(rows[:, 7:]).max()
    for number, (row, after) in enumerate(zip(rows, [*rows[1:, 0], None], strict=True)):
        half = 0.5 if after is None else (after - row[0]) / 2
        unit.setReal(inputs, row[1:7])
        unit.doStep(row[0], half)
        unit.setReal(inputs, np.ones(6))  # between calls, the inputs are not looked at
        unit.doStep(row[0] + half, half)
        *command, next_time = unit.getReal(outputs)
        assert command == approx(row[7:], abs=1e-9 * largest)
        assert next_time == approx(after or np.inf, rel=1e-14)
        assert unit.getInteger([0]) == [number + 1]
    unit.reset()
    with pytest.raises(Exception, match="fmi2DoStep failed"):  # calls would be missed
        unit.doStep(rows[2, 0], 1.0)
    unit.freeInstance()


def test_the_command_writes_each_form_and_replaces_nothing_unasked(cli, tmp_path, monkeypatch):
    fmpy = pytest.importorskip("fmpy")
    (tmp_path / "small.toml").write_text(SMALL, encoding="utf-8")
    done = cli("export", "small.toml", "--to", "fmu", "--controller", "gentle", "--json")
    assert done.status == 0 and done.json["replay"]["calls"] == 200
    rows = rows_of(tmp_path / "small-fmu")[1:]
    names = ["time", *(f"{part}_{axis}" for part in ("position", "velocity") for axis in "xyz")]
    signals = np.rec.fromarrays(rows[:, :7].T, names=names)
    found = fmpy.simulate_fmu(done.json["files"][0], input=signals, output_interval=1.0)
    assert found["command_y"][1:] == approx(rows[:-1, 8], rel=1e-9)

    assert (
        cli("export", "small.toml", "--to", "jax", "--controller", "gentle", "--out", "j").status
        == 0
    )
    start, step = (
        jax.export.deserialize(bytearray((tmp_path / f"j/flight_law_{n}.jax").read_bytes())).call
        for n in ("start", "step")
    )
    first = rows[0, 0], rows[0, 1:4], rows[0, 4:7]
    assert step(start(*first), *first)[1] == approx(rows[0, 7:])
    assert json.loads((tmp_path / "j/flight_law.json").read_text("utf-8"))["version"] == 1

    for words, message in (
        (["--to", "jax", "--out", "j"], "already exists"),
        (["--to", "fortran"], "--to: unknown form"),
        (["--name", "my law"], "--name: 'my law' cannot name"),
        (["--set", "run.sample_time=none"], "run.sample_time: an exported law is sampled"),
    ):
        done = cli("export", "small.toml", *words)
        assert done.status == 2 and message in done.err

    monkeypatch.setenv("CC", "no-such-compiler")
    done = cli("export", "small.toml", "--to", "fmu", "--out", "none")
    assert done.status == 2 and "no C compiler was found" in done.err
    done = cli("export", "small.toml", "--name", "pair", "--json")
    assert done.status == 0 and done.json["replay"] is None and "not checked" in done.err
    assert "int pair_step(" in (tmp_path / "small-c/pair.h").read_text("utf-8")
