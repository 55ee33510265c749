"""The public family objects, and the likelihood that each stands for."""

from dataclasses import dataclass
from typing import ClassVar

from pglmm import _checks as check
from pglmm._errors import InputError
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


@dataclass(frozen=True)
class Ordinal(_Family):
    """Ordered categories, with P(y <= j) = F(threshold j - eta). `link` is "logit" or "probit"."""

    name: ClassVar[str] = "ordinal"
    link: str = "logit"


@dataclass(frozen=True)
class Gamma(_Family):
    """Positive values with variance mean**2 / shape, and the log link. The shape is estimated."""

    name: ClassVar[str] = "gamma"
    link: str = "log"


@dataclass(frozen=True)
class Beta(_Family):
    """Shares strictly between 0 and 1, with the logit link.

    The variance is mean (1 - mean) / (1 + precision), and the precision is estimated.
    """

    name: ClassVar[str] = "beta"
    link: str = "logit"


@dataclass(frozen=True)
class ZeroInflated:
    """Counts that are zero with a further probability, whose logit follows `formula`.

    `family` is Poisson or negative binomial. The formula has no random effects, and no penalty.

    Examples
    --------
    >>> ZeroInflated("poisson", "~ season")
    ZeroInflated(family=Poisson(link='log'), formula='~ season')
    """

    family: str | Poisson | NegativeBinomial
    formula: str = "~ 1"
    link: ClassVar[str] = "log"

    def __post_init__(self) -> None:
        if not isinstance(self.family, Poisson | NegativeBinomial):
            counts = {each.name: each for each in (Poisson(), NegativeBinomial())}
            own = counts[check.choice("The family of ZeroInflated", self.family, counts)]
            object.__setattr__(self, "family", own)
        if not isinstance(self.formula, str) or not self.formula.lstrip().startswith("~"):
            raise InputError(
                f"The inflation's formula has no response, as in '~ x', but is {self.formula!r}."
            )

    @property
    def name(self) -> str:
        return f"zero_inflated_{self.family if isinstance(self.family, str) else self.family.name}"


_Object = Binomial | Gaussian | Poisson | NegativeBinomial | Ordinal | Gamma | Beta | ZeroInflated
Family = str | _Object

_PLAIN = (Binomial(), Gaussian(), Poisson(), NegativeBinomial(), Ordinal(), Gamma(), Beta())
_ALL: tuple[_Object, ...] = (*_PLAIN, ZeroInflated(Poisson()), ZeroInflated(NegativeBinomial()))
FAMILIES = {each.name: each for each in _ALL}
for _each in _ALL:
    type(_each).__module__ = "pglmm"


def _object(family: Family) -> _Object:
    return (
        family
        if isinstance(family, _Object)
        else FAMILIES[check.choice("family", family, FAMILIES)]
    )


def likelihood_of(family: Family) -> Likelihood:
    """The likelihood for a family's name or object."""
    own = _object(family)
    return LIKELIHOODS[own.name, own.link]


def inflation_of(family: Family) -> str | None:
    """The formula of its zero inflation, if it has that."""
    own = _object(family)
    return own.formula if isinstance(own, ZeroInflated) else None
