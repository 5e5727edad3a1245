"""Subjects' visits so far, from which their own course is predicted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import Column
from longcart._common.errors import LongCARTError, count, warn
from longcart.covariances.base import Occasions
from longcart.data.doubts import note_duplicates
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.data.patvars import Variable
from longcart.data.response import Response
from longcart.data.schedule import repeats
from longcart.data.subjects import match_subjects
from longcart.families.forecast import FollowUp, Predictor, Prior, covariance_with_site
from longcart.fitted import findings
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Matrices
from longcart.inference.sites import known_sites, site_intercepts
from longcart.models.estimates import Estimates


@dataclass(frozen=True)
class History:
    """Earlier visits, matched with the subjects of the rows to predict for."""

    record: FittedTree
    of_new: Array  # The subject of each row to predict for.
    owner: Array  # The subject of each visit, in the same numbering.
    response: Response
    matrices: Matrices
    weights: Array
    sites: Array  # Each visit's place among the sites of the fit, or −1.
    counted: Array  # Whether each visit is of a subject whom a site's intercept rests on.
    likeliest: bool = False  # Whether to take the likeliest random effects, as fitted values do.
    baseline: Callable[[Variable], Array] | None = None  # A variable here, for each row to predict for.
    extremes: Callable[[Variable], Array] | None = None  # Its lowest and highest values here, as (2, rows).

    @classmethod
    def given(cls, record: FittedTree, new: NewData, visits: Any) -> "History | None":
        """Read the user's table of visits. Without ids, all are one subject's.

        Gives None if this is one of several responses, and the table has no value of it.
        """
        design = record.design
        old = NewData(Frame(visits, "history"), design, new.reading, new.known, new.origin)
        old.frame.zones = new.frame.zones  # Both tables must be read by one clock.
        of_new, owner = _matched(new, old)
        complete, columns = old.columns([design.response, *design.needs(random=True)])
        is_relevant = owner >= 0  # Whether a visit's subject is among those to predict for.
        used = complete & is_relevant
        if not used.any() and is_relevant.any() and record.selection.several:
            warn(f"history has no complete visit for {design.response_label}, which is predicted without it.")
            return None
        if not used.any():
            raise LongCARTError(
                f"history has no complete visit of any subject in newdata. Check its {design.group!r}, and "
                "that it has the response and the model's variables."
            )
        lacks_id = np.zeros_like(complete) if old.subjects is None else old.subjects.of_row < 0
        skipped = int(((~complete & is_relevant) | lacks_id).sum())
        if skipped:
            warn(f"history has {count(skipped, 'row')} with missing values, which went unused.")
        columns = {name: column.take(used[complete]) for name, column in columns.items()}
        _note_repeats(record, old, used, columns)
        n = int(used.sum())
        counted = np.zeros(n, dtype=bool)
        if isinstance(record.source, FitData) and design.grouping.site and old.subjects is not None:
            in_fit = np.append(record.source.membership([1]) > 0, False)  # The place −1 is a new subject's.
            counted = in_fit[old.known_subjects()[used]]

        n_owners = int(of_new.max()) + 2  # The last owns nothing, and serves the rows with no id.

        def baseline(variable: Variable) -> Array:
            return old.baseline_of(variable, owner, n_owners)[of_new]

        def extremes(variable: Variable) -> Array:
            return old.extremes_of(variable, owner, n_owners)[:, of_new]

        return cls(
            record=record,
            of_new=of_new,
            owner=owner[used],
            response=record.family.read(design, design.evaluate(design.response, columns, n)),
            matrices=design.matrices(columns, n),
            weights=old.weights(np.flatnonzero(used)),
            sites=known_sites(record, old)[used],
            counted=counted,
            baseline=baseline,
            extremes=extremes,
        )

    @classmethod
    def of_growers(cls, record: FittedTree, data: FitData, subjects: Array) -> "History | None":
        """Take the visits of those who grew an honest tree, and so have no part in its estimates.

        `subjects` are the places in the fit of the rows to predict for, or −1.
        """
        rows = data.rows
        grew = data.membership([1]) == 0
        used = np.flatnonzero(np.isin(rows.subject, subjects) & grew[rows.subject])
        if not len(used):
            return None
        return cls(
            record=record,
            of_new=subjects,
            owner=rows.subject[used],
            response=rows.response.take(used),
            matrices=rows.matrices.take(used),
            weights=rows.weights_of(used),
            sites=np.full(len(used), -1),  # Whole sites grow the tree, so the fit has no intercept of theirs.
            counted=np.zeros(len(used), dtype=bool),
            likeliest=True,
        )

    def has_visits(self, rows: Array) -> Array:
        """Tell for each of these rows of the new data whether its subject has visits here."""
        return np.isin(self.of_new[rows], self.owner)

    def predictor(self, node: int, rows: Array, new: Matrices, sites: Array, weights: Array) -> Predictor:
        """Predict for these rows of the new data, which all have visits and lie in one node."""
        found = self.record.source.estimates(node)
        subjects, of_new = np.unique(self.of_new[rows], return_inverse=True)
        visits = np.flatnonzero(np.isin(self.owner, subjects))
        owner = np.searchsorted(subjects, self.owner[visits])
        # A subject's site is known if any of their rows, past or new, has a place other than −1.
        own_sites = np.full(len(subjects), -1)
        whose, where = np.append(owner, of_new), np.append(self.sites[visits], sites)
        np.maximum.at(own_sites, whose, where)
        if ((where >= 0) & (where != own_sites[whose])).any():
            raise LongCARTError(
                f"Some subject has more than one {self.record.design.grouping.site!r} in history and "
                "newdata. Give each subject their first site in every row."
            )
        settled = np.bincount(owner, self.counted[visits]) > 0
        past = self.matrices.take(visits)
        if past.positions is not None and len(repeats(owner, past.positions)):
            raise LongCARTError(
                f"history has two rows of one subject at the same {self.record.design.visit_column!r}. Keep "
                "one of them, or their mean. Visits that the model does not know count as the same."
            )
        warn(*findings.not_estimable(node, found, past.x, "history row"))
        follow_up = FollowUp(
            response=self.response.take(visits),
            past=past,
            past_occasions=Occasions(owner, self.weights[visits], past.positions),
            future=new,
            future_occasions=Occasions(of_new, weights, new.positions),
            prior=self._prior(found, node, own_sites, settled),
        )
        return self.record.family.forecast(found, self.record.covariance, follow_up, self.likeliest)

    def _prior(self, found: Estimates, node: int, sites: Array, settled: Array) -> Prior:
        """Give what is known of the random effects of subjects at these sites, before their visits."""
        common = covariance_with_site(found)
        mean = np.zeros((len(sites), len(common)))
        covariance = np.tile(common, (len(sites), 1, 1))
        if found.site_variance is not None:
            mean[:, -1], covariance[:, -1, -1] = site_intercepts(self.record, node, sites)
        return Prior(mean, covariance, settled)


def _note_repeats(record: FittedTree, old: NewData, used: Array, columns: dict[str, Column]) -> None:
    """Warn of copied rows, and of rows with no ids that can hardly be all one subject's."""
    if old.subjects is not None:
        note_duplicates(old.frame, old.subjects, np.flatnonzero(used), list(columns.values()))
        return
    time = record.source.typical.time
    if time in columns and len(np.unique(columns[time].values)) < used.sum():
        warn(
            f"history has several rows at one {time!r} and no column {record.design.group!r}, so all were "
            "taken as one subject's. If they are of several, add that column to both tables."
        )


def _matched(new: NewData, old: NewData) -> tuple[Array, Array]:
    """Number the subjects of both tables alike. One who is not in the new table is −1."""
    subject = new.design.grouping.subject
    if subject not in new.frame and subject not in old.frame:
        return np.zeros(len(new.frame), dtype=np.intp), np.zeros(len(old.frame), dtype=np.intp)
    purpose = "to tell whose visits are whose"
    new_subjects = new.require_subjects(purpose)
    old_subjects = old.require_subjects(purpose)
    places = match_subjects(old_subjects.labels.tolist(), new_subjects.labels.tolist(), new.design.grouping)
    new.start_clocks_with(old, places)
    return new_subjects.of_row, np.append(places, -1)[old_subjects.of_row]
