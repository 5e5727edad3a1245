"""Resampling and refitting give answers that do not depend on units, on the order of terms or on the way
there."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import longcart
from longcart.datasets import simulate_cohort
from tests.cohorts import multicentre, quietly
from tests.remedies.following import EVENTS, model, says


def in_sites(sizes, x_of_site, effect, seed):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    people = pd.DataFrame({"id": range(len(site)), "site": site, "x": np.array(x_of_site)[site]})
    data = people.merge(pd.DataFrame({"t": range(4)}), how="cross")
    level = rng.normal(size=len(site))[data["id"]]
    return data.assign(y=level + effect * data["x"] * data["t"] + rng.normal(size=len(data)))


def test_a_shuffled_leaf_of_one_subject_does_not_bring_in_the_unit():
    grown, other = (
        in_sites([6] * 60, [0, 1] * 30, 1, 0),
        in_sites([20] * 30 + [1] * 10, [1] + [0] * 39, 0.6, 1),
    )
    pvalues = []
    for unit in (1e-3, 1e3):
        options = {"group": "id", "patvars": "x", "cluster": "site"}
        tree = quietly(longcart.longcart, "y ~ t", grown.assign(y=unit * grown["y"]), **options)
        refitted = quietly(tree.refit, other.assign(y=unit * other["y"]))
        pvalues.append(quietly(refitted.anova, nsim=39, seed=1).pvalue)
    assert pvalues[0] == pvalues[1]


def test_an_aliased_term_counts_as_zero_for_held_out_counts():
    rng, n = np.random.default_rng(2), 200
    people = pd.DataFrame({"id": range(n), "s": np.arange(n) % 2, "g": 1 * (np.arange(n) % 4 == 1)})
    people["age"] = 3 * people["g"] + rng.normal(size=n)
    data = people.merge(pd.DataFrame({"t": range(4)}), how="cross")
    data["count"] = rng.poisson(np.exp(1 + 0.8 * data["s"] + 0.4 * data["age"]))
    options = {"group": "id", "patvars": "s", "family": "poisson"}
    stranger = data.query("id == 1")  # The one subject who has g, but is scored in the leaf that lacks it.
    logliks = []
    for terms in ("g + age", "age + g"):
        source = quietly(longcart.longcart, f"count ~ {terms}", data, **options)._record.source
        logliks.append(source.model.subject_logliks(source.fits[2], stranger["id"].unique()))
    assert logliks[0] == pytest.approx(logliks[1], rel=1e-5)


def test_a_tree_knows_its_own_data_after_any_refits(tmp_path):
    own, other = simulate_cohort(200, seed=1), simulate_cohort(200, seed=2)
    options = {"group": "id", "patvars": "b1", "maxdepth": 1, "vcov": "robust", "test": "robust"}
    longcart.longcart("y ~ time", own, **options).refit(other).save(tmp_path / "tree.json")
    assert "The same subjects chose the tree" in longcart.load(tmp_path / "tree.json").refit(own).methods()
    elsewhere = longcart.longcart("y ~ time", own, honest=0.5, seed=1, **options).refit(other)
    assert "held fixed" in elsewhere.methods()
    with says("no longer honest"):
        elsewhere.refit(own)


def test_a_tree_that_was_pruned_at_an_infinite_cost_can_be_loaded(tmp_path):
    tree = quietly(longcart.longcart, "y ~ time", simulate_cohort(200, seed=1), group="id", patvars="b1")
    tree.prune(np.inf).save(tmp_path / "tree.json")
    assert longcart.load(tmp_path / "tree.json").n_leaves == 1 < tree.n_leaves


def test_likelihoods_from_different_rules_are_not_compared_in_silence():
    coarse = model("y ~ t", EVENTS, family="binomial", n_points=1)
    with says("Fit both with the same n_points"):
        model("y ~ t + x", EVENTS, family="binomial").anova(coarse)
    assert model("y ~ t + x", EVENTS, family="binomial", n_points=1).anova(coarse).df == 1


@pytest.mark.parametrize("changed", ["dose", "site"])
def test_a_column_of_one_name_must_also_have_held_the_same_values(changed):
    data, random = multicentre(n=120), " + (1 | site) + (1 | id)"
    small = quietly(longcart.lmm, f"y ~ t{random}", data, weights="dose")
    shuffled = data.sample(frac=1, random_state=1)
    assert quietly(longcart.lmm, f"y ~ t + arm{random}", shuffled, weights="dose").anova(small).df == 1
    other = data.assign(**{changed: data["dose"] ** 0.5 if changed == "dose" else data["id"] // 4})
    with says("Neither model is evidently a special case"):
        longcart.lmm(f"y ~ t * arm * sex{random}", other, weights="dose").anova(small)


def test_samples_that_are_too_small_to_split_are_pointed_out():
    data = multicentre(n=48).assign(g=lambda d: d["id"] % 2, y=lambda d: d["y"] + 9 * (d["id"] % 2))
    fit = quietly(longcart.longcart, "y ~ t", data, group="id", patvars="g")
    with says("The subsamples have as few as 30 subjects, where minsplit and minbucket ask for 40"):
        fit.stability(2, replace=False, seed=1)
    with says("Use more folds"):
        assert fit.cv_prune(5, seed=1).n_leaves == 1
    assert fit.cv_prune(48, seed=1).n_leaves == 2
    data = multicentre().assign(site=lambda d: d["id"] % 9, y=lambda d: d["y"] + 9 * (d["sex"] == "m"))
    fit = quietly(longcart.longcart, "y ~ t", data, group="id", patvars="sex + age", cluster="site")
    with says("6 sites, where a test needs 7"):
        fit.cv_prune(3, seed=1)


def test_a_subgroup_that_is_fitted_with_others_is_not_compared_alone():
    data = multicentre()
    fit = quietly(longcart.longcart, "y ~ t * arm", data, group="id", patvars="sex", shared="dose")
    own = data[fit.predict(data, type="node") == 2]
    with says("Fit both models to that subgroup's rows"):
        fit.model(2).anova(model("y ~ t * arm", own))
    assert model("y ~ t * arm + dose", own).anova(model("y ~ t * arm", own)).df == 1


def test_a_difference_that_no_counted_parameter_makes_has_no_p_value():
    data = multicentre()
    assert np.isnan(model("y ~ t + (t | id)", data).anova(model("y ~ t", data), df="fixed").pvalue)


def test_each_size_is_scored_with_its_own_shared_coefficients():
    data = multicentre(n=60).assign(y=lambda d: d["y"] + 0.05 * d["age"] + 5 * (d["age"] > 50))
    options = {"group": "id", "patvars": "age", "shared": "age", "maxdepth": 1}
    fit = quietly(longcart.longcart, "y ~ t", data, **options)
    chosen = fit.cv_prune(60, seed=1)
    assert fit.n_leaves == 2 and fit.prune(chosen.cv.gamma).n_leaves == chosen.n_leaves

    expected = 0.0
    for subject, own in data.groupby("id"):
        others = model("y ~ t + age", data[data["id"] != subject])
        covariance = others.cov_re.iloc[0, 0] + others.scale * np.eye(len(own))
        expected += multivariate_normal(others.predict(own), covariance).logpdf(own["y"])
    assert chosen.cv.to_frame()["loglik"].iloc[-1] == pytest.approx(expected, abs=1e-3)
