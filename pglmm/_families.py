"""The public family objects, and the likelihood that each stands for."""

from dataclasses import dataclass
from typing import ClassVar

from pglmm import _checks as check
from pglmm._model.likelihoods import LIKELIHOODS, Likelihood


@dataclass(frozen=True)
class _Family:
    name: ClassVar[str]
    link: str

    def __post_init__(self) -> None:
        links = [link for family, link in LIKELIHOODS if family == self.name]
        object.__setattr__(self, "link", check.choice(f"The {self.name} link", self.link, links))


@dataclass(frozen=True)
class Binomial(_Family):
    """Successes in trials. `link` is "logit", "probit" or "cloglog".

    Examples
    --------
    >>> Binomial(link="probit")
    Binomial(link='probit')
    """

    name: ClassVar[str] = "binomial"
    link: str = "logit"


@dataclass(frozen=True)
class Gaussian(_Family):
    """A normal response, with the identity link."""

    name: ClassVar[str] = "gaussian"
    link: str = "identity"


@dataclass(frozen=True)
class Poisson(_Family):
    """Counts, with the log link."""

    name: ClassVar[str] = "poisson"
    link: str = "log"


@dataclass(frozen=True)
class NegativeBinomial(_Family):
    """Counts with variance mean + mean**2 / size, and the log link. The size is estimated."""

    name: ClassVar[str] = "negative_binomial"
    link: str = "log"


Family = str | Binomial | Gaussian | Poisson | NegativeBinomial

_DEFAULTS = {each.name: each for each in (Binomial(), Gaussian(), Poisson(), NegativeBinomial())}
for _each in _DEFAULTS.values():
    type(_each).__module__ = "pglmm"


def likelihood_of(family: Family) -> Likelihood:
    """The likelihood for a family's name or object."""
    if isinstance(family, _Family):
        return LIKELIHOODS[family.name, family.link]
    default = _DEFAULTS[check.choice("family", family, _DEFAULTS)]
    return LIKELIHOODS[default.name, default.link]
