"""The paper's two statistics, and their permutation distributions.

The scores are (k, N) and standardised: column i is (NJ)^(−1/2) uᵢ.
"""

from collections.abc import Iterator

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart.instability.columns import level_sums


def chi_square(counts: Array, sums: Array) -> Array:
    """Give Σ_g S_gᵀ (m_g J)⁻¹ S_g for D variables, from (D, G) subjects and (k, D, G) summed scores by level.

    In standardised scores, that is N Σ_g |sum_g|² / m_g.
    """
    by_level = (sums**2).sum(axis=0) / np.maximum(counts, 1)
    return counts.sum(axis=1) * by_level.sum(axis=1)


def process(scores: Array, order: Array) -> Array:
    """Give the score process M_N after each subject but the last, for each row of `order`: (k, C, N − 1)."""
    return np.cumsum(scores.take(order[:, :-1], axis=1), axis=2)


def bridge_maxima(scores: Array, order: Array, ends: Array) -> Array:
    """Give each coefficient's D = max |M_N|, for each row of `order`: (C, k).

    The process is read only where `ends` marks the end of a run of ties.
    """
    path = process(scores, order)
    path *= ends
    return np.maximum(path.max(axis=2), -path.min(axis=2)).T


def permuted_chi_square(scores: Array, codes: Array, nsim: int, rng: np.random.Generator) -> Array:
    """Give the χ² statistic after each of `nsim` shuffles of one variable among the subjects."""
    draws = []
    for shuffled in _shuffles(codes, nsim, scores.size, rng):
        counts, sums = level_sums(shuffled, codes.max() + 1, scores)
        draws.append(chi_square(counts, sums))
    return np.concatenate(draws)


def permuted_maxima(scores: Array, ends: Array, nsim: int, rng: np.random.Generator) -> Array:
    """Give each coefficient's D after each of `nsim` shuffles of the subjects: (nsim, k)."""
    subjects = np.arange(scores.shape[1])
    orders = _shuffles(subjects, nsim, scores.size, rng)
    return np.concatenate([bridge_maxima(scores, order, ends) for order in orders])


def _shuffles(values: Array, nsim: int, width: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield `nsim` shuffles of the values as rows, in blocks. Each shuffle will need `width` numbers."""
    for part in blocks(nsim, width):
        copies = np.tile(values, (part.stop - part.start, 1))
        yield rng.permuted(copies, axis=1)
