"""Derivatives of a solution with respect to the data, by implicit differentiation.

The solvers run outside autograd, and no iteration is differentiated. Instead, a minimiser W
satisfies the first-order condition AW − B = WΛ. Differentiating that gives a linear system in the
Riemannian Hessian, whose solution is the change in W.

To pass this to PyTorch, we build tensors whose value is zero but whose derivatives are those of the
solution, and add them to the computed values. The code calls such zero-valued tensors "changes".
They work in reverse mode, in forward mode and under torch.func.

- implicit.py builds the changes to any order, given the gradient of the objective.
- quadratic.py supplies that gradient for the quadratic problem. For least squares, see
  _least_squares/derivatives.py.
- response.py refines W to the exact minimum and solves the linear system there.
- invariant_subspace.py builds the changes for orthogonal iteration.
- attach.py adds the changes to the values, and builds only the orders that are needed.
- registry.py registers custom operators, which hide value-dependent code from tracers.
"""
