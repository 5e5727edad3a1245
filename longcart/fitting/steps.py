"""From prepared data to a fitted tree: growing it, or holding it fixed, and estimating its nodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart._common.progress import Progress
from longcart.fitted import findings, review
from longcart.fitted.data import Growth
from longcart.fitted.selection import Chooser, JointSubtrees, Selection
from longcart.fitted.tree import FittedTree
from longcart.fitting.assembly import assemble
from longcart.fitting.prepared import PreparedData, read_again
from longcart.instability.spread import excess_spread
from longcart.models.base import Fit, Model
from longcart.tree import alternation
from longcart.tree import node as why
from longcart.tree.focus import checked
from longcart.tree.grow import node_tests
from longcart.tree.node import Node


def fit_root(prepared: PreparedData) -> FittedTree:
    """One model, with the tests of any partitioning variables."""
    control, model, sharing = prepared.control, prepared.growing.model, prepared.growing.sharing
    fit, tests = prepared.root_fit(model, prepared.subjects(seeded=control.nsim > 0)), None
    if sharing is not None and sharing.n_shared and (joint := sharing.fit_jointly([fit])):
        model = sharing.given(alternation.known(joint.shared))
        fit = prepared.root_fit(model, fit.subjects)
    if prepared.variables:
        columns = prepared.baseline.columns(fit.subjects)
        tests = node_tests(model, fit, model.scores(fit), columns, control.rules, [control.seed, 1])
    grown = alternation.Grown(Node(1, fit.likelihood, tests), model, {1: fit})
    return _finish(prepared, grown, None)


def grow_tree(prepared: PreparedData, progress: Progress) -> FittedTree:
    subjects, held_out = _shares(prepared)
    progress.tick()
    model, sharing = prepared.growing.model, prepared.growing.sharing
    grown = alternation.grow(
        model, sharing, prepared.baseline, prepared.control, prepared.root_fit(model, subjects), progress
    )
    if grown is None:
        raise LongCARTError(findings.NO_JOINT_FIT)
    return _finish(prepared, grown, held_out)


def refit(record: FittedTree, data: Any) -> FittedTree:
    prepared = read_again(record, data)
    root, fits, unfit = _fit_fixed(prepared, record.root, prepared.subjects(seeded=False))
    if unfit:
        raise LongCARTError(
            "The data has too few subjects, visits or events on one side of node "
            f"{examples(sorted(unfit), 10)} to fit the model there. Prune the tree first, or use a "
            "larger cohort."
        )
    selection = replace(
        record.selection.without_data(), root=root, control=prepared.control, variables=prepared.variables
    )
    refitted = assemble(
        prepared, selection, fits, Growth(prepared.growing.model, prepared.growing.sharing, {})
    )
    warn(*review.concerns(refitted))
    return refitted


def _finish(prepared: PreparedData, grown: alternation.Grown, held_out: Array | None) -> FittedTree:
    """Estimate the nodes of a tree that has been grown, and warn of all that deserves it."""
    root, fits, sharing = grown.root, grown.fits, prepared.growing.sharing
    names = [variable.name for variable in prepared.variables]
    spread_notes = _warn_of_spread(grown, prepared)
    concerns = findings.hurried(grown.hurried) + findings.obstacles(root, names, prepared.control)
    if not grown.settled:
        concerns.append(findings.UNSETTLED)
    unfit: set[int] = set()
    if held_out is not None:
        root, fits, unfit = _fit_fixed(prepared, root, held_out)
    elif prepared.growing is not prepared.models:
        fits, unfit = _fit_nodes(prepared, prepared.models.model, root, fits[1].subjects)
    if unfit:
        root = root.collapse(unfit, why.TOO_FEW_HELD_OUT)
        concerns.append(
            f"The split of node {examples(sorted(unfit), 10)} was undone, as the held-out subjects are "
            "too few to estimate both sides. Raise minbucket, or lower honest."
        )
    designs = [(response.rows.design, response.settings.family) for response in prepared.responses]
    selection = Selection(
        **vars(prepared.criteria),
        root=root,
        variables=prepared.variables,
        responses=tuple(
            Chooser(design.response_label, design.formula, family.name) for design, family in designs
        ),
        notes=(*findings.skipped(root, names), *spread_notes, *concerns),
        joint=None if sharing is None else JointSubtrees(sharing=sharing, fits=grown.fits),
    )
    record = assemble(prepared, selection, fits, Growth(grown.model, sharing, grown.fits))
    warn(*concerns, *review.concerns(record))
    return record


def _warn_of_spread(grown: alternation.Grown, prepared: PreparedData) -> list[str]:
    """Warn once if the leaves' scores vary too much. Returns what of that is a note on the selection."""
    if not grown.root.tests or not grown.leaf_scores:
        return []
    control, several, notes = prepared.control, len(prepared.responses) > 1, []
    harms_test = control.test == "classic" and not control.nsim
    for k, response in enumerate(prepared.responses):
        harms_intervals = response.settings.vcov == "model"
        if not harms_test and not harms_intervals:
            continue
        ratio = excess_spread(scores.of_response(k) if several else scores for scores in grown.leaf_scores)
        if ratio is None:
            continue
        about = (
            ratio,
            response.rows,
            response.settings.reading.time,
            findings.spread_in(response.rows, True, several),
        )
        warn(findings.spread(*about, test=harms_test, intervals=harms_intervals))
        if harms_test:
            notes.append(findings.spread(*about, test=True))
    return notes


