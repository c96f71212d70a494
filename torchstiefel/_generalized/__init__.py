"""Generalized Procrustes analysis: many sets of landmarks, aligned with their common mean.

call.py checks the input and builds the result. alternation.py descends to a local minimum,
search.py restarts it and proves the global one, and derivatives.py differentiates the answer.
"""
