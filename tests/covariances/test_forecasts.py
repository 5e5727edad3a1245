"""Forecasts and residuals use the whole covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from longcart.inference.diagnostics import diagnostics
from tests.cohorts import correlated, quietly
from tests.models.structured import dense
from tests.remedies.following import says

DATA = correlated(n=80, sds=(1.0, 1.2, 1.4, 1.6, 1.8))
DATA["y"] += np.random.default_rng(0).normal(size=80)[DATA["id"]] * (1.5 + 0.3 * DATA["t"])
NEW = correlated(seed=1, n=6, sds=(1,) * 5, seen=1.0).assign(id=lambda d: d["id"] + 500)


@pytest.mark.parametrize("term", dense.TERMS)
@pytest.mark.parametrize("weights", [None, "dose"])
def test_a_forecast_is_the_conditional_normal(term, weights):
    fit = quietly(longcart.lmm, f"y ~ t * arm + {term}", DATA, weights=weights)
    is_past = (NEW["t"] + NEW["id"]) % 3 == 0
    found = fit.predict_interval(NEW[~is_past], kind="prediction", history=NEW[is_past].iloc[::-1])
    unaided = fit.predict_interval(NEW, kind="prediction")
    beta, doubt = fit.params.to_numpy(), fit.cov_params().to_numpy()
    for _, rows in NEW.groupby("id"):
        x, v, past = dense.columns(rows), dense.covariance(fit, rows, weights), is_past[rows.index].to_numpy()
        gain = v[~past][:, past] @ np.linalg.inv(v[past][:, past])
        mean, through = x[~past] @ beta + gain @ (rows["y"] - x @ beta)[past], x[~past] - gain @ x[past]
        variance = v[~past][:, ~past] - gain @ v[past][:, ~past] + through @ doubt @ through.T
        assert_allclose(found.loc[rows.index[~past], "estimate"], mean)
        assert_allclose(found.loc[rows.index[~past], "std_error"] ** 2, np.diag(variance))
        assert_allclose(unaided.loc[rows.index, "std_error"] ** 2, np.diag(v + x @ doubt @ x.T))


@pytest.mark.parametrize("term", ["us(t | id)", "sp_exp(t | id)"])
def test_residuals_are_whitened_in_the_order_of_time(term):
    shuffled = DATA.sample(frac=1, random_state=0)
    fit = quietly(longcart.lmm, f"y ~ t * arm + {term}", shuffled)
    found = pd.Series(diagnostics(fit._record, fit._record.root).residuals, shuffled.index).sort_index()
    parts = dense.subjects(fit, DATA)
    expected = [np.linalg.solve(np.linalg.cholesky(v), y - x @ fit.params.to_numpy()) for x, v, y in parts]
    assert_allclose(found, np.concatenate(expected), atol=1e-9)


def test_a_time_between_visits_needs_a_continuous_structure():
    patient = {"id": 900, "arm": 0}
    history = {**patient, "t": [0, 1.5], "y": [9, 8]}
    with pytest.raises(longcart.LongCARTError, match=r"not one of the model's visits.*sp_exp"):
        quietly(longcart.lmm, "y ~ t * arm + ar1(t | id)", DATA).predict({**patient, "t": 2}, history=history)
    fit = quietly(longcart.lmm, "y ~ t * arm + sp_exp(t | id)", DATA)
    mean = fit.predict({**patient, "t": [1.5, 2]}).to_numpy()
    rho = fit.residual_cov([1.5, 2]).iloc[0, 1] / fit.scale
    assert fit.predict({**patient, "t": 2}, history=history).item() == pytest.approx(
        mean[1] + rho * (8 - mean[0])
    )


def test_a_history_may_not_repeat_a_visit():
    fit, patient = longcart.lmm("y ~ t * arm + us(t | id)", DATA), {"id": 900, "arm": 0}
    with pytest.raises(longcart.LongCARTError, match="history has two rows"):
        fit.predict({**patient, "t": 2}, history={**patient, "t": [1, 1], "y": [9, 8]})


def test_without_random_effects_a_subject_has_no_curve_of_their_own():
    fit = longcart.lmm("y ~ t * arm + us(t | id)", DATA)
    assert_allclose(fit.fittedvalues, fit.predict(DATA))
    with says("has no random effects"):
        assert_allclose(fit.predict(DATA, type="subject"), fit.predict(DATA))


@pytest.mark.parametrize("term", ["ar1", "us", "sp_exp"])
def test_every_kind_of_forecast_takes_the_new_rows_weight(term):
    data = correlated(n=120).assign(w=lambda d: 1.0 + d["id"] % 4)
    fit = quietly(longcart.lmm, f"y ~ t + {term}(t | id)", data, weights="w")
    history = {"id": 999, "t": [0, 1, 2], "y": [13, 13.5, 14], "w": 4}
    new = {"id": 999, "t": [2, 3], "w": 4}
    covariance, mean = fit.residual_cov([0, 1, 2, 3]).to_numpy(), fit.predict({"t": range(4)}).to_numpy()
    expected = [
        14,
        mean[3] + covariance[3, :3] @ np.linalg.solve(covariance[:3, :3], history["y"] - mean[:3]),
    ]
    assert_allclose(fit.predict(new, history=history), expected)
    for kind in ("confidence", "prediction"):
        assert_allclose(fit.predict_interval(new, history=history, kind=kind)["estimate"], expected)


def test_no_serial_correlation_is_reported_as_none(tmp_path):
    data = correlated(n=120, rho=-0.3, sds=(1,) * 4).assign(day=lambda d: 100 * d["t"])
    tree = quietly(longcart.longcart, "y ~ day + sp_exp(day | id)", data, patvars="x", maxdepth=0)
    tree.save(tmp_path / "tree.json")
    for fit in (tree, longcart.load(tmp_path / "tree.json")):
        rows = fit.table().to_frame().set_index("term")["estimate"]
        assert rows["Correlation at a distance of 1"] == rows["Distance at which it halves"] == 0
        assert_allclose(fit.model(1).residual_cov([0, 1]), fit.model(1).scale * np.eye(2))
