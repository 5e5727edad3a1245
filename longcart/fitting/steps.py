"""From prepared data to a fitted tree: growing it, or holding it fixed, and estimating its nodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart._common.progress import Progress
from longcart.fitted import findings, review
from longcart.fitted.aggregates import evident_time
from longcart.fitted.data import Growth, checksum
from longcart.fitted.selection import Chooser, JointSubtrees, Selection
from longcart.fitted.settings import FirstData
from longcart.fitted.tree import FittedTree
from longcart.fitting.assembly import assemble
from longcart.fitting.focus import FocusRows, focused
from longcart.fitting.prepared import PreparedData, PreparedResponse, check_tests, read_again
from longcart.instability.spread import excess_spread
from longcart.models.base import Fit, Model
from longcart.tree import alternation
from longcart.tree import node as why
from longcart.tree.focus import checked
from longcart.tree.grow import Grower, GrowthSettings, node_tests
from longcart.tree.node import ROOT, Node


def ready_to_test(prepared: PreparedData, focus_rows: FocusRows) -> PreparedData:
    """Add what a focus needs, and refuse what could never give a split."""
    prepared = focused(prepared, focus_rows)
    check_tests(prepared)
    return prepared


def fit_root(prepared: PreparedData) -> FittedTree:
    """Fit one model to all the subjects, and test any partitioning variables."""
    control = prepared.control
    model, sharing = prepared.growing.model, prepared.growing.sharing
    fit = prepared.root_fit(model, prepared.subjects(seeded=control.nsim > 0))
    if sharing is not None and sharing.n_shared:
        joint = sharing.fit_jointly([fit])
        if joint is not None:
            model = sharing.given(alternation.known(joint.shared))
            fit = prepared.root_fit(model, fit.subjects)
    tests, scores = None, []
    if prepared.variables:
        columns = prepared.baseline.columns(fit.subjects)
        scores = [model.scores(fit)]
        tests = node_tests(model, fit, scores[0], columns, control.rules, [control.seed, ROOT])
        if control.test == "classic" and not control.nsim and excess_spread(scores):
            # True subgroups spread the scores too, so only what is left within them counts against the test.
            grower = Grower(model, prepared.baseline, GrowthSettings(adjust=control.adjust))
            grower.grow(fit, columns)
            scores = grower.leaf_scores
    grown = alternation.Grown(Node(ROOT, fit.likelihood, tests), model, {ROOT: fit}, scores)
    return _finish(prepared, grown, held_out=None, is_tree=False)


def grow_tree(prepared: PreparedData, progress: Progress) -> FittedTree:
    """Grow a tree, and estimate its nodes."""
    subjects, held_out = _shares(prepared)
    progress.tick()
    model, sharing = prepared.growing.model, prepared.growing.sharing
    fit = prepared.root_fit(model, subjects)
    grown = alternation.grow(model, sharing, prepared.baseline, prepared.control, fit, progress)
    if grown is None:
        raise LongCARTError(findings.NO_JOINT_FIT)
    return _finish(prepared, grown, held_out, is_tree=True)


def refit(record: FittedTree, data: Any, focus_rows: FocusRows) -> FittedTree:
    """Estimate a tree's nodes on other data, with its splits held fixed."""
    prepared = focused(read_again(record, data), focus_rows)
    root, fits, unfit = _fit_fixed(prepared, record.root, prepared.subjects(seeded=False))
    if unfit:
        splits = (record.nodes[node].split for node in sorted(unfit))
        names = dict.fromkeys(record.variables[split.variable].name for split in splits if split)
        raise LongCARTError(
            "The data has too few subjects, visits or events on one side of node "
            f"{examples(sorted(unfit), 10)} to fit the model there. Check that {examples(names)} has the "
            "same codes and units as when the tree was grown. Prune the tree first, or use a larger cohort."
        )
    selection = replace(
        record.selection.without_data(), root=root, control=prepared.control, variables=prepared.variables
    )
    growth = Growth(prepared.growing.model, prepared.growing.sharing, fits={})
    refitted = assemble(prepared, selection, fits, growth)
    first = record.settings.first_data if record.settings.refitted else _data_of(record)
    refitted = _with_settings(refitted, first_data=first)
    is_honest = record.selection.honest is not None
    if first is not None and is_honest and _is_both_shares(first, record, prepared):
        warn(
            "These are the data of this honest tree, so the refit includes the subjects who chose it, and "
            "is no longer honest. For the honest estimates with their data, grow the tree again with "
            f"seed={record.selection.control.seed}."
        )
        refitted = _with_settings(refitted, with_growers=True)
    elif first is not None and not is_honest and first.is_same(_data_of(refitted)):
        refitted = _with_settings(refitted, refitted=False)  # The tree has merely got its own data back.
    warn(*review.concerns(refitted))
    for part in refitted.responses:
        warn(*review.narrow_intervals(part))
    return refitted


