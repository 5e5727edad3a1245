"""Permutation, the bootstrap and cross-validation, on the subjects' cross-products."""
