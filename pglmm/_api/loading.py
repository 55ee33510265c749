"""`load`."""

import os

from pglmm._api.average import Average
from pglmm._api.fit import Fit
from pglmm._paths import as_path
from pglmm._storage import averages, saving
from pglmm._storage.archive import kind_of


def load(path: str | os.PathLike[str]) -> Fit | Average:
    """Read what `Fit.save` or `Average.save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit or Average

    Raises
    ------
    InputError
        If the file is truncated, of another kind or from a newer pglmm, or if the fit that it
        gives differs from the one that was saved.

    Examples
    --------
    >>> import pathlib, tempfile, pglmm
    >>> data = pglmm.sim_data(n=200, ptot=1, pnonzero=1, nstudies=8, family="gaussian", seed=1)
    >>> fit = pglmm.glmm("y ~ x1 + (1 | group)", data, family="gaussian", seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder) / "model.pglmm")
    ...     loaded = pglmm.load(pathlib.Path(folder) / "model.pglmm")
    >>> loaded.predict(data).equals(fit.predict(data))
    True
    """
    if kind_of(as_path(path)) == averages.KIND:
        return Average(averages.read(path))
    return Fit(saving.read(path))
