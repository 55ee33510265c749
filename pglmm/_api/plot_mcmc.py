"""`plot_mcmc`. matplotlib is imported only when it draws."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

from pglmm import _checks as check
from pglmm._api.fit import Fit, result_of
from pglmm._errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@check.known_keywords
def plot_mcmc(
    fit: Fit,
    plots: str | Iterable[str] = "sample_path",
    grps: Hashable | Iterable[Hashable] = "all",
    vars: str | Iterable[str] = "all",
    numeric_grp_order: bool = False,
    bin_width: float | None = None,
) -> dict[str, "Figure"]:
    """Plot the final draws of the random effects, with groups in columns and terms in rows.

    Parameters
    ----------
    fit : Fit
        From the MCECM engine.
    plots : str or list of str
        "sample_path", "autocorr", "cumsum" (of the deviations from the mean), "histogram", or
        "all".
    grps : "all", label or list of labels
        "all" shows at most 6 groups, evenly spaced, and the figure says so.
    vars : "all", str or list of str
        Terms or columns. "all" shows the first 12. Those with no variance have no draws.
    numeric_grp_order : bool
        Order the groups by the number that each label spells, so that "2" comes before "10".
    bin_width : float, optional
        For the histograms. By default each has 30 bins.

    Returns
    -------
    dict of matplotlib.figure.Figure
        One for each kind of plot, under its name.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=200, ptot=1, pnonzero=1, nstudies=4, family="gaussian", seed=1)
    >>> fit = pglmm.glmm("y ~ x1 + (x1 | group)", data, family="gaussian", seed=1)
    >>> list(plot_mcmc(fit, plots=["sample_path", "autocorr"], grps=[1, 2], vars="x1"))
    ['sample_path', 'autocorr']
    """
    from pglmm._plots.canvas import Figures
    from pglmm._plots.mcmc import plot_draws

    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a pglmm.Fit, not {type(fit).__name__}.")
    return Figures(plot_draws(result_of(fit), plots, grps, vars, numeric_grp_order, bin_width))
