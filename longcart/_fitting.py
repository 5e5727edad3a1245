"""From a checked call to a Record: the steps that join the data, the model and the tree."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longcart import _findings
from longcart._arrays import Array
from longcart._errors import LongCARTError, examples
from longcart._progress import Progress
from longcart._record import Record, Settings
from longcart._study import Study, canonical_order
from longcart.data.dataset import Patvars, Rows, prepare, prepare_again, read_patvars
from longcart.data.frame import Frame
from longcart.data.newdata import read_patvars_again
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
        findings.append(_findings.spread(ratio, cohort.rows.design, settings.reading.time or "time"))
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
    needed = record.root.split_variables()
    cohort = Cohort.of(rows, read_patvars_again(record.variables, needed, frame, visits, notes))
    fits, unfit = _fit_nodes(cohort, record.root, cohort.subjects(seeded=False), notes)
    if unfit:
        raise LongCARTError(
            f"The data has too few subjects or visits on one side of node {examples(sorted(unfit), 10)} to "
            "fit the model there. Prune the tree first, or use a larger cohort."
        )
    failures = _findings.unconverged(record.root, fits)
    notes += failures
    settings = replace(record.settings, refitted=True)
    return cohort.record(settings, record.root, fits, {}, list(dict.fromkeys([*record.notes, *failures])))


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
        notes.append(_findings.unmet(cohort.patvars.variables[variable].name, by_node, "subject"))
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
    names = [variable.name for variable in cohort.patvars.variables]
    findings = [
        *findings,
        *_findings.unconverged(root, fits),
        *_findings.obstacles(root, names, settings.control),
    ]
    notes += findings
    return cohort.record(settings, root, fits, grown, _findings.skipped(root, names) + findings)
