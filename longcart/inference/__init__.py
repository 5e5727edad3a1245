"""Means, contrasts, predictions, intervals and model comparisons."""
