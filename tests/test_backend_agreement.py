"""A law means the same on every back end, and that is what plain JAX makes of it."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from toys import PD, approx, toy

import jaxsk
from jaxsk.compiler.backends.llvm import linking
from tests.random_programs.checks import BACK_ENDS, check
from tests.random_programs.operations import OPERATIONS

pytestmark = [
    pytest.mark.skipif(not linking.is_available(), reason="XLA compiles the loop here"),
    pytest.mark.usefixtures("unoptimised"),
]
HERE = {name: run for name, run in BACK_ENDS.items() if name != "C" or shutil.which("cc")}


def assert_no_difference(report):
    assert not report.differences
    assert report.counts["values"] > report.counts["unsure"]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_random_program_gives_what_plain_jax_does(seed):
    assert_no_difference(check(seed, HERE, size=10))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, len(OPERATIONS), 6))
def test_every_operation_is_in_some_program(first):
    assert_no_difference(check(first // 6, HERE, operations=OPERATIONS[first : first + 6], size=16))


def test_a_wrong_back_end_is_noticed():
    def wrong(program):
        outputs, slopes = HERE["the CPU"](program)
        return outputs, jax.tree.map(lambda x: x * (1 + 1e-3), slopes)

    assert "gives" in check(0, {"wrong": wrong}, size=2).differences[0]


def ordinary_operations(g):
    """Each of these has been wrong on some back end. The operands are not known when compiling."""
    x = g.take(float, (3,))
    is_true = x < 1e9
    one = is_true.astype(float)
    big = one.astype(np.uint64) * np.uint64(2**63 + 5)
    whole = one.astype(np.int32)
    return [
        lax.stop_gradient(2 * one).at[2].apply(jnp.negative),
        is_true @ np.array([True, False, True]),
        0.0 * lax.stop_gradient(jnp.sqrt(-one)),
        jnp.arctan2(0.0 * -one, -1),
        1 / jnp.maximum(-0.0 * one, 0.0),
        (-one).astype(np.uint8),
        big % np.uint64(10),
        jnp.bitwise_and.reduce(6 * whole),
        lax.clamp(5 * whole, whole, 2 * whole),
        jnp.max(x - lax.stop_gradient(x) + 1),  # a tie shares the derivative equally
        lax.pad(jnp.cumsum(one), 0.0, [(np.int64(-1), np.int64(1), np.int64(1))]),
    ]


def test_operations_that_are_easily_got_wrong():
    assert_no_difference(check(0, HERE, operations=[ordinary_operations], size=4))


class Apply(PD):
    def command(self, memory, seen):
        return super().command(memory, seen).at[0].apply(jnp.tanh)


class Set(PD):
    def command(self, memory, seen):
        command = super().command(memory, seen)
        return command.at[0].set(jnp.tanh(command[0]))


class BooleanProduct(PD):
    def command(self, memory, seen):
        is_near = (jnp.abs(seen.error) < 9) @ jnp.array([True, False, True])
        return jnp.where(is_near, super().command(memory, seen), 0.0)


class ZeroTimesNan(PD):
    def command(self, memory, seen):
        return super().command(memory, seen) + 0.0 * jnp.sqrt(-1 - seen.error**2)


class NanTimesLateZero(PD):
    """The factor is zero whenever the other is NaN, and the compiler could skip those steps."""

    def command(self, memory, seen):
        costly = jnp.sqrt(
            0.5 - seen.time + sum(jnp.tanh(k * seen.error) ** 2 for k in (1, 2, 3)) / 99
        )
        return jnp.where(seen.time < 0.5, 1.0, 0.0) * costly


@pytest.mark.parametrize("is_native", "10")
def test_a_law_has_one_result_and_one_status(is_native, monkeypatch):
    def flown(law):
        result = jaxsk.simulate(toy(law, run=jaxsk.Run(1.0, sample_time=0.1, step=0.1)))
        return jaxsk.Status(int(result.status)), float(result.metrics["delta_v_m_s"])

    monkeypatch.setenv("JAXSK_NATIVE", is_native)
    jax.clear_caches()
    assert flown(Apply()) == approx(flown(Set()), rel=1e-12)
    assert flown(BooleanProduct()) == approx(flown(PD()), rel=1e-12)
    assert flown(ZeroTimesNan())[0] == flown(NanTimesLateZero())[0] == jaxsk.Status.NON_FINITE
    jax.clear_caches()


def test_a_command_says_what_xla_runs(cli, monkeypatch):
    monkeypatch.setattr("jaxsk.compiler.backends.selection._MOST_NODES", 50)
    found = cli("evaluate", "hill-hold", "--runs", 6, "--json").json
    assert found["timing"]["backend"] == "xla"
    assert "a step of more than 50 operations" in found["warnings"][0]
