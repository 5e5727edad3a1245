"""The advice on dropout, and on a visit that few reach, works when it is followed."""

import numpy as np
import pandas as pd
import pytest

import longcart
from tests.cohorts import quietly
from tests.remedies.following import says


def trial():
    rng, n = np.random.default_rng(1), 400
    errors = rng.normal(size=(n, 4)).cumsum(axis=1)
    data = pd.DataFrame({"id": np.repeat(range(n), 4), "t": np.tile(range(4), n), "y": errors.ravel()})
    data["date"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(data["id"] + 7 * data["t"], unit="D")
    return data[(data["id"] % 3 > 0) | (data["t"] < 2)]


def test_dates_are_not_sent_to_an_unstructured_covariance():
    with says("Write (date | id) + sp_exp(date | id) in place"):
        longcart.lmm("y ~ date + (1 | id)", trial(), time_unit="weeks")
    advised = quietly(longcart.lmm, "y ~ date + (date | id) + sp_exp(date | id)", trial(), time_unit="weeks")
    assert advised.aic < quietly(longcart.lmm, "y ~ t + (1 | id)", trial()).aic


def test_several_readings_at_a_visit_are_averaged_first():
    data = pd.concat([trial(), trial().assign(y=lambda d: d["y"] + 0.1 * np.cos(d.index))])
    with says("or their mean. Write us(t | id)"):
        longcart.lmm("y ~ t + (1 | id)", data)
    means = data.groupby(["id", "t"], as_index=False)["y"].mean()
    assert longcart.lmm("y ~ t + us(t | id)", means).n_subjects == 400


def test_a_visit_with_one_subject_has_no_variance_of_its_own():
    data = trial().query("t < 3 or id == 1")
    with pytest.raises(longcart.LongCARTError, match=r"no variance of its own, so use ar1\(t \| id\)"):
        longcart.lmm("y ~ factor(t) + us(t | id)", data)
    assert np.isfinite(quietly(longcart.lmm, "y ~ factor(t) + ar1(t | id)", data).llf)
