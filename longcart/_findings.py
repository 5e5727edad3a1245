"""What a user must be told about a fit, in words."""

from longcart._errors import count, examples
from longcart.data.design import INTERCEPT, Design
from longcart.instability import pvalues
from longcart.instability.battery import ALL_MISSING, CONSTANT, NO_FIT
from longcart.mixed.model import Fit
from longcart.tree import node as why
from longcart.tree.grow import Control
from longcart.tree.node import Node


def spread(ratio: float, design: Design, time: str) -> str:
    remedy = f"Add a random slope, as in ({time} | {design.group})"
    if design.random_terms != [INTERCEPT]:
        remedy = "Give a random slope to every term that varies within subjects"
    return (
        f"Within the leaves, the subjects' scores vary {ratio:.1f} times as much as the model expects, so "
        f'the classic test finds splits too easily. {remedy}, or pass test="robust".'
    )


def unconverged(root: Node, fits: dict[int, Fit]) -> list[str]:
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


def obstacles(root: Node, names: list[str], control: Control) -> list[str]:
    """What may have kept the tree from a split that the data deserved."""
    findings = []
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
