"""Permutation, the bootstrap and cross-validation, each of which resamples subjects or whole sites."""
