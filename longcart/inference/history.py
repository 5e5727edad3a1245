"""What a subject's visits so far say about their random effects."""

from typing import Any

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart._common.column import match
from longcart._common.errors import LongCARTError, count, warn
from longcart._common.kinds import GAUSSIAN
from longcart.data.dataset import read_weights
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.data.response import response_values
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Matrices
from longcart.inference.averaging import Predictor
from longcart.inference.sites import known_sites, site_intercepts
from longcart.models.estimates import Estimates
from longcart.models.generalized.posterior import posterior


class History:
    """Earlier visits, matched with the subjects of the rows to predict for.

    Without ids, all are one subject's.
    """

    def __init__(self, record: FittedTree, new: NewData, visits: Any) -> None:
        self.record, design, self.family = record, record.design, record.settings.family
        old = NewData(Frame(visits, "history"), design, new.reading, new.known, new.origin)
        old.frame.zones = new.frame.zones  # Both tables must be read by one clock.
        if (old.subjects is None) != (new.subjects is None):
            (new if new.subjects is None else old).require_subjects("to tell whose visits are whose")
        self.of_new, owner = np.zeros(len(new.frame), dtype=np.intp), np.zeros(len(old.frame), dtype=np.intp)
        if old.subjects is not None and new.subjects is not None:
            places = match(old.subjects.labels.tolist(), new.subjects.labels.tolist())
            self.of_new, owner = new.subjects.of_row, np.append(places, -1)[old.subjects.of_row]
            new.start_clocks_with(old, places)
        complete, columns = old.columns([design.response, *design.needs(random=True)])
        used = complete & (owner >= 0)
        if not used.any():
            raise LongCARTError(
                f"history has no complete visit of any subject in newdata. Check its {design.group!r}, and "
                "that it has the response and the model's variables."
            )
        if skipped := int((~complete & (owner >= 0)).sum()):
            warn(f"history has {count(skipped, 'row')} with missing values, which went unused.")
        columns, n = {name: column.take(used[complete]) for name, column in columns.items()}, int(used.sum())
        self.owner, self.matrices = owner[used], design.matrices(columns, n)
        self.response = response_values(design, design.evaluate(design.response, columns, n), self.family)
        weights = new.reading.weights
        self.weights = (
            np.ones(n) if weights is None else read_weights(old.frame, weights, np.flatnonzero(used))
        )
        self.sites = known_sites(record, old)[used]
        self.counted = np.zeros(n, dtype=bool)  # The visits of subjects whom the sites' intercepts rest on.
        if isinstance(record.source, FitData) and design.grouping.site and old.subjects is not None:
            self.counted = np.append(record.source.membership([1]), 0)[old.known_subjects()[used]] > 0

    def has_visits(self, rows: Array) -> Array:
        return np.isin(self.of_new[rows], self.owner)

    def predictor(self, node: int, rows: Array, new: Matrices, new_sites: Array) -> Predictor:
        """Predict for these rows of the new data, which all have visits and lie in one node."""
        found = self.record.source.estimates(node)
        subjects, of_new = np.unique(self.of_new[rows], return_inverse=True)
        visits = np.flatnonzero(np.isin(self.owner, subjects))
        old, owner = self.matrices.take(visits), np.searchsorted(subjects, self.owner[visits])
        prior, z = random_part(found, old.z)
        z_new = random_part(found, new.z)[1]
        fixed, y = found.mean(old.x) + old.offset, self.response.y[visits]

        def by_subject(values: Array) -> Array:
            return np.moveaxis(group_sums(values, owner, len(subjects)), -1, 0)

        if self.family == GAUSSIAN:
            weights = self.weights[visits] / found.scale
            gram = by_subject(z[:, None] * z * weights)
            priors, means = np.tile(prior, (len(subjects), 1, 1)), np.zeros((len(subjects), len(prior)))
            if found.site_variance is not None:
                sites = np.full(len(subjects), -1)
                np.maximum.at(sites, np.append(owner, of_new), np.append(self.sites[visits], new_sites))
                means[:, -1], priors[:, -1, -1] = site_intercepts(self.record, node, sites)
            covariance = np.linalg.solve(np.eye(len(prior)) + priors @ gram, priors)
            # Visits that a site's intercept already rests on must not move it a second time.
            priors[np.unique(owner[self.counted[visits]]), -1, -1] = 0.0
            gain = np.linalg.solve(np.eye(len(prior)) + priors @ gram, priors)
            surprise = y - fixed - (z * means[owner].T).sum(axis=0)
            effects = means + np.einsum("nij,nj->ni", gain, by_subject(z * weights * surprise))
        else:
            trials = 1.0 if self.response.trials is None else self.response.trials[visits]
            effects, covariance, weights = posterior(self.family, found, z, (y, trials, fixed), owner)
        # An error in the coefficients is partly made good by the subject's own effects.
        x = new.x - np.einsum(
            "in,nip->pn", z_new, (covariance @ by_subject(z[:, None] * old.x * weights))[of_new]
        )
        centre = found.mean(new.x) + new.offset + np.einsum("in,ni->n", z_new, effects[of_new])
        return Predictor(centre, x, np.einsum("in,nij,jn->n", z_new, covariance[of_new], z_new).clip(0))


def random_part(found: Estimates, z: Array) -> tuple[Array, Array]:
    """The covariance and the columns of all that a new subject draws, a new site's intercept included."""
    prior = np.nan_to_num(found.cov_re)
    if found.site_variance is None:
        return prior, z
    prior = np.pad(prior, (0, 1))
    prior[-1, -1] = found.site_variance
    return prior, np.vstack([z, np.ones(z.shape[1])])
