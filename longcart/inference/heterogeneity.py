"""Tests that a quantity is the same in every subgroup, or at every value of a variable of its table."""

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart.fitted.tree import FittedTree
from longcart.inference import welch
from longcart.inference.effects import NODE, Effects
from longcart.inference.grid import Axes
from longcart.inference.wald import wald
from longcart.models.freedom import PLENTY


def heterogeneity(found: Effects, by: str) -> tuple[Axes, pd.DataFrame]:
    """Give the other axes, and an F test across `by` at each of their combinations."""
    axes = {name: values for name, values in found.axes.items() if name != by}
    tests = _across_nodes(found) if by == NODE else _across_variable(found, by)
    return axes, pd.DataFrame(tests, columns=list(welch.FTest._fields))


def axis_named(found: Effects, by: object, argument: str = "by") -> str:
    """Give the axis that a user's `by` means. `argument` is what the user's call names it."""
    if by is None or by == NODE:
        return NODE
    name = found.record.source.typical.time if by == "time" and by not in found.grid.axes else by
    known = [
        name for name, values in found.grid.axes.items() if len(values) > 1 and name not in found.contrasted
    ]
    if not isinstance(name, str) or name not in known:
        others = f" This table has {examples(known, 8)}." if known else ""
        raise LongCARTError(
            f"{argument} must name one variable that the table shows at several values, and not {by!r}."
            f"{others} To add one, name it in the by of means(), slopes() or contrasts()."
        )
    return name


def share_sites(found: Effects, first: Array, second: Array) -> Array:
    """Tell for which pairs of subgroups each estimate has robust errors that rest on the same sites.

    The pairs are given by their places among the nodes. Robust errors from separate sites have no covariance
    at all.
    """
    if not found.record.site or found.record.settings.vcov != "robust":
        return np.zeros((len(first), found.estimate.shape[1]), dtype=bool)
    with np.errstate(invalid="ignore", divide="ignore"):
        root = found.root / np.abs(found.root).max(axis=-1, keepdims=True, initial=0.0)
        return np.abs((root[first] * root[second]).sum(axis=-1)) > 1e-10


def note_few_sites(record: FittedTree, df: Array) -> None:
    """Warn if subgroups' model-based errors, with these (nodes, estimates) df, rest on one variance of few
    sites."""
    if (
        record.design.grouping.site
        and record.settings.vcov != "robust"
        and ((df < PLENTY).sum(axis=0) > 1).any()
    ):
        warn(
            "These subgroups' errors rest on the one variance between a few sites, so the degrees of "
            "freedom of their comparison are only rough. For exact ones, put the subgroup in the formula of "
            "one lmm()."
        )


def _across_nodes(found: Effects) -> list[welch.FTest]:
    """Welch's tests among the subgroups that can estimate each quantity. The whole cohort is not one."""
    own = slice(1, None) if found.has_overall else slice(None)
    if NODE in found.contrasted or len(found.nodes[own]) < 2:
        raise LongCARTError(
            "heterogeneity() compares a quantity across subgroups, so it needs a tree with a split, and a "
            'result that is not already of="node". To compare across a variable of the table, pass by.'
        )
    note_few_sites(found.record, found.df[own])
    places = np.arange(len(found.nodes))[own]
    first, second = np.triu_indices(len(places), 1)
    same_sites = share_sites(found, places[first], places[second])
    tests = [
        welch.equality_test(
            found.estimate[own, k],
            found.std_error[own, k],
            found.df[own, k],
            found.root[own, k],
            bool(same_sites[:, k].any()),
        )
        for k in range(found.estimate.shape[1])
    ]
    if any(np.isnan(test.p_value) for test in tests):
        warn(
            "Some tests of heterogeneity are NaN, as the quantity rests on shared terms alone, or fewer "
            "than two subgroups can estimate it, or the sites are too few for so many subgroups."
        )
    return tests


def _across_variable(found: Effects, by: str) -> list[welch.FTest]:
    """Wald tests within each node, whose quantities all come from one model."""
    if NODE in found.contrasted:
        raise LongCARTError(f'A result of="node" has no test across {by!r}. Add {by!r} to of instead.')
    shape = [len(values) for values in found.grid.axes.values()]
    axis = list(found.grid.axes).index(by)
    sets = np.moveaxis(np.arange(found.estimate.shape[1]).reshape(shape), axis, -1).reshape(-1, shape[axis])
    return [_within_node(found, k, points, by) for k in range(len(found.nodes)) for points in sets]


def _within_node(found: Effects, k: int, points: Array, by: str) -> welch.FTest:
    points = points[~np.isnan(found.std_error[k, points])]
    if len(points) < 2:
        return welch.FTest()
    root = np.diff(found.root[k, points], axis=0)
    vectors, sizes, _ = np.linalg.svd(root, full_matrices=False)
    independent = sizes > 1e-7 * found.std_error[k, points].max()
    if not independent.any():
        warn(
            f"The model makes this quantity the same at every value of {by!r}, so there is nothing to test. "
            f"Add its interaction with {by!r} to the formula."
        )
        return welch.FTest()
    # A model may allow fewer differences than there are values, as a straight line does.
    turn = np.eye(len(root)) if independent.sum() == len(root) else vectors[:, independent]
    x, values = np.diff(found.x[k][:, points], axis=1) @ turn, np.diff(found.estimate[k, points]) @ turn
    estimates = found.record.source.estimates(found.nodes[k])
    statistic, denominator = wald(estimates, x, values, found.record.settings.vcov, turn.T @ root)
    return welch.FTest(statistic, len(values), denominator, welch.f_tail(statistic, len(values), denominator))
