"""From a user's question about means, slopes or contrasts to the estimates that answer it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart.families import scales
from longcart.families.scales import Measure, Scale
from longcart.fitted import findings
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.tree import FittedTree
from longcart.inference import extrapolation, following, order, precision, welch
from longcart.inference.axes import known_name, names_in, read_axes
from longcart.inference.effects import NODE, STATISTICS, Difference, Effects, Question
from longcart.inference.grid import Grid, note_doubts, reference_grid
from longcart.inference.heterogeneity import note_few_sites, share_sites
from longcart.inference.pairs import Pairing
from longcart.inference.population import population_grid
from longcart.inference.slopes import slope_grid
from longcart.models.estimates import Estimates, narrowed, row_norms
from longcart.tree.node import way_up

METHODS = ("reference", "pairwise", "consecutive")
OVER_POPULATION = "Means are averaged over the random effects, and so describe the population."


@dataclass(frozen=True)
class Comparing:
    """What contrasts compare, and how."""

    of: object
    method: str = "reference"
    reference: object = None
    adjust: str = "none"


def means(record: FittedTree, nodes: list[int], question: Question) -> Effects:
    """Estimate each node's mean at the points that `at` and `by` choose."""
    nodes, measure = _with_overall(nodes, question), _measure(record, question)
    axes = read_axes(record, question.at, {"by": names_in("by", question.by)})
    plain = reference_grid(record, axes)
    note_doubts(record, plain)
    extrapolation.note_outside_rules(record, nodes, plain)
    scale = record.scale_of_means(question.scale)
    if measure is not None:
        scale = replace(scale, undo=measure.to_mean, slope=measure.slope_of_mean, meaning=OVER_POPULATION)
    grids = _grids(record, nodes, plain, [], question, measure)
    found = _evaluate(record, "means", question, plain, grids, scale)
    return replace(found, exposures=plain.offset)


def slopes(record: FittedTree, nodes: list[int], question: Question) -> Effects:
    """Estimate each node's rate of change in time at the points that `at` and `by` choose."""
    nodes = _with_overall(nodes, question)
    axes = read_axes(record, question.at, {"by": names_in("by", question.by)})
    plain = slope_grid(record, axes)
    time = str(record.source.typical.time)
    # A slope is a contrast across time, so for the warnings time is an axis even where it was held.
    with_time_axis = replace(
        plain,
        axes={time: [plain.held.get(time)]} | plain.axes,
        held={name: value for name, value in plain.held.items() if name != time},
    )
    note_doubts(record, with_time_axis, contrasted=[time])
    if time in plain.held:  # The one time that is held may be none at which the rows' values occur.
        following.note_held(record, [time], plain.axes)
    extrapolation.note_outside_rules(record, nodes, plain, contrasted=[time])
    grids = _weighted(record, nodes, plain, question, lambda counts: slope_grid(record, axes, counts))
    return _evaluate(record, "slopes", question, plain, grids, scales.SLOPES)


def contrasts(record: FittedTree, nodes: list[int], question: Question, comparing: Comparing) -> Effects:
    """Estimate the differences across the variables in `of`. With several, they are of differences."""
    names, others = names_in("of", comparing.of), names_in("by", question.by)
    # These are compared within each node. "time" and the time column's own name are one variable.
    within = list(dict.fromkeys(known_name(record, "of", name) for name in names if name != NODE))
    if not names or set(within) & {known_name(record, "by", name) for name in others}:
        raise LongCARTError("of must name what to compare, and by must name other variables than those.")
    if NODE in names and question.overall:
        raise LongCARTError(
            'of="node" compares the subgroups, and the whole cohort is not one. Leave out overall.'
        )
    nodes, measure = _with_overall(nodes, question), _measure(record, question)
    compared = [*within, NODE] if NODE in names else within
    pairing = Pairing(comparing.method, _references(record, compared, comparing))

    axes = read_axes(record, question.at, {"by": others, "of": within})
    if comparing.method == "consecutive":
        chosen = read_axes(record, question.at, {})
        axes |= {name: order.for_consecutive(record, name) for name in within if name not in chosen}
    axes = {name: axes[name] for name in [name for name in axes if name not in within] + within}
    plain = reference_grid(record, axes, within)
    note_doubts(record, plain, within)
    extrapolation.note_outside_rules(record, nodes, plain, within)
    extrapolation.note_times_of_grid(record, nodes, plain)
    exposures = plain.offset if question.compare == "difference" and measure is not None else None

    grids = _grids(record, nodes, plain, within, question, measure)
    for name in within:
        plain = _across_variable(plain, name, axes[name], pairing)
        grids = {node: _across_variable(grid, name, axes[name], pairing) for node, grid in grids.items()}
    if within and not following.bearing_on(record, within):
        _warn_of_no_term(record, within, is_zero=measure is None or len(within) == 1)
    scale = _for_differences(record, question.scale) if measure is None else measure.scale
    found = replace(
        _evaluate(
            record,
            "contrasts",
            question,
            plain,
            grids,
            scale if measure is None else replace(scale, meaning=OVER_POPULATION),
        ),
        adjust=comparing.adjust,
        by_default=comparing.method == "reference" and comparing.reference is None,
        exposures=exposures,
    )
    if NODE in names:
        found = _across_nodes(found, pairing)
    _check_adjustment(found, comparing)
    return found


