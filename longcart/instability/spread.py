"""Whether the scores vary more than the model expects, which makes the paper's test reject too often."""

from collections.abc import Iterable

import numpy as np

from longcart._common.arrays import Array
from longcart.models.base import Scores

# A variance ratio below this does little harm, however many subjects confirm it.
HARMLESS = 1.2
FEWEST = 12  # Subjects behind a direction in which the variance is judged.


def excess_spread(leaves: Iterable[Scores]) -> float | None:
    """Give the largest ratio of observed to expected score variance in the leaves, if it is clearly above 1.

    Under the model, the root of the largest eigenvalue of a covariance of N standard scores stays
    near 1 + √(p/N); the threshold adds 1.5/√N, about two standard deviations, to that. It does not hold in a
    direction that rests on a few subjects, as the coefficient of a rare level does, so those are passed over.
    """
    leaves = list(leaves)
    outers, counts = [], []  # By leaf, over all p coefficients, with zeros for those that it cannot estimate.
    for scores in leaves:
        n = np.count_nonzero(scores.values.any(axis=0))
        kept = np.flatnonzero(scores.keep)
        outer = np.zeros((len(scores.keep), len(scores.keep)))
        outer[kept[:, None], kept] = n * scores.values @ scores.values.T  # The model expects nI.
        outers.append(outer)
        counts.append(np.where(scores.keep, n, 0))

    by_coefficient = np.sum(counts, axis=0)
    used = np.flatnonzero(by_coefficient)
    if not len(used):
        return None
    n_subjects = by_coefficient[used]
    covariance = np.sum(outers, axis=0)[used[:, None], used] / np.sqrt(np.outer(n_subjects, n_subjects))
    ratios, directions = np.linalg.eigh(covariance)
    chance = (1 + (np.sqrt(len(used)) + 1.5) / np.sqrt(n_subjects.min())) ** 2
    for k in np.flatnonzero(ratios > max(HARMLESS, chance))[::-1]:
        direction = np.zeros(len(by_coefficient))
        direction[used] = directions[:, k]
        if _subjects_behind(direction, leaves) >= FEWEST:
            return float(ratios[k])
    return None


def _subjects_behind(direction: Array, leaves: list[Scores]) -> float:
    """Count the subjects who inform a direction, as the number of equal ones that would be as precise."""
    weights = []
    for scores in leaves:
        own = direction[scores.keep]
        weights.append(scores.values.shape[1] * np.einsum("i,ijn,j->n", own, scores.information, own))
    together = np.concatenate(weights)
    return float(together.sum() ** 2 / (together @ together))
