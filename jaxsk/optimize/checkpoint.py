"""A solver's checkpoint: a record of its own, and the state of its sampled problem, as arrays."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from jaxsk.core.hooks import EARLIER_POINTS, Store
from jaxsk.optimize.batch import Draws
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.sampled import SampledProblem

State = TypeVar("State")
#: The stored names of the fields of the stress draws.
_STRESS_KEYS = ("hard_seed", "hard_indices", "hard_widening")


def save(store: Store, name: str, sampled: SampledProblem, state: Any) -> None:
    """`state` is a dataclass of numbers, text and arrays."""
    arrays = vars(state) | {"bounds": sampled.bounds, "watched": sampled.watched}
    if sampled.sampling.stress is not None:
        arrays |= dict(zip(_STRESS_KEYS, sampled.sampling.stress, strict=True))
    store.save(name, {key: np.array(value) for key, value in arrays.items()})


def load(store: Store, name: str, sampled: SampledProblem, cls: type[State]) -> State | None:
    """The state that was saved under `name`, if any. `sampled` becomes as it was then."""
    arrays = store.load(name)
    if arrays is None:
        return None
    stress = None
    if _STRESS_KEYS[0] in arrays:
        seed, indices, widening = (arrays[key].tolist() for key in _STRESS_KEYS)
        stress = Draws(seed, tuple(indices), widening)
    sampled.sampling = sampled.sampling._replace(stress=stress)
    sampled.bounds = arrays["bounds"].copy()
    sampled.watched = arrays["watched"]
    values = [arrays[field.name] for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    return cls(*(value if value.ndim else value.item() for value in values))


def earlier_points(store: Store, size: int) -> tuple[list[Point], int]:
    """The points that a checkpoint in an older format holds, and the steps that it had taken."""
    arrays = store.load(EARLIER_POINTS)
    if arrays is None or arrays["points"].shape[1] != size:
        return [], 0
    return list(arrays["points"]), int(arrays["steps"])
