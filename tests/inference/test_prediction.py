"""Predictions and fitted values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, lmm
from tests.cohorts import clinic, grow, quietly

DATA = clinic()
FIT = grow(DATA, "y ~ t + arm + (t | id)")
NEW = pd.DataFrame(
    {"t": [1.0, 2.0], "arm": "drug", "sex": ["f", "m"], "age": 30, "site": "west"}, index=["b", "b"]
)


def test_the_three_types():
    leaf = DATA["id"].map(FIT.subgroups)
    beta = FIT.coef().loc[leaf].to_numpy()
    mean = beta[:, 0] + beta[:, 1] * DATA["t"] + beta[:, 2] * (DATA["arm"] == "placebo")
    b = pd.concat([FIT.model(node).random_effects for node in FIT.coef().index]).loc[DATA["id"]].to_numpy()
    own = mean + b[:, 0] + b[:, 1] * DATA["t"]
    for data in (None, DATA):
        assert_allclose(FIT.predict(data, type="node"), leaf)
        assert_allclose(FIT.predict(data), mean)
        assert_allclose(FIT.predict(data, type="subject"), own)
    assert_allclose(FIT.fittedvalues, own)
    assert_allclose(FIT.resid, DATA["y"] - own, atol=1e-10)
    assert_allclose(FIT.model(4).resid, FIT.resid[leaf == 4])


def test_new_subjects_get_the_mean_curve():
    with pytest.warns(LongCARTWarning, match="None of these values of 'id'"):
        assert_allclose(FIT.predict(NEW.assign(id=[-1, -2]), type="subject"), FIT.predict(NEW))
    with pytest.raises(LongCARTError, match="needs the column 'id'"):
        FIT.predict(NEW, type="subject")


@pytest.mark.parametrize("rows", [slice(0), slice(1), slice(1, 2), slice(2)])
def test_length_and_index_are_kept_and_unused_columns_not_needed(rows):
    found = FIT.predict(NEW.iloc[rows])
    assert found.index.equals(NEW.index[rows])
    assert_allclose(found, FIT.predict(NEW).iloc[rows])
    assert FIT.predict(NEW.iloc[rows].drop(columns=["t", "arm"]), type="node").tolist() == [4, 7][rows]


def test_a_dict_of_single_values():
    assert FIT.predict(NEW.iloc[0].to_dict()).item() == FIT.predict(NEW).iloc[0]


@pytest.mark.parametrize("blank", [{"t": [np.nan, 2]}, {"arm": [None, "drug"]}])
def test_a_missing_model_variable_gives_nan(blank):
    assert_allclose(FIT.predict(NEW.assign(**blank)), [np.nan, FIT.predict(NEW).iloc[1]])
    assert FIT.predict(NEW.assign(**blank)[:1]).isna().all()


@pytest.mark.parametrize(
    ("name", "value", "node"), [("site", "mars", 3), ("site", None, 3), ("age", np.nan, 2), ("age", None, 2)]
)
def test_what_a_node_never_met_goes_to_the_larger_child(name, value, node):
    with pytest.warns(LongCARTWarning, match=f"'{name}' .* node {node} never met, in 1 row") as caught:
        leaves = FIT.predict(NEW.assign(**{name: value}), type="node")
    assert caught[0].filename == __file__
    assert leaves.iloc[node - 2] == FIT.nodes.loc[[2 * node, 2 * node + 1], "n_subjects"].idxmax()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.assign(arm="other"), "arm has no coefficient for 'other'"),
        (NEW.drop(columns="age"), "'age' is not a column of newdata"),
        (NEW.drop(columns="t"), "'t' is not a column of newdata"),
        (NEW.assign(t=np.inf), "'t' is infinite"),
        (NEW.assign(age="old"), "'age'"),
        (NEW.assign(t=pd.Timestamp("2020-01-01")), "'t' holds dates"),
        (NEW.assign(id=1), "'sex' changes within 1 subject.*leave out the column 'id'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_new_data(new, message):
    with pytest.raises(LongCARTError, match=message):
        FIT.predict(new)


def test_a_transform_that_fails_on_new_data():
    with pytest.raises(LongCARTError, match=r"log\(dose\) is infinite"):
        grow(DATA, "y ~ t + log(dose)").predict(NEW.assign(dose=0))


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize("fitted", [int, str])
def test_ids_match_across_types(fitted, kind):
    fit = grow(DATA.astype({"id": fitted}))
    assert_allclose(fit.predict(DATA[:8].astype({"id": kind}), type="subject"), fit.fittedvalues[:8])


def test_a_split_on_numbers_as_text_matches_numbers():
    data = DATA.assign(sex=DATA["sex"].map({"f": "0", "m": "1"}))
    fit = grow(data)
    assert fit.predict(data.astype({"sex": int}), type="node").equals(fit.predict(type="node"))


@pytest.mark.parametrize("value", ["Drug", True, 1])
def test_a_compared_label_must_be_known(value):
    with pytest.raises(LongCARTError, match="fitted with the levels 'drug', 'placebo'"):
        grow(DATA, "y ~ t + ifelse(arm == 'drug', 1, 0)").predict(NEW.assign(arm=value))


def test_later_dates_of_an_unknown_subject_need_their_origin():
    start = pd.Timestamp("2020-01-01")
    fit = grow(DATA.assign(t=start + pd.to_timedelta(DATA["t"], unit="D")), time_unit="days")
    later = DATA[2:4].assign(id=-1, t=start + pd.to_timedelta([2, 3], unit="D"), enrolled=start)
    with pytest.warns(LongCARTWarning, match="taken as time 0. Pass origin="):
        fit.predict(later)
    for origin in ("enrolled", start, "2020-01-01"):
        assert_allclose(fit.predict(later, origin=origin), fit.predict()[2:4])


def test_what_a_leaf_cannot_estimate_is_nan_and_never_another_arms_number():
    arm = np.where(DATA["sex"] == "f", DATA["id"] % 3, 1 + DATA["id"] % 2)
    data = DATA.assign(arm=np.array(list("abc"))[arm])
    fit = quietly(grow, data, "y ~ t + arm", "sex")
    assert fit.coef().loc[3].isna().tolist() == [True, False, True, True]
    assert "arm[T.b]" not in repr(fit).splitlines()[-1]
    new = pd.DataFrame({"t": 1, "sex": "m", "arm": list("abc")})
    with pytest.warns(LongCARTWarning, match="Node 3 cannot estimate 1 row"):
        found = fit.predict(new)
    assert_allclose(
        found, [np.nan, *lmm("y ~ t + arm", data[data["sex"] == "m"], group="id").predict(new[1:])]
    )
    assert np.isnan(quietly(fit.plot_profiles, at={"arm": "a"}).lines[1].get_ydata()).all()