def _with_overall(nodes: list[int], question: Question) -> list[int]:
    return list(dict.fromkeys([1, *nodes])) if question.overall else nodes


def _measure(record: FittedTree, question: Question) -> Measure | None:
    """Give the scale on which means over the population are compared, or None for the model's own means."""
    measures, label = record.family.measures(), record.design.response_label
    if not question.population:
        if question.compare is None:
            return None
        if not measures:
            raise LongCARTError(
                f"compare is for binary responses and counts, and {label} is neither. Leave it out."
            )
        raise LongCARTError(
            'compare is for means over the population. Pass population=True and scale="original".'
        )
    if question.scale != "original":
        raise LongCARTError(
            'population=True averages on the scale of the response. Pass scale="original" too.'
        )
    if not measures:  # The mean of a linear model is that of the population already.
        if not record.scale_of_means("original").is_model or question.compare not in (None, "difference"):
            raise LongCARTError(
                f"population and compare are for binary responses and counts, and {label} is neither. Leave "
                "them out. A Gaussian mean is that of the population already, on the model's scale."
            )
        return None
    if question.compare not in (None, *measures):
        raise LongCARTError(
            f"For {label}, compare must be one of {examples(measures)}, not {question.compare!r}."
        )
    return measures[question.compare or next(iter(measures))]


def _grids(
    record: FittedTree,
    nodes: list[int],
    plain: Grid,
    within: list[str],
    question: Question,
    measure: Measure | None,
) -> dict[int, Grid]:
    """Give each node's columns for its means. `plain` are those with equal weights."""
    if measure is None:
        return _weighted(
            record, nodes, plain, question, lambda counts: reference_grid(record, plain.axes, within, counts)
        )
    grids = {
        node: population_grid(record, node, plain.axes, _counts(record, node, question), measure)
        for node in nodes
    }
    for name, times in grids[nodes[0]].unknown.items():  # Nothing drops out of a difference of such means.
        following.note_unknown(record, name, times)
    for node, grid in grids.items():
        if np.isnan(grid.offset).any() and not grid.unknown:
            found, remedy = record.source.estimates(node), _own_levels(record, node, question, plain)
            warn(*findings.not_estimable(node, found, _columns(plain), "point", remedy))
    return grids


def _weighted(
    record: FittedTree,
    nodes: list[int],
    plain: Grid,
    question: Question,
    build: Callable[[Frequencies | None], Grid],
) -> dict[int, Grid]:
    if question.weights == "equal" or not plain.averaged:
        return dict.fromkeys(nodes, plain)
    return {node: build(_counts(record, node, question)) for node in nodes}


def _counts(record: FittedTree, node: int, question: Question) -> Frequencies | None:
    if question.weights == "equal":
        return None
    counts = record.source.frequencies(node)
    if counts is None:
        raise LongCARTError(
            'weights="proportional" needs the counts in each subgroup, which an older file does not '
            "hold. Call refit(data) first."
        )
    return counts


