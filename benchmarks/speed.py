"""Time whole calls, from DataFrame to result, beside single fits by statsmodels and lme4.

    python -m benchmarks.speed [--actg FILE] [SECTION ...]

The sections are actg, peers, scale, cliffs, robust and imports. FILE is the ACTG 175 trial in long
form, which is not distributed here. Peak memory is what a call allocates, traced in a separate run.
"""

import argparse
import compileall
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import longcart
from benchmarks.actg import OPTIONS, PATVARS
from longcart.datasets import load_pbcseq, simulate_cohort

Row = dict[str, str]
Call = Callable[[], Any]
VARIABLES = [f"{letter}{k}" for letter in "ub" for k in range(1, 6)]
FORMULAS = {"intercept": "y ~ time + (1 | id)", "slope": "y ~ time + (time | id)"}
LMER = """
suppressMessages(library(lme4)); a <- commandArgs(TRUE); d <- read.csv(a[1])
once <- function() system.time(suppressWarnings(lmer(as.formula(a[2]), d, REML = FALSE)))[["elapsed"]]
cat(median(replicate(as.integer(a[3]) + 1, once())[-1]))
"""


def medians(*calls: Call, budget: float = 6.0) -> list[float]:
    """Median seconds of each call. They take turns after a warm-up, at least three times each."""
    rounds: list[list[float]] = []
    end = time.perf_counter() + budget
    while len(rounds) < 4 or time.perf_counter() < end:
        rounds.append([])
        for call in calls:
            start = time.perf_counter()
            call()
            rounds[-1].append(time.perf_counter() - start)
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak(call: Call) -> int:
    tracemalloc.start()
    call()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


def mixedlm(data: pd.DataFrame, formula: str, group: str) -> Call:
    import statsmodels.formula.api as smf

    return lambda: smf.mixedlm(formula, data, groups=data[group]).fit(reml=False)


