"""A user's program against release 0.1, which touches every name in that release's API.

Run as a script with release 0.1.0 installed, it wrote tests/reference/release-0.1.json and the trees in
tests/reference/version1. Those files must never be written again by a later release.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import longcart
from longcart import datasets

REFERENCE = Path(__file__).parents[1] / "reference"
KNOTS = [1.0, 4.0]
SAVED = {
    "splines": "log(bili) ~ bs(years, df=5) + ns(age, 3) + cr(albumin, 3) + poly(protime, 2) + scale(ast)",
    "more-splines": "log(bili) ~ bs(years, knots=KNOTS, degree=2) + cc(age, 3) + standardize(albumin)"
    " + poly(ast, 2, raw=TRUE) + bs(protime, df=4, Boundary.knots=c(9.5, 30))",
    "contrasts": "log(bili) ~ years * C(stage0, contr.helmert) + relevel(sex, 'm')"
    " + C(relevel(edema0, 'mild'), contr.sum) + (years || id)",
    "dates": "log(bili) ~ visit + offset(0.01 * age) + (visit | id)",
    "missing": "log(bili) ~ years + log(chol) + I(platelet - platelet.mean()) + ifelse(sex == 'f', age, 0)",
    "modulo": "log(bili) ~ I(2 * day %% 7) + I(3 * day %/% 400) + I(years * trt %in% c(1, 2))",
    "strict": "log(bili) ~ ifelse(hepato0 == '1', 0, years) + I(1 < years < 3)"
    " + np.clip(age, 40, KNOTS[1] * 15) + I(stage0 >= 3) + age.between(45, 55) + bend(years)",
}


def bend(years):
    return np.maximum(years - 2, 0)


def cohort():
    pbc = datasets.load_pbcseq()
    start = pd.Timestamp("1980-01-01") + pd.to_timedelta(10 * pbc["id"], unit="D")
    return pbc.assign(start=start, visit=start + pd.to_timedelta(pbc["day"], unit="D"))


def plain(value):
    """A result as JSON holds it. Frames keep their labels."""
    if isinstance(value, pd.DataFrame):
        return {"index": plain(value.index), **{str(name): plain(list(value[name])) for name in value}}
    if isinstance(value, pd.Series):
        return {"index": plain(value.index), "values": plain(list(value))}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | pd.Index | np.ndarray):
        return [plain(item) for item in value]
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def members(result, names):
    found = {}
    for name in names.split():
        value = getattr(result, name.removesuffix("()"))
        value = value() if name.endswith("()") else value
        found[name] = value.iloc[:40] if isinstance(value, pd.Series | pd.DataFrame) else value
    return found


def trees():
    pbc, found = cohort(), {}
    patvars = "age + sex + stage0 + hepato0 + chol0 + C(edema0)"
    calls = {
        "default": {},
        "robust": {"test": "robust", "adjust": "holm", "reml": True, "alpha": 0.1, "maxdepth": 2},
        "flips": {"test": "robust", "nsim": 199, "seed": 3, "minsplit": 60, "minbucket": 25},
        "honest": {"honest": 0.6, "seed": 4, "baseline": "first", "progress": False},
    }
    for name, options in calls.items():
        fit = longcart.longcart(
            "log(bili) ~ years + (years | id)", pbc, time="years", patvars=patvars, **options
        )
        found[name] = members(
            pickle.loads(pickle.dumps(fit)),
            "nodes n_leaves nobs n_subjects subgroups coef() tidy() llf aic bic improvement gamma "
            "prune_path() fittedvalues resid",
        )
        found[name] |= {kind: fit.predict(pbc[::150], type=kind) for kind in ("response", "subject", "node")}
        found[name] |= {"tests": members(fit.tests(2), "variables components skipped")}
        found[name] |= {"node": fit.model(2).tidy(0.9), "pruned": fit.prune(30).nodes}
    return found


def resampling():
    data = datasets.simulate_paper_tree(seed=1)
    fit = longcart.longcart(
        "y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3", nsim=99, seed=2
    )
    small = fit.cv_prune(4, rule="1se", seed=1, n_jobs=1, progress=False)
    noise = longcart.longcart(
        "y ~ time", data[data["subgroup"] == 4], group="id", patvars="x2 + x3", alpha=0.9
    )
    fit.save("tree.json")
    return {
        "tests": fit.table("tests").to_frame(),
        "cv": members(small.cv, "gamma to_frame()"),
        "stability": members(fit.stability(6, seed=1), "variables cutoffs subgroups n_leaves"),
        "subsamples": fit.stability(n=6, replace=False, seed=1).variables,
        "permutation": members(noise.anova(nsim=19, seed=1), "statistic df pvalue nsim to_frame()"),
        "nested": members(fit.anova(fit.prune(gamma=100), df="fixed"), "statistic df pvalue"),
        "refit": longcart.load("tree.json").refit(datasets.simulate_paper_tree(seed=2)).tidy(),
    }


def models():
    pbc = cohort()
    line = longcart.lmm("log(bili) ~ visit", pbc, group="id", time_unit="years")
    model = longcart.lmm("log(bili) ~ visit + sex + (visit | id)", pbc, reml=True, time_unit="years")
    design = {"times": [0, 1, 2, 3], "effect": [0, 0.2], "cov_re": 4, "scale": 1}
    tests = longcart.instability_test(
        "log(bili) ~ years", pbc, group="id", patvars=["age", "sex"], minbucket=9
    )
    return {
        "model": members(
            model,
            "params bse tvalues pvalues conf_int() cov_params() cov_re scale random_effects llf aic bic nobs "
            "n_subjects converged singular fittedvalues resid tidy() predict()",
        ),
        "anova": model.anova(line).to_frame(),
        "tests": members(tests, "variables components skipped"),
        "power": [longcart.power(200, **design), longcart.sample_size(0.8, shape="step", **design)],
        "formulas": {
            name: longcart.lmm(SAVED[name], pbc, group="id").params for name in ("splines", "missing")
        },
    }


def simulators():
    return {
        "size": datasets.simulate_paper_size(20, seed=1)[:6],
        "power": datasets.simulate_paper_power(20, 0.5, seed=1)[:6],
        "tree": datasets.simulate_paper_tree(seed=1)[:6],
        "benchmark": datasets.simulate_fokkema_zeileis(20, n_noise=1, correlation=0.3, seed=1)[:6],
        "cohort": datasets.simulate_cohort(20, slope_var=0.1, seed=1)[:6],
        "pbc": datasets.load_pbcseq()[:3],
    }


def output():
    """The numbers of each table, and the type of everything that is drawn or printed."""
    data = datasets.simulate_paper_tree(seed=1)
    fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x3")
    kinds = ("coefficients", "subgroups", "splits", "tests", "baseline", "comparison")
    found = {
        kind: fit.table(kind, 3, {"x1": "First"}, 0.9, True, "Title", spread="se").to_frame()
        for kind in kinds
    }
    cv, stability = fit.cv_prune(3, seed=1).cv, fit.stability(3, seed=1)
    tables = [result.summary() for result in (fit, fit.model(1), fit.tests(), cv, stability)]
    for suffix in ("txt", "md", "html", "tex", "csv", "docx"):
        tables[0].save(f"summary.{suffix}")
    table = fit.table()
    texts = [
        table.to_text(),
        table.to_markdown(),
        table.to_html(),
        table.to_latex(caption="A", label="tab:a"),
    ]
    drawn = [
        fit.plot(style="compact", maxdepth=1, labels={"y": "Y"}),
        fit.plot_profiles(subjects=True, level=0.9),
        fit.plot_profiles(panels=True),
        fit.plot_diagnostics(),
        fit.plot_prune_path(),
        fit.tests().plot("x3"),
        cv.plot(),
        stability.plot(),
    ]
    results = {
        longcart.TreeResult: fit,
        longcart.ModelResult: fit.model(1),
        longcart.InstabilityResult: fit.tests(),
        longcart.AnovaResult: fit.anova(),
        longcart.StabilityResult: stability,
        longcart.CrossValidationResult: cv,
    }
    return found | {
        "types": [isinstance(result, kind) for kind, result in results.items()],
        "tables": [isinstance(table, longcart.Table) for table in tables],
        "texts": [type(text).__name__ for text in texts],
        "figures": [hasattr(figure, "savefig") for figure in drawn],
        "errors": [
            issubclass(longcart.LongCARTError, ValueError),
            issubclass(longcart.LongCARTWarning, Warning),
        ],
    }


def saved():
    pbc = cohort()
    loaded = {
        name: longcart.load(REFERENCE / "version1" / f"{name}.json", functions={"bend": bend})
        for name in SAVED
    }
    return {
        name: {"predict": fit.predict(pbc[:300]).iloc[::12], **members(fit, "nodes llf")}
        for name, fit in loaded.items()
    }


SECTIONS = {section.__name__: section for section in (trees, resampling, models, simulators, output, saved)}


def run(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", longcart.LongCARTWarning)
        return plain(SECTIONS[name]())


if __name__ == "__main__":
    if longcart.__version__ != "0.1.0":
        sys.exit("Only release 0.1.0 may write these files.")
    for name, formula in SAVED.items():
        options = {"time": "visit", "time_unit": "years"} if name == "dates" else {"time": "years"}
        patvars = ["start", "chol0"] if name == "dates" else ["chol0", "spiders0"]
        fit = longcart.longcart(
            formula, cohort(), group="id", patvars=patvars, maxdepth=1, minbucket=60, **options
        )
        fit.save(REFERENCE / "version1" / f"{name}.json")
    lines = (f"{json.dumps(name)}: {json.dumps(run(name))}" for name in SECTIONS)
    (REFERENCE / "release-0.1.json").write_text("{" + ",\n".join(lines) + "}\n")
