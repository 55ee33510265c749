"""Variances that the layout of the data cannot determine."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pglmm._data.design import Prepared, RandomDesign
from pglmm._data.encode import side_by_side
from pglmm._data.response import Response
from pglmm._errors import InputError, listing
from pglmm._model.groups import Groups
from pglmm._model.likelihoods import Likelihood
from pglmm._model.problem import RandomTerm
from pglmm._solvers.rank import dependent
from pglmm._types import Array, Indices, Mask

_TOLERANCE = 1e-10
# Larger covariances are not examined: that would cost more than the fit.
_MOST_PARAMETERS, _MOST_PRODUCTS = 300, 2e7


def check_groups(name: str, groups: Groups, trials: Array, likelihood: Likelihood) -> None:
    """Refuse too few groups, or too many. A row with no weight has no `trials`."""
    sizes = groups.sum(trials)
    if np.count_nonzero(sizes) < 2:
        raise InputError(
            f"The grouping factor {name!r} has only one group, so no variance between "
            "groups can be estimated. Fit a plain GLM, or use data with more groups."
        )
    if sizes.max() == 1 and likelihood.support != "counts" and _are_unrelated(groups):
        raise InputError(
            f"The grouping factor {name!r} has one row for each group, so its variance is "
            f"not identified for this {likelihood.family} response. Use a coarser grouping."
        )


def _are_unrelated(groups: Groups) -> bool:
    return groups.kinship is None or groups.kinship.is_identity


def check_layout(
    random: Sequence[tuple[RandomDesign, RandomTerm]],
    unpenalised: Prepared | None,
    response: Response,
    likelihood: Likelihood,
) -> list[str]:
    """Refuse effects that stand in for the residual, and return notes on lesser faults."""
    notes, random = [], [each for each in random if _are_unrelated(each[1].groups)]
    for own, term in random:
        if likelihood.is_normal and _spans_residual(term, response.weights):
            raise InputError(
                f"No group of {own.name!r} has more rows than its random effects "
                f"({listing(own.effects.names)}), so their variances cannot be told from the "
                f"residual variance. Use fewer of them, as in (1 | {own.name})."
            )
    intercepts = [(own.name, term) for own, term in random if own.effects.is_intercept.any()]
    for name, term in intercepts:
        if _groups_are_unanimous(term, response, likelihood):
            notes.append(
                f"Separation: the response never varies within a group of {name!r}, so the size "
                "of that variance and of the fixed effects means nothing. Fit a plain GLM to one "
                "row for each group."
            )
        if unpenalised is not None and _has_group_means(unpenalised, term, response.weights):
            notes.append(
                f"The fixed effects already give each group of {name!r} its own mean, so the "
                "variance of its intercept is zero whatever the data. Leave out the fixed effects "
                "that tell the groups apart, or the bar term."
            )
    for (a, first), (b, second) in combinations(intercepts, 2):
        count, codes = first.groups.count, first.groups.codes
        if count == second.groups.count == len(np.unique(codes * count + second.groups.codes)):
            notes.append(
                f"{a!r} and {b!r} form the same groups, so only the sum of their variances is "
                "identified. Keep one."
            )
    return notes


def confounded_rows(term: RandomTerm, alive: Mask, weights: Array) -> Indices:
    """Those `alive` rows of Gamma whose (co)variances can change and leave Z Sigma Z' the same."""
    is_examined = alive.sum() > 1 and _are_unrelated(term.groups)
    found = _inner_products(term, alive, weights > 0) if is_examined else None
    if found is None:
        return np.zeros(0, dtype=int)
    pairs, gram, _ = found
    values, vectors = np.linalg.eigh(gram)
    return np.unique(pairs[:, (vectors[:, values < _TOLERANCE] ** 2).sum(axis=1) > 1e-6])


def _spans_residual(term: RandomTerm, weights: Array) -> bool:
    """Whether some Z Sigma Z' equals the residual's covariance, 1 / weights."""
    q = term.Z.shape[1]
    if term.groups.sum((weights > 0).astype(float)).max() > q:
        return False
    found = _inner_products(term, np.ones(q, dtype=bool), weights)
    if found is None:
        return False
    _, gram, traces = found
    explained = traces @ np.linalg.lstsq(gram, traces, rcond=_TOLERANCE)[0]
    return bool(explained > (1 - 1e-8) * np.count_nonzero(weights))


def _inner_products(
    term: RandomTerm, alive: Mask, weights: Array | Mask
) -> tuple[Indices, Array, Array] | None:
    """Sigma's entries (a, b); and the Gram matrix and traces of their unit matrices z_a z_b'.

    Those matrices are symmetrised and block diagonal by group. Sigma must be linear in its
    entries, so a factor model is not examined.
    """
    covariance, usable = term.covariance, alive.copy()
    for block, (rows, _) in zip(covariance.blocks, covariance.spans, strict=True):
        if block.kind == "factor":
            return None
        usable[rows] &= block.kind != "identity"
    pairs = np.array([covariance.rows, covariance.columns])
    pairs = pairs[:, usable[pairs].all(axis=0)]
    count = pairs.shape[1]
    if not 0 < count <= _MOST_PARAMETERS or term.groups.count * count**2 > _MOST_PRODUCTS:
        return None
    Z, (a, b) = term.Z[:, usable], np.searchsorted(np.flatnonzero(usable), pairs)
    C = term.groups.cross(Z * weights[:, None], Z)
    gram = np.einsum("kij,kij->ij", C[:, a[:, None], a], C[:, b[:, None], b])
    gram += np.einsum("kij,kij->ij", C[:, a[:, None], b], C[:, b[:, None], a])
    norms = np.sqrt(np.diag(gram) / 2) + 1e-300
    return pairs, gram / 2 / norms / norms[:, None], C[:, a, b].sum(axis=0) / norms


def _groups_are_unanimous(term: RandomTerm, response: Response, likelihood: Likelihood) -> bool:
    if likelihood.support == "categories":
        cells = (term.groups.codes + 1j * response.y)[response.weights > 0]
        return len(np.unique(cells)) == len(np.unique(cells.real))
    if likelihood.support != "successes":
        return False
    successes = term.groups.sum(response.weights * response.y)
    failures = term.groups.sum(response.weights * (1 - response.y))
    return not np.minimum(successes, failures).any()


def _has_group_means(fixed: Prepared, term: RandomTerm, weights: Array) -> bool:
    X, groups = fixed.standardised.values, term.groups
    if X.shape[1] < groups.count:
        return False
    means = np.random.default_rng(0).standard_normal((groups.count, 1))[groups.codes]
    return X.shape[1] in dependent(side_by_side([X, means]), weights)
