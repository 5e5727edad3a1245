"""Whether the scores vary more than the model expects, which makes the paper's test reject too often."""

from collections.abc import Iterable

import numpy as np

from longcart.models.base import Scores

# A variance ratio below this does little harm, however many subjects confirm it.
HARMLESS = 1.2


def excess_spread(leaves: Iterable[Scores]) -> float | None:
    """The largest ratio of observed to expected score variance in the leaves, if it is clearly above 1.

    Under the model, the root of the largest eigenvalue of a covariance of N standard scores stays
    near 1 + √(p/N); the threshold adds 1.5/√N, about two standard deviations, to that.
    """
    outer, counts = [], []
    for scores in leaves:
        n, kept = np.count_nonzero(scores.values.any(axis=0)), np.flatnonzero(scores.keep)
        padded = np.zeros((len(scores.keep), len(scores.keep)))
        padded[kept[:, None], kept] = n * scores.values @ scores.values.T
        outer.append(padded)
        counts.append(n * scores.keep)
    subjects = np.sum(counts, axis=0)
    used = np.flatnonzero(subjects)
    if not len(used):
        return None
    pooled = np.sum(outer, axis=0)[used[:, None], used] / np.sqrt(np.outer(subjects[used], subjects[used]))
    ratio = float(np.linalg.eigvalsh(pooled)[-1])
    chance = (1 + (np.sqrt(len(used)) + 1.5) / np.sqrt(subjects[used].min())) ** 2
    return ratio if ratio > max(HARMLESS, chance) else None
