"""The polar factor by matrix products, in the CPU kernel.

This is the algorithm of _polar/by_products.py, for sizes at which one torch call for each product
would cost more than the arithmetic.
"""

import math

import torch
from torch import Tensor

from torchstiefel._backends.cpu import library
from torchstiefel._backends.jobs import struct
from torchstiefel._polar.by_products import Roots, affordable_condition

# With more multiplications in a product, BLAS is worth its call, and can share it among threads.
_LARGEST_PRODUCT = 2**22
# The kernel does not sum in blocks, so longer columns would lose digits.
_MOST_ROWS = 1024
# Roughly the matrix products that one item takes, for the factor or for its derivative.
_PRODUCTS = 10


def supports(M: Tensor) -> bool:
    m, k = M.shape[-2:]
    return M.is_cpu and m <= _MOST_ROWS and m * k * k <= _LARGEST_PRODUCT and library.lanes() > 0


def factorise(M: Tensor) -> Roots:
    """Factorise one matrix or a batch. Q has the shape of M.

    For an item that the kernel declines, only `least` is set.
    """
    *batch, m, k = M.shape
    count, new = math.prod(batch), M.new_empty
    roots = Roots(new(*batch, m, k), new(count, 2, k, k), new(count, 1, 1), new(count, 1, 1))
    _run("products", M, roots, affordable_condition(k, m == k, M.dtype), None)
    return roots


def derivative(roots: Roots, G: Tensor) -> Tensor:
    result = G.new_empty(*G.shape)
    _run("products_derivative", G, roots, 0, result)
    return result


def _run(kernel: str, M: Tensor, roots: Roots, condition: float, result: Tensor | None) -> None:
    (Q, pair, least, scale), (*batch, m, k), dtype = roots, M.shape, M.dtype
    arguments = struct(
        "ProductsJob", dtype, count=math.prod(batch), m=m, k=k, single=dtype == torch.float32, M=M,
        condition=condition, Q=Q, pair=pair, least=least, scale=scale, result=result,
    )  # fmt: skip
    library.run(kernel, arguments, _PRODUCTS * m * k * k)
