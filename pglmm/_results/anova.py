"""A test of each whole term, after the terms that do not contain it (type II)."""

import numpy as np
import pandas as pd
from scipy import special

from pglmm._data.from_formula import FormulaSource
from pglmm._inference.degrees import pooled
from pglmm._model.matrices import dense
from pglmm._results.scale import UserScale
from pglmm._results.uncertainty import Uncertainty


def anova(uncertainty: Uncertainty) -> pd.DataFrame:
    """The hypothesis is that the fixed part of the predictor has nothing along what the term adds.

    It is in an orthonormal basis of that, so no contrast matters. As in lmerTest and SAS, a term
    contains another if it only adds factors to it.
    """
    design, (kept, loadings) = uncertainty.design, uncertainty.fixed
    fixed, used = design.fixed, design.response.weights > 0
    hidden = np.arange(UserScale(design).shown.start)  # an intercept that is not reported
    X = dense(design.rows.X[:, np.append(hidden, kept)])[used]
    triangle = np.asarray(np.linalg.qr(X, mode="r"))
    beta = UserScale(design).beta(uncertainty.estimate.theta)[kept]
    labels = np.array([fixed.labels[j] for j in kept], dtype=object)
    source, rows = design.source, {}
    factors = source.factors() if isinstance(source, FormulaSource) else set()
    for term in dict.fromkeys(labels[~fixed.is_intercept[kept]]):
        parts = set(term.split(":"))
        own = labels == term
        above = np.array([parts < set(each.split(":")) <= parts | factors for each in labels])
        order = np.argsort(np.append(0 * hidden, own + 2 * above), kind="stable")
        first = len(order) - own.sum() - above.sum()
        hypothesis = np.zeros((own.sum(), len(order)))
        hypothesis[:, order] = np.linalg.qr(triangle[:, order], mode="r")[first : first + own.sum()]
        hypothesis = hypothesis[:, len(hidden) :]
        turn, errors, directions = np.linalg.svd(hypothesis @ loadings, full_matrices=False)
        statistic = float(np.mean((hypothesis @ beta @ turn / errors) ** 2))
        columns = np.isin(np.arange(len(fixed.names)), kept[own])[None]
        degrees = pooled(uncertainty.degrees(directions, columns))
        rows[term] = own.sum(), degrees, statistic, special.fdtrc(own.sum(), degrees, statistic)
    table = pd.DataFrame(
        rows.values(), pd.Index(rows, name="term"), ["df", "den_df", "statistic", "p_value"]
    )
    return uncertainty.honest(table)
