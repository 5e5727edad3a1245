"""The Newton step that every model takes."""

import numpy as np

from longcart._common.arrays import Array


def downhill(
    gradient: Array, hessian: Array, longest: float = 2.0, resolution: float = 1e-11
) -> tuple[Array, float]:
    """Give a step downhill and the gain that it promises, also from a saddle such as a zero variance.

    A curvature below `resolution` times the largest is taken for rounding error.
    """
    curvature, vectors = np.linalg.eigh(hessian)
    slope = gradient @ vectors
    flat = resolution * np.abs(curvature).max() + 1e-9
    step = -slope / np.maximum(np.abs(curvature), flat)
    step = np.where(curvature < -flat, np.copysign(np.maximum(np.abs(step), 0.5), step), step)
    step = np.clip(step, -longest, longest)
    return vectors @ step, float(-slope @ step - 0.5 * curvature @ step**2)
