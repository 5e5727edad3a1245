"""Sites, weights and shared terms against lme4, clubSandwich and a dense joint fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from longcart import lmm
from tests.cohorts import clinic, grow, quietly

R = json.loads((Path(__file__).parents[2] / "reference" / "extensions.json").read_text())


@pytest.mark.parametrize(
    "r", R["linear"], ids=lambda r: r["formula"] + ", weighted" * r["weighted"] + ", REML" * r["reml"]
)
def test_agrees_with_lme4(r):
    data, options = (
        pd.DataFrame(R["data"][r["data"]]),
        {"reml": r["reml"], "weights": "w" if r["weighted"] else None},
    )
    model = quietly(lmm, r["formula"], data, **options)
    assert model.converged
    assert model.llf == pytest.approx(r["loglik"], abs=1e-6)
    for name in ("estimate", "std_error", "df"):  # The tolerances are those of the models with no sites.
        assert_allclose(model.tidy()[name], r[name], rtol=1e-5, err_msg=name)
    assert_allclose(model.scale, r["scale"], rtol=1e-5)
    assert_allclose(
        model.cluster_variance, np.nan if r["cluster_variance"] is None else r["cluster_variance"], 1e-4, 1e-9
    )
    assert_allclose(model.fittedvalues[:12], r["fitted"], rtol=1e-5)
    if r["robust_error"]:
        robust = quietly(lmm, r["formula"], data, vcov="robust", **options).tidy()
        assert_allclose(robust[["std_error", "df"]].T, [r["robust_error"], r["robust_df"]], rtol=1e-4)


DATA = clinic(n=120).assign(centre=lambda d: d["id"] % 15, w=lambda d: 1 + d["t"] % 2)
DATA["y"] += DATA["dose"] + np.random.default_rng(1).normal(size=15)[DATA["centre"]]


def dense(fit, site, weights, scales=1.0):
    """The joint design of the leaves and the shared terms, and the covariance of all rows."""
    leaf, z = fit.predict(type="node").to_numpy(), np.column_stack([np.ones(len(DATA)), DATA["t"]])
    x = np.column_stack(
        [*(z * (leaf == node)[:, None] for node in fit.coef().index), DATA["dose"], DATA["age"]]
    )
    v = np.equal.outer(*[DATA["centre"].to_numpy()] * 2) * (
        fit.cluster_variance * scales[-1] if site else 0.0
    )
    for k, node in enumerate(fit.coef().index):
        model, inside = fit.model(node), leaf == node
        same = np.equal.outer(*[DATA["id"].to_numpy()] * 2) * np.outer(inside, inside)
        own = z[:, : len(model.cov_re)]
        v = v + same * (own @ model.cov_re.to_numpy() @ own.T) * scales[2 * k]
        v = v + np.diag(inside * model.scale * scales[2 * k + 1] / (DATA["w"] if weights else 1))
    return x, v


def gls(x, v):
    root = np.linalg.cholesky(v)
    white, y = (linalg.solve_triangular(root, a, lower=True) for a in (x, DATA["y"].to_numpy()))
    beta = np.linalg.lstsq(white, y, rcond=None)[0]
    loglik = (
        -0.5 * (len(y) * np.log(2 * np.pi) + ((y - white @ beta) ** 2).sum()) - np.log(np.diag(root)).sum()
    )
    return beta, np.linalg.inv(white.T @ white), loglik


@pytest.mark.parametrize(
    ("random", "weights"),
    [("(1 | id)", None), ("(t | id)", "w"), ("(1 | centre/id)", None), ("(1 | centre) + (t | id)", "w")],
)
def test_shared_coefficients_match_a_dense_joint_fit(random, weights):
    grown = quietly(grow, DATA, f"y ~ t + {random}", shared="dose + age", weights=weights, alpha=0.01)
    for fit in (grown, grown.prune(n_leaves=2)):
        assert fit.n_leaves > 1
        scales = np.ones(2 * fit.n_leaves + 1)
        beta, covariance, loglik = gls(*dense(fit, "centre" in random, weights, scales))
        assert_allclose([*fit.tidy()["estimate"], *fit.shared["estimate"]], beta, rtol=1e-7)
        assert_allclose(
            [*fit.tidy()["std_error"], *fit.shared["std_error"]], np.sqrt(np.diag(covariance)), rtol=1e-7
        )
        assert fit.llf == pytest.approx(loglik, abs=1e-7)
    for move in 0.01 * np.vstack([np.eye(5), -np.eye(5)]):
        assert gls(*dense(fit, "centre" in random, weights, 1 + move))[2] < loglik + 1e-8
    difference = quietly(fit.contrasts, "node", {"t": 0}).to_frame()["std_error"].item()
    assert difference**2 == pytest.approx(covariance[0, 0] + covariance[2, 2] - 2 * covariance[0, 2])


@pytest.mark.parametrize(
    ("random", "cluster"), [("(1 | id)", None), ("(t | id)", "centre"), ("(1 | centre/id)", None)]
)
def test_robust_errors_of_a_joint_fit_match_dense_cr2(random, cluster):
    options = {"shared": "dose + age", "vcov": "robust", "cluster": cluster, "alpha": 0.01, "maxdepth": 1}
    fit = quietly(grow, DATA, f"y ~ t + {random}", **options)
    x, v = dense(fit, "centre" in random, None, np.ones(5))
    beta, bread, _ = gls(x, v)
    unit, influence = DATA["centre" if cluster or "centre" in random else "id"].to_numpy(), []
    for rows in (np.flatnonzero(unit == one) for one in np.unique(unit)):
        own = v[np.ix_(rows, rows)]
        root = linalg.cholesky(own)
        adjust = (
            root.T
            @ linalg.fractional_matrix_power(root @ (own - x[rows] @ bread @ x[rows].T) @ root.T, -0.5).real
            @ root
        )
        influence.append(np.zeros((len(beta), len(unit))))
        influence[-1][:, rows] = bread @ x[rows].T @ np.linalg.solve(own, adjust)
    influence = np.array(influence)
    pairs = np.einsum("ipn,jpn->pij", influence @ (v - x @ bread @ x.T), influence)
    found = pd.concat([fit.tidy(), fit.shared])
    assert_allclose(
        found["std_error"], np.linalg.norm(influence @ (DATA["y"] - x @ beta).to_numpy(), axis=0), rtol=1e-6
    )
    assert_allclose(found["df"], np.einsum("pii->p", pairs) ** 2 / (pairs**2).sum(axis=(1, 2)), rtol=1e-6)
