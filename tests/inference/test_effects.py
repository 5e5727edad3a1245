"""Means, slopes and contrasts of a tree, against predictions and plain algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.oneway import anova_generic

from longcart import LongCARTError, LongCARTWarning, lmm, load
from tests.cohorts import clinic, grow, quietly

DATA = clinic()
FIT = grow(DATA, "y ~ t * arm + dose")


def test_means_are_predictions_averaged_over_the_arms():
    found = FIT.means({"t": [0, 2]}).to_frame()
    assert list(found)[:3] == ["node", "t", "estimate"]
    for row in found.itertuples():
        new = {"t": row.t, "arm": ["drug", "placebo"], "dose": DATA["dose"].mean()}
        assert row.estimate == pytest.approx(FIT.model(row.node).predict(new).mean())


def test_a_difference_of_differences_is_the_interaction():
    found = FIT.contrasts(["time", "arm"], {"t": [0, 1]}).to_frame()
    assert found["arm"].tolist() == ["placebo - drug"] * 4
    assert_allclose(
        found.loc[:, "estimate":], FIT.tidy().query("term == 't:arm[T.placebo]'").loc[:, "estimate":]
    )
    assert_allclose(FIT.slopes({"arm": "drug"}).to_frame()["estimate"], FIT.coef()["t"], atol=1e-9)


@pytest.mark.parametrize("vcov", ["model", "robust"])
def test_an_offset_counts_in_means_and_not_in_errors(vcov):
    a, b = (lmm(f, DATA, group="id", time="t", vcov=vcov) for f in ("y ~ t + offset(2 * t)", "y ~ t"))
    for member in ("means", "slopes"):
        pd.testing.assert_frame_equal(
            *(getattr(m, member)({"t": [0, 3]}).to_frame() for m in (a, b)), rtol=1e-6
        )


def test_subgroups_are_compared_by_welchs_tests():
    means = FIT.means({"t": 0})
    frame = means.to_frame()
    expected = anova_generic(
        frame["estimate"].values,
        (frame["std_error"] ** 2 * (frame["df"] + 1)).values,
        (frame["df"] + 1).values,
    )
    found = means.heterogeneity().to_frame().iloc[0]
    assert_allclose(
        found[["statistic", "df_denominator", "p_value"]],
        [expected.statistic, expected.df[1], expected.pvalue],
    )
    steps = FIT.contrasts("node", {"t": 0}, method="consecutive").to_frame()
    assert steps["node"].tolist() == ["5 - 4", "6 - 5", "7 - 6"]
    assert_allclose(steps["estimate"], frame["estimate"].diff()[1:])
    assert_allclose(steps["std_error"] ** 2, (frame["std_error"] ** 2).rolling(2).sum()[1:])


@pytest.mark.parametrize(
    ("response", "undo"),
    [
        ("log(y)", np.exp),
        ("log10(y)", lambda x: 10**x),
        ("log(y + 1)", np.expm1),
        ("log1p(y)", np.expm1),
        ("sqrt(y)", np.square),
    ],
)
def test_the_original_scale(response, undo):
    model, columns = lmm(f"{response} ~ t", DATA, group="id"), ["estimate", "conf_low", "conf_high"]
    ours, plain = (
        model.means({"t": [0, 3]}, scale=scale).to_frame()[columns] for scale in ("original", "model")
    )
    assert_allclose(ours, undo(plain))
    assert_allclose(model.predict({"t": [0, 3]}, scale="original"), ours["estimate"])
    assert_allclose(
        model.predict_interval({"t": [0, 3]}, scale="original")[["estimate", "low", "high"]], ours
    )
    if response in ("log(y)", "log10(y)"):
        ratio = model.contrasts("t", {"t": [0, 3]}, scale="original")
        assert ratio.to_frame()["estimate"].item() == pytest.approx(ours["estimate"][1] / ours["estimate"][0])
        assert "Ratio of geometric means" in str(ratio)


def test_a_column_computed_from_time_goes_along_with_it():
    made = lmm("y ~ t + t2", DATA.assign(t2=DATA["t"] ** 2), group="id", time="t")
    typed = lmm("y ~ t + I(t^2)", DATA, group="id")
    for member in ("means", "slopes"):
        pd.testing.assert_frame_equal(
            *(getattr(m, member)({"t": [0.5, 3]}).to_frame() for m in (made, typed))
        )


def test_dates_are_asked_for_in_the_unit_of_time():
    dated = DATA.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * DATA["t"], unit="D"))
    fit = grow(dated, "y ~ t * arm + dose", time_unit="weeks")
    assert_allclose(fit.means({"t": 2}).to_frame()["estimate"], FIT.means({"t": 2}).to_frame()["estimate"])
    with pytest.raises(LongCARTError, match="counted in weeks"):
        fit.means({"t": pd.Timestamp("2020-01-08")})


def test_what_a_leaf_cannot_estimate_and_what_it_never_saw():
    with pytest.warns(LongCARTWarning, match="Node [23] cannot estimate 1 point"):
        found = quietly(grow, DATA, "y ~ t + sex", "sex").means(by="sex").to_frame()
    assert found["estimate"].isna().tolist() == [False, True, True, False]
    for call in (lambda: FIT.means({"t": 9}), lambda: FIT.predict_interval(DATA[:1].assign(t=9))):
        with pytest.warns(
            LongCARTWarning, match="seen from t = 0 to 3, so its result at 9 is an extrapolation"
        ):
            call()


def test_a_version_1_file_says_what_is_approximate():
    from longcart.datasets import load_pbcseq

    fit = load(Path(__file__).parents[1] / "reference" / "tree-v1.json")
    with pytest.warns(LongCARTWarning, match="approximate"):
        old = fit.contrasts("years", {"years": [0, 5]}, by="trt").to_frame()
    with pytest.warns(LongCARTWarning, match="some intervals are too narrow"):
        refitted = fit.refit(load_pbcseq())
    new = refitted.contrasts("years", {"years": [0, 5]}, by="trt").to_frame()
    assert_allclose(old[["estimate", "std_error"]], new[["estimate", "std_error"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.means({"doze": 1}), "Did you mean 'dose'"),
        (lambda: FIT.means({"arm": "Drug"}), "not one of its levels.*Did you mean 'drug'"),
        (lambda: FIT.means({"t": range(10**9)}), "the limit is 10,000"),
        (lambda: FIT.means({"t": []}), "one value or a list"),
        (lambda: FIT.means(by="dose"), "Choose its values"),
        (lambda: FIT.contrasts("t", {"t": 1}), "at least two values"),
        (lambda: FIT.contrasts("arm", by="arm"), "other variables than those"),
        (lambda: FIT.model(1).means().heterogeneity(), "a tree with a split"),
        (lambda: lmm("I(1 / y) ~ t", DATA, group="id").means(scale="original"), "is neither"),
        (lambda: lmm("sqrt(y) ~ t", DATA, group="id").contrasts("t", scale="original"), "no counterpart"),
        (lambda: lmm("y ~ C(t)", DATA, group="id").slopes(), "consecutive"),
        (FIT.prune, "either gamma or n_leaves"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(LongCARTError, match=message):
        call()


def test_importance_pruning_to_a_size_and_the_icc():
    gains = FIT.nodes.groupby("variable")["improvement"].sum()
    assert_allclose(FIT.importance()["share"][gains.index], gains / gains.sum())
    assert FIT.importance().loc["sex"].tolist()[1:] == [1, 0]
    assert [FIT.prune(n_leaves=n).n_leaves for n in (1, 2, 3, 4, 9)] == [1, 2, 3, 4, 4]
    model = FIT.model(4)
    assert model.icc == pytest.approx(1 / (1 + model.scale / model.cov_re.iloc[0, 0]))


def test_the_methods_paragraph_is_true_of_the_fit():
    text = (
        grow(DATA, test="robust", honest=0.5, seed=3, minbucket=15, reml=True)
        .prune(7)
        .methods(labels={"t": "week"})
    )
    for part in (
        "robust",
        "at least 15 subjects",
        "below the significance level of 0.001",
        "cost of 7",
        "seed 3",
        "restricted",
        "week",
        "120 subjects",
    ):
        assert part in text
    assert "not pruned" in FIT.methods()
    assert "do not allow for that" in FIT.methods()


def test_a_ratio_is_named_for_the_response_and_not_its_log():
    ratio = quietly(grow, clinic(), "log(y) ~ t").contrasts("t", {"t": [0, 1]}, scale="original")
    assert str(ratio).startswith("Ratio of geometric means for y,")
