"""What all figures share."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # colour-blind safe
_GREY = "#9a9a9a"


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


class _Figure(Figure):
    """Shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float) -> Figure:
    return _Figure((width, height), layout="constrained")


def literal(text: Any) -> str:
    """A user's name, which Matplotlib must not read as mathematics or hide from a legend."""
    return "\u200b" * str(text).startswith("_") + str(text).replace("$", r"\$")


def colours_for(names: Any) -> dict[str, str]:
    return {
        name: _GREY if name == "before" else COLOURS[i % 6]
        for i, name in enumerate(sorted(names, key=lambda n: n == "before"))
    }


def tidy(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=literal(x), ylabel=literal(y))
    axes.set_title(literal(title), loc="left", fontsize=11)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high < 300 * low:  # plain numbers read better here
            axis.set_major_locator(MaxNLocator(6) if high < 6 * low else LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
            axis.set_minor_formatter(NullFormatter())
