"""Whether dropout may bias a Gaussian fit.

A likelihood makes up for the visits that leavers miss by predicting them from their earlier ones, through the
covariance. So the check is of just that. A visit's innovation is its residual less that prediction, and if
the covariance is right, it is uncorrelated with the subject's past, whoever has left because of their past.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY
from longcart.covariances.base import Covariance, Occasions
from longcart.data.dataset import Rows
from longcart.data.schedule import repeats
from longcart.data.subjects import chronological
from longcart.fitted.aggregates import changes_within, evident_time
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree
from longcart.formula.covariance import FORMS
from longcart.models.estimates import Estimates

MANY = 0.1  # The share of subjects who leave early that deserves a look.
EARLY = 0.8  # They have left early if they are gone before this share of the usual follow-up.
LEVEL = 0.002  # The chance of a false alarm, over all the correlations that are looked at.
PLAIN = 0.15  # A smaller correlation is no plain misfit, however certain it is.
LAST_STAGE = 4  # The visits from this one on, counted from 0, are looked at together.
FEWEST = 20  # Subjects at a stage.
SUBJECTS_PER_VISIT = 4  # With this many, the advice is an unstructured covariance.


def concerns(record: FittedTree, data: FitData) -> list[str]:
    """Warn if many subjects leave early, and the leaves' covariance plainly fits badly."""
    rows, term = data.rows, record.design.covariance
    name = _time_of(data)
    column = None if name is None else chronological(rows.columns[name])
    if column is None or (term is not None and term.structure == "us"):
        return []
    time = column.values if rows.matrices.positions is None else rows.matrices.positions.astype(float)
    share = 0.0 if np.isnan(time).any() else share_leaving(rows.subject, time)
    if share < MANY:
        return []
    size = misfit(
        [
            innovations_of(rows, data.rows_of(leaf), time, data.plain_estimates(leaf), record.covariance)
            for leaf in record.leaves
        ]
    )
    if size is None:
        return []
    of = f" of {record.design.response_label}" if record.selection.several else ""
    return [
        f"{share:.0%} of the subjects leave early, and the model's covariance{of} fits badly: what it leaves "
        f"unexplained at a visit has a correlation of {size:.2f} with the visit before. If leaving depends "
        "on earlier values, the estimates are then biased, and robust errors do not repair that. "
        f"{_remedy(record, rows, str(name), time)}"
    ]


def _time_of(data: FitData) -> str | None:
    """The time column, or else the model's one column that changes within subjects, if it never repeats."""
    rows = data.rows
    name = rows.design.visit_column or data.time or evident_time(rows.design, rows.columns, rows.subject)
    if name is not None:
        return name
    changing = [name for name, column in rows.columns.items() if changes_within(column.values, rows.subject)]
    if len(changing) == 1 and not len(repeats(rows.subject, rows.columns[changing[0]].values)):
        return changing[0]
    return None


