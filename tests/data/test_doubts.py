"""Data as it comes from other packages: read exactly, or with a warning that names the cause."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, lmm
from longcart.data.text import natural_order
from longcart.datasets import load_pbcseq
from tests.cohorts import assert_same_tree, clinic, despite_dropout, grow, quietly

DATA = clinic()
WEEKS = DATA.assign(t=DATA["t"].map({0: "Week 0", 1: "Week 2", 2: "Week 12", 3: "Week 24"}))


def test_numbers_that_are_a_categorical():
    with pytest.warns(LongCARTWarning, match=r"'age' is a categorical of \d+ numbers.*to_numeric"):
        grow(DATA.astype({"age": "category"}), "y ~ t + (t | id)", "age + sex")
    with pytest.warns(LongCARTWarning, match="'t' is a categorical of 3 numbers"):
        lmm("y ~ t", DATA.assign(t=pd.Categorical(DATA["t"]).rename_categories({0: "first"})), group="id")
    with pytest.raises(LongCARTError, match="convert the column"):
        lmm("y ~ t", DATA.assign(y=DATA["y"].round().astype("category")), group="id")


@pytest.mark.parametrize("code", [-9, -99, 99, 999, -9999])
@pytest.mark.parametrize("column", ["age", "dose", "y"])
def test_codes_for_missing(column, code):
    data = DATA.assign(**{column: DATA[column].mask(DATA["id"] % 40 == 0, code)})
    with pytest.warns(LongCARTWarning) as caught:
        grow(data, "y ~ t + dose")
    assert any(f"'{column}' has the value {code} repeatedly" in str(w.message) for w in caught)


@despite_dropout
def test_true_nines_are_left_in_peace():
    assert lmm("y ~ age + t", DATA.assign(age=DATA["age"] + 20, t=3 * DATA["t"]), group="id").converged
    pbc = load_pbcseq()
    for name in pbc.select_dtypes("number").columns.drop(["id", "bili"]):
        assert lmm(f"bili ~ `{name}`", pbc, group="id").converged


@pytest.mark.parametrize(
    ("levels", "order"),
    [
        (["Week 12", "Week 2", "Baseline"], [2, 1, 0]),
        (["Month 1", "Day 3", "2 weeks"], [1, 2, 0]),
        (["V-10", "V-9"], [1, 0]),
        (["day -7", "day -1"], [0, 1]),
        (["pre", "post"], None),
        (["a1", "b2"], None),
    ],
)
def test_natural_order(levels, order):
    assert natural_order(levels) == order


def test_visits_as_text_are_drawn_and_searched_in_their_natural_order():
    ax = grow(WEEKS).plot_profiles()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["Week 0", "Week 2", "Week 12", "Week 24"]
    late = WEEKS[DATA["t"] > 0].assign(age=lambda d: d["age"] + 100 * (d["t"] != "Week 2"))
    assert quietly(grow, late, baseline="first").nodes.loc[2, "cutoff"] == 50


def test_ids_that_repeat_across_sites():
    data = DATA.assign(id=DATA.groupby("site")["id"].rank("dense"))
    with pytest.raises(LongCARTError, match=r"ids start again in each site, write \(1 \| site:id\)"):
        grow(data)
    fit = grow(data, "y ~ t + (1 | site:id)")
    assert_same_tree(fit, grow(DATA))
    assert_allclose(fit.predict(data, type="subject"), fit.fittedvalues)


@pytest.mark.parametrize(("start", "kind"), [(2**60, "Int64"), (2**100, "Int128")])
def test_large_polars_ids_with_a_null(start, kind):
    if not hasattr(pl, kind):
        pytest.skip("this polars has no such type")
    ids = pl.Series("id", [None, *(start + int(k) for k in DATA["id"][1:])], dtype=getattr(pl, kind))
    assert lmm("y ~ t", pl.from_pandas(DATA[["y", "t"]]).with_columns(ids), group="id").n_subjects == 240


@pytest.mark.parametrize("through_pandas", [False, True])
@pytest.mark.parametrize("first", ["drug", "placebo"])
def test_an_arrow_dictionary_ignores_row_order(first, through_pandas):
    data = DATA.sort_values("arm", ascending=first == "drug")
    table = pa.table({name: list(data[name]) for name in ("id", "y")})
    table = table.append_column("arm", pa.array(list(data["arm"])).dictionary_encode())
    table = table.to_pandas(types_mapper=pd.ArrowDtype) if through_pandas else table
    assert lmm("y ~ arm", table, group="id").params.index[1] == "arm[T.placebo]"


def test_zeros_of_a_sas_transport_file():
    pyreadstat.write_xport(
        DATA[["id", "y", "t"]].assign(male=1.0 * (DATA["sex"] == "m")), "d.xpt", file_format_version=5
    )
    data = pd.read_sas("d.xpt").rename(columns=str.lower)
    assert quietly(grow, data, patvars="male").nodes.loc[2, "rule"] == "male = 0"


def test_statas_missing_codes():
    DATA[["id", "t"]].assign(y=DATA["y"].mask(DATA.index < 3)).to_stata("d.dta")
    with pytest.warns(LongCARTWarning, match="Stata's missing codes"):
        assert lmm("y ~ t", pd.read_stata("d.dta", convert_missing=True), group="id").nobs == 957


def test_a_lag_and_a_number_as_a_name_are_named_as_the_cause():
    def lag(x):
        return x.shift()

    with pytest.raises(LongCARTError, match="as a lag does"):
        lmm("y ~ lag(dose)", DATA, group="id")
    data = DATA.rename(columns={"dose": 3})
    for formula in ("3 ~ t", "y ~ 3", "y ~ log(3)"):
        with pytest.raises(LongCARTError, match="needs backticks"):
            lmm(formula, data, group="id")
    assert lmm("y ~ `3`", data, group="id").llf == lmm("y ~ dose", DATA, group="id").llf


def test_durations_whose_first_visit_was_missed():
    data = DATA.assign(t=pd.to_timedelta(DATA["t"], unit="D"))[1:]
    with pytest.warns(LongCARTWarning, match=r"do not start at 0 for 1 subject.*Timedelta\(days=1\)"):
        lmm("y ~ t", data, group="id", time_unit="days")


@pytest.mark.parametrize("unit", [1e160, 1e-160])
@pytest.mark.parametrize("column", ["y", "dose"])
def test_numbers_whose_squares_are_out_of_range(column, unit):
    with pytest.raises(LongCARTError, match=f"'{column}' is of the order of.*Rescale"):
        lmm("y ~ dose", DATA.assign(**{column: unit * DATA[column]}), group="id")