def _references(record: FittedTree, compared: list[str], comparing: Comparing) -> dict[str, object]:
    """Give the value that the user chose to compare the others with, by variable."""
    reference = comparing.reference
    if reference is None:
        return {}
    if comparing.method != "reference":
        raise LongCARTError(f'method="{comparing.method}" has no reference. Leave out one of the two.')
    if not isinstance(reference, Mapping):
        if len(compared) > 1:
            raise LongCARTError(
                "of names several variables, so reference must say whose it is, as in "
                f"reference={{{compared[-1]!r}: ...}}."
            )
        return {compared[0]: reference}
    given = {
        name if name == NODE else known_name(record, "reference", name): value
        for name, value in reference.items()
    }
    stray = [name for name in given if name not in compared]
    if stray:
        raise LongCARTError(f"reference names {stray[0]!r}, which is not compared. Add it to of.")
    return given


def _check_adjustment(found: Effects, comparing: Comparing) -> None:
    wanted = {"tukey": "pairwise", "dunnett": "reference"}.get(comparing.adjust, comparing.method)
    if comparing.method != wanted:
        raise LongCARTError(
            f'adjust="{comparing.adjust}" is for method="{wanted}". Pass that too, or use adjust="holm".'
        )
    several = [name for name in found.contrasted if len(found.axes[name]) > 1]
    if comparing.adjust != "none" and not several and found.estimate.size > 1:
        warn(
            f'adjust="{comparing.adjust}" changes nothing here. It adjusts within each set of contrasts, '
            "which is one subgroup at one point of at and by, and each set has just one. To adjust across "
            "the rows, pass their p-values from to_frame() to multipletests() of statsmodels."
        )
    if comparing.adjust == "tukey" and len(several) > 1:
        raise LongCARTError(
            f"Tukey's adjustment is for all the pairs of one variable, and here {several[0]!r} and "
            f"{several[1]!r} both have several pairs. Give at just two values of one of them, or use "
            'adjust="holm".'
        )


def _warn_of_no_term(record: FittedTree, within: list[str], is_zero: bool) -> None:
    names = " and ".join(map(repr, within))
    if len(within) > 1:
        names += " together"
    term = ":".join(_as_written(record, name) for name in within)
    outcome = "is zero whatever the data say" if is_zero else "comes only from the curve of the link"
    warn(
        f"No term of the model changes with {names}, so this difference {outcome}. To estimate it, add "
        f"{term} to the formula."
    )


def _as_written(record: FittedTree, name: str) -> str:
    """The factor by which a column is in the formula, such as C(t) for t."""
    design = record.design
    return next((text for text in design.needs(random=False) if design.reads([text]) == [name]), name)


def _for_differences(record: FittedTree, scale: str) -> Scale:
    """Give the scale that a user asks for by name, as it applies to a difference."""
    found = record.scale_of_means(scale).for_differences
    if found is None:
        raise LongCARTError(
            f"A difference in {record.design.response_label} has no counterpart on the original scale, as "
            'only a plain log turns differences into ratios. Use scale="model" here, and '
            'means(scale="original").'
        )
    return found


