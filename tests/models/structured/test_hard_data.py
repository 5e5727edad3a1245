"""Hard but ordinary data converge, or say why not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from longcart.models.structured import fitter
from tests.cohorts import correlated, quietly
from tests.remedies.following import says

MMRM = "y ~ C(t) * arm + us(t | id)"


def by_em(data, steps):
    """The ML covariance of the MMRM, by the EM algorithm, which never lowers the likelihood."""
    wide = data.pivot(index=["id", "arm"], columns="t", values="y")
    y, arm = wide.to_numpy(), wide.index.get_level_values("arm").to_numpy()
    pairs = ~np.isnan(y[:, :, None] + y[:, None, :])
    covariance, means = np.diag(np.nanvar(y, axis=0)), np.tile(np.nanmean(y, axis=0), (2, 1))
    for _ in range(steps):
        precision = np.linalg.inv(np.where(pairs, covariance, np.eye(len(covariance)))) * pairs
        filled = means[arm] + (covariance @ precision @ np.nan_to_num(y - means[arm])[..., None])[..., 0]
        means = np.array([filled[arm == k].mean(axis=0) for k in (0, 1)])
        unexplained = covariance - covariance @ precision.mean(axis=0) @ covariance
        covariance = (filled - means[arm]).T @ (filled - means[arm]) / len(y) + unexplained
    return covariance


HARD = {
    "correlations near 0.99": {"rho": 0.99, "sds": (1,) * 6, "n": 100},
    "SDs that differ a thousandfold": {"sds": (1, 10, 100, 1000), "n": 100},
    "20 visits": {"sds": (1,) * 20, "n": 150, "seen": 0.97},
    "a pattern for nearly everyone": {"sds": (1,) * 14, "n": 250, "seen": 0.7},
    "negative correlations": {"rho": -0.7},
}


@pytest.mark.parametrize("case", HARD)
def test_the_maximum_is_that_of_the_em_algorithm(case):
    data = correlated(**HARD[case])
    fit, expected = longcart.lmm(MMRM, data), by_em(data, 200)
    sd = np.sqrt(np.diag(expected))
    assert fit.converged
    assert_allclose(fit.residual_cov() / np.outer(sd, sd), expected / np.outer(sd, sd), atol=1e-5)


@pytest.mark.parametrize("case", HARD)
def test_a_structure_never_fits_worse_than_a_special_case_of_it(case):
    data = correlated(**HARD[case])
    loglik = {
        name: quietly(longcart.lmm, f"y ~ C(t) * arm + {name}(t | id)", data).llf + 1e-7 * k
        for k, name in enumerate(["sp_exp", "cs", "ar1", "csh", "ar1h", "toep", "toeph", "us"])
    }
    for chain in ("sp_exp ar1 ar1h toeph us", "cs csh toeph", "cs toep toeph", "ar1 toep"):
        assert (np.diff([loglik[name] for name in chain.split()]) > 0).all(), chain


def test_two_visits_that_nobody_has_both_of():
    data = correlated(n=120, rho=0.9, seen=1.0)
    data = data[data["t"] != np.where(data["id"] < 60, 1, 3)]
    with says("Nobody has both"):
        fit = longcart.lmm(MMRM, data)
    unknown = fit.residual_cov().isna().to_numpy()
    assert np.argwhere(unknown).tolist() == [[1, 3], [3, 1]]
    assert_allclose(fit.residual_cov().to_numpy()[~unknown], by_em(data, 300)[~unknown], rtol=1e-5)
    assert fit.aic == pytest.approx(2 * (8 + 9 - fit.llf))

    patient = {"id": 999, "arm": 0}
    with says("Some results are NaN"):
        forecast = fit.predict({**patient, "t": [2, 3]}, history={**patient, "t": [0, 1], "y": [9, 9]})
    assert forecast.isna().tolist() == [False, True]
    assert longcart.lmm("y ~ C(t) * arm + ar1h(t | id)", data).residual_cov().notna().all().all()


def test_a_last_visit_with_five_subjects():
    """Two means and three earlier visits fit five values exactly, so the likelihood has no maximum."""
    data = correlated(n=100, seen=1.0).query("t < 3 or id < 5")
    with pytest.raises(longcart.LongCARTError, match=r"where t is 3, a visit with 5 subjects.*toeph.*ar1h"):
        longcart.lmm(MMRM, data)
    for simpler in ("toeph", "ar1h"):
        assert longcart.lmm(MMRM.replace("us", simpler), data).converged
    assert longcart.lmm(MMRM, data.query("t < 3")).converged
    assert longcart.lmm(MMRM, correlated(n=100, seen=1.0).query("t < 3 or id < 8")).converged


@pytest.mark.parametrize("sparse", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_visit_is_named_wherever_it_comes(sparse, seed):
    data = correlated(n=100, seen=1.0, seed=seed).query("t != @sparse or id < 5")
    with pytest.raises(longcart.LongCARTError, match=f"where t is {sparse}, a visit with 5 subjects"):
        longcart.lmm(MMRM, data)
    assert longcart.lmm(MMRM, data.query("t != @sparse")).converged


@pytest.mark.parametrize("sparse", [1, 4])
def test_the_advice_on_dropout_allows_for_a_sparse_visit(sparse):
    data = correlated(n=400, sds=(1, 2, 3, 4, 5), rho=0.8, seen=1.0).query("t < 3 or id % 3 > 0")
    data = data.query("t != @sparse or id < 4").query("t < 1 or id % 5 < 4")
    with says("It needs more than 5 subjects at a visit, so leave out any with fewer"):
        longcart.lmm("y ~ C(t) * arm + (1 | id)", data, time="t")
    assert longcart.lmm(MMRM, data.query("t != @sparse")).converged


def test_a_change_from_baseline_that_has_the_baseline_among_its_rows():
    data = correlated(seen=1.0).assign(y=lambda d: d["y"] - d.groupby("id")["y"].transform("first"))
    with pytest.raises(longcart.LongCARTError, match=r"where t is 0.*If that is the baseline"):
        longcart.lmm(MMRM, data)
    assert longcart.lmm(MMRM, data.query("t > 0")).converged


@pytest.mark.parametrize("options", [{}, {"reml": True, "vcov": "kenward-roger"}, {"shared": "dose"}])
def test_a_small_subgroup_keeps_its_parents_covariance(options, tmp_path):
    data = correlated(n=200, sds=(1,) * 7, seen=1.0)
    data = data.assign(rare=1 * (data["id"] < 24), y=data["y"] + 2 * (data["id"] < 24) * data["t"])
    fit = quietly(longcart.longcart, "y ~ t + us(t | id)", data, patvars="rare", **options)
    own, small = fit.model(2), fit.model(3)
    assert (own.n_subjects, small.n_subjects) == (176, 24)
    if not options:
        ratio = (small.residual_cov() / fit.model(1).residual_cov()).to_numpy()
        assert_allclose(ratio, ratio[0, 0])
        assert [own.aic / 2 + own.llf, small.aic / 2 + small.llf] == pytest.approx([2 + 28, 2 + 28])
        assert quietly(fit.refit, data).llf == pytest.approx(fit.llf)
    fit.save(tmp_path / "tree.json")
    for tree in (fit, longcart.load(tmp_path / "tree.json")):
        assert "Node 3 has too few subjects" in " ".join(str(tree.summary()).split())
        assert "rescaled" in tree.methods()


def test_a_covariance_that_both_sides_keep_is_counted_once():
    data = correlated(n=50, sds=(1,) * 7, seen=1.0).assign(noise=lambda d: d["id"] % 2)
    fit = quietly(longcart.longcart, "y ~ t + us(t | id)", data, patvars="noise", alpha=0.999)
    for tree in (fit, quietly(fit.refit, data)):
        assert tree.anova().df == 2 + 1  # The coefficients, and a second scale.
        assert tree.improvement == pytest.approx(tree.anova().statistic - 6)


@pytest.mark.parametrize("decay", [0.05, 3.0, 1e6])
def test_first_steps_on_a_sample_lead_to_the_same_maximum(decay, monkeypatch):
    rng, n = np.random.default_rng(1), 160
    t = np.sort(rng.uniform(0, 5, (n, 4)), axis=1)
    root = np.linalg.cholesky(1 + np.exp(-decay * np.abs(t[:, :, None] - t[:, None, :])))
    y = root @ rng.normal(size=(n, 4, 1))
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "t": t.ravel(), "y": y.ravel()})
    formula = "y ~ t + (1 | id) + sp_exp(t | id)"
    on_everyone = longcart.lmm(formula, data)

    sizes, approach = set(), fitter.approach
    monkeypatch.setattr(fitter, "MANY_PATTERNS", 40)
    monkeypatch.setattr(fitter, "approach", lambda start: sizes.add(start.problem.dof) or approach(start))
    led = longcart.lmm(formula, data)
    assert sizes == {40, 160}
    assert_allclose(led.llf, on_everyone.llf, atol=1e-7)
    assert_allclose(led.params, on_everyone.params, atol=1e-6)
