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
    owner = rows.subject[used]
    order = np.lexsort((time[used], owner, leaf_of[owner]))
    used, owner = used[order], owner[order]
    is_first = np.diff(owner, prepend=-1) != 0
    subject, leaf = np.cumsum(is_first) - 1, leaf_of[owner]

    q = len(rows.matrices.z)
    white, scaled = np.empty((q + 1, len(used))), np.empty(len(used))
    prior = np.empty((q, q, subject[-1] + 1))
    for node in np.unique(leaf[is_first]).tolist():
        own = slice(*np.searchsorted(leaf, [node, node + 1]))
        solution, variances = data.bare_estimates(node)
        matrices = rows.matrices.take(used[own])
        residual = rows.y[used[own]] - solution @ matrices.x - matrices.offset
        occasions = Occasions(subject[own] - subject[own][0], rows.weights_of(used[own]), matrices.positions)
        white[:, own] = record.covariance.whiten(variances, occasions, np.vstack([matrices.z, residual]))
        scaled[own] = residual / np.sqrt(residual @ residual / len(residual) + 1e-300)
        prior[:, :, subject[own][0] : subject[own][-1] + 1] = variances.cov_re[:, :, None]

    stage = np.arange(len(used)) - np.flatnonzero(is_first)[subject]
    innovation = _filtered(white[:-1], white[-1], subject, stage, np.nan_to_num(prior))
    return Innovations(subject, stage, innovation, scaled)


def _filtered(z: Array, residual: Array, subject: Array, stage: Array, doubt: Array) -> Array:
    """Take from each whitened residual what the random effects that earlier visits point to would predict.

    This is Kalman's filter, for (q, n) columns `z`. `doubt` (q, q, N) is the effects' covariance before any
    visit. Each turn takes one more visit of every subject who has it.
    """
    effects, innovation = np.zeros(doubt.shape[1:]), np.empty(len(residual))
    n_visits, here = np.bincount(subject), np.flatnonzero(stage == 0)
    while len(here):
        own = z.take(here, axis=1)
        pull = (doubt * own).sum(axis=1)
        variance = 1 + (pull * own).sum(axis=0)
        surprise = residual[here] - (own * effects).sum(axis=0)
        innovation[here] = surprise / np.sqrt(variance)
        effects = effects + pull * (surprise / variance)
        doubt = doubt - pull[:, None] * pull / variance

        stay = np.flatnonzero(n_visits > stage[here] + 1)
        here, n_visits = here[stay] + 1, n_visits[stay]
        effects, doubt = effects.take(stay, axis=-1), doubt.take(stay, axis=-1)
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
