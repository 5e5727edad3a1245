"""Looking a new fit over for what its user must be told."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from longcart._common.errors import examples, warn
from longcart.fitted import findings
from longcart.fitted.data import FitData, JointData, data_of, subjects_of
from longcart.fitted.tree import FittedTree
from longcart.fitting.prepared import PreparedData
from longcart.instability.spread import excess_spread
from longcart.tree.alternation import Grown

FEW_SITES_IN_LEAF = 4


def with_notes(record: FittedTree, notes: Iterable[str], concerns: list[str]) -> FittedTree:
    """Concerns are both warnings and notes for the summary."""
    warn(*concerns)
    together = tuple(dict.fromkeys([*notes, *concerns]))
    return replace(
        record, notes=together, parts=tuple(replace(part, notes=together) for part in record.parts)
    )


def of_growth(grown: Grown, prepared: PreparedData) -> list[str]:
    concerns, several = findings.hurried(grown.hurried), len(prepared.responses) > 1
    for k, response in enumerate(prepared.responses) if grown.root.tests and grown.leaf_scores else ():
        if ratio := excess_spread(
            scores.of_response(k) if several else scores for scores in grown.leaf_scores
        ):
            concerns += findings.spread(ratio, response.rows, response.settings)
    concerns += findings.obstacles(
        grown.root, [variable.name for variable in prepared.variables], prepared.control
    )
    return concerns + [findings.UNSETTLED] * (not grown.settled)


def of_estimates(record: FittedTree, prepared: PreparedData) -> list[str]:
    concerns = findings.unconverged(record.root, subjects_of(record, "").fits)
    for part in record.responses:
        data = data_of(part, "")
        if (root := data.fits[1]).likelihood.n_fixed < len(part.design.terms):
            concerns += findings.aliased(part.design.terms, data.model.scores(root, root.subjects[:1]).keep)
        if isinstance(data, JointData):
            concerns += _of_joint(part, data)
        concerns += _of_family(part, data)
        if data.reporting.robust and data.reporting.sites is not None:
            sizes = {
                leaf: len(np.unique(data.reporting.sites[data.fits[leaf].subjects])) for leaf in part.leaves
            }
            concerns += findings.few_sites([leaf for leaf, n in sizes.items() if n < FEW_SITES_IN_LEAF])
    return concerns


def _of_joint(record: FittedTree, data: JointData) -> list[str]:
    joint, design, concerns = data.joint(record.leaves), record.design, []
    lost = [name for name, value in zip(design.shared_terms, joint.shared, strict=True) if np.isnan(value)]
    if lost:
        concerns.append(
            f"The shared term {examples(lost, 6)} cannot be told from the subgroups' own coefficients, which "
            "now include it. It is NaN in fit.shared."
        )
    if not joint.likelihood.converged:
        concerns.append(
            "The joint fit of the leaves did not converge, so its estimates are unreliable. Use fewer random "
            "effects."
        )
    if joint.site_excess is not None and not data.reporting.robust:
        ratios = joint.site_excess()
        if ratios.max() > 1:
            term = (design.terms + design.shared_terms)[ratios.argmax()]
            concerns.append(
                f"The coefficient of {term!r} differs between the values of {record.site!r}, or between "
                "their subjects, more than the random effects allow. Its standard error is about "
                f'{ratios.max() ** 0.5:.1f} times too small. Pass vcov="robust".'
            )
    return concerns


def _of_family(record: FittedTree, data: FitData) -> list[str]:
    """What the family has to say of the leaves, given any shared coefficients."""
    model, fits = data.model, [data.fits[leaf] for leaf in record.leaves]
    if isinstance(data, JointData) and record.family.reviews_fits:
        model = data.conditional
        fits = [fit for fit in model.fit([fit.subjects for fit in fits]) if fit is not None]
    return record.family.concerns_about_fits(record.design, model, fits) if fits else []
