"""The test statistics against dense algebra, and their p-values against SciPy and statsmodels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

from longcart import LongCARTWarning, instability_test, lmm
from longcart.instability import pvalues
from tests import oracles
from tests.cohorts import assert_same_tree, clinic, despite_dropout, grow, messy, quietly

seeds = st.integers(0, 10**6)
RANDOM = {"(1 | id)": ["1"], "(t | id)": ["1", "t"]}


def dense_scores(data, random):
    model = lmm(f"y ~ t + dose + {random}", data)
    return *oracles.scores(oracles.subjects(data, ["1", "t", "dose"], RANDOM[random]), model), data.groupby(
        "id"
    ).first()


@given(seeds, st.sampled_from(list(RANDOM)))
def test_classic_statistics(seed, random):
    data = messy(seed)
    u, j, people = dense_scores(data, random)
    found = quietly(instability_test, f"y ~ t + dose + {random}", data, patvars="x + level")
    d, chi2 = (
        oracles.bridge_maxima(u, j, people["x"].to_numpy()),
        oracles.chi_square(u, j, people["level"].to_numpy()),
    )
    assert_allclose(found.components["statistic"], d, rtol=1e-7)
    assert_allclose(found.components["pvalue"], stats.kstwobign.sf(d), rtol=1e-6)
    df = 3 * (people["level"].nunique() - 1)
    p = [multipletests(stats.kstwobign.sf(d), method="simes-hochberg")[1].min(), stats.chi2.sf(chi2, df)]
    assert_allclose(found.variables.loc["level", ["statistic", "df"]].astype(float), [chi2, df], rtol=1e-7)
    assert_allclose(found.variables["pvalue"], p, rtol=1e-6)
    assert_allclose(found.variables["pvalue_adj"], multipletests(p, method="simes-hochberg")[1], rtol=1e-6)


@given(seeds, st.sampled_from(list(RANDOM)))
def test_robust_statistics(seed, random):
    data = messy(seed, n=60)
    u, j, people = dense_scores(data, random)
    found = instability_test(
        f"y ~ t + dose + {random}", data, patvars="x + arm", test="robust", minbucket=10
    ).variables
    sides = [
        left for cut in np.unique(people["x"]) if 10 <= (left := people["x"].to_numpy() <= cut).sum() <= 50
    ]
    b, binary = (
        max(oracles.sandwich(u, j, left) for left in sides),
        oracles.sandwich(u, j, people["arm"].to_numpy() == 0),
    )
    assert_allclose(found["statistic"], [b, binary], rtol=1e-6)
    assert found.loc["arm", "pvalue"] == pytest.approx(stats.chi2.sf(binary, 3), rel=1e-5)
    if b > 5:  # Below that, the tail formula is not monotone.
        assert found.loc["x", "pvalue"] == pytest.approx(
            min(1, oracles.sup_tail(b, 3, np.mean(sides, axis=1))), rel=1e-5
        )


@pytest.mark.parametrize("p", [1, 2, 5, 12])
def test_robust_pvalue_never_rises_with_the_statistic(p):
    tails = pvalues.log_sup_tail(np.linspace(0, 40, 400), p, np.arange(99) % 10 == 5)
    assert tails[0] == 0
    assert np.diff(tails).max() <= 0


@pytest.mark.parametrize("kept", [1, 0.3])
def test_robust_pvalue_over_very_many_cuts(kept):
    scanned, b = np.random.default_rng(0).random(9_999) < kept, np.array([12.0, 30.0, 200.0])
    expected = [oracles.sup_tail(value, 2, (np.flatnonzero(scanned) + 1) / 10_000) for value in b]
    assert_allclose(np.exp(pvalues.log_sup_tail(b, 2, scanned)), expected, rtol=2e-6)


def test_robust_trees_ignore_the_units_and_origin_of_time():
    data = clinic()
    a, b = (grow(d, test="robust") for d in (data, data.assign(t=730_000 + 365.25 * data["t"])))
    assert a.n_leaves == 4
    assert a.subgroups.equals(b.subgroups)
    assert_allclose(
        np.log(a.table("tests").to_frame()["pvalue"]),
        np.log(b.table("tests").to_frame()["pvalue"]),
        rtol=1e-6,
    )


@given(
    st.lists(st.floats(1e-30, 0.999), min_size=1, max_size=12),
    st.sampled_from(
        [("hochberg", "simes-hochberg"), ("holm", "holm"), ("bonferroni", "bonferroni"), ("sidak", "sidak")]
    ),
)
def test_adjustments_match_statsmodels(p, names):
    assert_allclose(
        np.exp(pvalues.adjust(np.log(p), names[0])), multipletests(p, method=names[1])[1], rtol=1e-9
    )


def test_no_adjustment():
    found = instability_test("y ~ t", messy(1), group="id", patvars="x + level", adjust="none")
    assert found.variables["pvalue"].equals(found.variables["pvalue_adj"])
    assert found.variables.loc["x", "pvalue"] == found.components["pvalue"].min()


@pytest.mark.parametrize(("x", "df"), [(1400, 1), (2000, 7), (1e5, 40), (9000, 2000)])
def test_tails_beyond_underflow(x, df):
    ratio = integrate.quad(lambda h: np.exp(stats.chi2.logpdf(x + h, df) - stats.chi2.logpdf(x, df)), 0, 400)[
        0
    ]
    expected = stats.chi2.logpdf(x, df) + np.log(ratio)
    assert pvalues.log_chi2_tail(np.array([float(x)]), df)[0] == pytest.approx(expected, rel=1e-10)


def test_underflow_makes_no_ties():
    data = clinic(n=3000)
    data["nearly"] = (data["sex"] == "f") ^ (data["id"] % 20 == 0)
    fit = quietly(grow, data, patvars=["nearly", "sex"], maxdepth=1, test="robust")
    assert fit.tests().variables["pvalue"].tolist() == [0, 0]
    assert fit.nodes.loc[1, "variable"] == "sex"


@pytest.mark.parametrize("test", ["classic", "robust"])
def test_a_variable_with_gaps_is_tested_on_those_who_have_it(test):
    data = messy(3, n=90)
    data["gappy"] = data["x"].where(data["id"] % 3 > 0)
    found = instability_test("y ~ t + (t | id)", data, patvars="gappy + arm", test=test).variables
    alone = instability_test("y ~ t + (t | id)", data.dropna(), patvars="x", test=test).variables
    assert found["n_subjects"].tolist() == [60, 90]
    assert found.loc["gappy", "pvalue"] == pytest.approx(alone.loc["x", "pvalue"], rel=1e-5)


@pytest.mark.parametrize("test", ["classic", "robust"])
def test_simulated_pvalues_are_seeded_and_ignore_row_order(test):
    data = messy(4, n=60, shift=0.2)

    def run(data, seed):
        return instability_test(
            "y ~ t", data, group="id", patvars="x + level", test=test, nsim=499, seed=seed
        ).variables["pvalue"]

    assert run(data, 1).equals(run(data.sample(frac=1, random_state=0).assign(id=lambda d: -d["id"]), 1))
    assert not run(data, 1).equals(run(data, 2))
    assert_allclose(500 * run(data, 1), (500 * run(data, 1)).round())


def test_the_smallest_nsim_that_can_split_is_named():
    with pytest.warns(LongCARTWarning, match="Use nsim=80 or more|too narrow") as caught:
        assert grow(clinic(), nsim=79, seed=1, alpha=0.05, maxdepth=1).n_leaves == 1
    assert any("nsim=80" in str(warning.message) for warning in caught)
    assert quietly(grow, clinic(), nsim=80, seed=1, alpha=0.05, maxdepth=1).n_leaves == 2


def test_simulated_and_analytic_pvalues_grow_the_same_clear_tree():
    assert_same_tree(grow(clinic(), nsim=4999, seed=1), grow(clinic()))


@despite_dropout
def test_excess_spread_warns_once_at_the_callers_line_and_is_in_the_summary():
    data = messy(1, n=300, visits=(4, 7), sds=(1, 1))
    with pytest.warns(
        LongCARTWarning, match=r'Add a random slope, as in \(t \| id\), or pass test="robust"'
    ) as caught:
        fit = grow(data, patvars="x + arm")
    assert ["leave early" in str(one.message) for one in caught] == [
        False,
        True,
    ]  # Its visits differ in number.
    assert caught[0].filename.endswith("cohorts.py")
    assert "finds splits too easily" in " ".join(fit.summary().to_text().split())
    assert "too easily" not in grow(data, "y ~ t + (t | id)", "x + arm").summary().to_text()
    for options in ({"test": "robust"}, {"nsim": 4999, "seed": 1}):
        with pytest.warns(LongCARTWarning, match="expects, so some intervals are too narrow.*vcov="):
            grow(data, patvars="x + arm", **options)


@despite_dropout
def test_one_overdispersed_coefficient_does_not_hide_a_change_in_another():
    data = messy(2, n=150, visits=(6, 9), sds=(0.3, 0), shift=0)
    wild = np.random.default_rng(0).normal(0, 3, 150)[data["id"]]
    data["y"] += wild * data["dose"] + 1.5 * (data["x"] > 0.5)
    found = instability_test("y ~ dose", data, group="id", patvars="x", nsim=199, seed=1)
    assert found.variables["pvalue"].item() == pytest.approx(1 / 200)


def test_a_variable_whose_levels_are_all_pooled_is_skipped():
    data = messy(1, n=60).assign(rare=lambda d: d["id"] < 3)
    found = instability_test("y ~ t", data, group="id", patvars="rare + x", test="robust")
    assert "too few subjects" in found.skipped["rare"]
    assert found.variables["pvalue_adj"].equals(found.variables["pvalue"])
