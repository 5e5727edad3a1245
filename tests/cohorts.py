"""Simulated data and shorthands for the tests."""

import warnings

import numpy as np
import pandas as pd
import pytest

import longcart

# For tests about something else, on data whose dropout and covariance deserve that warning.
despite_dropout = pytest.mark.filterwarnings("ignore:.*subjects leave early")
PATVARS = ["age", "sex", "site", "grade"]


def messy(seed, n=40, visits=(1, 7), sds=(1.0, 0.5), shift=1.0):
    """Irregular visits, a time-varying covariate, and variables of every kind. Higher x has another line."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(*visits, n))
    t, x = rng.uniform(0, 4, len(subject)), rng.random(n).round(2)
    intercept, slope = rng.normal(size=(2, n)) * np.array(sds)[:, None] + shift * (x > 0.5)
    dose = rng.normal(size=len(t))
    y = 2 + intercept[subject] + (0.5 + slope[subject]) * t + 0.3 * dose + rng.normal(size=len(t))
    level = np.array(list("abcde"))[np.minimum(5 * x + rng.normal(size=n), 4).clip(0).astype(int)]
    columns = {"x": x[subject], "level": level[subject], "arm": rng.integers(0, 2, n)[subject]}
    return pd.DataFrame({"id": subject, "t": t, "y": y, "dose": dose, **columns})


def scheduled(times, mean=np.zeros_like, n=300, seed=0):
    """Everyone is seen at the same times, and has a `level` of their own around this mean curve."""
    rng, times = np.random.default_rng(seed), np.array(times, dtype=float)
    people = {"id": np.arange(n), "arm": np.arange(n) % 2, "age": rng.uniform(20, 70, n).round(1)}
    data = (
        pd.DataFrame(people).assign(level=rng.normal(size=n)).merge(pd.DataFrame({"t": times}), how="cross")
    )
    return data.assign(y=mean(data["t"].to_numpy()) + data["level"] + rng.normal(size=len(data)))


def clinic(seed=0, n=240):
    """Four clear subgroups: by sex, then by age for women and by site for men."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "id": np.arange(n) + 101,
            "age": rng.integers(20, 80, n),
            "sex": rng.choice(["f", "m"], n),
            "site": rng.choice(["east", "north", "south", "west"], n),
            "grade": pd.Categorical.from_codes(rng.integers(0, 3, n), ["low", "mid", "high"], ordered=True),
            "arm": rng.choice(["drug", "placebo"], n),
        }
    )
    slope = np.where(people["sex"] == "f", people["age"] > 50, 4 + people["site"].isin(["east", "south"]))
    data = people.loc[people.index.repeat(4)].reset_index(drop=True)
    t = np.tile(np.arange(4), n)
    y = 10 + np.repeat(rng.normal(size=n), 4) + np.repeat(slope, 4) * t + rng.normal(0, 0.5, 4 * n)
    return data.assign(t=t, y=y, dose=rng.uniform(1, 2, 4 * n))


def staircase(leaves, seed=0, name="x"):
    """A cohort with this many subgroups along one variable, 30 subjects each."""
    rng = np.random.default_rng(seed)
    step = np.repeat(np.arange(leaves), 30 * 4)
    t, subject = np.tile(np.arange(4.0), 30 * leaves), np.repeat(np.arange(30 * leaves), 4)
    y = rng.normal(size=30 * leaves)[subject] + 3 * step * t + rng.normal(size=len(t))
    return pd.DataFrame({"id": subject, "t": t, "y": y, name: step + 0.5})


def grow(data, formula="y ~ t", patvars=PATVARS, **options):
    """A tree, at a level that makes false splits rare."""
    options = {"group": "id", "time": "t", "alpha": 0.001, **options}
    return longcart.longcart(formula, data, patvars=patvars, **options)


def quietly(call, *arguments, **options):
    """For tests about something other than the warnings that their data deserves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", longcart.LongCARTWarning)
        return call(*arguments, **options)


def assert_same_tree(a, b, rtol=1e-7):
    assert a.n_leaves > 1
    assert a.nodes["n_subjects"].to_dict() == b.nodes["n_subjects"].to_dict()
    np.testing.assert_allclose(a.nodes["loglik"], b.nodes["loglik"], rtol=rtol)
    np.testing.assert_allclose(a.coef(), b.coef(), rtol=100 * rtol, atol=100 * rtol)


def events(seed, family, n=200, level=0.0, sds=(1.0, 0.0), shift=0.0):
    """Five visits of a binary response or a count. Higher x has a higher level."""
    rng = np.random.default_rng(seed)
    subject, t, x = np.repeat(np.arange(n), 5), np.tile(np.arange(5.0), n), rng.random(n).round(2)
    intercept, slope = rng.normal(size=(2, n)) * np.array(sds)[:, None]
    eta = (level + intercept + shift * (x > 0.5))[subject] + (0.1 + slope[subject]) * t
    rate = np.exp(eta) * (rng.gamma(2, 0.5, len(t)) if family == "negbinomial" else 1)
    y = 1 * (rng.logistic(size=len(t)) < eta) if family == "binomial" else rng.poisson(rate)
    return pd.DataFrame({"id": subject, "t": t, "y": y, "x": x[subject], "arm": subject % 2})


def multicentre(seed=0, n=400):
    """A trial at 40 sites, with a response of each family. The new treatment works for men."""
    rng = np.random.default_rng(seed)
    subject, t = np.repeat(np.arange(n), 4), np.tile(np.arange(4.0), n)
    male, new, site, dose = *rng.integers(0, 2, (2, n)), np.arange(n) % 40, rng.uniform(1, 2, len(t))
    eta = (rng.normal(0, 0.3, 40)[site] + rng.normal(0, 0.7, n))[subject] - (0.1 + 1.2 * male * new)[
        subject
    ] * (t - 1.5)
    people = {
        "id": np.arange(n),
        "site": site,
        "age": rng.integers(20, 80, n),
        "sex": np.array(["f", "m"])[male],
        "arm": np.array(["control", "new"])[new],
    }
    return pd.DataFrame({name: values[subject] for name, values in people.items()}).assign(
        t=t,
        dose=dose,
        y=eta + 0.3 * dose + rng.normal(size=len(t)),
        event=np.where(rng.logistic(size=len(t)) < 1.5 * eta, "yes", "no"),
        count=rng.poisson(1.5 * np.exp(0.6 * eta)),
    )


def correlated(seed=0, n=60, sds=(1.0, 1.5, 2.0, 2.5), rho=0.6, seen=0.85, shift=0.0):
    """Scheduled visits with autoregressive errors, some of them missed. Higher x has a steeper course."""
    rng, m = np.random.default_rng(seed), len(sds)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(m), range(m))))
    people = pd.DataFrame({"id": np.arange(n), "arm": np.arange(n) % 2, "x": rng.random(n).round(2)})
    data = people.merge(pd.DataFrame({"t": np.arange(m)}), how="cross")
    errors = (rng.normal(size=(n, m)) @ root.T * np.array(sds)).ravel()
    data["y"] = 10 + data["t"] * (0.5 * data["arm"] + shift * (data["x"] > 0.5)) + errors
    data["dose"] = rng.uniform(1, 2, len(data))
    return data[rng.random(len(data)) < seen].reset_index(drop=True)
