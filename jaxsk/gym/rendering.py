"""Render an episode as a line of text or as a picture."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, UInt8

from jaxsk.core.errors import unknown
from jaxsk.core.words import display_unit, measure
from jaxsk.gym.episodes import EpisodeReport
from jaxsk.simulation.metrics import Status

MODES = ["ansi", "rgb_array"]
#: A line of text, a picture or nothing, depending on the render mode.
RenderOutput: TypeAlias = str | UInt8[np.ndarray, "height width 3"] | None


class RenderLog:
    """Keeps each run's reports since its reset for `rgb_array`, and otherwise only the last."""

    def __init__(self, mode: str | None, runs: int) -> None:
        if mode is not None and mode not in MODES:
            raise unknown("render mode", mode, MODES, "render_mode")
        self._mode = mode
        self._reports: list[EpisodeReport] = []
        self._episode_starts = np.zeros(runs, int)

    def add(self, report: EpisodeReport, is_new: Bool[np.ndarray, " runs"]) -> None:
        restarts = is_new | (self._mode != "rgb_array")
        starts = np.where(restarts, len(self._reports), self._episode_starts)
        self._reports = [*self._reports[starts.min() :], report._replace(observation=None)]
        self._episode_starts = starts - starts.min()

    def frame(self, run: int) -> RenderOutput:
        if self._mode is None:
            return None
        reports = self._reports[self._episode_starts[run] :]
        rows = [(x.time_s[run], x.error_km[run], x.delta_v_m_s[run]) for x in reports]
        time, error, fuel = map(measure, rows[-1], ("s", "km", "m/s"))
        line = f"{time}: error {error}, fuel {fuel}, {Status(reports[-1].status[run])}"
        return line if self._mode == "ansi" else _draw_episode(rows, line)


def _draw_episode(
    rows: Sequence[tuple[float, float, float]], title: str
) -> UInt8[np.ndarray, "height width 3"]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # Matplotlib is slow to import

    from jaxsk.report.style import COLOURS, new_figure, tidy

    figure = new_figure(6.4, 4.8)
    times, *columns = np.transpose(rows)
    time_size, time_unit = display_unit(times[-1], "s")
    panels = zip(figure.subplots(2), columns, ("error", "fuel"), ("km", "m/s"), strict=True)
    for axes, values, name, stored_unit in panels:
        size, unit = display_unit(np.nanmax(values), stored_unit)
        axes.plot(times[1:] / time_size, values[1:] / size, color=COLOURS[0])
        tidy(axes, f"time, {time_unit}", f"{name}, {unit}", title if name == "error" else "")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
