"""Draws for ArviZ 0.x and 1.x, which agree on xarray datasets and differ in the rest."""

import warnings
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pglmm._data.design import Design
from pglmm._errors import DataWarning, warn
from pglmm._limits import check_array
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._results.average import AverageResult
from pglmm._results.on_demand import effect_draws
from pglmm._results.own import OwnCoefficients
from pglmm._results.predict import Predictor
from pglmm._results.result import Result
from pglmm._results.tables import named_draws
from pglmm._threads import numerical_work
from pglmm._types import Array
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
_MOST_POINTWISE = 10**8  # rows times draws

# Draws of a quantity, one chain after another, and the labels of its further dimensions.
Variable = tuple[NDArray[np.generic], Mapping[str, Iterable[object]]]


def _arviz() -> ModuleType:
    with warnings.catch_warnings():  # 0.23 announces 1.0 on import, and both work here
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def to_arviz(result: Result) -> Any:
    """`Fit.to_arviz`. Its class depends on the version of ArviZ."""
    design, estimate = result.design, result.with_draws.estimate
    each = [
        Predictor(design, estimate.theta, modes) for modes in effect_draws(design.compact, estimate)
    ]
    groups = {"posterior": _random_effects(design, each)}
    if estimate.draws is not None and estimate.draws.statistics:
        groups["sample_stats"] = {
            name: (x.flatten(), {}) for name, x in estimate.draws.statistics.items()
        }
    return _container(design, groups | _pointwise(design, each, estimate.settings["seed"]), CHAINS)


def average_to_arviz(result: AverageResult) -> Any:
    """`Average.to_arviz`."""
    design, draws = result.design, result.averaged.draws
    check_array(
        len(draws) * sum(each.size for each in result.mean.modes),
        "The random effects' draws",
        "Use fewer.",
    )
    each = list(result.each())
    posterior = _parameters(result) | _random_effects(design, each)
    return _container(
        design,
        {"posterior": posterior} | _pointwise(design, each, result.averaged.seed),
        draws.chains,
    )


def _parameters(result: AverageResult) -> dict[str, Variable]:
    labels, variances = result.labels(), result.variances
    effects = [f"{pair[1]} | {pair[0]}" for pair in variances.columns]
    found: dict[str, Variable] = {
        "included": (
            result.averaged.draws.inside[:, labels.index].astype(np.int8),
            {"candidate": labels},
        ),
        "fixef": (result.coefficients.to_numpy(copy=True), {"column": result.coefficients.columns}),
        "sd": (np.sqrt(variances.to_numpy()), {"effect": effects}),
    }
    if coefficients := OwnCoefficients.of(result.design):
        values = result.own_draws(coefficients).to_numpy()
        found[coefficients.kind] = values, {"coefficient": coefficients.names}
    if result.design.problem.likelihood.has_dispersion:
        found["dispersion"] = (
            np.array([result.scale.dispersion(each) for each in result.thetas]),
            {},
        )
    return {name: own for name, own in found.items() if own[0].size}


def _random_effects(design: Design, each: list[Predictor]) -> dict[str, Variable]:
    """Those that are not always zero. With several factors, each name ends in its factor's."""
    found: dict[str, Variable] = {}
    for i, own in enumerate(design.random):
        values = np.array([draw.scale.effects(draw.modes[i], i) for draw in each])
        alive, end = values.any(axis=(0, 1)), f"_{own.name}" * (len(design.random) > 1)
        labels: dict[str, Iterable[object]] = {
            f"group{end}": own.levels,
            f"term{end}": np.array(own.effects.names)[alive],
        }
        found[f"ranef{end}"] = values[:, :, alive], labels
    return found