def _remedy(record: FittedTree, rows: Rows, name: str, time: Array) -> str:
    design = record.design
    subject = design.grouping.label
    time_text = name if name.isidentifier() else f"`{name}`"
    sites = f', and pass cluster="{design.grouping.site}"' if design.grouping.site else ""
    most_visits = min(FORMS["us"].most_visits, max(len(rows.labels) // SUBJECTS_PER_VISIT, 4))
    if len(np.unique(time)) <= most_visits or rows.columns[name].kind == CATEGORY:
        return f"Write us({time_text} | {subject}) in place of the random part{sites}."
    serial = f"({time_text} | {subject}) + sp_exp({time_text} | {subject})"
    if design.covariance is not None and len(design.random_terms) > 1:
        return "Try another scale for the response, or us() on a column with the number of the visit."
    return (
        f"Write {serial} in place of the random part{sites}, or us(visit | {subject}) if visits are "
        "scheduled."
    )


def share_leaving(subject: Array, time: Array) -> float:
    """Give the share of subjects whose last visit is early, and whose follow-up is short."""
    first, last = np.full((2, subject.max() + 1), np.inf)
    np.minimum.at(first, subject, time)
    np.minimum.at(last, subject, -time)
    span = -last - first
    usual_span, usual_end = np.quantile(span, 0.9), np.quantile(-last, 0.9)
    return float(np.mean((span < EARLY * usual_span) & (-last < usual_end - (1 - EARLY) * usual_span)))


@dataclass(frozen=True)
class Innovations:
    """Some subjects' rows, sorted by subject and time."""

    subject: Array
    stage: Array  # How many visits the subject had before.
    innovation: Array  # Standard normal, if the model is right.
    residual: Array  # From the mean, in units of the leaf's root mean square.


def innovations_of(
    rows: Rows, used: Array, time: Array, found: Estimates, covariance: Covariance
) -> Innovations:
    """Work out the innovations of one leaf, whose rows are `used`."""
    used = used[np.lexsort((time[used], rows.subject[used]))]
    _, starts, subject = np.unique(rows.subject[used], return_index=True, return_inverse=True)
    stage, matrices = np.arange(len(used)) - starts[subject], rows.matrices.take(used)
    residual = rows.y[used] - found.solution @ matrices.x - matrices.offset
    occasions = Occasions(subject, rows.weights_of(used), matrices.positions)
    *z, white = covariance.whiten(found, occasions, np.vstack([matrices.z, residual]))

    # Kalman's filter: each visit is predicted from the random effects that the earlier ones point to.
    effects = np.zeros((len(starts), len(z)))
    doubt = np.tile(np.nan_to_num(found.cov_re), (len(starts), 1, 1))
    innovation, by_row = white.copy(), np.array(z).reshape(len(z), len(used)).T
    by_stage = np.split(np.argsort(stage, kind="stable"), np.cumsum(np.bincount(stage))[:-1])
    for here in by_stage if z else []:
        who, own = subject[here], by_row[here]
        pull = np.einsum("nij,nj->ni", doubt[who], own)
        variance = 1 + (pull * own).sum(axis=1)
        surprise = white[here] - (own * effects[who]).sum(axis=1)
        effects[who] += pull * (surprise / variance)[:, None]
        doubt[who] -= pull[:, :, None] * pull[:, None, :] / variance[:, None, None]
        innovation[here] = surprise / np.sqrt(variance)
    return Innovations(
        rows.subject[used], stage, innovation, residual / np.sqrt(np.mean(residual**2) + 1e-300)
    )


def misfit(leaves: list[Innovations]) -> float | None:
    """Give the largest plain correlation of the innovations with the past, or None if there is none."""
    whole = Innovations(
        subject=np.concatenate([leaf.subject for leaf in leaves]),
        stage=np.concatenate([leaf.stage for leaf in leaves]),
        innovation=np.concatenate([leaf.innovation for leaf in leaves]),
        residual=np.concatenate([leaf.residual for leaf in leaves]),
    )
    found = list(_correlations(whole))
    critical = -scipy.special.ndtri(LEVEL / 2 / max(len(found), 1))
    plain = [size for size, z in found if abs(z) > critical and abs(size) > PLAIN]
    return max(plain, key=abs, default=None)


def _correlations(whole: Innovations) -> Iterator[tuple[float, float]]:
    """Each stage's correlation with the residual at the visit before, and its robust z value."""
    stages = whole.stage.clip(max=LAST_STAGE)
    for stage in range(1, LAST_STAGE + 1):
        here = np.flatnonzero(stages == stage)
        if len(np.unique(whole.subject[here])) < FEWEST:
            return
        now = whole.innovation[here] - whole.innovation[here].mean()
        before = whole.residual[here - 1] - whole.residual[here - 1].mean()
        by_subject = np.bincount(whole.subject[here], now * before)
        total, size = by_subject.sum(), np.sqrt((now @ now) * (before @ before))
        if size > 0 and by_subject.any():
            yield float(total / size), float(total / np.sqrt(by_subject @ by_subject))
