"""The second and third tests for global optimality, which docs/proofs.md derives.

They run on real, dense problems whose answer the first test (_manifold/certificate.py) leaves
unproven. Like it, they are sufficient conditions: a global minimum can fail them.

- stronger.py is the entry point. It polishes W, allows for rounding, runs the two tests, and turns
  a pass into a bound on f(W) − f*.
- by_determinants.py is the second test, which is in closed form.
- by_squares.py is the third test, which searches for a proof as a sum of squares. It is much more
  expensive, and runs only if a thorough certificate is asked for.
- symmetry.py finds the problems whose minima tie in pairs, for which the tests allow a tolerance.
"""
