"""Looking a tree's estimates over for what their user must be told.

Nothing here is kept, so the notes are always those of the present leaves and the present data.
"""

from itertools import islice

import numpy as np

from longcart._common.errors import count, examples
from longcart.fitted import dropout, findings, focus
from longcart.fitted.data import FitData, JointData, SubjectData, data_of
from longcart.fitted.dependence import changes_within
from longcart.fitted.tree import FittedTree
from longcart.instability.spread import excess_spread
from longcart.models.base import Fit, Model

FEW_SITES_IN_LEAF = 4
MANY_ZEROS = 10  # Fewer responses than this may all be 0 by chance.


def notes(record: FittedTree) -> list[str]:
    """List all the notes of a summary: those on the selection, and then those on the estimates."""
    return list(dict.fromkeys([*record.selection.notes, *notes_on_estimates(record)]))


def notes_on_estimates(record: FittedTree) -> list[str]:
    """List the notes on the estimates, from the data or else as a file has them."""
    if not isinstance(record.source, SubjectData):
        saved = [note for part in record.responses for note in part.source.saved_notes]
        return list(dict.fromkeys(saved))
    found = concerns(record)
    for part in record.responses:
        found += narrow_intervals(part)
        found += borrowed_covariances(part)
    return found


def concerns(record: FittedTree) -> list[str]:
    """List the notes on the estimates that deserve a warning when they are first made."""
    assert isinstance(record.source, SubjectData)
    found = findings.unconverged(record.root, record.source.fits, is_tree=bool(record.variables))
    for part in record.responses:
        data = data_of(part, "")
        root = data.fits[1]
        if data.absent_levels:
            text, level = data.absent_levels[0]
            where = "among the held-out subjects" if data.is_held_out else "in these data"
            found.append(
                f"Nobody {where} has {text} = {level!r}, which the tree was grown with. Every coefficient "
                "that needs that level is NaN. Use contrasts() to compare the levels that are here."
            )
        elif root.likelihood.n_fixed < len(part.design.terms):
            keep = data.model.scores(root, root.subjects[:1]).keep
            found += findings.aliased(part.design.terms, keep, data.is_held_out)
        if isinstance(data, JointData):
            found += _of_joint(part, data)
        if part.family.reviews_fits(data.rows.response, part.inference):
            model, fits = _leaf_fits(part, data)
            if fits:
                found += part.family.concerns_about_fits(part.design, model, fits)
        found += _of_sites(part, data) + _effects_between_subjects(data) + focus.concerns(part)
        if part.family.is_linear:
            found += _unknown_covariances(part, data) + _constant_baseline(data)
            found += dropout.concerns(part, data)
    return list(dict.fromkeys(found))


def narrow_intervals(record: FittedTree) -> list[str]:
    """Say if the subjects vary more than the model expects, so that its standard errors are too small."""
    data = record.source
    if record.settings.vcov == "robust" or not isinstance(data, FitData):
        return []
    model, fits = _leaf_fits(record, data)
    # With more coefficients than subjects, the scores' covariance is too poorly known to judge by.
    is_too_wide = data.fits[1].likelihood.n_fixed >= len(data.fits[1].subjects)
    ratio = excess_spread(map(model.scores, fits)) if fits and not is_too_wide else None
    if ratio is None:
        return []
    where = findings.spread_in(
        data.rows, is_tree=bool(record.variables), several=bool(record.selection.several)
    )
    return [findings.spread(ratio, data.rows, data.typical.time, where, intervals=True)]


def borrowers(record: FittedTree) -> list[int]:
    """List the leaves that are too small for a covariance of their own."""
    if record.design.covariance is None:
        return []
    errors = {leaf: record.source.estimates(leaf).errors for leaf in record.leaves}
    return [leaf for leaf, own in errors.items() if own is not None and own.borrowed]


def borrowed_covariances(record: FittedTree) -> list[str]:
    leaves = borrowers(record)
    if not leaves:
        return []
    of = f" of {record.design.response_label}" if record.selection.several else ""
    return [
        f"Node {leaf} has too few subjects, or too little variation at some visit, for a covariance{of} of "
        "its own. It keeps its parent's, rescaled."
        for leaf in leaves
    ]


