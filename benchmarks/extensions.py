"""The sections of benchmarks.speed for answers from a fit, a focus, shared terms, sites, families
and responses."""

import time
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import longcart
from benchmarks import designs
from benchmarks.timing import Call, Row, lmer, medians, peak
from longcart.datasets import simulate_cohort

VARIABLES = [f"{letter}{k}" for letter in "ub" for k in range(1, 6)]


def tree(formula: Any, data: pd.DataFrame, patvars: list[str], **options: Any) -> Call:
    return partial(
        longcart.longcart, formula, data, group="id", time="time", patvars=patvars, progress=False, **options
    )


def answers() -> Iterator[Row]:
    """Each call is the first on a new tree, so it includes the leaves' estimates."""
    data = designs.trial(np.random.default_rng(1), n=2000, shares=(0.25,) * 4)
    at, some = {"time": [0, 4]}, data[:1000]
    calls = {
        "means": lambda fit: fit.means(at, "arm"),
        "slopes": lambda fit: fit.slopes(at, "arm"),
        "contrasts and heterogeneity": lambda fit: fit.contrasts(["time", "arm"], at).heterogeneity(),
        "predict_interval with history": lambda fit: fit.predict_interval(
            some, kind="prediction", history=some
        ),
        "importance and methods": lambda fit: (fit.importance(), fit.methods()),
    }
    for name, call in calls.items():
        row = {"call": name}
        for vcov in ("model", "robust"):
            fit = tree("y ~ poly(time, 2) * C(arm)", data, designs.TRIAL_VARIABLES, vcov=vcov)()
            start = time.perf_counter()
            call(fit)
            row[f"{vcov}, s"] = f"{time.perf_counter() - start:.2g}"
        yield row
    fit = tree("y ~ time * C(arm)", data, designs.TRIAL_VARIABLES)()
    for n in (100_000, 1_000_000):
        call = partial(
            fit.predict_interval,
            data.drop(columns="id").sample(n, replace=True, random_state=1),
            kind="prediction",
        )
        yield {
            "call": f"predict_interval, {n:,} rows",
            "model, s": f"{medians(call, budget=0)[0]:.2g}",
            "peak, MB": f"{peak(call) / 1e6:.0f}",
        }


