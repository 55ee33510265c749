"""The final draws for ArviZ 0.x and 1.x, which agree on xarray datasets and differ in the rest."""

import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pglmm._results.result import Result
from pglmm._results.tables import NamedDraws, named_draws
from pglmm._version import __version__

if TYPE_CHECKING:
    import xarray as xr

# A column of `diagnostics`: ArviZ's function, and its arguments.
# There is no MCSE of the sd: in ArviZ 0.23 it fails when numba and NumPy 2.4 are installed.
_DIAGNOSTICS: dict[str, tuple[str, dict[str, object]]] = {
    "r_hat": ("rhat", {"method": "rank"}),
    "ess_bulk": ("ess", {"method": "bulk"}),
    "ess_tail": ("ess", {"method": "tail", "prob": (0.05, 0.95)}),
    "mcse_mean": ("mcse", {"method": "mean"}),
}


def _arviz() -> ModuleType:
    with warnings.catch_warnings():  # 0.23 announces 1.0 on import, and both work here
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def to_arviz(result: Result) -> Any:
    """`Fit.to_arviz`. Its class depends on the version of ArviZ."""
    design = result.design
    draws = named_draws(design, result.with_draws.estimate)
    arviz, posterior = _arviz(), _posterior(draws)
    import xarray as xr

    response = design.response
    observed = {"y": response.y, "weights": response.weights, "time": response.times}
    groups = {
        "posterior": posterior,
        "observed_data": xr.Dataset(
            {name: ("row", x.copy()) for name, x in observed.items() if x is not None},
            {"row": _coordinate(design.rows.index)},
        ),
    }
    if draws.statistics:
        groups["sample_stats"] = xr.Dataset(
            {name: (("chain", "draw"), x) for name, x in draws.statistics.items()},
            {name: posterior[name] for name in ("chain", "draw")},
        )
    for dataset in groups.values():
        dataset.attrs = {"inference_library": "pglmm", "inference_library_version": __version__}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def diagnostics(result: Result) -> pd.DataFrame:
    """`Fit.diagnostics`."""
    draws = named_draws(result.design, result.with_draws.estimate)
    index = pd.MultiIndex.from_product([draws.groups, draws.terms], names=["group", "term"])
    if not draws.terms:
        return pd.DataFrame(index=index, columns=["mean", "sd", *_DIAGNOSTICS], dtype=float)
    arviz, posterior = _arviz(), _posterior(draws)
    columns = {"mean": draws.values.mean(axis=(0, 1)), "sd": draws.values.std(axis=(0, 1), ddof=1)}
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain gets NaN
        for name, (function, options) in _DIAGNOSTICS.items():
            found = getattr(arviz, function)(posterior, **options)["ranef"]
            columns[name] = found.transpose("group", "term").to_numpy()
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _posterior(draws: NamedDraws) -> "xr.Dataset":
    import xarray as xr

    chains, length = draws.values.shape[:2]
    coordinates = {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "group": _coordinate(draws.groups),
        "term": np.array(draws.terms, dtype=str),
    }
    return xr.Dataset({"ranef": (tuple(coordinates), draws.values)}, coordinates)


def _coordinate(labels: pd.Index) -> NDArray[np.generic]:
    """Numbers stay numbers, and other labels become text, which ArviZ can plot and store."""
    items = labels.tolist()
    if all(isinstance(item, int | float) for item in items):
        return np.array(items)
    return np.array([str(item) for item in items], dtype=str)
