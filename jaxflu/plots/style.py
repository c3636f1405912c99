"""What every figure shares. Figures bypass pyplot, so drawing one changes no global state."""

import functools
import io
import math
import textwrap
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ..model.dates import Calendar
from ..model.problem import Problem, spec_of

P = ParamSpec("P")
T = TypeVar("T")

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.6,
    "legend.frameon": False,
    "text.usetex": False,
}


class _Figure(Figure):
    """A figure that pyplot learns of only when it is shown, so a notebook displays it once."""

    def show(self, warn: bool = True) -> None:
        """Show the figure as `pyplot.show` does: in a script, wait until its window is closed."""
        # Importing pyplot chooses a backend, which saving a figure does not need.
        from matplotlib import pyplot

        manager = self.canvas.manager
        known = manager is not None and pyplot.fignum_exists(manager.num)
        if not known or pyplot.figure(manager.num) is not self:  # type: ignore[union-attr]
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Run a drawing function under the project's style."""

    @functools.wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
            return draw(*args, **kwargs)

    return wrapper


def literal(text: str, width: int = 40) -> str:
    """Users' text, wrapped, and guarded against being read as mathematics or a hidden label."""
    printable = "".join(c if c.isprintable() else " " for c in text)
    wrapped = textwrap.fill(printable, width, max_lines=3, placeholder=" ...").replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def plain_label(problem: Problem, name: str) -> str:
    """A name with its label from the problem, if it has one."""
    given = spec_of(problem).labels.get(name)
    return f"{given} ({name})" if given else name


def label(problem: Problem, name: str, width: int = 40) -> str:
    """`plain_label`, ready to draw."""
    return literal(plain_label(problem, name), width)


def time_label(problem: Problem) -> str:
    """The plain title of a time axis, with the problem's unit if it names one."""
    unit = spec_of(problem).time_unit
    return f"Time ({unit})" if unit else "Time"


def show_dates(axes: Axes, calendar: Calendar) -> None:
    """Label a time axis with dates. Its coordinates stay the problem's times."""
    zero = dates.date2num(calendar.start)
    start, end = axes.get_xlim()
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    days = locator.tick_values(*dates.num2date(zero + calendar.days * np.array([start, end])))
    times = (np.asarray(days) - zero) / calendar.days
    inside = (times >= start) & (times <= end)
    formatter = dates.ConciseDateFormatter(locator)
    axes.set_xticks(times[inside], formatter.format_ticks(np.asarray(days)[inside].tolist()))
    first, last = (str(day)[:10] for day in calendar.dates(np.array([start, end])))
    axes.set_xlabel(f"{first} to {last}")


def colours(count: int) -> list[str]:
    """Distinct colours for a few lines; an ordered scale for many, such as age groups."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return [to_hex(matplotlib.colormaps["viridis"](0.92 * i / (count - 1))) for i in range(count)]


def panels(
    count: int = 1,
    title: str = "",
    *,
    size: tuple[float, float] | None = None,
    columns: int | None = None,
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels in a grid, each `size` inches wide and high."""
    if columns is None:
        columns = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}.get(count, 4)
    rows = math.ceil(count / columns)
    width, height = size or ((6.0, 3.8) if count == 1 else (3.2, 2.5))
    figure = _Figure(figsize=(columns * width, rows * height + 0.5), layout="constrained")
    if title:
        figure.suptitle(literal(title, int(11 * columns * width)))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
