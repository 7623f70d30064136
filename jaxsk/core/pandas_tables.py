"""Results as pandas tables. pandas is optional, and is imported only when one is asked for."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ForwardRef

import numpy as np
from jaxtyping import ArrayLike

from jaxsk.core.errors import import_extra

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame
else:
    DataFrame = ForwardRef("pandas.DataFrame")

COMPONENTS = ("x", "y", "z", "vx", "vy", "vz")


def by_component(name: str, values: ArrayLike, unit: str = "") -> dict[str, np.ndarray]:
    """One column for a number in each row, or `NAME.x`, `NAME.y` and so on for a vector."""
    rows = np.asarray(values)
    suffix = f" [{unit}]" if unit else ""
    if rows.ndim == 1:
        return {name + suffix: rows}
    parts = zip(COMPONENTS, rows.reshape(len(rows), -1).T, strict=False)
    return {f"{name}.{axis}{suffix}": part for axis, part in parts}


def data_frame(
    data: Mapping[str, object] | Sequence[Mapping[str, object]], *index: str
) -> DataFrame:
    """`data` has columns by name, or rows."""
    frame = import_extra("pandas", "pandas").DataFrame(data)
    return frame.set_index(list(index)) if index and not frame.empty else frame
