"""One random program on every back end, in value and in derivative, against `lax.scan`."""

import collections
import ctypes
import functools
import os
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsk.compiler.backends.c.functions import CFunction, generate_c
from jaxsk.compiler.backends.selection import kernel_card
from jaxsk.compiler.programs import UNOPTIMISED
from jaxsk.compiler.scan import blocked_scan
from tests.emulated_gpu import EmulatedCard
from tests.random_programs.programs import RUNS, SHADOWS, STEPS, Program


class Report(NamedTuple):
    differences: list[str]
    counts: collections.Counter


REFUSED = Report([], collections.Counter({"refused by JAX": 1}))


def plain_scan(step, state, every):
    state, rows = lax.scan(step, state, jnp.arange(STEPS))
    return state, [each[::every] for each in rows]


def own_scan(step, state, every):
    return blocked_scan(step, state, blocks=1, block_length=STEPS, keep_every=every)


def floats_of(inputs):
    return {name: x for name, x in inputs.items() if x.dtype.kind == "f"}


def batch(program, scan, own, shared, shadow=None):
    """The outputs of all runs, and the gradient of their total loss."""

    def total(own_floats, shared_floats):
        def run(own):
            outputs = program.outputs(scan, own, shared | shared_floats, shadow)
            return program.loss(outputs), outputs

        losses, outputs = jax.vmap(run)(own | own_floats)
        return losses.sum(), outputs

    return jax.grad(total, (0, 1), has_aux=True)(floats_of(own), floats_of(shared))[::-1]


def lone(program, scan, own, shared, forward=False):
    """The outputs of one run, and its gradient."""

    def loss(own_floats, shared_floats):
        outputs = program.outputs(scan, own | own_floats, shared | shared_floats)
        return program.loss(outputs), outputs

    if not forward:
        return jax.grad(loss, (0, 1), has_aux=True)(floats_of(own), floats_of(shared))[::-1]
    slopes, outputs = jax.jacfwd(loss, has_aux=True)({"gain": own["gain"]}, {})
    return outputs, (slopes, {})


def run_by_run(function, program):
    """In the form of `batch`."""
    runs = [
        function({k: x[n] for k, x in program.own.items()}, program.shared) for n in range(RUNS)
    ]
    outputs, (own, shared) = jax.tree.map(lambda *each: np.stack(each), *runs)
    return outputs, (own, {name: x.sum(0) for name, x in shared.items()})


def quickly(function, *first, **options):
    return jax.jit(functools.partial(function, *first, **options), compiler_options=UNOPTIMISED)


def on_cpu(program):
    return quickly(batch, program, own_scan)(program.own, program.shared)


def alone(program):
    return run_by_run(quickly(lone, program, own_scan), program)


def forward(program, scan=own_scan):
    return run_by_run(quickly(lone, program, scan, forward=True), program)


def in_threads(program, how=on_cpu):
    with kernel_card(EmulatedCard()):
        return how(program)


def in_xla(program):
    with mock.patch.dict(os.environ, JAXSK_NATIVE="0"):
        return on_cpu(program)


def exported(program):
    function = jax.jit(functools.partial(batch, program, own_scan))
    return jax.export.export(function)(program.own, program.shared).call(
        program.own, program.shared
    )


def in_c(program):
    """C takes and gives doubles, so whole numbers travel as a double's bits."""
    first = {name: x[0] for name, x in program.own.items()}, program.shared
    leaves, layout = jax.tree.flatten(first)
    function = functools.partial(lone, program, plain_scan)
    types, result_layout = jax.tree.flatten(jax.eval_shape(function, *first))

    def packed(x):
        return x.astype(float) if x.dtype.kind == "f" else x.astype(np.uint64).view(float)

    def unpacked(x, like):
        return (x if like.dtype.kind == "f" else x.view(np.uint64)).astype(like.dtype)

    def flat(*arrays):
        given = jax.tree.unflatten(layout, map(unpacked, arrays, leaves))
        return [*map(packed, jax.tree.leaves(function(*given)))]

    inputs = {f"x{k}": x.shape for k, x in enumerate(leaves)}
    text = generate_c(
        CFunction("program", flat, inputs, tuple(f"y{k}" for k in range(len(types))))
    ).text
    with tempfile.TemporaryDirectory() as folder:
        text = text.replace("static void program", "void program")
        Path(folder, "p.c").write_text(f"#include <math.h>\n#include <stdint.h>\n{text}\n")
        command = "cc -std=c99 -O1 -fstrict-overflow -w -shared -fPIC p.c -lm -o p.so"
        subprocess.run(command.split(), cwd=folder, check=True)
        compiled = ctypes.CDLL(f"{folder}/p.so").program

    def call(*given):
        arrays = [np.ascontiguousarray(packed(x)) for x in jax.tree.leaves(given)]
        results = [np.zeros(each.shape) for each in types]
        compiled(*(x.ctypes for x in (*arrays, *results)))
        return jax.tree.unflatten(result_layout, map(unpacked, results, types))

    return run_by_run(call, program)


