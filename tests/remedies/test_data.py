"""Data that is mended as a message says gives the fit of data that never had the fault."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.cohorts import assert_same_tree, grow, multicentre, staircase
from tests.remedies.following import CLINIC, COUNTS, EVENTS, assert_same_model, model, named, says

FORMULA = "y ~ t + dose + age + sex"
FEW = CLINIC.index.isin([1, 6, 11])
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(CLINIC["id"] + 7 * CLINIC["t"], unit="D")
WEEKS = pd.to_timedelta(7 * CLINIC["t"], unit="D")
TRIAL = multicentre(n=160)
TREE = grow(CLINIC)


def with_few(column, value, data=CLINIC):
    """Three rows of a column hold this value."""
    values = data[column].astype(object) if isinstance(value, str) else data[column]
    return data.assign(**{column: values.mask(data.index.isin([1, 6, 11]), value)})


def tidied(labels):
    return labels.astype("string").str.normalize("NFKC").str.strip().str.casefold()


def reread(data, **options):
    return pd.read_csv(io.StringIO(data.to_csv(index=False)), **options)


@pytest.mark.parametrize(
    ("phrase", "faulty", "mend"),
    [
        ("Call .collect()", pl.from_pandas(CLINIC).lazy(), lambda d: d.collect()),
        (
            "data.loc[:, ~data.columns.duplicated()]",
            pd.concat([CLINIC, -CLINIC["dose"]], axis=1),
            lambda d: d.loc[:, ~d.columns.duplicated()],
        ),
        (
            "Give each column one value per row",
            {**CLINIC.to_dict("list"), "t": [0, 1, 2, 3]},
            lambda d: {**d, "t": d["t"] * 120},
        ),
        ("data.drop_duplicates()", pd.concat([CLINIC, CLINIC[FEW]]), lambda d: d.drop_duplicates()),
        (
            "Convert it with pandas.to_numeric()",
            CLINIC.astype({"age": str}),
            lambda d: d.assign(age=pd.to_numeric(d["age"])),
        ),
        (
            "Read the file with decimal=",
            reread(CLINIC.assign(dose=CLINIC["dose"].astype(str).str.replace(".", ","))),
            lambda d: reread(d.assign(y=d["y"].astype(str).str.replace(".", ",")), decimal=","),
        ),
        (
            "pandas.to_numeric(data['age'].astype(object))",
            CLINIC.astype({"age": "category"}),
            lambda d: d.assign(age=pd.to_numeric(d["age"].astype(object))),
        ),
        (
            ".str.normalize('NFKC').str.strip().str.casefold()",
            CLINIC.assign(sex=CLINIC["sex"].mask(CLINIC["id"] < 120, CLINIC["sex"].str.upper() + " ")),
            lambda d: d.assign(sex=tidied(d["sex"])),
        ),
        (
            ".astype('string').str.removesuffix('.0')",
            CLINIC.assign(id=CLINIC["id"].astype(float).astype(object).mask(FEW, CLINIC["id"].astype(str))),
            lambda d: d.assign(id=d["id"].astype("string").str.removesuffix(".0")),
        ),
        (
            "summary row, drop it",
            pd.concat([CLINIC.astype({"id": str}), CLINIC.head(1).assign(id="Total")]),
            lambda d: d[d["id"] != "Total"],
        ),
        (
            "one real number, date or label a row",
            CLINIC.assign(dose=[[dose] for dose in CLINIC["dose"]]),
            lambda d: d.assign(dose=d["dose"].str[0]),
        ),
        ("Rescale it", CLINIC.assign(y=CLINIC["y"] * 1e160), lambda d: d.assign(y=d["y"] / 1e160)),
    ],
    ids=named,
)
def test_mended_data_gives_the_clean_fit(phrase, faulty, mend):
    with says(phrase):
        model(FORMULA, faulty)
    assert_same_model(model(FORMULA, mend(faulty)), model(FORMULA))


@pytest.mark.parametrize(
    ("phrase", "faulty", "mend"),
    [
        ("replace them with NaN", with_few("dose", np.inf), lambda d: d.replace(np.inf, np.nan)),
        (
            "data.replace({'dose': -99}, numpy.nan)",
            with_few("dose", -99),
            lambda d: d.replace({"dose": -99}, np.nan),
        ),
        ("thousands= or na_values=", with_few("dose", "<1"), lambda d: reread(d, na_values="<1")),
        ("replace it with None", with_few("sex", "."), lambda d: d.replace({"sex": {".": None}})),
        ("read the file with na_values=", with_few("sex", "."), lambda d: reread(d, na_values=".")),
        ("replace it with None", with_few("id", "NA"), lambda d: d.replace({"id": {"NA": None}})),
    ],
    ids=named,
)
def test_codes_made_missing_give_the_fit_without_their_rows(phrase, faulty, mend):
    with says(phrase):
        model(FORMULA, faulty)
    assert_same_model(model(FORMULA, mend(faulty)), model(FORMULA, CLINIC[~FEW]))


@pytest.mark.parametrize(
    ("phrase", "codes"),
    [
        ("write C(k) if they are codes", CLINIC["t"].astype(str)),
        ("of a predictor, write C(k)", CLINIC["t"].map({0: "0,5", 1: "1,5", 2: "2,5", 3: "3,5"})),
        ("write C(k) if each date is a category", CLINIC["t"].map("2020-01-1{}".format)),
        ("If they are codes, write C(k)", (CLINIC["age"] // 4).astype("category")),
    ],
    ids=named,
)
def test_codes_in_c_are_categories(phrase, codes):
    data = CLINIC.assign(k=codes)
    letters = CLINIC.assign(k=[chr(97 + code) for code in pd.factorize(codes, sort=True)[0]])
    with says(phrase):
        model("y ~ k", data)
    assert_same_model(model("y ~ C(k)", data), model("y ~ k", letters))


def test_a_file_is_read_first_and_with_its_separator():
    CLINIC.to_csv("visits.csv", sep=";", index=False)
    with says("pandas.read_csv()"):
        model(data=Path("visits.csv"))
    with says("pass sep= to pandas.read_csv()"):
        model(data=pd.read_csv("visits.csv"))
    assert_same_model(model(data=pd.read_csv("visits.csv", sep=";")), model())


@pytest.mark.parametrize("formula", ["y ~ time", "y_0 ~ 1"])
def test_wide_data_is_reshaped(formula):
    wide = CLINIC.pivot(index="id", columns="t", values="y").add_prefix("y_").reset_index()
    with says("pandas.wide_to_long(data, stubnames='y', i='id', j='time', sep='_').reset_index()"):
        model(formula, wide)
    long = pd.wide_to_long(wide, stubnames="y", i="id", j="time", sep="_").reset_index()
    assert_same_model(model("y ~ time", long), model())


def test_a_misspelt_column_gets_the_right_suggestion():
    with says("Did you mean 'dose'?"):
        model("y ~ t + Dose")
    assert model("y ~ t + dose").params.index[-1] == "dose"


def test_a_mistyped_label_is_found_by_the_index_given():
    data = CLINIC.set_axis(CLINIC.index + 1000)
    right = data.loc[1005, "site"]
    data.loc[1005, "site"] = right + "h"
    with says("(index 1005)"):
        model("y ~ t + site", data)
    with says("If it is mistyped, correct it"):
        grow(data)
    data.loc[1005, "site"] = right
    assert_same_tree(grow(data), TREE)


# Dates and durations


def test_dates_as_text_become_dates_and_then_weeks():
    data = CLINIC.assign(t=DATES.dt.strftime("%d/%m/%Y"))
    with says("pandas.to_datetime(..., format=...)"):
        model(data=data)
    data["t"] = pd.to_datetime(data["t"], format="%d/%m/%Y")
    with says("Pass time_unit="):
        model(data=data)
    assert_same_model(model(data=data, time_unit="weeks"), model())


def test_time_unit_is_left_out_for_numbers():
    with says("leave it out"):
        model(time_unit="weeks")
    assert_same_model(model(), model(data=CLINIC.assign(t=WEEKS), time_unit="weeks"))


def test_durations_from_baseline_keep_their_origin():
    late = CLINIC.drop(index=[0, 4, 8])
    data = late.assign(t=WEEKS)
    with says("leave out time_unit and use data['t'] / pandas.Timedelta(days=7)"):
        model(data=data, time_unit="weeks")
    assert_same_model(model(data=data.assign(t=data["t"] / pd.Timedelta(days=7))), model(data=late))


@pytest.mark.parametrize(
    ("phrase", "formula", "options"),
    [
        ("For the exposure in days", "y ~ t + offset(log(stay))", {}),
        ("If it is not the time of the visit", "y ~ t + stay", {}),
        ("Convert it to a number yourself", "y ~ t + stay", {"time_unit": "days"}),
    ],
    ids=named,
)
def test_a_length_of_time_becomes_days(phrase, formula, options):
    days = COUNTS.assign(stay=1 + COUNTS["id"] % 3)
    data = days.assign(stay=pd.to_timedelta(days["stay"], unit="D"))
    with says(phrase):
        model(formula, data, "poisson", **options)
    data["stay"] = data["stay"] / pd.Timedelta(days=1)
    assert_same_model(model(formula, data, "poisson"), model(formula, days, "poisson"))


# Binary responses and counts

YES_NO = EVENTS.assign(y=np.where(EVENTS["y"], "yes", "no"))


@pytest.mark.parametrize(
    ("phrase", "values", "response", "mend"),
    [
        ("I(y == 1) or I(y == 2)", EVENTS["y"] + 1, "I(y == 2)", lambda y: y),
        ("write I(y == 'Yes')", YES_NO["y"].replace("yes", "Yes"), "I(y == 'Yes')", lambda y: y),
        ("data['y'].isin([1])", EVENTS["y"].replace(0, np.nan), "y", lambda y: y.isin([1])),
        ("data['y'].isin(['yes'])", YES_NO["y"].where(EVENTS["y"] == 1), "y", lambda y: y.isin(["yes"])),
        (
            "merge them with .astype('string')",
            YES_NO["y"].mask(EVENTS["t"] == 0, YES_NO["y"].str.upper()),
            "y",
            tidied,
        ),
    ],
    ids=named,
)
def test_a_mended_binary_response_has_the_right_event(phrase, values, response, mend):
    with says(phrase):
        model("y ~ t", EVENTS.assign(y=values), "binomial")
    mended = model(f"{response} ~ t", EVENTS.assign(y=mend(values)), "binomial")
    assert_same_model(mended, model("y ~ t", EVENTS, "binomial"))


@pytest.mark.parametrize(
    ("formula", "data", "code"),
    [("y ~ t", EVENTS, 9), ("y ~ t", YES_NO, "unknown"), ("I(y == 'yes') ~ t", YES_NO, "unknown")],
    ids=named,
)
def test_an_unknown_outcome_made_blank_is_left_out(formula, data, code):
    data = with_few("y", code, data)
    with says(f"data.replace({{'y': {{{code!r}: None}}}})"):
        model(formula, data, "binomial")
    mended = model(formula, data.replace({"y": {code: None}}), "binomial")
    assert_same_model(mended, model("y ~ t", EVENTS.drop(index=[1, 6, 11]), "binomial"))


@pytest.mark.parametrize(
    ("phrase", "formula", "labels"),
    [
        ("To be safe, use the same labels", "y ~ t", {"yes": 1, "no": 0}),
        ("or with None if they are missing", "y ~ t", {"yes": "Y", "no": "N"}),
        ("cannot tell whether that is an event", "I(y == 'yes') ~ t", {"yes": "Y", "no": "N"}),
    ],
    ids=named,
)
def test_later_outcomes_are_recoded_to_the_labels_of_the_fit(phrase, formula, labels):
    fit, later = model(formula, YES_NO, "binomial"), YES_NO.assign(y=YES_NO["y"].map(labels))
    with says(phrase):
        fit.predict(EVENTS, history=later)
    truth = model("y ~ t", EVENTS, "binomial").predict(EVENTS, history=EVENTS)
    later["y"] = later["y"].map({new: old for old, new in labels.items()})
    assert_allclose(fit.predict(EVENTS, history=later), truth, atol=1e-5)


@pytest.mark.parametrize(
    ("phrase", "data"), [("only two values", EVENTS), ("with two labels", YES_NO)], ids=named
)
def test_two_values_go_to_the_binomial(phrase, data):
    with says(phrase):
        model(data=data)
    fit = model(data=data, family="binomial")
    assert fit.fittedvalues.mean() == pytest.approx(EVENTS["y"].mean(), abs=0.01)


@pytest.mark.parametrize(
    ("phrase", "formula", "family"),
    [
        ("For shares of several trials", "I(k / 5) ~ arm", "binomial"),
        ("Write cbind(successes, failures)", "cbind(k / 5, 1 - k / 5) ~ arm", "binomial"),
        ("For successes and failures", "cbind(k, 5 - k) ~ arm", None),
    ],
    ids=named,
)
def test_several_trials_a_row_equal_one_row_a_trial(phrase, formula, family):
    trials = EVENTS.assign(id=EVENTS["id"] % 40, visit=EVENTS["id"] // 40)
    data = trials.groupby(["id", "visit", "arm"], as_index=False).agg(k=("y", "sum"))
    with says(phrase):
        model(formula, data, family)
    together, apart = model("cbind(k, 5 - k) ~ arm", data, "binomial"), model("y ~ arm", trials, "binomial")
    assert_allclose(together.params, apart.params, atol=1e-4)


def test_a_rate_is_modelled_as_a_count_with_an_offset():
    data = COUNTS.assign(exposure=2.5, rate=COUNTS["y"] / 2.5)
    with says("model the count with offset(log(exposure))"):
        model("rate ~ t", data, "poisson")
    rates, counts = model("y ~ t + offset(log(exposure))", data, "poisson"), model("y ~ t", data, "poisson")
    assert_allclose(rates.params, counts.params - [np.log(2.5), 0], atol=1e-4)


def test_vast_counts_are_modelled_by_their_logarithm():
    data = CLINIC.assign(count=np.exp(CLINIC["y"] + 20).round())
    with says("Model their logarithm"):
        model("count ~ t", data, "poisson")
    assert_allclose(model("log(count) ~ t", data).params, model().params + np.array([20, 0]), rtol=1e-6)


# Sites and weights


def test_ids_that_start_again_in_each_site():
    data = TRIAL.assign(id=TRIAL["id"] // 40)
    with says("as in (1 | site:id)"):
        model(data=data, cluster="site")
    assert_same_model(model("y ~ t + (1 | site:id)", data, cluster="site"), model(data=TRIAL, cluster="site"))
    data = CLINIC.assign(id=CLINIC.groupby("site")["id"].rank("dense"))
    with says("write (1 | site:id) in the formula"):
        grow(data)
    assert_same_tree(grow(data, "y ~ t + (1 | site:id)"), TREE)


@pytest.mark.parametrize("formula", ["y ~ t + (1 | id)", "y ~ t + (1 | site:id)"])
def test_subjects_who_moved_get_their_first_site(formula):
    data = with_few("site", 39, TRIAL)
    with says("give each its first site"):
        model(formula, data, cluster="site")
    data["site"] = data.groupby("id")["site"].transform("first")
    assert_same_model(model(formula, data, cluster="site"), model(data=TRIAL, cluster="site"))


def test_subjects_without_a_site_are_dropped():
    data = TRIAL.assign(site=TRIAL["site"].mask(TRIAL["id"] < 3))
    with says("Fill it in, or drop those rows"):
        model(data=data, cluster="site")
    truth = model(data=TRIAL[TRIAL["id"] >= 3], cluster="site")
    assert_same_model(model(data=data.dropna(), cluster="site"), truth)


def test_people_measured_once_get_one_model_of_sites():
    once = TRIAL[TRIAL["t"] == 0]
    with says("(1 | site) as the only random term"):
        model("y ~ 1 + (1 | site/id)", once)
    assert model("y ~ 1 + (1 | site)", once).params.item() == pytest.approx(once["y"].mean())


def test_weights_are_converted_and_their_empty_rows_dropped():
    data = with_few("dose", 0).assign(dose=lambda d: pd.to_timedelta(d["dose"], unit="D"))
    with says("must hold numbers. Convert it with pandas.to_numeric()"):
        model(data=data, weights="dose")
    data["dose"] = pd.to_numeric(data["dose"])
    with says("Correct those rows, or drop them"):
        model(data=data, weights="dose")
    assert_same_model(
        model(data=data[data["dose"] > 0], weights="dose"), model(data=CLINIC[~FEW], weights="dose")
    )


# Partitioning variables


@pytest.mark.parametrize(
    ("phrase", "extra"),
    [
        ("the subject id, and a tree cannot", "id"),
        ("the response, and a tree cannot", "y"),
        ("Take it out of patvars, or merge", "name"),
        ("List each variable once", "age"),
        ("transforms that keep the order change nothing", "log(age)"),
    ],
    ids=named,
)
def test_a_variable_is_taken_out_of_patvars(phrase, extra):
    data = CLINIC.assign(name="p" + CLINIC["id"].astype(str), log_age=np.log(CLINIC["age"]))
    with says(phrase):
        grow(data, patvars=["age", "sex", "site", "grade", extra])
    assert_same_tree(grow(data, patvars=["log_age", "sex", "site", "grade"]), TREE)


def test_a_variable_that_changes_gives_its_first_value():
    data = CLINIC.assign(age=CLINIC["age"] + CLINIC["t"] * CLINIC["dose"]).iloc[::-1]
    with says('pass baseline="first"'):
        grow(data)
    with says("Pass time= the name of"):
        grow(data, baseline="first", time=None)
    tied = pd.concat([data, data.tail(1).assign(age=99)], ignore_index=True)
    with says("correct them, or keep one"):
        grow(tied, baseline="first")
    assert_same_tree(grow(tied.drop_duplicates(["id", "t"]), baseline="first"), TREE)


def test_too_many_levels_are_merged_into_groups():
    data = staircase(2).merge(pd.DataFrame({"copy": range(40)}), how="cross")
    data["id"] = 40 * data["id"] + data["copy"]
    data["town"] = data["x"].map({0.5: "north", 1.5: "south"}) + (data["id"] // 2).astype(str)
    with says("Merge its levels into groups"):
        grow(data, patvars="town")
    tree = grow(data.assign(town=data["town"].str[:5]), patvars="town")
    assert tree.nodes["n_subjects"].tolist() == [2400, 1200, 1200]


def test_spellings_of_one_level_within_a_subject_are_merged():
    data = CLINIC.assign(sex=CLINIC["sex"].mask(CLINIC["t"] == 3, CLINIC["sex"].str.upper()))
    with says("if these are one level, merge them"):
        grow(data)
    assert_same_tree(grow(data.assign(sex=tidied(data["sex"]))), TREE)
