"""The paper's two statistics, and their permutation distributions."""

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart.instability.columns import level_sums


def chi_square(counts: Array, sums: Array) -> Array:
    """Σ_g S_gᵀ (m_g J)⁻¹ S_g, from (D, G) subjects and (k, D, G) standardised scores by level."""
    return counts.sum(axis=1) * ((sums**2).sum(axis=0) / np.maximum(counts, 1)).sum(axis=1)


def process(scores: Array, order: Array) -> Array:
    """The score process M_N after each subject but the last, for each row of `order`: (k, C, N − 1)."""
    return np.cumsum(scores.take(order[:, :-1], axis=1), axis=2)


def bridge_maxima(scores: Array, order: Array, ends: Array) -> Array:
    """D_k for each row of `order`, read only where `ends` marks the end of a run of ties: (C, k)."""
    path = process(scores, order)
    path *= ends
    return np.maximum(path.max(axis=2), -path.min(axis=2)).T


def permuted_chi_square(scores: Array, codes: Array, nsim: int, rng: np.random.Generator) -> Array:
    """The statistic after each of `nsim` shuffles of one variable among the subjects."""
    parts = (_shuffles(codes, part, rng) for part in blocks(nsim, scores.size))
    return np.concatenate([chi_square(*level_sums(rows, codes.max() + 1, scores)) for rows in parts])


def permuted_maxima(scores: Array, ends: Array, nsim: int, rng: np.random.Generator) -> Array:
    """D_k after each of `nsim` shuffles: (nsim, k)."""
    subjects = np.arange(scores.shape[1])
    parts = (_shuffles(subjects, part, rng) for part in blocks(nsim, scores.size))
    return np.concatenate([bridge_maxima(scores, rows, ends) for rows in parts])


def _shuffles(values: Array, part: slice, rng: np.random.Generator) -> Array:
    return rng.permuted(np.tile(values, (part.stop - part.start, 1)), axis=1)
