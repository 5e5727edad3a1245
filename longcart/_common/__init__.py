"""Errors, argument checks, limits, files, progress and array helpers."""
