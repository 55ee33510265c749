"""Whether the likelihoods of two fits can be compared, and whether one model holds the other."""

import numpy as np

from pglmm._errors import InputError
from pglmm._formula.terms import unordered
from pglmm._model.matrices import dense
from pglmm._results.result import Result
from pglmm._types import Array, Indices

_ROUNDING = 1e-7


def require_comparable(results: list[Result]) -> None:
    first = results[0]
    for i, each in enumerate(results):
        if each.estimate.is_shrunk:
            raise InputError(
                f"Fit {i} is penalised, so its likelihood is no maximum. Compare its refit()."
            )
        if fault := _difference(first, each):
            raise InputError(f"Fits 0 and {i} cannot be compared: {fault}.")


def _difference(first: Result, other: Result) -> str | None:
    a, b = first.design, other.design
    if len(a.rows.index) != len(b.rows.index) or not a.rows.index.equals(b.rows.index):
        return (
            f"they are on different rows ({len(a.rows.index)} and {len(b.rows.index)}). Drop the "
            "rows that have a missing value in any of the models, and fit them again"
        )
    observed = [(own.y, own.weights, own.times) for own in (a.response, b.response)]
    if not all(map(np.array_equal, *observed)):
        return "their responses or weights differ"
    edges = [None if own.intervals is None else own.intervals.edges.tolist() for own in (a, b)]
    if edges[0] != edges[1] or a.problem.likelihood.is_discrete != b.problem.likelihood.is_discrete:
        return "their likelihoods are of different kinds of outcome, or on different intervals"
    if first.estimate.is_restricted != other.estimate.is_restricted:
        return "one is by REML and one is not"
    if first.estimate.is_restricted and _fixed_names(first) != _fixed_names(other):
        return "fits by REML must have the same fixed effects, in the same coding. Use reml=False"
    if first.estimate.is_restricted and not np.allclose(
        np.sort(_fixed(first)), np.sort(_fixed(other))
    ):
        return "fits by REML must have the same fixed effects, in the same units. Use reml=False"
    return None


def _columns(result: Result) -> Indices:
    return np.flatnonzero(result.design.fixed.moved_by(result.estimate.estimated))


def _fixed_names(result: Result) -> set[str]:
    return {unordered(result.design.fixed.names[j]) for j in _columns(result)}


def _fixed(result: Result) -> Array:
    return dense(result.design.rows.X[:, _columns(result)])


def _spans(larger: Array, smaller: Array) -> bool:
    basis = np.linalg.qr(larger)[0]
    left = smaller - basis @ (basis.T @ smaller)
    return bool((np.linalg.norm(left, axis=0) <= _ROUNDING * np.linalg.norm(smaller, axis=0)).all())


def _structure(result: Result) -> set[tuple[str, str, str]]:
    """The entries of the covariances that the model has, by factor and names."""
    design, estimate, found = result.design, result.estimate, set()
    rows = design.problem.alive(estimate.estimated | (estimate.theta != 0))
    for own, term, alive in zip(design.random, design.problem.terms, rows, strict=True):
        names = [unordered(each) for each in own.effects.names]
        for block, (span, _) in zip(term.covariance.blocks, term.covariance.spans, strict=True):
            kept = [name for name, is_in in zip(names[span], alive[span], strict=False) if is_in]
            is_full = block.kind in ("unstructured", "factor")
            found |= {(unordered(own.name), a, b) for a in kept for b in kept if a == b or is_full}
    return found


def _same_kinship(first: Result, second: Result, name: str) -> bool:
    a, b = (
        result.problem.terms[result.design.position(name)].groups.kinship
        if name in result.design.source.known
        else None
        for result in (first, second)
    )
    return a is b if a is None or b is None else bool(np.allclose(a.matrix, b.matrix))


def added_variances(small: Result, large: Result) -> int | None:
    """How many of `large`'s parameters are on a boundary in `small`, if that is nested in it."""
    own = large.problem.likelihood.limits_to(small.problem.likelihood)
    offset = (small.design.rows.offset - large.design.rows.offset)[:, None]
    is_within = _spans(_fixed(large), np.hstack([_fixed(small), offset]))
    is_within &= all(_same_kinship(small, large, each.name) for each in small.design.random)
    if own is None or not is_within or not _structure(small) <= _structure(large):
        return None
    variances = sum(a == b for _, a, b in _structure(large) - _structure(small))
    return own + min(variances, large.estimate.size.random - small.estimate.size.random)
