"""Validation of callers' arguments, and their conversion to tensors with one batch dimension.

A `name` argument in these modules is the caller's name for a value, for use in error messages.
"""
