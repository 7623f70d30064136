"""Which device a batch goes to, and what is done before a GPU is trusted. The GPU is emulated."""

import dataclasses
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import SMALL, approx, noisy_toy

import jaxsk
from jaxsk.compiler import placement
from jaxsk.compiler.backends.llvm import linking
from jaxsk.optimize.batch import Batch
from jaxsk.optimize.solvers.multistart import Multistart
from jaxsk.simulation import devices
from jaxsk.simulation.agreement import disagreement
from tests.emulated_gpu import EmulatedCard

pytestmark = pytest.mark.skipif(not linking.is_available(), reason="XLA compiles the loop here")
FUEL, LIMITS = "delta_v_m_s", {"mean_error_km": 0.2}
#: A card with room for 512 runs at once, so that emulating it is quick.
SMALL_RATE = 2.6e11


@pytest.fixture
def gpu(monkeypatch):
    def install(card):
        processor = placement.cpu()._replace(name="gpu", card=card)
        monkeypatch.setattr(placement, "gpu", lambda: processor)
        return card

    return install


def test_auto_takes_the_gpu_only_for_a_wide_batch_that_repays_its_start(gpu, monkeypatch):
    def chosen(runs, calls=1, cores=16, rate=1.7e13):
        monkeypatch.setattr(placement, "cpu", lambda: placement.Processor("cpu", (0,) * cores))
        card = placement.Processor("gpu", (0,), EmulatedCard(rate=rate))
        monkeypatch.setattr(placement, "gpu", lambda: card)
        return placement.processor_for(runs, 8760, calls).name

    assert [chosen(runs) for runs in (1, 1000, 10_000, 10**6)] == ["cpu", "cpu", "cpu", "gpu"]
    assert [chosen(runs, calls=10**6) for runs in (64, 1000, 10_000)] == ["cpu", "cpu", "gpu"]
    assert [chosen(10**7, cores=n, rate=6e11) for n in (2, 16)] == ["gpu", "cpu"]  # a consumer's
    with placement.use_device("gpu"), placement.use_device("auto"):
        assert chosen(1) == "gpu"
    with placement.use_device("cpu"):
        assert chosen(10**6) == "cpu"


def test_a_device_that_is_unknown_or_absent_is_refused(cli, monkeypatch):
    monkeypatch.setattr(placement, "gpu", lambda: None)
    for device, remedy in (("gpu", r'pip install "\.\[cuda\]"'), ("tpu0", "unknown device.*gpu")):
        for function in (jaxsk.simulate, jaxsk.evaluate, jaxsk.tune, jaxsk.learn):
            with pytest.raises(jaxsk.InputError, match=remedy):
                function(noisy_toy(), device=device)
        done = cli("evaluate", "hill-hold", "--device", device)
        assert done.status == 2 and done.err.startswith("error: --device: ")
    assert not Path("results").exists()


def test_a_batch_on_every_card_gives_the_cpus_runs_and_says_where_it_ran(gpu):
    card = gpu(EmulatedCard())
    with warnings.catch_warnings(action="error", category=UserWarning):
        there, here = (jaxsk.evaluate(noisy_toy(), 300, device=d) for d in ("gpu", "auto"))
    assert there.metrics[FUEL] == approx(here.metrics[FUEL], rel=1e-10) and card.programs
    assert there.summary()["timing"].items() > {"device": "gpu", "backend": "cuda"}.items()
    assert here.summary()["timing"].items() > {"device": "cpu", "backend": "cpu"}.items()


@pytest.mark.parametrize("command", ["simulate", "evaluate"])
def test_a_command_records_its_device(command, gpu, cli):
    gpu(EmulatedCard())
    Path("small.toml").write_text(SMALL, encoding="utf-8")
    there, here = (cli(command, "small.toml", "--device", d, "--json").json for d in ("gpu", "cpu"))
    assert [(x["timing"]["device"], x["timing"]["backend"]) for x in (there, here)] == [
        ("gpu", "cuda"),
        ("cpu", "cpu"),
    ]
    fuel = [x["metrics"][FUEL] for x in (there, here)]
    fuel = [x if command == "simulate" else x["mean"] for x in fuel]
    assert fuel[0] == approx(fuel[1], rel=1e-10) and not there["warnings"]


@dataclasses.dataclass(frozen=True)
class FaultyCard(EmulatedCard):
    """One of its threads, the 70th, reads and writes the lane of the one before."""

    def register(self, program):
        start = [
            "%is_faulty = icmp eq i64 %thread, 69",
            "%lane = select i1 %is_faulty, i64 68, i64 %thread",
        ]
        body = [line.replace("%thread", "%lane") for line in program.body]
        return super().register(
            program._replace(body=start + body) if program.threads == 128 else program
        )


