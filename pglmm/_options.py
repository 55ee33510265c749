"""The option classes: frozen dataclasses that check their values when made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Concatenate, ParamSpec, TypeVar

from pglmm import _checks as check
from pglmm._errors import InputError

P = ParamSpec("P")
R = TypeVar("R")

CRITERIA = ("evidence", "BICq", "BICh", "BIC", "BICNgrp")


def _public(cls: type[R]) -> type[R]:
    cls.__init__ = check.known_keywords(cls.__init__)  # type: ignore[method-assign]
    cls.__module__ = "pglmm"
    return cls


def restored(kind: Callable[..., R], fields: Mapping[str, object]) -> R:
    """An option class from its saved fields, which it checks as it does a user's."""
    return kind(**fields)


def _settle(
    self: object,
    name: str,
    rule: Callable[Concatenate[str, object, P], object],
    /,
    *args: P.args,
    **kwargs: P.kwargs,
) -> None:
    """Check a field and store its canonical form. None passes where it is the default."""
    value = getattr(self, name)
    if value is not None or getattr(type(self), name) is not None:
        object.__setattr__(self, name, rule(name, value, *args, **kwargs))


@_public
@dataclass(frozen=True)
class LambdaControl:
    """One pair of penalties, for `glmm`.

    Parameters
    ----------
    lambda0, lambda1 : float
        The penalties on the fixed effects and on the random slopes.

    Examples
    --------
    >>> LambdaControl(lambda0=0.05)
    LambdaControl(lambda0=0.05, lambda1=0.0)
    """

    lambda0: float = 0.0
    lambda1: float = 0.0

    def __post_init__(self) -> None:
        _settle(self, "lambda0", check.number, 0, closed="low")
        _settle(self, "lambda1", check.number, 0, closed="low")


@_public
@dataclass(frozen=True, kw_only=True)
class SelectControl:
    """How `glmm_pen` searches.

    Parameters
    ----------
    lambda0_seq, lambda1_seq : sequence of float, optional
        Penalties for the fixed effects and the random slopes, in any order.
    nlambda : int
        The length of a default sequence.
    search : {"abbrev", "full_grid"}
        Two stages, first over `lambda1_seq` and then over `lambda0_seq`; or every pair.
    bic_option : {"evidence", "BICq", "BICh", "BIC", "BICNgrp"}, optional
        "evidence", the default, searches on from the path's models for the most probable one. The
        others choose a model of the path, as glmmPen does. With your own `lambda0_seq` or
        `lambda1_seq` the default is BICq, or BICh on the Laplace engine and under `hierarchy`.
    pre_screen : bool
        With five random slopes or more, first drop those that a lightly penalised fit rejects.
    lambda_min : float, optional
        The smallest default penalty, as a share of the largest: 0.01 up to 50 predictors, 0.05 up
        to 200, then 0.1.
    lambda_min_presc : float, optional
        The same share for the slopes in pre-screening and in BICq's minimal-penalty model: 0.01
        up to 10 slopes, then 0.05.

    Examples
    --------
    >>> SelectControl(bic_option="bich").bic_option
    'BICh'
    """

    lambda0_seq: Sequence[float] | None = None
    lambda1_seq: Sequence[float] | None = None
    nlambda: int = 10
    search: str = "abbrev"
    bic_option: str | None = None
    pre_screen: bool = True
    lambda_min: float | None = None
    lambda_min_presc: float | None = None

    def __post_init__(self) -> None:
        _settle(self, "lambda0_seq", check.increasing)
        _settle(self, "lambda1_seq", check.increasing)
        _settle(self, "nlambda", check.integer, 2, 1000)
        _settle(self, "search", check.choice, ("abbrev", "full_grid"))
        _settle(self, "bic_option", check.choice, CRITERIA)
        _settle(self, "pre_screen", check.flag)
        _settle(self, "lambda_min", check.number, 0, 1)
        _settle(self, "lambda_min_presc", check.number, 0, 1)


@_public
@dataclass(frozen=True, kw_only=True)
class PriorControl:
    """The priors under which the evidence compares models, and `glmm_average` weighs them.

    Parameters
    ----------
    effect_scale, slope_scale : float
        The sizes that you expect of the fixed effects, and of the slopes' standard deviations,
        relative to the family's default. Below 1, weaker effects are kept, and more false ones.
    expected_terms : float, optional
        How many of the candidate fixed terms you expect to matter. By default it is most likely
        about three, with a chance of a tenth for any share up to a half. The data can ask for more.

    Examples
    --------
    >>> PriorControl(expected_terms=5)
    PriorControl(effect_scale=1.0, slope_scale=1.0, expected_terms=5.0)
    """

    effect_scale: float = 1.0
    slope_scale: float = 1.0
    expected_terms: float | None = None

    def __post_init__(self) -> None:
        _settle(self, "effect_scale", check.number, 1e-3, 1e3)
        _settle(self, "slope_scale", check.number, 1e-3, 1e3)
        _settle(self, "expected_terms", check.number, 0)


