"""Checking the shapes, ranges and structure of a tree from a file. Its types have been checked already."""

from collections.abc import Collection

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DATE, DURATION, NUMBER
from longcart._common.errors import LongCARTError
from longcart._common.kinds import CONTINUOUS, NOMINAL, ORDINAL
from longcart.data.frame import is_zone
from longcart.data.patvars import Variable
from longcart.data.subjects import DAYS
from longcart.fitted.aggregates import Description, Typical
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.selection import Selection
from longcart.fitted.settings import VCOVS, Settings
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Design, parts_of
from longcart.formula.expression import Expression
from longcart.formula.factor import Factor, Value
from longcart.instability.outcome import SKIPPED_BECAUSE, TESTED, TESTS, Tests
from longcart.instability.pvalues import ADJUSTMENTS
from longcart.models.base import Likelihood
from longcart.models.estimates import Aliasing, Estimates
from longcart.models.freedom import Freedom
from longcart.storage.schema import Damaged, require
from longcart.tree.node import REASONS, Node, Split

MAX_DAYS = 106_000  # pandas' dates and durations end about here.
# Bounds past which a number is taken for damage.
_MAX_COUNT = 1e12
_MAX_PARAMETERS = 1e6
_MAX_STATISTIC = 1e15  # For log-likelihoods too.
_HUGE = 1e300
_MAX_FLOAT = 1e308
_MAX_LOG_P = 1e-9  # A p-value may pass 1 by rounding.


def check_tree(record: FittedTree) -> None:
    """Raise Damaged unless all of a tree's parts are sound, and agree with each other."""
    names = [variable.name for variable in record.variables]
    require(names and len(set(names)) == len(names), "its variables are missing or repeated")
    for variable in record.variables:
        _check_variable(variable)
    for part in record.responses:
        _check_response(part)
    # The tests have a component for each of several responses, or else for each coefficient.
    n_components = len(record.selection.several) or len(record.design.terms)
    for node in record.root.walk():
        _check_node(node, record.variables, n_components)
        _check_gains(node, record.selection.focus)
    if record.parts:
        _check_subjects(record)
        labels = tuple(part.design.response_label for part in record.parts)
        alike = record.selection.several == labels
        require(alike and len(set(labels)) == len(labels), "its responses disagree")


def _check_gains(node: Node, focus: str | None) -> None:
    """A node must have a gain if it was split under a focus, and otherwise none."""
    problem = f"node {node.id} and the focus disagree"
    for gain in (node.focus_gain, node.focus_check):
        if gain is not None:
            require(0 <= gain.statistic < _MAX_STATISTIC and gain.df < _MAX_PARAMETERS, problem)
    require(bool(node.focus_gain) == bool(node.split and focus), problem)


def _check_response(record: FittedTree) -> None:
    _check_settings(record.settings, record.selection)
    _check_typical(record)
    _check_subjects(record)
    _check_factors(record)
    found = {node: record.source.estimates(node) for node in record.nodes}
    for node, estimates in found.items():
        _check_estimates(estimates, record.design, f"the estimates of node {node}")
        _check_frequencies(record.source.frequencies(node), record, f"the counts of node {node} are broken")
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
    is_plain_gaussian = record.family.is_linear and not record.design.grouping.site
    require(is_plain_gaussian or not record.design.covariance, "its model can have no covariance term")
    check_likelihood(record.likelihood)
    try:
        require(record.focus_columns or record.selection.focus is None, "its focus is empty")
    except LongCARTError:
        raise Damaged("its focus is not in its formula") from None


def _check_subjects(record: FittedTree) -> None:
    """Check what the file says of each node's subjects: their likelihood, description and number."""
    source = record.source
    has_quartiles = {bool(source.description(node).quartiles) for node in record.nodes}
    require(len(has_quartiles) == 1, "only some of its nodes have quartiles")
    for node in record.root.walk():
        check_likelihood(source.likelihood(node.id))
        _check_description(
            source.description(node.id), record.variables, f"the description of node {node.id}"
        )
        # An honest tree is grown on some subjects and estimated on others, so there are two counts.
        grown = sum(child.likelihood.n_subjects for child in node.children)
        estimated = sum(source.likelihood(child.id).n_subjects for child in node.children)
        problem = f"the children of node {node.id} do not add up"
        require(grown in (0, node.likelihood.n_subjects), problem)
        require(estimated in (0, source.likelihood(node.id).n_subjects), problem)


