"""Likelihoods, derivatives, scores, cuts and joint fits against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import longcart
from longcart.models.structured.deviance import Deviance
from tests import oracles
from tests.cohorts import assert_same_tree, correlated, quietly
from tests.models.structured import dense

each_term = pytest.mark.parametrize("term", dense.TERMS)


def cohort(seed=0, n=60, **options):
    """With a level and a slope for each subject, so that random effects have something to explain."""
    data, rng = correlated(seed, n, sds=(1.0, 1.2, 1.4, 1.6, 1.8), **options), np.random.default_rng(seed)
    level, slope = rng.normal(size=(2, n))
    return data.assign(y=data["y"] + 1.5 * level[data["id"]] + 0.4 * slope[data["id"]] * data["t"])


def model(term, data, **options):
    return quietly(longcart.lmm, f"y ~ t * arm + {term}", data, **options)


def tree(term, data, **options):
    options = {"patvars": "x", "maxdepth": 1, "alpha": 0.01, **options}
    return quietly(longcart.longcart, f"y ~ t * arm + {term}", data, **options)


@each_term
@pytest.mark.parametrize("weights", [None, "dose"])
def test_the_likelihood_errors_and_effects_are_those_of_the_reported_covariance(term, weights):
    data = cohort(n=130)  # Enough for the commonest pattern to be condensed.
    fit = model(term, data, weights=weights)
    parts, beta = dense.subjects(fit, data, weights), fit.params.to_numpy()
    u, j = dense.scores(parts, beta)
    assert fit.llf == pytest.approx(dense.loglik(parts, beta), abs=1e-8)
    assert_allclose(u.sum(axis=0), 0, atol=1e-8)
    assert_allclose(fit.cov_params(), np.linalg.inv(j.sum(axis=0)), rtol=1e-8)
    q = len(fit.cov_re)
    assert_allclose(fit.random_effects, u[:, :q] @ fit.cov_re.to_numpy(), atol=1e-8)


@each_term
@pytest.mark.parametrize("reml", [False, True])
def test_the_derivatives_are_those_of_the_deviance(term, reml):
    data = model(term, cohort())._record.source
    here = Deviance(data.model.fitter(np.arange(40)).problem, [data.fits[1].parameters])
    here = here.by_reml() if reml else here
    local, rng = here.derivatives, np.random.default_rng(0)
    for step in 1e-4 * rng.normal(size=(3, len(local.gradient))):
        up, down = (Deviance(here.problem, here.after(sign * step)).value for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(local.gradient @ step, rel=1e-3, abs=1e-8)
        assert up + down - 2 * here.value == pytest.approx(step @ local.hessian @ step, rel=1e-3)


@each_term
def test_the_robust_statistic_and_the_cut(term):
    data = cohort(shift=1.0, n=70)
    root, fit = model(term, data), tree(term, data, minbucket=25)
    parts, x = dense.subjects(root, data), data.groupby("id")["x"].first().to_numpy()
    u, j = dense.scores(parts, root.params.to_numpy())
    cuts = [cut for cut in np.unique(x) if min((x <= cut).sum(), (x > cut).sum()) >= 25]
    statistic = max(oracles.sandwich(u, j, x <= cut) for cut in cuts)
    assert fit.tests().variables.loc["x", "statistic"] == pytest.approx(statistic, rel=1e-6)

    def loglik(cut):
        sides = (np.flatnonzero(x <= cut), np.flatnonzero(x > cut))
        return sum(dense.rescaled_loglik([parts[k] for k in side]) for side in sides)

    assert fit.nodes.loc[2, "n_subjects"] == (x <= max(cuts, key=loglik)).sum()
    left = model(term, data[data["x"] <= fit.nodes.loc[1, "cutoff"]])
    assert fit.model(2).llf == pytest.approx(left.llf, abs=1e-6)


@each_term
def test_held_out_subjects_are_scored_by_their_density(term):
    data = cohort()
    part = model(term, data[data["id"] < 40])
    whole = model(term, data)._record.source.model
    found = whole.subject_logliks(whole.fit([np.arange(40)])[0], np.arange(40, 60))
    expected = [dense.loglik([own], part.params.to_numpy()) for own in dense.subjects(part, data)[40:]]
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("term", ["us(t | id)", "(1 | id) + ar1(t | id)"])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_shared_terms_and_their_robust_errors(term, cluster):
    data = cohort(shift=1.5, n=120).assign(site=lambda d: d["id"] % 30, y=lambda d: d["y"] + 5 * d["dose"])
    fit = tree(term, data, shared="dose", vcov="robust", cluster=cluster)
    leaf = fit.predict(data, type="node").to_numpy()
    own = [dense.columns(data) * (leaf == node)[:, None] for node in (2, 3)]
    x = np.column_stack([*own, data["dose"]])
    blocks = [dense.covariance(fit.model(leaf[d.index[0]]), d) for _, d in data.groupby("id")]
    v, beta = linalg.block_diag(*blocks), np.append(fit.coef().to_numpy(), fit.shared["estimate"])
    residual = data["y"].to_numpy() - x @ beta
    assert_allclose(x.T @ np.linalg.solve(v, residual), 0, atol=1e-7)
    assert fit.llf == pytest.approx(dense.loglik([(x, v, data["y"])], beta))
    errors = np.sqrt(np.diag(dense.cr2(x, v, residual, data[cluster or "id"].to_numpy())))
    assert_allclose([*fit.tidy()["std_error"][:8], *fit.shared["std_error"]], errors, rtol=1e-5)

    # At the joint maximum, each leaf's covariance is the best for what the shared term leaves.
    rest = data.assign(y=data["y"] - beta[-1] * data["dose"])
    assert sum(model(term, rest[leaf == node]).llf for node in (2, 3)) == pytest.approx(fit.llf, abs=1e-6)


def test_kenward_and_rogers_test_is_hotellings_on_complete_data():
    data = correlated(n=14, seen=1.0)
    fit = quietly(longcart.lmm, "y ~ C(t) * arm + us(t | id)", data, reml=True, vcov="kenward-roger")
    changes = np.diff(data.pivot(index="id", columns="t", values="y").to_numpy(), axis=1)
    control, treated = changes[::2], changes[1::2]
    gap, pooled = treated.mean(axis=0) - control.mean(axis=0), (np.cov(control.T) + np.cov(treated.T)) / 2
    t_squared = 3.5 * gap @ np.linalg.solve(pooled, gap)
    test = fit.anova().to_frame().iloc[-1]
    assert_allclose([test["statistic"], test["df_denominator"]], [t_squared * 10 / 36, 10], rtol=1e-6)


@pytest.mark.parametrize("term", ["us(t | id)", "(t | id)"])
def test_kenward_and_rogers_adjustment_of_a_joint_fit_with_one_leaf_is_the_plain_one(term):
    data, options = cohort(n=40), {"reml": True, "vcov": "kenward-roger"}
    joint, plain = (
        tree(term, data, shared="dose", alpha=1e-9, **options),
        model(f"dose + {term}", data, **options),
    )
    expected = plain.tidy().set_index("term").loc["dose", ["estimate", "std_error", "df"]]
    assert_allclose(
        joint.shared.iloc[0][["estimate", "std_error", "df"]].astype(float), expected.astype(float), 1e-5
    )


def test_compound_symmetry_is_a_random_intercept():
    data = cohort()
    for options in ({}, {"reml": True}, {"reml": True, "vcov": "robust"}):
        structured, mixed = (model(term, data, **options) for term in ("cs(t | id)", "(1 | id)"))
        pd.testing.assert_frame_equal(structured.tidy(), mixed.tidy(), rtol=1e-5)
        assert structured.aic == pytest.approx(mixed.aic)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(dense.TERMS), st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e7]))
def test_the_order_of_rows_and_the_units_change_nothing(term, seed, unit):
    data = cohort(seed, n=100, shift=2.5)
    other = data.sample(frac=1, random_state=seed).assign(
        y=lambda d: unit * d["y"], id=lambda d: 999 - d["id"]
    )
    a, b = tree(term, data), tree(term, other)
    assert_allclose(b.coef() / unit, a.coef(), atol=1e-4)
    assert b.llf + len(data) * np.log(unit) == pytest.approx(a.llf, abs=1e-5)


def test_one_response_given_twice_has_the_cut_that_it_has_alone():
    data = cohort(shift=1.5, n=100).assign(twin=lambda d: 3 * d["y"])
    formulas = [f"{name} ~ t * arm + us(t | id)" for name in ("y", "twin")]
    both = quietly(longcart.longcart, formulas, data, patvars="x", maxdepth=1)
    assert_same_tree(both.response("y"), tree("us(t | id)", data))


def test_a_variance_on_the_boundary_is_exactly_zero():
    fit = model(
        "(1 | id) + ar1(t | id)",
        correlated(sds=(1,) * 5, rho=-0.3, n=40).assign(
            y=lambda d: d["y"] - d.groupby("id")["y"].transform("mean")
        ),
    )
    assert fit.singular
    assert fit.cov_re.iloc[0, 0] == 0


def test_kenward_and_rogers_adjustment_of_a_structure_that_is_not_linear():
    data = correlated(n=16, sds=(1,) * 5)
    fit = model("ar1(t | id)", data, reml=True, vcov="kenward-roger", weights="dose")
    x, y, weights = dense.columns(data), data["y"].to_numpy(), np.sqrt(np.outer(data["dose"], data["dose"]))
    same, lag = (
        np.equal.outer(*[data["id"].to_numpy()] * 2),
        np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2)),
    )

    def covariance(theta):
        return same * theta[0] * theta[1] ** lag / weights

    def deviance(theta):
        v = covariance(theta)
        information = x.T @ np.linalg.solve(v, x)
        residual = y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
        return (
            np.linalg.slogdet(v)[1]
            + np.linalg.slogdet(information)[1]
            + residual @ np.linalg.solve(v, residual)
        )

    theta, steps = np.array([fit.scale, fit.residual_cov().iloc[0, 1] / fit.scale]), 1e-4 * np.eye(2)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * deviance(theta + i * a + j * b) for i, j in corners) / 4e-8 for a in steps]
        for b in steps
    ]
    w, precision = 2 * np.linalg.inv(hessian), np.linalg.inv(covariance(theta))
    phi = np.linalg.inv(x.T @ precision @ x)
    pulls = [(covariance(theta + a) - covariance(theta - a)) / 2e-4 @ precision @ x for a in steps]
    rest = precision - precision @ x @ phi @ x.T @ precision
    middle = sum(w[a, b] * pulls[a].T @ rest @ pulls[b] for a in range(2) for b in range(2))
    assert_allclose(fit.cov_params(), phi + 2 * phi @ middle @ phi, rtol=1e-5)