@_public
@dataclass(frozen=True, kw_only=True)
class OptimControl:
    """How one model is fitted. Only `var_start` and `var_restrictions` act on the Laplace engine.

    Parameters
    ----------
    sampler : {"auto", "quadrature", "stan", "random_walk", "independence"}
        The E-step. "auto" is adaptive quadrature for a model with up to three random effects in a
        group. With more it is quasi-Monte Carlo from 50 groups up, and otherwise Stan's NUTS. It is
        NUTS throughout, like "stan", if you set `nmc_start`, `nmc_max`, `m` or `stan_backend`,
        which are about draws. "quadrature" refuses more than three effects. A Gaussian response
        needs none of these.
    stan_backend : {"stanli", "cmdstanpy"}
        What runs Stan's NUTS.
    var_start : "recommend" or float
        The starting variance of each standardised random effect. "recommend" is a moment estimate,
        or under a penalty twice the variance of the model with intercepts only, and at least 0.5.
    var_restrictions : {"none", "fixef"}
        With "fixef", only covariates that the starting GLM keeps may have a random slope.
    conv_em, t, mcc : float, int, int
        EM ends when the distance between the estimates now and `t` iterations ago, divided by
        the number of non-zeros, has been below `conv_em` for `mcc` iterations running.
    maxit_em : int, optional
        The most EM iterations; 50 by default.
    conv_cd, maxit_cd : float, int
        An M-step ends when no coefficient moves by `conv_cd`, or after `maxit_cd` steps.
    nmc_burnin : int, optional
        Draws discarded from each chain: 15 for NUTS, 50 for the independence sampler and 200 for
        the random walk.
    nmc_start : int, optional
        Draws in the first E-step; 100 by default. Each new sample is a tenth larger, and
        much larger where EM is slow, since the Monte Carlo error is then large.
    nmc_max : int, optional
        The most draws in an E-step; 5000 by default. A single model ends on six times the draws
        that it first converged on, or on this many if it is given.
    m : int, optional
        Importance points for the log-likelihood: 10000 for one model, 2000 along a path.
    nmc_report : int
        Draws kept for diagnostics and standard errors, over both chains.

    Examples
    --------
    >>> OptimControl(sampler="Random_Walk").sampler
    'random_walk'
    """

    sampler: str = "auto"
    stan_backend: str = "stanli"
    var_start: str | float = "recommend"
    var_restrictions: str = "none"
    conv_em: float = 0.0015
    t: int = 2
    mcc: int = 2
    maxit_em: int | None = None
    conv_cd: float = 0.0005
    maxit_cd: int = 50
    nmc_burnin: int | None = None
    nmc_start: int | None = None
    nmc_max: int | None = None
    m: int | None = None
    nmc_report: int = 1000

    def __post_init__(self) -> None:
        samplers = ("auto", "quadrature", "stan", "random_walk", "independence")
        _settle(self, "sampler", check.choice, samplers)
        _settle(self, "stan_backend", check.choice, ("stanli", "cmdstanpy"))
        if isinstance(self.var_start, str):
            _settle(self, "var_start", check.choice, ("recommend",))
        else:
            _settle(self, "var_start", check.number, 0, 1e100)
        _settle(self, "var_restrictions", check.choice, ("none", "fixef"))
        _settle(self, "conv_em", check.number, 0)
        _settle(self, "conv_cd", check.number, 0)
        least = {"t": 1, "mcc": 2, "maxit_em": 1, "maxit_cd": 1, "nmc_burnin": 0, "m": 10}
        for name, bound in (least | {"nmc_start": 8, "nmc_max": 8, "nmc_report": 8}).items():
            _settle(self, name, check.integer, bound)
        if self.nmc_start and self.nmc_max and self.nmc_start > self.nmc_max:
            raise InputError(f"nmc_start ({self.nmc_start}) is above nmc_max ({self.nmc_max}).")


def insists_on_draws(optim: OptimControl) -> bool:
    """Whether the user has asked for a sampler, by name or by an option about draws."""
    if optim.sampler != "auto":
        return optim.sampler != "quadrature"
    return bool(optim.nmc_start or optim.nmc_max or optim.m) or optim.stan_backend != "stanli"


@_public
@dataclass(frozen=True, kw_only=True)
class AdaptControl:
    """How the random-walk sampler tunes its steps during the burn-in.

    Parameters
    ----------
    batch_length : int
        Sweeps between two adjustments.
    offset : float
        Adjustment b changes the log of a step by 0.2 / sqrt(b + offset).

    Examples
    --------
    >>> AdaptControl(batch_length=20).offset
    0.0
    """

    batch_length: int = 50
    offset: float = 0.0

    def __post_init__(self) -> None:
        _settle(self, "batch_length", check.integer, 1)
        _settle(self, "offset", check.number, 0, closed="low")


@_public
@dataclass(frozen=True)
class RControl:
    """The number of factors under ``covar="factor"``.

    Parameters
    ----------
    r : int, optional
        By default it is estimated by the growth ratio.
    r_max : int
        The largest estimate allowed.

    Examples
    --------
    >>> RControl(r=3).r
    3
    """

    r: int | None = None
    r_max: int = 8

    def __post_init__(self) -> None:
        _settle(self, "r", check.integer, 1, 100)
        _settle(self, "r_max", check.integer, 1, 100)


@_public
@dataclass(frozen=True, kw_only=True)
class SurvivalControl:
    """The intervals on which the baseline hazard is constant.

    Parameters
    ----------
    cut_num : int
        The number of intervals, each with about the same number of events.
    cut_points : sequence of float, optional
        The times that separate the intervals, in place of `cut_num`.
    ties : {"auto", "exact", "grouped"}
        "grouped" takes an event's time as the first visit after it, and cuts only at visits. "auto"
        does so where the events, three or more at a time, come at up to 12 distinct times; and,
        without `cut_points`, wherever over 5% of those at risk fail together.

    Examples
    --------
    >>> SurvivalControl(cut_points=[30, 10]).cut_points
    (10.0, 30.0)
    """

    cut_num: int = 8
    cut_points: Sequence[float] | None = None
    ties: str = "auto"

    def __post_init__(self) -> None:
        _settle(self, "cut_num", check.integer, 1, 1000)
        _settle(self, "cut_points", check.increasing)
        _settle(self, "ties", check.choice, ("auto", "exact", "grouped"))
