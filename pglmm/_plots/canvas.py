"""What the plots share: a figure that pyplot does not know, and one style."""

import base64
import io
import textwrap
from collections.abc import Iterable
from typing import Literal, TypeAlias, TypedDict, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray

from pglmm._data.design import Design
from pglmm._errors import InputError
from pglmm._types import Array, Indices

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

    def show(self, warn: bool = True) -> None:
        """Open it in a window, as `plt.show` would a figure of pyplot's own."""
        import matplotlib.pyplot as plt

        canvas = plt.figure(figsize=tuple(self.get_size_inches())).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        plt.show()


class Figures(dict[str, Figure]):
    """A notebook shows them all."""

    def _repr_html_(self) -> str:
        pictures = (
            base64.b64encode(NotebookFigure._repr_png_(cast(NotebookFigure, each)))
            for each in self.values()
        )
        return "".join(f'<img src="data:image/png;base64,{each.decode()}">' for each in pictures)


def blank(size: tuple[float, float]) -> Figure:
    """A figure of `size` inches."""
    return NotebookFigure(figsize=size, layout="constrained")


def panels(
    rows: int,
    columns: int,
    size: tuple[float, float],
    *,
    sharey: Sharing = False,
    ax: object = None,
) -> tuple[Figure, AxesGrid]:
    """A figure of `size` inches, and its (rows, columns) axes; or those of the user's `ax`."""
    if isinstance(ax, Axes):
        return cast(Figure, ax.figure.figure), np.array([[ax]], dtype=object)
    if ax is not None:
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    figure = blank(size)
    return figure, divide(figure, rows, columns, sharey=sharey)


def single(ax: object, size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure, grid = panels(1, 1, size, ax=ax)
    return figure, grid[0, 0]


def legend(axes: Axes, title: str | None = None) -> None:
    """Of the lines, whose labels are the user's text."""
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    found = axes.legend(
        lines, [" "] * len(lines), title=title, fontsize=SMALL, title_fontsize=SMALL, frameon=False
    )
    for text, line in zip(found.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), **VERBATIM)
    found.get_title().set(**VERBATIM)


def bins_of(x: Array, least: int, most: int) -> Indices:
    """At most `most` bins of about `least`. Ties stay together, or order would seem a trend."""
    edges = np.quantile(x, np.linspace(0, 1, min(len(x) // least, most) + 1)[1:-1])
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]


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


def only_message(message: str, ax: object = None) -> Figure:
    figure, grid = panels(1, 1, (5.5, 1.5), ax=ax)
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
