"""Regrowing a tree many times, in parallel, with one random stream a replicate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import warn
from longcart._common.progress import Progress
from longcart.fitted.data import Growth, SubjectData
from longcart.fitted.selection import JointSubtrees
from longcart.fitted.tree import FittedTree
from longcart.models.base import Fit, Model, Sharing
from longcart.tree import prune
from longcart.tree.alternation import Grown, grow
from longcart.tree.baseline import Baseline
from longcart.tree.grow import GrowthSettings
from longcart.tree.node import FIT_FAILED, Node

Outcome = TypeVar("Outcome")
BATCHES = 50  # Enough for a smooth progress bar, and few enough that sending the data costs little.


@dataclass(frozen=True)
class Regrower:
    """All that a worker needs: the model and the codes, but no formula and no labels."""

    model: Model
    baseline: Baseline
    control: GrowthSettings
    subjects: Array
    sharing: Sharing | None = None

    @classmethod
    def of(cls, record: FittedTree, data: SubjectData, growth: Growth, subjects: Array) -> "Regrower":
        return cls(
            model=growth.model,
            baseline=data.baseline,
            control=record.selection.control,
            subjects=data.baseline.canonical_order(data.model, subjects),
            sharing=growth.sharing,
        )

    @property
    def n_units(self) -> int:
        """The number of sites, or else of subjects."""
        return int(self.baseline.units(self.subjects).max()) + 1

    def members(self, units: Array) -> Array:
        """Give the subjects of these units, which may repeat."""
        return self.baseline.members(self.subjects, units)

    def grow(self, subjects: Array, rng: np.random.Generator, fit: Fit | None = None) -> Grown | None:
        """Grow a tree on these subjects, or give None if a fit failed. `fit` is the root's, if known."""
        if fit is None:
            (fit,) = self.model.fit([subjects])
        if fit is None:
            return None
        control = replace(self.control, seed=int(rng.integers(2**32)))
        grown = grow(self.model, self.sharing, self.baseline, control, fit)
        if grown is None or any(leaf.stopped == FIT_FAILED for leaf in grown.root.leaves()):
            return None
        return grown

    def path(self, grown: Grown) -> list[prune.Step]:
        """List a regrown tree's nested subtrees, judged as those of the user's own tree are."""
        if not self._judges_jointly:
            return prune.path(grown.root)
        return prune.joint_path(grown.root, JointSubtrees(sharing=self.sharing, fits=grown.fits).likelihood)

    def pruned(self, grown: Grown, gammas: list[float]) -> list[Node]:
        """Prune a regrown tree at each γ."""
        if not self._judges_jointly:
            return [prune.prune(grown.root, gamma) for gamma in gammas]
        steps = self.path(grown)
        return [prune.along(steps, gamma) for gamma in gammas]

    def pruned_at(self, grown: Grown, gamma: float | None) -> Node:
        """Prune a regrown tree at the user's γ, if there is one."""
        return grown.root if gamma is None else self.pruned(grown, [gamma])[0]

    @property
    def _judges_jointly(self) -> bool:
        return self.sharing is not None and not self.control.focus


def note_too_small(record: FittedTree, regrower: Regrower, n_units: int, what: str, remedy: str) -> None:
    """Warn if samples of so few subjects or sites can hardly be split, whatever their data say."""
    if not record.root.children:
        return
    control, sizes = regrower.control, []
    n_subjects = len(regrower.subjects) * n_units // regrower.n_units
    needed = max(control.minsplit, 2 * (control.minbucket or 1))
    if n_subjects < needed:
        sizes.append(f"{n_subjects} subjects, where minsplit and minbucket ask for {needed}")
    if regrower.baseline.sites is not None:
        needed = control.fewest_sites(len(record.variables), record.root.likelihood.n_fixed)
        if n_units < needed:
            sizes.append(f"{n_units} sites, where a test needs {needed} to be significant")
    if sizes:
        warn(
            f"The {what} have as few as {', and '.join(sizes)}. Such a sample can seldom or never be split, "
            f"so the result is unfair to this tree's splits. {remedy}"
        )


@dataclass(frozen=True)
class Replication:
    """How to run replicates. Their results do not depend on `n_jobs`."""

    seed: int
    n_jobs: int | None = 1
    show: bool | str = False

    def map(self, task: Callable[[int, np.random.Generator], Outcome], n: int, label: str) -> list[Outcome]:
        """Run a task `n` times, giving it the replicate's number and its random stream."""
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
    return [task(k, _stream(seed, k)) for k in numbers]


def _stream(seed: int, k: int) -> np.random.Generator:
    """Give replicate k a random stream that does not depend on its batch or its worker."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(k,)))
