"""Stability margins of the linearised loop. They are differentiable, so they can be limits."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxsk.analysis.linear import Linearisation, LinearLoop
from jaxsk.analysis.monodromy import has_stages_with_state, monodromy
from jaxsk.control.impulsive import LOOKAHEAD
from jaxsk.core.arrays import Scalar, as_arrays
from jaxsk.core.matrices import exponential
from jaxsk.core.text import Printable, Table
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.margins import margins_table

#: Each margin's short name and unit. All are lower limits, except the Floquet multiplier.
MARGINS = {
    "gain_margin_db": ("gain_margin", "dB"),
    "phase_margin_deg": ("phase_margin", "deg"),
    "delay_margin_s": ("delay_margin", "s"),
    "disk_margin": ("disk_margin", ""),
    "floquet_multiplier": ("floquet_multiplier", ""),
}
_SEGMENTS, _PHASES, _FREQUENCIES = 512, 4, 768
_ABSENT = 1e30  # stands for an infinite margin, and keeps derivatives finite


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Margins(Printable):
    """Floquet multipliers over a period (or the run), and classical margins for each axis.

    The margins break one axis's loop at the actuator with the other two closed. Each is the worst
    over four phases of the orbit with the loop frozen there, and zero if it is unstable there.
    The gain margin is the smaller of the rise and the fall that destabilise. If the law has no
    finite derivative at zero error, the loop has no linear model: `is_linear` is false, and every
    figure is NaN. If fixes are late or filtered, or the actuator lags, the multipliers cover that
    and the classical margins would not: `has_classical` is false, and they are NaN.
    """

    multipliers: Complex[np.ndarray, " states"]
    floquet_multiplier: float
    gain_margin_db: Float[np.ndarray, "3"]
    phase_margin_deg: Float[np.ndarray, "3"]
    delay_margin_s: Float[np.ndarray, "3"]
    disk_margin: Float[np.ndarray, "3"]
    is_linear: bool = True
    has_classical: bool = True

    @property
    def stable(self) -> bool:
        return bool(self.floquet_multiplier < 1)

    def summary(self) -> dict[str, Any]:
        flags = {name: getattr(self, name) for name in ("stable", "is_linear", "has_classical")}
        return flags | {name: plain(getattr(self, name)) for name in MARGINS}

    def tables(self) -> list[Table]:
        return [margins_table(self.summary())]


def margins(scenario: Scenario) -> Margins:
    """The margins of the nominal loop. For a scheduled law, those of its base gains."""
    values = jax.tree.map(
        np.asarray, eqx.filter_jit(margin_values)(as_arrays(scenario), span_of(scenario))
    )
    matrix, log_scale = values.pop("monodromy")
    absent: Any = {name: np.full(3, np.nan) for name in list(MARGINS)[:-1]}
    if not values.pop("is_linear"):
        return Margins(np.full(len(matrix), np.nan, complex), math.nan, **absent, is_linear=False)
    with np.errstate(over="ignore", invalid="ignore"):
        found = (
            np.linalg.eigvals(matrix)
            if np.all(np.isfinite(matrix))
            else np.full(len(matrix), np.nan)
        )
        multipliers = found[np.argsort(-np.abs(found))] * np.exp(log_scale)
    largest = float(values.pop("floquet_multiplier"))
    if not values:
        return Margins(multipliers, largest, **absent, has_classical=False)
    return Margins(multipliers, largest, **{n: as_reported(n, v) for n, v in values.items()})


def as_reported(name: str, value: Any) -> Any:
    """A figure of `margin_values` as people read it: zero if unstable, infinite if absent."""
    if name not in MARGINS or name == "floquet_multiplier":
        return value
    return np.where(value > _ABSENT / 2, np.inf, np.fmax(value, 0.0))


def span_of(scenario: Scenario) -> float:
    """The time over which multipliers are taken."""
    period = scenario.model.reference.period
    return scenario.run.duration if period is None else float(period)


def margin_values(scenario: Scenario, span: float) -> dict[str, Any]:
    """Traceable. An unstable frozen loop has negative margins, which rise towards zero."""
    if has_stages_with_state(scenario):
        whole, log_size = _normalised(monodromy(scenario, span))
        return _multipliers(whole, log_size) | {"is_linear": ~jnp.isnan(log_size)}
    linear, interval = Linearisation.of(scenario), scenario.timeline.interval
    samples = max(round(span / interval), 1)
    if (transitions := linear.model.transitions) is not None:
        burns = jnp.arange(min(samples, len(transitions) - LOOKAHEAD))
        loops = jax.vmap(linear.at)(scenario.run.first_burn + interval * burns, burns)
        maps = loops.a
    elif scenario.sample_time is None:
        length = span / _SEGMENTS
        loops = jax.vmap(linear.at)(length * (jnp.arange(_SEGMENTS) + 0.5))
        halvings = max(math.ceil(math.log2(length / interval)), 0) + 7
        maps = jax.vmap(lambda a: exponential(length * a, halvings))(loops.a)
    else:
        each = math.ceil(samples / _SEGMENTS)
        middles = each * (jnp.arange(round(samples / each)) + 0.5) - 0.5
        loops = jax.vmap(linear.at)(interval * middles)
        maps = jnp.linalg.matrix_power(loops.a, each)

    def accumulate(carry: Any, matrix: Array) -> tuple[Any, None]:
        product, log_size = _normalised(matrix @ carry[0])
        return (product, carry[1] + log_size), None

    (whole, log_scale), _ = lax.scan(accumulate, (jnp.eye(maps.shape[1]), jnp.zeros(())), maps)
    phases = np.unique(np.arange(_PHASES) * len(maps) // _PHASES)
    frozen = jax.tree.map(lambda stack: stack[phases], (loops, maps))
    each_phase = jax.vmap(lambda loop, step: _classical(loop, step, scenario))(*frozen)
    classical = {name: values.min(0) for name, values in each_phase.items()}
    return (
        classical | _multipliers(whole, log_scale) | {"is_linear": jnp.all(jnp.isfinite(loops.a))}
    )


def _multipliers(matrix: Array, log_scale: Scalar) -> dict[str, Any]:
    largest = jnp.exp(log_scale + _log_spectral_radius(matrix))
    return {"floquet_multiplier": largest, "monodromy": (matrix, log_scale)}


def _normalised(matrix: Array) -> tuple[Array, Scalar]:
    size = jnp.sqrt(jnp.sum(matrix * matrix) + 1e-300)
    return matrix / size, jnp.log(size)


def _log_spectral_radius(matrix: Array) -> Scalar:
    """By Gelfand's formula, whose derivative, unlike an eigenvalue's, survives repeated poles."""

    def square(power: Array, weight: Scalar) -> tuple[Array, Scalar]:
        power, log_size = _normalised(power)
        return power @ power, weight * log_size

    # The excess left after this many squarings is above rounding, so a pole at 1 is never stable.
    return lax.scan(square, matrix, 0.5 ** jnp.arange(44))[1].sum()


def _classical(loop: LinearLoop, step: Array, scenario: Scenario) -> dict[str, Array]:
    interval, sampled = scenario.timeline.interval, scenario.sample_time is not None
    highest = (math.pi if sampled else 30) / interval
    lowest = min(1e-3 / scenario.system.time_scale, 1e-3 * highest)
    # An integrator that tuning has all but switched off turns the phase far below the motion.
    slow = np.geomspace(1e-3 * lowest, lowest, 32, endpoint=False)
    rates = np.r_[0, slow, np.geomspace(lowest, highest, _FREQUENCIES)]
    points = np.exp(1j * rates * interval) if sampled else 1j * rates

    def returned(point: Array) -> Array:
        states = jnp.linalg.solve(point * np.eye(len(loop.a)) - loop.a, loop.b.astype(complex))
        return jnp.diagonal(loop.c.astype(complex) @ states)

    def one_axis(t: Complex[Array, " rates"]) -> dict[str, Scalar]:
        inverse = (1 + t) / (1e-100 - t)  # 1 / L, which is finite at the plant's undamped poles
        real, crosses = _at_zeros(inverse.imag[1:], inverse.real[1:])
        ends = ((1 + t.real) / (1e-100 - t.real))[np.array([0, -1])]
        real, crosses = jnp.r_[real, ends], jnp.r_[crosses, np.array([True, sampled])]
        crosses &= (real < -1e-7) & (real > -1e7)  # beyond these it is a pole or a zero of L
        decibels = jnp.abs(20 * jnp.log10(jnp.where(crosses, -real, 2.0)))
        log_size = jnp.log(inverse.real[1:] ** 2 + inverse.imag[1:] ** 2 + 1e-300)
        direction, unity = _at_zeros(log_size, -(inverse[1:] * jnp.exp(-log_size / 2)).conj())
        angle = jnp.angle(jnp.where(unity, direction, 1j))
        rate = jnp.exp(_at_zeros(log_size, jnp.log(rates[1:]))[0])
        delay = angle % (2 * math.pi) / rate * scenario.units.time
        return {
            "gain_margin_db": jnp.where(crosses, decibels, _ABSENT).min(),
            "phase_margin_deg": jnp.where(unity, jnp.degrees(jnp.abs(angle)), _ABSENT).min(),
            "delay_margin_s": jnp.where(unity, delay, _ABSENT).min(),
            "disk_margin": 1 / jnp.abs(t + 0.5).max(),
        }

    values = jax.vmap(one_axis, 1)(jax.vmap(returned)(points))
    growth = _log_spectral_radius(step)
    return {name: jnp.where(growth < 0, value, -growth) for name, value in values.items()}


def _at_zeros(signal: Array, values: Array) -> tuple[Array, Array]:
    """`values` interpolated to where `signal` changes sign, for each gap, and whether it does."""
    changes = signal[:-1] * signal[1:] < 0
    share = jnp.where(changes, signal[:-1], 0.0) / jnp.where(changes, signal[:-1] - signal[1:], 1.0)
    return values[:-1] + share * (values[1:] - values[:-1]), changes
