"""From a checked call to a Record: the steps that join the data, the model and the tree."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longcart._arrays import Array
from longcart._errors import LongCARTError, count, examples
from longcart._progress import Progress
from longcart._record import Record, Settings
from longcart._study import Study, canonical_order
from longcart.data.dataset import Patvars, Rows, prepare, prepare_again, read_patvars
from longcart.data.design import INTERCEPT, Design
from longcart.data.frame import Frame
from longcart.data.newdata import read_patvars_again
from longcart.instability import pvalues
from longcart.instability.battery import ALL_MISSING, CONSTANT, NO_FIT
from longcart.instability.spread import excess_spread
from longcart.mixed.model import Fit, MixedModel
from longcart.tree import node as why
from longcart.tree.grow import Baseline, Grower, node_tests
from longcart.tree.node import Node


@dataclass(frozen=True)
class Cohort:
    """The data, read and summarised."""

    rows: Rows
    patvars: Patvars
    model: MixedModel
    baseline: Baseline

    @classmethod
    def of(cls, rows: Rows, patvars: Patvars) -> "Cohort":
        matrices, sizes = rows.matrices, tuple(len(group) for group in rows.design.random_groups)
        y = rows.y - matrices.offset
        model = MixedModel.from_rows(matrices.x, y, matrices.z, sizes, rows.subject, len(rows.labels))
        kinds = tuple(variable.kind for variable in patvars.variables)
        return cls(rows, patvars, model, Baseline(kinds, patvars.codes, patvars.scales))

    def subjects(self, seeded: bool) -> Array:
        everyone = np.arange(len(self.rows.labels))
        return canonical_order(self.model, self.baseline, everyone) if seeded else everyone

    def root_fit(self, subjects: Array) -> Fit:
        (fit,) = self.model.fit([subjects])
        if fit is None:
            raise LongCARTError(
                "The model leaves no residual variance: within each subject, its terms and random effects "
                f"account for {self.rows.design.response_label!r} exactly. Check that the response changes "
                "between visits and is not computed from the terms. Some subjects need more visits than "
                "there are random effects."
            )
        return fit

    def record(
        self, settings: Settings, root: Node, fits: dict[int, Fit], grown: dict[int, Fit], notes: list[str]
    ) -> Record:
        rows, variables = self.rows, self.patvars.variables
        study = Study(
            rows, self.model, variables, self.baseline, settings.reading.time, settings.reml, fits, grown
        )
        return Record(rows.design, variables, settings, rows.dropped, root, study, tuple(notes))


def read_cohort(
    formula: str,
    data: Any,
    group: str | None,
    patvars: Any,
    settings: Settings,
    caller: Mapping[str, Any],
    notes: list[str],
) -> Cohort:
    frame = Frame(data)
    rows, visits = prepare(formula, frame, group, settings.reading, caller, notes)
    if patvars is None:
        return Cohort.of(rows, Patvars((), np.empty((0, len(rows.labels)), dtype=np.int32), ()))
    return Cohort.of(rows, read_patvars(patvars, frame, rows.design, visits, notes))


def fit_root(cohort: Cohort, settings: Settings, notes: list[str]) -> Record:
    """One model, with the tests of any partitioning variables."""
    control, model = settings.control, cohort.model
    fit, tests = cohort.root_fit(cohort.subjects(seeded=control.nsim > 0)), None
    if cohort.patvars.variables:
        columns = cohort.baseline.columns(fit.subjects)
        tests = node_tests(model, fit, model.scores(fit), columns, control.plan, [control.seed, 1])
    root = Node(1, fit.likelihood, tests)
    return _finish(cohort, settings, root, {1: fit}, {1: fit}, [], notes)


def grow_tree(cohort: Cohort, settings: Settings, progress: Progress, notes: list[str]) -> Record:
    control, held_out = settings.control, None
    subjects = cohort.subjects(seeded=control.nsim > 0 or settings.honest is not None)
    if settings.honest is not None:
        n = round(settings.honest * len(subjects))
        if min(n, len(subjects) - n) < 2:
            raise LongCARTError(
                f"honest={settings.honest} would grow the tree on {n} of {len(subjects)} subjects. Both "
                "shares need at least 2."
            )
        subjects, held_out = np.split(np.random.default_rng(control.seed).permutation(subjects), [n])
    progress.tick()
    grower = Grower(cohort.model, cohort.baseline, control, progress)
    root = grower.grow(cohort.root_fit(subjects), cohort.baseline.columns(subjects))

    findings, fits = [], grower.fits
    model_based = control.test == "classic" and not control.nsim and root.tests
    if model_based and (ratio := excess_spread(grower.leaf_scores)):
        findings.append(_spread_note(ratio, cohort.rows.design, settings.reading.time or "time"))
    if held_out is not None:
        fits, unfit = _fit_nodes(cohort, root, held_out, notes)
        if unfit:
            root = root.collapse(unfit, why.TOO_FEW_HELD_OUT)
            findings.append(
                f"The split of node {examples(sorted(unfit), 10)} was undone, as the held-out subjects are "
                "too few to estimate both sides. Raise minbucket, or lower honest."
            )
    return _finish(cohort, settings, root, fits, grower.fits, findings, notes)


def refit(record: Record, data: Any, notes: list[str]) -> Record:
    frame = Frame(data)
    rows, visits = prepare_again(record.design, frame, record.settings.reading, notes)
    needed = {node.split.variable for node in record.root.walk() if node.split}
    cohort = Cohort.of(rows, read_patvars_again(record.variables, needed, frame, visits, notes))
    fits, unfit = _fit_nodes(cohort, record.root, cohort.subjects(seeded=False), notes)
    if unfit:
        raise LongCARTError(
            f"The data has too few subjects or visits on one side of node {examples(sorted(unfit), 10)} to "
            "fit the model there. Prune the tree first, or use a larger cohort."
        )
    failures = _unconverged(record.root, fits)
    notes += failures
    settings = replace(record.settings, refitted=True)
    return cohort.record(settings, record.root, fits, {}, list(dict.fromkeys([*record.notes, *failures])))


def unmet_note(name: str, by_node: dict[int, int], unit: str) -> str:
    return (
        f"patvar {name!r} is missing, or has a level that node {examples(by_node, 10)} never met, in "
        f"{count(sum(by_node.values()), unit)}. Each went to the larger child."
    )


def _fit_nodes(
    cohort: Cohort, root: Node, subjects: Array, notes: list[str]
) -> tuple[dict[int, Fit], set[int]]:
    """Fit a fixed tree's nodes to other subjects. Also returns the splits with an unfittable side."""
    fits, unfit = {1: cohort.root_fit(subjects)}, set()
    values = cohort.baseline.split_values(root)
    for node, members, _ in root.descend(values, subjects):
        if node.id // 2 in fits:
            fit = cohort.model.fit([members])[0] if len(members) > 1 else None
            if fit is None:
                unfit.add(node.id // 2)
            else:
                fits[node.id] = fit
    for variable, by_node in root.assign(values, subjects)[1].items():
        notes.append(unmet_note(cohort.patvars.variables[variable].name, by_node, "subject"))
    return fits, unfit


def _finish(
    cohort: Cohort,
    settings: Settings,
    root: Node,
    fits: dict[int, Fit],
    grown: dict[int, Fit],
    findings: list[str],
    notes: list[str],
) -> Record:
    """Make the record, with what went wrong both as warnings and as notes for the summary."""
    control, names = settings.control, [variable.name for variable in cohort.patvars.variables]
    findings += _unconverged(root, fits)
    if stuck := [leaf.id for leaf in root.leaves() if leaf.stopped == why.NO_CUT]:
        findings.append(
            f"Node {examples(stuck, 10)} is unstable but was not split, as every cut of its best variable "
            "leaves a side with no residual variance. Look for subjects whose response never changes, or "
            "who have too few visits."
        )
    tests = [node.tests for node in root.walk() if node.tests]
    if untested := [name for k, name in enumerate(names) if any(t.status[k] == NO_FIT for t in tests)]:
        findings.append(
            f"patvar {examples(untested, 10)} went untested in some node, as the model could not be fitted "
            "to the subjects who have it."
        )
    if control.nsim and (family := max((len(t.tested) for t in tests), default=0)):
        needed = int(1 / pvalues.first_level(control.alpha, family, control.adjust) + 1e-6)
        if needed > control.nsim:
            findings.append(
                f"nsim={control.nsim} is too small: after adjustment for {count(family, 'variable')}, no "
                f"one variable's p-value can fall below alpha={control.alpha:g}. Use nsim={needed} or more."
            )
    notes += findings
    if root.tests and (
        skipped := np.flatnonzero(np.isin(root.tests.status, (CONSTANT, ALL_MISSING))).tolist()
    ):
        findings = [f"Skipped as constant or all missing: {', '.join(names[k] for k in skipped)}.", *findings]
    return cohort.record(settings, root, fits, grown, findings)


def _spread_note(ratio: float, design: Design, time: str) -> str:
    remedy = f"Add a random slope, as in ({time} | {design.group})"
    if design.random_terms != [INTERCEPT]:
        remedy = "Give a random slope to every term that varies within subjects"
    return (
        f"Within the leaves, the subjects' scores vary {ratio:.1f} times as much as the model expects, so "
        f'the classic test finds splits too easily. {remedy}, or pass test="robust".'
    )


def _unconverged(root: Node, fits: dict[int, Fit]) -> list[str]:
    failed = [
        node.id
        for node in root.walk()
        if node.stopped == why.FIT_FAILED or not fits[node.id].likelihood.converged
    ]
    if not failed:
        return []
    return [
        f"The mixed model did not converge in node {examples(failed, 10)} or at one of its cuts, so its "
        "estimates are unreliable and it was not split further. Use fewer random effects, or raise "
        "minbucket."
    ]
