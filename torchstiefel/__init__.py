"""Quadratic problems on the Stiefel manifold: minimise tr(WᴴAW) − 2 Re tr(WᴴB) with WᴴW = I."""

from torchstiefel import nn, optim, reference
from torchstiefel._api.eigenspace import orthogonal_iteration
from torchstiefel._api.least_squares import lsqe, olsr, procrustes
from torchstiefel._api.moments import Moments
from torchstiefel._api.projection import project
from torchstiefel._api.qpsm import certify, solve_qpsm
from torchstiefel._api.result import Certificate, Result
from torchstiefel._backends import use_kernel
from torchstiefel._generalized.call import generalized_procrustes
from torchstiefel._manifold.solution import ConvergenceWarning, Status

__version__ = "0.2.0"

__all__ = [
    "Certificate",
    "ConvergenceWarning",
    "Moments",
    "Result",
    "Status",
    "certify",
    "generalized_procrustes",
    "lsqe",
    "nn",
    "olsr",
    "optim",
    "orthogonal_iteration",
    "procrustes",
    "project",
    "reference",
    "solve_qpsm",
    "use_kernel",
]

# Pickles and tracebacks then name the public path, which stays when private modules move.
for _class in (Certificate, ConvergenceWarning, Moments, Result, Status):
    _class.__module__ = __name__
