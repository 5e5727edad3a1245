"""Tables and columns of every kind give the result of their clean form, or a clear error."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, instability_test, lmm
from tests.cohorts import PATVARS, assert_same_tree, clinic, grow, quietly

DATA = clinic().assign(y=lambda d: (64 * d["y"]).round() / 64, dose=lambda d: (256 * d["dose"]).round() / 256)
FORMULA = "y ~ t + dose + arm"
CLEAN = grow(DATA, FORMULA)
TEXT = ["sex", "site", "arm"]


def through_stata(data):
    data.astype(dict.fromkeys(["sex", "arm"], "category")).to_stata("d.dta", write_index=False)
    return pd.read_stata("d.dta")


def through_spss(data):
    coded = data.assign(sex=(data["sex"] == "m") + 1.0, grade=data["grade"].astype(str))
    pyreadstat.write_sav(coded, "d.sav", variable_value_labels={"sex": {1.0: "f", 2.0: "m"}})
    return pd.read_spss("d.sav")


def through_sas(data):
    pyreadstat.write_xport(data.astype({"grade": str}), "d.xpt", file_format_version=5)
    # pandas reads the transport format's 0 as 5e-79.
    return pd.read_sas("d.xpt", encoding=None).rename(columns=str.lower).round(20)


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionaries": lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda d: d.astype(object),
    "float32": lambda d: d.astype(dict.fromkeys(["y", "t", "dose", "age"], "float32")),
    "small integers": lambda d: d.astype({"t": "int8", "age": "uint8"}),
    "unused levels": lambda d: d.assign(
        **{c: pd.Categorical(d[c], ["?!", *sorted(set(d[c]))]) for c in TEXT}
    ),
    "bytes": lambda d: d.assign(**{c: d[c].map(str.encode) for c in TEXT}),
    "text ids": lambda d: d.assign(id=d["id"].map("P-{}".format)),
    "mixed ids": lambda d: d.assign(id=d["id"].map(lambda k: k if k % 2 else f"x{k}")),
    "huge ids": lambda d: d.assign(id=d["id"] + 2**60),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d["id"], range(500))),
    "id in the index": lambda d: d.set_index("id"),
    "id and time in the index": lambda d: d.set_index(["id", "t"]),
    "id in both": lambda d: d.set_index("id", drop=False),
    "unused duplicate names": lambda d: pd.concat([d, d[["t", "y"]].set_axis(["z", "z"], axis=1)], axis=1),
    "identical duplicates": lambda d: pd.concat([d, d["age"]], axis=1),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "Stata": through_stata,
    "SPSS": through_spss,
    "SAS": through_sas,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_data(form):
    data = FORMS[form](DATA)
    fit = grow(data, FORMULA)
    assert_same_tree(fit, CLEAN)
    assert fit.nodes["rule"].equals(CLEAN.nodes["rule"])
    assert_allclose(fit.predict(data, type="subject"), CLEAN.fittedvalues)
    assert_allclose(CLEAN.predict(data), CLEAN.predict())
    assert lmm(FORMULA, data, group="id").llf == pytest.approx(CLEAN.model(1).llf)
    tests = instability_test(FORMULA, data, group="id", patvars=PATVARS)
    assert_allclose(tests.variables["statistic"], CLEAN.tests().variables["statistic"])


def test_the_callers_data_is_neither_changed_nor_shared():
    def in_place(x):
        x *= 2
        return x

    data = DATA.astype({"t": float})
    before = data.copy(deep=True)
    model = lmm("y ~ t + in_place(dose)", data, group="id")
    model.predict(data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["y", "t", "dose"]] = 0.0
    assert_allclose(model.resid, lmm("y ~ t + dose", before, group="id").resid, atol=1e-9)


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]"])
def test_booleans_with_blanks(dtype):
    flag = (DATA["sex"] == "m").astype(dtype).mask(DATA["id"] % 30 == 0)
    fit = quietly(grow, DATA.assign(male=flag), patvars="male")
    assert_same_tree(fit, quietly(grow, DATA.assign(sex=DATA["sex"].mask(flag.isna())), patvars="sex"))
    assert fit.nodes.loc[2, "rule"].startswith("male = False")
    assert lmm("y ~ male", DATA.assign(male=flag), group="id").params.index[1] == "male[T.True]"


def test_float32_cutoffs_print_as_typed():
    data = DATA.assign(age=(DATA["age"] / 10 + 0.1).astype("float32"))
    fit = grow(data)
    assert fit.nodes.loc[4, "rule"] == "sex = f and age <= 5.1"
    assert fit.predict(data, type="node").equals(CLEAN.predict(type="node"))


@pytest.mark.parametrize("marker", [".", "NA", "n/a", "#N/A", " "])
@pytest.mark.parametrize("column", ["y", "dose", "age"])
def test_numbers_held_as_text_because_of_a_missing_marker(column, marker):
    blank = DATA["id"] % 50 == 0
    text = DATA.assign(**{column: DATA[column].astype(float).astype(str).mask(blank, marker)})
    clean = DATA.assign(**{column: DATA[column].mask(blank)})
    with pytest.warns(LongCARTWarning, match=f"'{column}' holds numbers as text"):
        fit = grow(text, FORMULA)
    assert_same_tree(fit, grow(clean, FORMULA))
    assert_allclose(quietly(fit.predict, text), fit.predict(clean))


SPOILT = {
    "<5": lambda x: x.astype(str).mask(x == x.min(), "<5"),
    "1,": lambda x: (1000 * x).map("{:,.0f}".format),
    ",": lambda x: (x / 7).map("{:.3f}".format).str.replace(".", ","),
    " mg": lambda x: x.astype(str) + " mg",
}


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("example", SPOILT)
@pytest.mark.parametrize("column", ["y", "dose", "age"])
def test_numbers_that_need_a_guess_are_refused(column, example, dtype):
    data = DATA.assign(**{column: SPOILT[example](DATA[column]).astype(dtype)})
    message = rf"'{column}' holds numbers as text.*e\.g\. '.*{example[-1]}.*to_numeric"
    with pytest.raises(LongCARTError, match=message):
        grow(data, FORMULA)
    if column != "y":
        with pytest.raises(LongCARTError, match=message):
            CLEAN.predict(data)


def test_many_whole_numbers_as_text_are_ambiguous_but_a_few_are_labels():
    with pytest.raises(LongCARTError, match=r"write C\(age\) if they are codes"):
        grow(DATA.astype({"age": str}))
    coded = DATA.assign(site=DATA["site"].map({"east": "1", "north": "2", "south": "3", "west": "4"}))
    assert grow(coded).nodes.loc[6, "rule"] == "sex = m and site in {1, 3}"


@pytest.mark.parametrize(
    ("column", "change"), [("site", str.title), ("arm", "{} ".format), ("id", str.upper)]
)
def test_labels_that_differ_in_case_or_spaces(column, change):
    data = DATA.assign(id=DATA["id"].map("p{}".format))
    data.loc[: 1 if column == "id" else 3, column] = change(data.loc[0, column])
    with pytest.warns(
        LongCARTWarning, match=f"'{column}' has values that differ only in case, spaces or encoding"
    ):
        grow(data, FORMULA)


ENROLLED = pd.Timestamp("2020-03-01") + pd.to_timedelta(DATA["id"], unit="D")
ELAPSED = pd.to_timedelta(7 * DATA["t"], unit="D")
DATES = {
    "dates": ENROLLED + ELAPSED,
    "zoned dates": (ENROLLED + ELAPSED).dt.tz_localize("Europe/Paris"),
    "date objects": (ENROLLED + ELAPSED).dt.date,
    "arrow dates": (ENROLLED + ELAPSED).astype("date32[pyarrow]"),
    "durations": ELAPSED,
}


@pytest.mark.parametrize("kind", DATES)
@pytest.mark.parametrize(
    ("unit", "days"), [("days", 1), ("weeks", 7), ("months", 30.4375), ("years", 365.25)]
)
def test_dates_and_durations_as_time(kind, unit, days):
    data, numbers = DATA.assign(t=DATES[kind]), DATA.assign(t=7 * DATA["t"] / days)
    fit, expected = grow(data, time_unit=unit), grow(numbers)
    assert_same_tree(fit, expected)
    assert_allclose(fit.predict(data[2:3]), expected.predict()[2:3])
    assert_allclose(fit.predict(numbers), expected.predict())
    assert lmm("y ~ t", data, group="id", time_unit=unit).llf == pytest.approx(fit.model(1).llf)


def test_a_first_visit_with_no_response_still_starts_the_clock():
    y = DATA["y"].mask((DATA["t"] == 0) & (DATA["id"] % 2 == 0))
    assert_same_tree(grow(DATA.assign(t=DATES["dates"], y=y), time_unit="weeks"), grow(DATA.assign(y=y)))


def test_dates_as_a_partitioning_variable():
    data = DATA.assign(age=pd.Timestamp("2000-01-01") + pd.to_timedelta(DATA["age"], unit="D"))
    fit = grow(data)
    assert fit.nodes.loc[4, "rule"] == "sex = f and age <= 2000-02-20"
    assert fit.predict(data, type="node").equals(CLEAN.predict(type="node"))


WIDE = DATA.pivot(index=["id", *PATVARS], columns="t", values="y").add_prefix("y_").reset_index()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(t=DATES["dates"]), "'t' holds dates.*time_unit="),
        (DATA.assign(t=ELAPSED), "'t' holds durations.*time_unit="),
        (DATA.assign(t=DATES["dates"].dt.strftime("%d/%m/%Y")), "'t' holds dates as text.*to_datetime"),
        (WIDE, "wide_to_long"),
        (DATA.drop_duplicates("id").assign(t=range(240)), "wide_to_long"),
        (DATA[:0], "no rows"),
        (DATA[:4], "1 subject, and a mixed model needs at least 2"),
        (DATA.assign(y=np.nan), r"0 subjects once rows with missing values are dropped \('y' in 960 rows\)"),
        (DATA.assign(y=3), "'y' is 3 in every row"),
        (DATA.assign(y=DATA["y"].mask(DATA.index == 5, np.inf)), "'y' is infinite in 1 of its rows"),
        (DATA.assign(age=np.where(DATA["id"] == 105, -np.inf, DATA["age"])), "'age' is infinite"),
        (pd.concat([DATA, DATA["dose"].rename("age")], axis=1), "2 different columns named 'age'"),
        (
            DATA.assign(id=DATA["id"].astype(object).mask(DATA.index == 0, "101")),
            "both as numbers and as text",
        ),
        (DATA.assign(age=[[1]] * 960), "'age' holds values such as"),
        (DATA.rename(columns={"age": "Age "}), "Did you mean 'Age '"),
        ({"y": [1, 2], "t": [1]}, "do not form a table"),
        (pd.DataFrame({"id;t;y": ["1;0;2,5"]}), "wrong separator"),
        (DATA.assign(site=["ö", "o\u0308"] * 480), "if these are one level, merge them"),
        ("data.csv", "Read the file first"),
        (pl.from_pandas(DATA).lazy(), "collect"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_data_that_cannot_be_used(data, message):
    with pytest.raises(LongCARTError, match=message):
        grow(data)


def test_the_advice_for_wide_data_works():
    long = pd.wide_to_long(WIDE, stubnames="y", i="id", j="time", sep="_").reset_index()
    assert_same_tree(grow(long, "y ~ time", time="time"), grow(DATA))


def test_repeated_rows_are_kept_with_a_warning():
    with pytest.warns(LongCARTWarning, match=r"2 rows that repeat another in every column \(e.g. id 102\)"):
        assert grow(pd.concat([DATA, DATA[4:6]])).nobs == 962
    assert grow(pd.concat([DATA, DATA[4:6].assign(dose=9.0)])).nobs == 962


def test_a_spreadsheets_total_row():
    with pytest.warns(LongCARTWarning, match="'Total', which was kept as a subject"):
        lmm("y ~ t", pd.concat([DATA, DATA[:1].assign(id="Total")]), group="id")


def test_a_response_with_two_values():
    with pytest.warns(LongCARTWarning, match="only two values .* Gaussian"):
        lmm("I(y > 12) ~ t", DATA, group="id")


@pytest.mark.parametrize(
    "bad",
    [
        {"alpha": 5},
        {"alpha": np.nan},
        {"minsplit": 1},
        {"minbucket": 0.1},
        {"maxdepth": -1},
        {"test": "sandwich"},
        {"adjust": "BH"},
        {"nsim": -1},
        {"reml": "no"},
        {"baseline": "last"},
        {"time_unit": "hours"},
        {"time_unit": "days"},
        {"honest": 1},
        {"honest": 0.001},
        {"seed": "abc"},
        {"progress": "yes"},
        {"group": ["id"]},
        {"time": "visit"},
        {"patvars": []},
    ],
    ids=str,
)
def test_arguments_out_of_range(bad):
    with pytest.raises(LongCARTError, match=f"^{next(iter(bad))}"):
        grow(DATA, **bad)
