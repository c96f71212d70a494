"""Sparse factorisations of A − σI by SuperLU. They need SciPy, and run on the CPU."""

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
    """Factorises shifts of a Hermitian CSR matrix A, and estimates the fill-in beforehand."""

    def __init__(self, A: Tensor) -> None:
        import scipy.sparse

        parts = (A.values(), A.col_indices(), A.crow_indices())
        self._A = scipy.sparse.csr_matrix(tuple(X.numpy(force=True) for X in parts), A.shape)

    @cached_property
    def separator(self) -> float:
        """An estimate of the order of the last dense block of a factor, which determines its cost.

        The estimate is the root-mean-square bandwidth of the rows in reverse Cuthill-McKee order.
        """
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        place = np.argsort(reverse_cuthill_mckee(self._A, symmetric_mode=True))
        first, filled = place.copy(), np.diff(self._A.indptr) > 0
        first[filled] = np.minimum.reduceat(place[self._A.indices], self._A.indptr[:-1][filled])
        return float(np.sqrt(np.mean(np.maximum(place - first, 0) ** 2.0)))

    def solver(self, shift: float) -> tuple[Callable[[Tensor], Tensor], int] | None:
        """Return the map R ↦ (A − shift·I)⁻¹R and the number of entries in its factors.

        Returns None if A − shift·I is not positive definite.
        """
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
            # The matrix is Hermitian, so the adjoint system is the same. Solving that one starts no
            # threads in SciPy's BLAS, which would compete with torch's.
            return torch.from_numpy(factors.solve(R.numpy(force=True), "H")).to(R.device)

        return solve, factors.nnz
