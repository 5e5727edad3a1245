"""Rerun the published simulations, and measure the error rates of the tests.

    python -m benchmarks.validation [--share 0.1] [--jobs -1] [SECTION ...]

It prints the tables of docs/validation.md. Published figures are in brackets, and a star marks one
that differs from ours by more than three standard errors of the difference.
"""

import argparse
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.special import kolmogi
from scipy.stats import zscore
from tabulate import tabulate

import longcart
from benchmarks import experiments, published


@dataclass(frozen=True)
class Runner:
    """Repeats an experiment. A run's seed follows from the experiment, its arguments and its number."""

    share: float = 1.0
    jobs: int = 1

    def __call__(self, runs: int, experiment: Callable[..., Any], *arguments: Any) -> np.ndarray:
        key = zlib.crc32(repr((experiment.__name__, arguments)).encode())
        generators = (np.random.default_rng([key, k]) for k in range(max(2, round(self.share * runs))))
        return np.array(
            Parallel(self.jobs)(delayed(experiment)(rng, *arguments) for rng in generators), float
        )


def show(title: str, headers: list[Any], rows: list[list[Any]]) -> None:
    print(f"\n{title}\n\n{tabulate(rows, headers, 'github', disable_numparse=True)}", flush=True)


def percents(outcomes: np.ndarray) -> str:
    return ", ".join(f"{100 * share:.1f}" for share in np.atleast_1d(outcomes.mean(axis=0)))


def beside(outcomes: np.ndarray, theirs: float, places: int) -> str:
    """Our percentage beside one published from 10,000 runs."""
    ours = outcomes.mean()
    share = (ours + theirs / 100) / 2
    error = np.sqrt(share * (1 - share) * (1 / len(outcomes) + 1 / 10_000))
    return f"{100 * ours:.{places}f} ({theirs:.{places}f}){'*' * int(abs(ours - theirs / 100) > 3 * error)}"


def size(run: Runner) -> None:
    found = [run(10_000, experiments.size, n) for n in published.SIZES]
    rejected, percentiles = [], []
    for level in published.REJECTED:
        rejected.append([level])
        percentiles.append([level])
        a = level / 100
        for d, rate, theirs in zip(
            found, published.REJECTED[level], published.PERCENTILES[level], strict=True
        ):
            rejected[-1].append(beside(d > kolmogi(a), rate, 2))
            reach = 3 * np.sqrt(a * (1 - a) * (1 / len(d) + 1 / 10_000))
            low, ours, high = np.quantile(d, np.minimum(1 - a + np.array([-reach, 0, reach]), 1))
            percentiles[-1].append(f"{ours:.3f} ({theirs:.3f}){'*' * (not low <= theirs <= high)}")
    headers = ["α, %", *(f"N = {n:,}" for n in published.SIZES)]
    show("Size: percent rejected", headers, rejected)
    show("Size: upper percentiles of D", headers, percentiles)


def exact(run: Runner) -> None:
    """With balanced visits and y ~ 1, D is a scaled running sum of the subjects' means: no fit is needed."""
    rng, rows = np.random.default_rng(0), []
    for n in published.SIZES[:3]:
        samples = (rng.normal(size=(1_000, n)) for _ in range(max(1, round(1_000 * run.share))))
        d = np.concatenate([np.abs(zscore(z, axis=1).cumsum(axis=1)).max(axis=1) / n**0.5 for z in samples])
        rows.append([n, *(f"{np.quantile(d * shrink, 0.9):.3f}" for shrink in (1, (1 - 1 / n) ** 0.5))])
    show("Size: the 90th percentile of D in 1,000,000 runs", ["N", "ML", "REML"], rows)


def power(run: Runner) -> None:
    sizes = published.SIZES[:4]
    found = {
        (n, delta): run(10_000, experiments.power, n, delta).T for n in sizes for delta in published.DELTAS
    }
    for j, name in enumerate(("intercept", "slope", "either")):
        rows = [
            [f"{delta:g}", *(beside(found[n, delta][j], published.POWER[n, name][k], 1) for n in sizes)]
            for k, delta in enumerate(published.DELTAS)
        ]
        show(f"Power: {name}", ["δ", *(f"N = {n}" for n in sizes)], rows)


def tree(run: Runner) -> None:
    found = run(1_000, experiments.paper_tree)
    leaves = [f"{percents(found[:, 0] == n)} ({theirs})" for n, theirs in published.TREE_LEAVES.items()]
    show(
        "Tree: percent of runs",
        [*(f"{n} leaves" for n in published.TREE_LEAVES), "spread warning"],
        [[*leaves, percents(found[:, 1])]],
    )
    models = {"1": ("the tree", *published.TREE_ERRORS), **published.MODELS}
    rows = [
        [number, terms, *(f"{a:.3f} ({b:.3f})" for a, b in zip(ours, theirs, strict=True))]
        for (number, (terms, *theirs)), ours in zip(
            models.items(), found[:, 2:].mean(axis=0).reshape(-1, 2), strict=True
        )
    ]
    show("Tree: mean absolute errors", ["model", "terms", "intercept", "slope"], rows)