def _unknown_covariances(record: FittedTree, data: FitData) -> list[str]:
    """Name a pair of visits, if there is one, whose covariance the whole cohort leaves open."""
    term, positions = record.design.covariance, data.rows.matrices.positions
    if term is None or positions is None or not term.is_scheduled:
        return []
    rows = data.rows_of(1)
    has = np.zeros((len(data.labels), len(term.visits)), dtype=bool)
    has[data.rows.subject[rows], positions[rows]] = True
    if (has.T.astype(float) @ has).all():
        return []
    unknown = np.argwhere(np.isnan(record.covariance.matrix(data.estimates(1), np.arange(len(term.visits)))))
    pairs = [(term.visits[j], term.visits[k]) for j, k in unknown if j < k]
    if not pairs:
        return []
    more = f", and likewise for {count(len(pairs) - 1, 'other pair')}" if len(pairs) > 1 else ""
    return [
        f"Nobody has both {term.factor} = {pairs[0][0]!r} and {pairs[0][1]!r}{more}. Their covariance is "
        "NaN in residual_cov(), and so is a forecast that needs it. The coefficients and their errors do "
        "not need it."
    ]


def _constant_baseline(data: FitData) -> list[str]:
    """Say if the response is 0 for everyone at one visit, as a change from baseline is at baseline."""
    rows = data.rows
    is_zero = rows.y == 0
    if np.count_nonzero(is_zero) < max(len(rows.labels) / 2, MANY_ZEROS):
        return []
    name = dropout.time_of(data)
    if name is None:
        return []
    time = rows.columns[name]
    visits, n_zeros = np.unique(time.values[is_zero], return_counts=True)
    visit = visits[n_zeros.argmax()]
    if n_zeros.max() < MANY_ZEROS or np.isnan(visit) or not is_zero[time.values == visit].all():
        return []
    return [
        f"{rows.design.response_label} is 0 for everyone at {name} = {time.show(visit)!r}, as a change from "
        "baseline is at baseline. The model takes those rows to vary like the others, which makes its "
        "standard errors wrong. Leave them out."
    ]


def _effects_between_subjects(data: FitData) -> list[str]:
    """Name a random effect that only tells two groups of subjects apart, so that no one shows its
    covariance."""
    rows = data.rows
    columns = iter(rows.matrices.z)
    for names in rows.design.random_groups:
        for name, values in zip(names, islice(columns, len(names)), strict=True):
            if len(names) > 1 and not changes_within(values, rows.subject) and len(np.unique(values)) == 2:
                return [
                    f"The random effect {name!r} never changes within a subject, so the data settle only "
                    "each group's total variance. Its correlations are arbitrary, so do not report them. "
                    "The coefficients are not affected."
                ]
    return []


def _leaf_fits(record: FittedTree, data: FitData) -> tuple[Model, list[Fit]]:
    """The leaves' fits given any shared coefficients, with their model."""
    fits = [data.fits[leaf] for leaf in record.leaves]
    if not isinstance(data, JointData):
        return data.model, fits
    given = data.conditional.fit([fit.subjects for fit in fits])
    return data.conditional, [fit for fit in given if fit is not None]


def _of_sites(record: FittedTree, data: FitData) -> list[str]:
    """Say if some leaves have too few sites for their robust errors."""
    sites = data.reporting.sites
    if not data.reporting.robust or sites is None:
        return []
    few = [
        leaf for leaf in record.leaves if len(np.unique(sites[data.fits[leaf].subjects])) < FEW_SITES_IN_LEAF
    ]
    takes_site_intercept = record.family.is_linear and record.design.covariance is None
    return findings.few_sites(
        few, bool(record.root.children), takes_site_intercept and not record.selection.several
    )


def _of_joint(record: FittedTree, data: JointData) -> list[str]:
    """List what is amiss with the joint fit of the leaves."""
    joint = data.joint(record.leaves)
    design = record.design
    found = []
    lost = [name for name, value in zip(design.shared_terms, joint.shared, strict=True) if np.isnan(value)]
    if lost and not data.absent_levels:
        found.append(
            f"The shared term {examples(lost, 6)} cannot be told from the subgroups' own coefficients, which "
            "now include it. It is NaN in fit.shared, as is any other level that cannot be told from them."
        )
    if not joint.likelihood.converged:
        found.append(
            "The joint fit of the leaves did not converge, so its estimates are unreliable. Use fewer random "
            "effects."
        )
    if joint.site_excess is not None and not data.reporting.robust:
        ratios = joint.site_excess()
        if ratios.max() > 1:
            term = (design.terms + design.shared_terms)[ratios.argmax()]
            found.append(
                f"The coefficient of {term!r} differs between the values of {record.site!r}, or between "
                "their subjects, more than the random effects allow. Its standard error is about "
                f'{ratios.max() ** 0.5:.1f} times too small. Pass vcov="robust".'
            )
    return found
