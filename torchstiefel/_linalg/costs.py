"""What the basic operations cost, in multiplications of a large matrix product.

The figures are from a CPU with two cores, on which a millisecond is about 3e7 of those. Only their
ratios count, and a factor of two in any of them moves a choice only where the choices are close.
"""

# One call of torch on small tensors.
CALL = 2e5
# A product with fewer columns than this is limited by reading its matrix.
_THIN = 8
# For each stored entry and column, in a sparse product.
_SPARSE_ENTRY = 8
# A triangular factor is written and read at a lower speed than a product's operands.
_CHOLESKY = 0.5
# The eigenvectors of a Hermitian matrix, and the singular vectors of any, for each n²m.
_EIGH, _SVD = 8, 20
# A sparse LU, for each stored entry and for the cube of the width of the graph's level sets.
_LU_ENTRY, _LU_SEPARATOR = 1.2e4, 50
# Its factors hold so many entries for each stored one and for the square of that width. A solve
# with them costs _LU_SOLVE for each entry and column.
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
