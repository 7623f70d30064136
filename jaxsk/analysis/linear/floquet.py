"""How fast a linear loop grows, as it is or with another gain, phase or delay at its actuator."""

import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxsk.analysis.linear.loop_model import LoopModel

#: The loop's transition matrices from each sample to the next.
Maps: TypeAlias = Inexact[np.ndarray, "frames samples n n"]
#: Stands for the logarithm of a multiplier that overflows or vanishes.
_HUGE = 1e3
#: Entries within this power of two of one are left unscaled: their products are far from overflow.
_SAFE_EXPONENT = 100
#: A delay of up to this many samples is modelled exactly, and a longer one by Padé's approximant.
_MOST_LAGS = 12
_PADE_ORDER = 6


def log_multipliers(model: LoopModel, maps: Maps) -> Complex[np.ndarray, " n"]:
    """The logarithms of the Floquet multipliers of these `maps`, over the model's span."""
    whole, log_size, spans = _monodromy(model, maps)
    if not np.isfinite(whole).all():
        return np.full(len(whole), _HUGE, complex)
    with np.errstate(all="ignore"):
        logs = np.log(np.linalg.eigvals(whole) + 0j)
    return np.clip((logs.real + log_size) / spans, -_HUGE, _HUGE) + 1j * logs.imag / spans


def _monodromy(model: LoopModel, maps: Maps) -> tuple[np.ndarray, np.ndarray, float]:
    """The product of all the maps, the log of a factor removed from it, and the spans it covers."""
    repeats = model.repeats if len(maps) > 1 else 1
    with np.errstate(all="ignore"):
        frames, log_sizes = _product(maps.swapaxes(0, 1), np.zeros(maps.shape[1::-1]))
        whole, log_size = _product(np.linalg.matrix_power(frames, repeats), repeats * log_sizes)
    return whole, log_size, repeats * model.intervals.sum() / model.span


def neutral_axes(model: LoopModel, within: float) -> list[int]:
    """The axes along which modes move most whose growth is `within` this of zero."""
    whole, log_size, spans = _monodromy(model, model.a)
    if not np.isfinite(whole).all():
        return []
    multipliers, modes = np.linalg.eig(whole)
    with np.errstate(divide="ignore"):
        is_neutral = np.abs(np.log(np.abs(multipliers)) + log_size) <= within * spans
    return np.unique(np.abs(modes[:3, is_neutral]).argmax(0)).tolist()


def growth(model: LoopModel, maps: Maps) -> float:
    """The logarithm of the largest Floquet multiplier."""
    return float(log_multipliers(model, maps).real.max())