def _data_of(record: FittedTree) -> FirstData:
    root = record.source.likelihood(ROOT)
    return FirstData(record.source.fingerprint, root.n_subjects, root.loglik)


def _is_both_shares(first: FirstData, record: FittedTree, prepared: PreparedData) -> bool:
    """Tell whether some data are all those of an honest tree: its seed then holds out the same responses.

    One response of several cannot repeat a draw that all of them made, and goes by a checksum instead.
    """
    if record.is_one_of_several:
        return record.settings.both_shares == _checksum_of_rows(prepared.responses[0])
    if len(prepared.labels) != first.n_subjects + record.root.likelihood.n_subjects:
        return False
    held_out, response = _shares(prepared)[1], prepared.responses[0]
    assert held_out is not None
    is_held_out = np.isin(response.rows.subject, response.own(held_out))
    return checksum(response.rows.y[is_held_out]) == first.fingerprint


def _checksum_of_rows(response: PreparedResponse) -> str:
    """Give a checksum of the responses and of each subject's total, which tells binary cohorts apart too."""
    rows = response.rows
    return checksum(np.concatenate([rows.y, np.bincount(rows.subject, np.abs(rows.y))]))


def _knowing_both_shares(record: FittedTree, prepared: PreparedData) -> FittedTree:
    """Give each of several responses the checksum by which it will know all its data again."""
    parts = (
        _with_settings(part, both_shares=_checksum_of_rows(response))
        for part, response in zip(record.parts, prepared.responses, strict=True)
    )
    return replace(record, parts=tuple(parts))


def _with_settings(record: FittedTree, **changes: Any) -> FittedTree:
    parts = tuple(_with_settings(part, **changes) for part in record.parts)
    return replace(record, settings=replace(record.settings, **changes), parts=parts)


def _finish(
    prepared: PreparedData, grown: alternation.Grown, held_out: Array | None, is_tree: bool
) -> FittedTree:
    """Estimate the nodes of a tree that has been grown, and warn of all that deserves it."""
    root, fits = grown.root, grown.fits
    names = [variable.name for variable in prepared.variables]
    spread_notes = _warn_of_spread(grown, prepared, is_tree)
    concerns = findings.hurried(grown.hurried)
    concerns += findings.obstacles(root, names, prepared.control, several=len(prepared.responses) > 1)
    if prepared.control.test == "classic":
        concerns += findings.weak_classic_tests(root, prepared.variables, prepared.responses[0].rows.design)
    if not grown.settled:
        concerns.append(findings.UNSETTLED)

    # The fits from growth give the estimates, unless those are to come from other subjects or another model.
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

    sharing = prepared.growing.sharing
    selection = Selection(
        control=prepared.control,
        focus=prepared.criteria.focus,
        focus_at=prepared.criteria.focus_at,
        honest=prepared.criteria.honest,
        root=root,
        variables=prepared.variables,
        responses=tuple(map(_chooser, prepared.responses)),
        notes=(*findings.skipped(root, names), *spread_notes, *concerns),
        joint=None if sharing is None else JointSubtrees(sharing=sharing, fits=grown.fits),
    )
    record = assemble(prepared, selection, fits, Growth(grown.model, sharing, grown.fits))
    if held_out is not None and record.parts:
        record = _knowing_both_shares(record, prepared)
    warn(*concerns, *review.concerns(record))
    return record


