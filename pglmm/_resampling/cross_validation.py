"""Score a whole analysis on rows that it has not seen: `cross_validate`."""

from typing import Any

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._api.fit import Fit
from pglmm._errors import DataWarning, InputError, listing, warn
from pglmm._resampling.analysis import Analysis, Fitter
from pglmm._resampling.run import Resampling, accounts
from pglmm._resampling.scores import scores
from pglmm._resampling.splits import Splitter
from pglmm._resampling.workers import check_jobs
from pglmm._types import Indices, Seed

_FOLDS = 5


def cross_validate(
    fitter: Fitter,
    formula: str,
    data: Any,
    *,
    folds: int | None = None,
    by_group: bool | str = True,
    n_jobs: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Leave out each fold, repeat the whole fit and its selection, and score that fold.

    Parameters
    ----------
    fitter : function
        `glmm`, `glmm_pen`, `glmm_lasso`, `phmm` or `phmm_pen`.
    formula, data
        As in `glmm`.
    folds : int, optional
        By default five, or one for each group if whole groups are left out and there are fewer.
    by_group : bool or str
        True leaves out whole groups of the formula's first grouping factor, and a name those of
        that factor. They are predicted with all random effects at zero, as by `Fit.predict`.
        False leaves out a share of each group's rows, and predicts with the groups' effects.
    n_jobs : int, optional
        The number of processes; -1 is one for each core. By default one, or what
        ``joblib.parallel_config`` says. The result does not depend on it.
    seed, progress
        As in `glmm`. The same seed and rows give the same folds, so models can be compared.
    **options
        For `fitter`, such as `family`. Arrays of `weights` or `offset` are divided with the rows.

    Returns
    -------
    DataFrame
        A row for each fold, with these columns:

        - `groups`: those left out, if whole groups were.
        - `n_train`, `n_test`: the rows fitted and scored.
        - `n_unscored`: rows left out that have a level or a category that the fit never saw.
        - `deviance`: the mean unit deviance, weighted by prior weights and binomial trials.
          For survival, -2 times the mean log-likelihood.
        - `auc` (binomial; NaN if the fold has one outcome only), Harrell's `concordance`
          (survival), or else `rmse`, which for an ordinal response is in categories.
        - `n_fixed`, `n_random`: how many fixed effects and slopes were selected, in columns.
        - `converged`, and `error`, which says why a fold failed. Its scores are then NaN.

        Its `attrs` hold `n_failed`, `n_unconverged`, and counts of the `errors` and `warnings`.

    Notes
    -----
    A negative binomial or beta deviance uses each fit's own dispersion, so
    compare such models by `rmse`.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=200, ptot=2, pnonzero=1, nstudies=4, family="gaussian", seed=1)
    >>> table = cross_validate(pglmm.glmm, "y ~ . + (1 | group)", data, family="gaussian", seed=1)
    >>> table[["n_train", "n_test", "deviance", "rmse"]].shape
    (4, 4)
    """
    folds = None if folds is None else check.integer("folds", folds, 2)
    rng = check.generator(seed)
    check_jobs(n_jobs)
    analysis = Analysis(fitter, formula, data, options)
    splitter = Splitter.choose(analysis.groupings(), by_group)
    validation = _Validation(analysis, splitter, _count_folds(folds, splitter), rng)
    outcomes = validation.run(n_jobs, progress)

    failed = {"n_test": 0}
    table = pd.concat(
        [
            pd.DataFrame(map(validation.describe, range(validation.count))),
            pd.DataFrame(each.value or failed for each in outcomes),
        ],
        axis=1,
    )
    table["converged"] = [each.converged for each in outcomes]
    table["error"] = pd.Series([each.error for each in outcomes], dtype=object)
    if unscored := table["n_unscored"].sum():
        warn(
            f"{unscored} of {analysis.n_rows} rows are not scored: the fit without their fold "
            f"never saw their level of {listing(validation.unseen)}. See n_unscored, and merge "
            "rare levels.",
            DataWarning,
        )
    table = table.rename_axis("fold")
    table.attrs = accounts(outcomes)
    return table


def _count_folds(folds: int | None, splitter: Splitter) -> int:
    name, groups = splitter.grouping.name, splitter.n_groups
    most = groups if splitter.whole else len(splitter.grouping.groups.codes)
    folds = folds or min(_FOLDS, most)
    if folds > most:
        units = f"groups of {name!r}" if splitter.whole else "rows"
        raise InputError(f"folds is {folds}, but there are only {most} {units} to leave out.")
    if splitter.whole and groups * (folds - 1) // folds < 2:
        raise InputError(
            f"{folds} folds of the {groups} groups of {name!r} leave fewer than two to fit. Use "
            f"{'more folds, or ' * (groups > 2)}by_group=False."
        )
    return folds


class _Validation(Resampling[dict[str, float]]):
    unit = "fold"

    def __init__(
        self, analysis: Analysis, splitter: Splitter, folds: int, rng: np.random.Generator
    ) -> None:
        super().__init__(analysis, folds, rng)
        self.splitter, self.fold = splitter, splitter.deal(folds, rng)
        if splitter.whole and folds == splitter.n_groups:
            self.fold = splitter.grouping.groups.codes
        self.scorable, self.unseen = np.ones(analysis.n_rows, dtype=bool), []
        for name, factor in (
            analysis.factors() | analysis.strata() | analysis.categories()
        ).items():
            # A level is unseen where all its rows are in one fold.
            seen = pd.Series(self.fold).groupby(factor.codes).transform("nunique").to_numpy() > 1
            self.scorable &= seen
            self.unseen += [name] * (not seen.all())

    def rows(self, i: int, rng: np.random.Generator) -> Indices:
        return np.flatnonzero(self.fold != i)

    def measure(self, i: int, rows: Indices, fit: Fit) -> dict[str, float]:
        test, selected = np.flatnonzero((self.fold == i) & self.scorable), fit.selected()
        sizes = {"n_fixed": len(selected.fixed), "n_random": len(selected.random)}
        return scores(fit, self.analysis.table, test, self.splitter.whole) | sizes

    def describe(self, i: int) -> dict[str, object]:
        grouping, left_out = self.splitter.grouping, self.fold == i
        row: dict[str, object] = {}
        if self.splitter.whole:
            row["groups"] = tuple(grouping.levels[np.unique(grouping.groups.codes[left_out])])
        return row | {"n_train": (~left_out).sum(), "n_unscored": (left_out & ~self.scorable).sum()}
