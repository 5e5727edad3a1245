"""Covariance terms against nlme and glmmTMB, and Kenward and Roger's tests against pbkrtest."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from tests.cohorts import quietly

R = json.loads((Path(__file__).parents[2] / "reference" / "covariances.json").read_text())


def fit(case, **options):
    data = pd.DataFrame(R["data"][case["data"]])
    if "arm" in data:  # Some arms are numbered.
        data["arm"] = "arm " + data["arm"]
    return quietly(longcart.lmm, case["formula"], data, **options)


def by(program):
    cases = [case for case in R["fits"] if case["by"] == program]
    return pytest.mark.parametrize("case", cases, ids=lambda c: f"{c['data']} {c['formula']} {c['reml']}")


def assert_same_coefficients(model, case, share):
    assert_allclose((model.params - case["estimate"]) / model.bse, 0, atol=share)


@by("gls")
def test_gls(case):
    """nlme's optimiser settles the likelihood to 1e-6, which leaves three or four digits in its
    parameters."""
    model = fit(case, reml=case["reml"])
    assert model.converged
    assert model.llf == pytest.approx(case["loglik"], abs=1e-5)
    assert_same_coefficients(model, case, 1e-3)
    assert_allclose(model.bse, case["std_error"], rtol=1e-3)
    assert_allclose(model.residual_cov(), case["covariance"], atol=1e-3 * np.max(case["covariance"]))
    if case["robust_error"]:
        robust = fit(case, reml=True, vcov="robust").tidy()
        assert_allclose(robust["std_error"], case["robust_error"], rtol=1e-3)
        assert_allclose(robust["df"], case["robust_df"], rtol=1e-3)


@by("lme")
def test_lme(case):
    model = fit(case, reml=case["reml"])
    assert model.llf == pytest.approx(case["loglik"], abs=1e-5)
    assert_same_coefficients(model, case, 1e-3)
    assert_allclose(model.bse, case["std_error"], rtol=1e-3)
    effects = np.sort(model.random_effects.iloc[:, 0])
    assert_allclose(
        effects, np.sort(case["first_effects"]), atol=1e-3 * pd.Series(R["data"][case["data"]]["y"]).std()
    )


@by("glmmTMB")
def test_glmmtmb(case):
    """glmmTMB stands a residual variance of 1e-8 in for none, which costs it half of its digits."""
    model = fit(case, reml=True)
    assert model.llf == pytest.approx(case["loglik"], abs=1e-3)
    assert_same_coefficients(model, case, 1e-2)


@pytest.mark.parametrize("case", R["adjusted"], ids=lambda case: f"{case['data']} {case['formula']}")
def test_pbkrtest(case):
    model = fit(case, reml=True, vcov="kenward-roger")
    assert_allclose(model.bse, case["std_error"], rtol=1e-5)
    assert_allclose(model.tidy()["df"], case["df"], rtol=1e-4)
    last = model.anova().to_frame().iloc[-1]
    assert_allclose(last[["statistic", "df", "df_denominator"]].astype(float), case["last_term"], rtol=1e-4)