def by_variable(heads: list[str], found: np.ndarray) -> list[list[str]]:
    """A row for each kind of variable, from outcomes by run, test and variable."""
    kinds = ("uniform", "four values", "binary")
    return [[*heads, kind, *percents(found[:, :, k]).split(", ")] for k, kind in enumerate(kinds)]


def errors(run: Runner) -> None:
    rows, tests = [], [("classic", 0), ("robust", 0), ("robust", 199)]
    for truth in experiments.TRUTHS:
        rows += by_variable([truth], run(4_000, experiments.error_rates, truth, 300, tests))
    show(
        "Percent rejected, 300 subjects", ["truth", "variable", "classic", "robust", "robust, nsim=199"], rows
    )
    warned = [percents(run(1_000, experiments.spread_warning, truth)) for truth in experiments.TRUTHS]
    show("Percent of trees with the spread warning", list(experiments.TRUTHS), [warned])


def small(run: Runner) -> None:
    tests = [(test, nsim) for test in ("classic", "robust") for nsim in (0, 199)]
    rows = by_variable([], run(10_000, experiments.error_rates, "model correct", 50, tests))
    show(
        "Percent rejected, 50 subjects", ["variable", *(f"{test}, nsim={nsim}" for test, nsim in tests)], rows
    )


def missing(run: Runner) -> None:
    rows = []
    for name, by_outcome in (("at random", False), ("with high responses", True)):
        rows += by_variable([name], run(5_000, experiments.missing, by_outcome))
    show("Percent rejected, 30 % missing", ["missing", "variable", "classic", "robust"], rows)


def rare(run: Runner) -> None:
    rows = [
        [truth, *map(percents, run(5_000, experiments.rare_levels, truth).T)]
        for truth in experiments.TRUTHS[:5]
    ]
    show("Percent rejected by the robust test", ["truth", "8 rare levels", "30 levels"], rows)


def selection(run: Runner) -> None:
    rows = []
    for honest in (None, 0.5):
        covered, intervals = run(2_000, experiments.coverage, honest).sum(axis=0)
        rows.append([f"honest={honest}", f"{intervals:,.0f}", f"{100 * covered / intervals:.1f}"])
    show("95 % intervals below a false split", ["", "intervals", "percent that cover"], rows)
    show(
        "Percent of true nulls that anova() rejects",
        ["χ²", "permutation"],
        [[*map(percents, run(1_000, experiments.permutation).T)]],
    )


def planning(run: Runner) -> None:
    cases = [
        ("binary", [0, 0.05], None),
        ("binary", [0.25, 0], [0.8, 0.2]),
        ("step", [0, 0.08], None),
        ("step", [0.2, 0.05], [0.25, 0.75]),
        ("linear", [0, 0.1], None),
        ("linear", [0.5, -0.1], None),
    ]
    rows = []
    for shape, effect, shares in cases:
        planned = longcart.power(
            500, times=range(5), effect=effect, cov_re=1, scale=1, shape=shape, shares=shares
        )
        simulated = run(5_000, experiments.planned, shape, effect, shares)
        rows.append([shape, effect, shares or "", f"{100 * planned:.1f}", percents(simulated)])
    show("Power at 500 subjects", ["shape", "effect", "shares", "power()", "simulated"], rows)


def benchmark(run: Runner) -> None:
    found = np.concatenate(
        [run(100, experiments.fokkema_zeileis, cell) for cell in experiments.FOKKEMA_ZEILEIS]
    )
    rows = []
    for (random, test, pruned), (splits, rand) in zip(
        experiments.SETTINGS, found.transpose(1, 2, 0), strict=True
    ):
        shares = [percents(s) for s in (splits == 3, *np.split(splits == 3, 2), splits < 3, splits > 3)]
        rows.append(
            [
                f"`{random}`".replace("|", r"\|"),
                test + ", then `cv_prune()`" * pruned,
                *shares,
                f"{rand.mean():.3f}",
            ]
        )
    headers = [
        "random effects",
        "test",
        "three splits",
        "at N = 100",
        "at N = 250",
        "fewer",
        "more",
        "adjusted Rand",
    ]
    show("The benchmark of Fokkema and Zeileis: percent of data sets", headers, rows)


def main(description: str, offered: list[Callable[[Runner], None]]) -> None:
    sections = {section.__name__: section for section in offered}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--share", type=float, default=1.0, help="the share of the full number of runs")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"cannot run {', '.join(unknown)}; the sections are {', '.join(sections)}")
    for name in arguments.sections or sections:
        sections[name](Runner(arguments.share, arguments.jobs))


if __name__ == "__main__":
    main(__doc__, [size, exact, power, tree, errors, small, missing, rare, selection, planning, benchmark])
