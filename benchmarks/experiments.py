"""One run of each simulation. Each takes its own random generator and returns a few numbers."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

import numpy as np
import pandas as pd
from numpy.random import Generator

import longcart
from benchmarks.published import MODELS
from longcart import datasets

TRUTHS = ("model correct", "slopes vary", "visits differ", "error SD doubles", "errors are t", "slope shifts")
KINDS = ["uniform", "four values", "binary"]
FOKKEMA_ZEILEIS = list(product((100, 250), (1, 4), (0.1, 0.4), (5, 25), (0, 0.3)))
# The random effects, the test, and whether the tree is then pruned by cross-validation.
SETTINGS = [
    *product(("(1 | id)", "(time | id)"), ("classic", "robust"), [False]),
    ("(1 | id)", "classic", True),
]
PAPER_COEFFICIENTS = np.array([[6.0, 2.5], [5.0, 3.0], [4.0, 3.5], [3.0, 4.0]])


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", longcart.LongCARTWarning)
        yield caught


def cohort(rng: Generator, truth: str = "model correct", n: int = 300, kind: str = "uniform") -> pd.DataFrame:
    """Unit variances and visits at 0 to 4, but for what `truth` makes depend on the variable named `kind`."""
    u = rng.random((3, n))
    variables = dict(zip(KINDS, (u[0], np.floor(4 * u[1]) / 3, u[2] > 0.7), strict=True))
    x = variables[kind]
    visits = np.full(n, 5)
    if truth == "visits differ":
        visits = np.where(x > 0.6, rng.integers(4, 9, n), rng.integers(1, 4, n))
    subject = np.repeat(np.arange(n), visits)
    time = np.arange(len(subject)) - np.repeat(np.cumsum(visits) - visits, visits)
    slope = (
        rng.normal(0, 0.6 * (truth == "slopes vary"), n) + (truth == "slope shifts") * (x > 0.5) * 2 / n**0.5
    )
    error = rng.standard_t(4, len(time)) if truth == "errors are t" else rng.normal(size=len(time))
    error *= np.where((truth == "error SD doubles") & (x > 0.6), 2, 1)[subject]
    y = rng.normal(size=n)[subject] + (1 + slope[subject]) * time + error
    return pd.DataFrame(
        {"id": subject, "time": time, "y": y, **{k: v[subject] for k, v in variables.items()}}
    )


def pvalues(data: pd.DataFrame, patvars: list[str], **options: object) -> np.ndarray:
    with warnings.catch_warnings():  # Some of these models are wrong on purpose.
        warnings.simplefilter("ignore", longcart.LongCARTWarning)
        found = longcart.instability_test("y ~ time", data, group="id", patvars=patvars, **options)
    # A variable that is too lopsided to be tested has NaN, and so does not count as rejected.
    names = [name.removeprefix("C(").removesuffix(")") for name in patvars]
    return found.variables["pvalue"].reindex(names).to_numpy()


def size(rng: Generator, n: int) -> float:
    data = datasets.simulate_paper_size(n, seed=rng)
    return longcart.instability_test("y ~ 1", data, group="id", patvars="x").components["statistic"].item()


def power(rng: Generator, n: int, delta: float) -> list[bool]:
    """Whether the intercept's test, the slope's, and either one rejects."""
    data = datasets.simulate_paper_power(n, delta, seed=rng)
    rejects = (
        longcart.instability_test("y ~ time", data, group="id", patvars="x").components["pvalue_adj"] < 0.05
    )
    return [*rejects, rejects.any()]


def paper_tree(rng: Generator, rivals: bool = True) -> list[float]:
    """The leaves, whether the spread was warned of, then the two errors of the tree and of each rival."""
    data = datasets.simulate_paper_tree(seed=rng)
    people = data.drop_duplicates("id")
    truth = PAPER_COEFFICIENTS[people["subgroup"] - 1]
    with recorded_warnings() as caught:
        fits = [longcart.longcart("y ~ time", data, group="id", patvars="x1 + x2 + x3")]
    fits += [longcart.lmm(f"y ~ {terms}", data, group="id") for terms, *_ in MODELS.values() if rivals]
    out = [fits[0].n_leaves, any("scores vary" in str(warning.message) for warning in caught)]
    for fit in fits:
        start, later = (fit.predict(people.assign(time=time)) for time in (0.0, 1.0))
        out += list(np.abs(np.column_stack([start, later - start]) - truth).mean(axis=0))
    return out


def error_rates(rng: Generator, truth: str, n: int, tests: list[tuple[str, int]]) -> np.ndarray:
    """For each (test, nsim) and each kind of variable, whether it rejects at 5 %."""
    if truth in ("visits differ", "error SD doubles", "slope shifts"):  # Each variable needs its own cohort.
        cases = [(cohort(rng, truth, n, kind), [kind]) for kind in KINDS]
    else:
        cases = [(cohort(rng, truth, n), KINDS)]
    found = [[pvalues(*case, test=test, nsim=nsim, seed=rng) for case in cases] for test, nsim in tests]
    return np.reshape(found, (len(tests), len(KINDS))) <= 0.05 + 1e-12


def spread_warning(rng: Generator, truth: str) -> bool:
    with recorded_warnings() as caught:
        longcart.longcart("y ~ time", cohort(rng, truth), group="id", patvars=KINDS)
    return any("scores vary" in str(warning.message) for warning in caught)


def missing(rng: Generator, by_outcome: bool) -> np.ndarray:
    """Rejections by both tests when 30 % lack the variables, at random or mostly with high responses."""
    data = cohort(rng)
    risk = by_outcome * data.groupby("id")["y"].mean() + rng.normal(size=300)
    lacking = (risk > risk.quantile(0.7)).to_numpy()[data["id"]]
    data[KINDS] = data[KINDS].astype(float).mask(np.tile(lacking[:, None], 3))
    return np.array([pvalues(data, KINDS, test=test) < 0.05 for test in ("classic", "robust")])


def rare_levels(rng: Generator, truth: str) -> np.ndarray:
    """The robust test on 3 common levels with 8 rare ones, and on 30 even ones."""
    data = cohort(rng, truth)
    levels = {
        "rare": rng.choice(11, 300, p=[0.3] * 3 + [0.0125] * 8),
        "many": rng.integers(30, size=300),
    }
    data = data.assign(**{name: codes[data["id"]] for name, codes in levels.items()})
    return pvalues(data, [f"C({name})" for name in levels], test="robust") < 0.05


def coverage(rng: Generator, honest: float | None) -> list[int]:
    """Intervals that cover and intervals in all, in leaves below a false split. α = 0.5 makes many."""
    data = cohort(rng, n=400)
    data = data.assign(**{f"z{k}": rng.random(400)[data["id"]] for k in range(5)})
    patvars = [f"z{k}" for k in range(5)]
    with recorded_warnings():
        fit = longcart.longcart(
            "y ~ time", data, group="id", patvars=patvars, alpha=0.5, honest=honest, seed=rng
        )
    found = fit.tidy().query("node > 1")
    truth = found["term"] == "time"
    return [int(((found["conf_low"] <= truth) & (truth <= found["conf_high"])).sum()), len(found)]


def permutation(rng: Generator) -> list[bool]:
    """Whether the χ² and the permutation test reject a true null, for trees grown at α = 0.5."""
    with recorded_warnings():
        fit = longcart.longcart(
            "y ~ time", cohort(rng, n=100), group="id", patvars=KINDS, alpha=0.5, maxdepth=1
        )
    return [fit.anova().pvalue <= 0.05, fit.n_leaves > 1 and fit.anova(nsim=19, seed=rng).pvalue <= 0.05]


def planned(rng: Generator, shape: str, effect: list[float], shares: list[float] | None) -> bool:
    """Whether the classic test detects the departure that `longcart.power` was asked about."""
    data = cohort(rng, n=500)
    x = data["uniform"].to_numpy()
    h = x if shape == "linear" else x > (shares or [0.5])[0]
    data = data.assign(
        y=data["y"] + h * (effect[0] + effect[1] * data["time"]), x=h if shape == "binary" else x
    )
    return bool(pvalues(data, ["x"]).item() < 0.05)


def fokkema_zeileis(rng: Generator, cell: tuple[float, ...], settings: list = SETTINGS) -> list[list[float]]:
    """For each setting: the number of splits, and the adjusted Rand index against the true subgroups."""
    n, intercept_var, slope_var, n_noise, correlation = cell
    data = datasets.simulate_fokkema_zeileis(
        n,
        intercept_var=intercept_var,
        slope_var=slope_var,
        n_noise=n_noise,
        correlation=correlation,
        seed=rng,
    )
    patvars, truth, out = [name for name in data if name[0] == "x"], data["subgroup"].to_numpy()[::5], []
    for random, test, pruned in settings:
        with recorded_warnings():
            fit = longcart.longcart(f"y ~ time + {random}", data, patvars=patvars, test=test)
        fit = fit.cv_prune(seed=rng, progress=False) if pruned else fit
        out.append([fit.n_leaves - 1, adjusted_rand(truth, fit.subgroups.to_numpy())])
    return out


def adjusted_rand(a: np.ndarray, b: np.ndarray) -> float:
    table = np.zeros((a.max() + 1, b.max() + 1))
    np.add.at(table, (a, b), 1)
    both, rows, cols, total = (
        np.sum(n * (n - 1) / 2) for n in (table, table.sum(axis=1), table.sum(axis=0), len(a))
    )
    chance = rows * cols / total
    return (both - chance) / ((rows + cols) / 2 - chance)