def test_a_kernel_that_differs_from_the_cpu_gives_way_to_xla(gpu):
    gpu(FaultyCard())
    expected = jaxsk.evaluate(noisy_toy(), 256, device="cpu").metrics[FUEL]
    for _ in range(2):  # the second batch knows already
        with pytest.warns(UserWarning, match="differs from the CPU.*XLA's loop runs there instead"):
            found = jaxsk.evaluate(noisy_toy(), 256, block=128, device="gpu")
        assert found.backend != "cuda" and found.metrics[FUEL] == approx(expected, rel=1e-10)


def test_only_a_difference_that_rounding_cannot_explain_counts():
    runs = np.array([1.0, 2.0, 0.0, np.inf, np.nan])
    assert disagreement([runs * (1 + 1e-9)], [runs], [runs]) == 0
    assert disagreement([runs * (1 + 1e-5)], [runs], [runs]) == approx(1e-5)
    assert disagreement([runs * (1 + 1e-5)], [runs], [runs * (1 + 1e-6)]) == 0  # it chatters
    assert disagreement([np.nan_to_num(runs, posinf=np.inf)], [runs], [runs]) == np.inf
    assert disagreement([np.array([0, 3])], *[[np.array([0, 0])]] * 2) == np.inf  # a status


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["differences", "reverse"])
def test_a_tune_reaches_the_cpus_result(mode, gpu):
    gpu(EmulatedCard(rate=SMALL_RATE))
    with warnings.catch_warnings(action="error", category=UserWarning):
        there, here = (
            jaxsk.tune(noisy_toy(), limits=LIMITS, mode=mode, device=d) for d in ("gpu", "cpu")
        )
    assert there.feasible and there.value == approx(here.value, rel=0.03)
    assert there.summary()["timing"] == {"device": "gpu", "backend": "cuda"}


def test_a_gpu_takes_more_draws_and_starts_and_descends_from_them_side_by_side(gpu, monkeypatch):
    gpu(EmulatedCard(rate=SMALL_RATE))
    launches, simulate_many = [], Batch.simulate_many
    monkeypatch.setattr(
        Batch,
        "simulate_many",
        lambda *a, **k: launches.append(len(a[3].indices)) or simulate_many(*a, **k),
    )
    starts, run = [], Multistart.run
    monkeypatch.setattr(Multistart, "run", lambda *a: starts.append(a[0].starts) or run(*a))
    together = jaxsk.tune(noisy_toy(), limits=LIMITS, device="gpu")
    count = len(launches)
    assert 512 // 3 in launches  # the draws with which a point and its two neighbours fill the card
    monkeypatch.setattr(Multistart, "_simulate_side_by_side", lambda *_: None)
    in_turn = jaxsk.tune(noisy_toy(), limits=LIMITS, device="gpu")
    assert (together.value, together.gradients) == (in_turn.value, in_turn.gradients)
    assert count < len(launches) - count
    assert starts[0] == 8  # four for each gain, where a CPU takes two


@pytest.mark.slow
def test_a_law_is_learned_on_the_gpu_as_on_the_cpu(gpu):
    gpu(EmulatedCard(rate=SMALL_RATE))
    options = {"limits": {"mean_error": "5 cm"}, "steps": 20, "compare": False}
    with warnings.catch_warnings(action="error", category=UserWarning):
        there, here = (
            jaxsk.learn(jaxsk.load("hill-hold"), device=d, **options) for d in ("gpu", "cpu")
        )
    assert there.feasible and there.training.value == approx(here.training.value, rel=0.05)
    assert there.summary()["timing"] == {"device": "gpu", "backend": "cuda"}


def hungry(shared, block):
    return jnp.sort(jnp.sin(block[:, None] * jnp.arange(1000.0)[None]))[:, 500] * shared


def test_a_block_shrinks_until_it_fits_the_memory_of_the_device(monkeypatch):
    runs, cpu = np.linspace(0, 1, 300), placement.cpu()
    expected = jax.jit(hungry)(2.0, runs)
    monkeypatch.setattr(devices, "memory_for_a_block", lambda _: 100_000)  # 12 runs' sines
    farm, chosen = (
        devices.DeviceBatcher(hungry, 300, cpu),
        devices.DeviceBatcher(hungry, 300, cpu, block=64),
    )
    assert farm(2.0, runs)[:300] == approx(expected) and farm.block in (4, 8)
    assert chosen(2.0, runs)[:300] == approx(expected) and chosen.block == 64
