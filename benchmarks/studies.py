"""Error rates, power and coverage with a focus, sites, other families and several responses.

    python -m benchmarks.studies [--share 0.1] [--jobs -1] [SECTION ...]

It prints tables of docs/validation.md. Every run is seeded.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.random import Generator

import longcart
from benchmarks import designs, experiments
from benchmarks.validation import Runner, main, percents, show

RUNS = 2000
FAMILIES = ("binomial", "poisson", "negbinomial")
TRIALS: dict[str, dict[str, Any]] = {
    "two equal arms": {},
    "2:1 allocation": {"shares": (1 / 3, 2 / 3)},
    "four arms": {"shares": (0.25,) * 4},
    "dropout": {"dropout": True},
    "150 subjects": {"n": 150},
}


def grow(formula: Any, data: pd.DataFrame, patvars: list[str], **options: Any) -> longcart.TreeResult:
    with experiments.recorded_warnings():
        return longcart.longcart(formula, data, group="id", patvars=patvars, progress=False, **options)


def first_split(formula: Any, data: pd.DataFrame, patvars: list[str], **options: Any) -> str:
    """The variable of the root's split, or nothing."""
    variable = grow(formula, data, patvars, maxdepth=1, **options).nodes.loc[1, "variable"]
    return variable if isinstance(variable, str) else ""


def focus_run(rng: Generator, design: str, delta: float, nsim: int = 0) -> bool:
    data = designs.trial(rng, delta, **TRIALS[design])
    found = first_split(
        "y ~ time * C(arm)", data, designs.TRIAL_VARIABLES, focus="time:arm", nsim=nsim, seed=rng
    )
    return found == "x2" if delta else bool(found)


def focus_permutation(rng: Generator) -> bool:
    """Trees are grown at α = 0.3, so that the test has something to reject."""
    fit = grow(
        "y ~ time * arm",
        designs.trial(rng, n=150),
        designs.TRIAL_VARIABLES,
        focus="time:arm",
        alpha=0.3,
        maxdepth=1,
    )
    return fit.n_leaves > 1 and fit.anova(nsim=19, seed=rng, progress=False).pvalue <= 0.05


def slope_run(rng: Generator, linked: bool, slope_sd: float, delta: float = 0.0) -> bool:
    formula = "y ~ time + (time | id)" if slope_sd else "y ~ time"
    found = first_split(
        formula, designs.shifted(rng, linked, slope_sd, delta), ["x0", "x1", "x2"], focus="time"
    )
    return found == "x1" if delta else bool(found)


def focus(run: Runner) -> None:
    rows = [
        [name, percents(run(RUNS, focus_run, name, 0.0)), percents(run(RUNS, focus_run, name, 0.4))]
        for name in TRIALS
    ]
    rows.append(
        [
            "four arms, nsim=199",
            *(percents(run(RUNS, focus_run, "four arms", delta, 199)) for delta in (0.0, 0.4)),
        ]
    )
    show("A focus on time:arm", ["trial", "false split", "true split first"], rows)
    show("The permutation test with a focus", ["rejects"], [[percents(run(RUNS, focus_permutation))]])