def sandwich() -> Iterator[Row]:
    """Robust errors of a tree with six leaves and 24 columns, once it is grown."""
    variants = {
        "cluster": ("", {"cluster": "site"}),
        "cluster and shared": ("", {"cluster": "site", "shared": "age"}),
        "(1 | site/id)": (" + (1 | site/id)", {"vcov": "robust"}),
    }
    for n in (2000, 20_000):
        rng, subjects = np.random.default_rng(1), np.arange(n)
        people = pd.DataFrame({"id": subjects, "site": subjects // 10, "age": rng.normal(size=n)})
        people = people.assign(arm=rng.integers(0, 3, n), x=rng.integers(0, 6, n))
        level = 4 * people["x"] + people["age"] + rng.normal(size=n) + rng.normal(0, 0.5, n)[people["site"]]
        data = people.assign(level=level).merge(pd.DataFrame({"time": range(8)}), how="cross")
        data["y"] = data["level"] + rng.normal(size=len(data))
        for name, (random, options) in variants.items():
            grow = tree(f"y ~ factor(time) * factor(arm){random}", data, ["x"], **options)
            seconds = []
            for _ in range(3):
                fit = grow()
                start = time.perf_counter()
                fit.tidy()
                seconds.append(time.perf_counter() - start)
            yield {
                "subjects": f"{n:,}",
                "sites": f"{n // 10:,}",
                "options": name.replace("|", "\\|"),
                "leaves": str(fit.n_leaves),
                "tidy(), s": f"{np.median(seconds):.2f}",
                "peak, MB": f"{peak(grow().tidy) / 1e6:.0f}",
            }


def options() -> Iterator[Row]:
    """The cohort of the other sections, with two arms, two covariates and sites of 20 subjects."""
    cases: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "focus": ("y ~ time * arm", {"focus": "time:arm"}, {"test": "robust"}),
        "shared": ("y ~ time", {"shared": "c1 + c2"}, {}),
        "cluster": ("y ~ time", {"cluster": "site"}, {}),
        "site intercept": ("y ~ time + (1 | site/id)", {}, {}),
    }
    for name, (formula, ours, plain) in cases.items():
        before = np.nan
        for n in (1_000, 10_000, 100_000):
            rng, data = np.random.default_rng(1), simulate_cohort(n, seed=1)
            subject = data["id"].to_numpy() - 1
            data = data.assign(
                arm=subject % 2,
                site=subject // 20,
                c1=rng.normal(size=n)[subject],
                c2=rng.normal(size=len(data)),
            )
            # So that each option has the same four subgroups to find as the plain tree.
            data["y"] += {
                "focus": data["arm"] * data["time"] * data["subgroup"],
                "shared": data["c1"] + data["c2"],
            }.get(name, rng.normal(size=n)[data["site"]])
            calls = (
                tree(formula, data, VARIABLES, **ours),
                tree(formula.replace("site/", ""), data, VARIABLES, **plain),
            )
            seconds, other = medians(*calls, budget=3.0)
            yield {
                "option": name,
                "subjects": f"{n:,}",
                "leaves": " and ".join(str(call().n_leaves) for call in calls),
                "tree, s": f"{seconds:.3g}",
                "without, s": f"{other:.3g}",
                "ratio": f"{seconds / other:.1f}",
                "times the row above": f"{seconds / before:.1f}".replace("nan", ""),
            }
            before = seconds


def families() -> Iterator[Row]:
    """Subjects with the same rows are integrated once, which irregular visits rule out."""
    cases = [
        ("binomial", "1", "scheduled", (400, 10_000, 100_000)),
        ("binomial", "1", "irregular", (400, 10_000, 100_000)),
        ("poisson", "1", "scheduled", (400, 10_000, 100_000)),
        ("negbinomial", "1", "scheduled", (400, 10_000)),
        ("binomial", "time", "scheduled", (400, 10_000)),
        ("binomial", "time", "irregular", (400, 10_000)),
    ]
    for family, random, visits, sizes in cases:
        for n in sizes:
            yield family_row(family, random, visits, n)


def family_row(family: str, random: str, visits: str, n: int) -> Row:
    """Time one tree, and one fit of its root model by lme4 or by PyPI's glmm."""
    rng = np.random.default_rng(1)
    data = designs.outcomes(rng, family, n=n)
    if visits == "irregular":
        data["time"] += rng.uniform(-0.3, 0.3, len(data))
    formula = f"y ~ time + ({random} | id)"
    call = tree(formula, data, designs.TRIAL_VARIABLES, family=family)
    has_peers = family != "negbinomial"
    calls = [call]
    if has_peers and n == 10_000 and find_spec("glmm"):
        import glmm

        calls.append(partial(glmm.fit, data, formula, family=family, nagq=11 if random == "1" else 7))
    seconds, *peer = medians(*calls, budget=2.0)
    return {
        "family": family,
        "random": f"({random})",
        "visits": visits,
        "subjects": f"{n:,}",
        "leaves": str(call().n_leaves),
        "tree, s": f"{seconds:.3g}",
        "peak, MB": f"{peak(call) / 1e6:.0f}",
        "glmer, s": f"{lmer(data, formula, 5, family):.3g}" if has_peers and n == 400 else "",
        "glmm, s": f"{peer[0]:.3g}" if peer else "",
    }


def responses() -> Iterator[Row]:
    for n in (300, 10_000):
        data = designs.markers(np.random.default_rng(1), 0.5, k=5, n=n)
        for k in (2, 3, 5):
            calls = [
                tree([f"y{j} ~ time" for j in range(size)], data, designs.MARKER_VARIABLES) for size in (k, 1)
            ]
            several, one = medians(*calls, budget=2.0)
            yield {
                "subjects": f"{n:,}",
                "responses": str(k),
                "leaves": " and ".join(str(call().n_leaves) for call in calls),
                "tree, s": f"{several:.3g}",
                "one response, s": f"{one:.3g}",
                "ratio / responses": f"{several / one / k:.2f}",
            }


SECTIONS = {section.__name__: section for section in (answers, sandwich, options, families, responses)}
