"""The sampler that the options ask for."""

from pglmm._mcecm.samplers.base import NormalSampler, Sampler
from pglmm._mcecm.samplers.metropolis import IndependenceSampler, RandomWalkSampler
from pglmm._mcecm.samplers.nuts import NutsSampler
from pglmm._model.likelihoods import Likelihood
from pglmm._options import AdaptControl, OptimControl

_BURN_IN = {"independence": 50, "random_walk": 200}
_NUTS_BURN_IN = 15


def choose_sampler(
    likelihood: Likelihood, optim: OptimControl, adapt: AdaptControl
) -> tuple[Sampler, str]:
    """A new sampler, and its name for the summary."""
    if likelihood.is_normal:
        return NormalSampler(), "closed-form E-step"
    default = _BURN_IN.get(optim.sampler, _NUTS_BURN_IN)
    burn_in = default if optim.nmc_burnin is None else optim.nmc_burnin
    if optim.sampler == "independence":
        return IndependenceSampler(burn_in), "independence sampler"
    if optim.sampler == "random_walk":
        return RandomWalkSampler(burn_in, adapt.batch_length, adapt.offset), "random walk sampler"
    if optim.stan_backend == "cmdstanpy":
        from pglmm._mcecm.samplers.cmdstan_backend import CmdStanBackend

        return NutsSampler(CmdStanBackend(), burn_in), "Stan's NUTS, through cmdstanpy"
    from pglmm._mcecm.samplers.stanli_backend import StanliBackend

    return NutsSampler(StanliBackend(), burn_in), "Stan's NUTS, through stanli"
