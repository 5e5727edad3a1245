"""That a tree from a file is whole: its shapes, ranges and structure. Its types have been checked already."""

from typing import Any

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DATE, DURATION, NUMBER
from longcart._common.errors import LongCARTError
from longcart._common.kinds import CONTINUOUS, NOMINAL, ORDINAL
from longcart.data.frame import is_zone
from longcart.data.patvars import Variable
from longcart.data.subjects import DAYS
from longcart.fitted.aggregates import Description
from longcart.fitted.selection import Selection
from longcart.fitted.settings import Settings
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Design
from longcart.formula.expression import Apply
from longcart.formula.factor import Factor
from longcart.instability.outcome import SKIPPED_BECAUSE, TESTED, TESTS, Tests
from longcart.instability.pvalues import ADJUSTMENTS
from longcart.models.base import Likelihood
from longcart.models.estimates import Estimates
from longcart.storage.schema import Damaged, require
from longcart.tree.node import REASONS, Node

MAX_DAYS = 106_000  # pandas' dates and durations end about here.


def check_tree(record: FittedTree) -> None:
    names = [variable.name for variable in record.variables]
    require(names and len(set(names)) == len(names), "its variables are missing or repeated")
    for variable in record.variables:
        _check_variable(variable)
    for part in record.responses:
        _check_response(part)
    for node in record.root.walk():
        _check_node(node, record.variables, len(record.selection.several) or len(record.design.terms))
        gains = [gain for gain in (node.focus_gain, node.focus_check) if gain is not None]
        sound = all(0 <= gain.statistic < 1e15 and gain.df < 1e6 for gain in gains)
        require(
            sound and bool(node.focus_gain) == bool(node.split and record.selection.focus),
            f"node {node.id} and the focus disagree",
        )
    if record.parts:
        _check_subjects(record)
        labels = tuple(part.design.response_label for part in record.parts)
        alike = record.selection.several == labels
        require(alike and len(set(labels)) == len(labels), "its responses disagree")


def _check_response(record: FittedTree) -> None:
    _check_settings(record.settings, record.selection)
    _check_typical(record)
    _check_subjects(record)
    _check_factors(record)
    found = {node: record.source.estimates(node) for node in record.nodes}
    for node, estimates in found.items():
        _check_estimates(estimates, record.design, f"the estimates of node {node}")
    widths = {found[leaf].cov_root.shape for leaf in record.leaves}
    require(len(widths) == 1 or not record.nodes_covary, "its leaves' covariances do not match")
    require(
        bool(record.design.shared) == bool(record.settings.shared),
        "its shared terms and its settings disagree",
    )
    require(
        len(record.design.random_terms) <= record.family.most_random_effects,
        "it has too many random effects",
    )
    check_likelihood(record.likelihood)
    try:
        require(record.focus_columns or record.selection.focus is None, "its focus is empty")
    except LongCARTError:
        raise Damaged("its focus is not in its formula") from None


def _check_subjects(record: FittedTree) -> None:
    source = record.source
    has_quartiles = {bool(source.description(node).quartiles) for node in record.nodes}
    require(len(has_quartiles) == 1, "only some of its nodes have quartiles")
    for node in record.root.walk():
        check_likelihood(source.likelihood(node.id))
        _check_description(
            source.description(node.id), record.variables, f"the description of node {node.id}"
        )
        for sizes in (lambda k: record.nodes[k].likelihood, source.likelihood):
            below = sum(sizes(child.id).n_subjects for child in node.children)
            require(below in (0, sizes(node.id).n_subjects), f"the children of node {node.id} do not add up")


def _bounded(
    array: Array, shape: tuple[int, ...], low: float = -1e300, high: float = 1e300, blanks: bool = False
) -> bool:
    return array.shape == shape and bool(
        (((array >= low) & (array <= high)) | (blanks & np.isnan(array))).all()
    )


def _check_settings(settings: Settings, selection: Selection) -> None:
    control, reading, pruning = selection.control, settings.reading, selection.pruning
    require(selection.responses, "it lacks the responses that chose its splits")
    choices: dict[str, tuple[Any, Any]] = {
        "test": (control.test, TESTS),
        "adjust": (control.adjust, ADJUSTMENTS),
        "vcov": (settings.vcov, ("model", "robust")),
        "baseline": (reading.baseline, ("strict", "first")),
        "time_unit": (reading.time_unit, (None, *DAYS)),
        "rule": (pruning.rule, ("best", "1se")),
    }
    for key, (value, known) in choices.items():
        require(value in known, f"its {key} is unknown")
    require(all(len(pair) == 2 and is_zone(pair[1]) for pair in reading.zones), "a time zone is unknown")
    require(0 < control.alpha < 1 and 0 < (selection.honest or 0.5) < 1, "alpha or honest is not a share")
    require(control.nsim <= limits.MAX_REPLICATES and (settings.n_points or 0) < 1000, "a count is too large")
    require(min(pruning.gamma or 0, pruning.chosen or 0) >= 0, "its γ is negative")


