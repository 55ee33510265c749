"""Penalised generalised linear mixed models."""

import importlib as _importlib
import typing as _typing

from pglmm._version import __version__

__all__ = [
    "AdaptControl",
    "Average",
    "Beta",
    "Binomial",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Gamma",
    "Gaussian",
    "InputError",
    "LambdaControl",
    "NegativeBinomial",
    "OptimControl",
    "Ordinal",
    "Poisson",
    "PriorControl",
    "RControl",
    "SelectControl",
    "SurvivalControl",
    "ZeroInflated",
    "__version__",
    "compare",
    "cross_validate",
    "glmm",
    "glmm_average",
    "glmm_lasso",
    "glmm_pen",
    "lambda_seq",
    "load",
    "phmm",
    "phmm_pen",
    "plot_mcmc",
    "plot_stability",
    "read_table",
    "screen_random_effects",
    "sim_data",
    "split_inference",
    "stability_selection",
    "vc_fit",
    "vc_select",
]

# A name is imported on first use, so that the command line starts, and can catch Ctrl-C, before
# numpy and the rest are loaded. Type checkers read the imports, and Python reads the table.
if _typing.TYPE_CHECKING:
    from pglmm._api.average import Average
    from pglmm._api.averaging import glmm_average
    from pglmm._api.compare import compare
    from pglmm._api.components import vc_fit, vc_select
    from pglmm._api.fit import Fit
    from pglmm._api.joint import glmm_pen
    from pglmm._api.lambda_seq import lambda_seq
    from pglmm._api.lasso import glmm_lasso
    from pglmm._api.loading import load
    from pglmm._api.plot_mcmc import plot_mcmc
    from pglmm._api.screening import screen_random_effects
    from pglmm._api.single import glmm
    from pglmm._api.survival import phmm, phmm_pen
    from pglmm._data.simulate import sim_data
    from pglmm._errors import ConvergenceWarning, DataWarning, InputError
    from pglmm._families import (
        Beta,
        Binomial,
        Gamma,
        Gaussian,
        NegativeBinomial,
        Ordinal,
        Poisson,
        ZeroInflated,
    )
    from pglmm._files.read import read_table
    from pglmm._options import (
        AdaptControl,
        LambdaControl,
        OptimControl,
        PriorControl,
        RControl,
        SelectControl,
        SurvivalControl,
    )
    from pglmm._plots.stability import plot_stability
    from pglmm._resampling.cross_validation import cross_validate
    from pglmm._resampling.splitting import split_inference
    from pglmm._resampling.stability import stability_selection
else:
    _HOMES = {
        "vc_fit": "_api.components",
        "vc_select": "_api.components",
        "Fit": "_api.fit",
        "load": "_api.loading",
        "Average": "_api.average",
        "glmm_average": "_api.averaging",
        "compare": "_api.compare",
        "split_inference": "_resampling.splitting",
        "glmm_pen": "_api.joint",
        "lambda_seq": "_api.lambda_seq",
        "glmm_lasso": "_api.lasso",
        "plot_mcmc": "_api.plot_mcmc",
        "screen_random_effects": "_api.screening",
        "glmm": "_api.single",
        "phmm": "_api.survival",
        "phmm_pen": "_api.survival",
        "sim_data": "_data.simulate",
        "ConvergenceWarning": "_errors",
        "DataWarning": "_errors",
        "InputError": "_errors",
        "Binomial": "_families",
        "Gaussian": "_families",
        "NegativeBinomial": "_families",
        "Poisson": "_families",
        "Ordinal": "_families",
        "Gamma": "_families",
        "Beta": "_families",
        "ZeroInflated": "_families",
        "read_table": "_files.read",
        "AdaptControl": "_options",
        "LambdaControl": "_options",
        "OptimControl": "_options",
        "PriorControl": "_options",
        "RControl": "_options",
        "SelectControl": "_options",
        "SurvivalControl": "_options",
        "plot_stability": "_plots.stability",
        "cross_validate": "_resampling.cross_validation",
        "stability_selection": "_resampling.stability",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
