"""Error rates, bias and coverage with a covariance term, under dropout and under serial correlation.

    python -m benchmarks.covariances [--share 0.1] [--jobs -1] [SECTION ...]

It prints tables of docs/validation.md. Every run is seeded.
"""

import numpy as np
import pandas as pd
from numpy.random import Generator

import longcart
from benchmarks import experiments
from benchmarks.studies import RUNS, first_split
from benchmarks.validation import Runner, main, percents, show

VARIABLES = ["a", "b", "c", "d"]
SDS = np.array([4.0, 6.0, 8.0, 10.0])
MEAN = "y ~ factor(visit) * arm"
MMRM, INTERCEPT = f"{MEAN} + us(visit | id)", f"{MEAN} + (1 | id)"
EVERY_VISIT, LAST_VISIT = {"focus": "arm + visit:arm"}, {"focus": "arm", "focus_at": {"visit": 4}}


def autoregressive(rng: Generator, n: int, m: int, rho: float) -> np.ndarray:
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(m), range(m))))
    return rng.normal(size=(n, m)) @ root.T


def people(rng: Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.random((n, 4)), columns=VARIABLES).assign(id=range(n), arm=np.arange(n) % 2)


def long(subjects: pd.DataFrame, y: np.ndarray, leaves: np.ndarray | None = None) -> pd.DataFrame:
    """A subject is last seen at the first visit after which they leave."""
    data = subjects.merge(pd.DataFrame({"visit": np.arange(1, y.shape[1] + 1)}), how="cross")
    data["y"] = y.ravel()
    return data if leaves is None else data[(leaves.cumsum(axis=1) == leaves).ravel()]


def dropout_trial(rng: Generator, n: int = 800, benefit: float = 0.0) -> pd.DataFrame:
    """Where a > 0.5, both arms rise, and controls leave after a high error. Any benefit is where b > 0.5."""
    subjects, errors = people(rng, n), autoregressive(rng, n, 4, 0.8)
    rises, treated = (subjects["a"] > 0.5).to_numpy()[:, None], subjects["arm"].to_numpy()[:, None]
    slope = 1.5 * rises + benefit * treated * (subjects["b"] > 0.5).to_numpy()[:, None]
    leaves = rises & (treated == 0) & (errors > 0.25) & (rng.random((n, 4)) < 0.7)
    return long(subjects, slope * np.arange(1, 5) + errors * SDS, leaves)


def null_trial(rng: Generator, truth: str = "autoregressive", n: int = 600) -> pd.DataFrame:
    """There is no effect, and any control may leave after a high value."""
    subjects, (level, slope) = people(rng, n), rng.normal(size=(2, n, 1))
    if truth == "autoregressive":
        y = autoregressive(rng, n, 4, 0.8) * SDS
    else:
        y = 5 * level + 2 * slope * np.arange(4) * (truth == "slopes") + 4 * rng.normal(size=(n, 4))
    is_high = y > 0.5 * y.std(axis=0)
    return long(
        subjects, y, (subjects["arm"] == 0).to_numpy()[:, None] & is_high & (rng.random((n, 4)) < 0.6)
    )


def serial_cohort(rng: Generator, n: int = 300) -> pd.DataFrame:
    return long(people(rng, n), rng.normal(size=(n, 1)) + autoregressive(rng, n, 8, 0.75))


def dropout_run(rng: Generator, formula: str, focus: dict, n: int, benefit: float) -> bool:
    data = dropout_trial(rng, n, benefit)
    found = first_split(formula, data, VARIABLES, minbucket=60 if n == 800 else 20, **focus)
    return found == "b" if benefit else bool(found)


def dropout(run: Runner) -> None:
    cases = {
        "random intercept; arm at every visit": (INTERCEPT, EVERY_VISIT),
        "`us`; arm at every visit": (MMRM, EVERY_VISIT),
        "`us`; arm at visit 4": (MMRM, LAST_VISIT),
    }
    rows = [
        [
            name,
            *(percents(run(RUNS, dropout_run, *case, n, 0.0)) for n in (100, 200, 800)),
            percents(run(RUNS, dropout_run, *case, 800, 1.5)),
        ]
        for name, case in cases.items()
    ]
    headers = [
        "model; focus",
        "false split, 100",
        "false split, 200",
        "false split, 800",
        "true split first, 800",
    ]
    show("Splits under dropout", headers, rows)


def effect_run(rng: Generator, design: str, formula: str, vcov: str, n: int) -> list[float]:
    """The effect at the last visit, whether its interval covers 0, and whether there is a warning on
    dropout."""
    data = dropout_trial(rng, n) if design == "by subgroup" else null_trial(rng, design, n)
    if design == "by subgroup":  # The leaf of a tree that has found the prognostic split.
        data = data[data["a"] > 0.5]
    with experiments.recorded_warnings() as caught:
        fit = longcart.lmm(formula, data, reml=True, vcov=vcov, time="visit")
        effect = fit.contrasts("arm", {"visit": 4}).to_frame().iloc[0]
    warned = any("leave early" in str(warning.message) for warning in caught)
    return [effect["estimate"], effect["conf_low"] < 0 < effect["conf_high"], warned]


def effect(run: Runner) -> None:
    cases = [
        ("autoregressive", INTERCEPT, "robust", 600),
        ("autoregressive", MMRM, "model", 600),
        *(("autoregressive", MMRM, "kenward-roger", n) for n in (600, 200, 100)),
        ("autoregressive", f"{MEAN} + ar1h(visit | id)", "model", 600),
        ("by subgroup", INTERCEPT, "robust", 800),
        ("by subgroup", MMRM, "kenward-roger", 800),
        ("intercepts", INTERCEPT, "model", 600),
        ("slopes", f"{MEAN} + (visit | id)", "model", 600),
    ]
    rows = []
    for design, formula, vcov, n in cases:
        found = run(RUNS, effect_run, design, formula, vcov, n)
        bias = f"{found[:, 0].mean():.2f} ± {found[:, 0].std() / len(found) ** 0.5:.2f}"
        rows.append(
            [design, formula.split(" + ")[-1], vcov, n, bias, percents(found[:, 1]), percents(found[:, 2])]
        )
    show(
        "The effect at the last visit",
        ["truth", "model", "vcov", "subjects", "bias", "covers", "warns"],
        rows,
    )


def tree_warning_run(rng: Generator) -> bool:
    with experiments.recorded_warnings() as caught:
        longcart.longcart(
            INTERCEPT, dropout_trial(rng), patvars=VARIABLES, minbucket=60, progress=False, **EVERY_VISIT
        )
    return any("leave early" in str(warning.message) for warning in caught)


def warning(run: Runner) -> None:
    show(
        "A tree with a random intercept, under dropout",
        ["warns"],
        [[percents(run(RUNS // 4, tree_warning_run))]],
    )


def serial_run(rng: Generator, formula: str, n: int) -> bool:
    return bool(first_split(formula, serial_cohort(rng, n), VARIABLES))


def serial(run: Runner) -> None:
    formulas = [
        "ns(visit, 3) + (visit | id)",
        "ns(visit, 3) + (1 | id) + ar1(visit | id)",
        "ns(visit, 3) + us(visit | id)",
    ]
    rows = [[f, *(percents(run(RUNS, serial_run, f"y ~ {f}", n)) for n in (100, 200, 300))] for f in formulas]
    show("False splits under serial correlation", ["model", "100", "200", "300 subjects"], rows)


if __name__ == "__main__":
    main(__doc__, [dropout, effect, warning, serial])