def _bounded(
    array: Array, shape: tuple[int, ...], low: float = -_HUGE, high: float = _HUGE, blanks: bool = False
) -> bool:
    """Tell whether an array has this shape, and values from `low` to `high`. With `blanks`, NaN passes."""
    if array.shape != shape:
        return False
    passes = (array >= low) & (array <= high)
    if blanks:
        passes |= np.isnan(array)
    return bool(passes.all())


def _are_counts(array: Array, length: int) -> bool:
    return array.dtype.kind == "i" and _bounded(array, (length,), 0, _MAX_COUNT)


def _check_settings(settings: Settings, selection: Selection) -> None:
    control = selection.control
    reading = settings.reading
    pruning = selection.pruning
    require(selection.responses, "it lacks the responses that chose its splits")
    choices: dict[str, tuple[object, Collection[object]]] = {
        "test": (control.test, TESTS),
        "adjust": (control.adjust, ADJUSTMENTS),
        "vcov": (settings.vcov, VCOVS),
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
    problem = f"the variable {variable.name[:40]!r} is broken"
    require(variable.kind in (NOMINAL, ORDINAL, CONTINUOUS), problem)
    require(variable.source in (NUMBER, DATE, DURATION, CATEGORY), problem)
    if variable.kind == CONTINUOUS:
        require(not variable.levels and variable.source != CATEGORY, problem)
    else:
        require(len(set(variable.levels)) == len(variable.levels), problem)


def check_likelihood(fit: Likelihood) -> None:
    counts = 0 < fit.n_subjects <= fit.n_obs < _MAX_COUNT and fit.n_params < _MAX_PARAMETERS
    require(abs(fit.loglik) < _MAX_STATISTIC and counts, "a likelihood or its counts are out of range")


def _check_node(node: Node, variables: tuple[Variable, ...], n_components: int) -> None:
    check_likelihood(node.likelihood)
    split = node.split
    reasons = REASONS if split is None else (None,)
    require(node.stopped in reasons, f"node {node.id} stopped for no known reason")
    if node.tests is not None:
        problem = f"the tests of node {node.id} do not match its variables"
        _check_tests(node.tests, len(variables), n_components, problem)
    if split is not None:
        was_tested = node.tests and split.variable in node.tests.tested
        require(was_tested, f"node {node.id} splits on an unknown variable")
        suits = _suits(split, variables[split.variable])
        require(suits, f"the split of node {node.id} does not suit its variable")


def _suits(split: Split, variable: Variable) -> bool:
    """Tell whether a split parts a nominal variable's levels, or cuts any other within its range."""
    levels = (*split.left, *split.right)
    if variable.kind == NOMINAL:
        if split.cutoff is not None or not split.left or not split.right:
            return False
        return len(set(levels)) == len(levels) and max(levels) < len(variable.levels)
    if split.cutoff is None or levels:
        return False
    if variable.kind == ORDINAL:
        return 0 <= split.cutoff < len(variable.levels) - 1
    return abs(split.cutoff) <= _largest(variable)


def _largest(variable: Variable) -> float:
    """Give the largest magnitude that a value of a continuous variable can be shown with."""
    if variable.source == NUMBER:
        return np.inf
    if variable.source == DATE:  # Dates in milliseconds reach further: this is about the year 9200.
        return 25 * MAX_DAYS
    return MAX_DAYS


def _check_tests(tests: Tests, n_variables: int, n_components: int, problem: str) -> None:
    require(_are_counts(tests.status, n_variables) and _are_counts(tests.n_subjects, n_variables), problem)
    require(_are_counts(tests.pooled, n_variables), problem)
    require(set(tests.status.tolist()) <= {TESTED, *SKIPPED_BECAUSE}, problem)
    for log_p in (tests.log_p, tests.log_p_adj, tests.log_p_analytic):
        require(_bounded(log_p, (n_variables,), high=_MAX_LOG_P, blanks=True), problem)
        require(not np.isnan(log_p[tests.tested]).any(), problem)
    for values in (tests.statistic, tests.df):
        require(_bounded(values, (n_variables,), low=0, blanks=True), problem)
    if np.isnan(tests.component).all():  # The model that grows a focus may have more columns.
        n_components = tests.component.shape[-1]
    shape = (n_variables, n_components)
    require(_bounded(tests.component, shape, low=0, blanks=True), problem)
    for log_p in (tests.component_log_p, tests.component_log_p_adj):
        require(_bounded(log_p, shape, high=_MAX_LOG_P, blanks=True), problem)


def _check_estimates(found: Estimates, design: Design, what: str) -> None:
    p, q = len(design.column_blocks), len(design.random_terms)
    problem = f"{what} do not match its formula"
    sources = found.cov_root.shape[-1:]  # The roots' last axis may have any length, but they must agree.
    require(_bounded(found.solution, (p,)) and _bounded(found.beta, (p,), blanks=True), problem)
    require(((found.beta == found.solution) | np.isnan(found.beta)).all(), problem)
    require(_bounded(found.cov_root, (p, *sources)), problem)
    require(_bounded(found.df, (p,), 0, np.inf, blanks=True), problem)
    require(_bounded(found.cov_re, (q, q), -_MAX_FLOAT, _MAX_FLOAT, blanks=True), problem)
    _check_errors(found, design, problem)
    if found.cov_re_root is not None:
        require(_bounded(found.cov_re_root, (q, q, *sources), blanks=True), problem)
    variances = not (np.diag(found.cov_re) < 0).any() and found.scale > 0 and (found.site_variance or 0) >= 0
    require(variances and abs(found.loglik) < _MAX_STATISTIC, f"{what} are out of range")
    if found.aliasing is not None:
        _check_aliasing(found.aliasing, p, problem)
    if found.freedom is not None:
        _check_freedom(found.freedom.summary(), p, problem)


def _check_errors(found: Estimates, design: Design, problem: str) -> None:
    term, errors = design.covariance, found.errors
    require((term is None) == (errors is None), problem)
    if term is None or errors is None:
        return
    if not term.is_scheduled:
        require(errors.matrix is None and errors.decay is not None and 0 < errors.decay < _HUGE, problem)
        return
    matrix, n = errors.matrix, len(term.visits)
    require(matrix is not None and _bounded(matrix, (n, n), -_MAX_FLOAT, _MAX_FLOAT, blanks=True), problem)
    assert matrix is not None
    require(
        not (np.diag(matrix) <= 0).any() and np.allclose(matrix, matrix.T, 1e-9, 0, equal_nan=True), problem
    )


def _check_frequencies(counts: Frequencies | None, record: FittedTree, problem: str) -> None:
    if counts is None:
        return
    typical, n = record.source.typical, counts.rows.size
    in_mean = record.design.mean_columns
    factors = {name for name in in_mean if name in typical.levels and name not in typical.means}
    require(factors <= set(counts.names) <= set(typical.levels), problem)
    require(set(counts.constant) <= set(counts.names) and len(counts.cells) == len(counts.names), problem)
    require(all(_are_counts(own, n) for own in (counts.rows, counts.visits, counts.subjects)), problem)
    require(counts.rows.any(), problem)
    for name, cells in zip(counts.names, counts.cells, strict=True):
        highest = len(typical.levels[name]) - 1 if name in factors else len(typical.levels[name])
        require(_are_counts(cells, n) and cells.max() <= highest, problem)


def _check_aliasing(aliasing: Aliasing, p: int, problem: str) -> None:
    require(_bounded(aliasing.sizes, (p,), low=1e-300), problem)
    require(_is_stack(aliasing.directions, (p,)), problem)


def _check_freedom(freedom: Freedom, p: int, problem: str) -> None:
    require(freedom.root.ndim == 2 and freedom.root.size, problem)
    k = freedom.root.shape[1]
    require(_bounded(freedom.root, (p, k)) and _bounded(freedom.mean, (k, k)), problem)
    require(_is_stack(freedom.spread, (k, k)), problem)
    require(freedom.usual is None or freedom.usual >= 1, problem)


def _is_stack(array: Array, shape: tuple[int, ...]) -> bool:
    """Tell whether an array stacks any number of this shape. A file keeps an empty stack with shape (0,)."""
    return array.shape == (0,) or _bounded(array, (*array.shape[:1], *shape))


def _check_description(described: Description, variables: tuple[Variable, ...], what: str) -> None:
    problem = f"{what} is broken"
    span = described.time_range
    require(len(span) == 0 or (len(span) == 2 and -_HUGE < span[0] <= span[1] < _HUGE), problem)
    require(_are_counts(described.missing, len(variables)), problem)
    require(len(described.summaries) == len(variables), problem)
    require(len(described.quartiles) in (0, len(variables)), problem)
    for k, (variable, summary) in enumerate(zip(variables, described.summaries, strict=True)):
        if variable.kind != CONTINUOUS:
            require(_are_counts(summary, len(variable.levels)), problem)
            continue
        most = min(_largest(variable), _MAX_FLOAT)
        require(_bounded(summary, (2,), -most, most, blanks=True), problem)  # The mean and the SD.
        require(np.isnan(summary[1]) or summary[1] >= 0, problem)
        if described.quartiles:
            require(_bounded(described.quartiles[k], (3,), -most, most, blanks=True), problem)


def _check_typical(record: FittedTree) -> None:
    """Check that the typical values give each of the formula's columns one that it can take."""
    typical = record.source.typical
    design = record.design
    problem = "its typical values do not match its formula"
    require(set(design.inputs) <= {typical.time, *typical.values}, problem)
    require(typical.time not in typical.values, problem)
    require(len(set(typical.ticks)) == len(typical.ticks) and all(typical.levels.values()), problem)
    require(typical.time not in design.categorical_inputs() or typical.ticks, problem)
    for name, kind in design.inputs.items():
        if kind != CATEGORY:
            require(all(map(_is_number, _values_kept(typical, name))), problem)
    for clash in typical.clashes:
        require(all(len(ends) == 2 for ends in clash.ranges), problem)
    for name, course in typical.follows.items():
        for array in (course.times, course.values):
            require(
                _bounded(array, (course.times.size,), -limits.MAX_MAGNITUDE, limits.MAX_MAGNITUDE), problem
            )
        require(course.times.size > 1 and (np.diff(course.times) > 0).all(), problem)
        require(name in typical.values and name in design.inputs and record.source.time_range(1), problem)
        if design.inputs[name] == CATEGORY:
            places = np.arange(len(typical.levels.get(name, ())))
            require(course.stepwise and np.isin(course.values, places).all(), problem)


def _values_kept(typical: Typical, name: str) -> list[object]:
    """List all the values of one column that a file keeps."""
    levels = typical.levels.get(name, ())
    if name == typical.time:
        return [*levels, *typical.ticks]
    return [*levels, typical.values[name]]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _HUGE


def _check_factors(record: FittedTree) -> None:
    """Run each factor on a typical row, to see that it gives the columns that its terms need."""
    design = record.design
    row = _typical_row(record)
    numeric = [part for part in parts_of(design.mean_blocks + design.random_blocks) if part.coding is None]
    for text in design.needs(random=True):
        factor = design.factors[text]
        if factor.own or _may_refuse_values(factor):  # Loading must not call the user's code.
            continue
        try:
            value = factor.evaluate(row, 1)
        except LongCARTError as error:
            raise Damaged(f"its formula cannot be computed ({error})") from None
        size = 0 if isinstance(value, Factor) else value.size
        suits = all(len(part.suffixes) == size for part in numeric if part.factor == text)
        require(suits, f"{text[:40]} does not give the columns that its terms need")


def _typical_row(record: FittedTree) -> dict[str, Value]:
    """Make one row of the formula's columns, from their typical values and any time that the file has."""
    typical = record.source.typical
    times = (*typical.ticks, *record.source.time_range(1))
    time = times[0] if times else 0.0
    row: dict[str, Value] = {}
    for name, kind in record.design.inputs.items():
        value = time if name == typical.time else typical.values[name]
        if kind == CATEGORY and not isinstance(value, bool):
            row[name] = Factor(np.zeros(1, dtype=np.intp), (value,))
        else:
            row[name] = np.array([value], float)
    return row


def _may_refuse_values(factor: Expression) -> bool:
    """Tell whether a sound factor could fail on a typical row, because of that row's values."""
    return any(
        call.function == "strict order" or call.options.get("outside") == "raise" for call in factor.calls()
    )
