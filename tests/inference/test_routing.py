"""A later visit goes to the subgroup of its subject's value at baseline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from tests.cohorts import multicentre, quietly
from tests.remedies.following import says

WHOLE = multicentre().assign(marker=lambda d: d["age"] + 0.5, y=lambda d: d["y"] + 4 * (d["age"] > 50))
LAYOUTS = {
    "first": (WHOLE.assign(marker=WHOLE["marker"] - 8 * WHOLE["t"]), {"baseline": "first"}),
    "blank": (WHOLE.assign(marker=WHOLE["marker"].where((WHOLE["t"] == 0) & (WHOLE["id"] % 15 > 0))), {}),
}


@pytest.fixture(params=LAYOUTS)
def case(request):
    data, options = LAYOUTS[request.param]
    fit = quietly(
        longcart.longcart, "y ~ t + (1 | id)", data, time="t", patvars="marker", maxdepth=1, **options
    )
    assert fit.n_leaves == 2
    return data, data[data["t"] == 3], fit


def test_a_subject_of_the_fit_stays_in_their_subgroup(case):
    _, last, fit = case
    assert_allclose(fit.predict(last, type="subject"), fit.fittedvalues[last.index])


def test_a_history_gives_the_value_at_baseline(case):
    data, last, fit = case
    strangers, history = (rows.assign(id=rows["id"] + 1000) for rows in (last, data[data["t"] < 3]))
    assert np.array_equal(fit.predict(strangers, history=history, type="node"), fit.subgroups[last["id"]])
    one = data[data["id"] == data.loc[data["age"].idxmax(), "id"]].drop(columns="id")
    assert fit.predict(one.tail(1), history=one.head(3), type="node").item() == 3


def test_a_known_id_that_lands_elsewhere_is_pointed_out(case):
    data, last, fit = case
    with says("give them the values at baseline"):
        fit.predict(last)
    at_baseline = last.assign(marker=data.loc[data["t"] == 0, "marker"].to_numpy())
    assert np.array_equal(fit.predict(at_baseline, type="node"), fit.subgroups[last["id"]])


def test_a_row_that_passes_several_splits_on_a_variable_counts_once():
    data = WHOLE.assign(y=WHOLE["y"] + WHOLE["age"])
    fit = quietly(longcart.longcart, "y ~ t + (1 | id)", data, patvars="marker", maxdepth=2)
    with says("never met, in 1 row."):
        fit.predict({"t": 0, "marker": [np.nan]})


def test_a_history_is_not_pooled_for_want_of_a_column():
    history = {"id": [501, 501, 502, 502], "t": [0, 1, 0, 1], "y": [20, 21, 40, 41]}
    new = {"id": [501, 502], "t": 2}
    in_sites = quietly(longcart.lmm, "y ~ t + (1 | site/id)", WHOLE)
    with says("to tell whose visits are whose"):
        in_sites.predict(new, history=history)
    first, second = quietly(in_sites.predict, new | {"site": 99}, history=history | {"site": 99})
    assert second - first > 10
    misspelt = ({key.replace("id", "ID"): value for key, value in table.items()} for table in (new, history))
    with says("all were taken as one subject's"):
        quietly(longcart.lmm, "y ~ t + (1 | id)", WHOLE).predict(next(misspelt), history=next(misspelt))


def test_a_history_is_checked_as_the_fits_data_were():
    fit, new = quietly(longcart.lmm, "y ~ t + (1 | id)", WHOLE), {"id": 999, "t": 4}
    with says("code for missing"):
        fit.predict(new, history={"id": 999, "t": range(4), "y": [1.0, -99, 2.0, -99]})
    with says("repeat another in every column"):
        fit.predict(new, history={"id": 999, "t": [0, 1, 0, 1], "y": [1.0, 2.0, 1.0, 2.0]})


def test_a_history_may_lack_one_of_several_responses():
    fit = quietly(longcart.longcart, ["y ~ t", "dose ~ t"], WHOLE, group="id", patvars="sex")
    new, history = {"id": 999, "t": 2, "sex": "f"}, {"id": 999, "t": [0, 1], "y": [9.0, 9.0], "dose": np.nan}
    with says("no complete visit for dose"):
        found = fit.predict(new, history=history)
    assert found["dose"].item() == fit.predict(new)["dose"].item() and found["y"].item() > 5


def test_a_history_that_leads_to_another_subgroup_is_not_passed_over():
    fit = quietly(longcart.longcart, "y ~ t + (1 | id)", WHOLE, time="t", patvars="age", maxdepth=1)
    cut = fit.nodes.loc[1, "cutoff"]
    history = {"id": 9000, "t": [0, 1], "age": [cut - 1, cut], "y": [1.0, 1.0]}
    with says("'age' in history leads to another subgroup"):
        fit.predict({"id": 9000, "t": 3, "age": cut + 2}, history=history)
    assert fit.predict({"id": 9000, "t": 3, "age": cut - 1}, history=history, type="node").item() == 2


def test_a_subject_at_two_sites_is_refused():
    fit = quietly(longcart.lmm, "y ~ t + (1 | site) + (1 | id)", WHOLE)
    one, other = WHOLE["site"].unique()[:2]
    with pytest.raises(longcart.LongCARTError, match="more than one 'site'"):
        fit.predict({"id": 9000, "t": 3, "site": one}, history={"id": 9000, "t": 0, "y": 1.0, "site": other})


def test_origin_is_the_baseline_of_a_date_that_is_the_time_and_a_patvar():
    start = pd.Timestamp("2015-01-01") + pd.to_timedelta(30 * WHOLE["age"].round(), unit="D")
    data = WHOLE.assign(start=start, date=start + pd.to_timedelta(365 * WHOLE["t"], unit="D"))
    options = {"time": "date", "time_unit": "years", "patvars": "date", "baseline": "first", "maxdepth": 1}
    fit = quietly(longcart.longcart, "y ~ date + (1 | id)", data, **options)
    last = data[data["t"] == 3]
    found = fit.predict(last.assign(id=last["id"] + 1000), origin="start", type="node")
    assert fit.n_leaves == 2
    assert np.array_equal(found, fit.subgroups[last["id"]])


def test_a_later_age_is_no_extrapolation_for_those_who_began_younger():
    data = WHOLE.assign(now=WHOLE["age"] + WHOLE["t"])
    options = {"time": "now", "patvars": "now", "baseline": "first", "maxdepth": 1}
    fit = quietly(longcart.longcart, "y ~ now + (1 | id)", data, **options)
    assert fit.means({"now": fit.nodes.loc[1, "cutoff"] + 2}).to_frame()["estimate"].notna().all()
