"""The members of a tree, its likelihood ratio tests, and the public names."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import longcart
from longcart import LongCARTError, lmm
from tests.cohorts import PATVARS, clinic, grow, quietly

DATA = clinic()
FIT = grow(DATA)
LEAVES = [lmm("y ~ t", rows, group="id") for _, rows in DATA.groupby(FIT.predict(type="node"))]
ROOT = lmm("y ~ t", DATA, group="id")


def test_totals_are_those_of_the_leaves_models():
    llf = sum(model.llf for model in LEAVES)
    assert (FIT.n_leaves, FIT.nobs, FIT.n_subjects) == (4, 960, 240)
    assert_allclose([FIT.llf, FIT.aic, FIT.bic], [llf, 32 - 2 * llf, 16 * np.log(960) - 2 * llf])
    assert_allclose([FIT.improvement, 3 * FIT.gamma], ROOT.aic - FIT.aic)
    assert FIT.nodes["improvement"].sum() == pytest.approx(2 * (llf - ROOT.llf))
    assert_allclose(FIT.coef(), [model.params for model in LEAVES])
    tidy = pd.concat([model.tidy() for model in LEAVES], ignore_index=True)
    pd.testing.assert_frame_equal(FIT.tidy().drop(columns="node"), tidy)


def test_columns():
    assert (
        " ".join(FIT.nodes) == "leaf n_subjects n_obs variable cutoff pvalue improvement loglik rule stopped"
    )
    assert " ".join(FIT.tidy()) == "node term estimate std_error df statistic p_value conf_low conf_high"
    assert " ".join(FIT.tests().variables) == "kind n_subjects statistic df pvalue pvalue_adj"
    assert " ".join(FIT.tests().components) == "variable term statistic pvalue pvalue_adj"


def test_intervals_use_satterthwaites_degrees_of_freedom():
    row = FIT.tidy(level=0.9).iloc[1]
    expected = stats.t.interval(0.9, row["df"], row["estimate"], row["std_error"])
    assert_allclose([row["conf_low"], row["conf_high"]], expected)
    assert FIT.model(4).tvalues["t"] == row["statistic"] == pytest.approx(row["estimate"] / row["std_error"])
    assert_allclose(FIT.model(4).conf_int(alpha=0.1).loc["t"], expected)


def test_a_nodes_tests_are_those_of_its_rows():
    alone = quietly(longcart.instability_test, "y ~ t", DATA.query("sex == 'f'"), group="id", patvars=PATVARS)
    pd.testing.assert_frame_equal(FIT.tests(2).variables, alone.variables)
    assert FIT.nodes.loc[2, "pvalue"] == FIT.tests(2).variables["pvalue_adj"].min()
    with pytest.raises(LongCARTError, match=r"no node 9\. Its nodes are 1, 2"):
        FIT.tests(9)


def test_anova_against_the_root():
    weak = quietly(grow, DATA, patvars="arm", alpha=0.999, adjust="none")
    statistic = 2 * (weak.llf - ROOT.llf)
    for df, count in (("all", 4), ("fixed", 2)):
        test = weak.anova(df=df)
        assert_allclose(
            [test.statistic, test.df, test.pvalue], [statistic, count, stats.chi2.sf(statistic, count)]
        )
    assert "The χ² p-value ignores that the data chose the tree." in str(weak.anova())
    assert "anova(nsim=999)" in str(weak.anova())
    assert_allclose(weak.anova().to_frame()["aic"], [ROOT.aic, weak.aic])


@pytest.mark.parametrize(
    ("other", "df"),
    [
        (lambda: ROOT, 12),
        (lambda: lmm("y ~ 1", DATA.sample(frac=1, random_state=0), group="id"), 13),
        (lambda: lmm("y ~ t * sex", DATA, group="id"), 10),
        (lambda: FIT.prune(FIT.prune_path()["gamma"][1]), 4),
    ],
)
def test_anova_against_a_nested_model(other, df):
    other = other()
    for test in (FIT.anova(other), other.anova(FIT)):
        assert (test.df, test.statistic) == (df, pytest.approx(2 * (FIT.llf - other.llf)))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: lmm("y ~ t", DATA[4:], group="id"), "different rows"),
        (lambda: lmm("log(y) ~ t", DATA, group="id"), "different rows or responses"),
        (lambda: lmm("y ~ t + dose", DATA, group="id"), "Neither model is evidently a special case"),
        (lambda: lmm("y ~ t + (t | id)", DATA), "Neither model is evidently a special case"),
        (
            lambda: quietly(grow, DATA, patvars="arm", alpha=0.999),
            "Neither model is evidently a special case",
        ),
        (lambda: "y ~ t", "other must be"),
    ],
)
def test_anova_refuses_what_is_not_nested(other, message):
    with pytest.raises(LongCARTError, match=message):
        FIT.anova(other())


def test_every_method_works_on_a_tree_with_no_split():
    fit = grow(DATA, "dose ~ t")
    assert (fit.n_leaves, fit.improvement, fit.anova().df, fit.anova().pvalue) == (1, 0, 0, 1)
    assert np.isnan(fit.gamma)
    assert fit.anova(nsim=5, seed=1).pvalue == 1
    assert (
        fit.prune(1).n_leaves
        == fit.cv_prune(3, seed=1).n_leaves
        == fit.refit(DATA).n_leaves
        == len(fit.prune_path())
        == 1
    )
    assert fit.stability(3, seed=1).subgroups["rule"].tolist() == ["all subjects"]
    assert set(fit.subgroups) == set(fit.predict(DATA[["t"]], type="node")) == {1}
    assert "None." in str(fit.summary())
    for kind in ("coefficients", "subgroups", "splits", "tests", "baseline", "comparison"):
        for suffix in ("txt", "md", "html", "tex", "csv", "docx"):
            fit.table(kind).save(f"table.{suffix}")
    figures = [fit.plot(), fit.plot_profiles().figure, fit.plot_diagnostics(), fit.plot_prune_path().figure]
    for figure in (*figures, fit.stability(3, seed=1).plot(), fit.cv_prune(3, seed=1).cv.plot().figure):
        figure.canvas.draw()
    fit.save("tree.json")
    assert longcart.load("tree.json").llf == fit.llf


def test_results_cannot_be_changed():
    fit = grow(DATA)
    with pytest.raises(AttributeError):
        fit.llf = 0
    for part in (fit.coef(), fit.subgroups, fit.fittedvalues, fit.model(4).params, fit.model(4).cov_re):
        part.iloc[0] = 0
    assert str(fit.summary()) == str(FIT.summary())
    assert fit.subgroups.equals(FIT.subgroups)
    assert fit.resid.equals(FIT.resid)


def test_results_survive_pickle_with_their_data():
    half = lambda x: x / 2  # noqa: E731, F841
    fit = longcart.longcart(
        "y ~ bs(t, 3) + half(dose) + C(arm, Sum)", DATA, group="id", time="t", patvars=PATVARS
    )
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.resid.equals(fit.resid)
    assert copy.predict(DATA).equals(fit.predict(DATA))
    assert copy.stability(3, seed=1).variables.equals(fit.stability(3, seed=1).variables)
    for result in (
        fit.model(2),
        fit.tests(),
        fit.anova(),
        fit.summary(),
        fit.stability(2),
        fit.cv_prune(2).cv,
    ):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert "longcart" in result._repr_html_()
        assert " object at " not in repr(result)
