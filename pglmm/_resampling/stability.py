"""How often each effect is selected on half of the data: `stability_selection`."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._api.fit import Fit, Selected
from pglmm._data.encode import encode
from pglmm._data.transforms import Evaluator
from pglmm._errors import DataWarning, InputError, warn
from pglmm._formula.terms import unordered
from pglmm._resampling.analysis import Analysis, Fitter
from pglmm._resampling.run import OnHalves, accounts
from pglmm._resampling.splits import Splitter, finest
from pglmm._resampling.workers import check_jobs
from pglmm._types import Indices, Seed


def stability_selection(
    fitter: Fitter,
    formula: str,
    data: Any,
    *,
    n_resamples: int = 100,
    by_group: bool | str | None = None,
    n_jobs: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Repeat a selection on random halves of the data, and count what is chosen.

    Parameters
    ----------
    fitter, formula, data
        As in `cross_validate`.
    n_resamples : int
        The number of halves, each drawn without replacement.
    by_group : bool or str, optional
        False takes half of the rows of every group. True takes half of the groups of the formula's
        first grouping factor, and a name half of that factor's. By default the factor with the
        most groups decides: half of its groups if they outnumber the rows of an average one, and
        otherwise half of the rows of each.
    n_jobs, seed, progress, **options
        As in `cross_validate`.

    Returns
    -------
    DataFrame
        A row for each column of the model but the intercept. `fixed` and `random` are the shares
        of the fits that kept its fixed effect, and its slope for any grouping factor. They are
        zero for what the formula does not offer. The columns of a term that is selected whole have
        the same share. Fits that failed are left out of the shares, and those that did not converge
        are in them.

        Its `attrs` hold `n_resamples`, `by_group` (the factor whose groups were drawn, or False),
        `n_failed`, `n_unconverged`, and counts of the `errors` and `warnings`.

    Notes
    -----
    Each fit makes its own choice, so the shares describe how stable the whole procedure is.
    They give no bound on false selections.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=200, ptot=3, pnonzero=1, nstudies=4, sd_raneff=0.1,
    ...                       family="gaussian", seed=1)
    >>> table = stability_selection(pglmm.glmm_lasso, "y ~ . + (1 | group)", data,
    ...                             family="gaussian", nlambda=10, n_resamples=4, seed=1)
    >>> table.loc["x1"].to_dict()
    {'fixed': 1.0, 'random': 0.0}
    """
    count, rng = check.integer("n_resamples", n_resamples, 1), check.generator(seed)
    check_jobs(n_jobs)
    analysis = Analysis(fitter, formula, data, options)
    splitter, rows = _splitter(analysis, by_group), _row_names(analysis)
    outcomes = _Halves(analysis, splitter, count, rng).run(n_jobs, progress)

    chosen = [each.value for each in outcomes if each.value is not None]
    terms = pd.Index(list(dict.fromkeys(rows.values())), name="term")
    table = pd.DataFrame(index=terms)
    for kind in Selected._fields:
        kept = ({rows[name] for name in getattr(each, kind) if name in rows} for each in chosen)
        counts = Counter(term for each in kept for term in each)
        table[kind] = [counts[term] / len(chosen) for term in terms]
    drawn = splitter.whole and splitter.grouping.name
    table.attrs = {"n_resamples": count, "by_group": drawn, **accounts(outcomes)}
    return table


def _splitter(analysis: Analysis, by_group: bool | str | None) -> Splitter:
    groupings = analysis.groupings()
    if by_group is None:
        # To halve small groups would leave too few rows in each to tell its effects from noise.
        grouping = finest(groupings)
        return Splitter(grouping, grouping.groups.count**2 > max(analysis.n_rows, 9))
    splitter = Splitter.choose(groupings, by_group)
    if splitter.whole and splitter.n_groups < 4:
        raise InputError(
            f"{splitter.grouping.name!r} has {splitter.n_groups} groups, and it takes four to draw "
            "half of them. Use by_group=False."
        )
    return splitter


def _row_names(analysis: Analysis) -> dict[str, str]:
    """For each column of the model on all the data, its row in the result."""
    formula = analysis.formula
    first: dict[str, str] = {}
    rows, evaluator = {}, Evaluator()
    for terms in (formula.fixed, *(bar.effects for bar in formula.bars)):
        encoded = encode(terms, analysis.table, evaluator)
        for name in encoded.names[encoded.intercept :]:
            rows[name] = name if terms is formula.fixed else first.get(unordered(name), name)
            first.setdefault(unordered(name), name)
    for label in evaluator.learnt_cuts[:1]:
        raise InputError(
            f"{label!r} would have other intervals in each half of the data, so they could not be "
            "counted. Give its breaks as numbers."
        )
    if not rows:
        raise InputError("The formula has only intercepts, so there is nothing to select.")
    return rows


class _Halves(OnHalves[Selected]):
    unit = "resample"

    def measure(self, i: int, rows: Indices, fit: Fit) -> Selected:
        selected = fit.selected()
        for name, factor in self.factors.items():
            present = np.unique(factor.codes[rows])
            if len(present) == len(factor.levels):
                continue
            warn(
                f"A level of {name!r} is absent, so the contrasts with it count as not "
                "selected. Merge rare levels.",
                DataWarning,
            )
            # Without a level that every contrast involves, the same names mean other things.
            if present[0] > 0 or factor.contrast != "treatment":
                start = f":{name}[{'T.' * (factor.contrast == 'treatment')}"
                selected = Selected(
                    *([n for n in names if start not in f":{n}"] for names in selected)
                )
        return selected
