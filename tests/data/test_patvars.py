"""Missing values, and baseline values of the partitioning variables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, instability_test
from tests.cohorts import PATVARS, assert_same_tree, clinic, grow, messy, quietly

DATA = clinic()
CLEAN = grow(DATA)
LATER = DATA["t"] > 0


@pytest.mark.parametrize("index", [DATA.index, DATA.index % 3])
def test_incomplete_rows_are_dropped_before_transforms_are_learnt(index):
    data = DATA.assign(y=DATA["y"].mask(DATA.index < 9), dose=DATA["dose"].mask(DATA["dose"] > 1.9))
    data = data.assign(id=data["id"].mask(data.index == 500)).set_axis(index)
    formula, complete = "y ~ t + scale(dose)", data.dropna()
    fit = grow(data, formula)
    assert_same_tree(fit, grow(complete, formula))
    assert fit.resid.index.equals(complete.index)
    causes = f"y missing in 9; dose missing in {data['dose'].isna().sum()}; id missing in 1"
    assert f"Dropped: 2 subjects, {960 - len(complete)} rows ({causes})" in fit.summary().to_text()


def test_subjects_who_lack_a_partitioning_variable_stay():
    data = DATA.assign(
        **{name: DATA[name].mask(DATA["id"] % k == 0) for name, k in (("age", 9), ("site", 7))}
    )
    fit = quietly(grow, data, test="robust")
    assert (fit.n_subjects, fit.nobs, fit.nodes.query("leaf")["n_obs"].sum()) == (240, 960, 960)
    assert "or missing" in repr(fit)
    assert fit.predict(data, type="node").equals(fit.predict(type="node"))


@pytest.mark.parametrize(
    "patvars", ["age + sex + site + grade", "~ age + C(sex) + factor(`site`) + grade", pd.Index(PATVARS)]
)
def test_ways_to_list_them(patvars):
    assert_same_tree(grow(DATA, patvars=patvars), CLEAN)


def test_kinds():
    data = DATA.assign(
        two=DATA["id"] % 2, three=DATA["id"] % 3, code=DATA["id"] % 3, flag=DATA["id"] % 5 == 0
    )
    found = instability_test(
        "y ~ t + (t | id)", data, patvars="age + three + grade + sex + two + flag + C(code)"
    )
    assert found.variables["kind"].tolist() == ["continuous"] * 2 + ["ordinal"] + ["nominal"] * 4


def test_values_on_the_first_row_alone_even_if_it_has_no_response():
    y = DATA["y"].mask(~LATER & (DATA["id"] % 2 == 0))
    sparse = DATA.assign(y=y, **{name: DATA[name].mask(LATER) for name in PATVARS})
    fit, expected = grow(sparse), grow(DATA.assign(y=y))
    assert_same_tree(fit, expected)
    assert_allclose(fit.predict(sparse), expected.predict(DATA))


def test_a_changing_value_is_an_error_unless_the_first_is_asked_for():
    ageing = DATA.assign(age=DATA["age"] + DATA["t"]).sample(frac=1, random_state=0)
    age = DATA["age"][0]
    message = rf"'age' changes within 240 subjects \(e.g. id 101: {age}, {age + 3}\).*baseline=.first."
    with pytest.raises(LongCARTError, match=message):
        grow(ageing)
    fit = grow(ageing, baseline="first")
    assert fit.nodes["rule"].equals(CLEAN.nodes["rule"])
    assert_allclose(fit.predict(ageing).sort_index(), CLEAN.predict())
    with pytest.raises(LongCARTError, match="Pass time="):
        grow(ageing, baseline="first", time=None)
    with pytest.raises(LongCARTError, match="tie for the earliest"):
        grow(ageing.assign(t=ageing["t"] // 2), baseline="first")


@pytest.mark.parametrize("jitter", [lambda x: x * (1 + 2e-16), lambda x: x.astype("float32").astype(float)])
def test_rounding_is_not_a_change(jitter):
    exact = DATA["age"] / 10 + 0.01
    fit = grow(DATA.assign(age=exact.mask(DATA["t"] == 2, jitter(exact))))
    assert_same_tree(fit, CLEAN)
    assert_allclose(fit.tests().variables["statistic"], CLEAN.tests().variables["statistic"])


@pytest.mark.parametrize(
    ("value", "note"), [(1, "same value"), ("a", "same value"), (np.nan, "missing"), (None, "missing")]
)
def test_useless_variables_are_skipped_with_a_note(value, note):
    with pytest.warns(LongCARTWarning, match=f"'z' .*{note} for every subject"):
        fit = grow(DATA.assign(z=value), patvars=[*PATVARS, "z"])
    assert fit.tests().variables.equals(CLEAN.tests().variables)
    assert "Skipped as constant or all missing: z." in fit.summary().to_text()
    assert len(fit.table("baseline").to_frame()) > len(CLEAN.table("baseline").to_frame())


@pytest.mark.parametrize(
    ("patvars", "message"),
    [
        ("name", "'name' looks like an id"),
        ("y", "'y' is the response"),
        ("id", "'id' is the subject id"),
        ("C(id)", "'id' is the subject id"),
        ("age + age", "given twice"),
        ("log(age)", "Add a derived variable"),
        ("agee", "Did you mean 'age'"),
    ],
)
def test_refused(patvars, message):
    with pytest.raises(LongCARTError, match=message):
        grow(DATA.assign(name=DATA["id"].map("patient no. {:x}z".format)), patvars=patvars)


def test_the_limit_on_levels():
    data = messy(0, n=2500)
    with pytest.raises(LongCARTError, match=r"1,001 levels .* the limit is 1,000"):
        grow(data.assign(site=data["id"] % 1001), patvars="C(site)")
