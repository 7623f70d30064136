"""Check that a GPU's results equal the CPU's, to within rounding.

A loop that chatters or diverges magnifies rounding errors. The magnification is measured by
simulating on the CPU a second time, with the inputs nudged in their last digits.
"""

import jax
import numpy as np
from jaxtyping import Float, PyTree

_NUDGE = 1e-15
#: Allow this multiple of the nudge's effect: it is made once, but rounding differs at every step.
_NUDGE_MULTIPLE = 1000
#: A well-behaved loop stays far within this relative difference.
_ALWAYS_ALLOWED = 1e-7


def nudge_floats(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x * (1 + _NUDGE) if x.dtype.kind == "f" else x, arrays)


def disagreement(actual: PyTree, expected: PyTree, when_nudged: PyTree) -> float:
    """The largest relative difference in any array that differs too much; zero if none does."""
    leaves = [map(np.float64, jax.tree.leaves(tree)) for tree in (actual, expected, when_nudged)]
    return max(map(_excessive_difference, *leaves), default=0.0)


def _excessive_difference(
    actual: np.ndarray, expected: np.ndarray, when_nudged: np.ndarray
) -> float:
    nudge_effect = _relative_differences(when_nudged, expected)
    is_steady = np.isfinite(nudge_effect)
    largest = float(_relative_differences(actual, expected).max(initial=0.0, where=is_steady))
    allowed = _ALWAYS_ALLOWED + _NUDGE_MULTIPLE * nudge_effect.max(initial=0.0, where=is_steady)
    return largest if largest > allowed else 0.0


def _relative_differences(values: np.ndarray, expected: np.ndarray) -> Float[np.ndarray, "..."]:
    """Differences relative to each value or the median. Infinite if only one side is finite."""
    sizes = np.abs(expected)
    finite = sizes[np.isfinite(sizes)]
    is_same = (values == expected) | (np.isnan(values) & np.isnan(expected))
    with np.errstate(all="ignore"):
        gaps = np.abs(values - expected) / np.fmax(sizes, np.median(finite) if len(finite) else 0)
    return np.where(is_same, 0.0, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf))
