"""Check the screened search for random-slope cuts against a refit of every cut.

    python -m benchmarks.screening [--nodes 600] [--first 0] [--jobs -1]

The nodes vary in size, visits, random effects, variances and signal. Each side of each cut is refitted
from several starts, so a fit that stops at a lesser peak counts as a miss too.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from longcart.models.gaussian import newton
from longcart.models.gaussian.model import GaussianModel
from longcart.models.sets import Prefixes

STRUCTURES = {"(t | id)": (2,), "(t || id)": (1, 1), "(0 + t | id)": (1,), "(t + t² | id)": (3,)}
SAME = 1e-5  # Deviances closer than this are a tie.


@dataclass(frozen=True)
class Outcome:
    structure: str
    subjects: int
    cuts: int
    refits: int
    singular: bool
    converged: bool
    loss: float  # The deviance of the chosen cut above that of the best.


def random_node(rng: np.random.Generator) -> tuple[str, GaussianModel]:
    """Subjects are numbered in the order of the partitioning variable."""
    n = int(rng.choice([20, 40, 60, 100, 200], p=[0.2, 0.3, 0.25, 0.15, 0.1]))
    structure = str(rng.choice(list(STRUCTURES), p=[0.55, 0.25, 0.1, 0.1]))
    balanced = rng.random() < 0.3
    visits = np.full(n, rng.integers(4, 7)) if balanced else rng.integers(1, rng.choice([6, 9, 16]), n)
    subject = np.repeat(np.arange(n), visits)
    t = np.tile(np.linspace(0, 4, visits[0]), n) if balanced else rng.uniform(0, 4, len(subject))
    later = np.arange(n) > rng.uniform(0.2, 0.8) * n
    sds = np.array([rng.choice([0, 0.5, 2, 10]), rng.choice([0, 0.1, 0.5, 2])])
    effects = rng.normal(size=(n, 2)) * sds * np.where(later, rng.choice([1, 1, 3]), 1)[:, None]
    effects += np.outer(later, rng.normal(size=2) * rng.choice([0, 0.1, 0.5, 3]))
    noise = rng.standard_t(rng.choice([3, 100]), len(t)) * np.where(later, rng.choice([1, 1, 2]), 1)[subject]
    y = effects[subject, 0] + effects[subject, 1] * t + noise
    powers, sizes = np.vander(t, 3, increasing=True).T, STRUCTURES[structure]
    z = powers[1:2] if sum(sizes) == 1 else powers[: sum(sizes)]
    return structure, GaussianModel.from_rows(powers[:2], y, z, sizes, subject)


def refit(model: GaussianModel, subjects: np.ndarray, rng: np.random.Generator) -> float:
    objective = newton.objective_for(model.products.take(subjects), model.groups)
    if objective is None:
        return np.inf
    q = len(model.products.r)
    others = [newton.descend(objective, size * rng.normal(size=(q, q))) for size in (0.3, 3.0)]
    return min(peak.deviance for peak, _ in (newton.optimise(objective), *others))


def check(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    structure, model = random_node(rng)
    everyone = np.arange(n := len(model.products))
    minbucket = int(rng.choice([5, 10, 20] if n > 40 else [5, 8]))
    cuts = np.arange(minbucket, n - minbucket + 1)
    (parent,) = model.fit([everyone])
    refits: list[None] = []
    sides = Prefixes(everyone, cuts), Prefixes(everyone[::-1], n - cuts)
    found = model.best_cut(everyone, *sides, parent, lambda: refits.append(None))
    exact = np.array([refit(model, everyone[:cut], rng) + refit(model, everyone[cut:], rng) for cut in cuts])
    singular = np.linalg.svd(parent.factor, compute_uv=False).min() < 1e-4
    loss = 0.0 if np.isinf(exact.min()) else exact[found.index] - exact.min()
    return Outcome(structure, n, len(cuts), len(refits), singular, found.converged, loss)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=600)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first node")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.nodes)
    found = pd.DataFrame(Parallel(arguments.jobs)(delayed(check)(seed) for seed in seeds), seeds)
    found = found.assign(nodes=1, missed=found["loss"] > SAME, unconverged=~found["converged"])
    totals = found.groupby("subjects")[["nodes", "singular", "cuts", "refits", "unconverged", "missed"]].sum()
    print(pd.concat([totals, totals.sum().to_frame("all").T]).to_markdown())
    if (failed := found["missed"] | found["unconverged"]).any():
        print(f"\n{found[failed].iloc[:, :7].to_markdown()}")


if __name__ == "__main__":
    main()