def _check_variable(variable: Variable) -> None:
    known = variable.kind in (NOMINAL, ORDINAL, CONTINUOUS) and variable.source in (
        NUMBER,
        DATE,
        DURATION,
        CATEGORY,
    )
    levels = variable.levels
    fits = (
        not levels and variable.source != CATEGORY
        if variable.kind == CONTINUOUS
        else len(set(levels)) == len(levels)
    )
    require(known and fits, f"the variable {variable.name[:40]!r} is broken")


def check_likelihood(fit: Likelihood) -> None:
    counts = 0 < fit.n_subjects <= fit.n_obs < 1e12 and fit.n_params < 1e6
    require(abs(fit.loglik) < 1e15 and counts, "a likelihood or its counts are out of range")


def _check_node(node: Node, variables: tuple[Variable, ...], n_components: int) -> None:
    check_likelihood(node.likelihood)
    require(
        node.stopped is None if node.split else node.stopped in REASONS,
        f"node {node.id} stopped for no known reason",
    )
    if node.tests is not None:
        _check_tests(
            node.tests,
            len(variables),
            n_components,
            f"the tests of node {node.id} do not match its variables",
        )
    if (split := node.split) is None:
        return
    require(
        node.tests and split.variable in node.tests.tested, f"node {node.id} splits on an unknown variable"
    )
    variable, levels = variables[split.variable], (*split.left, *split.right)
    if variable.kind == NOMINAL:
        distinct = len(set(levels)) == len(levels) and max(levels, default=0) < len(variable.levels)
        sound = split.cutoff is None and split.left and split.right and distinct
    elif variable.kind == ORDINAL:
        sound = split.cutoff is not None and not levels and 0 <= split.cutoff < len(variable.levels) - 1
    else:
        sound = split.cutoff is not None and not levels and abs(split.cutoff) <= _largest(variable)
    require(sound, f"the split of node {node.id} does not suit its variable")


def _largest(variable: Variable) -> float:
    return np.inf if variable.source == NUMBER else MAX_DAYS * (25 if variable.source == DATE else 1)


def _check_tests(tests: Tests, v: int, p: int, problem: str) -> None:
    counts = all(a.dtype.kind == "i" and _bounded(a, (v,), 0, 1e12) for a in (tests.status, tests.n_subjects))
    require(counts and set(tests.status.tolist()) <= {TESTED, *SKIPPED_BECAUSE}, problem)
    logs: tuple[Array, ...] = (tests.log_p, tests.log_p_adj, tests.log_p_analytic)
    require(
        all(_bounded(a, (v,), high=1e-9, blanks=True) and not np.isnan(a[tests.tested]).any() for a in logs),
        problem,
    )
    require(all(_bounded(a, (v,), 0, blanks=True) for a in (tests.statistic, tests.df)), problem)
    if np.isnan(tests.component).all():  # The model that grows a focus may have more columns.
        p = tests.component.shape[-1]
    require(_bounded(tests.component, (v, p), 0, blanks=True), problem)
    logs = (tests.component_log_p, tests.component_log_p_adj)
    require(all(_bounded(a, (v, p), high=1e-9, blanks=True) for a in logs), problem)


def _check_estimates(found: Estimates, design: Design, what: str) -> None:
    p, q, problem = len(design.column_blocks), len(design.random_terms), f"{what} do not match its formula"
    sources = found.cov_root.shape[-1:]
    require(_bounded(found.solution, (p,)) and _bounded(found.beta, (p,), blanks=True), problem)
    require(((found.beta == found.solution) | np.isnan(found.beta)).all(), problem)
    require(
        _bounded(found.cov_root, (p, *sources)) and _bounded(found.df, (p,), 0, np.inf, blanks=True), problem
    )
    require(_bounded(found.cov_re, (q, q), -1e308, 1e308, blanks=True), problem)
    require(found.cov_re_root is None or _bounded(found.cov_re_root, (q, q, *sources), blanks=True), problem)
    variances = not (np.diag(found.cov_re) < 0).any() and found.scale > 0 and (found.site_variance or 0) >= 0
    require(variances and abs(found.loglik) < 1e15, f"{what} are out of range")
    if (aliasing := found.aliasing) is not None:
        require(_bounded(aliasing.sizes, (p,), 1e-300) and aliasing.directions.ndim, problem)
        require(
            aliasing.directions.shape == (0,) or _bounded(aliasing.directions, (len(aliasing.directions), p)),
            problem,
        )
    if found.freedom is not None:
        freedom = found.freedom.summary()
        k = freedom.root.shape[-1:]
        require(
            _bounded(freedom.root, (p, *k)) and freedom.root.size and _bounded(freedom.mean, k * 2), problem
        )
        shaped = _bounded(freedom.spread, (*freedom.spread.shape[:1], *k, *k))
        require(shaped or freedom.spread.shape == (0,), problem)
        require(freedom.usual is None or freedom.usual >= 1, problem)


