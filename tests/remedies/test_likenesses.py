"""Ordinary input that is easily taken for something else, and the remedies that its messages give."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from longcart import glmm, lmm
from tests.cohorts import grow, scheduled
from tests.remedies.following import CLINIC, estimates, model, says

DATA = scheduled([0, 1, 2, 3, 4], mean=lambda t: 0.3 * t)
NOISE = np.random.default_rng(1).normal(size=len(DATA))


def test_a_measurement_that_was_taken_for_the_time():
    data = DATA.assign(visit="Year " + DATA["t"].astype(int).astype(str), bmi=25 + NOISE)
    fit = model("y ~ visit + bmi", data)
    with says("slopes are for each unit of 'bmi'"):
        fit.slopes()
    assert estimates(fit.contrasts("visit"))[-1] == pytest.approx(1.2, abs=0.25)
    assert estimates(model("y ~ visit + bmi", data, time="bmi").slopes()) == pytest.approx(fit.params["bmi"])


def test_an_age_in_whole_years_at_irregular_visits():
    t = DATA["t"] + 0.2 * NOISE
    fit = model("y ~ t + years", DATA.assign(t=t, years=np.floor(DATA["age"] + t)), time="t")
    with says("'years'"):
        fit.slopes()


def test_dummies_that_exclude_each_other():
    data = DATA.assign(b=(DATA["id"] % 10 < 2).astype(int), c=(DATA["id"] % 10 == 2).astype(int))
    fit = model("y ~ t + b + c", data)
    with says("'c'"):
        fit.means({"t": 0}, by="b")
    assert estimates(fit.means({"t": 0, "c": 0}, by="b"))[0] == pytest.approx(fit.params["Intercept"])


def test_more_sites_than_ids_within_a_site():
    data = DATA.assign(site=DATA["id"] % 30, number=DATA["id"] // 30)
    with says("depends on which column holds the sites. If 'site' does, write (1 | site/number)"):
        lmm("y ~ t + (1 | site) + (1 | number)", data)
    assert lmm("y ~ t + (1 | site/number)", data).llf == pytest.approx(lmm("y ~ t + (1 | site/id)", data).llf)


@pytest.mark.parametrize("labels", [("1. Yes", "2. No"), ("(1) Yes", "(2) No"), ("Affected", "Unaffected")])
def test_a_coded_no_is_not_taken_for_the_event_in_silence(labels):
    with says(f"The event of 'event' is {labels[1]!r}"):
        glmm("event ~ t + (1 | id)", DATA.assign(event=np.where(DATA["y"] > 0, *labels)), family="binomial")


@pytest.mark.parametrize("term", ["(1 | id)", "ar1(t | id)"])
def test_a_change_from_baseline_with_the_baseline_rows(term):
    data = DATA.assign(change=DATA["y"] - DATA.groupby("id")["y"].transform("first"))
    with says("change is 0 for everyone at t = 0"):
        lmm(f"change ~ factor(t) + {term}", data)
    later = lmm(f"change ~ factor(t) + {term}", data.query("t > 0"))
    assert later.params["Intercept"] == pytest.approx(data.query("t == 1")["change"].mean())


@pytest.mark.parametrize("term", ["I(x >= 5.7)", "I(x == 5.7)", "cut(x, c(5, 5.7, 7), right = FALSE)"])
def test_a_threshold_in_single_precision(term):
    data = DATA.assign(x=(52 + DATA["id"] % 11) / 10)
    single = model(f"y ~ t + {term}", data.astype({"x": "float32"}))
    assert_allclose(single.params, model(f"y ~ t + {term}", data).params)


def test_a_curve_that_starts_flat_has_no_slope_there():
    assert estimates(model("y ~ t + I(t^1.5)", DATA).slopes({"t": 0})) == pytest.approx(
        model("y ~ t + I(t^1.5)", DATA).params["t"]
    )


def test_an_exposure_that_is_computed_from_what_is_compared():
    weeks = np.where(DATA["t"] == 0, 8, 2)
    counts = np.random.default_rng(0).poisson(weeks * np.exp(0.5 * DATA["level"]))
    data = DATA.assign(period=np.where(weeks == 8, "base", "post"), weeks=weeks, k=counts)
    fit = model('k ~ period + offset(log(ifelse(period == "base", 8, 2)))', data, "poisson", time="t")
    with says("for counts and not for rates. For rates, give the exposure a column of its own"):
        fit.contrasts("period", scale="original")
    rates = model("k ~ period + offset(log(weeks))", data, "poisson", time="t")
    assert estimates(rates.contrasts("period", scale="original")) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("term", ["ordered(stage)", "C(stage, contr.helmert)", "center(odd)"])
def test_a_column_that_averages_to_zero_is_no_corner(term):
    data = DATA.assign(stage=DATA["id"] % 7, odd=(DATA["id"] % 7 == 1).astype(int))
    fit = model(f"y ~ t * {term}", data, time="t")
    found = fit.slopes({"t": [0.5, 1, 2.1, 3]}, weights="proportional" if "odd" in term else "equal")
    assert estimates(found) == pytest.approx(fit.params["t"])


def test_rows_of_a_history_with_no_id_are_counted():
    history = {"id": [1001, None, None], "t": [0, 1, 2], "y": [0.0, 1.0, 2.0]}
    with says("history has 2 rows with missing values"):
        model("y ~ t", DATA).predict({"id": 1001, "t": 3}, history=history)


def test_a_slope_for_ids_that_start_again_in_many_sites():
    data = DATA.assign(
        site=DATA["id"] % 30, number=DATA["id"] // 30, y=DATA["y"] + DATA["t"] * DATA["age"] / 30
    )
    with says("write site:number for number in the subjects' random terms"):
        lmm("y ~ t + (1 | site) + (t | number)", data)
    right = lmm("y ~ t + (1 | site) + (t | id)", data)
    assert lmm("y ~ t + (1 | site) + (t | site:number)", data).llf == pytest.approx(right.llf)


def test_site_codes_that_have_lost_their_leading_zeros():
    plain = DATA.assign(site=DATA["id"] % 20, number=DATA["id"] // 20)
    padded = plain.assign(site=plain["site"].map("{:02}".format))
    fit = lmm("y ~ t + (1 | site/number)", padded)
    assert_allclose(fit.predict(plain, type="subject"), fit.fittedvalues)
    assert_allclose(fit.predict(plain, history=padded), fit.fittedvalues, atol=1e-8)


def test_a_refit_to_other_codes_points_to_the_variable():
    tree = grow(CLINIC)
    with says("Check that 'sex' has the same codes"):
        tree.refit(CLINIC.assign(sex=CLINIC["sex"].str.upper()))


def test_a_function_keeps_the_knot_that_it_was_fitted_with():
    def bend(t):
        return np.maximum(t - knot, 0)

    fits = {}
    for knot in (1, 2, 3):
        fits[knot] = lmm("y ~ t + bend(t) + (1 | id)", DATA)
    right = lmm("y ~ t + pmax(t - 1, 0) + (1 | id)", DATA).predict(DATA)
    assert_allclose(fits[1].predict(DATA), right)
    assert_allclose(pickle.loads(pickle.dumps(fits[1])).predict(DATA), right)


@pytest.mark.parametrize("grown_on", [["float32"], ["float32", float], [float]])
def test_a_cutoff_does_not_depend_on_the_precision_that_a_number_passed_through(grown_on):
    exact = DATA.assign(x=(6 + DATA["id"] % 12) / 10, y=lambda d: d["y"] + 2 * d["t"] * (d["x"] > 1.1))
    widened = exact.astype({"x": "float32"}).astype({"x": float})
    data = exact
    for kind in grown_on:
        data = data.astype({"x": kind})
    tree = grow(data, patvars="x", maxdepth=1)
    assert tree.nodes.loc[1, "cutoff"] == 1.1
    for new in (exact, widened):
        assert (tree.predict(new, type="node") == 2 + (exact["x"] > 1.1)).all()


def test_visits_that_differ_only_by_rounding():
    data = DATA.assign(t=np.where(DATA["id"] % 2, DATA["t"] * 0.1, DATA["t"] / 10))
    with says("levels 0.3 and 0.30000000000000004, which differ only by rounding"):
        model("y ~ factor(t)", data)
    assert model("y ~ factor(t)", data.round({"t": 6})).llf == pytest.approx(model("y ~ factor(t)", DATA).llf)


def test_a_level_that_is_there_as_a_number_and_as_text():
    data = DATA.assign(
        dose=[str(arm) if id % 3 else arm for id, arm in DATA[["id", "arm"]].to_numpy().tolist()]
    )
    with says("both as a number and as text. Convert the column with .astype('string')"):
        model("y ~ t + C(dose)", data)
    converted = model("y ~ t + C(dose)", data.astype({"dose": "string"}))
    assert converted.llf == pytest.approx(model("y ~ t + arm", DATA).llf)


def test_models_of_other_subjects_are_not_said_to_have_other_rows():
    data = DATA.assign(site=DATA["id"] % 30)
    with says("different columns for the subjects"):
        lmm("y ~ t + (1 | site/id)", data).anova(lmm("y ~ t + (1 | site)", data))


def test_a_function_that_maps_labels_to_numbers():
    def dose(group):
        return group.map({"a": 0, "b": 10, "c": 40})

    def mended(group):
        return dose(group).astype(float)

    data = DATA.assign(group=np.array(list("abc"))[DATA["id"] % 3], mg=lambda d: dose(d["group"]))
    with says("fitted as a factor. For a numeric term, end the function with .astype(float)"):
        lmm("y ~ t + dose(group) + (1 | id)", data)
    assert_allclose(lmm("y ~ t + mended(group) + (1 | id)", data).params, model("y ~ t + mg", data).params)
    assert_allclose(lmm("y ~ t + factor(dose(group)) + (1 | id)", data).llf, model("y ~ t + group", data).llf)


def test_an_offset_among_the_shared_terms():
    with says("Move it from shared to the formula"):
        grow(CLINIC, shared="arm + offset(dose)")
    assert (
        grow(CLINIC.assign(y=CLINIC["y"] + CLINIC["dose"]), "y ~ t + offset(dose)", shared="arm").n_leaves
        == 4
    )


def test_a_cut_at_one_day():
    data = DATA.assign(stay=(DATA["id"] % 4).astype("timedelta64[s]") * 86_400)
    data["y"] += 3 * data["t"] * (data["id"] % 4 > 1)
    assert "stay ≤ 1 day (" in repr(grow(data, patvars="stay", maxdepth=1))
