"""The forms that the matrix A can take, and the preconditioners for A − σI.

Each form is a subclass of `Operator` (base.py) that validates a caller's input, multiplies by A,
provides for its derivative and describes its spectrum. A caller's A becomes `Dense`, `Sparse` or
`MatrixFree`. `Gram` (A = DᴴD) and `Restricted` (A on a subspace) are built internally.

Each preconditioner is a subclass of `Inverse` (inverse.py): a polynomial in chebyshev.py, exact
factorisations in factors.py, or the caller's own function in user_preconditioner.py.
"""

from typing import Any

from torchstiefel._operators.base import Operator, Product
from torchstiefel._operators.dense import Dense
from torchstiefel._operators.inverse import Inverse
from torchstiefel._operators.matrix_free import MatrixFree
from torchstiefel._operators.sparse import Sparse

__all__ = ["FORMS", "Dense", "Inverse", "MatrixFree", "Operator", "Product", "form_of"]

# A caller's A goes to the first form that recognises it. Dense comes last, and either accepts
# whatever is left or raises an error.
FORMS: list[type[Operator]] = [Operator, Sparse, MatrixFree, Dense]  # type: ignore[type-abstract]


def form_of(A: Any) -> type[Operator]:
    return next(form for form in FORMS if form.recognises(A))
