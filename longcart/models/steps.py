"""The Newton step that every model takes."""

import numpy as np

from longcart._common.arrays import Array


def downhill(
    gradient: Array, hessian: Array, longest: float = 2.0, resolution: float = 1e-11
) -> tuple[Array, float]:
    """Give a step downhill and the gain that it promises, also from a saddle such as a zero variance.

    Along each eigenvector of the Hessian the step is −slope/|curvature|, and at most `longest`. A curvature
    below `resolution` times the largest is taken for rounding error.
    """
    curvature, vectors = np.linalg.eigh(hessian)
    slope = gradient @ vectors
    flat = resolution * np.abs(curvature).max() + 1e-9
    step = -slope / np.maximum(np.abs(curvature), flat)
    # On top of a ridge there may be no slope at all, so where the surface curves down, go at least 0.5.
    off_the_ridge = np.copysign(np.maximum(np.abs(step), 0.5), step)
    step = np.where(curvature < -flat, off_the_ridge, step)
    step = np.clip(step, -longest, longest)
    gain = -slope @ step - 0.5 * curvature @ step**2
    return vectors @ step, float(gain)
