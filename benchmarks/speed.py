"""Time whole calls, from DataFrame to result, beside single fits by statsmodels and lme4.

    python -m benchmarks.speed [--actg FILE] [SECTION ...]

The sections are actg, peers, compiled, scale, cliffs, robust, imports, answers, sandwich, options, families
and responses. FILE is the ACTG 175 trial in long form, which is not distributed here. Peak memory is what a
call allocates, traced in a separate run.
"""

import argparse
import compileall
import platform
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

import longcart
from benchmarks import extensions
from benchmarks.actg import OPTIONS, PATVARS
from benchmarks.timing import Call, Row, lmer, medians, peak
from longcart.datasets import load_pbcseq, simulate_cohort

VARIABLES = [f"{letter}{k}" for letter in "ub" for k in range(1, 6)]
FORMULAS = {"intercept": "y ~ time + (1 | id)", "slope": "y ~ time + (time | id)"}


def mixedlm(data: pd.DataFrame, formula: str, group: str) -> Call:
    import statsmodels.formula.api as smf

    return lambda: smf.mixedlm(formula, data, groups=data[group]).fit(reml=False)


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


def compiled() -> Iterator[Row]:
    """Beside one fit of mixedlm-rs, if that package is installed."""
    if find_spec("mixedlm_rs") is None:
        return
    import mixedlm_rs

    for model, formula in FORMULAS.items():
        data = cohort(10_000, model)
        slope = "~time" if model == "slope" else None
        ours, theirs = medians(
            tree(data, formula),
            partial(
                lambda d, re: mixedlm_rs.mixedlm("y ~ time", d, groups=d["id"], re_formula=re).fit(
                    reml=False
                ),
                data,
                slope,
            ),
        )
        yield {
            "random": model,
            "tree, s": f"{ours:.3g}",
            "mixedlm-rs, s": f"{theirs:.3g}",
            "fits": f"{ours / theirs:.1f}",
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
    sections |= extensions.SECTIONS
    sections |= {section.__name__: section for section in (peers, compiled, scale, cliffs, robust, imports)}
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"cannot run {', '.join(unknown)}; the sections are {', '.join(sections)}")
    warnings.simplefilter("ignore", longcart.LongCARTWarning)
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__}")
    for name in arguments.sections or sections:
        table = tabulate(list(sections[name]()), "keys", "github", disable_numparse=True)
        print(f"\n{name}\n\n{table}", flush=True)


if __name__ == "__main__":
    main()
