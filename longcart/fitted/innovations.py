"""Whether a Gaussian fit's covariance predicts each visit from a subject's earlier ones.

A visit's innovation is its residual less that prediction. If the covariance is right, it is uncorrelated with
the subject's past, whoever has left the study because of their past.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array, is_sampled
from longcart.covariances.base import Occasions
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree

LEVEL = 0.002  # The chance of a false alarm, over all the correlations that are looked at.
PLAIN = 0.15  # A smaller correlation is no plain misfit, however certain it is.
LAST_STAGE = 4  # The visits from this one on, counted from 0, are looked at together.
FEWEST = 20  # Subjects at a stage.
ENOUGH = 1500  # About this many subjects show any plain misfit, so a larger cohort is sampled.


@dataclass(frozen=True)
class Innovations:
    """Some subjects' rows, each subject's together and in the order of time."""

    subject: Array
    stage: Array  # How many visits the subject had before.
    innovation: Array  # Standard normal, if the model is right.
    residual: Array  # From the mean, in units of the leaf's root mean square.


def misfit(record: FittedTree, data: FitData, time: Array) -> float | None:
    """Give the largest plain correlation of the innovations with the past, or None if there is none."""
    found = list(_correlations(innovations_of(record, data, time)))
    critical = -scipy.special.ndtri(LEVEL / 2 / max(len(found), 1))
    plain = [size for size, z in found if abs(z) > critical and abs(size) > PLAIN]
    return max(plain, key=abs, default=None)


def innovations_of(record: FittedTree, data: FitData, time: Array) -> Innovations:
    """Work out the innovations within the leaves."""
    rows, leaf_of = data.rows, data.membership(record.leaves)
    leaf_of[~is_sampled(np.arange(len(leaf_of)), share=ENOUGH / np.count_nonzero(leaf_of))] = 0
    used = np.flatnonzero(leaf_of[rows.subject])
    used = used[np.lexsort((time[used], rows.subject[used], leaf_of[rows.subject[used]]))]
    is_first = np.diff(rows.subject[used], prepend=-1) != 0
    subject, leaf = np.cumsum(is_first) - 1, leaf_of[rows.subject[used]]

    q = len(rows.matrices.z)
    white, scaled = np.empty((q + 1, len(used))), np.empty(len(used))
    prior = np.empty((subject[-1] + 1, q, q))
    for node in np.unique(leaf[is_first]).tolist():
        own = slice(*np.searchsorted(leaf, [node, node + 1]))
        solution, variances = data.bare_estimates(node)
        matrices = rows.matrices.take(used[own])
        residual = rows.y[used[own]] - solution @ matrices.x - matrices.offset
        occasions = Occasions(subject[own] - subject[own][0], rows.weights_of(used[own]), matrices.positions)
        white[:, own] = record.covariance.whiten(variances, occasions, np.vstack([matrices.z, residual]))
        scaled[own] = residual / np.sqrt(residual @ residual / len(residual) + 1e-300)
        prior[subject[own][0] : subject[own][-1] + 1] = variances.cov_re

    stage = np.arange(len(used)) - np.flatnonzero(is_first)[subject]
    innovation = _filtered(white[:-1].T, white[-1], subject, stage, np.nan_to_num(prior))
    return Innovations(subject, stage, innovation, scaled)


def _filtered(z: Array, residual: Array, subject: Array, stage: Array, doubt: Array) -> Array:
    """Take from each whitened residual what the random effects that earlier visits point to would predict.

    This is Kalman's filter. `doubt` (N, q, q) starts as the effects' covariance, and is overwritten.
    """
    effects, innovation = np.zeros(doubt.shape[:2]), np.empty(len(residual))
    for here in np.split(np.argsort(stage, kind="stable"), np.cumsum(np.bincount(stage))[:-1]):
        who, own = subject[here], z[here]
        pull = np.einsum("nij,nj->ni", doubt[who], own)
        variance = 1 + np.einsum("ni,ni->n", pull, own)
        surprise = residual[here] - np.einsum("ni,ni->n", own, effects[who])
        effects[who] += pull * (surprise / variance)[:, None]
        doubt[who] -= pull[:, :, None] * pull[:, None, :] / variance[:, None, None]
        innovation[here] = surprise / np.sqrt(variance)
    return innovation


def _correlations(whole: Innovations) -> Iterator[tuple[float, float]]:
    """Each stage's correlation with the residual at the visit before, and its robust z value."""
    stages = whole.stage.clip(max=LAST_STAGE)
    for stage in range(1, LAST_STAGE + 1):
        here = np.flatnonzero(stages == stage)
        if np.count_nonzero(whole.stage == stage) < FEWEST:
            return
        now = whole.innovation[here] - whole.innovation[here].mean()
        before = whole.residual[here - 1] - whole.residual[here - 1].mean()
        by_subject = np.bincount(whole.subject[here], now * before)
        total, size = by_subject.sum(), np.sqrt((now @ now) * (before @ before))
        if size > 0 and by_subject.any():
            yield float(total / size), float(total / np.sqrt(by_subject @ by_subject))
