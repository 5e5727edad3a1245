"""Generalised models against lme4, glmmTMB and brute-force integration."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from longcart import glmm
from tests.cohorts import events, quietly

R = json.loads((Path(__file__).parents[2] / "reference" / "extensions.json").read_text())


def fit(r, **options):
    return quietly(glmm, r["formula"], pd.DataFrame(R["data"][r["data"]]), family=r["family"], **options)


@pytest.mark.parametrize("r", R["generalised"], ids=lambda r: f"{r['data']}, {r['points']}")
def test_agrees_with_lme4(r):
    model = fit(r, n_points=None if r["points"] == 100 else r["points"])
    assert model.converged
    assert_allclose(model.params, r["estimate"], rtol=1e-3)
    assert_allclose(model.bse, r["std_error"], rtol=1e-3)
    assert_allclose(model.cov_re.iloc[0, 0], r["variance"], rtol=1e-3)
    assert_allclose(model.random_effects.rename(index=str).sort_index().iloc[:5, 0], r["effects"], rtol=1e-3)
    if r["family"] == "binomial" and "cbind" not in r["formula"]:  # lme4 leaves a constant out for counts.
        assert model.llf == pytest.approx(r["loglik"], abs=1e-3)


@pytest.mark.parametrize("r", R["laplace"], ids=lambda r: f"{r['data']}, {r['family']}")
def test_one_point_agrees_with_glmmtmb(r):
    model = fit(r, n_points=1)
    assert model.llf == pytest.approx(r["loglik"], abs=1e-3)
    assert_allclose(
        [*model.params, *model.bse, model.scale], [*r["estimate"], *r["std_error"], r["scale"]], rtol=1e-3
    )


def brute_force(data, family, theta):
    """On a fine grid, for β, the Cholesky factor of an intercept and slope, and log θ."""
    grid = np.linspace(-6, 6, 61)
    a, b = (axis.ravel() for axis in np.meshgrid(grid, grid))
    t, y = data["t"].to_numpy()[:, None], data["y"].to_numpy()[:, None]
    eta = theta[0] + theta[2] * a + (theta[1] + theta[3] * a + theta[4] * b) * t
    if family == "binomial":
        rows = stats.bernoulli.logpmf(y, special.expit(eta))
    elif family == "poisson":
        rows = stats.poisson.logpmf(y, np.exp(eta))
    else:
        rows = stats.nbinom.logpmf(y, np.exp(theta[5]), special.expit(theta[5] - eta))
    by_subject = rows.reshape(-1, 5, len(a)).sum(axis=1) + stats.norm.logpdf([a, b]).sum(axis=0)
    return (special.logsumexp(by_subject, axis=1) + 2 * np.log(0.2)).sum()


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbinomial"])
def test_slopes_against_brute_force_integration(family):
    data = events(1, family, n=40, sds=(0.6, 0.15) if family != "binomial" else (1.5, 0.8))
    model = glmm("y ~ t + (t | id)", data, family=family)
    (first, both), (_, second) = model.cov_re.to_numpy()
    factor = [first**0.5, both / first**0.5, max(second - both**2 / first, 0) ** 0.5]
    theta = np.array([*model.params, *factor, *[np.log(model.scale)] * (family == "negbinomial")])
    best = brute_force(data, family, theta)
    assert model.converged
    assert model.llf == pytest.approx(best, abs=1e-3)
    for move in 1e-3 * np.eye(len(theta)):
        assert abs(brute_force(data, family, theta + move) - brute_force(data, family, theta - move)) < 2e-5
