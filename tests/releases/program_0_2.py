"""A user's program against release 0.2, which uses each option that release added.

Run as a module with release 0.2.0 installed, it wrote tests/reference/release-0.2.json, tree-v2.json and the
trees in tests/reference/version2. Those files must never be written again by a later release.
"""

import json

import longcart
from tests.cohorts import quietly
from tests.releases.program_0_1 import REFERENCE, cohort, plain

TREES = {
    "tree-v2": ("log(bili) ~ ns(years, 2) * factor(trt) + (years | id)", {"reml": True}),
    "version2/focus": (
        "log(bili) ~ years * trt",
        {"focus": "years", "nsim": 199, "honest": 0.6, "alpha": 0.5},
    ),
    "version2/shared": ("log(bili) ~ years + (1 | site/id)", {"shared": "age + sex", "weights": "protime"}),
    "version2/cluster": ("albumin ~ years", {"cluster": "site", "shared": "age"}),
    "version2/binomial": ("spiders ~ years", {"family": "binomial", "vcov": "robust"}),
    "version2/counts": (
        "round(ast / 20) ~ years + offset(log(age))",
        {"family": "negbinomial", "alpha": 0.9},
    ),
    "version2/several": (["log(bili) ~ years", "ascites ~ years"], {"family": ["gaussian", "binomial"]}),
}


def data():
    return cohort().assign(site=lambda pbc: pbc["id"] % 26)


def grow(name):
    formula, options = TREES[name]
    common = {
        "group": "id",
        "time": "years",
        "patvars": "hepato0 + stage0 + protime0",
        "maxdepth": 2,
        "seed": 1,
    }
    return quietly(longcart.longcart, formula, data(), **common, **options)


def answers(fit):
    """What a tree gives with or without its data."""
    change = fit.contrasts("years", {"years": [0, 2]}, scale="model", level=0.9)
    found = {
        "nodes": fit.nodes,
        "tidy": fit.tidy(),
        "shared": fit.shared,
        "cluster_variance": fit.cluster_variance,
        "importance": fit.importance(),
        "means": fit.means({"years": 1}).to_frame(),
        "slopes": fit.slopes({"years": 1}).to_frame(),
        "contrasts": change.to_frame(),
        "heterogeneity": change.heterogeneity().to_frame(),
        "intervals": fit.predict_interval(data().iloc[::400]),
    }
    return plain(found)


def resampled(fit):
    """What needs the data, and a seed."""
    visits = data().query("id == 2")
    found = {
        "history": fit.predict(visits, history=visits.head(3)),
        "cross-validation": fit.cv_prune(2, seed=1).cv.to_frame(),
        "stability": fit.stability(2, seed=1).variables,
    }
    return plain(found)


if __name__ == "__main__":
    (REFERENCE / "version2").mkdir(exist_ok=True)
    recorded = {}
    for name in TREES:
        fit = grow(name)
        fit.save(REFERENCE / f"{name}.json")
        recorded[name] = {"answers": quietly(answers, fit), "resampled": quietly(resampled, fit)}
    (REFERENCE / "release-0.2.json").write_text(json.dumps(recorded) + "\n")
