"""The last stage of a selection: the moves to the chosen model, and each term's evidence."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import StrMethodFormatter

from pglmm._data.design import Design
from pglmm._plots import canvas
from pglmm._results import tables
from pglmm._results.estimate import Estimate
from pglmm._types import Array

_MOST_ROWS = 25  # of moves, and of kept terms: more would not fit on a page with the path
_LEAST_ROWS = 4  # so that one bar does not fill its panel
_ROW_HEIGHT, _MARGINS = 0.19, 1.1  # inches
_LINEAR_UP_TO = 10  # the differences that decide are this small, and others can be thousands


class LastStage:
    """Two panels side by side, and the size in inches that they need."""

    width = 8.4

    def __init__(self, design: Design, estimate: Estimate) -> None:
        self.moves = tables.moves_table(estimate)
        candidates = tables.candidates_table(design, estimate)
        self.kept, self.misses = candidates[candidates["kept"]], tables.near_misses(candidates)
        bars = min(len(self.kept), _MOST_ROWS) + len(self.misses)
        self.rows = max(min(len(self.moves), _MOST_ROWS), bars, _LEAST_ROWS)
        self.height = _MARGINS + _ROW_HEIGHT * self.rows

    def draw(self, area: FigureBase) -> None:
        left, right = canvas.divide(area, 1, 2)[0]
        self._draw_moves(left)
        self._draw_bars(right)

    def _draw_moves(self, axes: Axes) -> None:
        shown, count = self.moves.tail(_MOST_ROWS), len(self.moves) - 1
        x, y = shown["log_posterior"].to_numpy(), np.arange(len(shown))
        axes.plot(x, y, color=canvas.BLUE, linewidth=1.2, marker="o", markersize=3)
        axes.plot(x[-1:], y[-1:], **canvas.CHOSEN)
        canvas.label_rows(axes, shown["move"], self.rows)
        _scale(axes, x)
        title = "moves to the chosen model" if count else "no move was better"
        if len(shown) < len(self.moves):
            title = f"the last {len(shown)} of {count} moves"
        axes.set_title(f"Last stage: {title}", fontsize=canvas.NORMAL)
        axes.set_xlabel("Log posterior, less the chosen model's")

    def _draw_bars(self, axes: Axes) -> None:
        kept = self.kept.tail(_MOST_ROWS)  # the weakest are those in doubt
        shown = pd.concat([kept, self.misses])
        axes.set_xlabel("Log Bayes factor")
        if shown.empty:
            canvas.say(axes, "No term was a candidate")
            return
        values = shown["log_bayes_factor"].to_numpy()
        lengths = np.where(np.isfinite(values), values, 0.0)
        colours = np.where(shown["kept"], canvas.BLUE, canvas.GREY).tolist()
        bars = axes.barh(np.arange(len(shown)), lengths, color=colours)
        axes.bar_label(bars, [f"{v:.1f}" for v in values], padding=2, fontsize=canvas.SMALL)
        axes.axvline(0, color="0.3", linewidth=0.6)
        canvas.label_rows(axes, shown.index, self.rows)
        _scale(axes, lengths)
        weakest = f"weakest {len(kept)} of {len(self.kept)} " * (len(kept) < len(self.kept))
        keys = {f"{weakest}kept (blue)": kept, "near misses (grey)": self.misses}
        title = "; ".join(key for key, rows in keys.items() if len(rows))
        axes.set_title(title.capitalize(), fontsize=canvas.NORMAL)


def _scale(axes: Axes, values: Array) -> None:
    if np.abs(values).max() > 5 * _LINEAR_UP_TO:
        axes.set_xscale("symlog", linthresh=_LINEAR_UP_TO)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    if not values.any():
        axes.set_xticks([0])
    axes.use_sticky_edges = False
    axes.margins(x=0.2)  # room for the numbers beside the bars
