"""Least squares with orthonormal coefficients, reduced to the quadratic problem (QPSM).

For X (n×m) and Y (n×k), the squared error of W is

    ‖XW − Y‖² = tr(WᴴAW) − 2 Re tr(WᴴB) + ‖Y‖²,   with A = XᴴX and B = XᴴY.

Weights multiply each row by their square root. A bias is eliminated by centring X and Y, and a
scale s gives the same problem with B/s for B. If k ≥ m, the first term is constant and W is the
polar factor of B. Forming XᴴX squares the condition number, so much of this package detects when
that loses accuracy, and then returns to the rows.

- model.py says whether a fit has a bias, a scale or det W = +1.
- rows.py checks the data, and reads it in chunks.
- sums.py computes the sufficient statistics, or "sums": the means, XᴴX, XᴴY and ‖Y‖².
- products.py replaces XᴴX by products with X, for sparse or large, wide data.
- singular.py computes the statistics in the basis of X's right singular vectors.
- reduction.py builds the QPSM, and judges the effect of rounding in XᴴX.
- closed_form.py solves the case k ≥ m.
- fit.py chooses among these routes and runs the solver. Start reading there.
- error.py evaluates the squared error without cancellation.
- derivatives.py differentiates a fit with respect to its data.
- fused.py passes small problems to a compiled kernel.
"""