def _shares(prepared: PreparedData) -> tuple[Array, Array | None]:
    """The subjects who grow the tree, and any who are held out for its estimates. Sites stay whole."""
    control, honest, baseline = prepared.control, prepared.criteria.honest, prepared.baseline
    subjects = prepared.subjects(seeded=control.nsim > 0 or honest is not None)
    if honest is None:
        return subjects, None
    n_units = int(baseline.units(subjects).max()) + 1
    n = round(honest * n_units)
    if min(n, n_units - n) < 2:
        raise LongCARTError(
            f"honest={honest} would grow the tree on {n} of {n_units} "
            f"{'subjects' if baseline.sites is None else 'sites'}. Both shares need at least 2."
        )
    shuffled = np.random.default_rng(control.seed).permutation(n_units)
    return baseline.members(subjects, shuffled[:n]), baseline.members(subjects, shuffled[n:])


def _fit_fixed(prepared: PreparedData, root: Node, subjects: Array) -> tuple[Node, dict[int, Fit], set[int]]:
    """A fixed tree on other subjects: the tree with its focus checked on them, its fits, and the
    splits that fail."""
    fits, unfit = _fit_nodes(prepared, prepared.models.model, root, subjects)
    for variable, by_node in root.assign(prepared.baseline.split_values(root), subjects)[1].items():
        warn(findings.unmet(prepared.variables[variable].name, by_node, "subject"))
    if prepared.control.focus:
        members = {node: fit.subjects for node, fit in fits.items()}
        root = checked(
            root,
            prepared.growing.model,
            prepared.growing.sharing,
            prepared.baseline,
            prepared.control.focus,
            members,
        )
    return root, fits, unfit


def _fit_nodes(
    prepared: PreparedData, model: Model, root: Node, subjects: Array
) -> tuple[dict[int, Fit], set[int]]:
    """Also returns the splits with a side that cannot be fitted."""
    fits, unfit = {1: prepared.root_fit(model, subjects)}, set()
    for node, members, _ in root.descend(prepared.baseline.split_values(root), subjects):
        if node.id // 2 in fits:
            fit = model.fit([members])[0] if len(members) > 1 else None
            if fit is None:
                unfit.add(node.id // 2)
            else:
                fits[node.id] = fit
    return fits, unfit
