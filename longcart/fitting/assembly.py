"""Putting a tree, its fits and its data together as a FittedTree."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from longcart.fitted.data import FitData, Growth, JointData, StackedData
from longcart.fitted.selection import Selection
from longcart.fitted.tree import FittedTree, NodeSource
from longcart.fitting.prepared import PreparedData, PreparedResponse
from longcart.models.base import Fit, Reporting
from longcart.models.stacked import StackedFit
from longcart.tree.baseline import Baseline
from longcart.tree.node import Node


def assemble(
    prepared: PreparedData, selection: Selection, fits: dict[int, Fit], growth: Growth
) -> FittedTree:
    """Put a selection together with the fits that give its estimates."""
    root, first = selection.root, prepared.responses[0]

    def tree(response: PreparedResponse, source: NodeSource) -> FittedTree:
        return FittedTree(
            selection=selection,
            design=response.rows.design,
            settings=response.settings,
            dropped=response.rows.dropped,
            source=source,
        )

    if len(prepared.responses) == 1:
        return tree(first, _data_of_response(prepared, first, prepared.baseline, root, fits, growth))

    sources = []
    for k, response in enumerate(prepared.responses):
        baseline = _baseline_of_response(prepared.baseline, response)
        own_fits = {node: cast(StackedFit, fit).parts[k] for node, fit in fits.items()}
        sources.append(_data_of_response(prepared, response, baseline, root, own_fits, growth=None))
    together = StackedData(
        labels=prepared.labels,
        variables=prepared.variables,
        baseline=prepared.baseline,
        model=prepared.models.model,
        fits=fits,
        growth=growth,
        first=sources[0],
    )
    return replace(tree(first, together), parts=tuple(map(tree, prepared.responses, sources)))


def _baseline_of_response(baseline: Baseline, response: PreparedResponse) -> Baseline:
    """Keep only the subjects who have this response."""
    subjects = np.flatnonzero(response.place >= 0)
    sites, arms = baseline.groups(subjects)
    return replace(baseline, codes=baseline.codes[:, subjects], sites=sites, arms=arms)


def _data_of_response(
    prepared: PreparedData,
    response: PreparedResponse,
    baseline: Baseline,
    root: Node,
    fits: dict[int, Fit],
    growth: Growth | None,
) -> FitData:
    settings, sharing = response.settings, response.models.sharing
    build: Callable[..., FitData] = FitData
    if sharing is not None:
        build = partial(JointData, sharing=sharing, leaves=[leaf.id for leaf in root.leaves()])
    return build(
        labels=response.rows.labels,
        variables=prepared.variables,
        baseline=baseline,
        model=response.models.model,
        fits=fits,
        growth=growth,
        rows=response.rows,
        time=settings.reading.time,
        is_refit=settings.refitted,
        reporting=Reporting(
            reml=settings.reml,
            robust=settings.vcov == "robust",
            sites=baseline.sites,
            kenward_roger=settings.vcov == "kenward-roger",
        ),
    )