#: Every program runs on these, and on one of the others.
BACK_ENDS = {"the CPU": on_cpu, "threads": in_threads, "XLA": in_xla, "C": in_c}
OTHERS = {
    "the CPU, alone": alone,
    "the CPU, forward": forward,
    "threads, alone": functools.partial(in_threads, how=alone),
    "threads, forward": functools.partial(in_threads, how=forward),
    "XLA, exported": exported,
}


def verdicts(found, shadows, slack=None):
    """Where the truth is sure, and where `found` is not it. A derivative has some `slack`."""
    truth, found = shadows[0], np.asarray(found)
    if truth.dtype.kind != "f":
        return (shadows == truth).all(0), found != truth
    ends = np.finfo(truth.dtype)
    floor = 1e6 * ends.tiny + (slack or 0.0)

    def gap(x):
        is_same = (x == truth) | (np.isnan(x) & np.isnan(truth))
        return np.nan_to_num(np.where(is_same, 0.0, np.abs(x.astype(float) - truth)), nan=np.inf)

    size = np.where(np.isfinite(truth), np.abs(truth), 0.0).astype(float)
    spread = gap(shadows).max(0)
    is_sure = spread <= 1e-3 * size + floor
    is_wrong = gap(found) > 30 * np.where(is_sure, spread, 0) + 16 * ends.eps * size + floor
    if slack is not None:  # where JAX multiplies a zero derivative by NaN, jaxsk may give a number
        return is_sure & np.isfinite(truth), is_wrong
    has_sure_sign = (truth == 0) & (np.signbit(shadows) == np.signbit(truth)).all(0)
    return is_sure, is_wrong | (has_sure_sign & (np.signbit(found) != np.signbit(truth)))


def labelled(program, results):
    outputs, slopes = results
    found = {f"{name} (output {k})": outputs[k] for k, name in enumerate(program.names)}
    for side, each in zip(("own", "shared"), slopes, strict=True):
        found |= {f"gradient by {side} {name}": x for name, x in each.items()}
    return {label: np.asarray(x) for label, x in found.items()}


def check(seed, back_ends=None, **shape):
    """`shape` is passed to `Program`."""
    program = Program(seed, **shape)
    other = [*OTHERS][seed % len(OTHERS)]
    back_ends = BACK_ENDS | {other: OTHERS[other]} if back_ends is None else back_ends
    plain = quickly(batch, program, plain_scan)
    try:
        shadows = [labelled(program, plain(program.own, program.shared, s)) for s in SHADOWS]
    except TypeError:  # JAX itself cannot batch the derivative of some clamps
        return REFUSED
    shadows = jax.tree.map(lambda *each: np.stack(each), *shadows)
    slopes = np.abs(np.concatenate([x[0].ravel() for k, x in shadows.items() if "gradient" in k]))
    share = 1e-4 if np.float32 in program.dtypes else 1e-11
    slack = share * slopes.max(initial=1.0, where=np.isfinite(slopes))

    @functools.cache
    def second_answer(is_forward):
        """Plain JAX has others: XLA makes x of log(exp(x)), and forward mode meets other NaNs."""
        if is_forward:
            return labelled(program, forward(program, plain_scan))
        function = jax.jit(functools.partial(batch, program, plain_scan))
        return labelled(program, function(program.own, program.shared))

    @functools.cache
    def without_xla():
        """XLA has been seen to make one update twice. An operation at a time is slow, but sure."""
        with jax.disable_jit():
            return labelled(program, batch(program, plain_scan, program.own, program.shared))

    report = Report([], collections.Counter())
    for name, back_end in back_ends.items():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("error", "jaxsk's own compiler")
            try:
                results = labelled(program, back_end(program))
            except Exception as error:
                report.differences.append(f"{name} raises {error!r}")
                continue
            for label, found in results.items():
                given = shadows[label], slack if "gradient" in label else None
                is_sure, is_wrong = verdicts(found, *given)
                if (is_sure & is_wrong).any():
                    is_sure &= ~verdicts(second_answer("forward" in name)[label], *given)[1]
                if (is_sure & is_wrong).any() and "gradient" not in label:
                    is_sure &= ~verdicts(without_xla()[label], *given)[1]
                what = "derivatives" if "gradient" in label else "values"
                report.counts.update({what: int(is_sure.sum()), "unsure": int((~is_sure).sum())})
                for place in map(tuple, np.argwhere(is_sure & is_wrong)[:1].tolist()):
                    pair = f"{found[place]!r} for {shadows[label][0][place]!r}"
                    report.differences.append(f"{name} gives {pair} in {label} at {place}")
    return report
