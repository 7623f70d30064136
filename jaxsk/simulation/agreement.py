"""Whether a GPU's results are the CPU's, to within what rounding can do to these runs.

A loop that chatters or diverges magnifies rounding errors. How much is found by simulating it on
the CPU a second time, with its inputs nudged in their last digits.
"""

import jax
import numpy as np
from jaxtyping import Float, PyTree

_NUDGE = 1e-15
#: Two back ends round differently at every step, and the nudge is made only once.
_MAGNIFIED = 1000
#: Relative differences that a well-behaved loop stays far within.
_ALWAYS_ALLOWED = 1e-7


def nudged(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x * (1 + _NUDGE) if x.dtype.kind == "f" else x, arrays)


def disagreement(found: PyTree, expected: PyTree, when_nudged: PyTree) -> float:
    """The largest relative difference in any array that differs too much; zero if none does."""
    leaves = (map(np.float64, jax.tree.leaves(each)) for each in (found, expected, when_nudged))
    return max(map(_excess, *leaves), default=0.0)


def _excess(found: np.ndarray, expected: np.ndarray, when_nudged: np.ndarray) -> float:
    natural = _gaps(when_nudged, expected)
    is_steady = np.isfinite(natural)
    largest = float(_gaps(found, expected).max(initial=0.0, where=is_steady))
    allowed = _ALWAYS_ALLOWED + _MAGNIFIED * natural.max(initial=0.0, where=is_steady)
    return largest if largest > allowed else 0.0


def _gaps(values: np.ndarray, expected: np.ndarray) -> Float[np.ndarray, "..."]:
    """Relative to each value or to a typical one. Infinite where only one of the two is finite."""
    sizes = np.abs(expected)
    finite = sizes[np.isfinite(sizes)]
    is_same = (values == expected) | (np.isnan(values) & np.isnan(expected))
    with np.errstate(all="ignore"):
        gaps = np.abs(values - expected) / np.fmax(sizes, np.median(finite) if len(finite) else 0)
    return np.where(is_same, 0.0, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf))
