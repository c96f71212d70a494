"""Layers whose weights or outputs are orthonormal.

A constrained layer stores an unconstrained parameter, called `free` in the code, and uses its polar
factor as the weight. Any optimiser can therefore train it. Most of this package serves to make that
computed weight behave like an ordinary parameter when it is written to, tied, loaded or sharded.
The public names are defined in _layers.py and _constraint.py. To follow the mechanism, read
_constrained.py, _handle.py and _slot.py in that order.
"""

from torchstiefel.nn._constrained import _rebuild
from torchstiefel.nn._constraint import freeze, orthogonal
from torchstiefel.nn._layers import OrthogonalLinear, QPSMLayer, StiefelProjection

__all__ = ["OrthogonalLinear", "QPSMLayer", "StiefelProjection", "freeze", "orthogonal"]

# Pickles name these by module. Naming this one leaves the private modules free to move.
for _pickled in (OrthogonalLinear, QPSMLayer, StiefelProjection, _rebuild, freeze, orthogonal):
    _pickled.__module__ = __name__
del _pickled
