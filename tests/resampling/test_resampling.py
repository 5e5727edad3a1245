"""Permutation, honest trees, refits, the bootstrap and cross-validation."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, lmm
from tests import oracles
from tests.cohorts import PATVARS, assert_same_tree, clinic, grow, messy, quietly

DATA = clinic()
FIT = grow(DATA)
NOISY = quietly(grow, DATA, "dose ~ t", alpha=0.9, maxdepth=2)


def everything(fit, **options):
    return [
        fit.anova(nsim=20, seed=1, **options).to_frame(),
        fit.stability(10, seed=1, **options).cutoffs,
        fit.cv_prune(4, seed=1, **options).cv.to_frame(),
    ]


def assert_same(a, b):
    for first, second in zip(a, b, strict=True):
        pd.testing.assert_frame_equal(first, second)


def test_the_same_seed_gives_the_same_answer_for_any_n_jobs():
    assert_same(everything(NOISY), everything(NOISY, n_jobs=2))
    assert not NOISY.stability(10, seed=2).cutoffs.equals(everything(NOISY)[1])


def test_on_a_dask_cluster():
    from distributed import Client, get_task_stream

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options), get_task_stream() as stream, joblib.parallel_config(backend="dask"):
        found = everything(NOISY, n_jobs=-1)
    assert stream.data
    assert_same(found, everything(NOISY))


def test_row_order_and_labels_change_no_seeded_result():
    other = DATA.sample(frac=1, random_state=0).assign(id=lambda d: 1000 - d["id"])
    assert_same(everything(quietly(grow, other, "dose ~ t", alpha=0.9, maxdepth=2)), everything(NOISY))
    assert_same_tree(grow(other, honest=0.6, seed=1), grow(DATA, honest=0.6, seed=1))


def test_permutation_allows_for_selection():
    assert FIT.anova(nsim=39, seed=1).pvalue == 1 / 40
    test = NOISY.anova(nsim=99, seed=1)
    assert test.pvalue > NOISY.anova().pvalue
    assert "99 permutations, regrowing the tree each time; seed 1" in str(test)


def test_permuted_trees_are_pruned_as_the_observed_one_was():
    data = DATA.assign(dose=DATA["dose"] + 0.15 * (DATA["sex"] == "f"))
    overgrown = quietly(grow, data, "dose ~ t", alpha=0.9999, adjust="none", minbucket=5, minsplit=10)
    small = overgrown.prune(25)
    # Unpruned trees on shuffled data would beat this one split by their sheer size.
    assert small.n_leaves == 2
    assert overgrown.anova().statistic - small.anova().statistic > 2 * small.anova().statistic
    assert small.anova(nsim=9, seed=1).pvalue == 1 / 10


def test_an_honest_tree_is_grown_on_some_and_estimated_on_the_rest():
    fit = grow(DATA, honest=0.6, seed=3)
    held_out = DATA["id"].isin(fit.subgroups.index)
    assert (fit.n_subjects, fit.nobs) == (96, held_out.sum())
    grown = grow(DATA[~held_out])
    assert fit.nodes["rule"].equals(grown.nodes["rule"])
    assert_allclose(np.log(fit.nodes["pvalue"]), np.log(grown.nodes["pvalue"]), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.tidy(), grown.refit(DATA[held_out]).tidy())
    assert fit.resid.index.equals(DATA.index[held_out])
    assert "played no part in choosing the tree" in str(fit.summary())
    assert "held fixed" in str(fit.anova(nsim=9, seed=1))


def test_a_drawn_seed_is_shown_and_repeats_the_result():
    fit = quietly(grow, DATA, honest=0.5)
    seed = int(str(fit.summary()).split("seed=")[1].split(")")[0])
    assert quietly(grow, DATA, honest=0.5, seed=seed).subgroups.equals(fit.subgroups)


def test_refit_keeps_the_splits_and_transforms():
    fit, other = grow(DATA, "y ~ t + center(dose)"), clinic(seed=1).drop(columns="grade")
    again = fit.refit(other)
    assert again.nodes["rule"].equals(fit.nodes["rule"])
    for node, rows in other.groupby(fit.predict(other, type="node")):
        alone = lmm("y ~ t + c", rows.assign(c=rows["dose"] - DATA["dose"].mean()), group="id")
        assert_allclose(again.model(node).tidy().iloc[:, 1:], alone.tidy().iloc[:, 1:], rtol=1e-6)
    with pytest.raises(LongCARTError, match="too few subjects, visits or events on one side of node 2"):
        fit.refit(other[other["age"] > 50])
    with pytest.raises(LongCARTError, match="grown on"):
        again.stability()


def test_stability_tells_true_structure_from_noise():
    found = FIT.stability(30, seed=1)
    assert found.variables["frequency"][PATVARS[:3]].tolist() == [1, 1, 1]
    assert found.variables.loc["grade", "frequency"] < 0.3
    assert found.variables["root_frequency"].to_dict() == {"age": 0, "sex": 1, "site": 0, "grade": 0}
    assert found.variables.loc["age", "cutoff_low"] <= 50 <= found.variables.loc["age", "cutoff_high"]
    assert found.subgroups["recurrence"].min() > 0.8
    assert NOISY.stability(30, seed=1).subgroups["recurrence"].max() < 0.6


def test_subsamples_do_not_inflate_the_tests():
    fit = grow(DATA.assign(ward=DATA["id"] % 8), "dose ~ t", "C(ward)", alpha=0.05)
    bootstrap, subsamples = (fit.stability(60, replace=replace, seed=1) for replace in (True, False))
    assert subsamples.variables["frequency"].item() < bootstrap.variables["frequency"].item() / 2
    assert "60 subsamples" in repr(subsamples)


def test_cross_validation_removes_false_splits():
    overgrown = grow(DATA, alpha=0.9, minsplit=20, minbucket=8)
    best, cautious = (overgrown.cv_prune(5, rule=rule, seed=1) for rule in ("best", "1se"))
    assert overgrown.n_leaves > best.n_leaves >= cautious.n_leaves == 4
    assert best.nodes.equals(overgrown.prune(best.cv.gamma).nodes)
    table = best.cv.to_frame()
    assert table["chosen"].idxmax() == table["loglik"].idxmax()
    assert "chosen by 5-fold cross-validation" in str(best.summary())


@pytest.mark.parametrize(("random", "columns"), [("(1 | id)", ["1"]), ("(t | id)", ["1", "t"])])
def test_held_out_likelihood_by_dense_algebra(random, columns):
    data, formula = messy(1, n=15), f"y ~ t + {random}"
    expected = 0.0
    for subject, rows in data.groupby("id"):
        model = lmm(formula, data[data["id"] != subject])
        estimates = model.params.to_numpy(), model.cov_re.to_numpy(), model.scale
        expected += oracles.loglik(oracles.subjects(rows, ["1", "t"], columns), *estimates)
    found = grow(data, formula, "x").cv_prune(folds=15, seed=1).cv.to_frame()
    assert found["loglik"].item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "call",
    [lambda: FIT.cv_prune(1), lambda: FIT.stability(0), lambda: FIT.stability(n_jobs=0), lambda: FIT.cv],
)
def test_bad_calls(call):
    with pytest.raises(LongCARTError):
        call()


def test_the_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        assert NOISY.stability(2, seed=1, n_jobs=2).variables.equals(NOISY.stability(2, seed=1).variables)


def test_too_many_replicates():
    with pytest.raises(LongCARTError, match="n must be a whole number from 1 to"):
        NOISY.stability(10**9)
