"""The colours, axes and text handling that all figures share."""

import io
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # colour-blind safe
_GREY = "#9a9a9a"
#: A log axis whose ends differ by less than this ratio has few decades, so it ticks at 1, 2 and 5.
_SHORT = 300
#: Below this ratio even those ticks are too few, so it gets evenly spaced ones.
_VERY_SHORT = 6


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


class _Figure(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float) -> Figure:
    return _Figure((width, height), layout="constrained")


def literal(text: object) -> str:
    """Escape a user's text, so that Matplotlib neither reads it as mathematics nor hides it."""
    escaped = str(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def colours_for(names: Iterable[str]) -> dict[str, str]:
    """A colour for each name. The run called `before` is grey, and uses up no colour."""
    ordered = enumerate(sorted(names, key=lambda name: name == "before"))
    return {name: _GREY if name == "before" else COLOURS[i % len(COLOURS)] for i, name in ordered}


def tidy(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Label the axes and set their grid and ticks. Call it once their ranges are final."""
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
