"""The public calls. Each checks its input, solves, attaches derivatives and builds a result.

- qpsm.py, least_squares.py, moments.py, eigenspace.py and projection.py define the calls.
- options.py, qpsm_input.py and orthogonal_to.py check their arguments.
- dispatch.py decides whether a call runs eagerly, or as the custom operator in operators.py.
- run_qpsm.py and run_least_squares.py carry out a call. direct.py is a fast path for the first.
- report.py and proof.py build the `Result` and `Certificate` that result.py defines.
- similarity.py applies a fitted map to new points.
"""
