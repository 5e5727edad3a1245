"""The covariance of a subject's errors, as a fitted Gaussian model uses and describes it."""
