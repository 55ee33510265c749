"""Penalised generalised linear mixed models."""

from pglmm._api.components import vc_fit, vc_select
from pglmm._api.fit import Fit, load
from pglmm._api.joint import glmm_pen
from pglmm._api.lambda_seq import lambda_seq
from pglmm._api.lasso import glmm_lasso
from pglmm._api.plot_mcmc import plot_mcmc
from pglmm._api.screening import screen_random_effects
from pglmm._api.single import glmm
from pglmm._api.survival import phmm, phmm_pen
from pglmm._data.simulate import sim_data
from pglmm._errors import ConvergenceWarning, DataWarning, InputError
from pglmm._families import Binomial, Gaussian, NegativeBinomial, Poisson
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
from pglmm._resampling.stability import stability_selection
from pglmm._version import __version__

__all__ = [
    "AdaptControl",
    "Binomial",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Gaussian",
    "InputError",
    "LambdaControl",
    "NegativeBinomial",
    "OptimControl",
    "Poisson",
    "PriorControl",
    "RControl",
    "SelectControl",
    "SurvivalControl",
    "__version__",
    "cross_validate",
    "glmm",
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
    "stability_selection",
    "vc_fit",
    "vc_select",
]
