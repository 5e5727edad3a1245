"""Putting a tree, its fits and its data together as a FittedTree."""

from dataclasses import replace
from typing import Any

import numpy as np

from longcart.fitted.data import FitData, Growth, JointData, StackedData
from longcart.fitted.selection import Selection
from longcart.fitted.tree import FittedTree, NodeSource
from longcart.fitting.prepared import PreparedData, PreparedResponse
from longcart.models.base import Fit, Reporting
from longcart.tree.baseline import Baseline
from longcart.tree.node import Node


def assemble(
    prepared: PreparedData, selection: Selection, fits: dict[int, Any], growth: Growth
) -> FittedTree:
    """Put a selection together with the fits that give its estimates."""
    root = selection.root

    def tree(response: PreparedResponse, source: NodeSource) -> FittedTree:
        return FittedTree(
            selection=selection,
            design=response.rows.design,
            settings=response.settings,
            dropped=response.rows.dropped,
            source=source,
        )

    first, baseline = prepared.responses[0], prepared.baseline
    if len(prepared.responses) == 1:
        return tree(first, _data(prepared, first, baseline, root, fits, growth))
    sources = []
    for k, response in enumerate(prepared.responses):
        has = np.flatnonzero(response.place >= 0)
        own = Baseline(baseline.kinds, baseline.codes[:, has], baseline.scales, *baseline.groups(has))
        sources.append(
            _data(prepared, response, own, root, {node: fit.parts[k] for node, fit in fits.items()}, None)
        )
    together = StackedData(
        labels=prepared.labels,
        variables=prepared.variables,
        baseline=baseline,
        model=prepared.models.model,
        fits=fits,
        growth=growth,
        first=sources[0],
    )
    return replace(tree(first, together), parts=tuple(map(tree, prepared.responses, sources)))


def _data(
    prepared: PreparedData,
    response: PreparedResponse,
    baseline: Baseline,
    root: Node,
    fits: dict[int, Fit],
    growth: Growth | None,
) -> FitData:
    settings = response.settings
    common: dict[str, Any] = {
        "labels": response.rows.labels,
        "variables": prepared.variables,
        "baseline": baseline,
        "model": response.models.model,
        "fits": fits,
        "growth": growth,
        "rows": response.rows,
        "time": settings.reading.time,
        "reporting": Reporting(reml=settings.reml, robust=settings.vcov == "robust", sites=baseline.sites),
    }
    if response.models.sharing is None:
        return FitData(**common)
    return JointData(sharing=response.models.sharing, leaves=[leaf.id for leaf in root.leaves()], **common)
