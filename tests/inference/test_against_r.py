"""Means, slopes, contrasts and tests against emmeans, lmerTest and clubSandwich, to 1e-4 of their size."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTWarning, lmm
from longcart.datasets import load_pbcseq
from tests.cohorts import despite_dropout, quietly

REFERENCE = Path(__file__).parents[1] / "reference"
FITS = json.loads((REFERENCE / "answers.json").read_text())["fits"]
DATA = json.loads((REFERENCE / "lme4.json").read_text())["data"]
each_fit = pytest.mark.parametrize("r", FITS, ids=lambda r: r["formula"] + ", REML" * r["reml"])


def fit(r, **options):
    data = load_pbcseq() if r["data"] == "pbcseq" else pd.DataFrame(DATA[r["data"]])
    return lmm(r["formula"], data, reml=r["reml"], time=r["time"], **options)


def change(model, r):
    return model.contrasts([r["time"], *filter(None, [r["arm"]])], {r["time"]: r["times"]}).to_frame()


def assert_agrees(ours, theirs):
    for name, values in theirs.items():
        if name == "p_value":  # A tail far out magnifies an error in t by t².
            assert_allclose(np.log(ours[name] + 1e-250), np.log(np.add(values, 1e-250)), 2e-4, 1e-4)
        else:
            assert_allclose(ours[name], values, rtol=1e-4, err_msg=name)


@each_fit
@despite_dropout
def test_emmeans(r):
    model, at = fit(r), {r["time"]: r["times"]}
    assert_agrees(model.means(at, r["arm"]).to_frame(), r["means"])
    assert_agrees(model.means(at, r["arm"], scale="original").to_frame(), r["original"])
    assert_agrees(change(model, r), r["change"])
    assert_agrees(model.contrasts("time", at, method="pairwise", adjust="bonferroni").to_frame(), r["pairs"])
    if r["slopes"]:
        assert_agrees(model.slopes(at, r["arm"]).to_frame(), r["slopes"])


@each_fit
@despite_dropout
def test_lmertests_anova(r):
    assert_agrees(fit(r).anova().to_frame(), r["anova"])


@each_fit
@despite_dropout
def test_clubsandwich(r):
    model = fit(r, vcov="robust")
    assert_agrees(model.tidy(), r["robust"])
    assert_agrees(change(model, r), r["robust_change"])
    assert_agrees(model.anova().to_frame().iloc[-1], r["robust_last"])


CELLS = json.loads((Path(__file__).parents[1] / "reference" / "cells.json").read_text())


@pytest.mark.parametrize("r", CELLS["tests"], ids=lambda r: r["empty"])
def test_lmertests_anova_with_empty_cells(r):
    data = pd.DataFrame(CELLS["data"]).query(f"not ({r['empty']})")
    with pytest.warns(LongCARTWarning, match="tests only what can be estimated"):
        ours = quietly(lmm, r["formula"], data, group="id").anova().to_frame().loc[r["term"]]
    assert_agrees(ours, {key: r[key] for key in ("statistic", "df", "df_denominator")})
