"""Simulated studies: trials, sites, binary and count outcomes, and several responses."""

import numpy as np
import pandas as pd
from numpy.random import Generator

TRIAL_VARIABLES = [f"x{k}" for k in range(8)]
SITE_VARIABLES = ["site_uniform", "site_binary", "uniform", "binary"]
MARKER_VARIABLES = [f"x{k}" for k in range(6)]


def visits(people: dict[str, np.ndarray], counts: np.ndarray | int = 5) -> pd.DataFrame:
    """One row for each of the times 0, 1, … of each person."""
    n = len(next(iter(people.values())))
    counts = np.broadcast_to(counts, n)
    subject = np.repeat(np.arange(n), counts)
    time = np.arange(len(subject)) - np.repeat(np.cumsum(counts) - counts, counts)
    return pd.DataFrame({"id": subject, "time": 1.0 * time, **{k: v[subject] for k, v in people.items()}})


def trial(
    rng: Generator,
    delta: float = 0.0,
    n: int = 400,
    shares: tuple[float, ...] = (0.5, 0.5),
    dropout: bool = False,
) -> pd.DataFrame:
    """x0, x1 and x5 are strongly prognostic. Treatment lowers the slope by 0.3, and by `delta` more
    above x2 = 0.5.

    With `dropout`, the chance to leave after a visit is 8 %, or 20 % where x0 is high.
    """
    x = np.vstack([rng.random((5, n)), rng.integers(0, 2, (3, n))])
    arm = rng.choice(len(shares), n, p=shares)
    counts = np.minimum(rng.geometric(np.where(x[0] > 0.5, 0.2, 0.08)), 5) if dropout else 5
    data = visits({**dict(zip(TRIAL_VARIABLES, x, strict=True)), "arm": arm}, counts)
    intercept = 3 * (x[0] > 0.5) + 2 * x[5] + rng.normal(size=n)
    slope = x[1] - (arm > 0) * (0.3 + delta * (x[2] > 0.5))
    return data.assign(
        y=intercept[data["id"]] + slope[data["id"]] * data["time"] + rng.normal(size=len(data))
    )


def shifted(
    rng: Generator, linked: bool, slope_sd: float = 0.0, delta: float = 0.0, n: int = 400
) -> pd.DataFrame:
    """Above x0 = 0.5 the level is 3 higher and, if `linked`, there are 4 to 8 visits and not 1 to 3."""
    x = rng.random((3, n))
    many = (x[0] if linked else rng.random(n)) > 0.5
    data = visits(
        {f"x{k}": row for k, row in enumerate(x)},
        np.where(many, rng.integers(4, 9, n), rng.integers(1, 4, n)),
    )
    intercept, slope = (
        3 * (x[0] > 0.5) + rng.normal(size=n),
        1 + rng.normal(0, slope_sd, n) + delta * (x[1] > 0.5),
    )
    return data.assign(
        y=intercept[data["id"]] + slope[data["id"]] * data["time"] + rng.normal(size=len(data))
    )


def sites(
    rng: Generator, n_sites: int, effect: float = 0.0, variable: str = "uniform", size: int = 20
) -> pd.DataFrame:
    """Log-normal site sizes, and unit variances at all three levels.

    `effect` is added to the slope above 0.5.
    """
    site = np.repeat(
        np.arange(n_sites),
        np.maximum(3, rng.lognormal(np.log(size) - 0.18, 0.6, n_sites).round().astype(int)),
    )
    n = len(site)
    values = (
        rng.random(n_sites)[site],
        rng.permutation(np.arange(n_sites) % 2)[site],
        rng.random(n),
        rng.integers(0, 2, n),
    )
    data = visits({"site": site, **dict(zip(SITE_VARIABLES, values, strict=True))})
    intercept = rng.normal(size=n_sites)[site] + rng.normal(size=n)
    slope = 1 + effect * (data[variable] > 0.5)
    return data.assign(y=intercept[data["id"]] + slope * data["time"] + rng.normal(size=len(data)))


def outcomes(rng: Generator, family: str, truth: str = "subgroups", n: int = 400) -> pd.DataFrame:
    """A binary x0 and seven uniform variables.

    `truth` is "subgroups", "none", "slopes vary", "5 % events", "15 % events" or "visits differ",
    which has 4 to 8 visits where
    x0 is 1 and otherwise 1 to 3.
    """
    x = np.vstack([rng.integers(0, 2, n), rng.random((7, n))])
    counts = np.where(x[0], rng.integers(4, 9, n), rng.integers(1, 4, n)) if truth == "visits differ" else 5
    data = visits(dict(zip(TRIAL_VARIABLES, x, strict=True)), counts)
    lines = np.array([[-1, -0.4], [-1, 0.2], [1, -0.2], [1, 0.4]])
    group = (2 * x[0] + (np.where(x[0], x[2], x[1]) > 0.5)).astype(int)
    intercept, slope = lines[group].T if truth == "subgroups" else np.tile([[-0.5], [0.2]], n)
    intercept, slope = (
        intercept + rng.normal(size=n),
        slope + rng.normal(0, 0.5 * (truth == "slopes vary"), n),
    )
    eta = (intercept[data["id"]] + slope[data["id"]] * data["time"].to_numpy()) * (
        1 if family == "binomial" else 0.4
    )
    eta -= {"5 % events": (3.3, 3.0), "15 % events": (1.95, 1.85)}.get(truth, (0, 0))[family != "binomial"]
    if family == "binomial":
        return data.assign(y=1 * (rng.logistic(size=len(eta)) < eta))
    return data.assign(
        y=rng.poisson(np.exp(eta) * (rng.gamma(2, 0.5, len(eta)) if family == "negbinomial" else 1))
    )


def markers(
    rng: Generator, effect: float = 0.0, correlation: float = 0.6, k: int = 3, n: int = 300
) -> pd.DataFrame:
    """Correlated responses y0, y1, …. Above x0 = 0.5, y0's slope is higher by `effect` and y1's lower."""
    data = visits(dict(zip(MARKER_VARIABLES, rng.random((6, n)), strict=True)))

    def correlated(size: int) -> np.ndarray:
        return np.sqrt(correlation) * rng.normal(size=size) + np.sqrt(1 - correlation) * rng.normal(
            size=(k, size)
        )

    values = correlated(n)[:, data["id"]] + correlated(len(data))
    values[:2] += np.outer([effect, -effect], (data["x0"] > 0.5) * data["time"])[:k]
    return data.assign(**{f"y{j}": row for j, row in enumerate(values)})
