"""Means, contrasts and forecasts that are asked for as a message says are the right ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cohorts import grow
from tests.remedies.following import CLINIC, COUNTS, estimates, model, named, says

TREE = grow(CLINIC)
LINES = model("y ~ t * sex + dose", time="t")
INTERCEPT, SLOPE, MALE, DOSE, MALE_SLOPE = LINES.params[["Intercept", "t", "sex[T.m]", "dose", "t:sex[T.m]"]]
BY_VISIT = CLINIC.groupby("t")["y"].mean().to_numpy()


@pytest.mark.parametrize(
    ("phrase", "given"),
    [
        ("at must be a dict", {"at": 2}),
        ("Did you mean 'dose'", {"at": {"Dose": 1}}),
        ("Did you mean 'm'", {"at": {"sex": "M"}}),
        ("none of them missing", {"at": {"dose": None}}),
        ("at must give 'dose' numbers", {"at": {"dose": "low"}}),
        ("as in at={'dose': [...]}", {"by": "dose"}),
        ("Give at fewer values", {"at": {"dose": range(200), "t": np.linspace(0, 3, 200)}}),
        ("ask for other times", {"at": {"t": 30}}),
    ],
    ids=named,
)
def test_means_at_corrected_values(phrase, given):
    with says(phrase):
        LINES.means(**given)
    found = LINES.means({"t": 3, "sex": "m", "dose": [1, 2]})
    assert_allclose(estimates(found), INTERCEPT + MALE + 3 * (SLOPE + MALE_SLOPE) + DOSE * np.array([1, 2]))


@pytest.mark.parametrize(
    ("phrase", "given", "changed", "truth"),
    [
        (
            "by must name other variables",
            {"of": "sex", "by": "sex"},
            {"of": "sex", "by": "t"},
            MALE + MALE_SLOPE,
        ),
        (
            "Leave out one of the two",
            {"of": "sex", "method": "pairwise", "reference": "m"},
            {"of": "sex", "reference": "m"},
            -MALE - MALE_SLOPE,
        ),
        (
            "that are compared ('f', 'm')",
            {"of": "sex", "reference": "male"},
            {"of": "sex", "reference": "m"},
            -MALE - MALE_SLOPE,
        ),
        (
            "as in reference={'sex': ...}",
            {"of": ["t", "sex"], "reference": "m", "at": {"t": [0, 1]}},
            {"of": ["t", "sex"], "reference": {"sex": "m"}, "at": {"t": [0, 1]}},
            -MALE_SLOPE,
        ),
        (
            "Add it to of",
            {"of": "t", "reference": {"sex": "m"}, "at": {"t": [0, 1]}},
            {"of": ["t", "sex"], "reference": {"sex": "m"}, "at": {"t": [0, 1]}},
            -MALE_SLOPE,
        ),
        (
            "at least two values",
            {"of": "dose", "at": {"dose": 1}},
            {"of": "dose", "at": {"dose": [1, 2]}},
            DOSE,
        ),
        (
            "pairs, which is the limit",
            {"of": "dose", "method": "pairwise", "at": {"dose": range(200)}},
            {"of": "dose", "method": "pairwise", "at": {"dose": [1, 2]}},
            DOSE,
        ),
    ],
    ids=named,
)
def test_corrected_contrasts(phrase, given, changed, truth):
    with says(phrase):
        LINES.contrasts(**{"at": {"t": 1}} | given)
    assert_allclose(estimates(LINES.contrasts(**{"at": {"t": 1}} | changed)), truth)


def test_a_difference_that_the_model_rules_out_gets_its_term():
    with says("add sex:t to the formula"):
        model("y ~ t + sex + dose", time="t").contrasts(["sex", "t"], {"t": [0, 1]})
    found = model("y ~ t + sex + dose + sex:t", time="t").contrasts(["sex", "t"], {"t": [0, 1]})
    assert_allclose(estimates(found), MALE_SLOPE)


def test_a_value_outside_a_transform_is_changed():
    fit = model("y ~ log(dose)", time="t")
    with says("Give other values in at"):
        fit.means({"dose": 0})
    assert_allclose(estimates(fit.means({"dose": 1})), fit.params["Intercept"])


def test_a_variable_named_like_a_result_is_renamed():
    with says("Rename it"):
        model("y ~ estimate", CLINIC.rename(columns={"t": "estimate"})).means({"estimate": [0, 1]})
    assert_allclose(estimates(model().means({"t": [0, 1]})), model().params.cumsum())


def test_a_square_root_is_undone_for_means_alone():
    fit = model("sqrt(y) ~ sex")
    with says('Use scale="model" here, and means(scale="original")'):
        fit.contrasts("sex", scale="original")
    roots = np.sqrt(CLINIC["y"]).groupby(CLINIC["sex"]).mean()
    assert_allclose(estimates(fit.contrasts("sex", scale="model")), np.diff(roots))
    assert_allclose(estimates(fit.means(by="sex", scale="original")), roots**2)


def test_another_transform_is_left_to_the_user():
    fit = model("I(y^2) ~ C(t)", time="t")
    with says('Use scale="model", and transform the results yourself'):
        fit.means(by="t", scale="original")
    assert_allclose(
        estimates(fit.means(by="t", scale="model")), (CLINIC["y"] ** 2).groupby(CLINIC["t"]).mean()
    )


def test_subgroups_are_compared_in_a_tree_with_a_split():
    stump = TREE.prune(n_leaves=1)
    with says("needs a tree with a split"):
        stump.contrasts("node")
    with says("needs a tree with a split"):
        stump.slopes().heterogeneity()
    means = estimates(TREE.means())
    assert_allclose(estimates(TREE.contrasts("node")), means[1:] - means[0])
    assert TREE.slopes().heterogeneity().to_frame()["p_value"].item() < 1e-6


# Slopes, and columns that go along with others


def test_slopes_need_time_to_be_named():
    data = CLINIC.rename(columns={"t": "w"})
    with says("name it with time="):
        model("y ~ w + dose", data).slopes()
    fit = model("y ~ w + dose", data, time="w")
    assert_allclose(estimates(fit.slopes()), fit.params["w"])


def test_visits_as_categories_have_changes_in_place_of_slopes():
    fit = model("y ~ C(t)", time="t")
    with says("""contrasts('t', method="consecutive")"""):
        fit.slopes()
    assert_allclose(estimates(fit.contrasts("t", method="consecutive")), np.diff(BY_VISIT))


def test_a_jump_is_in_the_contrast():
    fit = model("y ~ t + I(t > 0)", time="t")
    with says("use contrasts('t', at=...)"):
        fit.slopes({"t": 0})
    assert_allclose(estimates(fit.contrasts("t", at={"t": [0, 1]})), fit.params.iloc[1:].sum())


def test_a_corner_has_a_slope_on_either_side():
    fit = model("y ~ t + pmax(t - 1, 0)", time="t")
    with says("Ask for a time on either side"):
        fit.slopes({"t": 1})
    assert_allclose(estimates(fit.slopes({"t": [0.9, 1.1]})), fit.params.iloc[1:].cumsum(), rtol=1e-6)


def test_a_column_that_follows_time_gets_a_time():
    fit = model("y ~ t + square", CLINIC.assign(square=CLINIC["t"] ** 2), time="t")
    with says("as in at={'t': [...]}"):
        fit.means()
    assert_allclose(estimates(fit.means({"t": [1.5]})), fit.params @ [1, 1.5, 2.25])


def test_a_hinge_is_written_in_the_formula():
    fit = model("y ~ t + hinge", CLINIC.assign(hinge=(CLINIC["t"] - 1.5).clip(lower=0)), time="t")
    with says("write how it is computed in the formula"):
        fit.means({"t": 1.75})
    found = model("y ~ t + pmax(t - 1.5, 0)", time="t").means({"t": 1.75})
    assert_allclose(estimates(found), fit.params @ [1, 1.75, 0.25])


def test_a_square_is_written_in_the_formula_or_given_its_value():
    fit = model("y ~ age + square", CLINIC.assign(square=CLINIC["age"] ** 2))
    with says("To hold it on purpose, give its value in at"):
        fit.means({"age": 30})
    truth = fit.params @ [1, 30, 900]
    assert_allclose(estimates(model("y ~ age + I(age^2)").means({"age": 30})), truth)
    assert_allclose(estimates(fit.means({"age": 30, "square": 900})), truth)


def test_an_exposure_gets_a_column_of_its_own():
    data = COUNTS.assign(t=COUNTS["t"] + 1, exposure=COUNTS["t"] + 1)
    with says("give the exposure a column of its own"):
        model("y ~ t + offset(log(t))", data, "poisson", time="t").slopes()
    fit = model("y ~ t + offset(log(exposure))", data, "poisson", time="t")
    assert_allclose(estimates(fit.slopes()), fit.params["t"], rtol=1e-6)


# Advice under a table


@pytest.mark.parametrize(
    ("advice", "offset", "at"),
    [('pass at={"weeks": 1}', "log(weeks)", 1), ("that make the exposure 1", "log(weeks / 52)", 52)],
    ids=named,
)
def test_the_rate_in_one_unit(advice, offset, at):
    fit = model(f"y ~ offset({offset})", COUNTS.assign(weeks=2 + COUNTS["arm"]), "poisson")
    assert advice in str(fit.means(scale="original"))
    assert_allclose(estimates(fit.means({"weeks": at}, scale="original")), np.exp(fit.params))


def test_the_other_bands_of_a_number():
    fit = model("y ~ cut(age, c(0, 40, 60, 100))")
    assert "as in at={'age': [...]}" in str(fit.means())
    truth = CLINIC.groupby(np.digitize(CLINIC["age"], [40, 60], right=True))["y"].mean()
    assert_allclose(estimates(fit.means({"age": [30, 50, 70]})), truth)


def test_the_reference_of_the_coefficients():
    fit = model("y ~ relevel(site, 'south')")
    assert "pass reference={'site': 'south'}" in str(fit.contrasts("site"))
    assert_allclose(estimates(fit.contrasts("site", reference={"site": "south"})), fit.params.iloc[1:])


# Forecasts

FIRST = CLINIC.head(4)
STRANGER = FIRST.assign(id=1)
DATED = CLINIC.assign(
    start=pd.Timestamp("2020-01-01"),
    t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * CLINIC["t"], unit="D"),
)


def test_one_row_is_given_as_a_table():
    with says("use .iloc[[k]]"):
        TREE.predict(CLINIC.iloc[5])
    assert_allclose(TREE.predict(CLINIC.iloc[[5]]), TREE.predict(CLINIC).iloc[5])


def test_new_rows_are_recoded_and_converted():
    with says("Recode or remove those rows"):
        LINES.predict({"t": [0], "sex": ["M"], "dose": [0]})
    with says("Convert it"):
        LINES.predict({"t": pd.to_timedelta([0], unit="D"), "sex": ["m"], "dose": [0]})
    assert_allclose(LINES.predict({"t": [0], "sex": ["m"], "dose": [0]}), INTERCEPT + MALE)


def test_a_new_subject_is_known_by_their_history():
    with says("pass new subjects' visits as history="):
        TREE.predict(STRANGER, type="subject")
    with says("Pass newdata too"):
        TREE.predict(history=STRANGER)
    with says("needs the column 'id'"):
        TREE.predict(STRANGER, history=STRANGER.drop(columns="id"))
    with says("Check its 'id'"):
        TREE.predict(STRANGER, history=FIRST)
    assert_allclose(TREE.predict(STRANGER, type="subject", history=STRANGER), TREE.fittedvalues.head(4))


def test_a_new_subjects_mean_is_given_as_a_column():
    fit = model("y ~ t + ave(dose, id)")
    with says("add a column named 'ave(dose, id)'"):
        fit.predict(STRANGER.head(2))
    given = STRANGER.head(2).assign(**{"ave(dose, id)": FIRST["dose"].mean()})
    assert_allclose(fit.predict(given), fit.predict(FIRST.head(2)))


def test_a_new_subjects_first_visit_is_given_in_three_ways():
    fit, later = model(data=DATED, time_unit="weeks"), DATED.iloc[2:4].assign(id=1)
    with says("Pass origin= the first visit or the column that holds it"):
        fit.predict(later)
    with says("origin must be a date"):
        fit.predict(later, origin=0)
    truth = model().predict({"t": [2, 3]})
    assert_allclose(fit.predict(later, origin="2020-01-01"), truth)
    assert_allclose(fit.predict(later, origin="start"), truth)
    assert_allclose(fit.predict(later.assign(t=[2, 3])), truth)


def test_dates_are_put_on_the_clock_of_the_fit():
    fit, rows = model(data=DATED, time_unit="weeks"), DATED.head(4)
    zoned = rows["t"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    with says(".dt.tz_convert(...).dt.tz_localize(None)"):
        fit.predict(rows.assign(t=zoned))
    assert_allclose(
        fit.predict(rows.assign(t=zoned.dt.tz_convert("UTC").dt.tz_localize(None))), fit.predict(rows)
    )


def test_a_leaf_has_no_scale():
    with says("Leave out scale"):
        TREE.predict(FIRST, type="node", scale="original")
    assert set(TREE.predict(FIRST, type="node")) == {TREE.subgroups[101]}


def test_a_binary_outcome_has_an_interval_for_its_probability():
    fit = model("I(y > 0) ~ t", COUNTS, "binomial")
    with says("needs newdata"):
        fit.predict_interval(None)
    with says('Use kind="confidence"'):
        fit.predict_interval({"t": [0]}, kind="prediction")
    found = fit.predict_interval({"t": [0]}, kind="confidence")
    low, high = found.iloc[0, -2:]
    assert 0 < low < (COUNTS.loc[COUNTS["t"] == 0, "y"] > 0).mean() < high < 1


def test_only_the_sum_of_the_trials_is_used():
    data = COUNTS.assign(k=COUNTS["y"].clip(upper=10), rest=lambda d: 10 - d["k"])
    fit = model("cbind(k, rest) ~ t", data, "binomial", vcov="robust")
    with says("values of 'k' and 'rest' for which that sum is right"):
        fit.predict_interval({"t": [0]}, kind="prediction")
    found = fit.predict_interval({"t": [0, 0], "k": [0, 7], "rest": [10, 3]}, kind="prediction")
    assert_allclose(found.iloc[0], found.iloc[1])