def _across_variable(grid: Grid, name: str, values: list[Any], pairing: Pairing) -> Grid:
    """Replace one axis of a grid by the differences between its `values`."""
    if len(values) < 2:
        raise LongCARTError(f"Comparing across {name!r} needs at least two values of it in at.")
    later, earlier = pairing.places(name, values, n_others=grid.offset.size // len(values))
    axis = list(grid.axes).index(name) - len(grid.axes)  # Counted from the end, as x has one more in front.

    def differences(array: Array) -> Array:
        a, b = array.take(later, axis), array.take(earlier, axis)
        return np.where(np.abs(a - b) <= 1e-14 * np.abs(a), 0.0, a - b)  # What rounding leaves is zero.

    labels = [Difference(values[j], values[k]) for j, k in zip(later, earlier, strict=True)]
    return replace(
        grid, axes=grid.axes | {name: labels}, x=differences(grid.x), offset=differences(grid.offset)
    )


def _across_nodes(found: Effects, pairing: Pairing) -> Effects:
    """Replace the nodes by the differences between them."""
    if len(found.nodes) < 2:
        raise LongCARTError(f"Comparing across {NODE!r} needs a tree with a split.")
    later, earlier = pairing.places(NODE, found.nodes, n_others=found.estimate.shape[1])
    error_a, error_b = found.std_error[later], found.std_error[earlier]
    root = found.root[later] - found.root[earlier]
    note_few_sites(found.record, found.df)
    same_sites = share_sites(found, np.array(later), np.array(earlier))
    std_error = row_norms(root.reshape(error_a.size, -1)).reshape(error_a.shape)
    is_shared = (std_error <= 1e-10 * error_a) & (error_a > 0)  # What rounding leaves is zero.
    if is_shared.any():
        warn(
            "Some of these differences rest on shared terms alone, and so are zero whatever the data say. To "
            "let a term differ between subgroups, move it from shared to the formula."
        )
    std_error = np.where(is_shared, 0.0, std_error)
    return replace(
        found,
        nodes=[Difference(found.nodes[j], found.nodes[k]) for j, k in zip(later, earlier, strict=True)],
        estimate=np.where(is_shared, 0.0, found.estimate[later] - found.estimate[earlier]),
        std_error=np.where(np.isnan(error_a + error_b), np.nan, std_error),
        df=welch.df_of_difference(error_a, found.df[later], error_b, found.df[earlier], same_sites),
        root=root,
    )


def _evaluate(
    record: FittedTree, kind: str, question: Question, plain: Grid, grids: dict[int, Grid], scale: Scale
) -> Effects:
    """Estimate xᵀβ + offset in each node, at each point of its grid."""
    clashing = [name for name in plain.axes if name == NODE or name in STATISTICS]
    if clashing:
        raise LongCARTError(
            f"A variable of the grid has the name of a column of the result. Rename it: {clashing}."
        )
    nodes, p = list(grids), len(plain.x)
    extrapolation.note_times_of_grid(record, nodes, plain)
    precision.note_approximate_file(record, nodes[0])
    tangents = np.array([_columns(grid) for grid in grids.values()])
    root = tangents.swapaxes(1, 2) @ _roots(record, nodes, tangents.shape[1])
    estimate, std_error, df = np.empty((3, *root.shape[:2]))
    for k, (node, grid) in enumerate(grids.items()):
        found, x = record.source.estimates(node), tangents[k, :p]
        warn(*findings.not_estimable(node, found, x, "point", _own_levels(record, node, question, plain)))
        estimate[k] = found.mean(x) + grid.offset.ravel()
        is_known, error = ~np.isnan(estimate[k]), found.error_of(x)
        if np.isnan(error[is_known]).any():
            precision.warn_of_no_error(record, node, f"some of these {kind}")
        if tangents.shape[1] > p:  # The variances have their share in it.
            error = np.where(np.isnan(error), np.nan, row_norms(root[k]))
        std_error[k] = np.where(is_known, error, np.nan)
        df[k] = np.where(is_known, found.df_of(x), np.nan)
    return Effects(
        record=record,
        kind=kind,
        question=question,
        nodes=nodes,
        grid=plain,
        x=tangents[:, :p],
        estimate=estimate,
        std_error=std_error,
        df=df,
        root=root,
        scale=scale,
    )


def _own_levels(record: FittedTree, node: int, question: Question, grid: Grid) -> str:
    """Advise proportional weights where a node's rule rules out levels that are averaged equally."""
    splits = [record.nodes[child // 2].split for child in way_up(node)]
    in_rule = {record.variables[split.variable].name for split in splits if split}
    if question.weights != "equal" or not in_rule & set(grid.averaged):
        return ""
    return ' To average over the levels that it does have, pass weights="proportional".'


def _columns(grid: Grid) -> Array:
    return grid.x.reshape(len(grid.x), -1)


def _roots(record: FittedTree, nodes: list[int], size: int) -> Array:
    """Give a root (nodes, size, K) of the covariance of all the nodes' first `size` parameters.

    The whole cohort is never compared with its subgroups, so its covariance with them is left out.
    """

    def root_of(found: Estimates) -> Array:
        if size == len(found.solution):
            return found.cov_root
        assert found.cov_re_root is not None
        return np.vstack(
            [found.cov_root, np.nan_to_num(found.cov_re_root).reshape(-1, found.cov_root.shape[1])]
        )

    roots = [root_of(record.source.estimates(node)) for node in nodes]
    if record.nodes_covary and len(nodes) > 1:
        apart = roots[:1] if nodes[0] == 1 else []
        roots = [*apart, narrowed(np.vstack(roots[len(apart) :]))]
    return scipy.linalg.block_diag(*map(narrowed, roots)).reshape(len(nodes), size, -1)