def _check_description(described: Description, variables: tuple[Variable, ...], what: str) -> None:
    v, span, problem = len(variables), described.time_range, f"{what} is broken"
    require(len(span) == 0 or (len(span) == 2 and -1e300 < span[0] <= span[1] < 1e300), problem)
    require(described.missing.dtype.kind == "i" and _bounded(described.missing, (v,), 0, 1e12), problem)
    require(len(described.summaries) == v and len(described.quartiles) in (0, v), problem)
    for k, (variable, summary) in enumerate(zip(variables, described.summaries, strict=True)):
        if variable.kind != CONTINUOUS:
            require(
                summary.dtype.kind == "i" and _bounded(summary, (len(variable.levels),), 0, 1e12), problem
            )
            continue
        most = min(_largest(variable), 1e308)
        require(_bounded(summary, (2,), -most, most, blanks=True) and not summary[1] < 0, problem)
        require(
            not described.quartiles or _bounded(described.quartiles[k], (3,), -most, most, blanks=True),
            problem,
        )


def _check_typical(record: FittedTree) -> None:
    typical, design, problem = (
        record.source.typical,
        record.design,
        "its typical values do not match its formula",
    )
    require(
        set(design.inputs) <= {typical.time, *typical.values} and typical.time not in typical.values, problem
    )
    require(len(set(typical.ticks)) == len(typical.ticks) and all(typical.levels.values()), problem)
    require(typical.time not in design.categorical_inputs() or typical.ticks, problem)
    for name, kind in design.inputs.items():
        values = (
            *typical.levels.get(name, ()),
            *(typical.ticks if name == typical.time else [typical.values[name]]),
        )
        require(kind == CATEGORY or all(type(v) in (int, float) and abs(v) < 1e300 for v in values), problem)
    require(all(len(ends) == 2 for clash in typical.clashes for ends in clash.ranges), problem)
    for name, course in typical.follows.items():
        shape = (course.times.size,)
        require(
            all(_bounded(array, shape, -1e152, 1e152) for array in (course.times, course.values)), problem
        )
        require(course.times.size > 1 and (np.diff(course.times) > 0).all(), problem)
        require(name in typical.values and name in design.inputs and record.source.time_range(1), problem)
        if design.inputs[name] == CATEGORY:
            places = np.arange(len(typical.levels.get(name, ())))
            require(course.stepwise and np.isin(course.values, places).all(), problem)


def _check_factors(record: FittedTree) -> None:
    """Run each factor on a typical row, unless that would call the user's code or turn on the row's
    values."""
    design, typical = record.design, record.source.typical
    row: dict[Any, Any] = {
        typical.time: (*typical.ticks, *record.source.time_range(1), 0.0)[0],
        **typical.values,
    }
    columns: dict[str, Any] = {}
    for name, kind in design.inputs.items():
        labelled = kind == CATEGORY and not isinstance(row[name], bool)
        columns[name] = (
            Factor(np.zeros(1, dtype=np.intp), (row[name],)) if labelled else np.array([row[name]], float)
        )
    parts = [
        part for group in (design.fixed, design.shared, *design.random) for block in group for part in block
    ]
    for text in design.needs(True):
        factor = design.factors[text]
        calls = [step for step in factor.steps if isinstance(step, Apply)]
        if factor.own or any(
            s.function == "strict order" or s.options.get("outside") == "raise" for s in calls
        ):
            continue
        try:
            value = factor.evaluate(columns, 1)
        except LongCARTError as error:
            raise Damaged(f"its formula cannot be computed ({error})") from None
        size = 0 if isinstance(value, Factor) else value.size
        wanted = {len(part.suffixes) for part in parts if part.factor == text and part.coding is None}
        require(wanted <= {size}, f"{text[:40]} does not give the columns that its terms need")
