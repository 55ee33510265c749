"""BICq's minimal-penalty draws, in a file that later searches reuse."""

import hashlib
import os

import numpy as np
from scipy import sparse

from pglmm._data.design import Design
from pglmm._errors import InputError
from pglmm._mcecm.engine import Draws
from pglmm._mcecm.reference import QReference
from pglmm._paths import as_path, require_writable
from pglmm._storage.archive import read_archive, write_archive

_KIND, _VERSION = "bicq_posterior", 1


class PosteriorFile:
    def __init__(self, path: str | os.PathLike[str], design: Design) -> None:
        self.path, self.design = as_path(path, "bicq_posterior"), design
        require_writable(self.path)

    def read(self) -> QReference | None:
        """The draws, or None if there is no file yet."""
        if not self.path.exists():
            return None
        term = self.design.problem.terms[0]
        with read_archive(self.path, _KIND, _VERSION) as content:
            matches = content["fingerprint"] == self._fingerprint()
            gamma, columns, effects = content["gamma"], content["columns"], content["effects"]
            expected = (term.covariance.shape, (term.groups.count, len(columns)))
            if matches and ((gamma.shape, effects.shape[:-1]) != expected or not effects.shape[2]):
                raise ValueError("the draws have the wrong shape")
        if not matches:
            raise InputError(
                f"The draws in {str(self.path)!r} come from other data or another model. Give "
                "bicq_posterior a new path, or delete that file."
            )
        return QReference(gamma, Draws(columns, effects, {}))

    def write(self, reference: QReference) -> None:
        draws = reference.draws
        content = {"gamma": reference.gamma, "columns": draws.columns, "effects": draws.effects}
        write_archive(self.path, _KIND, _VERSION, content | {"fingerprint": self._fingerprint()})

    def _fingerprint(self) -> str:
        """A hash of the data and the model. Single precision hides rounding between machines."""
        design, rows, problem = self.design, self.design.rows, self.design.problem
        blocks = [(b.kind, b.size, b.width) for b in problem.terms[0].covariance.blocks]
        digest = hashlib.sha256(
            repr((problem.likelihood.family, problem.likelihood.link, blocks)).encode()
        )
        X = [rows.X.data, rows.X.indices, rows.X.indptr] if sparse.issparse(rows.X) else [rows.X]
        centring = design.random[0].effects.transform.toarray()
        arrays = [design.response.y, problem.weights, rows.offset, *X, *rows.random[0]]
        if rows.W is not None:
            arrays.append(np.round(rows.W, 6))
        if design.intervals is not None:
            arrays += [problem.offset, problem.y]
        for array in (*arrays, np.abs(centring) > 1e-9 * np.diag(centring)[:, None]):
            digest.update(np.ascontiguousarray(array, dtype="<f4").tobytes())
        return digest.hexdigest()