def _product(matrices: np.ndarray, log_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product along axis 0, last leftmost, and the log of a factor removed against overflow."""
    while len(matrices) > 1:
        pairs = len(matrices) // 2
        products = matrices[1::2] @ matrices[: 2 * pairs : 2]
        exponents = np.frexp(np.abs(products.view(float)).max((-2, -1)))[1]
        exponents[np.abs(exponents) <= _SAFE_EXPONENT] = 0
        if exponents.any():
            products *= 0.5 ** exponents[..., None, None]
        sizes = log_sizes[1::2] + log_sizes[: 2 * pairs : 2] + math.log(2) * exponents
        matrices = np.concatenate([products, matrices[2 * pairs :]])
        log_sizes = np.concatenate([sizes, log_sizes[2 * pairs :]])
    return matrices[0], log_sizes[0]


def with_gain(
    model: LoopModel, axes: Sequence[int], factors: complex | Inexact[np.ndarray, " axes"]
) -> Maps:
    """The maps with the commands of these axes multiplied by real or complex factors."""
    return model.a + (model.b[..., axes] * (factors - 1)) @ model.c[..., axes, :]


def with_delay(model: LoopModel, axes: Sequence[int], delay: float) -> Maps:
    """The maps with the commands of these axes delayed, unknown to the flight software."""
    b = model.b[..., axes]
    c = model.c[..., axes, :]
    # The delay adds the states z, with z+ = shift z + into u. They act on x through `out`.
    shift: np.ndarray
    into: np.ndarray
    spans = np.cumsum([np.roll(model.intervals, lag) for lag in range(_MOST_LAGS)], axis=0)
    lags = int(np.sum(spans.min((1, 2)) <= delay))
    if lags < _MOST_LAGS:
        now, *late = (effect[..., axes] for effect in _delayed_effects(model, delay, lags + 1))
        shift = np.eye(len(late), k=-1)
        into = np.eye(len(late), 1)
        out = np.concatenate(late, axis=-1)
    else:
        shift, into, weights, direct = _pade(delay / model.intervals.mean())
        now = direct * b
        out = np.kron(weights, b)
    shift = np.kron(shift, np.eye(len(axes)))
    into = np.kron(into, np.eye(len(axes)))
    shifts = np.broadcast_to(shift, (*b.shape[:2], *shift.shape))
    return np.block([[model.a + (now - b) @ c, out], [into @ c, shifts]])


def _delayed_effects(model: LoopModel, delay: float, lags: int) -> list[np.ndarray]:
    """The effect within this sample of its own delayed command, then of each earlier command."""
    time: np.ndarray = np.full(model.intervals.shape, delay)
    responses = []
    for lag in range(1, lags + 2):
        responses.append(model.response(time))
        time = time - np.roll(model.intervals, lag)
    if not model.is_held:
        return responses
    return [responses[0], *np.diff(responses, axis=0)]  # each lasts until the next arrives


def _pade(samples: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """A, B, C and D of an all-pass filter with this delay, discretised by Tustin's rule."""
    a, b, c = _unit_delay()
    ahead = np.linalg.inv(np.eye(len(a)) - a / (2 * samples))
    into = ahead @ b / samples
    return 2 * ahead - np.eye(len(a)), into, c @ ahead, 1 + (c @ into).item() / 2


@functools.cache
def _unit_delay() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C of an even Padé approximant of exp(-s), whose D is one."""
    order = _PADE_ORDER
    # With s in units of twice the order, the coefficients are of one size.
    terms = np.array([math.comb(order, k) / math.perm(2 * order, k) for k in range(order + 1)])
    terms *= (2.0 * order) ** np.arange(order + 1)
    low = terms[:-1] / terms[-1]
    a = np.vstack([np.eye(order - 1, order, 1), -low])
    c = low * ((-1.0) ** np.arange(order) - 1)
    return 2 * order * a, 2 * order * np.eye(order, 1, 1 - order), c[None]


def fastest_rate(model: LoopModel) -> float:
    """The rate of the loop's fastest pole, up to the Nyquist frequency."""
    frames = _product(model.a.swapaxes(0, 1), np.zeros(model.a.shape[1::-1]))[0]
    with np.errstate(divide="ignore"):
        turns = np.abs(np.log(np.linalg.eigvals(frames) + 0j)).max(1)
    return float(np.max(np.minimum(turns, math.pi * model.a.shape[1]) / model.intervals.sum(1)))


def frequency_response(
    model: LoopModel, rates: Float[np.ndarray, " rates"]
) -> Complex[np.ndarray, "rates 3"]:
    """Each axis's loop gain with the others closed, if the first frame repeated for ever."""
    size = model.a.shape[-1]
    turns = np.exp(1j * np.outer(model.intervals[0], rates))
    # The state as an affine function of that at the frame's start, relative to the input's phase.
    state = np.eye(size, size + 3)[None]
    output = np.zeros((len(rates), 3, size + 3), complex)
    for a, b, c, turn in zip(model.a[0], model.b[0], model.c[0], turns, strict=True):
        output += c @ state / len(turns)
        state = (a @ state + np.pad(b, ((0, 0), (size, 0)))) / turn[:, None, None]
    first = np.linalg.solve(np.eye(size) - state[..., :size], state[..., size:])
    returned = np.diagonal(output[..., :size] @ first + output[..., size:], axis1=1, axis2=2)
    return -returned / (1 + returned)