def slope(run: Runner) -> None:
    rows = [
        [
            sd,
            *(percents(run(RUNS, slope_run, linked, sd)) for linked in (False, True)),
            percents(run(RUNS // 4, slope_run, True, sd, 0.3)),
        ]
        for sd in (0.0, 0.3)
    ]
    show(
        "A focus on the slope",
        ["SD of slopes", "visits unrelated", "visits go with the shift", "true split first"],
        rows,
    )


def site_run(rng: Generator, n_sites: int) -> list[bool]:
    data = designs.sites(rng, n_sites)
    tests = (
        grow("y ~ time", data, designs.SITE_VARIABLES, cluster="site", maxdepth=1, seed=rng).tests().variables
    )
    return [*(tests["pvalue"].reindex(designs.SITE_VARIABLES) < 0.05), tests["pvalue_adj"].min() < 0.05]


def site_power(rng: Generator, n_sites: int, variable: str) -> bool:
    data = designs.sites(rng, n_sites, 0.15, variable)
    return first_split("y ~ time", data, designs.SITE_VARIABLES, cluster="site", seed=rng) == variable


def sites(run: Runner) -> None:
    rows = [
        [
            n,
            *percents(run(2 * RUNS, site_run, n)).split(", "),
            *(percents(run(RUNS // 4, site_power, n, v)) for v in ("site_binary", "uniform")),
        ]
        for n in (15, 30, 100)
    ]
    show(
        "Sites",
        ["sites", *designs.SITE_VARIABLES, "any split", "power, of sites", "power, of subjects"],
        rows,
    )


def family_run(rng: Generator, family: str, truth: str) -> bool:
    data = designs.outcomes(rng, family, truth)
    if truth != "subgroups":
        return bool(first_split("y ~ time", data, designs.TRIAL_VARIABLES, family=family))
    nodes = grow("y ~ time", data, designs.TRIAL_VARIABLES, family=family).nodes
    return nodes["variable"].dropna().to_dict() == {1: "x0", 2: "x1", 3: "x2"}


def risk_run(rng: Generator, slope_sd: float) -> list[bool]:
    """Whether the intervals for the population's risk difference and risk ratio at the last visit cover."""
    n, time = 300, np.arange(4.0)
    arm, (level, slope) = np.arange(n)[:, None] % 2, rng.normal(size=(2, n, 1))
    eta = -1.5 + 1.5 * level + (0.1 + 0.3 * arm + slope_sd * slope) * time
    people = pd.DataFrame({"id": range(n), "arm": arm.ravel()})
    data = people.merge(pd.DataFrame({"time": time}), how="cross")
    data["y"] = 1 * (rng.logistic(size=eta.shape) < eta).ravel()
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    spread = np.hypot(1.5, 3 * slope_sd) * nodes
    control, treated = (
        scipy.special.expit(-1.2 + 0.9 * k + spread) @ weights / weights.sum() for k in (0, 1)
    )
    covers = []
    with experiments.recorded_warnings():
        fit = longcart.glmm(
            f"y ~ time * arm + ({'time' if slope_sd else 1} | id)", data, family="binomial", time="time"
        )
        for compare, truth in (("difference", treated - control), ("ratio", treated / control)):
            asked = fit.contrasts("arm", {"time": 3}, scale="original", population=True, compare=compare)
            covers.append(bool(asked.to_frame().eval(f"conf_low < {truth} < conf_high").item()))
    return covers


def risks(run: Runner) -> None:
    rows = [[sd, *percents(run(RUNS, risk_run, sd)).split(", ")] for sd in (0.0, 0.5)]
    show("Coverage for the population's risks", ["SD of slopes", "risk difference", "risk ratio"], rows)


def families(run: Runner) -> None:
    truths = ("none", "slopes vary", "5 % events", "15 % events", "visits differ", "subgroups")
    rows = [
        [family, *(percents(run(RUNS // (1 + (t == "subgroups")), family_run, family, t)) for t in truths)]
        for family in FAMILIES
    ]
    show("Families: false splits, and the true tree", ["family", *truths], rows)


def cut_run(rng: Generator, family: str) -> float:
    """How far the chosen cut's deviance is above the best, by refitting both sides of every cut."""
    n, truth = int(rng.choice([60, 90, 120])), str(rng.choice(["none", "subgroups", "slopes vary"]))
    data = designs.outcomes(rng, family, truth, n)
    fit = grow("y ~ time", data, ["x1"], family=family, alpha=1 - 1e-9, maxdepth=1)
    if fit.n_leaves == 1:
        return np.nan
    source = fit._record.source
    order, best = np.argsort(source.baseline.codes[0]), fit.llf
    for cut in range(20, n - 19):
        sides = source.model.fit([order[:cut], order[cut:]])
        if all(side is not None and side.likelihood.converged for side in sides):
            best = max(best, sum(side.likelihood.loglik for side in sides))
    return 2 * (best - fit.llf)


def cuts(run: Runner) -> None:
    rows = []
    for family in FAMILIES:
        loss = run(110, cut_run, family)
        rows.append([family, np.isfinite(loss).sum(), (loss > 2e-3).sum(), f"{np.nanmax(loss):.3f}"])
    show(
        "The chosen cut against a refit at every cut",
        ["family", "nodes", "another cut", "largest loss in deviance"],
        rows,
    )


def marker_run(rng: Generator, design: str, effect: float) -> bool:
    data, family = (
        designs.markers(rng, effect, 0.95 if design == "correlation 0.95" else 0.6),
        ["gaussian"] * 3,
    )
    if design == "mixed families":
        data = data.assign(y1=1 * (data["y1"] > 0), y2=rng.poisson(np.exp(0.4 * data["y2"])))
        family = ["gaussian", "binomial", "poisson"]
    if design == "a third missing":
        data["y1"] = data["y1"].mask((data["id"] % 6 == 0) | (rng.random(len(data)) < 0.2))
    found = first_split([f"y{k} ~ time" for k in range(3)], data, designs.MARKER_VARIABLES, family=family)
    return found == "x0" if effect else bool(found)


def responses(run: Runner) -> None:
    names = ("correlation 0.6", "correlation 0.95", "mixed families", "a third missing")
    rows = [
        [
            name,
            percents(run(RUNS, marker_run, name, 0.0)),
            percents(run(RUNS // (1 if name == names[0] else 4), marker_run, name, 0.08)),
        ]
        for name in names
    ]
    show("Several responses", ["design", "false split", "true split first"], rows)


def covers(frame: pd.DataFrame, truth: Any, low: str = "conf_low", high: str = "conf_high") -> float:
    return float(((frame[low] <= truth) & (truth <= frame[high])).mean())


def robust_run(rng: Generator) -> list[float]:
    data = experiments.cohort(rng, "slopes vary")
    data["y"] += 3 * data["binary"]
    fits = (grow("y ~ time", data, ["binary"], test="robust", vcov=vcov) for vcov in ("model", "robust"))
    return [covers(fit.tidy().query("term == 'time'"), 1.0) for fit in fits]


def forecast_run(rng: Generator) -> list[float]:
    data = experiments.cohort(rng, "slopes vary", n=220)
    data["y"] += 3 * data["binary"]
    fit, new = grow("y ~ time + (time | id)", data[data["id"] < 200], ["binary"]), data[data["id"] >= 200]
    last, earlier = new[new["time"] == 4], new[new["time"] < 3]
    return [
        covers(fit.predict_interval(last, kind="prediction", history=h), last["y"], "low", "high")
        for h in (None, earlier)
    ]


def honest_run(rng: Generator) -> list[float]:
    """The trees split on prognostic variables, and treatment has the same effect in every leaf."""
    options = {"honest": 0.5, "seed": rng, "maxdepth": 2}
    fit = grow("y ~ time * arm + (time | id)", designs.trial(rng, n=600), designs.TRIAL_VARIABLES, **options)
    effect = fit.contrasts(["time", "arm"], {"time": [0, 4]})
    return [covers(effect.to_frame(), -1.2), effect.heterogeneity().to_frame()["p_value"].item() < 0.05]


def intervals(run: Runner) -> None:
    values = [percents(run(RUNS, one)).split(", ") for one in (robust_run, forecast_run, honest_run)]
    names = [
        "model, slopes left out",
        "robust, slopes left out",
        "new visit",
        "new visit, with history",
        "honest contrast",
    ]
    show(
        "Coverage of 95 % intervals",
        [*names, "heterogeneity() rejects"],
        [[value for pair in values for value in pair]],
    )


if __name__ == "__main__":
    main(__doc__, [intervals, focus, slope, sites, families, risks, cuts, responses])
