"""Sparse factors by SciPy's SuperLU, where SciPy is installed. They work on the CPU."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor


@cache
def is_available() -> bool:
    try:
        import scipy.sparse.csgraph
        import scipy.sparse.linalg  # noqa: F401
    except Exception:  # a SciPy that was built for another NumPy raises other kinds too
        return False
    return True


class SparseLU:
    """For a Hermitian matrix in CSR form."""

    def __init__(self, A: Tensor) -> None:
        import scipy.sparse

        parts = (A.values(), A.col_indices(), A.crow_indices())
        self._A = scipy.sparse.csr_matrix(tuple(X.numpy(force=True) for X in parts), A.shape)

    @cached_property
    def separator(self) -> float:
        """About the size of the last dense block of a factor, which decides the costs.

        The widths of the rows in the order of Cuthill and McKee follow that.
        """
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        place = np.argsort(reverse_cuthill_mckee(self._A, symmetric_mode=True))
        first, filled = place.copy(), np.diff(self._A.indptr) > 0
        first[filled] = np.minimum.reduceat(place[self._A.indices], self._A.indptr[:-1][filled])
        return float(np.sqrt(np.mean(np.maximum(place - first, 0) ** 2.0)))

    def solver(self, shift: float) -> tuple[Callable[[Tensor], Tensor], int] | None:
        """R ↦ (A − shift·I)⁻¹R and the entries of its factors, if that matrix is definite."""
        import scipy.sparse.linalg

        shifted = self._A - shift * scipy.sparse.identity(self._A.shape[0], self._A.dtype)
        try:  # without pivoting, so that the pivots show the signs of the eigenvalues
            factors = scipy.sparse.linalg.splu(
                shifted.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
            )
        except RuntimeError:  # a pivot is zero
            return None
        if (factors.perm_r != factors.perm_c).any() or not (factors.U.diagonal().real > 0).all():
            return None

        def solve(R: Tensor) -> Tensor:
            # The adjoint's solve starts no threads in SciPy's BLAS, to contend with torch's.
            return torch.from_numpy(factors.solve(R.numpy(force=True), "H")).to(R.device)

        return solve, factors.nnz
