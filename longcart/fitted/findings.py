"""What a user must be told about a fit, in words."""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY
from longcart._common.errors import count, examples
from longcart._common.kinds import CONTINUOUS
from longcart.data.dataset import Rows
from longcart.data.patvars import Variable
from longcart.formula.design import INTERCEPT, Design, parts_of
from longcart.instability import pvalues
from longcart.instability.outcome import ALL_MISSING, CONSTANT, NO_FIT, TESTED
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

APPROXIMATE_FOR_READERS = "These results are approximate, as they were computed from a summary of the fit."


SEVERAL_RESPONSES = "This tree has several responses. Choose one with response(name)."
NO_JOINT_FIT = (
    "The shared terms have no finite estimates: with the subgroups, they predict some responses "
    "exactly. Merge their rare levels, or share fewer terms."
)
UNSETTLED = (
    "The tree and the shared coefficients did not settle on each other, and the most likely of the "
    "trees that they passed through was kept. Its last splits are uncertain: see stability()."
)


def few_sites(leaves: list[int], is_tree: bool, takes_site_intercept: bool) -> list[str]:
    """Say that these leaves, if there are any, have too few sites for robust errors."""
    if not leaves:
        return []
    who = f"Node {examples(leaves, 10)}" if is_tree else "The model"
    remedies = ["prune the tree", "raise minbucket"] if is_tree else []
    if takes_site_intercept:
        remedies.append("give the sites a random intercept, and leave out cluster and vcov")
    remedy = ", or ".join(remedies) or "leave out cluster, and add the sites to the formula as a factor"
    return [
        f"{who} has subjects from very few sites, so its robust errors are unreliable, and NaN if there is "
        f"only one. {remedy[0].upper()}{remedy[1:]}."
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
    harms, options = [], []
    if test:
        harms.append("the classic test finds splits too easily")
        options.append('test="robust"')
    if intervals:
        harms.append("some intervals are too narrow")
        options.append('vcov="robust"')
    remedy = _remedy_for_spread(rows, time, " and ".join(options))
    return (
        f"{where} subjects' scores vary {ratio:.1f} times as much as the model expects, so "
        f"{' and '.join(harms)}. {remedy}"
    )


def _remedy_for_spread(rows: Rows, time: str | None, options: str) -> str:
    """Advise these options, or before them a random slope if the model lacks one and could have one."""
    time_is_labelled = time is not None and rows.columns[time].kind == CATEGORY
    if rows.design.random_terms != [INTERCEPT] or time_is_labelled or np.bincount(rows.subject).max() <= 2:
        return f"Pass {options}."
    if not time:
        return f"Add a random slope in a numeric column of times, or pass {options}."
    grouping = rows.design.grouping
    site = f"(1 | {grouping.site}) + " if grouping.site else ""
    return (
        f"Add a random slope, as in {site}({time} | {grouping.label}), or pass {options}. Such terms replace "
        "any random part that the formula has."
    )


def spread_in(rows: Rows, is_tree: bool, several: bool) -> str:
    """Open the sentence of `spread`, with the response's name if there are several."""
    opening = "Within the leaves, the" if is_tree else "The"
    return f"{rows.design.response_label}: {opening}" if several else opening


def aliased(names: list[str], keep: Array, is_held_out: bool) -> list[str]:
    """Name the terms, if any, that the whole cohort cannot estimate, or all who were held out."""
    lost = [name for name, kept in zip(names, keep, strict=True) if not kept]
    if not lost:
        return []
    who = "all the held-out subjects" if is_held_out else "the whole cohort"
    return [
        f"Not even {who} can estimate {examples(lost, 6)}: each is constant, is zero, or "
        "follows from the terms before it. It was left out, and is NaN. Check how it is coded, or take it "
        "out of the formula."
    ]


def hurried(nodes: list[int]) -> list[str]:
    """Say that in these nodes, if there are any, the search left some cuts untried."""
    if not nodes:
        return []
    return [
        f"In node {examples(nodes, 10)}, only the most promising cuts were refitted, since many were about "
        "as good, many had a side with no estimate, or the sides are small for so many random effects. A "
        "slightly better cut may exist. Use fewer random effects, or raise minbucket."
    ]


def unconverged(root: Node, fits: dict[int, Fit], is_tree: bool) -> list[str]:
    """Name the nodes, if any, whose own fit or a fit at one of whose cuts did not converge."""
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


def obstacles(root: Node, names: list[str], control: GrowthSettings, several: bool) -> list[str]:
    """List what may have kept the tree, of one response or `several`, from a split that the data deserved."""
    findings = []
    stuck = [leaf.id for leaf in root.leaves() if leaf.stopped == why.NO_CUT]
    if stuck and control.focus:
        findings.append(
            f"Node {examples(stuck, 10)} is unstable but was not split, as every cut of its best variable "
            "leaves a side that cannot estimate the focus, or cannot be fitted. Look for a group with few "
            "subjects in one arm, or with no events."
        )
    elif stuck:
        findings.append(
            f"Node {examples(stuck, 10)} is unstable but was not split, as every cut of its best variable "
            "leaves a side with no residual variance, with no events or with separation. Look for "
            "subjects whose response never changes, or who have too few visits."
        )
    if stuck and several:
        findings[-1] += (
            " Check too that every response was measured at all the values of that variable. If one was not, "
            "leave out that response or that variable."
        )
    tests = [node.tests for node in root.walk() if node.tests]
    untested = [name for k, name in enumerate(names) if any(own.status[k] == NO_FIT for own in tests)]
    if untested:
        findings.append(
            f"patvar {examples(untested, 10)} went untested in some node, as the model could not be fitted "
            "to the subjects who have it."
        )
    most_tested = max((len(own.tested) for own in tests), default=0)
    if control.nsim and most_tested:
        # The smallest p-value that a simulation can give is 1 / (nsim + 1).
        needed = int(1 / pvalues.first_level(control.alpha, most_tested, control.adjust) + 1e-6)
        if needed > control.nsim:
            findings.append(
                f"nsim={control.nsim} is too small: after adjustment for {count(most_tested, 'variable')}, "
                f"no one variable's p-value can fall below alpha={control.alpha:g}. Use nsim={needed} or "
                "more."
            )
    return findings


def weak_classic_tests(root: Node, variables: tuple[Variable, ...], design: Design) -> list[str]:
    """Name the discrete variables, if any, that are covariates too. The classic χ² ignores that."""
    if not root.tests:
        return []
    own_blocks = design.column_blocks[: len(design.terms)]
    in_terms = design.reads([part.factor for part in parts_of(own_blocks)])
    both = [
        variable.name
        for variable, status in zip(variables, root.tests.status, strict=True)
        if status == TESTED and variable.kind != CONTINUOUS and variable.name in in_terms
    ]
    if not both:
        return []
    return [
        f"patvar {examples(both, 10)} is in the formula too. The classic test still counts degrees of "
        "freedom for the differences that the formula has fitted, so its p-value is too large and it may "
        'miss a split. Pass test="robust".'
    ]


def skipped(root: Node, names: list[str]) -> list[str]:
    """Name the variables, if any, that were of no use even in the root."""
    if not root.tests:
        return []
    statuses = zip(names, root.tests.status, strict=True)
    useless = [name for name, status in statuses if status in (CONSTANT, ALL_MISSING)]
    return [f"Skipped as constant or all missing: {', '.join(useless)}."] if useless else []


def unmet(name: str, by_node: dict[int, int], unit: str) -> str:
    """Say how many subjects or rows had a value of a variable that the splits on it never met."""
    return (
        f"patvar {name!r} is missing, or has a level that node {examples(by_node, 10)} never met, in "
        f"{count(sum(by_node.values()), unit)}. Each went to the larger child."
    )


def no_known_subject(group: str, of_response: str, at_known_sites: bool) -> str:
    """Say that predictions for known subjects were asked for, and that none was known."""
    got = "its subgroup's mean, at its site if that is known" if at_known_sites else "its subgroup's mean"
    return (
        f"None of these values of {group!r} was in the fit{of_response}, so every row got {got}. Check the "
        "ids, or pass new subjects' visits as history=."
    )


def not_estimable(node: int, found: Estimates, x: Array, unit: str, remedy: str = "") -> list[str]:
    """Count the (p, n) combinations of coefficients, if any, that a node cannot estimate."""
    if found.aliasing is None:
        n = int(x[np.isnan(found.beta)].any(axis=0).sum())
        message = (
            f"Node {node} could not estimate some terms, and a version 1 file does not say what that "
            f"affects. For {count(n, unit)} they counted as zero, which is right only for levels that the "
            "node had. Call refit(data) to find out."
        )
    else:
        n = int(np.count_nonzero(~found.estimable(x)))
        message = (
            f"Node {node} cannot estimate {count(n, unit)}, as it has no subjects with those levels or "
            f"values. The result there is NaN.{remedy}"
        )
    return [message] if n else []
