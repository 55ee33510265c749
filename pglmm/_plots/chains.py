"""The four views of MCMC chains."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pglmm._errors import InputError
from pglmm._plots import canvas
from pglmm._types import Array, Indices

_MOST_LAGS = 30
_BINS, _MOST_BINS = 30, 10_000


def plot_chains(
    kind: str,
    values: Array,
    groups: pd.Index,
    terms: list[str],
    bin_width: float | None,
    notes: list[str],
) -> Figure:
    """A panel for each term and group, from `values` of shape (chains, draws, groups, terms)."""
    views: dict[str, tuple[Callable[[Axes, Array], None], str, str]] = {
        "sample_path": (_sample_path, "Sample paths", "Draw"),
        "autocorr": (_autocorrelation, "Autocorrelations", "Lag"),
        "cumsum": (_cusum, "Cumulative deviations from the mean", "Draw"),
        "histogram": (partial(_histogram, bin_width), "Stacked histograms", "Random effect"),
    }
    draw, title, x_label = views[kind]
    # Groups can lie far apart for their spread, so the draws of each get a scale of their own.
    sharey: canvas.Sharing = False if kind == "sample_path" else "row"
    size = (max(1.6 + 1.35 * len(groups), 4.5), max(1.1 + 0.8 * len(terms), 2.6))
    figure, grid = canvas.panels(len(terms), len(groups), size, sharey=sharey)
    for (row, column), axes in np.ndenumerate(grid):
        draw(axes, values[:, :, column, row])
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        axes.tick_params(labelbottom=kind == "histogram" or row == len(terms) - 1)
    for axes, group in zip(grid[0], groups, strict=True):
        heading = f"{canvas.short(groups.name, 16)}\n{canvas.short(group, 16)}"
        axes.set_title(heading, fontsize=canvas.NORMAL, **canvas.VERBATIM)
    for axes, term in zip(grid[:, 0], terms, strict=True):
        axes.set_ylabel(canvas.short(term), rotation=0, ha="right", va="center", **canvas.VERBATIM)
    figure.align_ylabels(grid[:, 0])
    figure.supxlabel(x_label, fontsize=canvas.NORMAL)
    canvas.caption(figure, [f"{title}, with a colour for each chain.", *notes])
    return figure


def _lines(axes: Axes, x: Indices, chains: Array, **style: Unpack[canvas.LineStyle]) -> None:
    for chain, colour in zip(chains, canvas.COLOURS, strict=False):
        axes.plot(x, chain, **style | {"color": colour})


def _sample_path(axes: Axes, chains: Array) -> None:
    _lines(axes, 1 + np.arange(chains.shape[1]), chains, linewidth=0.35, alpha=0.7)


def _cusum(axes: Axes, chains: Array) -> None:
    # About the mean of all the chains, so that chains that disagree drift apart.
    _lines(axes, 1 + np.arange(chains.shape[1]), (chains - chains.mean()).cumsum(1), linewidth=0.8)
    axes.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=0)


def _autocorrelation(axes: Axes, chains: Array) -> None:
    n, centred = chains.shape[1], chains - chains.mean(axis=1, keepdims=True)
    lags = np.arange(min(_MOST_LAGS, n - 1) + 1)
    sums = np.column_stack([(centred[:, k:] * centred[:, : n - k]).sum(axis=1) for k in lags])
    stuck = np.ptp(chains, axis=1, keepdims=True) == 0
    _lines(axes, lags, np.where(stuck, 1, sums / np.where(stuck, 1, sums[:, :1])), linewidth=0.9)
    axes.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=0)


def _histogram(width: float | None, axes: Axes, chains: Array) -> None:
    if width is None:
        edges = np.histogram_bin_edges(chains, _BINS)
    elif np.ptp(chains) > _MOST_BINS * width:
        raise InputError(
            f"bin_width={width:g} gives over {_MOST_BINS} bins for draws that span "
            f"{np.ptp(chains):.3g}. Give a larger one."
        )
    else:
        edges = width * np.arange(chains.min() // width, chains.max() // width + 2)
    below = np.zeros(len(edges) - 1)
    for chain, colour in zip(chains, canvas.COLOURS, strict=False):
        above = below + np.histogram(chain.clip(edges[0], edges[-1]), edges)[0]
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0)
        below = above
