"""The diagram of a model: a box for each compartment, and an arrow for each movement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import FancyBboxPatch, Patch, Polygon
from matplotlib.text import Text

from .diagram_layout import Link, Route, laid_out
from .style import PALETTE, literal, panels, styled

_INK = "#333333"
_CONTROLLED = PALETTE[1]
_PLAIN_BOX = "#E3EEF7"
_INFECTED_BOX = "#FBE9C9"
_LEAST_BOX = np.array([0.7, 0.5])
_MARGIN = 0.2
_LEAST_WIDTH = 4.5
_HEAD = 0.11
_CORNERS = "round,pad=0,rounding_size=0.07"


@dataclass(frozen=True)
class Caption:
    """`latex` is drawn if Matplotlib can typeset it, and otherwise the `plain` text."""

    plain: str
    latex: str = ""


@dataclass(frozen=True)
class Box:
    name: Caption
    meaning: str
    is_infected: bool


@dataclass(frozen=True)
class Arrow:
    """Its ends are places in the list of boxes, or None for the outside."""

    source: int | None
    target: int | None
    label: Caption
    is_controlled: bool
    is_event: bool = False


@dataclass(frozen=True)
class Diagram:
    """`levers` has each control or decision with its meaning, and `note` a line for the foot."""

    title: str
    boxes: Sequence[Box]
    arrows: Sequence[Arrow]
    levers: Sequence[tuple[Caption, str]]
    note: str


@styled
def plot_diagram(diagram: Diagram) -> Figure:
    figure, (axes,) = panels(1)
    figure.set_layout_engine("none")
    axes.set_position((0, 0, 1, 1))
    axes.set_axis_off()
    names = [_text(axes, _drawable(box.name), 14) for box in diagram.boxes]
    meanings = [_text(axes, literal(box.meaning, 14), 7.5) for box in diagram.boxes]
    labels = [
        _text(axes, _drawable(arrow.label), 10.5, _CONTROLLED if arrow.is_controlled else _INK)
        for arrow in diagram.arrows
    ]
    name_sizes, meaning_sizes, label_sizes = map(_sizes, (names, meanings, labels))
    box = np.maximum(name_sizes.max(axis=0), [meaning_sizes[:, 0].max(), 0])
    box = np.maximum(box + [0.16, 0.16 + meaning_sizes[:, 1].max()], _LEAST_BOX)
    links = [Link(a.source, a.target, x) for a, x in zip(diagram.arrows, label_sizes, strict=True)]
    layout = laid_out(len(diagram.boxes), box, links)

    for index, centre in enumerate(layout.boxes):
        colour = _INFECTED_BOX if diagram.boxes[index].is_infected else _PLAIN_BOX
        outline = FancyBboxPatch(centre - box / 2, box[0], box[1], _CORNERS)
        outline.set(facecolor=colour, edgecolor=_INK, linewidth=0.9, gid="box")
        axes.add_patch(outline)
        names[index].set_position(centre + [0, meaning_sizes[index, 1] / 2])
        meanings[index].set_position(centre - [0, name_sizes[:, 1].max() / 2 + 0.02])
    for arrow, route in zip(diagram.arrows, layout.routes, strict=True):
        _draw_arrow(axes, arrow, route)
    for label, place in zip(labels, layout.labels, strict=True):
        label.set_position(place)
    extents = [layout.boxes + side * box / 2 for side in (-1, 1)]
    extents += [layout.labels + side * label_sizes / 2 for side in (-1, 1)]
    _frame(figure, axes, diagram, np.concatenate([*extents, *layout.routes]))
    return figure


def _drawable(caption: Caption) -> str:
    if caption.latex and caption.latex.isascii():
        text = "$" + caption.latex.replace(r"\frac", r"\dfrac") + "$"
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            return literal(caption.plain, 18)
        return text
    return literal(caption.plain, 18)


def _text(axes: Axes, text: str, size: float, colour: str = "black") -> Text:
    return axes.text(
        0, 0, text, size=size, color=colour, ha="center", va="center", math_fontfamily="stix"
    )


def _inches(artist: Artist) -> np.ndarray:
    assert artist.figure is not None
    return np.asarray(artist.get_window_extent().size) / artist.figure.dpi


def _sizes(texts: Sequence[Text]) -> np.ndarray:
    """Each text's width and height in inches."""
    sizes = [_inches(text) if text.get_text() else (0, 0) for text in texts]
    return np.array(sizes, float).reshape(-1, 2)


def _draw_arrow(axes: Axes, arrow: Arrow, route: Route) -> None:
    colour = _CONTROLLED if arrow.is_controlled else _INK
    shaft = route[np.hypot(*(route - route[-1]).T) > 0.7 * _HEAD]
    width = 2.0 if arrow.is_controlled else 1.0
    style = (0, (3, 1.5)) if arrow.is_event else "-"
    axes.plot(*shaft.T, color=colour, linewidth=width, linestyle=style, gid="arrow")
    back = (shaft[-1] - route[-1]) * _HEAD / np.hypot(*(shaft[-1] - route[-1]))
    across = 0.4 * back[::-1] * [-1, 1]
    corners = route[-1] + np.array([(0, 0), back + across, back - across])
    axes.add_patch(Polygon(corners, facecolor=colour, linewidth=0))


def _frame(figure: Figure, axes: Axes, diagram: Diagram, points: np.ndarray) -> None:
    """Size the figure so that a unit is an inch, with the title above and the key below."""
    low = points.min(axis=0) - _MARGIN
    high = points.max(axis=0) + _MARGIN
    width = max(high[0] - low[0], _LEAST_WIDTH)
    title = _text(axes, literal(diagram.title, int(10 * width)), 11)
    note = _text(axes, literal(diagram.note, int(14 * width)), 8, _INK)
    title_height, note_height = _sizes([title, note])[:, 1]
    key = np.zeros(2)
    if handles := _key(diagram):
        legend = axes.legend(
            handles=handles,
            loc="lower center",
            ncols=max(1, int(width / 3.2)),
            prop={"size": 8.5, "math_fontfamily": "stix"},
        )
        key = _inches(legend) + 0.1
    width = max(width, key[0] + _MARGIN)
    middle = (low[0] + high[0]) / 2
    title.set_position((middle, high[1] + title_height / 2))
    note.set_position((middle, low[1] - note_height / 2))
    top = high[1] + title_height + 0.1
    bottom = low[1] - note_height - key[1] - 0.05
    axes.set(xlim=(middle - width / 2, middle + width / 2), ylim=(bottom, top))
    figure.set_size_inches(width, top - bottom)


def _key(diagram: Diagram) -> list[Line2D | Patch]:
    handles: list[Line2D | Patch] = []
    for name, meaning in diagram.levers:
        label = _drawable(name) + (f": {literal(meaning, 44)}" if meaning else "")
        handles.append(Line2D([], [], color=_CONTROLLED, linewidth=2.0, label=label))
    if any(arrow.is_event for arrow in diagram.arrows):
        handles.append(Line2D([], [], color=_INK, lw=1.0, ls="--", label="Moved in an instant"))
    if any(box.is_infected for box in diagram.boxes):
        handles.append(Patch(facecolor=_INFECTED_BOX, edgecolor=_INK, lw=0.9, label="Infected"))
    return handles
