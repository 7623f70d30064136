"""The loop gain of each axis, as Bode and Nyquist plots, and its disk margins."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from jaxsk.core.words import display_unit
from jaxsk.report.style import COLOURS, new_figure, tidy
from jaxsk.report.summaries import MarginsSummary

_GUIDE: dict[str, Any] = {"color": "k", "lw": 0.7, "ls": ":"}
#: Keeps the logarithm of a gain of zero finite.
_TINY = 1e-300
#: A disk margin of 2 tolerates any rise in gain, so its curve would have no end.
_LARGEST_DISK = 1.9


def loop(response: Mapping[str, np.ndarray], margins: MarginsSummary) -> Figure:
    figure = new_figure(12.5, 5.2)
    panels = figure.subplot_mosaic([["gain", "nyquist", "disk"], ["phase", "nyquist", "disk"]])
    rates = response["rate_rad_s"]
    gains = response["loop_gain"]
    size, unit = display_unit(float(np.median(rates)), "1/s")
    phases = np.degrees(np.unwrap(np.angle(gains), axis=0))
    # Shift each phase by whole turns, to between -360 and 0 where the gain is nearest to one.
    crossover = np.abs(np.log(np.abs(gains) + _TINY)).argmin(0)
    phases -= 360 * np.ceil(phases[crossover, np.arange(3)] / 360)
    for name, gain, phase, colour in zip("xyz", gains.T, phases.T, COLOURS, strict=False):
        decibels = 20 * np.log10(np.abs(gain) + _TINY)
        panels["gain"].semilogx(rates / size, decibels, color=colour, label=name)
        panels["phase"].semilogx(rates / size, phase, color=colour)
        panels["nyquist"].plot(gain.real, gain.imag, color=colour)
    panels["gain"].axhline(0, **_GUIDE)
    panels["gain"].set_ylim(*np.clip(panels["gain"].get_ylim(), -80, 80))
    panels["gain"].legend(frameon=False, ncols=3)
    panels["phase"].axhline(-180, **_GUIDE)
    panels["phase"].set_ylim(*np.clip(panels["phase"].get_ylim(), -460, 100))
    panels["phase"].yaxis.set_major_locator(MultipleLocator(90))
    tidy(panels["gain"], "", "gain, dB", "Bode plot, with the other two axes closed")
    tidy(panels["phase"], f"frequency, {unit}", "phase, deg")
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    panels["nyquist"].plot(circle.real, circle.imag, **_GUIDE)
    panels["nyquist"].plot(-1, 0, "k+", ms=12)
    panels["nyquist"].set(xlim=(-4, 1.5), ylim=(-3.2, 2.3), aspect="equal")
    tidy(panels["nyquist"], "real part", "imaginary part", "Nyquist plot")
    _draw_disks(panels["disk"], margins)
    return figure


def _draw_disks(axes: Axes, margins: MarginsSummary) -> None:
    sizes = np.array([*margins.disk_margin, margins.all_axes["disk_margin"]], float)
    names = ["x", "y", "z", "all axes"]
    rim = np.exp(1j * np.linspace(0, np.pi, 200))
    for name, size, colour in zip(names, sizes, [*COLOURS[:3], "k"], strict=True):
        half = min(size, _LARGEST_DISK) / 2 * rim
        factor = (1 + half) / (1 - half)
        decibels = 20 * np.log10(np.abs(factor))
        axes.plot(decibels, np.degrees(np.angle(factor)), color=colour, label=name)
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.legend(frameon=False, ncols=4, columnspacing=1)
    title = "Stable under each curve (disk margin)"
    tidy(axes, "change of gain, dB", "change of phase, deg", title)
