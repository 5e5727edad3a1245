"""The engine against lme4, lmerTest and statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from longcart import lmm
from longcart.datasets import load_pbcseq
from tests.cohorts import despite_dropout, messy

R = json.loads((Path(__file__).parents[2] / "reference" / "lme4.json").read_text())


@pytest.mark.parametrize("r", R["fits"], ids=lambda r: r["formula"] + ", REML" * r["reml"])
@despite_dropout
def test_agrees_with_lme4_and_lmertest(r):
    data = load_pbcseq() if r["data"] == "pbcseq" else pd.DataFrame(R["data"][r["data"]])
    model = lmm(r["formula"], data, reml=r["reml"])
    found = model.tidy()
    assert model.converged
    assert (model.nobs, model.singular) == (r["nobs"], r["singular"])
    assert_allclose(
        [model.llf, model.aic / 2, model.bic / 2],
        [r["loglik"], r["aic"] / 2, r["bic"] / 2],
        rtol=0,
        atol=1e-6,
    )
    # A deviance that is flat to 1e-10 at its bottom fixes the variances to about five digits.
    for name in ("estimate", "std_error", "df"):
        assert_allclose(found[name], r[name], rtol=1e-5, err_msg=name)
    assert_allclose(np.log(found["p_value"]), np.log(r["p_value"]), rtol=1e-4)
    assert_allclose(model.scale, r["scale"], rtol=1e-5)
    assert_allclose(model.cov_re, r["cov_re"], rtol=1e-4, atol=1e-12 * r["scale"])
    assert_allclose(model.fittedvalues[:12], r["fitted"], rtol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("random", ["1", "t"])
def test_agrees_with_statsmodels(random, reml):
    data = messy(1, n=80)
    ours = lmm(f"y ~ t + dose + ({random} | id)", data, reml=reml)
    theirs = smf.mixedlm("y ~ t + dose", data, groups="id", re_formula=random).fit(reml=reml, gtol=1e-7)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(ours.params, theirs.fe_params, rtol=1e-5)
    assert_allclose(ours.cov_re, theirs.cov_re, atol=1e-4)
    assert_allclose(ours.random_effects, pd.DataFrame(theirs.random_effects).T, atol=1e-4)
