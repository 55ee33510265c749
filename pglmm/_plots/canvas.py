"""What the plots share: a figure that pyplot does not know, and one style."""

import io
import textwrap
from collections.abc import Iterable
from typing import Literal, TypeAlias, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray

from pglmm._data.design import Design
from pglmm._types import Indices

AxesGrid: TypeAlias = NDArray[np.object_]  # of Axes
Sharing: TypeAlias = bool | Literal["row", "col"]
Dashes: TypeAlias = Literal["", "-", "--", "-.", ":"]


class LineStyle(TypedDict, total=False):
    color: str
    alpha: float
    linestyle: Dashes
    linewidth: float
    marker: Literal["*", "x", "o"]
    markersize: float


class _TextStyle(TypedDict):
    parse_math: bool
    usetex: bool


# Okabe and Ito's colours, which readers with colour blindness can tell apart, without the yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "0.6"
_LONGEST_LABEL = 32  # characters: a slope's name holds that of its grouping factor too
SMALL, NORMAL = 7.5, 9.0
CHOSEN: LineStyle = {"color": RED, "marker": "*", "markersize": 11, "linestyle": ""}
VERBATIM: _TextStyle = {"parse_math": False, "usetex": False}  # for names from the data


class NotebookFigure(Figure):
    """IPython only learns to draw a plain Figure once pyplot is in use."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def blank(size: tuple[float, float]) -> Figure:
    """A figure of `size` inches."""
    return NotebookFigure(figsize=size, layout="constrained")


def panels(
    rows: int, columns: int, size: tuple[float, float], *, sharey: Sharing = False
) -> tuple[Figure, AxesGrid]:
    """A figure of `size` inches, and its (rows, columns) axes."""
    figure = blank(size)
    return figure, divide(figure, rows, columns, sharey=sharey)


def divide(
    area: FigureBase, rows: int, columns: int, *, sharex: Sharing = False, sharey: Sharing = False
) -> AxesGrid:
    """The (rows, columns) axes of a figure, or of a part of one."""
    grid = area.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(which="both", labelsize=SMALL)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(NORMAL)
            axis.get_offset_text().set_fontsize(SMALL)
    return grid


def caption(figure: Figure, sentences: list[str]) -> None:
    """Say above the panels what they show, and what they leave out."""
    text = textwrap.fill(" ".join(sentences), int(13 * figure.get_figwidth()))
    figure.suptitle(text, fontsize=NORMAL, **VERBATIM)


def say(axes: Axes, message: str) -> None:
    """Explain a panel that has nothing to draw."""
    axes.text(0.5, 0.6, message, transform=axes.transAxes, ha="center", fontsize=NORMAL)
    axes.set_yticks([])


def only_message(message: str) -> Figure:
    figure, grid = panels(1, 1, (5.5, 1.5))
    say(grid[0, 0], message)
    grid[0, 0].set_axis_off()
    return figure


def short(name: object, most: int = 24) -> str:
    """A label on one line. Both ends stay, since names often differ only at one."""
    text = " ".join(str(name).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def label_rows(axes: Axes, names: Iterable[object], rows: int | None = None) -> None:
    """From the top down, with room for so many `rows`."""
    labels = [short(name, _LONGEST_LABEL) for name in names]
    axes.set_yticks(np.arange(len(labels)), labels, **VERBATIM)
    axes.set_ylim((rows or len(labels)) - 0.4, -0.6)


def link_scale(design: Design) -> str:
    """What a fixed effect is measured in."""
    link = "log hazard" if design.intervals is not None else design.likelihood.link
    return "in the response's units" if link == "identity" else f"on the {link} scale"


def evenly(count: int, most: int) -> Indices:
    """At most `most` positions out of `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
