"""Prediction intervals and a subject's history, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from longcart import LongCARTError, glmm, lmm
from longcart.models.estimates import critical
from tests import oracles
from tests.cohorts import clinic, grow, messy, scheduled

DATA = messy(1, n=80, visits=(2, 7), shift=0)
MODEL = lmm("y ~ t + (t | id)", DATA)
NEW = pd.DataFrame({"id": ["a", "b"], "t": [3.0, 1.0]}, index=[7, 7])
VISITS = pd.DataFrame({"id": "a", "t": [0.0, 1.0, 2.0], "y": [4.0, 6.0, 7.5]})


def test_the_interval_for_the_mean_is_that_of_means():
    found = MODEL.predict_interval(NEW, level=0.9)
    assert found.index.equals(NEW.index)
    expected = MODEL.means({"t": [3, 1]}, level=0.9).to_frame()
    assert_allclose(found, expected[["estimate", "std_error", "conf_low", "conf_high"]])


def test_a_new_visit_with_and_without_history():
    d, c, beta = MODEL.cov_re.to_numpy(), MODEL.cov_params().to_numpy(), MODEL.params.to_numpy()
    old, (a, b) = np.column_stack([np.ones(3), VISITS["t"]]), np.array([[1, 3], [1, 1]])
    gain = a @ d @ old.T @ np.linalg.inv(oracles.covariance(old, d, MODEL.scale))
    left = a - gain @ old
    variances = np.array([left @ c @ left + left @ d @ a, b @ (c + d) @ b]) + MODEL.scale
    found = MODEL.predict_interval(NEW, kind="prediction", history=VISITS)
    assert_allclose(found["estimate"], [a @ beta + gain @ (VISITS["y"] - old @ beta), b @ beta])
    assert_allclose(found["std_error"] ** 2, variances)
    assert_allclose(MODEL.predict({"t": 3}, history=VISITS.drop(columns="id")), found["estimate"][:1])


def test_a_known_subjects_own_history_gives_their_fitted_values():
    data = clinic()
    fit = grow(data, "y ~ t + (t | id)")
    assert_allclose(fit.predict(data, history=data), fit.fittedvalues)


def test_history_starts_the_clock_of_dates():
    def dated(frame):
        return frame.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["t"], unit="D"))

    data = clinic()
    a, b = lmm("y ~ t", dated(data), group="id", time_unit="days"), lmm("y ~ t", data, group="id")
    assert_allclose(a.predict(dated(NEW[:1]), history=dated(VISITS)), b.predict(NEW[:1], history=VISITS))


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (VISITS.assign(id="z"), "no complete visit"),
        (VISITS.drop(columns="y"), "'y' is not a column of history"),
        (VISITS.drop(columns="id"), "history needs the column 'id'"),
    ],
)
def test_bad_history(history, message):
    with pytest.raises(LongCARTError, match=message):
        MODEL.predict(NEW, history=history)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_many_quantiles_at_once(level):
    df = np.append(np.geomspace(1, 1e7, 2000), np.inf)
    found, tail = critical(df, level), 0.5 - level / 2
    assert (stats.t.sf(found * (1 + 1e-9), df) < tail).all()
    assert (stats.t.sf(found * (1 - 1e-9), df) > tail).all()


def test_a_new_share_of_several_trials_has_a_prediction_interval():
    data = scheduled(range(3), n=2000)
    data["k"] = np.random.default_rng(0).binomial(20, 1 / (1 + np.exp(-data["level"])))
    data["misses"] = 20 - data["k"]
    old, new = data[data["id"] < 400], data[(data["id"] >= 400) & (data["t"] == 2)]
    model = glmm("cbind(k, 20 - k) ~ t", old, family="binomial", group="id")
    for history in (None, data[(data["id"] >= 400) & (data["t"] < 2)]):
        found = model.predict_interval(new[["id", "t"]], kind="prediction", level=0.8, history=history)
        share = new["k"] / 20
        # The ends are whole numbers of events, so the interval covers too much with them, and too little
        # without.
        assert share.between(found["low"], found["high"], "neither").mean() < 0.8
        assert share.between(found["low"], found["high"]).mean() > 0.8
        assert ((share - found["estimate"]) / found["std_error"]).std() == pytest.approx(1, abs=0.06)
    by_both = glmm("cbind(k, misses) ~ t", old, family="binomial", group="id")
    with pytest.raises(LongCARTError, match="needs the number of trials"):
        by_both.predict_interval({"t": 2}, kind="prediction")
    pd.testing.assert_frame_equal(*(m.predict_interval(new, kind="prediction") for m in (model, by_both)))


def test_the_interval_for_a_subjects_own_probability_covers_it():
    data = scheduled(range(4), n=4000)
    chance = 1 / (1 + np.exp(1 - 2 * data["level"]))
    data["y"] = 1 * (np.random.default_rng(0).random(len(data)) < chance)
    model, new = glmm("y ~ t", data[:4000], family="binomial", group="id"), data[4000::4]
    found = model.predict_interval(new, history=data[4000:])
    assert chance[new.index].between(found["low"], found["high"]).mean() == pytest.approx(0.95, abs=0.02)
    assert found["std_error"].max() < 0.5
