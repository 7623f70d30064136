"""What `render` shows of an episode."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, UInt8

from jaxsk.core.errors import unknown
from jaxsk.core.words import measure, suited
from jaxsk.gym.episodes import Report
from jaxsk.simulation.metrics import Status

MODES = ["ansi", "rgb_array"]
#: A line of text, a picture or nothing, as the mode has it.
Frame: TypeAlias = str | UInt8[np.ndarray, "height width 3"] | None


class Log:
    """Each run's reports since it began, as far as the render mode needs them."""

    def __init__(self, mode: str | None, runs: int) -> None:
        if mode is not None and mode not in MODES:
            raise unknown("render mode", mode, MODES, "render_mode")
        self._mode = mode
        self._reports: list[Report] = []
        self._first = np.zeros(runs, int)

    def add(self, report: Report, is_new: Bool[np.ndarray, " runs"]) -> None:
        self._first = np.where(
            is_new | (self._mode != "rgb_array"), len(self._reports), self._first
        )
        self._reports = [*self._reports[self._first.min() :], report._replace(observation=None)]
        self._first -= self._first.min()

    def frame(self, run: int) -> Frame:
        if self._mode is None:
            return None
        reports = self._reports[self._first[run] :]
        rows = [(x.time_s[run], x.error_km[run], x.delta_v_m_s[run]) for x in reports]
        time, error, fuel = map(measure, rows[-1], ("s", "km", "m/s"))
        line = f"{time}: error {error}, fuel {fuel}, {Status(reports[-1].status[run])}"
        return line if self._mode == "ansi" else _picture(rows, line)


def _picture(
    rows: Sequence[tuple[float, float, float]], title: str
) -> UInt8[np.ndarray, "height width 3"]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # Matplotlib is slow to import

    from jaxsk.report.style import COLOURS, new_figure, tidy

    figure = new_figure(6.4, 4.8)
    times, *columns = np.transpose(rows)
    second, clock = suited(times[-1], "s")
    panels = zip(figure.subplots(2), columns, ("error", "fuel"), ("km", "m/s"), strict=True)
    for axes, values, name, kept_in in panels:
        size, unit = suited(np.nanmax(values), kept_in)
        axes.plot(times[1:] / second, values[1:] / size, color=COLOURS[0])
        tidy(axes, f"time, {clock}", f"{name}, {unit}", title * (name == "error"))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
