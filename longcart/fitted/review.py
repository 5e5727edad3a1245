"""Looking a tree's estimates over for what their user must be told.

Nothing here is kept, so the notes are always those of the present leaves and the present data.
"""

import numpy as np

from longcart._common.errors import examples
from longcart.fitted import findings
from longcart.fitted.data import FitData, JointData, SubjectData, data_of
from longcart.fitted.tree import FittedTree
from longcart.instability.spread import excess_spread
from longcart.models.base import Fit, Model

FEW_SITES_IN_LEAF = 4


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
    return found


def concerns(record: FittedTree) -> list[str]:
    """List the notes on the estimates that deserve a warning when they are first made."""
    assert isinstance(record.source, SubjectData)
    found = findings.unconverged(record.root, record.source.fits, is_tree=bool(record.variables))
    for part in record.responses:
        data = data_of(part, "")
        root = data.fits[1]
        if root.likelihood.n_fixed < len(part.design.terms):
            found += findings.aliased(part.design.terms, data.model.scores(root, root.subjects[:1]).keep)
        if isinstance(data, JointData):
            found += _of_joint(part, data)
        if part.family.reviews_fits(data.rows.response, part.inference):
            model, fits = _leaf_fits(part, data)
            if fits:
                found += part.family.concerns_about_fits(part.design, model, fits)
        found += _of_sites(part, data)
    return list(dict.fromkeys(found))


def narrow_intervals(record: FittedTree) -> list[str]:
    """Say if the subjects vary more than the model expects, so that its standard errors are too small."""
    data = record.source
    if record.settings.vcov != "model" or not isinstance(data, FitData):
        return []
    model, fits = _leaf_fits(record, data)
    ratio = excess_spread(map(model.scores, fits)) if fits else None
    if ratio is None:
        return []
    where = findings.spread_in(
        data.rows, is_tree=bool(record.variables), several=bool(record.selection.several)
    )
    return [findings.spread(ratio, data.rows, data.time, where, intervals=True)]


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
    return findings.few_sites(few, is_tree=bool(record.root.children))


def _of_joint(record: FittedTree, data: JointData) -> list[str]:
    """List what is amiss with the joint fit of the leaves."""
    joint = data.joint(record.leaves)
    design = record.design
    found = []
    lost = [name for name, value in zip(design.shared_terms, joint.shared, strict=True) if np.isnan(value)]
    if lost:
        found.append(
            f"The shared term {examples(lost, 6)} cannot be told from the subgroups' own coefficients, which "
            "now include it. It is NaN in fit.shared."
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
