"""Growing a tree, by the five steps of the paper's algorithm."""

from dataclasses import dataclass, field

import numpy as np

from longcart._common.arrays import Array
from longcart._common.progress import Progress
from longcart.instability.battery import run_tests
from longcart.instability.columns import Columns
from longcart.instability.outcome import TestingRules, Tests
from longcart.instability.pvalues import first_level
from longcart.instability.scan import Scan
from longcart.models.base import Fit, Model, Scores
from longcart.tree import node as why
from longcart.tree.baseline import Baseline
from longcart.tree.cuts import CutSearch, by_likelihood
from longcart.tree.focus import by_focus, wald
from longcart.tree.node import ROOT, Node, child_ids, depth_of


@dataclass(frozen=True)
class GrowthSettings:
    """The rules of growth."""

    alpha: float = 0.05
    minsplit: int = 40
    minbucket: int | None = 20  # None only where variables are tested and no tree is grown.
    maxdepth: int = 30
    test: str = "classic"
    adjust: str = "hochberg"
    nsim: int = 0
    seed: int = 0
    focus: tuple[int, ...] = ()  # The places of its coefficients in the model that grows the tree.

    @property
    def rules(self) -> TestingRules:
        return TestingRules(
            test=self.test,
            adjust=self.adjust,
            nsim=self.nsim,
            minbucket=self.minbucket,
            focus=self.focus,
            alpha=self.alpha,
        )

    def fewest_sites(self, n_variables: int, n_coefficients: int) -> int:
        """Give the fewest sites with which a test could be significant."""
        level = first_level(self.alpha, n_variables, self.adjust)
        for_flips = int(2 - np.log2(level))  # Flips give p ≥ 2 / 2^sites.
        return max((len(self.focus) or n_coefficients) + 3, for_flips)


@dataclass
class Grower:
    """Grows one tree, and keeps each node's fit and each leaf's scores."""

    model: Model
    baseline: Baseline
    control: GrowthSettings
    progress: Progress = field(default_factory=Progress)
    fits: dict[int, Fit] = field(default_factory=dict)
    leaf_scores: list[Scores] = field(default_factory=list)
    hurried: list[int] = field(default_factory=list)  # Nodes whose search left some cuts untried.

    def grow(self, fit: Fit, columns: Columns, number: int = ROOT) -> Node:
        """Grow the subtree of the subjects of `fit`, whose partitioning variables are `columns`."""
        control = self.control
        scores = self.model.scores(fit)
        self.fits[number] = fit
        # A guess at this subtree's share of the work, of which its own split takes a third.
        work = len(fit.subjects) / len(self.fits[ROOT].subjects) * (2 / 3) ** depth_of(number)

        def leaf(reason: str, tests: Tests | None = None) -> Node:
            self.leaf_scores.append(scores)
            self.progress.advance(work)
            return Node(number, fit.likelihood, tests, stopped=reason)

        if not fit.likelihood.converged:
            return leaf(why.FIT_FAILED)
        if depth_of(number) >= control.maxdepth:
            return leaf(why.MAXDEPTH)
        if len(fit.subjects) < control.minsplit:
            return leaf(why.MINSPLIT)

        # Step 1. Test each partitioning variable, adjusting for their number.
        tests = node_tests(self.model, fit, scores, columns, control.rules, [control.seed, number])
        self.progress.tick()

        # Step 2. Stop if none is significant; otherwise take the one with the smallest p-value.
        variable = tests.winner()
        if variable is None:
            return leaf(why.NO_CANDIDATE, tests)
        if not tests.is_significant(variable, control.alpha):
            return leaf(why.NOT_SIGNIFICANT, tests)

        # Steps 3 and 4. Of all its cuts, take the one that improves the likelihood, or parts the focus, most.
        scan = Scan(scores, control.focus, columns.arms) if control.focus else None
        judge = by_likelihood(self.model, fit, self.progress.tick) if scan is None else by_focus(scan)
        search = CutSearch(judge, scores, control.minbucket or 1)
        found = search.best(columns, variable, self.baseline.scales[variable])
        if not search.converged:
            return leaf(why.FIT_FAILED, tests)
        if found is None:
            return leaf(why.NO_CUT, tests)
        split, goes_left = found
        if not search.exhaustive:
            self.hurried.append(number)
        left, right = self.model.fit([fit.subjects[goes_left], fit.subjects[~goes_left]], near=fit)
        gain = None if scan is None else wald(scan, goes_left, columns.sites)
        if left is None or right is None or (scan is not None and gain is None):
            return leaf(why.NO_CUT, tests)

        # Step 5. Do the same in each child.
        self.progress.advance(work / 3)
        left_id, right_id = child_ids(number)
        children = (
            self.grow(left, columns.subset(goes_left), left_id),
            self.grow(right, columns.subset(~goes_left), right_id),
        )
        return Node(number, fit.likelihood, tests, split, children, focus_gain=gain)


def scores_among(model: Model, fit: Fit, observed: Array) -> Scores | None:
    """Give the scores of some of a node's subjects, under the model refitted to them alone."""
    (refit,) = model.fit([fit.subjects[observed]], near=fit)
    return model.scores(refit) if refit is not None and refit.likelihood.converged else None


def node_tests(
    model: Model, fit: Fit, scores: Scores, columns: Columns, rules: TestingRules, seed: list[int]
) -> Tests:
    """Test each partitioning variable in one node, with a refit for those that some subjects lack."""
    return run_tests(columns, scores, lambda observed: scores_among(model, fit, observed), rules, seed)
