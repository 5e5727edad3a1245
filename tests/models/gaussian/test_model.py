"""The engine against dense algebra, and at the edges of what a model can estimate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from longcart import LongCARTError, LongCARTWarning, lmm
from longcart._common import arrays, linalg
from longcart.datasets import load_pbcseq
from longcart.models.gaussian import model as gaussian
from longcart.models.gaussian import newton, screen
from tests import oracles
from tests.cohorts import assert_same_tree, clinic, grow, messy, quietly

seeds = st.integers(0, 10**6)
sds = st.tuples(st.sampled_from([0, 0.3, 1, 5]), st.sampled_from([0, 0.2, 1]))
RANDOM = {"(1 | id)": ["1"], "(t | id)": ["1", "t"], "(t || id)": ["1", "t"], "(0 + t | id)": ["t"]}
RANDOM |= {"(t + dose | id)": ["1", "t", "dose"], "(t | id) + (0 + dose | id)": ["1", "t", "dose"]}


@given(seeds, sds, st.sampled_from(list(RANDOM)))
def test_estimates_match_dense_algebra_and_no_nearby_point_is_better(seed, sds, random):
    data = messy(seed, n=25, sds=sds, shift=0)
    model = lmm(f"y ~ t + dose + {random}", data)
    parts = oracles.subjects(data, ["1", "t", "dose"], RANDOM[random])
    beta, cov_re = model.params.to_numpy(), model.cov_re.to_numpy()
    assert model.converged
    assert model.llf == pytest.approx(oracles.loglik(parts, beta, cov_re, model.scale), abs=1e-8)
    u, j = oracles.scores(parts, model)
    assert_allclose(u.sum(axis=0), 0, atol=1e-7)
    assert_allclose(model.cov_params(), np.linalg.inv(j.sum(axis=0)), rtol=1e-7, atol=1e-12)
    effects = [
        cov_re @ z.T @ np.linalg.solve(oracles.covariance(z, cov_re, model.scale), y - x @ beta)
        for x, z, y in parts
    ]
    assert_allclose(model.random_effects, effects, atol=1e-8)

    values, vectors = np.linalg.eigh(cov_re / model.scale)
    factor, rng = vectors * np.sqrt(values.clip(0)), np.random.default_rng(seed)
    group = {"(t || id)": [0, 1], "(t | id) + (0 + dose | id)": [0, 0, 1]}.get(random, [0] * len(factor))
    for size in (1e-3, 1e-3, 0.05, 0.05, 0.5):
        moved = factor + size * rng.normal(size=factor.shape)
        assert (
            oracles.profile_loglik(parts, moved @ moved.T * np.equal.outer(group, group)) < model.llf + 1e-7
        )


@given(seeds, sds, st.integers(4, 30))
def test_random_intercept_reaches_the_global_maximum(seed, sds, n):
    data = messy(seed, n=n, visits=(2, 12), sds=sds)
    best = oracles.best_intercept_loglik(oracles.subjects(data, ["1", "t"], ["1"]))
    assert -1e-8 < lmm("y ~ t", data, group="id").llf - best < 1e-5


@pytest.mark.parametrize("random", ["(1 | id)", "(t | id)"])
def test_units_and_origins_cost_no_digits(random):
    data = messy(2)
    plain = lmm(f"y ~ t + {random}", data)
    seconds = lmm(f"y ~ t + {random}", data.assign(t=1.7e9 + 86_400 * data["t"], y=data["y"] + 1e9))
    # The shift itself rounds y to 1e-7.
    assert seconds.llf == pytest.approx(plain.llf, abs=1e-4)
    for name in ("estimate", "std_error"):
        assert 86_400 * seconds.tidy()[name][1] == pytest.approx(plain.tidy()[name][1], rel=1e-5)
    assert seconds.tidy()["df"][1] == pytest.approx(plain.tidy()["df"][1], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_extreme_scales(unit):
    data = messy(2)
    plain, scaled = (lmm("y ~ t + (t | id)", data.assign(y=data["y"] * u)) for u in (1, unit))
    assert_allclose(scaled.params / unit, plain.params, rtol=1e-7)
    assert_allclose(scaled.pvalues, plain.pvalues, rtol=1e-5)


def test_zero_variance_gives_least_squares():
    data = messy(3, visits=(3, 6))
    data["y"] -= data.groupby("id")["y"].transform("mean")
    model = lmm("y ~ dose", data, group="id")
    assert model.singular
    assert model.cov_re.iloc[0, 0] == 0
    assert_allclose(model.params[::-1], np.polyfit(data["dose"], data["y"], 1))
    assert "Singular fit" in model.summary().to_text()


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("random", ["(1 | id)", "(t | id)"])
def test_aliased_terms_are_dropped_and_not_counted(random, reml):
    data = messy(4).assign(twice=lambda d: 2 * d["t"] + 1, one=7.0)
    with pytest.warns(LongCARTWarning, match="Not even the whole cohort can estimate 'twice', 'one'"):
        full = lmm(f"y ~ t + twice + one + dose + {random}", data, reml=reml)
    plain = lmm(f"y ~ t + dose + {random}", data, reml=reml)
    assert full.params.isna().tolist() == [False, False, True, True, False]
    assert full.aic == pytest.approx(plain.aic)
    assert_allclose(full.tidy().dropna().iloc[:, 1:], plain.tidy().iloc[:, 1:], rtol=1e-5)
    assert_allclose(full.predict(data), plain.predict(data))
    assert full.summary().to_text().count("not estimable") == 2


@pytest.mark.parametrize("formula", ["y ~ t * sex", "y ~ t + sex + site + (t | id)"])
def test_terms_that_become_constant_in_a_node(formula):
    data = clinic().assign(old_man=lambda d: (d["sex"] == "m") & (d["age"] > 50))
    data["y"] += 3 * data["old_man"] * data["t"]
    fit = quietly(grow, data, formula, ["old_man"])
    assert fit.coef().isna().any(axis=None)
    leaf = fit.predict(type="node")
    for node in fit.coef().index:
        rows = data[leaf == node]
        alone = lmm(
            formula.replace(" * sex", "").replace(" + sex", "") if rows["sex"].nunique() == 1 else formula,
            rows,
            group="id",
        )
        assert fit.model(node).aic == pytest.approx(alone.aic, abs=1e-5)
        assert_allclose(fit.predict(rows), alone.predict(rows), atol=1e-5)
        named = fit.model(node).tidy().set_index("term").dropna()
        assert_allclose(named, alone.tidy().set_index("term").loc[named.index], rtol=1e-4, atol=1e-12)
        assert ("Intercept" in named.index) == (rows["sex"] == "f").any()


def test_no_residual_variance_is_refused():
    data = messy(5).assign(y=lambda d: d["id"] + 2 * d["t"])
    with pytest.raises(LongCARTError, match="no residual variance"):
        lmm("y ~ t", data, group="id")


def test_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    with pytest.warns(LongCARTWarning, match="did not converge in node 1"):
        fit = grow(clinic(), "y ~ t + (t | id)")
    assert fit.nodes["stopped"].tolist() == ["fit failed"]
    assert not fit.model(1).converged
    assert "did not converge" in fit.summary().to_text()


@pytest.mark.parametrize("test", ["classic", "robust"])
@pytest.mark.parametrize("formula", ["y ~ t", "y ~ t + (t | id)"])
def test_block_size_changes_nothing(monkeypatch, formula, test):
    data = clinic().sample(frac=0.8, random_state=0)
    whole = grow(data, formula, test=test)
    monkeypatch.setattr(arrays, "BLOCK", 700)
    pieces = grow(data, formula, test=test)
    assert_same_tree(whole, pieces)
    pd.testing.assert_frame_equal(whole.tests().variables, pieces.tests().variables, rtol=1e-5)


@pytest.mark.parametrize("names", [("early", "late"), ("z", "a")])
@pytest.mark.parametrize("random", ["(late || id)", "(1 | id) + (0 + late | id)"])
def test_a_factor_in_independent_blocks_reaches_lme4s_likelihood(random, names):
    pbc = load_pbcseq().assign(late=lambda d: np.array(names)[1 * (d["years"] > 2)])
    assert lmm(f"log(bili) ~ late + {random}", pbc).llf == pytest.approx(-1795.84, abs=0.005)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("random", ["(t || id)", "(t | id)"])
def test_two_visits_each_at_their_own_times(random, seed):
    data = messy(seed, n=150, visits=(2, 3), shift=0)
    model, parts = lmm(f"y ~ t + {random}", data), oracles.subjects(data, ["1", "t"], ["1", "t"])

    def deviance(theta):
        factor = np.array([[theta[0], 0], [theta[2] * ("||" not in random), theta[1]]])
        return -oracles.profile_loglik(parts, factor @ factor.T)

    assert model.converged
    assert model.llf == pytest.approx(
        oracles.loglik(parts, model.params, model.cov_re.to_numpy(), model.scale)
    )
    assert model.llf > -optimize.minimize(deviance, [1, 0.5, 0], options={"maxiter": 4}).fun - 1e-6


def test_a_subgroup_with_two_visits_each_can_be_split_off():
    short, long = messy(1, n=150, visits=(2, 3), shift=0), messy(2, n=100, visits=(4, 6), shift=0)
    data = pd.concat([short.assign(x=0), long.assign(x=1, id=long["id"] + 500, y=long["y"] + 3 * long["t"])])
    assert grow(data, "y ~ t + (t | id)", "x").n_leaves == 2


def test_a_wide_model_is_cut_where_the_exact_search_cuts(monkeypatch):
    data = messy(1, n=90, visits=(8, 12)).assign(t=lambda d: (7 * d["t"]).round())
    screened = quietly(grow, data, "y ~ C(t)", "x", maxdepth=1, alpha=0.5, adjust="none")
    monkeypatch.setattr(gaussian, "WIDE", 200)
    monkeypatch.setattr(linalg, "LARGE", 200)
    assert_same_tree(screened, quietly(grow, data, "y ~ C(t)", "x", maxdepth=1, alpha=0.5, adjust="none"))


def test_a_search_that_runs_out_of_refits_says_so(monkeypatch):
    monkeypatch.setattr(screen, "REFIT_BUDGET", 0)
    with pytest.warns(LongCARTWarning, match="only the most promising cuts"):
        grow(messy(1, visits=(5, 8)), "y ~ t + (t + dose | id)", "x", alpha=0.99, minbucket=8)