def _pointwise(design: Design, each: list[Predictor], seed: int) -> dict[str, dict[str, Variable]]:
    rows, rng = {"row": design.rows.index}, np.random.default_rng(seed)
    if len(each) * len(design.rows.index) > _MOST_POINTWISE:
        warn(
            "The rows' log-likelihoods and predictive draws are left out: they would pass "
            f"{_MOST_POINTWISE:,} numbers each.",
            DataWarning,
        )
        return {}
    with numerical_work():
        etas = [draw.linear(design.rows, fixed_only=False) for draw in each]
        densities = np.array(
            [draw.log_densities(eta) for draw, eta in zip(each, etas, strict=True)]
        )
        groups: dict[str, dict[str, Variable]] = {"log_likelihood": {"y": (densities, rows)}}
        if design.intervals is None:  # new times would need a model of the censoring
            outcomes = np.array(
                [draw.replicates(eta, rng) for draw, eta in zip(each, etas, strict=True)]
            )
            groups["posterior_predictive"] = {"y": (_counts_as_integers(design, outcomes), rows)}
    return groups


def _counts_as_integers(design: Design, values: Array) -> NDArray[np.generic]:
    """A copy. By its type ArviZ chooses between a density and a histogram."""
    is_whole = not design.likelihood.is_normal and (values % 1 == 0).all()
    return values.astype(int if is_whole else float)


def _container(design: Design, groups: dict[str, dict[str, Variable]], chains: int) -> Any:
    import xarray as xr

    arviz, response = _arviz(), design.response
    sets = {name: _dataset(variables, chains) for name, variables in groups.items()}
    # ArviZ wants predictive draws of every observed variable, so the others are coordinates.
    others = {
        "weights": response.weights,
        "time": response.times,
        "row": _coordinate(design.rows.index),
    }
    sets["observed_data"] = xr.Dataset(
        {"y": ("row", _counts_as_integers(design, response.y))},
        {name: ("row", x.copy()) for name, x in others.items() if x is not None},
    )
    for dataset in sets.values():
        dataset.attrs = {"inference_library": "pglmm", "inference_library_version": __version__}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**sets)
    return xr.DataTree.from_dict(sets)


def _dataset(variables: dict[str, Variable], chains: int) -> "xr.Dataset":
    import xarray as xr

    arrays, coordinates = {}, dict[str, object]()
    for name, (values, labels) in variables.items():
        length = len(values) // chains
        arrays[name] = ("chain", "draw", *labels), values.reshape(chains, length, *values.shape[1:])
        coordinates |= {"chain": np.arange(chains), "draw": np.arange(length)}
        coordinates |= {dimension: _coordinate(own) for dimension, own in labels.items()}
    return xr.Dataset(arrays, coordinates)


def diagnostics(result: Result) -> pd.DataFrame:
    """`Fit.diagnostics`."""
    draws = named_draws(result.design, result.with_draws.estimate)
    index = pd.MultiIndex.from_product([draws.groups, draws.terms], names=["group", "term"])
    chains, length = draws.values.shape[:2]
    return _diagnosed(draws.values.reshape(chains * length, len(index)), chains, index)


def average_diagnostics(result: AverageResult) -> pd.DataFrame:
    """`Average.diagnostics`."""
    parameters = _parameters(result)
    rows = [
        (name, label)
        for name, (_, own) in parameters.items()
        for label in next(iter(own.values()), [""])
    ]
    values = np.column_stack([own[0] for own in parameters.values()]).astype(float)
    return _diagnosed(
        values,
        result.averaged.draws.chains,
        pd.MultiIndex.from_tuples(rows, names=["quantity", "name"]),
    )


def _diagnosed(values: Array, chains: int, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame({"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}, index)
    varies = np.ptp(values, axis=0) > 0
    dataset = _dataset({"x": (values[:, varies], {"which": range(varies.sum())})}, chains)
    with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain gets NaN
        for name, (function, options) in _DIAGNOSTICS.items():
            found = np.full(len(index), np.nan)
            if varies.any():
                found[varies] = getattr(_arviz(), function)(dataset, **options)["x"].to_numpy()
            table[name] = found
    return table


def _coordinate(labels: Iterable[object]) -> NDArray[np.generic]:
    """Numbers stay numbers, and other labels become text, which ArviZ can plot and store."""
    items = list(labels)
    if items and all(isinstance(item, int | float) for item in items):
        return np.array(items)
    return np.array([str(item) for item in items], dtype=str)
