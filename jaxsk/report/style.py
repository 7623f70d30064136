"""What all figures share."""

import io
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # colour-blind safe
_GREY = "#9a9a9a"
#: Ratios of a logarithmic axis's ends. Below the first its powers of ten are too few to read it by,
#: so it has ticks at 1, 2 and 5. Below the second even those are, so it has even ticks.
_SHORT = 300
_VERY_SHORT = 6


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


def literal(text: object) -> str:
    """A user's name, which Matplotlib must not read as mathematics or hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def colours_for(names: Iterable[str]) -> dict[str, str]:
    return {
        name: _GREY if name == "before" else COLOURS[i % len(COLOURS)]
        for i, name in enumerate(sorted(names, key=lambda n: n == "before"))
    }


def tidy(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=literal(x), ylabel=literal(y))
    axes.set_title(literal(title), loc="left", fontsize=11)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high < _SHORT * low:
            is_very_short = high < _VERY_SHORT * low
            axis.set_major_locator(MaxNLocator(6) if is_very_short else LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
            axis.set_minor_formatter(NullFormatter())
        elif axis.get_scale() == "log":  # unlabelled ticks would take a third of the drawing's time
            axis.set_minor_locator(NullLocator())
