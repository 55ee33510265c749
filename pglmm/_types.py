"""Type aliases used throughout the package."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = "Array | sparse.csc_array[np.float64]"  # dense, or sparse by columns
Operand: TypeAlias = "Matrix | sparse.csr_array[np.float64]"  # products can be sparse by rows
Seed: TypeAlias = int | np.random.Generator | None
Report: TypeAlias = Callable[[int, int], None]  # (models done, models in all)