def lmer(data: pd.DataFrame, formula: str, repeats: int) -> float:
    """Median seconds of one fit, without starting R or reading the file. NaN without R and lme4."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "data.csv"), Path(folder, "time.R")
        data.to_csv(table, index=False)
        script.write_text(LMER)
        done = subprocess.run(
            ["Rscript", script, table, formula, str(repeats)], capture_output=True, text=True
        )
    if done.returncode:
        print(done.stderr, file=sys.stderr)
    return np.nan if done.returncode else float(done.stdout)


def cohort(n: int, model: str) -> pd.DataFrame:
    return simulate_cohort(n, slope_var=0.25 * (model == "slope"), seed=1).drop(columns="subgroup")


def tree(data: pd.DataFrame, formula: str, patvars: list[str] = VARIABLES, **options: Any) -> Call:
    return partial(longcart.longcart, formula, data, patvars=patvars, progress=False, **options)


def measured(call: Call, data: pd.DataFrame, seconds: float) -> Row:
    size = peak(call)
    return {
        "leaves": str(call().n_leaves),
        "tree, s": f"{seconds:.3g}",
        "peak, MB": f"{size / 1e6:.1f}",
        "peak / DataFrame": f"{size / data.memory_usage(deep=True).sum():.2f}",
    }


def actg(path: str) -> Iterator[Row]:
    data = pd.read_csv(path)
    call = tree(data, "cd4 ~ time", PATVARS, **OPTIONS)
    complete = data.dropna(subset="cd4")
    (ours,), (theirs,) = medians(call), medians(mixedlm(complete, "cd4 ~ time", "pidnum"))
    r = lmer(complete, "cd4 ~ time + (1 | pidnum)", 9)
    yield measured(call, data, ours) | {
        "MixedLM, s": f"{theirs:.3g}",
        "MixedLM / tree": f"{theirs / ours:.0f}",
        "lmer, s": f"{r:.3g}",
    }


def peers() -> Iterator[Row]:
    for model, formula in FORMULAS.items():
        for n in (1_000, 10_000, 100_000):
            data = cohort(n, model)
            (ours,), r = medians(tree(data, formula)), lmer(data[["id", "time", "y"]], formula, 3)
            yield {
                "random": model,
                "subjects": f"{n:,}",
                "tree, s": f"{ours:.3g}",
                "lmer, s": f"{r:.3g}",
                "tree / lmer": f"{ours / r:.2f}",
            }


def scale() -> Iterator[Row]:
    for model, formula in FORMULAS.items():
        before = np.nan
        for n in (10_000, 100_000, 1_000_000):
            data = cohort(n, model)
            (seconds,) = medians(call := tree(data, formula))
            growth = {"times the row above": f"{seconds / before:.1f}".replace("nan", "")}
            yield {"random": model, "subjects": f"{n:,}"} | measured(call, data, seconds) | growth
            before = seconds


def cliffs(n: int = 10_000) -> Iterator[Row]:
    for model, formula in FORMULAS.items():
        rng, data = np.random.default_rng(1), cohort(n, model)
        subject = data["id"].to_numpy() - 1
        covariates = {f"c{k}": rng.normal(size=len(data)) for k in range(8)}
        noise = pd.DataFrame({f"n{k}": rng.random(n)[subject] for k in range(190)})
        cases = {
            "the plain cohort": (data, formula, VARIABLES),
            "10 coefficients": (data.assign(**covariates), " + ".join([formula, *covariates]), VARIABLES),
            "200 variables": (pd.concat([data, noise], axis=1), formula, [*VARIABLES, *noise]),
            "200 visit counts": (_many_visit_counts(data, model, rng), formula, VARIABLES),
        }
        for levels in (12, 200):  # The sites take over from b1, so that the root is cut on them.
            site = 2 * rng.integers(levels // 2, size=n)[subject] + data["b1"]
            others = [name for name in VARIABLES if name != "b1"]
            cases[f"a {levels}-level variable"] = (data.assign(site=site), formula, [*others, "C(site)"])
        for name, case in cases.items():
            (seconds,) = medians(call := tree(*case), budget=2.0)
            yield {"random": model, "case": name, "rows": f"{len(case[0]):,}"} | measured(
                call, case[0], seconds
            )


def _many_visit_counts(data: pd.DataFrame, model: str, rng: np.random.Generator) -> pd.DataFrame:
    """The same subjects and subgroups, with 1 to 200 visits each."""
    people = data.drop_duplicates("id")
    n, group = len(people), 2 * people["b1"] + (people["u1"].where(people["b1"] == 0, people["u2"]) > 0.5)
    intercept = 6.0 - group.to_numpy() + rng.normal(0, 2, n)
    slope = 2.5 + 0.5 * group.to_numpy() + rng.normal(0, 0.5 * (model == "slope"), n)
    subject = np.repeat(np.arange(n), rng.integers(1, 201, n))
    t = rng.uniform(0, 4, len(subject))
    y = intercept[subject] + slope[subject] * t + rng.normal(size=len(t))
    return people.iloc[subject].assign(time=t, y=y).reset_index(drop=True)


def robust() -> Iterator[Row]:
    baseline = "age sex trt edema0 stage0 albumin0 protime0 ascites0 hepato0 spiders0".split()
    cases = {
        f"{n:,} subjects": (cohort(n, "intercept"), FORMULAS["intercept"]) for n in (300, 10_000, 100_000)
    }
    cases |= {"10,000 subjects, slope": (cohort(10_000, "slope"), FORMULAS["slope"])}
    wide = longcart.datasets.simulate_fokkema_zeileis(10_000, n_noise=197, seed=1)
    cases["10,000 subjects, 200 variables"] = (wide, FORMULAS["intercept"], list(wide.filter(like="x")))
    for name, case in {**cases, "PBC": (load_pbcseq(), "log(bili) ~ years + (1 | id)", baseline)}.items():
        calls = [tree(*case, test=test) for test in ("classic", "robust")]
        classic, sandwich = medians(*calls)
        yield {
            "cohort": name,
            "leaves": " and ".join(str(call().n_leaves) for call in calls),
            "classic, s": f"{classic:.3g}",
            "robust, s": f"{sandwich:.3g}",
            "ratio": f"{sandwich / classic:.2f}",
        }


def imports() -> Iterator[Row]:
    compileall.compile_dir(Path(longcart.__file__).parent, quiet=1)  # As pip does on installing.
    statements = ("import pandas, formulaic", "import longcart")
    base, ours = medians(
        *(partial(subprocess.run, [sys.executable, "-c", s], check=True) for s in statements), budget=15.0
    )
    yield {
        "pandas and formulaic, s": f"{base:.2f}",
        "longcart, s": f"{ours:.2f}",
        "more, s": f"{ours - base:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--actg", metavar="FILE")
    parser.add_argument("sections", nargs="*")
    arguments = parser.parse_args()
    sections: dict[str, Callable[[], Iterator[Row]]] = (
        {"actg": partial(actg, arguments.actg)} if arguments.actg else {}
    )
    sections |= {section.__name__: section for section in (peers, scale, cliffs, robust, imports)}
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"cannot run {', '.join(unknown)}; the sections are {', '.join(sections)}")
    warnings.simplefilter("ignore", longcart.LongCARTWarning)
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__}")
    for name in arguments.sections or sections:
        table = tabulate(list(sections[name]()), "keys", "github", disable_numparse=True)
        print(f"\n{name}\n\n{table}", flush=True)


if __name__ == "__main__":
    main()
