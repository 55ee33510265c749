"""Each family and link, written once."""

from pglmm._model.likelihoods.base import Likelihood
from pglmm._model.likelihoods.binomial import CLogLog, Logit, Probit
from pglmm._model.likelihoods.continuous import BetaLogit, GammaLog, Normal
from pglmm._model.likelihoods.counts import NegativeBinomialLog, PoissonLog
from pglmm._model.likelihoods.inflated import Inflated
from pglmm._model.likelihoods.ordinal import Ordinal, OrdinalLogit, OrdinalProbit

__all__ = ["LIKELIHOODS", "Inflated", "Likelihood", "Ordinal"]

_COUNTS = (PoissonLog(), NegativeBinomialLog())
LIKELIHOODS: dict[tuple[str, str], Likelihood] = {
    (each.family, each.link): each
    for each in (
        *(Logit(), Probit(), CLogLog(), Normal(), *_COUNTS),
        *(OrdinalLogit(), OrdinalProbit(), GammaLog(), BetaLogit(), *map(Inflated, _COUNTS)),
    )
}