def _chooser(response: PreparedResponse) -> Chooser:
    design = response.rows.design
    return Chooser(design.response_label, design.formula, response.settings.family.name)


def _warn_of_spread(grown: alternation.Grown, prepared: PreparedData, is_tree: bool) -> list[str]:
    """Warn once if the leaves' scores vary too much. Returns what of that is a note on the selection."""
    if not prepared.variables or not grown.root.likelihood.converged:
        return []
    several = len(prepared.responses) > 1
    harms_test = bool(grown.root.tests) and prepared.control.test == "classic" and not prepared.control.nsim
    notes = []
    for k, response in enumerate(prepared.responses):
        harms_intervals = is_tree and response.settings.vcov != "robust"
        if not harms_test and not harms_intervals:
            continue
        ratio = excess_spread(scores.of_response(k) if several else scores for scores in grown.leaf_scores)
        if ratio is None:
            continue
        rows = response.rows
        time = response.settings.reading.time or evident_time(rows.design, rows.columns, rows.subject)
        where = findings.spread_in(rows, is_tree=is_tree, several=several)
        warn(findings.spread(ratio, rows, time, where, test=harms_test, intervals=harms_intervals))
        if harms_test:
            notes.append(findings.spread(ratio, rows, time, where, test=True))
    return notes


def _shares(prepared: PreparedData) -> tuple[Array, Array | None]:
    """The subjects who grow the tree, and any who are held out for its estimates. Sites stay whole."""
    control, baseline = prepared.control, prepared.baseline
    honest = prepared.criteria.honest
    subjects = prepared.subjects(seeded=control.nsim > 0 or honest is not None)
    if honest is None:
        return subjects, None
    n_units = int(baseline.units(subjects).max()) + 1
    n = round(honest * n_units)
    if min(n, n_units - n) < 2:
        units = "subjects" if baseline.sites is None else "sites"
        raise LongCARTError(
            f"honest={honest} would grow the tree on {n} of {n_units} {units}. Both shares need at least 2."
        )
    shuffled = np.random.default_rng(control.seed).permutation(n_units)
    return baseline.members(subjects, shuffled[:n]), baseline.members(subjects, shuffled[n:])


def _fit_fixed(prepared: PreparedData, root: Node, subjects: Array) -> tuple[Node, dict[int, Fit], set[int]]:
    """Fit a fixed tree to other subjects than grew it.

    Returns the tree with its focus checked on them, its nodes' fits, and the splits that fail.
    """
    fits, unfit = _fit_nodes(prepared, prepared.models.model, root, subjects)
    _, unmet = root.assign(prepared.baseline.split_values(root), subjects)
    for variable, by_node in unmet.items():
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
    """Fit a model in each node of a tree. Returns the fits, and the splits with a side that has none."""
    values = prepared.baseline.split_values(root)
    members = {node.id: own for node, own, _ in root.descend(values, subjects)}
    fits = {1: prepared.root_fit(model, subjects)}
    unfit = set()
    for node in root.walk():
        if node.id not in fits:  # It failed, or lies below a node that did.
            continue
        children = [child.id for child in node.children if len(members[child.id]) > 1]
        # A covariance that a node is too small for is its parent's. Other fits do without such a start.
        near = fits[node.id] if prepared.has_covariance_term else None
        found = model.fit([members[child] for child in children], near) if children else []
        fits |= {child: fit for child, fit in zip(children, found, strict=True) if fit is not None}
        if any(child.id not in fits for child in node.children):
            unfit.add(node.id)
    return fits, unfit
