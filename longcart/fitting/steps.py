"""From prepared data to a fitted tree: growing it, estimating its nodes, and saying what went wrong."""

from dataclasses import replace
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart._common.progress import Progress
from longcart.fitted import findings
from longcart.fitted.data import FitData, Growth
from longcart.fitted.settings import Settings
from longcart.fitted.tree import FittedTree
from longcart.fitting.prepared import PreparedData, read_again
from longcart.instability.spread import excess_spread
from longcart.models.base import Fit, Reporting
from longcart.tree import node as why
from longcart.tree.grow import Grower, node_tests
from longcart.tree.node import Node


def fit_root(prepared: PreparedData, settings: Settings) -> FittedTree:
    """One model, with the tests of any partitioning variables."""
    control, model = settings.control, prepared.model
    fit, tests = prepared.root_fit(prepared.subjects(seeded=control.nsim > 0)), None
    if prepared.variables:
        columns = prepared.baseline.columns(fit.subjects)
        tests = node_tests(model, fit, model.scores(fit), columns, control.rules, [control.seed, 1])
    return _finish(prepared, settings, Node(1, fit.likelihood, tests), {1: fit}, Growth(model, {1: fit}), [])


def grow_tree(prepared: PreparedData, settings: Settings, progress: Progress) -> FittedTree:
    subjects, held_out = _shares(prepared, settings)
    progress.tick()
    grower = Grower(prepared.model, prepared.baseline, settings.control, progress)
    root = grower.grow(prepared.root_fit(subjects), prepared.baseline.columns(subjects))

    concerns, fits = findings.hurried(grower.hurried), grower.fits
    if root.tests and (ratio := excess_spread(grower.leaf_scores)):
        concerns += findings.spread(ratio, prepared.rows, settings)
    if held_out is not None:
        fits, unfit = _fit_nodes(prepared, root, held_out)
        if unfit:
            root = root.collapse(unfit, why.TOO_FEW_HELD_OUT)
            concerns.append(
                f"The split of node {examples(sorted(unfit), 10)} was undone, as the held-out subjects are "
                "too few to estimate both sides. Raise minbucket, or lower honest."
            )
    return _finish(prepared, settings, root, fits, Growth(prepared.model, grower.fits), concerns)


def refit(record: FittedTree, data: Any) -> FittedTree:
    prepared = read_again(record, data)
    fits, unfit = _fit_nodes(prepared, record.root, prepared.subjects(seeded=False))
    if unfit:
        raise LongCARTError(
            f"The data has too few subjects or visits on one side of node {examples(sorted(unfit), 10)} to "
            "fit the model there. Prune the tree first, or use a larger cohort."
        )
    failures = findings.unconverged(record.root, fits)
    warn(*failures)
    settings = replace(record.settings, refitted=True)
    return _assemble(prepared, settings, record.root, fits, None, [*record.notes, *failures])


def _shares(prepared: PreparedData, settings: Settings) -> tuple[Array, Array | None]:
    """The subjects who grow the tree, and any who are held out for its estimates."""
    subjects = prepared.subjects(seeded=settings.control.nsim > 0 or settings.honest is not None)
    if settings.honest is None:
        return subjects, None
    n = round(settings.honest * len(subjects))
    if min(n, len(subjects) - n) < 2:
        raise LongCARTError(
            f"honest={settings.honest} would grow the tree on {n} of {len(subjects)} subjects. Both "
            "shares need at least 2."
        )
    shuffled = np.random.default_rng(settings.control.seed).permutation(subjects)
    return shuffled[:n], shuffled[n:]


def _fit_nodes(prepared: PreparedData, root: Node, subjects: Array) -> tuple[dict[int, Fit], set[int]]:
    """Fit a fixed tree's nodes to other subjects. Also returns the splits with an unfittable side."""
    fits, unfit = {1: prepared.root_fit(subjects)}, set()
    values = prepared.baseline.split_values(root)
    for node, members, _ in root.descend(values, subjects):
        if node.id // 2 in fits:
            fit = prepared.model.fit([members])[0] if len(members) > 1 else None
            if fit is None:
                unfit.add(node.id // 2)
            else:
                fits[node.id] = fit
    for variable, by_node in root.assign(values, subjects)[1].items():
        warn(findings.unmet(prepared.variables[variable].name, by_node, "subject"))
    return fits, unfit


def _finish(
    prepared: PreparedData,
    settings: Settings,
    root: Node,
    fits: dict[int, Fit],
    growth: Growth,
    concerns: list[str],
) -> FittedTree:
    """Make the result, with what went wrong both as warnings and as notes for the summary."""
    names = [variable.name for variable in prepared.variables]
    concerns = [
        *concerns,
        *findings.aliased(
            prepared.rows.design.terms, prepared.model.scores(fits[1], fits[1].subjects[:1]).keep
        ),
        *findings.unconverged(root, fits),
        *findings.obstacles(root, names, settings.control),
    ]
    warn(*concerns)
    return _assemble(prepared, settings, root, fits, growth, findings.skipped(root, names) + concerns)


def _assemble(
    prepared: PreparedData,
    settings: Settings,
    root: Node,
    fits: dict[int, Fit],
    growth: Growth | None,
    notes: list[str],
) -> FittedTree:
    rows = prepared.rows
    data = FitData(
        labels=rows.labels,
        variables=prepared.variables,
        baseline=prepared.baseline,
        model=prepared.model,
        fits=fits,
        growth=growth,
        rows=rows,
        time=settings.reading.time,
        reporting=Reporting(reml=settings.reml, robust=settings.vcov == "robust"),
    )
    return FittedTree(
        design=rows.design,
        variables=prepared.variables,
        settings=settings,
        dropped=rows.dropped,
        root=root,
        source=data,
        notes=tuple(dict.fromkeys(notes)),
    )
