"""The tree, its tests and resampling need nothing but the protocol: here they run on a model of a mean."""

from dataclasses import dataclass

import numpy as np

from longcart.fitted.selection import Pruning
from longcart.models.base import BestCut, Fit, Likelihood, Scores
from longcart.resampling.crossvalidation import cross_validate
from longcart.resampling.replicates import Regrower, Replication
from longcart.tree.baseline import Baseline
from longcart.tree.grow import Grower, GrowthSettings
from longcart.tree.prune import path, prune


@dataclass(frozen=True)
class MeanFit(Fit):
    mean: float


@dataclass(frozen=True)
class MeanModel:
    """One value a subject, normal with variance 1."""

    y: np.ndarray

    def fit(self, sets, near=None):
        means = [self.y[subjects].mean() for subjects in sets]
        return [
            MeanFit(s, Likelihood(-0.5 * ((self.y[s] - mean) ** 2).sum(), len(s), len(s), 1, 0, True), mean)
            for s, mean in zip(sets, means, strict=True)
        ]

    def scores(self, fit, subjects=None):
        subjects, n = fit.subjects if subjects is None else subjects, len(fit.subjects)
        values = (self.y[subjects] - fit.mean)[None] / np.sqrt(n)
        return Scores(values, np.array([True]), lambda: np.full((1, *values.shape), 1 / n), lambda: np.eye(1))

    def best_cut(self, subjects, left, right, parent, tick):
        sides = (self.fit([subjects[side.members(k)] for side in (left, right)]) for k in range(len(left)))
        costs = [-2 * (a.likelihood.loglik + b.likelihood.loglik) for a, b in sides]
        return BestCut(int(np.argmin(costs)), min(costs))

    def subject_logliks(self, fit, subjects):
        return -0.5 * (self.y[subjects] - fit.mean) ** 2

    def sort_keys(self, subjects):
        return [self.y[subjects]]


def test_a_second_model_grows_prunes_and_cross_validates():
    rng, everyone = np.random.default_rng(0), np.arange(300)
    codes = np.array([rng.integers(0, 2, 300), rng.integers(0, 10, 300), rng.integers(0, 10, 300)], np.int32)
    model = MeanModel(rng.normal(size=300) + 5 * codes[0] + 2 * codes[0] * (codes[1] > 4))
    baseline = Baseline(("nominal", "continuous", "continuous"), codes, (np.arange(10.0),) * 3)
    for test in ("classic", "robust"):
        settings = GrowthSettings(alpha=0.9, test=test, adjust="none")
        root = Grower(model, baseline, settings).grow(model.fit([everyone])[0], baseline.columns(everyone))
        assert len(root.leaves()) > 3
        splits = [(node.split.variable, node.split.cutoff) for node in prune(root, 20).walk() if node.split]
        assert splits == [(0, None), (1, 4.0)]
        regrower = Regrower(model=model, baseline=baseline, control=settings, subjects=everyone)
        found = cross_validate(regrower, root, path(root), Pruning(folds=5, rule="1se"), Replication(seed=1))
        assert found.n_leaves[found.chosen] == 3
