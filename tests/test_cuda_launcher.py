"""Kernels are assembled, kept, loaded and launched rightly, as far as a stand-in driver shows."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest
from toys import approx, noisy_toy

import jaxsk
from experiments.benchmark import reference_loop, with_arrays, with_cuda
from jaxsk.compiler import placement
from jaxsk.compiler.backends.cuda import driver, launcher, toolkit
from jaxsk.compiler.backends.llvm import linking
from jaxsk.compiler.backends.selection import kernel_card
from jaxsk.compiler.ir.operations import Unsupported
from jaxsk.compiler.scan import blocked_scan

pytestmark = [
    pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler"),
    pytest.mark.skipif(not linking.is_available(), reason="XLA compiles the loop here"),
    pytest.mark.skipif(placement.gpu_devices(), reason="the real driver is tested instead"),
]


def built(folder, *words):
    command = ["c++", "-std=c++17", "-shared", "-fPIC", *words, "-o", folder / "built.so"]
    subprocess.run(command, check=True)
    return str(folder / "built.so")


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    source = Path(__file__).with_name("stand_in_driver.cc")
    return built(tmp_path_factory.mktemp("driver"), "-I", jax.ffi.include_dir(), source)


@pytest.fixture
def stand_in(library, ptxas, monkeypatch, tmp_path):
    monkeypatch.setattr(driver, "LIBRARY", library)
    monkeypatch.setenv("JAXSK_CACHE", str(tmp_path))
    return ctypes.CDLL(library)


def lowered_for_cuda(rate, runs=70):
    def run(x):
        return blocked_scan(lambda x, _: (rate * x, None), x, blocks=1, block_length=9)[0]

    with kernel_card(launcher.Card.of(0)):
        traced = jax.jit(jax.vmap(run)).trace(np.ones(runs))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_card_is_what_the_driver_says(stand_in):
    assert launcher.Card.of(0) == launcher.Card("sm_80", approx(108 * 64 * 1.41e9))
    with pytest.raises(Unsupported, match=r"cuDeviceGet fails \(invalid device ordinal\)"):
        launcher.Card.of(1)


def test_a_run_is_one_launch_on_xlas_stream_with_every_buffer(stand_in):
    text = lowered_for_cuda(1.25)
    (name,) = re.findall(r"custom_call @(\w+)", text)
    assert name.startswith(launcher.PREFIX) and "stablehlo.while" not in text
    handler = ctypes.c_void_p(linking.LIBRARIES[name][name])
    assert stand_in.call_as_xla(handler, 2, 1, 2) == 0  # the steps and the state, changed in place
    kernel = 0x7000_0000_0000 + ctypes.c_int.in_dll(stand_in, "loads").value
    launched = (ctypes.c_uint64 * 11).in_dll(stand_in, "launched")
    assert list(launched) == [kernel, 3, 1, 1, 32, 1, 1, 0, 77, 1000, 1002]

    result = ctypes.c_int.in_dll(stand_in, "launch_result")
    for result.value, message in ((701, b"too many resources"), (9999, b"an unknown CUDA code")):
        assert stand_in.call_as_xla(handler, 2, 1, 2) == 1
        assert (ctypes.c_char * 99).in_dll(stand_in, "message").value == message
    result.value = 0


def test_a_kernel_is_assembled_once_and_then_read_from_the_cache(stand_in, monkeypatch, tmp_path):
    text = lowered_for_cuda(1.5)
    (stored,) = (tmp_path / "kernels").iterdir()
    monkeypatch.setattr(linking, "LIBRARIES", {})
    monkeypatch.setattr(linking, "link", lambda name, *_: linking.LIBRARIES.update({name: None}))
    monkeypatch.setattr(toolkit, "assemble_ptx", None)
    assert lowered_for_cuda(1.5) == text
    linking.LIBRARIES.clear()
    stored.write_bytes(stored.read_bytes()[:-9])
    with pytest.raises(TypeError, match="not callable"):  # a damaged file is assembled again
        lowered_for_cuda(1.5)


def test_a_card_that_ptxas_does_not_know_gets_xlas_loop_and_a_message(stand_in, monkeypatch):
    monkeypatch.setattr(launcher.Card, "of", lambda _: launcher.Card("sm_999", 1e13))
    with pytest.warns(UserWarning, match="ptxas refuses.*sm_999"):
        text = lowered_for_cuda(1.75)
    assert "stablehlo.while" in text and launcher.PREFIX not in text


def test_without_a_driver_the_gpu_gets_no_kernels(monkeypatch, ptxas):
    monkeypatch.setattr(driver, "LIBRARY", "libabsent.so.1")
    monkeypatch.setattr(placement, "gpu_devices", jax.devices)
    with pytest.warns(UserWarning, match="without NVIDIA's driver"):
        assert placement.gpu.__wrapped__().backend == "xla"


class MisplacedCard(launcher.Card):
    """Its launches are asked of XLA's CPU, which has no stream."""

    platform = "cpu"


@pytest.mark.parametrize("is_registered", [True, False])
def test_a_kernel_that_cannot_be_launched_gives_way_to_xla(is_registered, stand_in, monkeypatch):
    card, link = MisplacedCard("sm_80" if is_registered else "sm_90", 1e10), linking.link
    monkeypatch.setattr(placement, "gpu", lambda: placement.cpu()._replace(name="gpu", card=card))
    if is_registered:
        monkeypatch.setattr(linking, "link", lambda name, code, _: link(name, code, "cpu"))
    with pytest.warns(UserWarning, match="could not be launched.*XLA's loop runs there instead"):
        found = jaxsk.evaluate(noisy_toy(), 16, device="gpu")
    assert found.device == "gpu" and found.backend != "cuda"
    expected = jaxsk.evaluate(noisy_toy(), 16, device="cpu").metrics["delta_v_m_s"]
    assert found.metrics["delta_v_m_s"] == approx(expected, rel=1e-10)


AS_ONE_THREAD = """#include <cmath>
#define __device__
#define __global__
#define rsqrt(x) (1 / std::sqrt(x))
using std::expm1, std::sqrt;
struct { int x = 0; } blockIdx, blockDim, threadIdx;
"""


def test_the_benchmarks_rivals_on_a_gpu_run_the_same_loop(tmp_path):
    c, gains, loss = reference_loop.constants(), reference_loop.GAINS, np.zeros(1)
    (tmp_path / "loop.cc").write_text(AS_ONE_THREAD + with_cuda.SOURCE.read_text("utf-8"), "utf-8")
    by_hand = ctypes.CDLL(built(tmp_path, *with_cuda.definitions(c, 1), tmp_path / "loop.cc"))
    by_hand.run(*(x.ctypes for x in (gains, *with_cuda.inputs(c), loss)))
    found = [loss[0], float(jax.jit(with_arrays.diffrax_loss(c))(gains))]
    assert found == approx([reference_loop.loss_function()(gains)] * 2, rel=1e-8)
