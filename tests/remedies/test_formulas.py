"""A formula that is rewritten as a message says gives the model that was meant."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import lmm
from tests.cohorts import assert_same_tree, grow, messy, multicentre
from tests.remedies.following import CLINIC, COUNTS, assert_same_model, model, named, says

# What each rewritten term should equal, worked out without a formula.
DATA = CLINIC.assign(
    square=CLINIC["t"] ** 2,
    years=CLINIC["t"] / 12,
    log_t=np.log(CLINIC["t"] + 1),
    visit=CLINIC["t"] + 1,
    total=CLINIC["y"] + CLINIC["dose"],
    rest=CLINIC["y"] - CLINIC["dose"],
    rank=CLINIC["grade"].cat.codes + 1,
    coast=CLINIC["site"].isin(["east", "west"]),
    above_low=CLINIC["grade"] != "low",
    cell=CLINIC["arm"] + CLINIC["sex"],
    top=CLINIC.groupby("id")["dose"].transform("max"),
    usual=CLINIC.groupby("id")["dose"].transform("mean"),
    from_2=pd.Categorical(CLINIC["t"], [2, 0, 1, 3]).rename_categories(list("cabd")),
    from_3=pd.Categorical(CLINIC["t"], [3, 0, 1, 2]).rename_categories(list("dabc")),
    **{"3": CLINIC["dose"], "my dose": CLINIC["dose"]},
)
TRIAL = multicentre(n=160)


@pytest.mark.parametrize(
    ("phrase", "written", "rewritten", "meant"),
    [
        ("Write I(t^2)", "y ~ t + t^2", "y ~ t + I(t^2)", "y ~ t + square"),
        ("put arithmetic in I()", "y ~ t/12", "y ~ I(t / 12)", "y ~ years"),
        ("in backticks", "y ~ my dose", "y ~ `my dose`", "y ~ dose"),
        ("A column named 3 needs backticks", "y ~ t + 3", "y ~ t + `3`", "y ~ t + dose"),
        ("as in `3`", "y ~ t + I(3)", "y ~ t + I(`3`)", "y ~ t + dose"),
        ("Name each term", "y ~ .", "y ~ t + dose", "y ~ t + dose"),
        ("with the outcome on the left", "~ t", "y ~ t", "y ~ t"),
        ("Take it off the right", "y ~ t + y", "y ~ t", "y ~ t"),
        ("write I(y + dose)", "y + dose ~ t", "I(y + dose) ~ t", "total ~ t"),
        ("write 'y ~ 1'", "y ~ 0", "y ~ 1", "y ~ 1"),
        ("a term of its own", "y ~ t * offset(dose)", "y ~ t + offset(dose)", "rest ~ t"),
        ("such as log(x + 1)", "y ~ log(t)", "y ~ log(t + 1)", "y ~ log_t"),
        (
            "pass include.lowest=TRUE",
            "y ~ cut(t, c(0, 1, 3))",
            "y ~ cut(t, c(0, 1, 3), include.lowest=TRUE)",
            "y ~ I(t > 1)",
        ),
        ("widen the breaks", "y ~ cut(t, c(0, 1, 3))", "y ~ cut(t, c(-1, 1, 3))", "y ~ I(t > 1)"),
        ("Use fewer terms", "y ~ " + " + ".join(["t"] * 400), "y ~ t", "y ~ t"),
        ("use %in%", "y ~ (site == c('east', 'west'))", "y ~ (site %in% c('east', 'west'))", "y ~ coast"),
        ("one of its levels", "y ~ (grade > 'lo')", "y ~ (grade > 'low')", "y ~ above_low"),
        ("write interaction(a, b)", "y ~ paste(sex, arm)", "y ~ interaction(sex, arm)", "y ~ cell"),
        ("Did you mean 'sqrt'", "y ~ sqrtt(square)", "y ~ sqrt(square)", "y ~ t"),
        ("as in ave(x, id)", "y ~ ave(dose, id, FUN=median)", "y ~ ave(dose, id)", "y ~ usual"),
        (
            "List every level",
            "y ~ factor(t, levels=c(2, 0))",
            "y ~ factor(t, levels=c(2, 0, 1, 3))",
            "y ~ from_2",
        ),
        (
            "as.numeric(factor(x, labels = 1:3))",
            "y ~ as.numeric(grade)",
            "y ~ as.numeric(factor(grade, labels = 1:3))",
            "y ~ rank",
        ),
        (
            "as.numeric(as.character(x))",
            "y ~ as.numeric(factor(t))",
            "y ~ as.numeric(as.character(factor(t)))",
            "y ~ t",
        ),
        (
            "as.numeric(factor(x, labels = 1:4))",
            "y ~ as.numeric(factor(t))",
            "y ~ as.numeric(factor(t, labels = 1:4))",
            "y ~ visit",
        ),
        ("level in quotes", "y ~ relevel(factor(t), ref=2)", "y ~ relevel(factor(t), ref='2')", "y ~ from_2"),
        (
            "Write base='4'",
            "y ~ C(visit, contr.treatment(4))",
            "y ~ C(visit, contr.treatment(base='4'))",
            "y ~ from_3",
        ),
        (
            "or base='1'",
            "y ~ C(visit, contr.treatment(4))",
            "y ~ C(visit, contr.treatment(base='1'))",
            "y ~ C(t)",
        ),
        ("take it out of the formula", "y ~ t + years", "y ~ t", "y ~ t"),
        ("Subjects belong in group=", "y ~ t + C(id) * sex", "y ~ t", "y ~ t + (1 | id)"),
        ("write (1 | id)", "y ~ t + (0 | id)", "y ~ t + (1 | id)", "y ~ t"),
    ],
    ids=named,
)
def test_a_rewritten_formula_is_the_model_that_was_meant(phrase, written, rewritten, meant):
    with says(phrase):
        model(written, DATA)
    assert_same_model(model(rewritten, DATA), model(meant, DATA))


@pytest.mark.parametrize(
    ("phrase", "written", "rewritten"),
    [
        ("lower df", "ns(t, 8)", "ns(t, 3)"),
        ("or give knots=", "ns(t, 8)", "ns(t, knots=c(1, 2))"),
        ("a df of at least 3", "bs(t, df=2)", "bs(t, df=3)"),
        ("less than the number of distinct values", "poly(t, 4)", "poly(t, 3)"),
    ],
    ids=named,
)
def test_the_largest_curve_allowed_passes_through_every_visits_mean(phrase, written, rewritten):
    with says(phrase):
        model(f"y ~ {written}")
    found = model(f"y ~ {rewritten}").predict({"t": range(4)})
    assert_allclose(found, CLINIC.groupby("t")["y"].mean())


def test_a_term_with_one_level_is_taken_out():
    women = CLINIC[CLINIC["sex"] == "f"]
    with says("Take it out of the formula"):
        model("y ~ t + sex", women)
    assert_allclose(model("y ~ t", women).params, np.polyfit(women["t"], women["y"], 1)[::-1])


def test_rows_with_no_exposure_are_removed():
    data = COUNTS.assign(weeks=np.where(COUNTS["t"] == 0, 0, 1))
    with says("a row with no exposure says nothing about a rate"):
        model("y ~ t + offset(log(weeks))", data, "poisson")
    data = data[data["weeks"] > 0]
    assert_same_model(model("y ~ t + offset(log(weeks))", data, "poisson"), model("y ~ t", data, "poisson"))


def test_what_a_formula_cannot_compute_is_added_as_a_column():
    with says("add the result to the data as a column"):
        model("y ~ ave(dose, id, FUN=max)")
    subjects = DATA.groupby("id")[["top", "y"]].mean()
    assert_allclose(model("y ~ top", DATA).params, np.polyfit(subjects["top"], subjects["y"], 1)[::-1])


def test_a_column_named_like_a_coefficient_is_renamed():
    data = CLINIC.rename(columns={"dose": "sex[T.m]"})
    with says("Rename or drop one"):
        model("y ~ sex + `sex[T.m]`", data)
    assert_same_model(model("y ~ sex + d", data.rename(columns={"sex[T.m]": "d"})), model("y ~ sex + dose"))


def test_a_product_that_overflows_is_rescaled():
    data = CLINIC.assign(a=CLINIC["t"] * 1e200, b=CLINIC["dose"] * 1e200)
    with says("Rescale its columns"):
        model("y ~ a:b", data)
    data[["a", "b"]] /= 1e200
    assert_same_model(model("y ~ a:b", data), model("y ~ t:dose"))


def test_a_series_with_another_index_is_added_as_a_column():
    extra = CLINIC["dose"].iloc[::-1]
    with says("Add it as a column"):
        lmm("y ~ t + extra", CLINIC, group="id")
    assert_same_model(model("y ~ t + extra", CLINIC.assign(extra=extra)), model("y ~ t + dose"))


def test_an_unknown_function_is_defined():
    with says("Define it"):
        lmm("y ~ twelfth(t)", CLINIC, group="id")

    def twelfth(x):
        return x / 12

    assert_same_model(lmm("y ~ twelfth(t)", CLINIC, group="id"), model("y ~ years", DATA))


def lag(x):
    return pd.Series(x).shift().to_numpy()


def centred(x):
    return x - x.mean()


def test_a_lag_is_computed_within_subjects():
    with says(".groupby('id')['x'].shift()"):
        lmm("y ~ lag(t)", CLINIC, group="id")
    shuffled = CLINIC.sample(frac=1, random_state=0)
    lagged = shuffled.assign(before=shuffled.sort_values("t").groupby("id")["t"].shift())
    assert_same_model(model("y ~ before", lagged), model("y ~ I(t - 1)", CLINIC[CLINIC["t"] > 0]))


@pytest.mark.parametrize("term", ["center(t)", "scale(t)", "I(t - mean(t))"])
def test_a_learnt_transform_predicts_one_row_rightly(term):
    with says("Use center(), scale() or a summary such as mean(x)"):
        lmm("y ~ centred(t)", CLINIC, group="id")
    assert_allclose(model(f"y ~ {term}").predict({"t": [3]}), model().predict({"t": [3]}))


def test_a_mean_within_subjects_needs_numbers():
    data = CLINIC.assign(dose=pd.to_timedelta(CLINIC["dose"], unit="s").dt.as_unit("ns"))
    with says("needs numbers in 'dose'. Convert it with pandas.to_numeric()"):
        model("y ~ ave(dose, id)", data)
    data["dose"] = pd.to_numeric(data["dose"]) / 1e9
    assert_same_model(model("y ~ ave(dose, id)", data), model("y ~ usual", DATA))


# Random effects


def test_the_subjects_are_named_either_way():
    with says("pass group='id', or add (1 | id)"):
        lmm("y ~ t", CLINIC)
    assert_same_model(lmm("y ~ t", CLINIC, group="id"), lmm("y ~ t + (1 | id)", CLINIC))


def test_a_second_intercept_is_taken_out_either_way():
    data = messy(0)
    with says("write (0 + t | id), and for an uncorrelated intercept and slope, (t || id)"):
        model("y ~ t + (1 | id) + (t | id)", data)
    apart = model("y ~ t + (t || id)", data)
    assert_same_model(model("y ~ t + (1 | id) + (0 + t | id)", data), apart)
    assert apart.cov_re.iloc[0, 1] == 0


def test_a_bare_bar_becomes_patvars():
    with says("give partitioning variables in patvars="):
        grow(CLINIC, "y ~ t | sex")
    assert_same_tree(grow(CLINIC, "y ~ t + (1 | id)"), grow(CLINIC))


@pytest.mark.parametrize(
    ("phrase", "written", "options", "rewritten"),
    [
        ("as in (1 | id) or (1 | site/id)", "(1 | arm/site/id)", {}, "(1 | site/id)"),
        ("write (1 | site/id)", "(1 | site)", {"group": "id"}, "(1 | site/id)"),
        ("Give the others as fixed terms", "(1 | id) + (1 | site) + (1 | sex)", {}, "(1 | id) + (1 | site)"),
    ],
    ids=named,
)
def test_subjects_within_sites(phrase, written, options, rewritten):
    with says(phrase):
        lmm(f"y ~ sex + {written}", TRIAL, **options)
    found = lmm(f"y ~ sex + {rewritten}", TRIAL, **options)
    assert found.n_subjects == 160
    assert_same_model(found, model("y ~ sex + (1 | site) + (1 | site:id)", TRIAL))


def test_a_site_keeps_only_its_intercept():
    data = TRIAL.rename(columns={"t": "time"})
    with says("Write (1 | site) + (time | site:id)"):
        model("y ~ time + (time | site/id)", data)
    found = model("y ~ time + (1 | site) + (time | site:id)", data)
    assert_same_model(found, model("y ~ time + (1 | site) + (time | id)", data))
