"""Regrowing a tree many times, in parallel, with one random stream a replicate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from longcart._common.arrays import Array
from longcart._common.progress import Progress
from longcart.fitted.data import SubjectData
from longcart.fitted.tree import FittedTree
from longcart.models.base import Fit, Model
from longcart.tree.grow import Baseline, Grower, GrowthSettings
from longcart.tree.node import FIT_FAILED, Node

Outcome = TypeVar("Outcome")
BATCHES = 50  # Enough for a smooth progress bar, and few enough that sending the data costs little.


@dataclass(frozen=True)
class Regrower:
    """All that a worker needs: cross-products and codes, but no rows and no formula."""

    model: Model
    baseline: Baseline
    control: GrowthSettings
    subjects: Array

    @classmethod
    def of(cls, record: FittedTree, data: SubjectData, root: Fit) -> "Regrower":
        subjects = data.baseline.canonical_order(data.model, root.subjects)
        return cls(data.model, data.baseline, record.settings.control, subjects)

    def grow(
        self, subjects: Array, rng: np.random.Generator, fit: Fit | None = None
    ) -> tuple[Node, dict[int, Fit]] | None:
        """A tree on these subjects and its fits, or None if one failed. `fit` is the root's, if known."""
        fit = fit or self.model.fit([subjects])[0]
        if fit is None:
            return None
        grower = Grower(self.model, self.baseline, replace(self.control, seed=int(rng.integers(2**32))))
        root = grower.grow(fit, self.baseline.columns(subjects))
        return None if any(leaf.stopped == FIT_FAILED for leaf in root.leaves()) else (root, grower.fits)


@dataclass(frozen=True)
class Replication:
    """How to run replicates. Their results do not depend on `n_jobs`."""

    seed: int
    n_jobs: int | None = 1
    show: bool | str = False

    def map(self, task: Callable[[int, np.random.Generator], Outcome], n: int, label: str) -> list[Outcome]:
        from joblib import Parallel, delayed

        batches = np.array_split(np.arange(n), min(n, BATCHES))
        outcomes: list[Outcome] = []
        with Progress(self.show, label) as progress:
            jobs = (delayed(_batch)(task, self.seed, batch.tolist()) for batch in batches)
            try:
                parallel = Parallel(n_jobs=self.n_jobs, return_as="generator")
            except ValueError:  # Some backends give their results only at the end.
                parallel = Parallel(n_jobs=self.n_jobs)
            for done in parallel(jobs):
                outcomes += done
                progress.advance(len(done) / n)
        return outcomes


def _batch(
    task: Callable[[int, np.random.Generator], Outcome], seed: int, numbers: list[int]
) -> list[Outcome]:
    return [task(k, np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k,)))) for k in numbers]
