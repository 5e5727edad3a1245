"""What a user must be told about a fit, in words."""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY
from longcart._common.errors import count, examples
from longcart.data.dataset import Rows
from longcart.formula.design import INTERCEPT
from longcart.instability import pvalues
from longcart.instability.outcome import ALL_MISSING, CONSTANT, NO_FIT
from longcart.models.base import Fit
from longcart.models.estimates import Estimates
from longcart.tree import node as why
from longcart.tree.grow import GrowthSettings
from longcart.tree.node import Node

APPROXIMATE = (
    "This tree comes from a version 1 file, so these results are approximate: degrees of freedom are the "
    "smallest among the coefficients used, a number with two values is held at its commoner one, and a "
    "column that was computed from time does not go along with it. For exact results, call refit(data) first."
)


SEVERAL_RESPONSES = "This tree has several responses. Choose one with response(name)."
NO_JOINT_FIT = (
    "The shared terms have no finite estimates: with the subgroups, they predict some responses "
    "exactly. Merge their rare levels, or share fewer terms."
)
UNSETTLED = (
    "The tree and the shared coefficients did not settle on each other, and the most likely of the "
    "trees that they passed through was kept. Its last splits are uncertain: see stability()."
)


def few_sites(leaves: list[int], is_tree: bool) -> list[str]:
    if not leaves:
        return []
    who = f"Node {examples(leaves, 10)}" if is_tree else "The model"
    remedy = "give the sites a random intercept, and leave out cluster and vcov"
    return [
        f"{who} has subjects from very few sites, so its robust errors are unreliable, and NaN if there is "
        f"only one. {'Prune the tree, or else' if is_tree else 'Instead,'} {remedy}."
    ]


def no_error(site: str | None) -> str:
    """Say why an estimate has no robust standard error."""
    unit = f"value of {site}" if site else "subject"
    return (
        f"An estimate that rests on a single {unit} has no robust standard error, as nothing shows how "
        "much it would vary."
    )


def spread(
    ratio: float, rows: Rows, time: str | None, where: str, test: bool = False, intervals: bool = False
) -> str:
    """Say that the subjects' scores vary `ratio` times as much as they should.

    That harms the classic `test`, the `intervals`, or both. `where` opens the sentence, as `spread_in` gives
    it.
    """
    design, harms, options = rows.design, [], []
    if test:
        harms.append("the classic test finds splits too easily")
        options.append('test="robust"')
    if intervals:
        harms.append("the intervals are too narrow")
        options.append('vcov="robust"')
    remedy = f"Pass {' and '.join(options)}."
    has_time = time is None or rows.columns[time].kind != CATEGORY
    if design.random_terms == [INTERCEPT] and has_time and np.bincount(rows.subject).max() > 2:
        site = f"(1 | {design.grouping.site}) + " if design.grouping.site else ""
        how = f", as in {site}({time} | {design.grouping.label})" if time else " in time"
        remedy = f"Add a random slope{how}, or pass {' and '.join(options)}."
        if time:
            remedy += " Such terms replace any random part that the formula has."
    return (
        f"{where} subjects' scores vary {ratio:.1f} times as much as the model expects, so "
        f"{' and '.join(harms)}. {remedy}"
    )


def spread_in(rows: Rows, is_tree: bool, several: bool) -> str:
    opening = "Within the leaves, the" if is_tree else "The"
    return f"{rows.design.response_label}: {opening}" if several else opening


def aliased(names: list[str], keep: Array) -> list[str]:
    lost = [name for name, kept in zip(names, keep, strict=True) if not kept]
    return [
        f"Not even the whole cohort can estimate {examples(lost, 6)}: each is constant, is zero, or "
        "follows from the terms before it. It was left out, and is NaN. Check how it is coded, or take it "
        "out of the formula."
    ] * bool(lost)


def hurried(nodes: list[int]) -> list[str]:
    if not nodes:
        return []
    return [
        f"In node {examples(nodes, 10)}, many cuts were about as good, or the sides are small for so many "
        "random effects, and only the most promising cuts were refitted. A slightly better cut may exist. "
        "Use fewer random effects, or raise minbucket."
    ]


def unconverged(root: Node, fits: dict[int, Fit], is_tree: bool) -> list[str]:
    failed = [
        node.id
        for node in root.walk()
        if node.stopped == why.FIT_FAILED or not fits[node.id].likelihood.converged
    ]
    if not failed:
        return []
    binary = (
        "With a binary response, check that some subjects have both outcomes, and that no term alone "
        "predicts it."
    )
    if not is_tree:
        return [
            "The mixed model did not converge, so its estimates are unreliable. Use fewer random effects. "
            f"{binary}"
        ]
    return [
        f"The mixed model did not converge in node {examples(failed, 10)} or at one of its cuts, so its "
        "estimates are unreliable and it was not split further. Use fewer random effects, or raise "
        f"minbucket. {binary}"
    ]


def obstacles(root: Node, names: list[str], control: GrowthSettings) -> list[str]:
    """What may have kept the tree from a split that the data deserved."""
    findings = []
    if stuck := [leaf.id for leaf in root.leaves() if leaf.stopped == why.NO_CUT]:
        findings.append(
            f"Node {examples(stuck, 10)} is unstable but was not split, as every cut of its best variable "
            "leaves a side with no residual variance, with no events or with separation. Look for "
            "subjects whose response never changes, or who have too few visits."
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
    return findings


def skipped(root: Node, names: list[str]) -> list[str]:
    statuses = zip(names, root.tests.status, strict=True) if root.tests else ()
    useless = [name for name, status in statuses if status in (CONSTANT, ALL_MISSING)]
    return [f"Skipped as constant or all missing: {', '.join(useless)}."] if useless else []


def unmet(name: str, by_node: dict[int, int], unit: str) -> str:
    return (
        f"patvar {name!r} is missing, or has a level that node {examples(by_node, 10)} never met, in "
        f"{count(sum(by_node.values()), unit)}. Each went to the larger child."
    )


def no_known_subject(group: str, at_known_sites: bool) -> str:
    got = "its subgroup's mean, at its site if that is known" if at_known_sites else "its subgroup's mean"
    return (
        f"None of these values of {group!r} was in the fit, so every row got {got}. Check the ids, or pass "
        "new subjects' visits as history=."
    )


def not_estimable(node: int, found: Estimates, x: Array, unit: str) -> list[str]:
    """About those of the (p, n) combinations that a node cannot estimate."""
    if found.aliasing is None:
        n = int(x[np.isnan(found.beta)].any(axis=0).sum())
        return [
            f"Node {node} could not estimate some terms, and a version 1 file does not say what that "
            f"affects. For {count(n, unit)} they counted as zero, which is right only for levels that the "
            "node had. Call refit(data) to find out."
        ] * bool(n)
    n = int(np.count_nonzero(~found.estimable(x)))
    return [
        f"Node {node} cannot estimate {count(n, unit)}, as it has no subjects with those levels or values. "
        "The result there is NaN."
    ] * bool(n)
