"""Batched linear algebra and iterative methods that do not depend on the Stiefel problem.

A batch of matrices has shape (count, rows, columns), and each matrix in it is called an item. The
"host" is the Python thread, which must wait for a GPU whenever it reads a value from one.
"""
