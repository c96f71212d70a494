"""A cost model for the basic operations, which _routes.py and the preconditioners use.

The unit is the time of one multiplication within a large matrix product. The figures are from a CPU
with two cores, on which a millisecond is about 3e7 units. Only their ratios matter, and an error of
a factor of two changes a choice only where the alternatives cost about the same.
"""

# The overhead of one torch call, which is all that it costs on small tensors.
CALL = 2e5
# A product with fewer columns than this is limited by reading its matrix.
_THIN = 8
# The cost of a sparse product, for each stored entry and each column of the dense factor.
_SPARSE_ENTRY = 8
# The cost of a Cholesky factorisation over m³. It exceeds the operation count, as a triangular
# factor is written and read more slowly than the operands of a product.
_CHOLESKY = 0.5
# The cost over m³ of a Hermitian eigendecomposition and of a square SVD, both with vectors.
_EIGH, _SVD = 8, 20
# The cost of a sparse LU factorisation, for each stored entry and for the cube of the separator:
# the width of the level sets of the matrix's graph (`SparseLU.separator`).
_LU_ENTRY, _LU_SEPARATOR = 1.2e4, 50
# The LU factors hold _FILL_ENTRY entries for each stored one, plus _FILL_SEPARATOR times the square
# of the separator. A solve costs _LU_SOLVE for each of these entries and each column.
_FILL_ENTRY, _FILL_SEPARATOR, _LU_SOLVE = 3, 10, 40


def product(rows: int, inner: int, columns: int) -> float:
    return rows * inner * max(columns, _THIN)


def sparse_product(entries: int, columns: int) -> float:
    return _SPARSE_ENTRY * entries * max(columns, _THIN)


def cholesky(m: float) -> float:
    return _CHOLESKY * m**3


def eigh(m: int) -> float:
    return _EIGH * m**3


def svd(n: int, m: int) -> float:
    return _SVD * min(n, m) ** 2 * (n + m) / 2


def sparse_lu(entries: int, separator: float) -> float:
    return _LU_ENTRY * entries + _LU_SEPARATOR * separator**3


def sparse_solve(entries: int, separator: float, columns: int) -> float:
    return _LU_SOLVE * (_FILL_ENTRY * entries + _FILL_SEPARATOR * separator**2) * columns
