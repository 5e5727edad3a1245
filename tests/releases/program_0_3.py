"""A user's program against release 0.3, which uses each option that release added.

Run as a module with release 0.3.0 installed, it wrote tests/reference/release-0.3.json and the trees in
tests/reference/version3. Those files must never be written again by a later release.
"""

import json
import sys

import longcart
from tests.cohorts import quietly
from tests.releases.program_0_1 import REFERENCE, cohort, plain

MMRM = "log(bili) ~ age + factor(number) * arm + us(number | id)"
TREES = {
    "mmrm": (MMRM, {"focus": "arm", "focus_at": {"number": 3}, "reml": True, "vcov": "kenward-roger"}),
    "toeplitz": ("albumin ~ number * arm + sex + toeph(number | id)", {"cluster": "site"}),
    "serial": ("log(bili) ~ number * arm + ave(ast, id) + (1 | id) + ar1(number | id)", {"shared": "age"}),
    "irregular": ("log(bili) ~ number * arm + sp_exp(years | id)", {"honest": 0.6}),
    "sites": ("albumin ~ number * arm + later + (1 | site/id)", {"vcov": "robust"}),
    "binomial": ("spiders ~ number * arm + sex + (1 | id)", {"family": "binomial"}),
    "counts": ("round(ast / 20) ~ number * arm + offset(log(age)) + (1 | id)", {"family": "poisson"}),
}
STRUCTURES = ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "sp_exp")


def data():
    """Each patient's first four visits, numbered from 0, in three made-up arms at 26 made-up sites."""
    pbc = cohort()
    number = pbc.groupby("id").cumcount()
    arm = (pbc["id"] % 3).map({0: "high", 1: "low", 2: "none"})
    return pbc.assign(number=number, later=1 * (number > 1), arm=arm, site=pbc["id"] % 26)[number < 4]


def grow(name):
    formula, options = TREES[name]
    common = {"time": "number", "patvars": "hepato0 + protime0", "alpha": 0.99, "maxdepth": 1, "seed": 1}
    return quietly(longcart.longcart, formula, data(), minbucket=60, **common, **options)


def answers(fit, name):
    """What a tree gives with or without its data."""
    last = {"number": 3}
    effects = fit.contrasts("arm", last, reference="none", adjust="dunnett", overall=True)
    found = {
        "nodes": fit.nodes,
        "tidy": fit.tidy(),
        "letters": list(fit.letters().values()),
        "means": fit.means(last, "arm", weights="proportional", overall=True).to_frame(),
        "dunnett": effects.to_frame(),
        "tukey": fit.contrasts("arm", last, method="pairwise", adjust="tukey").to_frame(),
        "prespecified": fit.slopes(by="arm").heterogeneity("arm").to_frame() if name != "mmrm" else None,
        "visits": fit.table("visits", by="arm").to_frame(),
        "model": fit.model(2).table().to_frame(),
        "forest": hasattr(effects.plot(counts=True, heterogeneity=True), "figure"),
    }
    if "family" in TREES[name][1]:
        for compare in ("difference", "ratio"):
            asked = {"scale": "original", "population": True, "compare": compare}
            found[compare] = fit.contrasts("arm", last, **asked).to_frame()
    else:
        found["residual_cov"] = fit.model(2).residual_cov([0, 1, 3])
    return plain(found)


def with_data(fit):
    """What needs the data, and a seed."""
    visits = data().query("id == 2")
    found = {
        "history": fit.predict_interval(visits.tail(1), history=visits.head(3)),
        "baseline": fit.table("baseline", by="arm", data=data()).to_frame(),
        "stability": fit.stability(2, seed=1).variables,
    }
    return plain(found)


def models():
    fits = {name: longcart.lmm(f"albumin ~ number + {name}(number | id)", data()) for name in STRUCTURES}
    found = {name: {"llf": fit.llf, "tidy": fit.tidy()} for name, fit in fits.items()}
    return plain(found | {"anova": fits["us"].anova(fits["cs"], labels={"albumin": "Albumin"}).to_frame()})


if __name__ == "__main__":
    if longcart.__version__ != "0.3.0":
        sys.exit("Only release 0.3.0 may write these files.")
    (REFERENCE / "version3").mkdir(exist_ok=True)
    recorded = {"models": quietly(models)}
    for name in TREES:
        fit = grow(name)
        fit.save(REFERENCE / "version3" / f"{name}.json")
        recorded[name] = {"answers": quietly(answers, fit, name), "with data": quietly(with_data, fit)}
    (REFERENCE / "release-0.3.json").write_text(json.dumps(recorded) + "\n")
